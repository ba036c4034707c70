"""FreeSurfer's label images, written by nibabel and by MRtrix3."""

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import field, oblique, peer, stick

CONFORMED = np.array([[-1.0, 0, 0, 3], [0, 0, 1, -2], [0, -1, 0, 4], [0, 0, 0, 1]])  # LIA, as aparc+aseg
LABELS = np.arange(5 * 6 * 7).reshape(5, 6, 7)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4"])
@pytest.mark.parametrize("affine", [CONFORMED, oblique()[:, [2, 0, 1, 3]]], ids=["conformed", "oblique"])
def test_every_type_lies_where_the_same_nifti_does(dtype, affine, tmp_path):
    if dtype == "u2" and 10 not in nib.freesurfer.mghformat.data_type_codes.value_set():
        pytest.skip("this nibabel cannot write that type")
    for kind, name in ((nib.MGHImage, "a.mgz"), (nib.Nifti1Image, "a.nii")):
        nib.save(kind(LABELS.astype(dtype), affine), tmp_path / name)
    ours, right = dtxr.open_image(tmp_path / "a.mgz"), dtxr.open_image(tmp_path / "a.nii")
    assert ours.dtype == dtype and ours.values.tolist() == right.values.tolist()
    np.testing.assert_allclose(ours.dti.affine, right.dti.affine, atol=1e-5)


def test_mrtrixs_files(tmp_path):
    nib.save(nib.Nifti1Image(LABELS.astype("i4"), oblique()), tmp_path / "a.nii")
    peer("mrconvert", tmp_path / "a.nii", tmp_path / "a.mgz", "-strides", "-1,3,-2")
    right = dtxr.open_image(tmp_path / "a.nii")
    xr.testing.assert_equal(dtxr.open_image(tmp_path / "a.mgz", like=right), right)


@pytest.mark.parametrize("dtype", ["i4", "f4"])
def test_a_parcellation_gives_regions(dtype, tmp_path):
    right = nib.affines.apply_affine(CONFORMED, np.moveaxis(np.indices(LABELS.shape), 0, -1))[..., 0] > 1
    nib.save(nib.MGHImage(np.where(right, 2035, 1035).astype(dtype), CONFORMED), tmp_path / "aparc+aseg.mgz")
    maps = field(stick([1, 0, 0]), (2, 2, 4)).dti.shape_measures("fa")
    labels = dtxr.open_image(tmp_path / "aparc+aseg.mgz", like=maps, resample="nearest")
    assert labels.values[0, 0].tolist() == [1035, 1035, 2035, 2035]
    assert maps.dti.region_stats(labels).label.values.tolist() == [1035, 2035]


def edited(folder, place, value):
    raw = bytearray(nib.MGHImage(LABELS.astype("i4"), CONFORMED).to_bytes())
    raw[place] = value
    (folder / "a.mgh").write_bytes(raw)
    return folder / "a.mgh"


def test_the_intent_in_the_version_is_no_obstacle(tmp_path):
    assert dtxr.open_image(edited(tmp_path, 2, 1)).max() == LABELS.max()


@pytest.mark.parametrize(
    ("place", "value", "message"), [(3, 2, "version 1"), (23, 6, "type 6"), (29, 0, "left cannot be told")]
)
def test_a_refusal_gives_its_cause(place, value, message, tmp_path):
    with pytest.raises(dtxr.DtxrError, match=message):
        dtxr.open_image(edited(tmp_path, place, value))
