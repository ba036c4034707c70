"""After correct(), bvec depends on the signal. It stays lazy, and whatever needs it gets the true one."""

import functools

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.ops.cleaning import correct
from tests.cleaning import simulation as sim
from tests.support import angle, no_compute


@functools.cache
def moved():
    ds = sim.head(size=6.0)
    return sim.with_motion(ds, sim.matrices_of(sim.random_motion(13, 2, 6), np.zeros(3)))


@functools.cache
def eager():
    return moved().dti.correct()


@pytest.fixture
def searches(monkeypatch):
    calls, real = [], correct.estimate
    monkeypatch.setattr(correct, "estimate", lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def lazy():
    ds = moved().assign(dwi=moved().dwi.variable.chunk({"z": 7}))
    with no_compute():
        return ds.dti.correct()


@pytest.mark.slow(bounds=True)
def test_the_fit_waits_for_the_turned_gradients_and_is_stored_in_one_pass(searches, tmp_path):
    ds = lazy()
    with no_compute():
        maps = ds.dti.select_shells(max_b="auto").dti.auto_mask().dti.adc().dti.fit(residuals=True)
    assert not searches
    maps.dti.to_zarr(tmp_path / "maps.zarr")
    assert len(searches) == 1
    stored, expected = dtxr.open_zarr(tmp_path / "maps.zarr"), eager().dti.auto_mask().dti.fit()
    for name in ("tensor", "bvec", "nominal_bvec", "motion", "replaced_slices"):
        np.testing.assert_allclose(stored[name], expected[name], rtol=1e-6, err_msg=name)
    assert angle(stored.bvec.values, stored.nominal_bvec.values).max() > 3


def test_the_saved_scan_has_the_turned_gradients(searches, tmp_path):
    dtxr.save_dwi(lazy(), tmp_path / "clean.nii.gz")
    assert len(searches) == 1
    saved = dtxr.open_dwi(tmp_path / "clean.nii.gz")
    np.testing.assert_allclose(saved.bvec, eager().bvec, atol=1e-6)
    np.testing.assert_array_equal(saved.dwi, eager().dwi)


@pytest.mark.slow
def test_the_bootstrap_waits_too():
    options = {"seeds": dtxr.Sphere([0, 0, 18], 9), "method": "bootstrap", "n_samples": 4}
    ds = lazy()
    with no_compute():
        maps = ds.dti.connectivity(**options)
    xr.testing.assert_allclose(maps.compute(), eager().dti.connectivity(**options).compute())


def test_a_table_may_be_mended_after_the_correction():
    flip = np.diag([1.0, -1, 1])
    wrong = moved().assign_coords(bvec=moved().bvec.copy(data=moved().bvec.values @ flip))
    mended = dtxr.GradientCheck(False, None, flip).apply(wrong.chunk().dti.correct())
    assert mended.bvec.chunks is not None
    np.testing.assert_allclose(mended.bvec, eager().bvec, atol=1e-4)
    np.testing.assert_allclose(mended.nominal_bvec, moved().bvec, atol=1e-12)


def test_a_scan_without_a_head_is_refused():
    with pytest.raises(dtxr.DatasetError, match="no head"):
        moved().assign(dwi=moved().dwi * 0).dti.correct()
    with pytest.raises(dtxr.DatasetError, match="only one"):
        moved().isel(volume=[0]).dti.correct()
