"""Transform files as people save them, and those that must be refused."""

import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import scipy.io
from nibabel.affines import apply_affine

import dtxr
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.registration.pairs import RIGID
from tests.support import field, no_compute, oblique

DATA = field(np.eye(3), (5, 6, 7), oblique())
PLAIN = "0 -1 0 1.5\n1 0 0 -2\n0 0 1 3\n0 0 0 1\n"
HEAD = "#Insight Transform File V1.0\n"
ITK = (
    "Transform: AffineTransform_double_3_3\nParameters: 0 -1 0 1 0 0 0 0 1 -1.5 2 3\nFixedParameters: 0 0 0\n"
)


@pytest.mark.parametrize(
    ("convention", "content"),
    [
        ("mrtrix", PLAIN.removesuffix("0 0 0 1\n").encode()),
        ("mrtrix", ("#! centre: 1 2 3\n\n" + PLAIN.replace(" ", "\t")).encode("utf-8-sig")),
        ("mrtrix", PLAIN.replace(" ", ", ").replace("\n", " # a row\r\n").encode("utf-16")),
        ("mrtrix", PLAIN.replace("1.5", "0x1.8p+0").replace("-2", "-2.E+00").encode()),
        ("itk", (HEAD + ITK).replace(" ", "\t").replace("\n", " \r\n").encode("utf-8-sig")),
        ("itk", (HEAD + ITK).encode("utf-16")),
    ],
)
def test_text_is_read_however_it_was_saved(convention, content, tmp_path):
    (tmp_path / "m.txt").write_bytes(content)
    transform = dtxr.open_transform(tmp_path / "m.txt", convention=convention)
    assert transform.inverse.points([10, 20, 30]).tolist() == [-18.5, 8, 33]


@pytest.mark.parametrize(
    ("matrix", "digits", "model"),
    [
        *((RIGID, digits, "rigid") for digits in ("%.17g", "%g", "%.4f", "%.3f")),
        (RIGID.astype(np.float32), "%.17g", "rigid"),
        (RIGID @ np.diag([1.0001, 1, 1, 1]), "%.6f", "affine"),
        (RIGID @ np.diag([-1, 1, 1, 1]), "%.6f", "affine"),
        (np.diag([1.001, 1, 1, 1]), "%g", "affine"),
        (np.diag([1.1, 1, 1, 1]), "%g", "affine"),
    ],
)
def test_rigid_means_a_proper_rotation_to_the_files_precision(matrix, digits, model, tmp_path):
    np.savetxt(tmp_path / "m.txt", matrix, digits)
    for convention in ("mrtrix", "flirt"):
        assert (
            dtxr.open_transform(tmp_path / "m.txt", convention=convention, source=DATA, target=DATA).model
            == model
        )


