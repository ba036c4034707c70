"""TFCE and cluster mass, and who touches whom."""

import itertools

import nibabel as nib
import numpy as np
import pytest
import tfce
from scipy import ndimage, sparse, stats

import dtxr
from dtxr.kernels.statistics.clusters import Scorer
from dtxr.kernels.statistics.neighbours import Neighbours
from tests.statistics.studies import noise, people, stack
from tests.support import peer


def heights(*shape, seed=0):
    return (2 * noise(np.random.default_rng(seed), 1, shape)[0]).astype(np.float32)


def scorer(shape, axes, where=None, threshold=None, edges=False):
    neighbours = Neighbours(shape, tuple(np.arange(n) for n in shape[-axes:]), edges)
    where = np.arange(np.prod(shape)) if where is None else np.flatnonzero(where)
    return Scorer(neighbours.links(where), neighbours.powers, threshold)


@pytest.mark.parametrize("rounded", [False, True])
def test_tfce_is_that_of_the_tfce_package(rounded):
    field, inside = heights(9, 11, 13), heights(9, 11, 13, seed=1) > -2
    field = field.round() if rounded else field  # with ties, and zeros of both signs
    theirs = np.abs(tfce.tfce(field * inside, connectivity=6))[inside]
    ours = scorer(field.shape, 3, inside)
    np.testing.assert_allclose(ours.scores(field[inside]), theirs, rtol=1e-5)
    np.testing.assert_allclose(
        ours.maxima(np.outer(np.float32([1, -1, 2]), field[inside])),
        theirs.max() * np.array([1, 1, 8]),
        rtol=1e-5,
    )


def test_a_height_that_is_no_number_parts_clusters_as_zero_does():
    field, ours = heights(9, 11, 13).ravel(), scorer((9, 11, 13), 3)
    holed = np.where(heights(9, 11, 13, seed=1).ravel() > 1, np.copysign(np.nan, field), field)
    np.testing.assert_array_equal(ours.scores(holed), ours.scores(np.nan_to_num(holed)))


def test_positions_touch_within_one_bundle_only():
    field = heights(4, 30)
    theirs = [np.abs(tfce.tfce(row[:, None, None])).ravel() for row in field]
    np.testing.assert_allclose(scorer(field.shape, 1).scores(field.ravel()), np.ravel(theirs), rtol=1e-5)


def test_edges_touch_if_they_share_a_node():
    field, upper = heights(12, 12), np.triu(heights(12, 12, seed=1) > 1, 1)
    edges = [set(edge) for edge in np.argwhere(upper)]
    touching = sparse.csr_array([[a != b and bool(a & b) for b in edges] for a in edges])
    theirs = np.abs(tfce.tfce(field[upper], adjacency=touching, E=0.4, H=3))
    np.testing.assert_allclose(scorer((12, 12), 2, upper, edges=True).scores(field[upper]), theirs, rtol=1e-5)


def test_cluster_mass_is_the_sum_over_scipys_clusters_of_each_sign():
    field, theirs = heights(9, 11, 13), 0
    for side in (field, -field):
        labels, count = ndimage.label(side > 1.5)
        theirs += np.r_[0, ndimage.sum_labels(side, labels, range(1, count + 1))][labels]
    np.testing.assert_allclose(
        scorer(field.shape, 3, threshold=1.5).scores(field.ravel()), theirs.ravel(), rtol=1e-6
    )


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_corrected_p_is_that_of_tfce_on_every_relabelling(alternative):
    values = noise(np.random.default_rng(0), 10, (5, 6, 7))
    values[5:, :3, :3] -= 2

    def enhanced(second):
        t = stats.ttest_ind(values[list(second)], np.delete(values, second, axis=0)).statistic
        t = t.clip(max=0) if alternative == "less" else t
        return np.abs(tfce.tfce(np.sign(t) * np.sqrt(7.5 * np.log1p(t**2 / 8)), connectivity=6))

    null = np.array([enhanced(second).max() for second in itertools.combinations(range(10), 5)])
    theirs = (null[:, None, None, None] >= enhanced(range(5, 10)) * (1 - 1e-5)).mean(axis=0)
    ours = (
        stack(values, people((5, 5))).dti.glm("fa ~ group", test="group", alternative=alternative).p_corrected
    )
    np.testing.assert_array_equal(ours, theirs)
    assert theirs.min() < 0.05


