import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests import support
from tests.support import field, no_compute, oblique, peer, tractogram

GRID = field(np.eye(3), (10, 10, 10)).assign(
    fa=lambda ds: (0.1 * ds.x + 0 * ds.y + 0 * ds.z).transpose("z", "y", "x")
)
LINES = [[[0, 1, 1], [9, 1, 1]], [[9, 2, 1], [5, 2, 1], [0, 2, 1]], [[1, 0, 5], [1, 4, 5]]]


def kept(*args, **options):
    firsts = [line[0] for line in LINES]
    return [
        firsts.index(line[0].tolist())
        for line in tractogram(LINES, GRID).select(*args, **options).streamlines
    ]


def region(condition):
    return (condition & (GRID.fa > -1)).assign_coords(GRID.fa.coords)


def test_selection_tests_segments_not_points():
    wall, low = region(GRID.x == 3), region(GRID.y == 1)
    assert kept(wall) == kept(wall.isel(x=3)) == [0, 1]
    assert (
        kept([wall, low])
        == kept(dtxr.Sphere((3, 1.3, 1), 0.4))
        == kept(dtxr.Box((2.9, 0, 0), (3, 1.5, 2)))
        == [0]
    )
    assert kept(exclude=low) == [1] and kept(min_length=5) == [0, 1] and kept(max_length=5) == [2]


def test_selection_by_ends_in_either_order():
    left, right = region(GRID.x <= 1), region(GRID.x == 9)
    assert (
        kept(ends=left) == [0, 1, 2] and kept(ends=[left, right]) == [0, 1] and kept(ends=[left, left]) == [2]
    )
    assert kept(ends=region(GRID.x == 5)) == []


def test_density_counts_each_line_once_in_every_voxel_it_passes():
    density = tractogram([*LINES, [[0, 1, 1], [3, 1, 1], [-50, 1, 1]]], GRID).density()
    assert density.sel(z=1, y=1).values.tolist() == [2] * 4 + [1] * 6 and density.sum() == 29


def test_density_matches_fine_sampling_on_an_oblique_grid():
    ds = field(np.eye(3), (7, 8, 9), oblique())
    ends = nib.affines.apply_affine(ds.dti.affine, np.random.default_rng(0).uniform(-3, 11, (20, 2, 3)))
    expected = np.zeros((7, 8, 9), int)
    for a, b in ends.astype(np.float32):
        index = np.unique(
            nib.affines.apply_affine(np.linalg.inv(ds.dti.affine), np.linspace(a, b, 50_000))
            .round()
            .astype(int),
            axis=0,
        )
        expected[tuple(index[((index >= 0) & (index < [9, 8, 7])).all(axis=1)].T[::-1])] += 1
    np.testing.assert_array_equal(tractogram(ends, ds).density(), expected)


def test_sample_resample_and_lengths():
    tracts = tractogram(LINES, GRID)
    np.testing.assert_allclose(tracts.lengths(), [9, 9, 4])
    even = tracts.resample(0.5).sample(GRID).to_dataset()
    assert even.n_points.values.tolist() == [19, 19, 9]
    np.testing.assert_allclose(even.fa, 0.1 * even.points[:, 0], atol=1e-6)
    np.testing.assert_allclose(tracts.resample(n_points=4).streamlines[1][:, 0], [9, 6, 3, 0])


def test_profile_orients_the_streamlines_alike():
    out = tractogram(LINES[1::-1], GRID).profile(GRID.fa, n_points=10).compute()
    np.testing.assert_allclose(out.fa, 0.1 * np.arange(10), atol=1e-6)
    np.testing.assert_allclose(out.fa_std, 0, atol=1e-6)
    np.testing.assert_allclose(out.centroid[0], [0, 1.5, 1])
    assert [out[name].item() for name in ("count", "mean_length", "volume", "area")] == pytest.approx(
        [2, 9, 20, 20 / 9]
    )


def test_connectome_is_labelled_and_symmetric():
    labels = 10 * region(GRID.x <= 1) + 20 * region(GRID.x == 8)
    tracts = tractogram(LINES, GRID)
    assert tracts.connectome(labels)["count"].values.tolist() == [[1, 0], [0, 0]]
    out = tracts.connectome(labels, GRID.fa, names={10: "left", 20: "right"}, radius=1).compute()
    assert out["count"].values.tolist() == [[1, 2], [2, 0]] and out.target_name.values.tolist() == [
        "left",
        "right",
    ]
    np.testing.assert_allclose(out.mean_length, [[4, 9], [9, np.nan]])
    np.testing.assert_allclose(out.mean_fa, [[0.1, 0.45], [0.45, np.nan]], rtol=1e-6)


