"""MRtrix3's and FLIRT's files, against MRtrix3 and nitransforms."""

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from nibabel.affines import apply_affine

import dtxr
from tests.registration.known import pose, waves
from tests.registration.pairs import AFFINE, RIGID, STORAGE, Pair
from tests.support import field, oblique, peer, world_points

POINTS = np.random.default_rng(1).normal(0, 60, (9, 3))
EXACT = ["-interp", "linear", "-oversample", "1"]


@pytest.fixture(scope="module", params=STORAGE, ids="-".join)
def pair(request, tmp_path_factory):
    return Pair.stored(tmp_path_factory.mktemp("pair"), request.param)


def positions_in(path, like):
    return np.moveaxis(dtxr.open_image(path, like=like).values, 0, -1)


def test_mrtrix_applies_our_matrix(pair, tmp_path):
    transform, points = pair.known("affine")
    transform.save(path := tmp_path / "m.txt", convention="mrtrix")
    peer("mrtransform", pair.source, "-linear", path, "-template", pair.target, *EXACT, tmp_path / "out.nii")
    pair.assert_shows(tmp_path / "out.nii", points)
    peer("transformcalc", path, "invert", tmp_path / "back.txt")
    back = dtxr.open_transform(tmp_path / "back.txt", convention="mrtrix")
    np.testing.assert_allclose(back.points(pair.voxels), points, atol=1e-9)


@pytest.mark.parametrize("name", ["warp.mif", "warp.mif.gz", "warp.nii.gz"])
def test_mrtrix_applies_our_warp_which_holds_the_whole_chain(pair, name, tmp_path):
    transform, points = pair.known("nonlinear")
    transform.save(tmp_path / name, convention="mrtrix")
    peer("mrtransform", pair.source, "-warp", tmp_path / name, "-interp", "linear", tmp_path / "out.nii")
    pair.assert_shows(tmp_path / "out.nii", points)


def test_we_apply_a_warp_of_mrtrix_in_any_layout_and_refuse_its_displacements(pair, tmp_path):
    np.savetxt(tmp_path / "m.txt", np.linalg.inv(AFFINE))
    peer("transformcompose", tmp_path / "m.txt", tmp_path / "warp.nii", "-template", pair.target)
    peer("mrconvert", tmp_path / "warp.nii", tmp_path / "warp.mif", "-strides", "-3,4,2,-1")
    for name in ("warp.nii", "warp.mif"):
        ours = dtxr.open_transform(tmp_path / name, convention="mrtrix")
        np.testing.assert_allclose(ours.points(POINTS), apply_affine(AFFINE, POINTS), atol=2e-3)
        np.testing.assert_allclose(ours.jacobian(), 1 / np.linalg.det(AFFINE), rtol=1e-4)
    peer("warpconvert", tmp_path / "warp.nii", "deformation2displacement", tmp_path / "steps.mif")
    with pytest.raises(dtxr.FileError, match="displacement2deformation"):
        dtxr.open_transform(tmp_path / "steps.mif", convention="mrtrix")


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_blank_voxels_of_a_warp_do_not_pull_at_the_others(blank, tmp_path, recwarn):
    points = apply_affine(oblique(), np.moveaxis(np.indices((9, 8, 7)), 0, -1))
    positions = apply_affine(RIGID, points + waves(points, 1))
    stored = positions.copy()
    stored[:3] = blank
    nib.save(nib.Nifti1Image(stored, oblique()), tmp_path / "warp.nii")
    back = dtxr.open_transform(tmp_path / "warp.nii", convention="mrtrix").inverse
    np.testing.assert_allclose(back.points(points[3:]), positions[3:], atol=1e-4)
    np.testing.assert_allclose(back.points(points[:3]), positions[:3], atol=1)
    assert ["taken to be unknown" in str(warning.message) for warning in recwarn] == [True] * (blank == 0)


