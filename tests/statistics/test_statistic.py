"""t, F and the effect, beside statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.stats.oneway import anova_oneway

import dtxr
from dtxr.kernels.statistics.model import Model
from dtxr.kernels.statistics.statistic import Tile
from dtxr.ops.statistics.statistics import STATISTICS
from tests.statistics.studies import people, stack, visits


def gapped(table, seed=0, count=6):
    """The first element and the last are complete."""
    rng = np.random.default_rng(seed)
    values = rng.normal(3, 1, (len(table), count)) + 0.03 * table.age.to_numpy()[:, None]
    values[:, 1:-1][rng.random((len(table), count - 2)) < 0.15] = np.nan
    return values


def glm(values, table, formula, test, **options):
    return stack(values, table).dti.glm(formula, test=test, permutations=20, **options)


def fits(values, table, formula):
    return [smf.ols(formula, table.assign(fa=column).dropna()).fit() for column in values.T]


@pytest.mark.parametrize(
    "formula, test, column",
    [
        ("fa ~ group", "group", "group[T.b]"),
        ("fa ~ group + age + sex", "group", "group[T.b]"),
        ("fa ~ group + age + I(age**2)", "age", "age"),
        ("fa ~ group + np.log(age)", "age", "np.log(age)"),
        ("fa ~ group * age", "age:group", "group[T.b]:age"),
        ("fa ~ group * sex + age", "group:sex", "group[T.b]:sex[T.M]"),
        ("fa ~ group * center(age)", "group", "group[T.b]"),
        ("fa ~ C(group, Treatment('b'))", "group", "C(group, Treatment('b'))[T.a]"),
        ("fa ~ 1", "Intercept", "Intercept"),
        ("fa ~ center(age)", "1", "Intercept"),
    ],
)
def test_t_and_the_effect_are_those_of_statsmodels_on_who_has_each_element(formula, test, column):
    values = gapped(table := people((12, 16)))
    if "center" in formula:  # statsmodels would centre on each element's own people
        table["age"] -= table.age.mean()
    ours = glm(values, table, formula, test)
    theirs = fits(values, table, formula.replace("center(age)", "age"))
    np.testing.assert_allclose(ours.t, [fit.tvalues[column] for fit in theirs], rtol=1e-8)
    np.testing.assert_allclose(ours.effect, [fit.params[column] for fit in theirs], rtol=1e-8)
    assert ours.n.values.tolist() == [fit.nobs for fit in theirs] and ours.n.min() < 28
    np.testing.assert_allclose(ours.average, np.nanmean(values, axis=0))


@pytest.mark.parametrize(
    "formula, test, reduced",
    [
        ("fa ~ group + age", "group", "fa ~ age"),
        ("fa ~ group * age", "group:age", "fa ~ group + age"),
        ("fa ~ group + age + I(age**2)", ["age", "I(age**2)"], "fa ~ group"),
    ],
)
def test_f_is_that_of_statsmodels_and_its_effect_is_partial_eta_squared(formula, test, reduced):
    values = gapped(table := people((9, 12, 10)))
    ours, pairs = glm(values, table, formula, test), [fits(values, table, f) for f in (formula, reduced)]
    np.testing.assert_allclose(
        ours.f, [a.compare_f_test(b)[0] for a, b in zip(*pairs, strict=True)], rtol=1e-8
    )
    np.testing.assert_allclose(
        ours.effect, [1 - a.ssr / b.ssr for a, b in zip(*pairs, strict=True)], rtol=1e-8
    )
    assert "t" not in ours


def test_a_contrast_is_the_first_group_minus_the_second_with_the_variance_of_all():
    values = gapped(table := people((9, 12, 10)))
    ours = glm(values, table, "fa ~ group + age", "group", contrast=("b", "c"))
    theirs = [fit.t_test("group[T.b] - group[T.c]") for fit in fits(values, table, "fa ~ group + age")]
    np.testing.assert_allclose(ours.t, [test.tvalue.item() for test in theirs], rtol=1e-8)
    np.testing.assert_allclose(ours.effect, [test.effect.item() for test in theirs], rtol=1e-8)


def test_a_site_that_an_element_lacks_costs_it_no_degree_of_freedom():
    table = people((12, 12)).assign(site=list("xyz") * 8)
    values = gapped(table)
    values[table.site == "y", 0] = values[table.site == "x", 1] = np.nan
    theirs = [fit.tvalues["group[T.b]"] for fit in fits(values, table, "fa ~ group + site")]
    np.testing.assert_allclose(glm(values, table, "fa ~ group + site", "group").t, theirs, rtol=1e-8)


def test_blocks_in_any_order_are_fixed_effects():
    table = people((12, 12)).assign(site=np.random.default_rng(0).permutation(list("xyz") * 8))
    values = gapped(table := table.sample(frac=1, random_state=0))
    theirs = [fit.tvalues["group[T.b]"] for fit in fits(values, table, "fa ~ group + age + site")]
    np.testing.assert_allclose(glm(values, table, "fa ~ group + age", "group", blocks="site").t, theirs)


def test_an_element_whose_gaps_confound_the_test_is_no_part_of_the_family():
    table = people((8, 8)).assign(site=list("xxxxxxyyxxyyyyyy"))
    values = gapped(table, count=2)
    values[6:10, 1] = np.nan
    both, one = (
        stack(v, table).dti.glm("fa ~ group + site", test="group", permutations=300)
        for v in (values, values[:, :1])
    )
    assert both.t[1].isnull() and both.p_corrected[0] == one.p_corrected[0]


def test_paired_scans_give_the_paired_t():
    values = gapped(table := visits(people((7, 8)), 2))
    theirs = stats.ttest_rel(values[1::2], values[::2], nan_policy="omit").statistic
    np.testing.assert_allclose(glm(values, table, "fa ~ visit + sex", "visit", blocks="subject").t, theirs)


@pytest.mark.parametrize(
    "formula, test, n",
    [("fa ~ group", "group", 21), ("fa ~ group + visit", "group", 18), ("fa ~ visit", "visit", 18)],
)
def test_n_counts_the_scans_that_were_used(formula, test, n):
    values = gapped(table := visits(people((6, 6)), 2), count=2)
    values[[0, 3, 14], 1] = np.nan
    assert glm(values, table, formula, test, blocks="subject").n.values.tolist() == [24, n]


def test_repeated_scans_are_compared_within_each_person():
    values = gapped(table := visits(people((7, 8)), np.resize([2, 3, 3], 15)))
    ours = glm(values, table, "fa ~ group * visit", "group:visit", blocks="participant_id")
    table = table.assign(
        b1=(table.group == "b") & (table.visit == "v1"), b2=(table.group == "b") & (table.visit == "v2")
    )
    pairs = [fits(values, table, "fa ~ participant_id + visit" + more) for more in (" + b1 + b2", "")]
    np.testing.assert_allclose(
        ours.f, [a.compare_f_test(b)[0] for a, b in zip(*pairs, strict=True)], rtol=1e-8
    )


def test_for_a_term_that_is_constant_in_each_person_their_scans_are_averaged():
    values = gapped(table := visits(who := people((7, 8)), np.resize([1, 2, 3], 15)))
    means = (
        table[[]].assign(**{str(n): v for n, v in enumerate(values.T)}).groupby(table.participant_id).mean()
    )
    ours = glm(values, table, "fa ~ group + age", "group", blocks="subject")
    np.testing.assert_allclose(ours.t, glm(means.to_numpy(), who, "fa ~ group + age", "group").t)
    assert ours.n[0] == 30 and "were averaged" in ours.comparison


def test_a_person_needs_all_their_scans_where_a_covariate_changes_between_them():
    values = gapped(table := visits(who := people((12, 12)), 2), count=4)
    ours = glm(values, table, "fa ~ group * visit", "group", blocks="subject", min_share=0)
    np.testing.assert_allclose(
        ours.t, glm((values[::2] + values[1::2]) / 2, who, "fa ~ group", "group", min_share=0).t
    )


def test_unequal_variances_give_welchs_t_and_f():
    values = gapped(table := people((8, 14, 11))) * np.repeat([3, 1, 2], (8, 14, 11))[:, None]
    two = glm(values[:22], table[:22], "fa ~ group", "group", variance_by="group")
    theirs = stats.ttest_ind(values[8:22], values[:8], equal_var=False, nan_policy="omit")
    np.testing.assert_allclose(two.t, theirs.statistic)
    known = [~np.isnan(column) for column in values.T]
    theirs = [
        anova_oneway(v[k], table.group[k].to_numpy()).statistic for v, k in zip(values.T, known, strict=True)
    ]
    np.testing.assert_allclose(glm(values, table, "fa ~ group", "group", variance_by="group").f, theirs)


def test_unequal_variances_of_change_give_welchs_t_of_the_differences():
    values = gapped(table := visits(people((9, 14)), 2))
    ours = glm(values, table, "fa ~ group * visit", "group:visit", blocks="subject", variance_by="group")
    change = values[1::2] - values[::2]
    theirs = stats.ttest_ind(change[9:], change[:9], equal_var=False, nan_policy="omit")
    np.testing.assert_allclose(ours.t, theirs.statistic)


@pytest.mark.parametrize("tested, welch", [(1, False), (3, False), (1, True)])
def test_the_heights_are_close_to_the_z_of_the_same_p(tested, welch):
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], (8, 16))
    design = np.column_stack([np.ones(24), rng.normal(size=(24, tested - 1)), groups])
    values = rng.normal(size=(24, 200)) * (1 + 2 * welch * (1 - groups))[:, None] + np.outer(
        groups, np.linspace(0, 2, 200)
    )
    model = Model.of(design, tested, None, groups * welch)
    residuals = model.reduced(values)[0]
    totals = np.array([(residuals[own] ** 2).sum(axis=0) for own in model.group_slices])
    tile = Tile(residuals, totals, np.zeros(201, int), np.empty(0, np.int32))
    (found,), (z,) = STATISTICS["welch" if welch else "pooled"].compute(model, model.basis[None], False, tile)
    df = stats.ttest_ind(values[8:], values[:8], equal_var=False).df if welch else 23 - tested
    exact = -special.ndtri(stats.t.sf(found, df) if tested == 1 else stats.f.sf(found, tested, df))
    np.testing.assert_allclose(z[exact > -1], exact[exact > -1], rtol=0.04 * (tested > 1), atol=0.06)
    assert exact.max() > 3


def test_each_shuffle_has_the_t_of_its_own_rows_and_the_height_of_that_t():
    rng = np.random.default_rng(0)
    model = Model.of(rng.normal(size=(12, 2)), 1, np.zeros(12), np.zeros(12))
    values = rng.normal(size=(12, 40)) + np.outer(model.basis[:, 1], np.geomspace(0.01, 1e4, 40))
    values[rng.random(values.shape) < 0.1] = np.nan
    residuals, (element, absent) = model.reduced(values)[0], np.nonzero(np.isnan(values).T)
    starts, totals = np.searchsorted(element, np.arange(41)), (residuals**2).sum(axis=0, keepdims=True)
    rows = np.array([model.basis, *(rng.permutation(model.basis) for _ in range(36))])
    t, z = STATISTICS["pooled"].compute(
        model, rows, True, Tile(residuals, totals, starts, absent.astype(np.int32))
    )
    for shuffle, e in np.ndindex(t.shape):
        has = ~np.isnan(values[:, e])
        design = np.column_stack([np.ones(12), rows[shuffle]])[has]
        effects, (rest,), *_ = np.linalg.lstsq(design, residuals[has, e])
        df = has.sum() - 3
        theirs = effects[-1] / np.sqrt(rest / df * np.linalg.inv(design.T @ design)[-1, -1])
        height = np.sign(theirs) * np.sqrt((df - 0.5) * np.log1p(theirs**2 / df))
        np.testing.assert_allclose([t[shuffle, e], z[shuffle, e]], [theirs, height], 1e-6)


def test_float32_with_a_large_mean_keeps_its_precision():
    table = people((12, 16))
    values = (1000 + gapped(table)).astype(np.float32)
    ours = glm(values, table, "fa ~ group + age", "group")
    theirs = [fit.tvalues["group[T.b]"] for fit in fits(values.astype(float), table, "fa ~ group + age")]
    np.testing.assert_allclose(ours.t, theirs, atol=1e-5)
    assert ours.t.dtype == np.float32


def test_an_element_needs_a_share_of_each_group_and_some_variance():
    table = people((6, 20))
    values = np.repeat(gapped(table)[:, :1], 7, axis=1)
    values[:3, 1] = values[:4, 2] = values[6:17, 3] = np.nan
    values[:, 4], values[:, 5], values[0, 6] = 0.3, 0, np.inf
    ours = glm(values, table, "fa ~ group", "group")
    assert ours.n.values.tolist() == [26, 23, 22, 15, 26, 26, 25]
    for name in ("effect", "t", "p", "p_corrected"):
        assert ours[name].notnull().values.tolist() == [1, 1, 0, 0, 0, 0, 1]
    assert glm(values, table, "fa ~ group", "group", min_share=0.3).t[:4].notnull().all()
    assert glm(values, table, "fa ~ group", "group", min_share=1).t.notnull().sum() == 1
    with pytest.raises(dtxr.DatasetError, match="can be tested nowhere"):
        glm(values[:, 2:6], table, "fa ~ group", "group")


def test_groups_that_do_not_overlap_at_all_are_a_finding():
    table = people()
    result = stack((table.group == "b").to_numpy()[:, None] * 5, table).dti.glm("fa ~ group", test="group")
    assert result.effect.item() == pytest.approx(5) and result.t > 1e4 and result.p_corrected < 0.001
