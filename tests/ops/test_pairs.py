"""Steps in pairs: where one leaves a value exactly on the other's threshold, rounding must not decide."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import dtxr
from tests.support import field, matrices, oblique, stick

TURNS = Rotation.random(216, np.random.default_rng(0)).as_matrix().reshape(6, 6, 6, 3, 3)


def turned(*eigenvalues):
    """One tensor in many orientations, so that it is rounded in many ways."""
    ds = field(TURNS * np.multiply(eigenvalues, 1e-3) @ TURNS.swapaxes(-1, -2))
    return ds.assign(flags=xr.zeros_like(ds.tensor[0].drop_vars("component"), np.uint8))


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("method", ["dual", "ols", "wls", "iwls", "nlls", "restore"])
def test_a_signal_that_does_not_decay_has_no_anisotropy(method, positive):
    signal = np.random.default_rng(0).integers(500, 5000, (8, 8, 4, 1)).repeat(13, 3)
    ds = dtxr.from_arrays(signal, np.eye(4), [0] + [1000] * 12, np.vstack([[0, 0, 0], dtxr.directions(12)]))
    maps = ds.dti.fit(method, positive=positive).dti.shape_measures().compute()
    assert maps.fa.max() == 0 and maps.md.max() < 1e-15 and (maps["flags"] & 1 == (not positive)).all()


@pytest.mark.parametrize("method", ["wls", "restore"])
def test_a_positive_fit_gives_log_euclidean_no_logarithm_of_next_to_nothing(method):
    ds = dtxr.phantom("helix", shape=14, snr=6, bvecs=12).compute()
    ds.dwi[1:, 7, 7, 7] = 2 * ds.dwi[0, 7, 7, 7]  # all its eigenvalues come out negative
    fits = [ds.dti.fit(method, positive=positive) for positive in (False, True)]
    free, held = (fit.dti.smooth(4.0, method="log_euclidean").dti.shape_measures() for fit in fits)
    assert (fits[1]["flags"] & 16).sum() > 16 * 100
    assert abs(held.fa - free.fa).max() < 0.02 and abs(held.md / free.md - 1).max() < 0.02


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("method", ["max_shape", "principal", "threshold", "line"])
def test_lines_are_flagged_seeded_and_tracked_alike_in_every_orientation(method):
    lines = turned(1.7, 0.4, 0.3).dti.map_eigenvalues(method).dti.shape_measures()
    assert (lines["flags"] == 1).all() and (lines.fa == 1).all() and (lines.rd == 0).all()
    options = {"min_fa": 1, "min_cl": 1, "interpolation": "nearest", "step": 0.1, "max_length": 0.2}
    assert len(lines.dti.track(**options)) == 216
    assert len(lines.dti.track(dtxr.Components(1, z=2.0), **options)) == 36
    assert lines.dti.connectivity([2, 2, 2], min_fa=1).arrival_time.notnull().all()


def test_a_truly_negative_eigenvalue_gets_no_default_seed():
    assert len(turned(1.7, 0.3, -0.001).dti.track()) == 0


@pytest.mark.parametrize(
    ("before", "options", "after"),
    [
        ((3, 2, 1), {"method": "max_shape"}, (1, 0, 0)),
        ((2, 2, 1), {"method": "max_shape"}, (1, 1, 0)),
        ((2, 1, 1), {"method": "threshold"}, (2, 1, 1)),
        ((1, 1, 1), {"method": "line"}, (0, 0, 0)),
        ((2, 1, 1), {"method": "plane"}, (0, 0, 0)),
        ((2, 1, 0), {"method": "sphere"}, (0, 0, 0)),
    ],
)
def test_ties_between_eigenvalues_fall_one_way(before, options, after):
    mapped = turned(*before).dti.map_eigenvalues(**options)
    values = np.linalg.eigvalsh(matrices(mapped.tensor))[..., ::-1]
    np.testing.assert_allclose(values, np.broadcast_to(after, values.shape) * 1e-3, atol=2e-9 * any(after))


def test_planes_have_no_patch_of_cl_above_zero():
    planes = turned(1.5, 1.4, 0.2).dti.map_eigenvalues("max_shape")
    assert len(planes.dti.track(dtxr.Components(threshold=0, z=2.0))) == 0


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_lines_traced_to_a_length_are_selected_at_that_length(integrator):
    ds = field(stick([3, 1, 2]), (12, 12, 12), oblique())
    seeds = dtxr.Sphere((ds.dti.affine @ [5.5, 5.5, 5.5, 1])[:3], 2)
    lines = ds.dti.track(seeds, n_seeds=200, step=0.1, min_length=6, max_length=6, integrator=integrator)
    assert len(lines) == len(lines.select(min_length=6, max_length=6)) == 200


def test_a_turn_of_exactly_the_largest_angle_is_taken():
    for turn in TURNS[0, 0]:
        affine = np.block([[turn, np.zeros((3, 1))], [np.zeros(3), 1]])
        local = np.where(np.arange(8)[:, None] < 4, [1, 0, 0], [1, 1, 0])
        ds = field(stick(local @ turn.T), (3, 8, 8), affine)
        ends = ds.dti.track(turn @ [1, 1, 1], method="fact", max_angle=45).to_dataset()
        assert ends.stop_first == ends.stop_last == 1  # the grid's edge


@pytest.mark.parametrize("arm", [1.69999e-3, 1.7e-3, 1.70001e-3])
def test_a_right_table_is_not_called_wrong_where_all_fibres_have_one_fa(arm):
    bvecs, bvals = np.vstack([[0, 0, 0], dtxr.directions(30)]), np.r_[0, [900] * 30]
    diagonals = np.full((70, 20, 5, 3), 1.5e-3)
    diagonals[31:40], diagonals[:, 6:14] = [3e-4, arm, 3e-4], [1.7e-3, 3e-4, 3e-4]
    signal = np.exp(-bvals * (diagonals @ (bvecs**2).T))
    check = dtxr.from_arrays(signal, np.diag([1.7, 1.7, 1.7, 1]), bvals, bvecs).dti.check_gradients()
    assert check.ok is None and check.scores.index[0] == "x y z"  # flips change nothing along the axes
