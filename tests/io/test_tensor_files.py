"""Tensor files whose order, axes or units their name does not tell."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.reconst import dti
from dipy.workflows.reconst import ReconstDtiFlow

import dtxr
from tests.support import UPPER, assert_truth, no_compute, oblique, random_tensors, save_scan


def dipys_files(folder, affine):
    path, tensors = save_scan(folder, affine=affine)
    nib.save(nib.Nifti1Image(np.ones(tensors.shape[:3], "u1"), affine), folder / "mask.nii")
    return [
        str(file) for file in (path, folder / "dwi.bval", folder / "dwi.bvec", folder / "mask.nii")
    ], tensors


@pytest.mark.slow
def test_dipys_command_writes_fsls_order(tmp_path):
    files, tensors = dipys_files(tmp_path, oblique())
    command = [Path(sys.executable).with_name("dipy_fit_dti"), *files, "--out_dir", tmp_path]
    subprocess.run([*command, "--save_metrics", "tensor"], check=True, capture_output=True)
    with pytest.warns(dtxr.DtxrWarning, match="FSL's is used; state convention='fsl'"):
        assert_truth(dtxr.open_tensor(tmp_path / "tensors.nii.gz", convention="dipy"), tensors, oblique())
    assert_truth(dtxr.open_tensor(tmp_path / "tensors.nii.gz", convention="fsl"), tensors, oblique())


@pytest.mark.parametrize("flip", [False, True])
def test_dipys_nifti_tensor_is_known_by_its_header(flip, tmp_path):
    files, tensors = dipys_files(tmp_path, oblique(flip=flip))
    ReconstDtiFlow().run(*files, save_metrics=["tensor"], nifti_tensor=True, out_dir=str(tmp_path))
    with no_compute():
        ds = dtxr.open_tensor(tmp_path / "tensors.nii.gz", convention="dipy")
    assert_truth(ds, tensors, oblique(flip=flip))
    with pytest.warns(dtxr.DtxrWarning, match="header says that the order"):
        dtxr.open_tensor(tmp_path / "tensors.nii.gz", convention="fsl")


def in_voxel_axes(tensors, affine):
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes.T @ tensors @ axes


def test_either_order_in_six_plain_volumes(tmp_path):
    tensors, affine, path = random_tensors((4, 3, 2)), oblique(flip=True), tmp_path / "a.nii"
    stored = in_voxel_axes(tensors, affine)
    nib.save(nib.Nifti1Image(dti.lower_triangular(stored), affine), path)
    assert_truth(dtxr.open_tensor(path, convention="dipy"), tensors, affine)
    nib.save(nib.Nifti1Image(stored[..., *UPPER], affine), path)
    with pytest.warns(dtxr.DtxrWarning, match="100% in FSL's"):
        assert_truth(dtxr.open_tensor(path, convention="dipy"), tensors, affine)


def test_tensors_that_are_positive_in_both_orders(tmp_path):
    image = nib.Nifti1Image(np.tile([9.0, 0, 2, 1, 0, 9], (2, 2, 2, 1)), np.diag([-1, 1, 1, 1]))
    nib.save(image, tmp_path / "a.nii")
    with pytest.warns(dtxr.DtxrWarning, match="decides nothing"):
        assert dtxr.open_tensor(tmp_path / "a.nii", convention="dipy").tensor.sel(component="yy").max() == 2
    image.header["descrip"] = "dtxr 0.1.0"
    nib.save(image, tmp_path / "a.nii")
    assert dtxr.open_tensor(tmp_path / "a.nii", convention="dipy").tensor.sel(component="yy").max() == 2


STEM = "sub-01_model-tensor_param-diffusivity_dwimap"
TENSORS = random_tensors((4, 3, 2))


def dwimap(folder, stored, keys=None):
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(stored[..., *UPPER], oblique()), folder / f"{STEM}.nii.gz")
    if keys is not None:
        (folder / f"{STEM}.json").write_text(json.dumps(keys))
    return folder / f"{STEM}.nii.gz"


def encoding(reference="xyz", **more):
    keys = {"EncodingAxis": 3, "Reference": reference, "TensorRank": 2, "Type": "tensor"}
    return {"OrientationEncoding": keys | more}


@pytest.mark.parametrize("convention", [None, "bids"])
@pytest.mark.parametrize("reference", ["xyz", "ijk", "bvec"])
def test_the_sidecar_gives_the_axes(reference, convention, tmp_path):
    affine = {"xyz": np.eye(4), "ijk": oblique(), "bvec": oblique(flip=True)}[reference]
    path = dwimap(tmp_path, in_voxel_axes(TENSORS, affine), encoding(reference))
    assert_truth(dtxr.open_tensor(path, convention=convention), TENSORS, oblique())


@pytest.mark.parametrize(("units", "factor"), [("um^2/ms", 1e3), ("m^2/s", 1e-6), ("mm²/s", 1)])
def test_the_sidecar_gives_the_units(units, factor, tmp_path):
    path = dwimap(tmp_path, factor * TENSORS, encoding() | {"Units": units})
    assert_truth(dtxr.open_tensor(path), TENSORS, oblique())


def test_keys_are_inherited_and_may_be_those_of_an_earlier_draft(tmp_path):
    path = dwimap(tmp_path / "sub-01" / "dwi", in_voxel_axes(TENSORS, oblique()), {"Units": "mm^2/s"})
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "model-tensor_dwimap.json").write_text('{"ReferenceAxes": "ijk", "Units": "m^2/s"}')
    path.with_name("sub-01_model-csd_dwimap.json").write_text(json.dumps(encoding()))
    assert_truth(dtxr.open_tensor(path, convention="bids"), TENSORS, oblique())


@pytest.mark.parametrize(
    ("keys", "message"), [(None, "world axes are assumed"), (encoding() | {"Units": "a.u."}, "Units 'a.u.'")]
)
def test_what_the_sidecar_leaves_open_gives_a_warning(keys, message, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        assert_truth(dtxr.open_tensor(dwimap(tmp_path, TENSORS, keys), convention="bids"), TENSORS, oblique())


@pytest.mark.parametrize("keys", [None, encoding("ijk"), encoding("lps")])
def test_a_stated_frame_wins_over_the_sidecar(keys, tmp_path):
    ds = dtxr.open_tensor(dwimap(tmp_path, TENSORS, keys), convention="bids", frame="world")
    assert_truth(ds, TENSORS, oblique())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (encoding(Type="sh"), "the type 'sh'"),
        (encoding(TensorRank=4), "rank 4"),
        (encoding("lps"), "not xyz, ijk or bvec"),
        ([1], "JSON object"),
    ],
)
def test_a_sidecar_that_tells_of_something_else_is_refused(keys, message, tmp_path):
    with pytest.raises(dtxr.FileError, match=message):
        dtxr.open_tensor(dwimap(tmp_path, TENSORS, keys), convention="bids")
