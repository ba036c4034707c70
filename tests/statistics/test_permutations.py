"""P-values, beside plain loops over every permutation."""

import itertools

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import dtxr
from dtxr.kernels.statistics.shuffles import Shuffles
from tests.statistics.studies import NULLS, finds_anything, noise, people, stack, visits


def normal(*shape):
    return np.random.default_rng(3).normal(size=shape)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_two_small_groups_get_every_relabelling(alternative):
    values = normal(9, 5) + np.repeat([0, 1], (4, 5))[:, None]
    ours = stack(values, people((4, 5))).dti.glm("fa ~ group", test="group", alternative=alternative)
    theirs = stats.permutation_test(
        (values[4:], values[:4]),
        lambda b, a, axis: stats.ttest_ind(b, a, axis=axis).statistic,
        n_resamples=np.inf,
    )
    sided = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    null, seen = sided(theirs.null_distribution), sided(theirs.statistic) - 1e-9
    assert ours.permutations == len(null) == 126 and "all 126 permutations" in ours.method
    np.testing.assert_array_equal(ours.p, (null >= seen).mean(axis=0))
    np.testing.assert_array_equal(ours.p_corrected, (null.max(axis=1)[:, None] >= seen).mean(axis=0))


def test_tied_counts_are_counted_as_ties():
    values = np.random.default_rng(0).poisson(1.5, (10, 30)).astype(np.uint8)
    ours = stack(values, people((5, 5))).dti.glm("fa ~ group", test="group")
    sums = np.array(
        [values[list(chosen)].sum(axis=0, dtype=int) for chosen in itertools.combinations(range(10), 5)]
    )
    distance = np.abs(2 * sums - values.sum(axis=0, dtype=int))
    np.testing.assert_array_equal(ours.p, (distance >= distance[0]).mean(axis=0))


def test_one_sample_gets_every_sign_flip_and_pairs_every_swap():
    values = normal(16, 4)
    change = values[1::2] - values[::2]
    theirs = stats.permutation_test((change,), np.mean, permutation_type="samples", n_resamples=np.inf).pvalue
    one = stack(change, people((4, 4))).dti.glm("fa ~ 1", test="Intercept")
    paired = stack(values, visits(people((4, 4)), 2)).dti.glm("fa ~ visit", test="visit", blocks="subject")
    np.testing.assert_allclose([one.p, paired.p], [theirs, theirs])
    assert one.permutations == paired.permutations == 256


@pytest.mark.parametrize("blocks", ["subject", "who"])
def test_runs_that_share_a_session_count_as_one_measurement(blocks):
    table = visits(people((4, 4)), 4)
    table = table.assign(session=np.resize(["a", "a", "b", "b"], 32))
    table = table.rename(columns={"participant_id": "who"} if blocks == "who" else {})
    values = normal(16, 5).repeat(2, axis=0) + 0.1 * normal(32, 5)
    change = np.diff(values.reshape(8, 2, 2, 5).mean(axis=2), axis=1)[:, 0]
    theirs = stats.permutation_test((change,), np.mean, permutation_type="samples", n_resamples=np.inf).pvalue
    np.testing.assert_allclose(
        stack(values, table).dti.glm("fa ~ session", test="session", blocks=blocks).p, theirs
    )


def t_of(values, design):
    """Of the last column, by the book."""
    known = ~np.isnan(values)
    if np.linalg.matrix_rank(design := design[known]) < design.shape[1]:
        return np.inf
    effects, (squares,), *_ = np.linalg.lstsq(design, values[known])
    return effects[-1] / np.sqrt(
        squares / np.subtract(*design.shape) * np.linalg.inv(design.T @ design)[-1, -1]
    )


def test_freedman_lane_with_gaps_that_move_with_their_people():
    table, values = people((3, 3)), normal(6, 3)
    values[1, 1] = values[4, 2] = np.nan
    design = np.column_stack([np.ones(6), table.age, table.group == "b"])
    expected = []
    for column in values.T:
        known = ~np.isnan(column)
        fitted = design[:, :2] @ np.linalg.lstsq(design[known, :2], column[known])[0]
        null = np.abs(
            [
                t_of(fitted + (column - fitted)[list(order)], design)
                for order in itertools.permutations(range(6))
            ]
        )
        expected.append((null >= null[0] - 1e-9).mean())
    ours = stack(values, table).dti.glm("fa ~ group + age", test="group")
    assert ours.permutations == 720
    np.testing.assert_allclose(ours.p, expected)


