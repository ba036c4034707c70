"""NIfTI headers that nifti1.h allows, or that its library reads, and that few programs write."""

import nibabel as nib
import numpy as np
import pytest

import dtxr
from dtxr.io.formats import read_header
from tests.support import peer, save_scan

HALF_TURN = {"quatern_c": 0.707107, "quatern_d": 0.707107}  # about (0, 1, 1), rounded up


def image(folder, values=bytes(8), **fields):
    header = nib.Nifti1Header()
    header.set_data_shape((2, 2, 2))
    header.set_data_dtype("u1")
    for key, value in {"qform_code": 1, "vox_offset": 352, **fields}.items():
        header[key] = value
    (folder / "a.nii").write_bytes(header.binaryblock + bytes(4) + values)
    return folder / "a.nii"


def pixdim(*values):
    return {"pixdim": [*values, 1, 1, 1, 1]}


@pytest.mark.parametrize(
    ("fields", "axes"),
    [
        (HALF_TURN, [[-1, 0, 0], [0, 0, 1], [0, 1, 0]]),
        (pixdim(-2, 2, 3, 4), np.diag([2, 3, -4])),
        (pixdim(-0.5, 2, 3, 4), np.diag([2, 3, -4])),
        (pixdim(0, 2, 3, 4), np.diag([2, 3, 4])),
        ({**pixdim(1, 2, 3, 0), "dim": [2, 2, 2, 0, 0, 0, 0, 0]}, np.diag([2, 3, 1])),
    ],
)
def test_qforms_that_nifti1_io_reads(fields, axes, tmp_path):
    np.testing.assert_allclose(read_header(image(tmp_path, **fields)).affine[:3, :3], axes, atol=1e-6)


def test_a_rounded_qform_does_not_differ_from_its_sform(tmp_path):
    rows = {"srow_x": [-1, 0, 0, 0], "srow_y": [0, 0, 1, 0], "srow_z": [0, 1, 0, 0]}
    assert read_header(image(tmp_path, sform_code=1, **rows, **HALF_TURN)).grid.source_axes == "LSA"


def test_a_qform_places_the_voxels_where_mrtrix_does(tmp_path):
    path = image(tmp_path, quatern_b=0.1, quatern_c=-0.5, quatern_d=0.3, qoffset_y=9, **pixdim(-3, 2, 3, 4))
    peer("mrconvert", path, tmp_path / "a.mif")
    np.testing.assert_allclose(
        *(dtxr.open_image(p).dti.affine for p in (path, tmp_path / "a.mif")), atol=1e-5
    )


@pytest.mark.parametrize(
    ("fields", "message", "axes"),
    [
        (pixdim(1, 2, 0, np.nan), "taken to be 1", [2, 1, 1]),
        ({"quatern_b": 2}, "length 2", [1, -1, -1]),
    ],
)
def test_a_mended_qform_gives_a_warning(fields, message, axes, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        np.testing.assert_allclose(read_header(image(tmp_path, **fields)).affine[:3, :3], np.diag(axes))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (pixdim(1, -2, 2, 2), "mirrored axis"),
        ({"datatype": 1}, "datatype 1,"),
        ({"datatype": 999}, "datatype 999,"),
        ({"magic": b""}, "Analyze"),
        ({"magic": b"ni1"}, r"a\.img does not exist"),
    ],
)
def test_a_refusal_gives_its_cause(fields, message, tmp_path):
    with pytest.raises(dtxr.DtxrError, match=message):
        dtxr.open_image(image(tmp_path, **fields))


def test_an_axis_of_length_zero_has_one_value(tmp_path):
    assert dtxr.open_image(image(tmp_path, dim=[5, 2, 2, 2, 0, 0, 0, 0])).shape == (2, 2, 2)


@pytest.mark.parametrize(("code", "channels"), [(128, 3), (2304, 4)])
def test_colours_become_volumes_and_are_not_scaled(code, channels, tmp_path):
    read = dtxr.open_image(image(tmp_path, bytes(range(8 * channels)), datatype=code, scl_slope=2))
    assert read.transpose(..., "volume").values.ravel().tolist() == list(range(8 * channels))


def test_an_intercept_costs_no_digits(tmp_path):
    save_scan(tmp_path)
    stored = np.arange(8 * 13, dtype="<i4") - 2**30
    fields = {"dim": [4, 2, 2, 2, 13, 1, 1, 1], "datatype": 8, "scl_slope": 0.5, "scl_inter": 2**29}
    path = image(tmp_path, stored.tobytes(), **fields).rename(tmp_path / "dwi.nii")
    assert dtxr.open_dwi(path).dwi.values.ravel().tolist() == [n / 2 for n in range(8 * 13)]