@pytest.mark.parametrize(
    ("text", "convention", "message"),
    [
        (PLAIN, None, "does not say which tool"),
        (PLAIN, "ITK", "Did you mean 'itk'"),
        (PLAIN, "itk", "A plain matrix is of convention='mrtrix' or 'flirt'"),
        (PLAIN, "flirt", "flirt's -in as source=, and its -ref as target="),
        (HEAD + ITK, None, "Pass convention='itk'"),
        (HEAD + ITK, "mrtrix", "Pass convention='itk'"),
        (HEAD + ITK, "fsl", "Pass convention='itk'"),
        ("# command_history: mrregister a b\n" + PLAIN, "flirt", "Pass convention='mrtrix'"),
        (PLAIN.removesuffix("0 0 0 1\n"), "flirt", "has 3 row"),
        ("", "mrtrix", "holds no numbers"),
        ("1 0 0\n0 1 0\n0 0 1", "mrtrix", "3 or 4 rows of 4"),
        (PLAIN.replace("0 0 1 3", "0 0 1"), "mrtrix", "line 3 has 3 numbers"),
        (PLAIN.replace("1.5", "nan"), "mrtrix", "not finite"),
        (PLAIN.replace("0 0 1 3", "0 0 0 3"), "mrtrix", "singular"),
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n4 5 6 1", "mrtrix", "transposed"),
        ("vox2vox\n" + PLAIN, "mrtrix", "line 1: 'vox2vox' is not a number"),
        ("MNI Transform File\nLinear_Transform =\n" + PLAIN, "mrtrix", "an MNI transform"),
        ("type = 0\nnxforms = 1\n" + PLAIN, "flirt", "LTA"),
        ("# 3dAllineate matrices\n" + PLAIN, "mrtrix", "AFNI"),
        (HEAD + ITK + ITK, "itk", "2 separate transforms"),
        (HEAD + ITK + "Parameters: 1\n", "itk", "line 5"),
        (HEAD + ITK.partition("Fixed")[0], "itk", "12 parameters and 0 fixed"),
        (HEAD + ITK.replace("-1.5", "x"), "itk", "'x' is not a number"),
        (HEAD + ITK.replace("-1.5", "inf"), "itk", "not finite"),
        (HEAD + ITK.replace("3_3", "2_2"), "itk", "in three dimensions"),
        (HEAD + ITK.replace("Affine", "BSpline"), "itk", "Make a warp of it"),
        (
            HEAD + "Transform: VersorTransform_double_3_3\nParameters: 1 1 0\nFixedParameters: 0 0 0",
            "itk",
            "longer",
        ),
    ],
)
def test_text_that_is_not_what_it_is_called_is_refused(text, convention, message, tmp_path):
    (tmp_path / "m.txt").write_text(text)
    with pytest.raises((dtxr.FileError, dtxr.ParameterError), match=re.escape(message)):
        dtxr.open_transform(tmp_path / "m.txt", convention=convention)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rigid = tmp_path_factory.mktemp("files"), by_matrix(RIGID, DATA)
    for name in ("itk.mat", "itk.nii", "mrtrix.txt", "mrtrix.nii", "mrtrix.mif", "flirt.mat"):
        rigid.save(folder / name, convention=name.partition(".")[0])
    rigid.to_zarr(folder / "t.zarr")
    positions = nib.load(folder / "mrtrix.nii").get_fdata()
    for name, values, intent in (
        ("positions5d", positions[:, :, :, None], [1007]),
        ("niftyreg", positions[:, :, :, None], [1007, (), "NREG_TRANS"]),
        ("fnirt", positions, [2006]),
        ("map", positions[..., 0], [0]),
        ("nan", positions * np.nan, [0]),
        ("zeros", positions * 0, [0]),
    ):
        image = nib.Nifti1Image(values, oblique())
        image.header.set_intent(*intent)
        nib.save(image, folder / f"{name}.nii")
    image.header["pixdim"][1:4] = 1
    nib.save(image, folder / "scaled.nii")
    (folder / "composite.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    (folder / "short.mat").write_bytes((folder / "itk.mat").read_bytes()[:-9])
    (folder / "short.nii").write_bytes((folder / "itk.nii").read_bytes()[:-9])
    scipy.io.savemat(folder / "spm.mat", {"M": np.eye(4)})
    scipy.io.savemat(folder / "old.mat", {"M": np.eye(4)}, format="4")
    return folder


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("itk.mat", {"convention": "flirt"}, "Pass convention='itk'"),
        ("itk.nii", {"convention": "mrtrix"}, "Pass convention='itk'"),
        ("mrtrix.txt", {"convention": "flirt"}, "Pass convention='mrtrix'"),
        ("mrtrix.nii", {"convention": "itk"}, "pass convention='mrtrix'"),
        ("mrtrix.mif", {"convention": "itk"}, "pass convention='mrtrix'"),
        ("mrtrix.nii", {"convention": "fsl"}, "FNIRT"),
        ("fnirt.nii", {"convention": "mrtrix"}, "FNIRT"),
        ("positions5d.nii", {"convention": "itk"}, "seems to hold positions"),
        ("zeros.nii", {"convention": "mrtrix"}, "seems to hold displacements"),
        ("niftyreg.nii", {"convention": "itk"}, "NiftyReg"),
        ("map.nii", {"convention": "mrtrix"}, "has the shape 7×6×5, and"),
        ("nan.nii", {"convention": "mrtrix"}, "no finite vector"),
        ("composite.h5", {"convention": "ants"}, "CompositeTransformUtil"),
        ("short.mat", {"convention": "itk"}, "truncated"),
        ("short.nii", {"convention": "itk"}, "truncated"),
        ("spm.mat", {"convention": "itk"}, "version 5"),
        ("old.mat", {"convention": "itk"}, "is not ITK's"),
        ("missing.mat", {}, "does not exist"),
        ("missing.zarr", {}, "no store"),
        ("t.zarr", {"convention": "itk"}, "Leave out convention="),
        ("itk.mat", {"convention": "itk", "group": "a"}, "Leave out group="),
        ("itk.mat", {"convention": "itk", "target": np.eye(4)}, "target= takes a dataset"),
        ("itk.nii", {"convention": "itk", "target": DATA.assign_coords(x=DATA.x + 200)}, "does not overlap"),
        (
            "flirt.mat",
            {"convention": "flirt", "source": "scaled.nii", "target": DATA},
            "states the voxel sizes",
        ),
    ],
)
def test_a_file_that_is_not_what_it_is_called_is_refused(folder, name, options, message, monkeypatch):
    monkeypatch.chdir(folder)
    with pytest.raises(dtxr.DtxrError, match=re.escape(message)):
        dtxr.open_transform(name, **options)


