"""Every way of reading a file gives the numbers that are in it."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from dtxr.io import voxels
from dtxr.io.formats import read_header
from dtxr.model.errors import FileError


def saved(path, dtype, flips=(-1, 1, 1), slope=1.0):
    """Returns the values as (volume, z, y, x)."""
    limits = np.iinfo(dtype)
    values = np.random.default_rng(0).integers(limits.min, limits.max, (37, 5, 4, 3)).astype(dtype)
    header = nib.Nifti1Header(endianness=">" if np.dtype(dtype).byteorder == ">" else "<")
    image = nib.Nifti1Image(values, np.diag([*flips, 1]), header, dtype=dtype)
    image.header.set_slope_inter(slope, 0)
    nib.save(image, path)
    return values[tuple(slice(None, None, flip) for flip in flips)].T.astype(np.float32) * np.float32(slope)


@pytest.mark.parametrize(("name", "chunks"), [("a.nii", -1), ("a.nii.gz", -1), ("a.nii.gz", {"z": 3})])
@pytest.mark.parametrize("dtype", ["<i2", "<u2", ">i2", "<i4"])
@pytest.mark.parametrize("flips", [(-1, 1, 1), (1, 1, 1), (-1, -1, 1)])
def test_the_kernel_reverses_rows_as_numpy_does(tmp_path, monkeypatch, name, chunks, dtype, flips):
    expected, calls, mirror = saved(tmp_path / name, dtype, flips, 0.3), [], voxels.mirror
    monkeypatch.setattr(voxels, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(voxels, "mirror", lambda *args: calls.append(mirror(*args)))
    np.testing.assert_array_equal(read_header(tmp_path / name).array(np.float32, chunks), expected)
    assert bool(calls) == (dtype in ("<i2", "<u2") and flips == (-1, 1, 1))


@pytest.mark.parametrize("piece", [7, 740, 2**20])
def test_one_chunk_is_converted_while_it_is_inflated(tmp_path, monkeypatch, piece):
    expected, volumes = saved(tmp_path / "a.nii.gz", "<i2"), np.array([2, 0, 2])
    monkeypatch.setattr(voxels, "_PIECE", piece)
    monkeypatch.setattr(voxels, "in_memory", None)
    array = read_header(tmp_path / "a.nii.gz").array(np.float32, -1, volumes)
    np.testing.assert_array_equal(array, expected[volumes])


def test_the_checksum_is_verified_though_the_last_volume_is_not_wanted(tmp_path):
    saved(tmp_path / "a.nii", "<i2")
    packed = bytearray(gzip.compress((tmp_path / "a.nii").read_bytes() + bytes(2**22)))
    packed[-6] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    array = read_header(tmp_path / "a.nii.gz").array(np.float32, -1, np.array([0]))
    with pytest.raises(FileError, match="cannot be read"):
        array.compute()
