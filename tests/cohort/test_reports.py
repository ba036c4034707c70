"""What the pages and the run say of a study as a whole, and of its earlier stages."""

import re
import shutil

import numpy as np
import pytest

import dtxr
from dtxr.model.errors import warn
from dtxr.model.history import recorded
from tests.cohort.tools import cohort_of, run, table, times
from tests.plot.test_findings import opening
from tests.support import command

pytestmark = pytest.mark.filterwarnings("ignore:.* gave warnings", "ignore:Left out 1 scan")


def as_if_cleaned(ds, scan):
    """As from_scanner leaves a scan, with records that are known."""
    if scan.name == "warned":
        warn("The coil was loose.")
    ds = ds.assign_attrs(recorded(ds.attrs, "correct", motion=True, eddy=True, slices=True)).dti.auto_mask()
    moved = np.full(ds.sizes["volume"], 40.0 if scan.name == "moved" else 0.5)
    return {"maps": ds.dti.fit().assign(displacement=("volume", moved)), "clean": ds}


def coarser(ds):
    return ds[["tensor", "mask"]].dti.resample(spacing=9)


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stages")
    head = dtxr.phantom("head", shape=(30, 34, 26), snr=60, bvecs=20).compute()
    dropped = head.copy(deep=True)
    dropped.dwi[5, 12] *= 0.3
    for name in ("sound", "moved", "warned", "broken", "dropped"):
        dtxr.save_dwi(dropped if name == "dropped" else head, folder / f"{name}.nii")
    (folder / "broken.nii").write_bytes(b"?")
    stores = [folder / f"{n}.zarr" for n in (1, 2, 3)]
    assert run(dtxr.open_cohort(folder / "*.nii"), as_if_cleaned, stores[0]) == "fdddd"
    with pytest.warns(dtxr.DtxrWarning, match="Left out 1 scan.*broken"):
        assert run(dtxr.open_cohort(stores[0]), coarser, stores[1]) == "dddd"
    assert run(dtxr.open_cohort(stores[1]), [{"keep": []}], stores[2]) == "dddd"
    return stores


@pytest.mark.parametrize("group", ["warned", "warned/clean"])
def test_a_stored_scans_page_has_the_warnings_of_its_run(stages, group, tmp_path, capsys):
    assert command(capsys, "report", stages[0], tmp_path / "r.html", "--group", group)[0] == 0
    assert "The coil was loose." in opening(tmp_path / "r.html")


def undistorting(*names):
    def pipeline(ds):
        ds.attrs = recorded(ds.attrs, "correct", motion=True)
        return times(1)(ds.assign_attrs({"distortion_corrected": 1} if ds.scan in names else {}))

    return pipeline


@pytest.mark.parametrize("names", ["", "a", "abc"])
def test_the_run_and_the_page_say_when_only_some_scans_are_undistorted(names, tmp_path, capsys):
    said, cohort = "corrected in 1 scan(s) (a), but not in 2 (b, c).", cohort_of(tmp_path, a=1, b=2, c=3)
    for _ in ("done", "skipped"):
        run(cohort, undistorting(*names), tmp_path / "1.zarr")
        errors = capsys.readouterr().err
        assert said in errors if names == "a" else not errors
    page = dtxr.cohort_report(tmp_path / "1.zarr", tmp_path / "r.html")
    assert (said in opening(page).partition("Scans to look at")[0]) == (names == "a")
    assert ("<th>distortion</th>" in page.read_text("utf-8")) == (names == "a")
    assert "from_scanner" not in opening(page), "they were cleaned, though no motion is stored"


def test_dropped_slices_are_judged_from_the_stored_signal(stages, tmp_path):
    found, _, unchecked = opening(dtxr.cohort_report(stages[0], tmp_path / "r.html")).partition("What could")
    lost = re.search(r"dropped bad A slice lost (\d+)% of its signal: volume 5, slice 12", found)
    assert int(lost[1]) == pytest.approx(70, abs=2)
    assert "Dropped slices" not in unchecked


@pytest.mark.parametrize("stage", [0, 1, 2])
def test_every_stage_names_the_same_scans(stages, stage, tmp_path):
    text = opening(dtxr.cohort_report(stages[stage], tmp_path / "r.html")).partition("What could not")[0]
    assert "moved look at this The head lay 40 mm" in text and "volume 5, slice 12" in text
    assert "warned look at this The coil was loose." in text and "sound" not in text
    assert ("yet to run in an earlier stage: broken." if stage else "broken bad It failed") in text
    assert table(stages[stage]).voxel_size["sound"] == table(stages[0]).voxel_size["sound"]


def test_without_the_first_stage_motion_is_judged_from_the_table(stages, tmp_path):
    shutil.move(stages[0], tmp_path / "away")
    try:
        text = opening(dtxr.cohort_report(stages[2], tmp_path / "r.html"))
    finally:
        shutil.move(tmp_path / "away", stages[0])
    assert "moved look at this The head lay 40 mm" in text and "First stage not checked" in text


def test_info_shows_the_grid_that_the_maps_lie_on(stages, capsys):
    first, second, third = (command(capsys, "info", store)[1] for store in stages)
    shape = "×".join(str(dtxr.open_zarr(stages[1], group="sound").sizes[dim]) for dim in "xyz")
    assert "grid:        30×34×26 (4 scans)" in first and "acquired" not in first
    assert f"grid:        {shape} voxels of 9×9×9 mm" in second and second.count("grid:") == 1
    assert "acquired:    30×34×26 voxels of" in second and "earlier stage: broken" in second
    assert "grid:        no maps" in third and "acquired:    30×34×26" in third
