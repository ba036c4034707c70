"""What `multi_tensor` and `ball_and_sticks` have in common, and what the first has alone."""

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.ops.fibers.variables import Thresholds
from tests.fibers.simulation import (
    as_scan,
    count_of,
    crossings,
    directions_of,
    errors,
    scan_of,
    signal_of,
    table,
)
from tests.support import angle, data, no_compute, principal

pytestmark = pytest.mark.slow  # their kernels take long to compile


@pytest.fixture(params=["multi_tensor", "ball_and_sticks"])
def model(request):
    return getattr(dtxr, request.param)


def two_shells():
    bvecs = np.vstack([np.zeros((3, 3)), dtxr.directions(30), dtxr.directions(45)])
    return np.r_[0, 0, 0, [1000] * 30, [3000] * 45], bvecs


def test_finds_both_fibers_of_a_crossing(model):
    fibers = crossings(70)
    found = model(scan_of(fibers))
    assert (errors(found, fibers).max(axis=-1) < 8).mean() >= 0.98
    assert (count_of(found) == 2).mean() > 0.95
    np.testing.assert_allclose(np.linalg.norm(directions_of(found)[..., :2, :], axis=-1), 1, atol=1e-6)


@pytest.mark.parametrize(("b", "count", "snr"), [(3000, 90, 40), (1000, 32, 20), (2000, 15, 20)])
def test_a_single_fiber_seldom_gets_a_second(model, b, count, snr):
    fibers = crossings([])
    found = model(scan_of(fibers, b, count, snr))
    assert count_of(found).min() == 1 and (count_of(found) > 1).mean() < 0.05
    assert np.median(errors(found, fibers)) < 4


def test_finds_three_fibers_strongest_first(model):
    fibers = crossings([60, 120], (1, 4, 5))
    found = model(scan_of(fibers, snr=None, weights=[0.2, 0.5, 0.3]))
    assert angle(directions_of(found), fibers[..., [1, 2, 0], :]).max() < 2


def test_tensors_weigh_their_share_of_the_signal():
    fibers, (bvals, bvecs) = crossings(80, (1, 4, 5)), table(1500)
    signal = signal_of(fibers, bvals, bvecs, [0.3, 0.5], 1.2e-3, 0.4e-3) + 0.2 * np.exp(-bvals * 1e-3)
    found = as_scan(signal, bvals, bvecs).dti.multi_tensor(diffusivities=(1.2e-3, 0.4e-3))
    weights = found.peak_weight.transpose(..., "peak").values
    np.testing.assert_allclose(weights, np.broadcast_to([0.5, 0.3, np.nan], weights.shape), atol=2e-3)


def test_the_noise_floor_is_not_taken_for_signal():
    fibers, (bvals, bvecs) = crossings([], (1, 10, 10)), table()
    signal = signal_of(fibers, bvals, bvecs, [0.6], 2e-3, 0) + 0.4 * np.exp(-bvals * 2e-3)
    found = as_scan(signal, bvals, bvecs, 10).dti.ball_and_sticks()
    assert (count_of(found) > 1).mean() < 0.05
    assert float(found.peak_weight[0].mean()) == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("b", [1000, 3000])
def test_grey_matter_and_fluid_are_no_fibers(model, b):
    bvals, bvecs = table(b, 60)
    signal = np.exp(-bvals * np.array([0.8e-3, 3e-3])[:, None, None, None]) * np.ones((2, 5, 6, 1))
    weights = model(as_scan(signal, bvals, bvecs, 40)).peak_weight
    assert not (weights >= Thresholds.of(weights).stop_weight).any()


def test_slow_water_in_a_high_shell_adds_no_fibers(model):
    fibers, (bvals, bvecs) = crossings([], (1, 6, 10)), two_shells()
    ball = 0.4 * np.exp(-bvals * 1.7e-3) + 0.2 * np.exp(-bvals * 0.2e-3)
    found = model(as_scan(signal_of(fibers, bvals, bvecs, [0.4]) + ball, bvals, bvecs, 60))
    assert (count_of(found) > 1).mean() < 0.05 and errors(found, fibers).max() < 5


def test_bad_samples_are_left_out(model):
    fibers = crossings(70, (1, 1, 8))
    ds = scan_of(fibers)
    for x, value in enumerate([np.nan, np.inf, 0, -500] * 2):
        ds.dwi.values[x::8, 0, 0, x] = value
    found = model(ds)
    assert errors(found, fibers).max() < 8 and (count_of(found) == 2).all()


@pytest.mark.parametrize("masked", [True, False])
def test_voxels_without_a_usable_signal_are_nan(model, masked):
    ds = scan_of(crossings([], (1, 1, 10)))
    voxels = ds.dwi.values[:, 0, 0].T
    voxels[:5] = np.array([np.nan, np.inf, 0, -3, 7])[:, None]
    voxels[5, :6], voxels[6, 11:], voxels[7, 20], voxels[8, :6] = 0, np.nan, 3e38, 1e-40
    found = model(ds if masked else ds.drop_vars("mask"))
    assert count_of(found).ravel().tolist() == [0] * 9 + [1]


