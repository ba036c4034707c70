"""Tables and runs that only the signal can explain."""

import re

import nibabel as nib
import nrrd
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import assert_truth, command, data, fslgrad, oblique, peer, save_scan

WORLD = np.vstack([np.zeros(3), dtxr.directions(12)])


def rewritten(image, name, volumes, gain=1, bvals=None):
    """Some volumes of a saved scan as a run of their own."""
    source, stem = nib.load(image), str(image).removesuffix(".nii.gz")
    nib.save(nib.Nifti1Image(source.get_fdata()[..., volumes] * gain, source.affine), f"{name}.nii")
    np.savetxt(f"{name}.bval", np.loadtxt(f"{stem}.bval")[volumes] if bvals is None else bvals)
    np.savetxt(f"{name}.bvec", np.loadtxt(f"{stem}.bvec")[:, volumes])
    return f"{name}.nii"


def trace_scan(folder, bvals, bvec=True):
    signal = np.tile(1000 * np.exp(-np.array(bvals) * 8e-4), (8, 8, 8, 1))
    nib.save(nib.Nifti1Image(np.pad(signal, [(4, 4)] * 3 + [(0, 0)]), oblique()), folder / "trace.nii")
    np.savetxt(folder / "trace.bval", [bvals])
    if bvec:
        np.savetxt(folder / "trace.bvec", np.zeros((3, len(bvals))))
    return folder / "trace.nii"


@pytest.mark.parametrize("labels", [[1000, 1000], [0, 1000]])
def test_a_b0_labelled_with_a_high_b_is_told_by_its_brightness(labels, tmp_path):
    image, tensors = save_scan(tmp_path)
    run = rewritten(image, tmp_path / "a", [0, *range(13)], bvals=labels + [1000] * 12)
    with pytest.warns(dtxr.DtxrWarning, match="taken as b=0"):
        ds = dtxr.open_dwi(run)
    assert ds.bval.values.tolist() == [0, 0] + [1000] * 12
    assert_truth(ds, tensors, oblique())


def test_a_real_b0_is_told_from_the_real_trace_image():
    image = data("philips-3mm/dwi_with_trace.nii.gz")
    with pytest.warns(dtxr.DtxrWarning) as said:
        ds = dtxr.open_dwi(image, bval=[2000] * 17)
    assert [re.search(r"\[\d+\]", str(w.message))[0] for w in said] == ["[0]", "[16]"]
    xr.testing.assert_equal(ds, dtxr.open_dwi(data("philips-3mm/dwi.nii.gz")))


def test_a_bright_derived_map_is_no_b0_unless_the_table_says_so(tmp_path):
    image, _ = save_scan(tmp_path)
    run = rewritten(image, tmp_path / "a", [*range(13), 0], [1] * 13 + [3], [0] + [1000] * 13)
    with pytest.warns(dtxr.DtxrWarning, match=r"left out volume\(s\) \[13\].*gives them b=0, with bval="):
        assert dtxr.open_dwi(run).sizes["volume"] == 13
    assert dtxr.open_dwi(run, bval=[0] + [1000] * 12 + [0]).sizes["volume"] == 14


@pytest.mark.parametrize(("bvals", "bvec"), [([0, 1000], True), ([0, 1000], False), ([50, 400, 800], True)])
def test_a_trace_scan_reaches_its_adc(bvals, bvec, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="trace-weighted"):
        ds = dtxr.open_dwi(trace_scan(tmp_path, bvals, bvec))
    with pytest.raises(dtxr.GradientError, match=r"trace-weighted scan. Use .dti.adc\(\)"):
        ds.dti.fit()
    assert float(ds.dti.adc().adc.mean()) == pytest.approx(8e-4, rel=1e-4)


def test_the_command_exports_a_trace_scans_adc(tmp_path, capsys):
    assert command(capsys, "export", trace_scan(tmp_path, [0, 1000]), tmp_path / "out")[0] == 0
    assert nib.load(tmp_path / "out/dti_adc.nii.gz").get_fdata()[8, 8, 8] == pytest.approx(8e-4, rel=1e-4)


def test_a_trace_run_is_never_fitted_as_b0(tmp_path):
    image, tensors = save_scan(tmp_path)
    trace = rewritten(image, tmp_path / "t", [0, 1])
    np.savetxt(tmp_path / "t.bvec", np.zeros((3, 2)))
    with pytest.warns(dtxr.DtxrWarning, match=r"left out volume\(s\) \[14\]"):
        assert_truth(dtxr.open_dwi([image, trace]), tensors, oblique())
    with pytest.warns(dtxr.DtxrWarning, match="trace-weighted"):
        both = xr.concat([dtxr.open_dwi(image), dtxr.open_dwi(trace)], "volume")
    with pytest.raises(dtxr.GradientError, match=r"\[14\] have a b-value but no direction.*drop_isel"):
        both.dti.fit()
    assert_truth(both.drop_isel(volume=[14]), tensors, oblique())


