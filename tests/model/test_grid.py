import dataclasses
import itertools

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import dtxr
from dtxr.model.grid import Grid
from tests.support import assert_truth, field, oblique, save_scan, stick, world_points

STORAGE_ORDERS = [
    np.eye(3)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@pytest.mark.parametrize("axes", STORAGE_ORDERS)
def test_every_storage_order_gives_the_same_world(axes, tmp_path):
    affine = oblique() @ nib.affines.from_matvec(axes)
    path, tensors = save_scan(tmp_path, affine=affine, ending=".nii")
    ds = dtxr.open_dwi(path, chunks=3)
    assert all((np.diff(ds[dim]) > 0).all() for dim in "xyz")
    assert_truth(ds, tensors, affine)
    grid = Grid.of(ds)
    np.testing.assert_allclose(grid.source_affine, affine, atol=1e-5)
    np.testing.assert_array_equal(grid.to_source(ds.dwi.values), nib.load(path).get_fdata())


@pytest.mark.parametrize(
    "selection",
    [
        {"x": slice(2, 5)},
        {"y": slice(None, None, 2)},
        {"z": slice(None, None, -1)},
        {"z": [3]},
        {"x": slice(5, 0, -2)},
    ],
)
def test_the_affine_follows_a_selection(selection):
    ds = field(np.eye(3), (5, 6, 7), oblique())
    ds["where"] = (("z", "y", "x", "n"), world_points(ds))
    part = ds.isel(selection)
    np.testing.assert_allclose(world_points(part), part["where"], atol=1e-9)
    np.testing.assert_allclose(Grid.of(part).coords()["x"], part.x, atol=1e-9)


def test_a_single_slice_keeps_its_place_and_thickness():
    ds = field(np.eye(3), (5, 6, 7), oblique())
    np.testing.assert_allclose(ds.isel(z=3).dti.affine, ds.isel(z=slice(3, None)).dti.affine)


def test_coordinates_are_scanner_millimetres_when_not_oblique(tmp_path):
    path, _ = save_scan(tmp_path, affine=nib.affines.from_matvec(np.diag([-2.0, 2, 3]), [10, -4, 1]))
    assert dtxr.open_dwi(path).x.values.tolist() == [0, 2, 4, 6, 8, 10]


def test_uneven_coordinates_stop_only_what_needs_geometry():
    ds = field(np.eye(3), (5, 6, 7)).isel(x=[0, 1, 4])
    assert ds.dti.shape_measures().fa.shape == (5, 6, 3)
    with pytest.raises(dtxr.GridError, match="unevenly spaced"):
        ds.dti.smooth(1.0)


def tilted(degrees):
    """All tilts have the same coordinates, as slabs through the scanner's centre do."""
    affine = nib.affines.from_matvec(2 * Rotation.from_euler("z", degrees, degrees=True).as_matrix())
    return field(stick([1, 2, 0]), (4, 5, 6), affine).dti.shape_measures("fa")


def same_coordinates(ds, other):
    return other.assign_coords({dim: ds[dim].variable for dim in "xyz"})


@pytest.mark.parametrize(
    "call",
    [
        lambda fa: xr.where(fa > 0.3, 1, 0),
        lambda fa: xr.where(fa > 0.3, 1, 0).chunk() * fa,
        lambda fa: xr.concat([xr.where(fa > 0.3, 1, 0)] * 2, "subject").isel(subject=1),
        lambda fa: (fa - fa.mean()).drop_attrs(),
    ],
)
def test_the_grid_survives_calls_that_drop_attributes(call, tmp_path):
    path, _ = save_scan(tmp_path, affine=oblique(flip=True))
    maps = dtxr.open_dwi(path).dti.fit().dti.shape_measures().compute()
    made = call(maps.fa).rename("made")
    np.testing.assert_array_equal(made.dti.affine, maps.dti.affine)
    np.testing.assert_array_equal(made.isel(z=1).dti.affine, maps.isel(z=1).dti.affine)
    np.testing.assert_allclose(nib.load(made.dti.export(tmp_path)[0]).affine, oblique(flip=True), atol=1e-5)
    made.dti.to_zarr(tmp_path / "made.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "made.zarr").dti.affine, maps.dti.affine)


def test_labels_made_from_a_store_that_plain_xarray_opened_are_placed_by_their_checksum(tmp_path):
    a, b = tilted(20), tilted(-20)
    a.dti.to_zarr(tmp_path / "a.zarr")
    labels = xr.where(xr.open_zarr(tmp_path / "a.zarr").fa > 0.3, 1, 0)
    assert a.dti.region_stats(labels)["count"].values.tolist() == [120]
    with pytest.raises(dtxr.GridError):
        same_coordinates(a, b).dti.region_stats(labels)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # xarray's, on its defaults for concat
@pytest.mark.parametrize("degrees", [(20, -20), (20, 0), (0, 1)])
def test_no_scan_takes_anothers_tilt(degrees):
    a = tilted(degrees[0])
    b = same_coordinates(a, tilted(degrees[1]))
    both = xr.concat([a, b], "subject")
    np.testing.assert_array_equal(both.isel(subject=0).dti.affine, a.dti.affine)
    for mixed in (both, both.isel(subject=1), a - b, xr.where(a.fa > 0.3, a, b)):
        with pytest.raises(dtxr.GridError, match="different tilts"):
            mixed.dti.smooth(2.0)


def test_one_grid_in_two_storage_orders_still_combines():
    a = tilted(20)
    b = a.assign_coords(dataclasses.replace(Grid.of(a), source_axes="LPS", source_codes=(2, 0)).coords())
    np.testing.assert_array_equal((a - b).dti.affine, a.dti.affine)


def test_the_coordinate_stays_a_number_so_that_tables_can_be_averaged():
    assert tilted(20)[["fa"]].to_dataframe().mean().fa == pytest.approx(0.799, abs=1e-3)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_slice_of_a_coarsened_map_is_as_thick_as_its_blocks(factor):
    ds = field(np.eye(3), (12, 12, 12), oblique())
    coarse = ds.coarsen(x=factor, y=factor, z=factor).mean()
    np.testing.assert_allclose(coarse.isel(z=1).dti.affine, coarse.isel(z=slice(1, None)).dti.affine)
    strided = ds.isel(x=slice(None, None, factor), y=slice(None, None, factor), z=1)
    assert Grid.of(strided).spacing == pytest.approx([2 * factor, 2.5 * factor, 3])


def test_header_rounding_loses_no_voxel(tmp_path):
    path, _ = save_scan(tmp_path, shape=(9, 8, 7))
    maps = dtxr.open_dwi(path).dti.fit().compute()
    maps.dti.export(tmp_path, convention="mrtrix")
    image = nib.load(tmp_path / "dti_tensor.nii.gz")
    nib.save(nib.Nifti1Image(image.get_fdata(), image.affine.round(4)), tmp_path / "rounded.nii")
    for like in (maps, maps.isel(x=slice(2, 7)), maps.isel(z=3)):
        read = dtxr.open_tensor(tmp_path / "rounded.nii", convention="mrtrix", like=like, mask=maps.s0 > 0)
        np.testing.assert_array_equal((like.tensor - read.tensor).values, np.zeros(like.tensor.shape))
        np.testing.assert_array_equal((like.s0 * read["mask"]).dti.affine, like.dti.affine)

    crop = maps.isel(x=slice(1, None), y=slice(3, None))
    tracts = crop.dti.track(min_fa=0.05)
    tracts.to_zarr(tmp_path / "tracts.zarr")
    for density in (tracts.density(), dtxr.open_tracts(tmp_path / "tracts.zarr").density()):
        np.testing.assert_allclose((density * crop.s0).dti.affine, crop.dti.affine, atol=1e-12)
        assert (density * crop.s0).shape == crop.s0.shape
