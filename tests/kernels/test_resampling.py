import numpy as np
import pytest
from scipy import ndimage

from dtxr.kernels.resampling import Cubic, linear, nearest


@pytest.mark.parametrize("shape", [(7, 9, 11), (1, 6, 5), (2, 2, 3)])
def test_the_values_are_scipys(shape):
    rng = np.random.default_rng(0)
    volume = rng.uniform(50, 60, shape).astype(np.float32)
    points = rng.uniform(-0.49, np.array(shape) - 0.51, (500, 3)).T
    for ours, order, mode in ((nearest, 0, "nearest"), (linear, 1, "nearest")):
        theirs = ndimage.map_coordinates(volume, points, order=order, mode=mode)
        np.testing.assert_allclose(ours(volume, points), theirs, rtol=1e-5)
    np.testing.assert_allclose(
        Cubic(volume)(points), ndimage.map_coordinates(volume, points, mode="mirror"), 1e-5
    )


def test_points_outside_and_points_that_are_no_numbers_have_no_value():
    volume = np.ones((3, 3, 3), np.float32)
    points = np.array([[-0.6, 1, 1], [1, 2.6, 1], [1, 1, np.nan], [np.inf, 1, 1], [1, -1e30, 1]]).T
    assert np.isnan([linear(volume, points), Cubic(volume)(points)]).all()
    assert not nearest(volume, points).any()


def test_the_spline_rings_neither_below_zero_nor_into_the_background():
    volume = np.pad(np.full((3, 3, 3), 1000.0), 3, constant_values=1)
    volume[:2] = 0
    values = Cubic(volume)(np.indices(volume.shape).reshape(3, -1) * 0.93).reshape(volume.shape)
    assert not values[:2].any() and values[2:].min() > 0


@pytest.mark.parametrize("shape", [(40, 3, 17), (2, 33, 8), (5, 1, 45)])
def test_the_spline_is_scipys_along_long_and_short_axes(shape):
    rng = np.random.default_rng(0)
    volume = rng.uniform(30, 60, shape).astype(np.float32)
    points = rng.uniform(-0.49, np.array(shape) - 0.51, (3000, 3)).T
    theirs = ndimage.map_coordinates(volume.astype(float), points.astype(np.float32), mode="mirror")
    np.testing.assert_allclose(Cubic(volume)(points), theirs, 1e-5)


def test_a_hole_spoils_only_the_points_that_it_has_a_share_in():
    volume = np.arange(1, 61, dtype=np.float32).reshape(3, 4, 5)
    volume[1, 2, 2] = np.nan
    centres = np.indices(volume.shape).reshape(3, -1)
    np.testing.assert_array_equal(linear(volume, centres), volume.ravel())
    np.testing.assert_allclose(Cubic(volume)(centres), volume.ravel(), 1e-4)