@pytest.mark.parametrize("name", ["t.zarr", "itk.mat", "itk.nii"])
def test_the_images_that_are_passed_give_the_grids(folder, name):
    source, target = DATA.isel(x=slice(2, None)), DATA.isel(z=slice(None, None, 2))
    convention = None if name == "t.zarr" else "itk"
    transform = dtxr.open_transform(folder / name, convention=convention, source=source, target=target)
    assert transform.jacobian().z.equals(target.z) and transform.inverse.jacobian().x.equals(source.x)
    np.testing.assert_allclose(transform.points([1, 2, 3]), apply_affine(RIGID, [1, 2, 3]), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "name", "convention", "message"),
    [
        ({}, "t.mat", "itk", "Name a .nii.gz file"),
        ({}, "t.txt", "mrtrix", "Name a .mif or .nii.gz file"),
        ({}, "t.mat", "flirt", "cannot be saved as a matrix"),
        ({}, "t.nii.gz", "flirt", "does not write FNIRT's"),
        ({}, "t.h5", "itk", "saved as .txt, .tfm or .mat"),
        ({}, "t.nrrd", "mrtrix", "warps as .mif"),
        ({}, "t.zarr", "mrtrix", "use .to_zarr()"),
        ({}, "t.nii", None, "Choose from itk"),
        ({"target": None}, "t.nii", "itk", "as target="),
        ({"source": None, "model": "rigid"}, "t.mat", "flirt", "both images' grids"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_any_work(change, name, convention, message, tmp_path):
    transform = dtxr.Transform(replace(by_field(waves, DATA)._lazy, held=None, **change))
    with no_compute(), pytest.raises(dtxr.DtxrError, match=re.escape(message)):
        transform.save(tmp_path / name, convention=convention)
    assert list(tmp_path.iterdir()) == []


def test_itk_gets_no_warp_on_a_sheared_grid(tmp_path):
    sheared = field(np.eye(3), (5, 6, 7), np.eye(4) + 0.1 * np.eye(4, k=1))
    with pytest.raises(dtxr.GridError, match="not perpendicular"):
        by_field(waves, sheared).save(tmp_path / "t.nii", convention="itk")


@pytest.mark.parametrize(("name", "convention"), [("t.mat", "itk"), ("t.txt", "flirt"), ("t.mif", "mrtrix")])
def test_a_write_that_fails_leaves_the_old_file(name, convention, tmp_path, monkeypatch):
    def full_disk(path, *args, **kwargs):
        with real_open(path, "wb") as file:
            file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_text("old")
    real_open = Path.open
    with monkeypatch.context() as patch, pytest.raises(dtxr.FileError, match="No space"):
        patch.setattr(Path, "open", full_disk)
        by_matrix(pose(), DATA).save(tmp_path / name, convention=convention)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
