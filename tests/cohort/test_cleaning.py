"""Cleaning in a run: it is done once, and as far as each scan allows."""

import collections

import pytest
import xarray as xr

import dtxr
from dtxr.kernels.cleaning import gibbs, mppca
from dtxr.ops import inputs
from tests.cohort.tools import run, run_table, table
from tests.support import command, save_scan

pytestmark = pytest.mark.filterwarnings("ignore:.* gave warnings")
KERNELS = [(mppca, "denoise"), (gibbs, "unring")]


@pytest.fixture(scope="module")
def small():
    return dtxr.phantom("head", shape=(20, 22, 16), snr=30, bvecs=12).compute()


@pytest.fixture
def samples(monkeypatch):
    """How many samples each kernel has been given. Every scan counts as large."""
    counts = collections.Counter()

    def counting(kernel, name):
        def count(signal, *arguments, **options):
            counts[name] += signal.size
            return kernel(signal, *arguments, **options)

        count.__name__ = name
        return count

    for module, name in KERNELS:
        monkeypatch.setattr(module, name, counting(getattr(module, name), name))
    monkeypatch.setattr(inputs, "WORTH_HOLDING", 0)
    return counts


def by_hand(ds):
    clean = ds.dti.denoise().dti.unring().dti.auto_mask()
    maps = clean.dti.fit().dti.shape_measures()
    return {"maps": maps, "clean": clean[["dwi"]], "tracts": maps.dti.track()}


STEPS = ["denoise", "unring", "check_gradients", "auto_mask"]
STEPS += [{"branch": {"clean": [{"keep": "dwi"}], "tracts": ["fit", "track"]}}, "fit", "shape_measures"]


@pytest.mark.parametrize("pipeline", [STEPS, by_hand], ids=["recipe", "function"])
def test_a_scan_is_cleaned_once_whatever_uses_it(pipeline, small, samples, tmp_path):
    dtxr.save_dwi(small, tmp_path / "a.nii")
    assert run(dtxr.open_cohort([tmp_path / "a.nii"]), pipeline, tmp_path / "s.zarr") == "d"
    assert samples == {name: small.dwi.size for _, name in KERNELS}
    expected = by_hand(dtxr.open_dwi(tmp_path / "a.nii").compute())
    assert pipeline is by_hand or "bvec" in dtxr.open_zarr(tmp_path / "s.zarr", group="a/clean").coords
    for group, name in (("a", "fa"), ("a/clean", "dwi")):
        stored = dtxr.open_zarr(tmp_path / "s.zarr", group=group)[name].variable
        xr.testing.assert_allclose(stored, expected["maps" if name == "fa" else "clean"][name].variable)


def test_an_optional_step_is_left_out_where_the_scan_does_not_allow_it(small, tmp_path, capsys):
    dtxr.save_dwi(small, tmp_path / "whole.nii")
    dtxr.save_dwi(small.isel(volume=slice(7)), tmp_path / "six.nii")
    save_scan(tmp_path, "tiny", ending=".nii", shape=(4, 4, 4))
    cohort, store = dtxr.open_cohort(tmp_path / "*.nii"), tmp_path / "s.zarr"
    outcomes = run_table(cohort, ["denoise?", "unring?", "fit"], store)
    assert set(outcomes.status) == {"done"} and "7 volumes are too few" in outcomes.warnings["six"]
    assert table(store).left_out.fillna("").to_dict() == {"six": "denoise", "tiny": "unring", "whole": ""}
    tiny = dtxr.open_zarr(store, group="tiny")
    assert tiny.left_out == "unring" and "left_out(what='unring', why=\"unring() needs" in tiny.history
    assert "left out:    unring" in command(capsys, "info", store, "--group", "tiny")[1]
    assert run(cohort, ["denoise", "unring", "fit"], store) == "dfd"
