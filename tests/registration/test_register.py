"""Registration of phantoms, and what it refuses or doubts."""

import functools

import numpy as np
import pytest
import xarray as xr
from nibabel.affines import apply_affine
from scipy import ndimage

import dtxr
from dtxr.kernels.registration import deformation
from dtxr.kernels.registration.pointmaps import Displacement, PointMap, determinants
from tests.registration.brains import brain_points, gaps, placed, pulled
from tests.registration.known import pose
from tests.support import field, no_compute, oblique, stick, world_points

POSE = pose((14, -17, 12), (70, -60, 40))


@functools.cache
def head(seed=0):
    scan = dtxr.phantom("head", shape=(26, 30, 24), snr=60, random_seed=seed).compute()
    return scan.assign(mask=scan.labels > 0).dti.fit()[["tensor", "s0", "mask"]]


def error(transform, matrix=POSE):
    points = brain_points(head())
    return gaps(transform.points(points), apply_affine(matrix, points)).mean()


def test_a_far_and_tilted_head_is_found():
    transform = head().dti.register(placed(head(1), POSE), "rigid")
    assert error(transform) < 0.5 and transform.quality > 0.9 and transform.model == "rigid"
    np.testing.assert_allclose(transform.jacobian(), 1, rtol=1e-6)


def test_an_fa_image_in_any_scale_gives_the_same_and_may_be_a_file(tmp_path):
    target = placed(head(1), POSE).dti.shape_measures("fa")
    (path,) = (1000 * target.fa).rename("scaled").dti.export(tmp_path)
    with no_compute():
        transform = head().dti.register(path, "rigid")
    points, other = brain_points(head()), head().dti.register(target, "rigid", using="fa")
    assert "using='fa'" in transform.attrs["history"] and error(other) < 0.7
    assert gaps(transform.points(points), other.points(points)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("model", ["affine", "nonlinear"])
def test_tensors_are_aligned_where_fa_and_outline_show_nothing(model):
    """A ball of equal FA, whose fibres turn from place to place. It is turned, and then sheared."""
    grid = field(np.eye(3), (30, 30, 30), oblique((2, 2, 2), flip=True))
    points = world_points(grid)
    centre = points.mean(axis=(0, 1, 2))
    x, y, z = np.moveaxis(points - centre, -1, 0)
    fibres = stick(np.stack([1.2 + np.sin(y / 7), np.cos(z / 6) + x / 25, np.sin(x / 8 + 1)], -1))
    ball = field(
        np.where((x**2 + y**2 + z**2 < 25**2)[..., None, None], fibres, np.nan), affine=grid.dti.affine
    )
    shear = np.array([[1.05, 0.12, 0, 0], [0, 0.95, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    matrix = pose(shift=centre) @ pose((8, -10, 14)) @ shear @ pose(shift=-centre)
    target = pulled(ball, lambda p: apply_affine(matrix, p), grid)
    transform = ball.dti.register(target, model)
    inside = brain_points(target)
    assert gaps(transform.inverse.points(inside), apply_affine(matrix, inside)).mean() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("anatomy_first", [False, True])
def test_a_b0_is_found_in_a_shaded_head_of_another_contrast(anatomy_first):
    scan = dtxr.phantom("head", shape=(52, 60, 48), snr=60).compute()
    scan["mask"] = scan.labels > 0
    clean = dtxr.phantom("head", shape=(66, 76, 60)).compute()
    contrast = np.random.default_rng(0).uniform(60, 120, int(clean.labels.max()) + 1)[clean.labels]
    t1 = clean.labels.copy(data=contrast * (clean.labels > 0)).rename("t1").drop_attrs(deep=False)
    t1 = t1.where(t1 > 0, 70 * (clean.dwi[0] > 0.05 * clean.dwi[0].max()) + 3.0) * (1 + t1.y / 250)
    t1 = placed(field(np.eye(3), t1.shape, t1.dti.affine).assign(s0=(t1.dims, t1.values)), POSE).s0.rename(
        "t1"
    )
    transform = t1.dti.register(scan, "rigid").inverse if anatomy_first else scan.dti.register(t1, "rigid")
    assert "metric='information'" in transform.attrs["history"] and error(transform) < 0.7


def test_a_lesion_hardly_moves_the_result():
    """Without robust weights it does so by 0.44 mm."""
    cyst = (gaps(world_points(head()), np.array([40, 30, 0])) < 25) & head()["mask"].values
    water = np.float32([3e-3, 0, 0, 3e-3, 0, 3e-3])[:, None, None, None]
    target = head(1).assign(tensor=head(1).tensor.copy(data=np.where(cyst, water, head(1).tensor)))
    assert error(head().dti.register(target, "affine"), np.eye(4)) < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The registration is poor")
def test_even_unrelated_fibres_fold_nothing():
    axes = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 20, 20, 20, 3)), (0, 2, 2, 2, 0))
    first, second = (field(stick(each), affine=oblique((2, 2, 2))) for each in axes)
    assert 0 < first.dti.register(second).jacobian().min() < 0.3


def test_a_field_that_folds_is_smoothed_until_it_does_not():
    shift = np.zeros((3, 24, 24, 24), np.float32)
    shift[2, 10:13, 10:13, 10:12], shift[0] = 4, 0.25
    mended = deformation.unfolded(shift)
    points = np.random.default_rng(0).uniform(6, 18, (3, 20_000))
    volumes = [
        determinants(PointMap((Displacement(np.moveaxis(each, 0, -1), np.eye(4)),)).slopes(points)).min()
        for each in (shift, mended)
    ]
    assert volumes[0] < 0 < volumes[1] and np.array_equal(mended[:, :2], shift[:, :2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda ds: ds.s0.rename("noise") * 0 + np.random.default_rng(0).random(ds.s0.shape),
            "correlate by only",
        ),
        (lambda ds: ds.isel(z=[12, 13]), "only 2 slice"),
        (lambda ds: ds.assign_coords(z=ds.z * 0.5), "stretches"),
    ],
)
def test_a_poor_result_warns(spoil, words):
    with pytest.warns(dtxr.DtxrWarning, match=f"registration is poor.*{words}"):
        head().dti.register(spoil(head(1)), "affine")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda ds: ds.dti.register(ds, "syn"), dtxr.ParameterError, "Unknown model"),
        (lambda ds: ds.dti.register(ds, using="so"), dtxr.ParameterError, "Choose from tensor, s0"),
        (lambda ds: ds.dti.register(ds.s0.values), dtxr.ParameterError, "not ndarray"),
        (lambda ds: ds.dti.register("absent.nii.gz"), dtxr.FileError, "absent.nii.gz"),
        (
            lambda ds: ds.dti.register(ds.s0.rename("t1") * 0),
            dtxr.DatasetError,
            "only 0 voxels of the target",
        ),
        (
            lambda ds: ds.dti.register(ds.s0.rename("t1").expand_dims(volume=6)),
            dtxr.DatasetError,
            "open_tensor",
        ),
        (lambda ds: ds.dti.register(xr.Dataset({"a": ds.s0, "b": ds.s0})), dtxr.DatasetError, "a, b. Select"),
    ],
)
def test_what_cannot_be_registered_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(head())


def test_a_scans_transform_is_doubted_on_another_scan():
    transform = head().chunk().dti.register(placed(head(), POSE))
    other = placed(head(), pose((8, 0, 0)))
    with pytest.warns(dtxr.DtxrWarning, match="found for a scan with.*the same head"):
        other.dti.warp(transform)
    for own in (head().isel(x=slice(3, None, 2)), head().dti.resample(spacing=9), other.s0):
        own.dti.warp(transform)


def test_a_thresholded_fa_template_warns(maps):
    with pytest.warns(dtxr.DtxrWarning) as notes:
        maps.dti.register(maps.fa.where(maps.fa > 0.2, 0), "rigid")
    assert any("target has no low values" in str(note.message) for note in notes)
