"""The shipped recipe, on scans with and without the files that correct distortion."""

import json
import shutil
import sys

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.cohort import cluster
from dtxr.cohort.job import Outcome
from dtxr.cohort.pipelines import as_pipeline
from dtxr.cohort.planning import Planner
from dtxr.cohort.store import Store
from dtxr.io.store.node import Node
from dtxr.model.errors import collecting
from dtxr.ops.cleaning import correct
from tests.cohort.tools import cohort_of, run, run_table, table, traces
from tests.support import command, data, no_compute

pytestmark = pytest.mark.filterwarnings("ignore:.* gave warnings")
TIMED = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
#: Quick, and enough to see which files a scan was given.
DISTORTION = {"motion": False, "eddy": False, "reverse": "{reverse?}", "fieldmap": "{fieldmap?}"}
DISTORTION = [{"correct?": DISTORTION}]


@pytest.fixture(scope="module")
def small():
    return dtxr.phantom("head", shape=(20, 22, 16), snr=30, bvecs=12).compute()


def put(root, small, subject, sidecar=TIMED, **partners):
    """A scan, and by their suffixes the images in fmap that are meant for it."""
    image = root / f"sub-{subject}/dwi/sub-{subject}_dwi.nii"
    image.with_suffix(".json").unlink(missing_ok=True)
    dtxr.save_dwi(small, image)
    image.with_suffix(".json").write_text(json.dumps(sidecar))
    source = nib.load(image)
    for suffix, fields in partners.items():
        (file := root / f"sub-{subject}/fmap/sub-{subject}_acq-a_{suffix}.nii").parent.mkdir(exist_ok=True)
        b0 = source.get_fdata(dtype=np.float32)[..., 0]
        nib.save(nib.Nifti1Image(b0 if suffix == "epi" else np.full_like(b0, 10), source.affine), file)
        file.with_suffix(".json").write_text(json.dumps(fields | {"IntendedFor": f"dwi/{image.name}"}))
    return image


EPI, HERTZ = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}, {"Units": "Hz"}


@pytest.mark.parametrize(
    ("sidecar", "partners", "used", "words"),
    [
        (TIMED, {"epi": EPI, "fieldmap": HERTZ}, "_epi.nii', fieldmap=None", ""),
        (TIMED, {"fieldmap": HERTZ}, "_fieldmap.nii'", ""),
        (TIMED, {}, None, ""),
        ({"PhaseEncodingDirection": "j-"}, {"fieldmap": HERTZ}, None, "total readout time"),
        (TIMED, {"fieldmap": {}}, None, "Units"),
        ({}, {"epi": {}}, None, "axis of the phase encoding"),
    ],
)
def test_the_best_file_that_the_scan_allows_is_used(sidecar, partners, used, words, small, tmp_path):
    ds = dtxr.open_dwi(put(tmp_path, small, 1, sidecar, **partners))
    with collecting() as warnings, no_compute():
        result = dtxr.Recipe(DISTORTION)(ds)
    assert words in " ".join(warnings) and bool(warnings) == bool(words) and words in result.history
    assert ("distortion" in result) == bool(used) and (
        used or "reverse=None, fieldmap=None"
    ) in result.history
    assert result.attrs.get("left_out") == (None if used else "distortion")


def test_a_spoilt_series_gives_way_to_the_field_map_but_a_missing_one_is_an_error(small, tmp_path):
    ds = dtxr.open_dwi(put(tmp_path, small, 1, epi=EPI, fieldmap=HERTZ))
    next(tmp_path.rglob("*_epi.nii")).write_text("no image")
    with pytest.warns(dtxr.DtxrWarning, match="goes without sub-1_acq-a_epi.nii"):
        assert "distortion" in dtxr.Recipe(DISTORTION)(ds)
    with pytest.raises(dtxr.FileError, match=r"typo\.nii does not exist"):
        dtxr.Recipe(DISTORTION)(ds, reverse=tmp_path / "typo.nii")
    with pytest.raises(dtxr.FileError, match=r"_epi\.nii"):
        dtxr.Recipe([{"correct": {"reverse": "{reverse?}"}}])(ds)


def test_both_files_may_be_named_only_if_both_are_optional():
    with pytest.raises(dtxr.RecipeError, match="not both"):
        dtxr.Recipe([{"correct": {"reverse": "a.nii", "fieldmap": "{fieldmap?}"}}])


def is_current(root, pipeline):
    scan = dtxr.open_bids(root)[0]
    planner = Planner(Store(Node.at(root / "s.zarr")), pipeline, overwrite=False)
    return planner.plan(scan).settled == Outcome("skipped")


def test_a_change_to_a_field_map_or_its_files_makes_the_scan_stale(small, tmp_path):
    put(tmp_path, small, 1, fieldmap=HERTZ)
    (other := tmp_path / "sub-1/fmap/sub-1_acq-bold_fieldmap.json").write_text(
        '{"IntendedFor": "func/a.nii"}'
    )
    other.with_suffix(".nii").touch()
    cohort, recipe = dtxr.open_bids(tmp_path), dtxr.Recipe(DISTORTION)
    assert run(cohort, recipe, tmp_path / "s.zarr") == "d"
    pipeline = as_pipeline(recipe, list(cohort))
    start = tmp_path / "sub-1/fmap/sub-1_acq-a"
    image, sidecar = (start.with_name(f"{start.name}_fieldmap.{end}") for end in ("nii", "json"))
    changes = {
        image: image.read_bytes()[:-1] + b"\x42",
        sidecar: sidecar.read_bytes().replace(b"Hz", b"rad/s"),
        start.with_name(f"{start.name}_magnitude.nii"): image.read_bytes(),
        tmp_path / "fieldmap.json": b"{}",
        other: None,  # which was only looked through
    }
    for file, contents in changes.items():
        before = file.read_bytes() if file.exists() else None
        file.write_bytes(contents or b"{}")
        assert is_current(tmp_path, pipeline) == (contents is None), file
        file.unlink() if before is None else file.write_bytes(before)
        assert is_current(tmp_path, pipeline)
    put(tmp_path, small, 1, epi=EPI)
    assert not is_current(tmp_path, pipeline)


