"""Tensor files whose order, axes or units their name does not tell."""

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