def test_air_has_no_fibers(model):
    bvals, bvecs = table(1000, 32)
    assert count_of(model(as_scan(np.zeros((2, 10, 10, 38)), bvals, bvecs, 20))).mean() < 0.02


def test_a_voxel_depends_on_nothing_but_its_own_signal(model):
    bvals, bvecs = two_shells()
    shares = np.random.default_rng(0).dirichlet([0.7] * 3, (2, 7, 10))
    ds = as_scan(signal_of(crossings([60, 120], (2, 7, 10)), bvals, bvecs, shares), bvals, bvecs, 30)
    whole = model(ds)
    assert set(count_of(whole).ravel()) == {1, 2, 3}
    xr.testing.assert_equal(model(ds.chunk(x=9, y=6)).compute(), whole)
    xr.testing.assert_equal(model(ds.isel(z=1, x=[3])), whole.isel(z=1, x=[3]))


def test_waits_for_the_directions_of_a_corrected_scan(model):
    fibers = crossings(70, (1, 2, 5))
    ds = scan_of(fibers)
    wrong = ds.bvec.variable.roll(axis=1)
    with no_compute():
        found = model(ds.assign_coords(nominal_bvec=wrong, bvec=ds.bvec.variable.chunk()))
    assert errors(found.compute(), fibers).max() < 8


def test_follows_correct(model):
    lazy = dtxr.phantom("head", shape=(22, 24, 20), snr=40, bvecs=20).chunk().dti.correct().isel(z=[10])
    with no_compute():
        found = model(lazy)
    xr.testing.assert_equal(found.peak_direction.compute(), model(lazy.compute()).peak_direction)


@pytest.mark.parametrize(("count", "most"), [(6, 1), (14, 1), (15, 2), (44, 2), (45, 3)])
def test_the_number_of_fibers_follows_from_the_table(model, count, most):
    found = model(scan_of(crossings([], (1, 1, 2)), 1000, count))
    assert found.sizes["peak"] == most and f"max_fibers={most}" in found.history
    assert count_of(found).min() == 1


def test_the_signal_is_dropped_unless_kept(model):
    ds = scan_of(crossings([], (1, 1, 2)), count=20).chunk()
    assert "dwi" not in model(ds) and "dwi" in model(ds, keep_signal=True)
    again = ds.dti.ball_and_sticks(keep_signal=True).dti.multi_tensor(max_fibers=1)
    assert set(again.data_vars) == {"mask", "peak_direction", "peak_weight"} and again.sizes["peak"] == 1


def test_refuses_a_table_that_cannot_support_it(model):
    ds = scan_of(crossings([], (1, 1, 2)), count=20)
    with pytest.raises(dtxr.GradientError, match=r"needs 28 different directions.*has 20.*max_fibers=2"):
        model(ds.isel(volume=[*range(26)] * 2), max_fibers=3)
    with pytest.raises(dtxr.GradientError, match="needs a b0"):
        model(ds.isel(volume=slice(6, None)))
    with pytest.raises(dtxr.GradientError, match="6 independent"):
        model(ds.isel(volume=slice(10)))
    with pytest.raises(dtxr.GradientError, match="trace images"):
        model(ds.assign_coords(bvec=ds.bvec.where(ds.volume != 9, 0).variable))
    with pytest.raises(dtxr.ParameterError, match="max_fibers"):
        model(ds, max_fibers=4)


@pytest.mark.parametrize("given", [1e-3, (1.7, 0.3), (3e-4, 1.7e-3), (1e-3, 2e-4, 2e-4), "ab", [[1], 2]])
def test_refuses_odd_diffusivities(given):
    with pytest.raises(dtxr.ParameterError, match="diffusivities"):
        scan_of(crossings([], (1, 1, 2))).dti.multi_tensor(diffusivities=given)


def test_a_real_scan_has_crossings_in_white_matter_and_little_in_grey(model):
    files = (data(f"multishell-slices/b1k_b2k{part}.nii.gz") for part in ("", "_mask"))
    ds = dtxr.open_dwi(next(files), mask=next(files)).isel(z=[1]).compute()
    maps, found = ds.dti.select_shells(1000).dti.fit().dti.shape_measures(), model(ds)
    followed = (found.peak_weight >= Thresholds.of(found.peak_weight).stop_weight).sum("peak").values
    fa, md = maps.fa.values, maps.md.values
    assert (followed[fa < 0.15] > 0).mean() < 0.1
    white = (fa > 0.3) & (md < 1e-3)
    assert (followed[white] > 0).mean() > 0.95
    assert 0.63 < (followed[white] > 1).mean() < 0.9  # the range in Jeurissen et al. (2013)
    assert np.nanmedian(angle(directions_of(found)[..., 0, :], principal(maps))[fa > 0.7]) < 5


def test_they_are_steps_of_a_recipe():
    dtxr.Recipe([{"multi_tensor": {"diffusivities": [1e-3, 2e-4], "keep_signal": True}}, "ball_and_sticks"])
    dtxr.Recipe(["fit", {"regularize_directions": {"rigidity": 3}}])
    with pytest.raises(dtxr.RecipeError, match="n_samples"):
        dtxr.Recipe([{"ball_and_sticks": {"n_samples": 0}}])