@pytest.mark.slow(bounds=True)
def test_everything_is_lazy(maps):
    lazy = maps.chunk(z=9)
    with no_compute():
        tracts = lazy.dti.track(batch_size=100).select(lazy.fa > 0.5).resample(2.0).sample(lazy)
        results = [tracts.density(), tracts.profile(lazy.fa), tracts.connectome(lazy.labels, lazy.md)]
        assert "not computed" in repr(tracts) and tracts.lengths().dask
    whole = maps.dti.track().select(maps.fa > 0.5).resample(2.0)
    for ours, expected in zip(
        results,
        [whole.density(), whole.profile(maps.fa), whole.connectome(maps.labels, maps.md)],
        strict=True,
    ):
        xr.testing.assert_allclose(ours, expected, rtol=1e-10)


def test_an_empty_tractogram_works_everywhere(maps):
    empty = (
        maps.dti.track(min_fa=1).select(maps.mask, ends=maps.mask, min_length=1).resample(1.0).sample(maps.fa)
    )
    assert (
        len(empty)
        == len(empty.streamlines)
        == empty.to_dataset().sizes["point"]
        == empty.compute().lengths().size
        == 0
    )
    assert empty.density().sum() == empty.connectome(maps.labels, maps.fa)["count"].sum() == 0
    with pytest.warns(dtxr.DtxrWarning, match="no streamline"):
        assert empty.profile(maps.fa)["count"] == 0


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    folder, maps = tmp_path_factory.mktemp("real"), support.fitted("philips-3mm/dwi")
    tracts = maps.dti.track(min_length=15, step=1.0).compute()
    blocks = (1 + (maps.x > 3) + 2 * (maps.y > 20) + 4 * (maps.z > 35)).astype("u1")
    maps = maps[["fa"]].fillna(0).assign(blocks=blocks.transpose("z", "y", "x"))
    maps.dti.export(folder, convention="mrtrix")
    tracts.save(folder / "t.tck")
    return folder, maps, tracts


def test_density_agrees_with_tckmap(real):
    folder, maps, tracts = real
    peer("tckmap", folder / "t.tck", folder / "d.nii", "-template", folder / "dti_fa.nii.gz", "-upsample", 20)
    theirs = dtxr.open_image(folder / "d.nii", like=maps).values.astype(int)
    assert np.abs(tracts.density().values - theirs).sum() < 0.02 * theirs.sum()


def test_sampling_agrees_with_tcksample(real):
    folder, _, tracts = real
    peer("tcksample", folder / "t.tck", folder / "dti_fa.nii.gz", folder / "s.txt")
    theirs = [
        float(v)
        for line in (folder / "s.txt").read_text().splitlines()
        if not line.startswith("#")
        for v in line.split()
    ]
    np.testing.assert_allclose(
        tracts.sample(folder / "dti_fa.nii.gz", name="fa").to_dataset().fa, theirs, atol=1e-4
    )


def test_connectome_agrees_with_tck2connectome(real):
    folder, maps, tracts = real
    ours = tracts.connectome(maps.blocks).compute()
    for name, options in (("count", []), ("mean_length", ["-scale_length", "-stat_edge", "mean"])):
        peer(
            "tck2connectome",
            folder / "t.tck",
            folder / "dti_blocks.nii.gz",
            folder / "c.csv",
            "-assignment_end_voxels",
            "-symmetric",
            *options,
        )
        np.testing.assert_allclose(
            ours[name].fillna(0), np.loadtxt(folder / "c.csv", delimiter=","), rtol=1e-4
        )


def test_a_profile_has_the_spread_of_its_streamlines():
    lines = [np.array([[x, 1.0, 1.0], [x, 8, 1]]) for x in (1, 2, 6)]
    out = tractogram(lines, GRID).profile(GRID.fa, n_points=4)
    np.testing.assert_allclose(out.fa_std, np.std([0.1, 0.2, 0.6]), rtol=1e-5)


def test_regions_grow_by_millimetres_on_thick_slices():
    ds = field(np.eye(3), (9, 9, 9), np.diag([1.0, 1, 4, 1]))
    labels = np.zeros((9, 9, 9), int)
    labels[4, 4, 4] = 1
    beside, above = np.array([[2.0, 4, 16], [6, 4, 16]]), np.array([[4.0, 4, 12], [4, 4, 20]])
    counts = [
        tractogram([line], ds).connectome(labels, radius=2)["count"].values.item() for line in (beside, above)
    ]
    assert counts == [1, 0]
