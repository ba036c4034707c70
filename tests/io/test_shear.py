"""Voxel axes that are not perpendicular, as an affine registration leaves them."""

import nibabel as nib
import numpy as np
import pytest

import dtxr
from dtxr.model.grid import Grid
from tests.support import angle, field, fslgrad, matrices, oblique, peer, save_scan, stick

SHEAR = nib.affines.from_matvec(np.array([[1, 0.1, 0], [0, 1, 0.3], [0, 0, 1]]))


@pytest.fixture(
    params=[oblique(), oblique(flip=True), oblique()[:, [1, 2, 0, 3]]],
    ids=["positive", "negative", "sagittal"],
)
def affine(request):
    return request.param @ SHEAR


def on(affine):
    return field(stick([1, 2, 3]), (3, 3, 3)).assign_coords(Grid.from_source((3, 3, 3), affine).coords())


def test_bvecs_keep_their_angles_and_point_where_mrtrix_has_them(affine, tmp_path):
    path, _ = save_scan(tmp_path, affine=affine)
    stored = np.vstack([np.zeros(3), dtxr.directions(12)])
    np.savetxt(tmp_path / "dwi.bvec", stored.T)
    ours = dtxr.open_dwi(path).bvec.values
    np.testing.assert_allclose(ours @ ours.T, stored @ stored.T, atol=1e-6)
    theirs = np.loadtxt(peer("mrinfo", path, *fslgrad(path), "-dwgrad").splitlines())
    assert angle(ours[1:], theirs[1:, :3]).max() < 1e-3


@pytest.mark.parametrize("convention", ["fsl", "ants"])
def test_tensors_keep_their_eigenvalues_in_a_file(affine, convention, tmp_path):
    on(affine).dti.export(tmp_path, convention=convention)
    six = nib.load(tmp_path / "dti_tensor.nii.gz").get_fdata().reshape(-1, 6)[0]
    square = [[0, 1, 2], [1, 3, 4], [2, 4, 5]] if convention == "fsl" else [[0, 1, 3], [1, 2, 4], [3, 4, 5]]
    np.testing.assert_allclose(np.linalg.eigvalsh(six[square]), [0.3e-3, 0.3e-3, 1.7e-3], rtol=1e-5)
    read = dtxr.open_tensor(tmp_path / "dti_tensor.nii.gz", convention=convention)
    np.testing.assert_allclose(matrices(read.tensor)[0, 0, 0], stick([1, 2, 3]), atol=1e-9)


def test_a_shear_is_written_without_a_qform(affine, tmp_path):
    for matrix, code in ((affine, 0), (oblique(), 1)):
        on(matrix).dti.export(tmp_path, convention="mrtrix", overwrite=True)
        header = nib.load(tmp_path / "dti_tensor.nii.gz").header
        assert (header["sform_code"], header["qform_code"]) == (1, code)
