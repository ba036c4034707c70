import itertools

import nibabel as nib
import numpy as np
import pytest

import dtxr
from dtxr.model.grid import Grid
from tests.support import assert_truth, field, oblique, save_scan, world_points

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
