"""Atlases as people have them, and spheres and boxes in their place."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dtxr
from tests.support import field, no_compute, oblique, random_tensors, stick, tractogram, world_points

AFFINE = np.diag([2.0, 2, 2, 1])


@pytest.fixture(scope="module")
def cube():
    return field(random_tensors((8, 8, 8)), affine=AFFINE).dti.shape_measures("fa")


def image(path, values, shift=0, **options):
    """*values* are (z, y, x, …)."""
    affine = AFFINE.copy()
    affine[:3, 3] = shift
    nib.save(nib.Nifti1Image(np.swapaxes(values, 0, 2), affine, **options), path)
    return path


@pytest.mark.parametrize(("dtype", "labels"), [("i2", [41, 1035, 14175]), ("u1", [1, 77, 200]), ("i2", [1])])
def test_labels_stored_as_scaled_integers_are_whole_again(dtype, labels, cube, tmp_path):
    values = np.zeros((8, 8, 8))
    values[1 : 1 + len(labels)] = np.reshape(labels, (-1, 1, 1))
    path = image(tmp_path / "a.nii", values, dtype=dtype)
    assert (values != nib.load(path).get_fdata().T).any()
    np.testing.assert_array_equal(dtxr.open_image(path, chunks=3), values)
    assert cube.dti.region_stats(path).label.values.tolist() == labels


@pytest.mark.parametrize(("dtype", "top"), [("i2", 1), ("i2", 3000), ("u1", 200)])
def test_a_map_stored_as_scaled_integers_is_not_rounded(dtype, top, tmp_path):
    path = image(tmp_path / "a.nii", np.random.default_rng(0).uniform(0, top, (8, 8, 8)), dtype=dtype)
    np.testing.assert_allclose(dtxr.open_image(path), nib.load(path).get_fdata().T, atol=top * 1e-6)


def test_a_few_values_that_happen_to_lie_near_whole_numbers_are_not_rounded(tmp_path):
    file = nib.Nifti1Image(np.arange(8, dtype="i2").reshape(2, 2, 2) % 2, AFFINE)
    file.header.set_slope_inter(0.75, 0)
    nib.save(file, tmp_path / "a.nii")
    assert dtxr.open_image(tmp_path / "a.nii").max() == 0.75


def test_streamlines_are_held_against_like_and_against_solids(cube, tmp_path):
    tracts = tractogram([np.array([[0, 0, 0], [14, 14, 14]])], cube)
    tracts.save(tmp_path / "t.tck")
    with pytest.raises(dtxr.GridError, match="like does not overlap"):
        dtxr.open_tracts(tmp_path / "t.tck", like=cube.assign_coords(x=cube.x + 300))
    with pytest.warns(dtxr.DtxrWarning, match="lies outside the scan"):
        assert len(tracts.select(exclude=dtxr.Sphere([60, 0, 0], 5))) == 1


def test_label_0_is_never_a_region(cube):
    labels = xr.where(cube.x < 4, 1, 0).broadcast_like(cube.fa)
    assert cube.dti.region_stats(labels, names={0: "Unknown", 1: "a"}).label.values.tolist() == [1]
    tracts = tractogram([np.array([[0, 2, 2], [12, 2, 2]])], cube)
    matrix = tracts.connectome(labels, names={0: "Unknown", 1: "a", 2: "b"})["count"]
    assert matrix.source.values.tolist() == [1, 2] and matrix.sum() == 0


@pytest.mark.parametrize("full", [1, 100, 255])
def test_probabilities_weigh_as_repeated_voxels_would(full, cube, tmp_path):
    fifths = np.random.default_rng(0).integers(0, 6, (8, 8, 8, 2))
    path = image(tmp_path / "p.nii", (fifths * full / 5).astype("f4" if full == 1 else "u1"))
    with no_compute():
        table = cube.chunk().dti.region_stats(path, names={0: "a", 1: "b"})
    assert table.label.values.tolist() == [1, 2] and table.name.values.tolist() == ["a", "b"]
    for row, weights in zip(table.fa.values, np.moveaxis(fifths, 3, 0), strict=True):
        repeated = np.repeat(cube.fa.values.ravel(), weights.ravel())
        expected = [np.count_nonzero(weights), repeated.mean(), repeated.std(), np.median(repeated)]
        np.testing.assert_allclose(row, expected, rtol=1e-5)
    np.testing.assert_allclose(table.volume, 8 * fifths.sum(axis=(0, 1, 2)) / 5, rtol=1e-6)


def test_probabilities_that_overshoot_are_not_taken_for_percentages(cube):
    atlas = xr.where(cube.z < 8, 1.03, -0.01).broadcast_like(cube.fa).expand_dims("volume")
    np.testing.assert_allclose(cube.dti.region_stats(atlas).volume, 256 * 8)
    with pytest.raises(dtxr.ParameterError, match="divide them by 100"):
        cube.dti.region_stats(3 * atlas)


def test_a_region_from_a_threshold_keeps_that_map(cube):
    assert cube.dti.region_stats(cube.fa > 0.5).fa.sel(statistic="mean") > 0.5


@pytest.mark.parametrize("resample", [None, "nearest"])
def test_a_region_that_falls_between_the_voxels_is_named(resample, cube, tmp_path):
    labels = np.ones((16, 16, 16), "i2")
    labels[3] = 11
    nib.save(nib.Nifti1Image(labels, np.eye(4)), tmp_path / "a.nii")
    with pytest.warns(dtxr.DtxrWarning, match=r"no voxel centre of the data's grid: 11\."):
        cube.dti.region_stats(tmp_path / "a.nii", resample=resample)


def test_the_volumes_of_an_atlas_are_matched_to_its_table(cube, tmp_path):
    atlas = dtxr.open_image(image(tmp_path / "p.nii", np.eye(8)[:, None, None, :3] * np.ones((8, 8, 8, 1))))
    means = cube.fa.mean(["y", "x"]).values
    for names, volumes in [
        ({0: "Background", 1: "a", 2: "b"}, [1, 2]),
        ({0: "Background", 10: "a", 20: "b", 30: "c"}, [0, 1, 2]),
        ({3: "c"}, [2]),
    ]:
        found = cube.dti.region_stats(atlas, names=names).fa.sel(statistic="mean")
        np.testing.assert_allclose(found, means[volumes], rtol=1e-6)
    with pytest.raises(dtxr.ParameterError, match="3 volumes, one per region, but names has 1"):
        cube.dti.region_stats(atlas, names={7: "a"})
    with pytest.raises(dtxr.ParameterError, match=r"0 to 2035.*isel\(volume=0\)"):
        cube.dti.region_stats(atlas * 2035).compute()

    with pytest.raises(dtxr.ParameterError, match=r"expand_dims\('volume'\)"):
        cube.dti.region_stats(atlas[0] / 2)
    np.testing.assert_allclose(cube.dti.region_stats((atlas[0] / 2).expand_dims("volume")).volume, 64 * 8 / 2)
    tracts = tractogram([np.array([[2, 2, 0], [2, 2, 4]])], cube)
    with pytest.raises(dtxr.ParameterError, match="pass the likeliest: ") as error:
        tracts.connectome(atlas)
    likeliest = eval(str(error.value).partition("likeliest: ")[2].rstrip("."))
    assert tracts.connectome(likeliest)["count"].sel(source=1, target=3) == 1


def test_an_atlas_on_a_finer_grid_is_resampled_when_asked(cube, tmp_path):
    fine = np.eye(4)
    fine[:3, 3] = -2.25
    labels = np.where(np.arange(20)[:, None, None] < 7, 1, 2) * np.ones((20, 20, 20), "i2")
    nib.save(nib.Nifti1Image(labels, fine, dtype="i2"), tmp_path / "a.nii")
    with pytest.raises(dtxr.GridError, match=r"another grid.*resample='nearest'"):
        cube.dti.region_stats(tmp_path / "a.nii")
    assert cube.dti.region_stats(tmp_path / "a.nii", resample="nearest")["count"].values.tolist() == [
        192,
        320,
    ]


USES = {
    "open_image": lambda ds, tracts, path: dtxr.open_image(path, like=ds, resample="nearest"),
    "region_stats": lambda ds, tracts, path: ds.dti.region_stats(path, resample="nearest"),
    "connectome": lambda ds, tracts, path: tracts.connectome(path),
    "select": lambda ds, tracts, path: tracts.select(exclude=path),
    "sample": lambda ds, tracts, path: tracts.sample(path),
    "profile": lambda ds, tracts, path: tracts.profile(path),
    "density": lambda ds, tracts, path: tracts.density(like=dtxr.open_image(path)),
}


@pytest.mark.parametrize("gridded", [True, False])
@pytest.mark.parametrize("use", USES)
def test_an_image_from_another_space_is_refused_and_a_near_miss_warns(use, gridded, cube, tmp_path):
    tracts, ones = (
        tractogram([np.array([[0, 0, 0], [14, 14, 14]])], cube if gridded else None),
        np.ones((8, 8, 8)),
    )
    with pytest.raises(dtxr.GridError, match="does not overlap"):
        USES[use](cube, tracts, image(tmp_path / "far.nii", ones, [300, 0, 0]))
    with pytest.warns(dtxr.DtxrWarning, match="barely overlaps"):
        USES[use](cube, tracts, image(tmp_path / "corner.nii", ones, 8))
    USES[use](cube, tracts, image(tmp_path / "slab.nii", ones[:1], 3))


def test_an_image_that_misses_is_not_advised_to_be_resampled(cube, tmp_path):
    with pytest.raises(dtxr.GridError, match=r"does not overlap.*register it"):
        cube.dti.region_stats(image(tmp_path / "far.nii", np.ones((8, 8, 8)), 300))


def test_spheres_and_boxes_are_the_voxels_whose_centres_they_hold():
    ds = field(stick([1, 0, 0]), (9, 9, 9), oblique()).dti.shape_measures("fa")
    points = world_points(ds)
    centre = points[4, 4, 4]
    ball, box = dtxr.Sphere(centre, 6.1), dtxr.Box(centre - 4.1, centre + 5.1)
    for solid, inside in [
        (ball, np.linalg.norm(points - centre, axis=-1) <= 6.1),
        (box, (np.abs(points - centre - 0.5) <= 4.6).all(axis=-1)),
    ]:
        indexed = ds.assign(place=(ds.fa.dims, np.arange(9.0**3).reshape(9, 9, 9) ** 2))
        xr.testing.assert_equal(indexed.dti.region_stats(solid), indexed.dti.region_stats(inside))
        xr.testing.assert_equal(ds.dti.smooth(2, weights=solid), ds.dti.smooth(2, weights=inside))
    assert ds.dti.region_stats(dtxr.Sphere(centre + 0.3, 0.1))["count"] == 1
    with pytest.raises(dtxr.GridError, match="world millimetres"):
        ds.dti.region_stats(dtxr.Sphere([500, 0, 0], 5))
    with pytest.raises(dtxr.ParameterError, match="regions 1 and 2 overlap"):
        ds.dti.region_stats([ball, box])


def test_xarray_is_not_left_to_take_a_solid_for_true(cube):
    ball = dtxr.Sphere([4, 4, 4], 2.1)
    for call in (cube.fa.where, lambda region: cube.assign(mask=region)):
        with pytest.raises(dtxr.ParameterError, match=r"open_image\(region, like=ds\)"):
            call(ball)
    assert (
        pd.Series({"a": ball})["a"] is pd.DataFrame({"a": [ball, ball]}).a[1] is np.array([ball], object)[0]
    )
    assert pd.Series([ball])[0] is ball
    assert cube.fa.where(dtxr.open_image(ball, like=cube)).count() == 7
    with pytest.raises(dtxr.ParameterError, match="not dict"):
        cube.dti.region_stats({"a": ball})


def test_a_list_of_them_is_a_label_image():
    ds = field(stick([1, 0, 0]), (8, 8, 8), AFFINE)
    ends = [dtxr.Box([-2, 3, 3], [1, 5, 5]), dtxr.Sphere([14, 4, 4], 1)]
    tracts = ds.dti.track(ends).compute()
    assert tracts.to_dataset().label.values.tolist() == [1, 2]
    assert tracts.connectome(ends)["count"].values.tolist() == [[0, 2], [2, 0]]


def test_a_picture_takes_an_image_file(cube, tmp_path):
    path = image(tmp_path / "a.nii", np.arange(512.0).reshape(8, 8, 8))
    ax = cube.dti.plot.slices(str(path), over="fa", z=2, ax=Figure().subplots())
    assert ax.images[1].get_array().min() == 64


def test_they_serve_as_a_mask_and_in_a_picture(head, maps):
    ball = dtxr.Sphere([0, 0, 0], 20)
    ds = dtxr.from_arrays(head.dwi.values.T, head.dti.affine, head.bval, head.bvec, mask=ball)
    np.testing.assert_array_equal(ds.mask, np.linalg.norm(world_points(head), axis=-1) <= 20)
    ax = maps.dti.plot.slices(ball, over="fa", z=0, ax=Figure().subplots())
    assert np.nansum(ax.images[1].get_array()) == ds.mask.sel(z=0, method="nearest").sum()