@pytest.mark.slow
def test_a_mixed_study_is_done_with_one_correction_a_scan(small, tmp_path, monkeypatch):
    calls, estimate = [], correct.estimate
    monkeypatch.setattr(correct, "estimate", lambda *a, **k: calls.append(1) or estimate(*a, **k))
    monkeypatch.setattr("dtxr.ops.inputs.WORTH_HOLDING", 0)
    shells = {"bvals": [0] + [1000] * 12 + [3000] * 12, "bvecs": [[0, 0, 0], *[*dtxr.directions(12)] * 2]}
    put(tmp_path, small, "bare").with_suffix(".json").unlink()
    put(tmp_path, small, "pair", epi=EPI)
    put(tmp_path, dtxr.phantom("head", shape=(20, 22, 16), snr=30, **shells), "shells", fieldmap=HERTZ)
    put(tmp_path, dtxr.phantom("head", shape=(20, 22, 16), snr=30, bvecs=6), "six", {}, fieldmap=HERTZ)
    cohort, store = dtxr.open_bids(tmp_path), tmp_path / "s.zarr"
    assert run_table(cohort, "from_scanner", store).error.tolist() == [""] * 4 and len(calls) == 4
    rows = table(store)
    left_out = [set(text.split(", ")) - {"", "eddy"} for text in rows.left_out.fillna("")]
    assert left_out == [{"distortion"}, set(), set(), {"denoise", "distortion"}]
    assert rows.noise_median.notna().tolist() == [True, True, True, False]
    tree = xr.open_datatree(store, engine="zarr")
    assert tree["sub-shells/clean"].dwi.sizes["volume"] == tree["sub-shells"].displacement.size == 25
    for name, row in rows.iterrows():
        maps, clean = (dtxr.open_zarr(store, group=group) for group in (name, f"{name}/clean"))
        assert row.displacement_mean == pytest.approx(float(maps.displacement.mean()))
        assert ("eddy" in str(row.left_out)) == (not maps.eddy_axis.values.any())
        again = clean.dti.select_shells(max_b="auto").dti.fit()
        xr.testing.assert_allclose(again.tensor.variable, maps.tensor.variable)


@pytest.mark.slow
def test_the_command_corrects_a_real_scan_by_its_reversed_series(tmp_path, capsys):
    folder, store = shutil.copytree(data("reverse-pe-siemens"), tmp_path / "in"), tmp_path / "s.zarr"
    arguments = "run", "from_scanner", folder / "dir-AP_dwi.nii.gz", store
    assert "does not exist" in command(capsys, *arguments, "--reverse", folder / "typo.nii")[2]
    arguments += "--reverse", folder / "dir-PA_dwi.nii.gz"
    assert "done" in command(capsys, *arguments)[1] and "skipped" in command(capsys, *arguments)[1]
    maps = dtxr.open_zarr(store)
    assert float(abs(maps.distortion).max()) > 5 and "distortion" not in maps.attrs.get("left_out", "")
    assert "done" in command(capsys, *arguments[:4], "--fieldmap", folder / "gre_phasediff.nii.gz")[1]
    assert "gre_phasediff" in dtxr.open_zarr(store).history


def test_a_recipe_that_cleans_gets_fewer_workers_on_large_scans(tmp_path, monkeypatch):
    """With 32 GiB, and scans of HCP's size: 4.2 GB each in float32."""
    monkeypatch.setattr(cluster, "largest", lambda _: (145 * 174 * 145, 145 * 174 * 145 * 288))
    monkeypatch.setattr(cluster, "CPU_COUNT", 8)
    monkeypatch.setattr(cluster, "MEMORY_LIMIT", 32 * 2**30)
    monkeypatch.setattr(cluster, "local_cluster", lambda count: sys.exit(count))
    cohort = cohort_of(tmp_path, **dict.fromkeys("abcdefgh", 1))
    for recipe, workers in (("routine", 8), ("from_scanner", 1)):
        with pytest.raises(SystemExit, match=f"^{workers}$"):
            cohort.run(recipe, tmp_path / f"{recipe}.zarr", progress=False)


@pytest.mark.slow
def test_a_reversed_dicom_folder_is_not_named_in_the_store(tmp_path, capsys):
    (folder := tmp_path / "JaneDoe").symlink_to(data("dicom-small/siemens-enhanced"))
    (recipe := tmp_path / "r.yaml").write_text(json.dumps(DISTORTION))
    arguments = "run", recipe, data("reverse-pe-siemens/dir-PA_dwi.nii.gz"), tmp_path / "s.zarr"
    assert command(capsys, *arguments, "--reverse", folder)[0] == 0
    assert "distortion" in dtxr.open_zarr(tmp_path / "s.zarr") and not traces(tmp_path / "s.zarr", "JaneDoe")
    assert "skipped" in command(capsys, *arguments, "--reverse", folder)[1]
