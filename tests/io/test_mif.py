"""MRtrix headers written by hand, and read by MRtrix3 too."""

import nibabel as nib
import numpy as np
import pytest

import dtxr
from tests.support import peer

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
