import itertools

import numba
import numpy as np
import pytest
from scipy import integrate

from dtxr.kernels.algebra import IDENTITY
from dtxr.kernels.tracking import field, samplers, space
from dtxr.kernels.tracking.mls import moving_least_squares
from dtxr.kernels.tracking.samplers import sample

POINT = np.array([14.3, 15.1, 14.8])
STRETCHED = (1.0, 0.3, 0.1, 0.5, 0.0, 0.2)


@numba.njit
def at(sampler, grid, p, previous):
    return field.tensor_of(field.averaged(sample(sampler, grid, p, previous, 0)))


def filtered(function, order, previous, *, radius=2.0, hole=False):
    z, y, x = np.indices((30, 30, 30)) - POINT[::-1, None, None, None]
    tensor = np.zeros((6, 30, 30, 30), np.float32) + function(x, y, z)
    grid = field.make_field(np.where(hole & (x > 1), np.nan, tensor), np.eye(4))
    complete = samplers.cubic(field.make_field(tensor, np.eye(4)))
    return at(
        moving_least_squares(complete, order, radius, False), grid, tuple(POINT + space.MARGIN), previous
    )[0]


def polynomial(degree):
    powers = [p for p in itertools.product(range(degree + 1), repeat=3) if 0 < sum(p) <= degree]
    return lambda x, y, z: (
        1
        + sum(
            0.3 * np.cos(n) * (x / 2) ** a * (y / 2) ** b * (z / 2) ** c for n, (a, b, c) in enumerate(powers)
        )
    )


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("previous", [IDENTITY, STRETCHED])
@pytest.mark.parametrize("order", range(4))
def test_order_n_reproduces_degree_n(order, previous):
    assert filtered(polynomial(order), order, previous) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("order", range(3))
def test_also_where_the_mask_cuts_the_window(order):
    assert filtered(polynomial(order), order, IDENTITY, hole=True) == pytest.approx(1, abs=1e-4)


def test_order_zero_is_the_mean_under_a_window_shaped_by_the_previous_tensor():
    # The mean of x² under exp(−r²/a²) for a = 2, over the ball that the 81 cells of the quadrature fill.
    reach = 0.8 * (81 * 3 / (4 * np.pi)) ** (1 / 3)
    moment = [integrate.quad(lambda r, n=n: r**n * np.exp(-(r**2)), 0, reach)[0] for n in (2, 4)]
    mean = 4 * moment[1] / moment[0] / 3
    assert filtered(lambda x, y, z: y**2, 0, IDENTITY) == pytest.approx(mean, rel=0.02)
    flat = (1.0, 0.0, 0.0, 0.25, 0.0, 0.25)
    assert filtered(lambda x, y, z: x**2, 0, flat) == pytest.approx(mean, rel=0.02)
    assert filtered(lambda x, y, z: y**2, 0, flat) == pytest.approx(mean / 4, rel=0.02)
    uneven = (1.0, 0.0, 0.0, 0.5, 0.0, 0.125)
    assert filtered(lambda x, y, z: y**2, 0, uneven) == pytest.approx(mean / 2, rel=0.02)
    assert filtered(lambda x, y, z: z**2, 0, uneven) == pytest.approx(mean / 8, rel=0.02)


def test_lagrange_interpolation_is_exact_for_cubics_and_looks_only_two_voxels_away():
    z, y, x = np.indices((30, 30, 30)) - POINT[::-1, None, None, None]
    near = np.maximum.reduce(np.abs([x, y, z])) < 2
    values = np.where(near, polynomial(3)(x, y, z) + 0.1 * (x * y * z) ** 3, 50)
    grid = field.make_field(np.zeros((6, 30, 30, 30), np.float32) + values, np.eye(4))
    assert at(samplers.lagrange(grid), grid, tuple(POINT + space.MARGIN), IDENTITY)[0] == pytest.approx(
        1, abs=1e-5
    )
