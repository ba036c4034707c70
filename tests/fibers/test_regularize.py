"""`regularize_directions`."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import dtxr
from tests.fibers.simulation import directions_of
from tests.support import angle, field, fitted, label, oblique, principal, stick


def regularized(ds, **options):
    return directions_of(ds.dti.regularize_directions(**options))[..., 0, :]


def noisy(shape, seed=0):
    return np.array([1.0, 0.4, 0.2]) + np.random.default_rng(seed).normal(0, 0.15, (*shape, 3))


@pytest.mark.parametrize("affine", [None, oblique((1.5, 2.0, 3.5), flip=True)], ids=["plain", "oblique"])
def test_a_noisy_ring_comes_closer_to_the_truth(affine):
    ring = dtxr.phantom("ring", snr=10, affine=affine).compute()
    maps, inside = ring.dti.fit(), label(ring, "ring").values
    truth = principal(ring[["true_tensor"]].rename(true_tensor="tensor"))
    assert angle(regularized(maps), truth)[inside].mean() < 0.5 * angle(principal(maps), truth)[inside].mean()


def test_strong_white_matter_hardly_moves():
    maps = fitted("philips-3mm/dwi")
    moved = angle(regularized(maps), principal(maps))[maps.fa.values > 0.5]
    assert np.percentile(moved, 99.5) < 10 and np.median(moved) > 0.5


@pytest.mark.parametrize("other", [[0, 1, 0], [0, 0, 1], [1, 1.5, 0], [1, 0, 1.5]], ids=str)
def test_a_weak_bundle_is_not_smeared_by_a_strong_one_beside_it(other):
    tensors = np.broadcast_to(stick([1, 0, 0], 1e-3, 0.6e-3), (6, 8, 6, 3, 3)).copy()
    tensors[:, 4:] = stick(other)
    ds = field(tensors, affine=np.diag([2.0, 2, 2, 1]))
    assert angle(regularized(ds), principal(ds)).max() < 0.01


def test_a_flat_tensor_takes_the_direction_of_the_bundle_that_runs_through_it():
    tensors = np.broadcast_to(stick([1, 0, 0]), (1, 1, 7, 3, 3)).copy()
    tensors[0, 0, 3] = np.diag([0.95e-3, 1e-3, 0.3e-3])
    assert angle(regularized(field(tensors)), np.array([1, 0, 0])).max() < 0.01
    beside = field(tensors.swapaxes(1, 2))  # the same neighbours, which now pass it by
    assert angle(regularized(beside)[0, 3, 0], np.array([0, 1, 0])) < 0.01


def test_bending_is_measured_in_the_world():
    directions, affine = noisy((5, 6, 7)), np.diag([1.5, 2.0, 3.0, 1.0])
    plain = regularized(field(stick(directions), affine=affine))
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", [20, -15, 25], degrees=True).as_matrix()
    larger = field(stick(directions @ turn[:3, :3].T), affine=turn @ affine @ np.diag([3, 3, 3, 1]))
    assert angle(regularized(larger, rigidity=12), plain @ turn[:3, :3].T).max() < 0.1
    assert np.median(angle(plain, directions)) > 3


def test_without_rigidity_it_gives_the_tensors_own_direction_and_fa():
    ds = field(stick(noisy((3, 4, 5))))
    assert angle(regularized(ds, rigidity=0), principal(ds)).max() < 0.01
    np.testing.assert_allclose(ds.dti.regularize_directions().peak_weight, 1.4 / 3.07**0.5, 1e-5)
    with pytest.raises(dtxr.ParameterError, match="rigidity"):
        ds.dti.regularize_directions(rigidity=-1)


def test_chunks_do_not_matter():
    ds = field(stick(noisy((3, 4, 80))))
    xr.testing.assert_equal(
        ds.chunk(x=25).dti.regularize_directions().compute(), ds.dti.regularize_directions()
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, -1e-3, 1e-3])
def test_a_tensor_without_a_direction_gives_nan_and_harms_no_neighbour(value):
    tensors = np.broadcast_to(stick([1, 1, 0]), (3, 3, 3, 3, 3)).copy()
    tensors[1, 1, 1] = np.diag([value] * 3)
    apart = angle(regularized(field(tensors)), np.array([1, 1, 0]))
    assert np.isnan(apart).sum() == 1 and np.isnan(apart[1, 1, 1]) and np.nanmax(apart) < 0.01


def test_the_peaks_go_stale_with_the_tensors():
    assert "peak_weight" not in field(stick(noisy((3, 4, 5)))).dti.regularize_directions().dti.smooth(2.0)