def test_gaps_move_only_within_their_block():
    table = people((4, 4)).assign(site=list("xxyyxxyy"))
    values = normal(8, 3)
    values[0, 1] = values[3, 2] = values[4, 2] = np.nan
    x, y = (np.flatnonzero(table.site == site) for site in "xy")
    design = np.column_stack([np.ones(8), table.site == "x", table.group == "b"])[[*x, *y]]
    orders = [[*a, *b] for a in itertools.permutations(x) for b in itertools.permutations(y)]
    null = np.abs([[t_of(column[order], design) for column in values.T] for order in orders])
    with pytest.warns(dtxr.DtxrWarning, match="With 36 permutations"):
        ours = stack(values, table).dti.glm("fa ~ group", test="group", blocks="site")
    assert ours.permutations == 36
    np.testing.assert_allclose(ours.p, (null >= null[0] - 1e-9).mean(axis=0))


@pytest.mark.parametrize("flips", [False, True])
def test_random_shuffles_start_with_the_identity_keep_their_blocks_and_are_even(flips):
    blocks = np.repeat([0, 1, 2], (10, 4, 6))
    shuffles = Shuffles.of(normal(20, 1), blocks[: 20 * (not flips)], flips, 4000, 1)
    drawn = shuffles.between(0, 4000)
    assert drawn[0].tolist() == ([1] * 20 if flips else list(range(20)))
    np.testing.assert_array_equal(drawn[73:181], shuffles.between(73, 181))
    assert len(np.unique(drawn, axis=0)) > 3950
    assert flips or (blocks[drawn] == blocks).all()
    assert stats.chisquare(np.unique(drawn[:, 0], return_counts=True)[1]).pvalue > 0.001


def test_the_identity_counts_so_that_no_p_is_zero():
    table = people((15, 15))
    values = normal(30, 2) + 9 * (table.group == "b").to_numpy()[:, None]
    result = stack(values, table).dti.glm("fa ~ group", test="group", permutations=130)
    assert result.p.values.tolist() == result.p_corrected.values.tolist() == [1 / 130] * 2


def test_fdr_is_benjamini_and_hochbergs_over_the_tested_elements():
    values = normal(20, 40) + np.outer(np.arange(20) >= 9, np.linspace(0, 2, 40))
    values[:, 7] = np.nan
    result = stack(values, people()).dti.glm("fa ~ group", test="group", correction="fdr").dropna("label")
    np.testing.assert_allclose(result.p_corrected, multipletests(result.p, method="fdr_bh")[1])
    assert result.sizes["label"] == 39


@pytest.mark.parametrize("sizes, count", [((2, 3), 10), ((3, 3), 20)])
def test_too_few_scans_for_any_finding_get_a_warning(sizes, count):
    with pytest.warns(dtxr.DtxrWarning, match=f"With {count} permutations no p can be as low as 0.05"):
        result = stack(normal(sum(sizes), 200), people(sizes)).dti.glm("fa ~ group", test="group")
    assert result.p.min() == 0.1


def test_a_cluster_forming_p_is_that_of_both_tails():
    table = people((20, 20))
    values = (
        noise(np.random.default_rng(0), 40, (300,), 0)[:, None]
        + 0.9 * (table.group == "b").to_numpy()[:, None, None]
    )
    result = stack(values, table, ("bundle", "position")).dti.glm(
        "fa ~ group", test="group", correction="cluster", cluster_p=0.02, permutations=100
    )
    p = 2 * stats.t.sf(abs(result.t), 38)
    assert (result.p_corrected.values[p > 0.0205] == 1).all() and (p > 0.0205).sum() > 50
    assert (result.p_corrected.values[(p > 0.015) & (p < 0.0195)] < 1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, correction",
    [("unequal groups, missing values", "tfce"), ("slopes by group, which differ between people", "cluster")],
)
def test_one_null_study_in_twenty_has_a_finding(name, correction):
    """benchmarks/group_tests.py does this for every design and correction."""
    low, high = stats.binom.interval(0.99, 500, 0.05)
    assert low <= sum(finds_anything(name, correction, seed) for seed in range(500)) <= high


@pytest.mark.parametrize("name", NULLS)
def test_each_null_design_can_find_an_effect(name):
    """Or else its rate of false findings would say nothing."""
    null = NULLS[name]
    table = null.table(0)
    parts = {
        "group": table.group == "b",
        "age": table.age / 10,
        "Intercept": 1,
        "time": table.get("time"),
        "visit": table.get("visit") == "v1",
    }
    effect = np.prod([np.ones(len(table)) * parts[part] for part in null.options["test"].split(":")], axis=0)
    values = (null.values(np.random.default_rng(0), table, null.shape).T + 3 * effect).T
    result = stack(values, table, null.dims).dti.glm(null.formula, **null.options, permutations=50)
    assert (result.p_corrected <= 0.05).mean() > 0.3
