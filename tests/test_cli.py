import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import dtxr
from dtxr.kernels import cache
from tests.support import assert_truth, command, contents, data, oblique, save_scan, study


@pytest.mark.slow
def test_the_demo_leaves_a_store_tracts_and_a_picture_and_no_warning(tmp_path, capsys):
    done = subprocess.run([sys.executable, "-m", "dtxr", "demo", tmp_path], capture_output=True, text=True)
    assert done.returncode == 0 and "streamlines" in done.stdout and "warning" not in done.stderr.lower()
    assert 0.6 < float(xr.open_zarr(tmp_path / "maps.zarr").fa.max()) < 1
    assert (
        len(nib.streamlines.load(tmp_path / "tracts.trk", lazy_load=True).header)
        and imread(tmp_path / "overview.png").std() > 0.1
    )
    code, _, error = command(capsys, "demo", tmp_path)
    assert code == 1 and "Pass --overwrite" in error


@pytest.mark.slow(bounds=True)
def test_one_scan_is_run_skipped_inspected_and_exported(tmp_path, capsys):
    (image, tensors), store = save_scan(tmp_path), tmp_path / "out.zarr"
    assert "to do" in command(capsys, "run", "routine", image, store, "--dry-run")[1] and not store.exists()
    assert "done" in command(capsys, "run", "routine", image, store, "--workers", 1)[1]
    assert "skipped" in command(capsys, "run", "routine", image, store)[1]
    assert_truth(xr.open_zarr(store), tensors, oblique())
    other, before = save_scan(tmp_path / "other", seed=1)[0], contents(store)
    assert (
        "Pass --overwrite" in command(capsys, "run", "routine", other, store)[2] and contents(store) == before
    )
    out = command(capsys, "info", store)[1]
    assert all(words in out for words in ("6×5×4 voxels", "12 at b=1000", "fit(method='wls'"))
    for source in (store, image):
        assert (
            command(capsys, "export", source, tmp_path / "x", "--convention", "mrtrix", "--overwrite")[0] == 0
        )
        assert_truth(
            dtxr.open_tensor(tmp_path / "x" / "dti_tensor.nii.gz", convention="mrtrix"), tensors, oblique()
        )
    assert (
        command(capsys, "report", store, tmp_path / "r.html")[0] == 0
        and "Colour FA" in (tmp_path / "r.html").read_text()
    )


def test_a_dry_run_names_the_scans_that_cannot_be_opened_and_writes_nothing(tmp_path, capsys):
    study(tmp_path, 2)
    (tmp_path / "s1" / "dwi.bvec").unlink()
    code, out, _ = command(
        capsys, "run", "routine", tmp_path / "*/dwi.nii.gz", tmp_path / "o.zarr", "--dry-run"
    )
    assert (
        code == 1
        and "s0  to do" in out
        and "s1  failed   GradientError" in out
        and not (tmp_path / "o.zarr").exists()
    )


def test_info_prints_the_grid_shells_quality_and_warnings(capsys):
    code, out, _ = command(capsys, "info", data("philips-3mm/dwi_with_trace.nii.gz"), "--check")
    assert code == 0
    for words in (
        "80×80×40 voxels",
        "15 at b=2000",
        "15 distinct",
        "condition number",
        "left out volume",
        "fits the anatomy",
    ):
        assert words in out


@pytest.mark.parametrize("verb", ["info", "export", "report", "run"])
@pytest.mark.parametrize("fault", ["missing", "garbage", "short table", "folder"])
def test_bad_input_is_one_line_that_names_the_file(verb, fault, tmp_path, capsys):
    image, _ = save_scan(tmp_path)
    {
        "missing": image.unlink,
        "garbage": lambda: image.write_bytes(np.random.default_rng(0).bytes(999)),
        "short table": lambda: (tmp_path / "dwi.bval").write_text("0 1000"),
        "folder": lambda: None,
    }[fault]()
    path = tmp_path if fault == "folder" else image
    rest = {"info": [path], "export": [path, tmp_path / "x"], "report": [path, tmp_path / "r.html"]}
    code, _, error = command(capsys, verb, *rest.get(verb, ["routine", path, tmp_path / "o.zarr"]))
    assert code == 1 and error.startswith("error: ") and error.count("\n") == 1 and str(tmp_path) in error
    assert not {"x", "r.html", "o.zarr"} & {file.name for file in tmp_path.iterdir()}


@pytest.mark.parametrize("terminal", [True, False])
def test_one_scan_shows_a_bar_on_a_terminal_only(terminal, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("dtxr.model.progress.activity.QUIET", 0)
    monkeypatch.setattr("dtxr.model.progress.activity.TICK", 0.002)
    code, out, error = command(capsys, "run", "routine", save_scan(tmp_path)[0], tmp_path / "o.zarr")
    assert code == 0 and "done" in out and "\r" not in out
    assert ("run: computing [" in error and "done in" in error.splitlines()[-1]) if terminal else not error


@pytest.mark.slow
def test_compile_leaves_no_kernel_for_later():
    """Each kernel must have its call in dtxr/cli/precompile.py."""
    code = """if True:
        import importlib, pkgutil, dtxr.kernels
        from dtxr.cli import main
        try:
            main(["compile"])
        finally:
            for found in pkgutil.walk_packages(dtxr.kernels.__path__, "dtxr.kernels."):
                for name, value in vars(importlib.import_module(found.name)).items():
                    if isinstance(kinds := getattr(value, "__dict__", {}).get("compiled"), dict):
                        print("ready" if kinds else f"missed {found.name}.{name}")
    """
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert printed.stdout.count("ready") > 50 and "kernels are ready." in printed.stdout
    assert "missed" not in printed.stdout and not printed.stderr


def test_compile_refuses_a_folder_that_it_cannot_fill(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "shared"))
    (tmp_path / "shared").touch()
    monkeypatch.setattr(
        cache, "folders", lambda: cache.Folders([tmp_path / "shared/dtxr"], tmp_path / "home")
    )
    code, _, error = command(capsys, "compile")
    assert code == 1 and f"Cannot write kernels to {tmp_path / 'shared'}: Not a directory." in error


@pytest.mark.parametrize("mode, is_told", [(0o600, True), (0o644, False)])
def test_compile_says_when_others_cannot_read_the_kernels(monkeypatch, tmp_path, capsys, mode, is_told):
    real = cache.folders()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([*real.read, tmp_path], tmp_path))
    monkeypatch.setattr("dtxr.cli.precompile._SUBJECTS", {})
    tmp_path.chmod(0o755)
    (tmp_path / "one.kernel").touch()
    (tmp_path / "one.kernel").chmod(mode)
    code, out, _ = command(capsys, "compile")
    assert code == 0 and ("chmod -R a+rX" in out) == is_told