def profiles():
    values = noise(np.random.default_rng(0), 20, (3, 30), 0)
    values[9:, 0, 24:] += 3
    values[9:, 1, :8] += 3
    ds = stack(values, people(), ("bundle", "position"))
    return ds.assign_coords(bundle=["left", "right", "other"], position=np.linspace(0, 1, 30))


def findings(ds, **options):
    return ds.dti.glm("fa ~ group", test="group", permutations=200, **options)


def test_the_order_of_dimensions_and_positions_does_not_matter():
    ds = profiles()
    mixed = ds.isel(position=np.random.default_rng(0).permutation(30)).transpose(
        "position", "subject", "bundle"
    )
    ours = findings(mixed).p_corrected
    assert ours.dims == ("position", "bundle")
    np.testing.assert_array_equal(ours.sortby("position").T, findings(ds).p_corrected)


def test_positions_do_not_touch_across_a_gap():
    ds = profiles()
    blanked = findings(ds.where(~ds.position.isin(ds.position[3:5]))).dropna("position")
    np.testing.assert_array_equal(findings(ds.drop_isel(position=[3, 4])).p_corrected, blanked.p_corrected)


def test_regions_have_no_neighbours_and_unknown_dimensions_say_so():
    ds = profiles().isel(bundle=1).rename(position="label")
    ours = findings(ds)
    np.testing.assert_array_equal(ours.p_corrected, findings(ds, correction="max").p_corrected)
    assert ours.correction == "max" and "maximum statistic" in ours.method
    with pytest.warns(dtxr.DtxrWarning, match="along 'node'.*rename it to 'position'"):
        findings(ds.rename(label="node"))


@pytest.mark.parametrize("correction", ["tfce", "cluster", "fdr"])
def test_a_symmetric_matrix_has_each_edge_tested_once(correction):
    values = noise(np.random.default_rng(0), 20, (8, 8), 0)
    values[9:, 1, 3:7] += 3
    values = values + values.swapaxes(1, 2)
    ds = stack(values, people(), ("source", "target")).assign_coords(source=range(8), target=range(8))
    whole, half = (
        findings(d, correction=correction).p_corrected for d in (ds, ds.where(ds.source <= ds.target))
    )
    np.testing.assert_array_equal(whole, half.fillna(half.values.T))
    turned = findings(ds.isel(target=[3, 1, 2, 0, 7, 6, 4, 5]), correction=correction).p_corrected
    np.testing.assert_array_equal(turned.sortby("target"), whole)


@pytest.mark.slow
@pytest.mark.parametrize("variance_by", [None, "group"])
def test_corrected_p_agrees_with_mrclusterstats(variance_by, tmp_path, monkeypatch):
    """MRtrix3 sums over steps of height, which must be fine for its error to stay below that of chance."""
    monkeypatch.setenv("MRTRIX_RNG_SEED", "1")
    table, count = people((14, 16)), 4000
    values = noise(np.random.default_rng(1), 30, (12, 12, 12)).astype(np.float32)
    values[14:, 2:6, 2:6, 2:6] += 1.5
    for n, volume in enumerate([*values, np.ones_like(values[0])]):
        nib.save(nib.Nifti1Image(volume.T, np.eye(4)), tmp_path / f"{n}.nii")
    (tmp_path / "list").write_text("".join(f"{n}.nii\n" for n in range(30)))
    np.savetxt(tmp_path / "design", np.column_stack([np.ones(30), table.age, table.group == "b"]))
    (tmp_path / "contrast").write_text("0 0 1\n")
    np.savetxt(tmp_path / "groups", 1 + (table.group == "b"), "%d")
    files = [tmp_path / name for name in ("list", "design", "contrast", "30.nii", "out_")]
    more = ["-variance", tmp_path / "groups", "-errors", "ise"] if variance_by else []
    peer("mrclusterstats", *files, "-nshuffles", count, "-tfce_dh", 0.02, *more)
    ours = stack(values, table).dti.glm(
        "fa ~ group + age", test="group", alternative="greater", permutations=20_000, variance_by=variance_by
    )
    t, theirs = (dtxr.open_image(tmp_path / f"out_{mif}.mif").values for mif in ("tvalue", "fwe_1mpvalue"))
    np.testing.assert_allclose(ours.t, t, atol=1e-4)
    p = (ours.p_corrected.values + 1 - theirs) / 2
    error = np.sqrt(2 * (p * (1 - p) + 1 / count) / count)
    assert (np.abs(ours.p_corrected - (1 - theirs)) < 4 * error).all() and (
        (p > 0.002) & (p < 0.2)
    ).sum() > 10
