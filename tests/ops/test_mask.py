import numpy as np
import pytest

import dtxr
from tests.support import data, fslgrad, peer, scan


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.parametrize(
    "name", ["philips-3mm/dwi", "philips-2mm/dwi", "siemens-tilts/ortho", "siemens-sagittal/ap"]
)
def test_agrees_with_dwi2mask(name, tmp_path):
    path = data(name + ".nii.gz")
    peer("dwi2mask", path, tmp_path / "mask.mif", *fslgrad(path))
    assert (
        dice(scan(name).mask.values, dtxr.open_image(tmp_path / "mask.mif", like=scan(name)).values > 0)
        >= 0.93
    )


@pytest.mark.parametrize("voxel", [0.1, 4.0])
def test_finds_a_brain_of_any_size(voxel):
    ds = dtxr.phantom("head", shape=40, snr=15, bvecs=6, affine=np.diag([voxel] * 3 + [1]))
    assert dice(ds.dti.auto_mask().mask.values, ds.labels.values > 0) > 0.97


def test_an_image_without_background_is_kept_whole():
    assert dtxr.phantom("ring", shape=12, snr=10).dti.auto_mask().mask.all()


def test_an_empty_image_is_an_error(head):
    with pytest.raises(dtxr.DatasetError, match="no positive voxel"):
        head.assign(dwi=0 * head.dwi).dti.auto_mask()
