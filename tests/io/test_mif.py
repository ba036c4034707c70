"""MRtrix headers written by hand, and read by MRtrix3 too."""

import json

import nibabel as nib
import numpy as np
import pytest

import dtxr
from dtxr.io.formats import read_header
from tests.support import data, oblique, peer, save_scan

FIELDS = {
    "dim": "2,3,4",
    "vox": "2,3,4",
    "layout": "-1,+0,-2",
    "datatype": "UInt8",
    "transform": ["0,1,0,5", "-1,0,0,6", "0,0,1,7"],
    "file": ". 512",
}


def write(folder, **changes):
    lines = [f"{key}: {row}" for key, rows in (FIELDS | changes).items() for row in np.atleast_1d(rows)]
    text = "\n".join(["mrtrix image", *lines, "END\n"])
    (folder / "a.mif").write_bytes(text.encode().ljust(512, b"\0") + bytes(range(1, 97)))
    return folder / "a.mif"


def assert_read_as_by_mrtrix(path):
    ours = dtxr.open_image(path)
    peer("mrconvert", path, path.with_name("a.nii"), "-strides", "1,2,3", "-datatype", "float32")
    theirs = nib.load(path.with_name("a.nii"))
    np.testing.assert_allclose(ours.dti.affine, theirs.affine, atol=1e-5)
    np.testing.assert_array_equal(ours.values.T, theirs.get_fdata())


@pytest.mark.parametrize(
    "changes",
    [
        {"transform": ["0,1.5,0,5", "-2,0,0,6", "0,0,0.5,7"]},
        {"dim": "4,6", "vox": "2,3", "layout": "-1,+0"},
        {"datatype": "Bit", "scaling": "1,2"},
        {"datatype": "Int16BE", "scaling": "-3,0.5", "comments": "a # b", "dw_scheme": ""},
    ],
    ids=["long columns", "one slice", "bits", "empty key"],
)
def test_rare_headers(changes, tmp_path):
    assert_read_as_by_mrtrix(write(tmp_path, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transform": []}, "no usable transform"),
        ({"transform": ["1,0,0,nan", "0,1,0,0", "0,0,1,0"]}, "no usable transform"),
        ({"vox": "2,nan,4"}, "voxel sizes"),
    ],
)
def test_mrtrixs_defaults_are_taken_with_a_warning(changes, message, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        assert_read_as_by_mrtrix(write(tmp_path, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layout": "+0,+0,+1"}, "no order of its 3 axes"),
        ({"vox": "2,-2,2"}, "positive sizes"),
        ({"file": "."}, "at which byte"),
        ({"transform": ["1,0,0,0", "0,1,0,0"]}, "three rows"),
    ],
)
def test_what_mrtrix_refuses_is_refused(changes, message, tmp_path):
    with pytest.raises(dtxr.FileError, match=message):
        dtxr.open_image(write(tmp_path, **changes))


def test_scaled_floats_give_a_warning(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="MRtrix3 ignores"):
        assert dtxr.open_image(write(tmp_path, datatype="Float32LE", scaling="5,2")).min() == 5


def unit_axes(affine):
    return (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T


@pytest.mark.parametrize("strides", ["1,2,3,4", "-3,4,-2,1", "2,-1,3,-4"])
@pytest.mark.parametrize("direction", ["i", "j-", "k"])
def test_the_phase_encoding_of_a_sidecar_survives_any_strides(direction, strides, tmp_path):
    affine = oblique(flip=True)[:, [1, 2, 0, 3]]
    path, _ = save_scan(tmp_path, affine=affine)
    (tmp_path / "a.json").write_text(
        json.dumps({"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05})
    )
    peer("mrconvert", path, tmp_path / "a.mif", "-json_import", tmp_path / "a.json", "-strides", strides)
    vectors, times = read_header(tmp_path / "a.mif").phase_encoding
    right = unit_axes(affine)["ijk".index(direction[0])] * (-1 if "-" in direction else 1)
    np.testing.assert_allclose(vectors, [right] * 13, atol=1e-6)
    assert times.tolist() == [0.05] * 13


def test_a_joined_pair_has_a_direction_for_each_volume(tmp_path):
    for name in ("AP", "PA"):
        stem = data("reverse-pe-siemens") / f"dir-{name}_dwi"
        options = ["-json_import", f"{stem}.json", "-coord", 3, "0,1" if name == "AP" else "0"]
        peer("mrconvert", f"{stem}.nii.gz", tmp_path / f"{name}.mif", *options)
    peer("mrcat", tmp_path / "AP.mif", tmp_path / "PA.mif", tmp_path / "both.mif", "-axis", 3)
    peer("mrconvert", tmp_path / "both.mif", tmp_path / "turned.mif", "-strides", "3,-1,2,-4")
    vectors, times = read_header(tmp_path / "turned.mif").phase_encoding
    np.testing.assert_allclose(vectors, [[0, -1, 0], [0, -1, 0], [0, 1, 0]], atol=1e-6)
    np.testing.assert_allclose(times, [0.0475693] * 3, atol=1e-4)  # MRtrix3 keeps three digits


@pytest.mark.parametrize("changes", [{"PhaseEncodingDirection": "i"}, {"pe_scheme": "1,0,0"}])
def test_a_phase_encoding_without_a_readout_time(changes, tmp_path):
    vectors, times = read_header(write(tmp_path, **changes)).phase_encoding
    assert vectors.tolist() == [[0, -1, 0]] and np.isnan(times).tolist() == [True]


@pytest.mark.parametrize(
    "changes",
    [{"PhaseEncodingDirection": "variable"}, {"pe_scheme": ["0,1,0,1"] * 2}, {"pe_scheme": "0,0,0,1"}],
)
def test_an_unusable_phase_encoding_is_passed_over_with_a_warning(changes, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="phase encoding"):
        assert read_header(write(tmp_path, **changes)).phase_encoding is None