@pytest.mark.slow
@pytest.mark.parametrize("flip", [False, True])
def test_all_that_mrregister_writes_means_the_same(flip, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blobs, truth = np.random.default_rng(0).uniform(-22, 22, (25, 3)), pose((6, -5, 8), (4, -3, 2))
    for name, shape, affine, where in (
        (
            "moving",
            (36, 30, 26),
            oblique((2.5, 3, 3.5), flip),
            lambda p: apply_affine(truth, p + waves(p, 2)),
        ),
        ("fixed", (28, 30, 32), pose((0, 15, 0)) @ oblique((3, 3, 3), not flip), lambda p: p),
    ):
        affine[:3, 3] = -affine[:3, :3] @ shape / 2
        points = where(apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)))
        values = np.exp(-((points[..., None, :] - blobs) ** 2).sum(-1) / 70).sum(-1)
        nib.save(nib.Nifti1Image(values.astype(np.float32), affine), f"{name}.nii")
    options = ["-type", "affine_nonlinear", "-affine_niter", "60", "-nl_niter", "15", "-nthreads", "1"]
    peer("mrregister", "moving.nii", "fixed.nii", *options, "-affine", "m.txt", "-nl_warp_full", "full.mif")
    affine = dtxr.open_transform("m.txt", convention="mrtrix")
    full = dtxr.open_transform("full.mif", convention="mrtrix", source="moving.nii", target="fixed.nii")
    true = apply_affine(truth, blobs + waves(blobs, 2))
    errors = [np.linalg.norm(t.points(blobs) - true, axis=1).mean() for t in (full, affine)]
    assert errors[0] < errors[1] < 0.4 * np.linalg.norm(blobs - true, axis=1).mean()

    for start, image, ours, tolerance in ((1, "fixed.nii", full.inverse, 1e-3), (2, "moving.nii", full, 0.1)):
        peer("warpconvert", "full.mif", "warpfull2deformation", "w.mif", "-template", image, "-from", start)
        like = dtxr.open_image(image)
        points, theirs = world_points(like), positions_in("w.mif", like)
        near = np.linalg.norm(points, axis=-1) < 30
        np.testing.assert_allclose(ours.points(points[near]), theirs[near], atol=tolerance)
        single = dtxr.open_transform("w.mif", convention="mrtrix").inverse
        np.testing.assert_allclose(single.points(points[near]), theirs[near], atol=1e-3)
    peer("mrconvert", "full.mif", "full.nii")
    with pytest.raises(dtxr.FileError, match="linear1 and linear2 are lost"):
        dtxr.open_transform("full.nii", convention="mrtrix")


def test_others_read_our_flirt_matrix(pair, tmp_path):
    pair.known("affine")[0].save(path := tmp_path / "flirt.mat", convention="flirt")
    peer("transformconvert", path, pair.source, pair.target, "flirt_import", tmp_path / "m.txt")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "m.txt") @ AFFINE, np.eye(4), atol=1e-4)
    theirs = nitransforms.linear.load(path, fmt="fsl", reference=pair.target, moving=pair.source)
    np.testing.assert_allclose(theirs.matrix @ AFFINE, np.eye(4), atol=1e-4)


@pytest.mark.parametrize(("matrix", "model"), [(RIGID, "rigid"), (AFFINE, "affine")])
def test_we_read_their_flirt_matrix_with_files_or_data(pair, matrix, model, tmp_path):
    theirs = nitransforms.Affine(np.linalg.inv(matrix), reference=pair.target)
    theirs.to_filename(path := tmp_path / "flirt.mat", fmt="fsl", moving=pair.source)
    np.savetxt(path, np.loadtxt(path), "%.6f")
    source, target = pair.images
    for images in (pair, (source.to_dataset(), target), (source.isel(x=slice(None, None, -1)), target)):
        ours = dtxr.open_transform(path, convention="fsl", source=images[0], target=images[1])
        np.testing.assert_allclose(ours.points(POINTS), apply_affine(matrix, POINTS), atol=1e-3)
        assert ours.model == model


def test_flirts_identity_joins_the_corners_that_fsl_counts_from(tmp_path):
    """Those are voxel 0 on a negative determinant, and on a positive one the last voxel of the first axis."""
    np.savetxt(tmp_path / "eye.mat", np.eye(4))
    source, target = field(np.eye(3), (4, 5, 6), oblique()), tmp_path / "target.nii"
    nib.save(nib.Nifti1Image(np.ones((7, 8, 9)), np.diag([-1.0, 1, 1, 1])), target)
    ours = dtxr.open_transform(tmp_path / "eye.mat", convention="flirt", source=source, target=target)
    corners = apply_affine(oblique(), [[5, 0, 0], [4, 1, 1]])
    np.testing.assert_allclose(ours.points(corners), [[0, 0, 0], [-2, 2.5, 3]], atol=1e-9)
