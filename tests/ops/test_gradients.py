import numpy as np
import pytest

import dtxr
from dtxr.model.grid import Grid
from tests.support import angle, data, scan

BRAINS = [
    "philips-3mm/dwi",
    "philips-2mm/dwi",
    "philips-tiny-b/dwi",
    "siemens-tilts/2axis_lps",
    "siemens-sagittal/ap",
]
BRAINS += ["siemens-sagittal/ap_mosaic", "siemens-scanner-maps/dwi", "canon-wrong-table/good_ax_PA"]


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("name", BRAINS)
def test_right_tables_pass(name):
    result = scan(name).dti.check_gradients()
    assert result.ok is True and len(result.scores) == 24 and "fits" in str(result)


def test_the_wrong_canon_table_is_found_and_mended():
    ds = dtxr.open_dwi(data("canon-wrong-table/bad_ax_AP.nii.gz"))
    result = ds.dti.check_gradients()
    assert result.ok is False and result.scores.index[0] == "x y -z" and "x y -z" in str(result)
    assert result.apply(ds).dti.check_gradients().ok


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (0, 2, 1), (1, 2, 0), (2, 0, 1)])
def test_every_injected_flip_and_swap_is_undone(order):
    ds = scan("philips-3mm/dwi").isel(z=slice(12, 30))
    frame = Grid.of(ds).frame("fsl")
    for signs in [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)][order == (0, 1, 2) :]:
        broken = ds.assign_coords(
            bvec=ds.bvec.copy(data=(ds.bvec.values @ frame)[:, order] * signs @ frame.T)
        )
        result = broken.dti.check_gradients()
        assert result.ok is False
        assert angle(result.apply(broken).bvec.values[1:], ds.bvec.values[1:]).max() < 1e-3


def test_water_cannot_decide():
    result = scan("water-phantom/water").dti.check_gradients()
    assert result.ok is None and "cannot decide" in str(result)
    np.testing.assert_array_equal(result.correction, np.eye(3))


def test_select_shells_keeps_signal_and_table_together():
    ds = dtxr.phantom("ring", shape=6, bvals=[5, 990, 2000, 1010, 0, 3000], bvecs=dtxr.directions(6))
    assert ds.dti.select_shells(1000).equals(ds.isel(volume=[0, 1, 3, 4]))
    assert ds.dti.select_shells(max_b=2000).equals(ds.isel(volume=slice(5)))
    assert ds.dti.select_shells([0, 3000], keep_b0=False).bval.values.tolist() == [5, 0, 3000]
    with pytest.raises(dtxr.GradientError, match=r"no shell near b=1500.*2 at b=1000"):
        ds.dti.select_shells(1500)


@pytest.mark.parametrize(
    ("shells", "top"), [([700, 1400, 3000], 1400), ([2500], 2500), ([200, 2000, 4000], 2000)]
)
def test_the_shells_that_suit_a_tensor_are_chosen(shells, top):
    bvecs = np.vstack([np.zeros(3), *[dtxr.directions(6)] * len(shells)])
    ds = dtxr.phantom("ring", shape=6, bvals=np.r_[0, np.repeat(shells, 6)], bvecs=bvecs)
    assert ds.dti.select_shells(max_b="auto").equals(ds.isel(volume=ds.bval.values <= top))


@pytest.mark.parametrize("kept", [["tensor", "mask"], ["tensor", "s0"], ["tensor"]])
def test_stored_tensors_tell_a_wrong_table_as_the_signal_does(kept):
    ds = scan("canon-wrong-table/bad_ax_AP")
    result = ds.dti.fit()[kept].dti.check_gradients()
    assert result.ok is False and result.scores.index[0] == "x y -z"


def test_one_tract_in_a_small_crop_does_not_condemn_a_table():
    crop = scan("philips-3mm/dwi").isel(z=slice(20, 28), y=slice(34, 42), x=slice(36, 44))
    result = crop.dti.check_gradients()
    assert result.scores.index[0] != "x y z" and result.ok is None
