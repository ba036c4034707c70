"""DICOM folders, from the reader to a cohort's store."""

import os
import shutil
import sys
import tempfile

import numpy as np
import pydicom
import pytest
import xarray as xr

import dtxr
from tests.support import command, contents, data, running, wait_for

PATIENT = {"PatientName": "Surname^Forename", "PatientID": "ID90210", "PatientBirthDate": "19010203"}
SECRETS = ("Surname", "Forename", "ID90210", "19010203", "1901-02-03")


def copied(folder, number=17, which=slice(None), **changes):
    """The Siemens series under another number, in files without endings that are named after the patient."""
    folder.mkdir(parents=True)
    for n, file in enumerate(sorted(data("dicom-small/siemens-enhanced").iterdir())[which]):
        dicom = pydicom.dcmread(file)
        dicom.update(PATIENT | {"SeriesNumber": number, "SeriesInstanceUID": f"1.2.3.{number}"} | changes)
        dicom.save_as(folder / f"Surname_Forename_{n}")
    return folder


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """No test leaves a temporary file."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.glob("dtxr*")) == []


def test_an_enhanced_series_is_the_scan_that_was_converted_beforehand():
    ds = dtxr.open_dwi(data("dicom-small/siemens-enhanced"))
    converted = dtxr.open_dwi(data("reverse-pe-siemens/dir-AP_dwi.nii.gz")).isel(volume=slice(7))
    xr.testing.assert_allclose(ds, converted)
    xr.testing.assert_equal(xr.open_dataset(data("dicom-small/siemens-enhanced"), engine="dtxr"), ds)


def test_a_classic_series_has_each_files_pixels_at_that_files_place():
    with pytest.warns(dtxr.DtxrWarning, match="expected 32 spatial locations per volume, but found 8"):
        ds = dtxr.open_dwi(data("dicom-small/philips-classic")).compute()
    for file in sorted(data("dicom-small/philips-classic").iterdir())[::9]:
        dicom = pydicom.dcmread(file)
        across, down = np.reshape(dicom.ImageOrientationPatient, (2, 3))
        world = (dicom.ImagePositionPatient + 2 * (50 * across + 60 * down)) * [-1, -1, 1]
        x, y, z = np.linalg.solve(ds.dti.affine, [*world, 1])[:3].round().astype(int)
        gradient = np.multiply(dicom.DiffusionGradientOrientation, [-1, -1, 1])
        same = np.isclose(ds.bval, dicom.DiffusionBValue, atol=1e-4)
        (volume,) = np.flatnonzero(same & ((ds.bval == 0) | (abs(ds.bvec.values @ gradient) > 0.999)))
        scale = dicom[0x2005, 0x100E].value  # Philips's own, which gives the precise values
        assert ds.dwi[volume, z, y, x] == pytest.approx(dicom.pixel_array[60, 50] / scale, rel=1e-4)


@pytest.fixture
def session(tmp_path):
    """Two diffusion series in subfolders, one image of another kind, and a file that is no DICOM."""
    folder = tmp_path / "Surname Forename 19010203"
    copied(folder / "a" / "b")
    copied(folder / "c", 9, slice(3), SeriesDescription="Surname")
    copied(folder / "d", 3, slice(1), SeriesDescription="scout")
    (folder / "notes.txt").write_text("nothing")
    return folder


@pytest.mark.slow(bounds=True)
def test_several_series_are_listed_and_one_is_picked(session):
    before = contents(session)
    with pytest.raises(dtxr.FileError, match=r"2 diffusion series: 9 \('Surname', 3 volumes\); 17 .*series="):
        dtxr.open_dwi(session)
    sizes = [dtxr.open_dwi(session, series=s).sizes["volume"] for s in (17, "9", "surname", [9, 17])]
    assert sizes == [7, 3, 3, 10] and contents(session) == before
    with pytest.raises(dtxr.FileError, match=r"no series 4. It has 9 \("):
        dtxr.open_dwi(session, series=4)
    assert dtxr.open_dwi(session, series=9, bval=[0, 900, 900]).bval.max() == 900


def test_the_scanners_derived_series_are_passed_over(session):
    shutil.rmtree(session / "c")
    for number, kind in ((18, "TRACEW"), (19, "ADC")):
        copied(session / kind, number, slice(2), ImageType=["DERIVED", "PRIMARY", "DIFFUSION", kind])
    assert dtxr.open_dwi(session).attrs["scan"] == "DICOM series 17"


@pytest.mark.slow(bounds=True)
def test_two_examinations_are_never_taken_for_one(tmp_path):
    copied(tmp_path / "all/a", which=slice(2))
    copied(tmp_path / "all/b", which=slice(2), SeriesInstanceUID="1.2.4", StudyInstanceUID="1.2.5")
    with pytest.raises(dtxr.FileError, match=r"several examinations.*dtxr.open_cohort"):
        dtxr.open_dwi(tmp_path / "all", series=17)
    assert [scan.open().sizes["volume"] for scan in dtxr.open_cohort(tmp_path / "all/*")] == [2, 2]


def test_a_series_from_among_several_examinations_warns(tmp_path):
    copied(tmp_path / "all/a", 5, slice(2))
    copied(tmp_path / "all/b", 6, slice(2), StudyInstanceUID="1.2.5")
    with pytest.warns(dtxr.DtxrWarning, match="2 examinations"):
        dtxr.open_dwi(tmp_path / "all", series=5)


@pytest.mark.slow(bounds=True)
def test_a_classic_series_that_lacks_a_volume_says_that_files_are_missing(tmp_path):
    (tmp_path / "d").mkdir()
    files = {file: pydicom.dcmread(file) for file in data("dicom-small/philips-classic").iterdir()}
    gone = next(d.DiffusionGradientOrientation for d in files.values() if d.DiffusionBValue == 1000)
    for file in (file for file, dicom in files.items() if dicom.DiffusionGradientOrientation != gone):
        shutil.copy(file, tmp_path / "d")
    with pytest.raises(dtxr.FileError, match=r"^DICOM series 701 has 16 gradients.*probably missing"):
        dtxr.open_dwi(tmp_path / "d")


@pytest.mark.slow
def test_a_killed_conversion_leaves_nothing(tmp_path):
    code = "import sys, time, dtxr.io.dicom as d; d._choose = lambda *_: time.sleep(99)\n"
    code += "d.read_series(d.Path(sys.argv[1]), None, -1)"
    environment = os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    with running("-c", code, data("dicom-small/siemens-enhanced"), env=environment):
        wait_for(lambda: list(tmp_path.glob("scratch/*/*.bvec")))
    wait_for(lambda: not list(tmp_path.glob("scratch/*")), 10)


def test_what_is_no_series_says_what_it_is(session, tmp_path, monkeypatch):
    with pytest.raises(dtxr.FileError, match=r"one DICOM file. Pass the folder"):
        dtxr.open_dwi(session / "c/Surname_Forename_0")
    with pytest.raises(dtxr.FileError, match=r"no diffusion series. It has 3 \('scout'"):
        dtxr.open_dwi(session / "d")
    (tmp_path / "empty").mkdir()
    with pytest.raises(dtxr.FileError, match="holds no DICOM image"):
        dtxr.open_dwi(tmp_path / "empty")
    os.truncate(session / "c/Surname_Forename_1", 300_000)
    with pytest.raises(dtxr.FileError, match=r"not large enough.*Copy it again"):
        dtxr.open_dwi(session / "c")
    with pytest.warns(dtxr.DtxrWarning, match=r"series 17 is used, but .* not large enough") as said:
        dtxr.open_dwi(session)
    assert "Surname" not in str(said[0].message)
    monkeypatch.setitem(sys.modules, "dcm2niix", None)
    with pytest.raises(dtxr.MissingExtraError, match=r"\[dicom\]"):
        dtxr.open_dwi(session)


def assert_anonymous(*texts):
    assert [secret for secret in SECRETS for text in texts if secret.encode() in text] == []


@pytest.mark.slow
def test_the_commands_take_a_folder_and_name_no_patient(session, tmp_path, capsys):
    code, _, errors = command(capsys, "info", session)
    assert code == 1 and "Pick one with --series" in errors
    assert "6 at b=2500" in command(capsys, "info", session, "--series", 17)[1]
    run = ("run", "routine", session, tmp_path / "one.zarr", "--series", 17)
    assert [command(capsys, *run)[1].split()[1] for _ in range(2)] == ["done", "skipped"]
    assert command(capsys, "report", session, tmp_path / "r.html", "--series", 17)[0] == 0
    assert_anonymous(*contents(tmp_path / "one.zarr").values(), (tmp_path / "r.html").read_bytes())


@pytest.mark.slow(bounds=True)
def test_a_manifest_of_folders_is_converted_on_the_workers(session, tmp_path, client, monkeypatch):
    (tmp_path / "m.csv").write_text(f"name,dicom,series\na,{session.name},17\nb,{session.name},\n")
    monkeypatch.setitem(sys.modules, "dcm2niix", None)  # in this process only

    def run():
        cohort = dtxr.open_cohort(tmp_path / "m.csv")
        return cohort.run("routine", tmp_path / "s.zarr", client=client, progress=False)

    first = run()
    assert first.status.tolist() == ["done", "failed"] and "2 diffusion series" in first.error["b"]
    assert_anonymous(*contents(tmp_path / "s.zarr").values())
    assert run().status["a"] == "skipped"
    shutil.rmtree(session / "c")
    assert run().status.tolist() == ["done", "done"]
    (session / "a").rename(tmp_path / "gone")
    assert run().status.tolist() == ["failed", "failed"]
    dtxr.cohort_report(tmp_path / "s.zarr", tmp_path / "r.html")
    assert_anonymous(*contents(tmp_path / "s.zarr").values(), (tmp_path / "r.html").read_bytes())
