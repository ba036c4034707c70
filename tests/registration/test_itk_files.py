"""ITK's and ANTs' files, against SimpleITK, nitransforms and MRtrix3."""

import nibabel as nib
import nitransforms
import numpy as np
import pytest
import scipy.io
import SimpleITK as sitk
from nibabel.affines import apply_affine

import dtxr
from tests.registration.known import by_field, waves
from tests.registration.pairs import AFFINE, STORAGE, Pair
from tests.support import field, oblique, peer

LPS = np.array([-1, -1, 1])
POINTS = np.random.default_rng(1).normal(0, 60, (9, 3))
MATRIX = [1.1, 0.2, -0.1, -0.15, 0.9, 0.05, 0.12, 0.03, 1.2]
TURN, SHIFT, CENTRE = [0.1, -0.25, 0.3], [5, -7, 11], [20, -13, 8]


@pytest.fixture(scope="module", params=STORAGE, ids="-".join)
def pair(request, tmp_path_factory):
    return Pair.stored(tmp_path_factory.mktemp("pair"), request.param)


def moved(transform, points):
    """By SimpleITK, in RAS."""
    each = [transform.TransformPoint(point) for point in (points.reshape(-1, 3) * LPS).tolist()]
    return np.reshape(each, points.shape) * LPS


def resampled(pair, transform, path):
    sitk.WriteImage(sitk.Resample(sitk.ReadImage(pair.source), sitk.ReadImage(pair.target), transform), path)
    return path