def test_runs_of_different_gain_are_matched(tmp_path):
    image, tensors = save_scan(tmp_path)
    runs = [
        rewritten(image, tmp_path / "a", range(7)),
        rewritten(image, tmp_path / "b", [0, *range(7, 13)], 1.5),
    ]
    with pytest.warns(dtxr.DtxrWarning, match=r"b.nii is 1.5 times as bright.*match_gain=False"):
        assert_truth(dtxr.open_dwi(runs), tensors, oblique())
    kept = dtxr.open_dwi(runs, match_gain=False).dwi
    assert float(kept[7].mean() / kept[0].mean()) == pytest.approx(1.5)


def test_a_mislabelled_b0_still_shows_its_runs_gain(tmp_path):
    image, tensors = save_scan(tmp_path)
    runs = [
        rewritten(image, tmp_path / "a", range(7)),
        rewritten(image, tmp_path / "b", [0, *range(7, 13)], 1.5, [1000] * 7),
    ]
    with pytest.warns(dtxr.DtxrWarning) as said:
        assert_truth(dtxr.open_dwi(runs), tensors, oblique())
    assert "b.bvec: volume(s) [0]" in str(said[0].message) and "1.5 times" in str(said[1].message)


def test_a_reversed_pair_of_one_gain_is_left_as_it_is():
    runs = [data(f"reverse-pe-siemens/dir-{way}_dwi.nii.gz") for way in ("AP", "PA")]
    xr.testing.assert_equal(dtxr.open_dwi(runs).dwi[21], dtxr.open_dwi(runs[1]).dwi[0])


@pytest.mark.parametrize(("shells", "advised"), [([1000, 2000, 4000], 1500), ([4000, 8000], 4000)])
def test_high_shells_get_advice_that_works(shells, advised):
    bvals, bvecs = np.r_[0, np.repeat(shells, 12)], np.vstack([WORLD[:1], *[WORLD[1:]] * len(shells)])
    signal = np.maximum(1000 * np.exp(-bvals * 3 / shells[0]), 20)  # a noise floor
    ds = dtxr.from_arrays(np.tile(signal, (2, 2, 2, 1)), np.eye(4), bvals, bvecs)
    with pytest.warns(dtxr.DtxrWarning, match=rf"select_shells\(max_b={advised}\)") as said:
        ds.dti.fit()
    step = str(said[0].message).split("'")[-2]
    assert dtxr.Recipe.from_yaml(step)(ds).bval.max() == shells[0]
    assert ds.assign(mask=ds.dwi[0].drop_vars(["bval"]) > 0).dti.check_gradients().ok is None  # in silence
    md = ds.dti.select_shells(max_b=advised).dti.fit().dti.shape_measures().md
    assert float(md.mean()) == pytest.approx(3 / shells[0], rel=1e-4)


def test_a_frame_meant_for_the_bvec_leaves_the_b_file_alone(tmp_path):
    affine = oblique()  # of positive determinant, where plain voxel axes are not FSL's
    image, tensors = save_scan(tmp_path / "sub-1/dwi", "sub-1_dwi")
    stem = str(image).removesuffix(".nii.gz")
    np.savetxt(stem + ".b", np.column_stack([WORLD, np.loadtxt(stem + ".bval")]))
    np.savetxt(stem + ".bvec", np.loadtxt(stem + ".bvec") * [[-1], [1], [1]])
    assert_truth(dtxr.open_dwi(image, bvec_frame="voxel"), tensors, affine)
    assert_truth(dtxr.open_bids(tmp_path)[0].open(bvec_frame="voxel"), tensors, affine)


def test_a_volume_that_a_nrrd_marks_is_left_out(tmp_path):
    image, tensors = save_scan(tmp_path)
    signal, affine = nib.load(image).get_fdata(), oblique()
    signal[..., 5] *= 0.2
    header = {
        "space": "RAS",
        "space directions": [*affine[:3, :3].T, [np.nan] * 3],
        "space origin": affine[:3, 3],
    }
    header |= {f"DWMRI_gradient_{n:04}": " ".join(map(str, g)) for n, g in enumerate(WORLD)}
    nrrd.write(
        str(tmp_path / "a.nrrd"), signal, header | {"DWMRI_b-value": "1000", "DWMRI_skip_0005": "true"}
    )
    with pytest.warns(dtxr.DtxrWarning, match=r"left out volume\(s\) \[5\], which the file marks"):
        assert_truth(dtxr.open_dwi(tmp_path / "a.nrrd"), tensors, affine)


def test_a_frame_is_not_applied_to_a_headers_table(tmp_path):
    image, tensors = save_scan(tmp_path)
    peer("mrconvert", image, tmp_path / "a.mif", *fslgrad(image))
    with pytest.warns(dtxr.DtxrWarning, match="bvec_frame='voxel' is not applied"):
        assert_truth(dtxr.open_dwi(tmp_path / "a.mif", bvec_frame="voxel"), tensors, oblique())


def test_a_scan_opened_alone_inherits_its_table(tmp_path):
    image, tensors = save_scan(tmp_path / "sub-1/ses-a/dwi", "sub-1_ses-a_dwi")
    for ending, target in ((".bval", "dwi.bval"), (".bvec", "sub-1/sub-1_dwi.bvec")):
        image.with_name("sub-1_ses-a_dwi" + ending).rename(tmp_path / target)
    (tmp_path / "dwi.bvec").write_text("not this one")
    assert_truth(dtxr.open_dwi(image), tensors, oblique())
