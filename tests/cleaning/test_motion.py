"""correct(): motion, eddy currents and lost slices."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import binary_erosion

import dtxr
from tests.cleaning import simulation as sim
from tests.support import angle, data, fitted, principal, scan

slow = pytest.mark.slow


@functools.cache
def still_head():
    return sim.head().dti.auto_mask()


@functools.cache
def corrected(name):
    return scan(name).dti.correct()


def measured(*scans):
    """The voxels of the brain that were in view throughout."""
    return np.all([scans[0].mask.values, *((ds.dwi > 0).all("volume").values for ds in scans)], axis=0)


def motion_errors(ds, out, matrices):
    points = sim.brain_points(ds)
    return sim.gaps(sim.matrices_of(out.motion, points.mean(axis=0)), matrices, points)


def shaken(ds, motion):
    matrices = sim.matrices_of(motion, sim.brain_points(ds).mean(axis=0))
    return sim.with_motion(ds, matrices), matrices


@pytest.mark.slow(bounds=True)
def test_motion_made_on_a_real_scan_is_recovered():
    ds, reference = scan("philips-3mm/dwi"), corrected("philips-3mm/dwi")
    moved, matrices = shaken(ds, sim.random_motion(16, 3, 3))
    out = moved.dti.correct()
    own = sim.matrices_of(reference.motion, sim.brain_points(ds).mean(axis=0))
    assert motion_errors(ds, out, matrices @ own).mean() < 0.3
    where = measured(out, reference)
    assert sim.error(out, reference, where) < 0.35 * sim.error(moved, ds, where)
    assert angle(moved.bvec.values, ds.bvec.values)[1:].mean() > 2
    assert angle(out.bvec.values, reference.bvec.values).max() < 0.3
    np.testing.assert_array_equal(out.nominal_bvec, moved.bvec)
    truly = sim.gaps(matrices @ own, np.eye(4), sim.brain_points(ds))
    np.testing.assert_allclose(out.displacement, truly, atol=0.35)


@slow
def test_a_head_that_turned_after_its_b0_gives_the_unmoved_directions():
    ds, motion = scan("philips-3mm/dwi"), np.zeros((16, 6))
    motion[1:] = 6, -8, 5, 6, -4, 5
    out, reference = shaken(ds, motion)[0].dti.correct(), corrected("philips-3mm/dwi").dti.fit()
    fibres = (reference.dti.shape_measures().fa > 0.4).values & measured(out)
    unturned = out.assign_coords(bvec=out.nominal_bvec)
    errors = [np.median(angle(principal(d.dti.fit()), principal(reference))[fibres]) for d in (out, unturned)]
    assert errors[0] < 2 and errors[1] > 6


@pytest.mark.parametrize(
    ("shells", "count", "b0s"),
    [([1000], 6, 1), pytest.param([1000, 2500], 12, 3, marks=slow)],
    ids=["six", "shells"],
)
def test_other_tables(shells, count, b0s):
    ds = sim.head(*shells, count=count, b0s=b0s)
    moved, matrices = shaken(ds, sim.random_motion(ds.sizes["volume"], 3, 3))
    assert motion_errors(ds, moved.dti.correct(), matrices).mean() < 0.4  # a tenth of a voxel


@slow
def test_runs_between_which_the_head_moved_are_joined():
    first, second = sim.head(1000, count=8), sim.head(2000, count=8)
    ds = xr.concat([first, second], "volume")
    motion = np.zeros((18, 6))
    motion[9:] = 7, -9, 6, 7, -5, 6
    moved, matrices = shaken(ds, motion)
    assert motion_errors(ds, moved.dti.correct(), matrices).max() < 0.5


@slow
def test_a_mask_that_was_applied_to_the_moving_scan_does_not_hold_it_still():
    ds, reference = scan("philips-3mm/dwi"), corrected("philips-3mm/dwi")
    moved, matrices = shaken(ds, sim.random_motion(16, 3, 3))
    own = sim.matrices_of(reference.motion, sim.brain_points(ds).mean(axis=0))
    out = moved.assign(dwi=moved.dwi.where(moved.mask, 0)).dti.correct()
    assert motion_errors(ds, out, matrices @ own).mean() < 0.35


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    ("grid", "direction", "known"),
    [
        ("sagittal", 0, False),
        pytest.param("sagittal, mirrored", 1, True, marks=slow),
        pytest.param("oblique", 1, True, marks=slow),
        pytest.param("oblique, mirrored", 0, False, marks=slow),
    ],
)
def test_eddy_shears_are_recovered(grid, direction, known):
    ds, axis = sim.head(count=16, axes=sim.GRIDS[grid]).dti.auto_mask(), sim.GRIDS[grid][:, direction]
    sheared = sim.moved(ds, matrices := sim.eddy_matrices(ds, axis))
    out = (sim.encoded(sheared, -4 * axis) if known else sheared).dti.correct()
    np.testing.assert_allclose(abs(out.eddy_axis.values @ axis), 1, atol=1e-4)
    truly = sim.gaps(matrices, np.eye(4), sim.brain_points(ds))
    assert truly.mean() > 1
    assert abs(out.eddy.values - truly).mean() < 0.2
    assert out.displacement.mean() < 0.3  # a shear is no turn, and turns no gradient
    assert angle(out.bvec.values, ds.bvec.values).max() < 0.3
    rigid = sheared.dti.correct(eddy=False)
    assert sim.error(out, ds, ds.mask.values) < 0.75 * sim.error(rigid, ds, ds.mask.values)
    # A stretch spreads the signal, so each volume's level shows whether the Jacobian was used.
    levels = [d.dwi.values[:, binary_erosion(ds.mask, iterations=3)].mean(axis=1) for d in (ds, sheared, out)]
    assert abs(levels[2] / levels[0] - 1).mean() < 0.4 * abs(levels[1] / levels[0] - 1).mean()


def test_eddy_currents_whose_axis_does_not_show_are_left():
    out = still_head().dti.correct()
    assert not out.eddy_axis.any() and not out.eddy.any()


@pytest.mark.parametrize(
    ("b", "snr"),
    [
        pytest.param(1000, 30, marks=slow),
        pytest.param(3000, 30, marks=slow),
        pytest.param(3000, None, marks=slow),
    ],
)
def test_a_still_phantom_takes_no_harm(b, snr):
    ds = sim.encoded(dtxr.phantom(snr=snr, **sim.table(b, count=30)).compute(), [0, 2, 0])
    out = ds.dti.correct()
    assert out.displacement.max() < 0.2 and out.eddy.max() < 0.2 and not out.replaced_slices.any()
    white = ds.rename(true_tensor="tensor").dti.shape_measures().fa > 0.4
    before, after = (d.dti.fit().dti.shape_measures().fa.where(white).mean() for d in (ds, out))
    assert abs(after - before) < 0.01


@slow
@pytest.mark.parametrize("name", ["siemens-tilts/ortho", "reverse-pe-siemens/dir-PA_dwi"])
def test_a_coils_shading_does_not_pass_for_motion_after_the_b0(name):
    """Mutual information puts these shells 2 to 4 mm below their b0. Seconds lie between the two."""
    assert abs(corrected(name).motion.sel(motion_parameter="shift_z")[1:4].mean()) < 0.5


@slow
def test_the_residuals_of_a_head_that_moved_fall():
    ds = scan("philips-2mm/dwi")
    out = corrected("philips-2mm/dwi")
    before, after = (d.dti.fit(residuals=True).residual.median() for d in (ds, out))
    assert after < 0.55 * before
    assert 5 < out.displacement.max() < 6.5
    assert abs(out.eddy_axis.sel(axis="y")).min() > 0.99
    assert out.dti.fit().dti.shape_measures().fa.mean() < fitted("philips-2mm/dwi").fa.mean() - 0.04


def with_lost_slice(ds, volume, z):
    signal = ds.dwi.values.copy()
    signal[volume, z] *= 0.3
    return ds.assign(dwi=ds.dwi.copy(data=signal))


def test_a_lost_slice_is_found_in_a_moving_head_and_replaced():
    ds = still_head()
    moved = shaken(ds, sim.random_motion(13, 2, 2))[0]
    sound, hurt = moved.dti.correct(), with_lost_slice(moved, 5, 17)
    out, kept = hurt.dti.correct(), hurt.dti.correct(slices=False)
    assert not sound.replaced_slices.any() and "replaced_slices" not in kept
    assert np.argwhere(out.replaced_slices.values).tolist() == [[5, 17]]
    errors = [sim.error(d.isel(volume=[5]), sound.isel(volume=[5]), ds.mask.values) for d in (out, kept)]
    assert errors[0] < 0.3 * errors[1]


def test_with_six_directions_a_lost_slice_is_not_made_up():
    out = with_lost_slice(sim.head(count=6), 3, 17).dti.correct()
    assert np.argwhere(out.replaced_slices.values).tolist() == [[3, 17]]
    assert not out.dwi[3, 17].any() and out.dwi[3, 16].any()
    assert out.dti.fit().tensor.isel(z=17).isnull().all()


@slow
def test_a_real_empty_slice_of_a_sagittal_scan():
    out = dtxr.open_dwi(data("siemens-sagittal/ap.nii.gz")).dti.correct().compute()
    assert out.replaced_slices.dims == ("volume", "x")
    assert np.argwhere(out.replaced_slices.values).tolist() == [[8, 15]]
    around = out.dwi[8].mean(("z", "y"))[13:18].values
    assert 0.9 < around[2] / around[[0, 4]].mean() < 1.1


def test_each_part_can_be_switched_off():
    moved = shaken(still_head(), sim.random_motion(13, 2, 2))[0]
    out = moved.dti.correct(motion=False, eddy=False)
    xr.testing.assert_equal(out.dwi, moved.dwi)
    assert not {"motion", "displacement", "eddy", "nominal_bvec"} & set(out.variables)
    with pytest.raises(dtxr.ParameterError, match="nothing to do"):
        moved.dti.correct(motion=False, eddy=False, slices=False)


def test_a_slab_is_corrected_in_its_plane_with_a_warning():
    motion = sim.random_motion(13, 3, 3) * [1, 1, 0, 0, 0, 1]
    slab = still_head().isel(z=slice(16, 19))
    moved, matrices = shaken(slab, motion)
    with pytest.warns(dtxr.DtxrWarning, match="only 3 slices"):
        out = moved.dti.correct()
    assert motion_errors(slab, out, matrices).mean() < 0.4
    np.testing.assert_allclose(out.motion[:, 2:5], 0, atol=1e-6)