def warp_in(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def write_itk(path, name, parameters, fixed):
    numbers = [" ".join(map(str, values)) for values in (parameters, fixed)]
    path.write_text(
        "#Insight Transform File V1.0\n#Transform 0\n"
        f"Transform: {name}\nParameters: {numbers[0]}\nFixedParameters: {numbers[1]}\n"
    )
    return path


@pytest.mark.parametrize(
    ("name", "parameters", "fixed", "model"),
    [
        ("AffineTransform_double", MATRIX + SHIFT, CENTRE, "affine"),
        ("AffineTransform_float", [0, -1, 0, 1, 0, 0, 0, 0, 1, *SHIFT], CENTRE, "rigid"),
        ("AffineTransform_double", [-1, 0, 0, 0, 1, 0, 0, 0, 1, *SHIFT], CENTRE, "affine"),
        ("Euler3DTransform_double", TURN + SHIFT, CENTRE, "rigid"),
        ("Euler3DTransform_double", TURN + SHIFT, [*CENTRE, 0], "rigid"),
        ("Euler3DTransform_double", TURN + SHIFT, [*CENTRE, 1], "rigid"),
        ("VersorTransform_double", TURN, CENTRE, "rigid"),
        ("VersorRigid3DTransform_double", TURN + SHIFT, CENTRE, "rigid"),
        ("Similarity3DTransform_double", [*TURN, *SHIFT, 1.2], CENTRE, "affine"),
        ("ScaleVersor3DTransform_double", [*TURN, *SHIFT, 1.2, 0.9, 1.1], CENTRE, "affine"),
        ("ScaleSkewVersor3DTransform_double", [*TURN, *SHIFT, 1.2, 0.9, 1.1, *MATRIX[1:7]], CENTRE, "affine"),
        ("ScaleTransform_double", [1.2, 0.9, 1.1], CENTRE, "affine"),
        ("TranslationTransform_double", SHIFT, [], "rigid"),
        ("IdentityTransform_double", [], [], "rigid"),
    ],
)
def test_each_linear_kind_moves_points_as_in_itk(name, parameters, fixed, model, tmp_path):
    text = write_itk(tmp_path / "t.tfm", name + "_3_3", parameters, fixed)
    theirs = sitk.ReadTransform(text)
    sitk.WriteTransform(theirs, tmp_path / "t.mat")
    for path in (text, tmp_path / "t.mat"):
        ours = dtxr.open_transform(path, convention="itk")
        np.testing.assert_allclose(ours.points(moved(theirs, POINTS)), POINTS, atol=1e-9)
        assert ours.model == model and np.isnan(ours.quality) and path.name in ours.attrs["history"]


def test_the_base_class_that_older_ants_wrote_is_read_as_by_mrtrix(tmp_path):
    path = write_itk(tmp_path / "t.txt", "MatrixOffsetTransformBase_double_3_3", MATRIX + SHIFT, CENTRE)
    peer("transformconvert", path, "itk_import", tmp_path / "m.txt")
    ours = dtxr.open_transform(path, convention="itk").inverse
    np.testing.assert_allclose(ours.points(POINTS), apply_affine(np.loadtxt(tmp_path / "m.txt"), POINTS))


def test_a_binary_matrix_of_single_precision_is_read_and_stays_rigid(tmp_path):
    turn = sitk.Euler3DTransform(CENTRE, *TURN, SHIFT)
    vectors = {"AffineTransform_float_3_3": [*turn.GetMatrix(), *SHIFT], "fixed": CENTRE}
    scipy.io.savemat(tmp_path / "t.mat", {k: np.float32(v)[:, None] for k, v in vectors.items()}, format="4")
    ours = dtxr.open_transform(tmp_path / "t.mat", convention="ants")
    np.testing.assert_allclose(ours.points(moved(turn, POINTS)), POINTS, atol=1e-4)
    assert ours.model == "rigid"


def test_a_composite_is_applied_last_part_first(tmp_path):
    parts = [sitk.AffineTransform(MATRIX, SHIFT, CENTRE), sitk.Euler3DTransform(SHIFT, *TURN, CENTRE)]
    theirs = sitk.CompositeTransform([*parts, sitk.TranslationTransform(3, TURN), parts[1]])
    sitk.WriteTransform(theirs, tmp_path / "t.txt")
    ours = dtxr.open_transform(tmp_path / "t.txt", convention="itk")
    np.testing.assert_allclose(ours.points(moved(theirs, POINTS)), POINTS, atol=1e-9)
    assert ours.model == "affine"


@pytest.mark.parametrize("name", ["t.txt", "t.mat"])
def test_others_apply_our_matrix(pair, name, tmp_path):
    transform, points = pair.known("affine")
    transform.save(path := tmp_path / name, convention="itk")
    np.testing.assert_allclose(moved(sitk.ReadTransform(path), pair.voxels), points, atol=1e-9)
    pair.assert_shows(resampled(pair, sitk.ReadTransform(path), tmp_path / "out.nii"), points)
    theirs = nitransforms.linear.load(path, fmt="itk")
    np.testing.assert_allclose(theirs.map(apply_affine(AFFINE, POINTS)), POINTS, atol=1e-4)
    if name == "t.txt":
        peer("transformconvert", path, "itk_import", tmp_path / "m.txt")
        np.testing.assert_allclose(np.loadtxt(tmp_path / "m.txt") @ AFFINE, np.eye(4), atol=1e-9)


@pytest.mark.parametrize("model", ["affine", "nonlinear"])
def test_others_apply_our_warp_which_holds_the_whole_chain(pair, model, tmp_path):
    transform, points = pair.known(model)
    transform.save(path := tmp_path / "warp.nii.gz", convention="ants")
    np.testing.assert_allclose(moved(warp_in(path), pair.voxels), points, atol=1e-4)
    pair.assert_shows(resampled(pair, warp_in(path), tmp_path / "out.nii"), points)
    theirs = nitransforms.DenseFieldTransform.from_filename(path, fmt="itk")
    np.testing.assert_allclose(theirs.map(pair.voxels.reshape(-1, 3)), points.reshape(-1, 3), atol=1e-4)
    np.testing.assert_allclose(nib.load(path).affine, nib.load(pair.target).affine, atol=1e-5)


def itk_field(pair, path, func):
    """SimpleITK's file of the displacements *func* on the target's grid."""
    target = sitk.ReadImage(pair.target)
    points = (
        sitk.GetArrayFromImage(sitk.PhysicalPointSource(sitk.sitkVectorFloat64, *_geometry(target))) * LPS
    )
    image = sitk.GetImageFromArray(func(points) * LPS, isVector=True)
    image.CopyInformation(target)
    sitk.WriteImage(image, path)
    return path


def _geometry(image):
    return image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()


def between_voxels(pair):
    return 0.3 * pair.voxels[1:, 1:, 1:] + 0.7 * pair.voxels[:-1, :-1, :-1]


@pytest.mark.parametrize("intent", [1007, 1006])
def test_we_apply_their_warp_whether_its_vectors_are_lps_or_ras(pair, intent, tmp_path):
    path = itk_field(pair, tmp_path / "warp.nii.gz", waves)
    if intent == 1006:  # which SimpleITK reads, but cannot write
        image = nib.load(path)
        image.header.set_intent(intent)
        nib.save(nib.Nifti1Image(image.get_fdata() * LPS, None, image.header), path)
    ours, points = dtxr.open_transform(path, convention="itk"), between_voxels(pair)
    np.testing.assert_allclose(ours.inverse.points(pair.voxels), pair.voxels + waves(pair.voxels), atol=1e-4)
    np.testing.assert_allclose(ours.points(moved(warp_in(path), points)), points, atol=1e-3)
    assert ours.model == "nonlinear"
    np.testing.assert_allclose(ours.jacobian().dti.affine, pair.images[1].dti.affine, atol=1e-4)


def test_the_files_of_ants_are_chained_in_the_order_of_their_numbers(pair, tmp_path):
    """antsApplyTransforms -t 1Warp -t 0GenericAffine takes a fixed point through the warp first."""
    affine, points = sitk.AffineTransform(MATRIX, SHIFT, CENTRE), between_voxels(pair)
    sitk.WriteTransform(affine, tmp_path / "0GenericAffine.mat")
    warp = warp_in(itk_field(pair, tmp_path / "1Warp.nii.gz", waves))
    first = dtxr.open_transform(tmp_path / "0GenericAffine.mat", convention="ants", source=pair.source)
    ours = first.then(dtxr.open_transform(tmp_path / "1Warp.nii.gz", convention="ants"))
    moving = moved(sitk.CompositeTransform([affine, warp]), points)
    np.testing.assert_allclose(moving, moved(affine, moved(warp, points)), atol=1e-9)
    np.testing.assert_allclose(ours.points(moving), points, atol=1e-3)
    assert (ours.inverse.jacobian().shape, ours.jacobian().shape) == tuple(i.shape for i in pair.images)

    # -t [0GenericAffine.mat,1] -t 1InverseWarp takes a moving point through the inverted matrix first.
    undo = warp_in(itk_field(pair, tmp_path / "1InverseWarp.nii.gz", lambda p: -waves(p)))
    back = dtxr.open_transform(tmp_path / "1InverseWarp.nii.gz", convention="ants").then(first.inverse)
    moving = moved(affine, points)
    fixed = moved(sitk.CompositeTransform([undo, affine.GetInverse()]), moving)
    np.testing.assert_allclose(back.inverse.points(moving), fixed, atol=1e-4)


def test_a_warp_has_no_gaps_where_the_transform_has_no_inverse(tmp_path):
    ds = field(np.eye(3), (12, 12, 12), oblique())
    folded = by_field(lambda points: waves(points, 9, 20), ds).inverse
    with pytest.warns(dtxr.DtxrWarning, match="folds, and has no inverse in"):
        folded.save(tmp_path / "warp.nii", convention="itk")
    assert np.isfinite(nib.load(tmp_path / "warp.nii").get_fdata()).all()
