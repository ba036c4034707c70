"""Values and directions after `warp` and `resample`, against closed forms and MRtrix3."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, ndimage

import dtxr
from dtxr.model.grid import Grid
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.support import (
    angle,
    field,
    fslgrad,
    matrices,
    oblique,
    peer,
    principal,
    random_tensors,
    relative_error,
    stick,
    world_points,
)

SHEAR = np.array([[1, 0.6, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
MAPS = {
    "turn": pose((20, -35, 50), (3, 1, -2)),
    "shear": pose((0, 25, 10)) @ SHEAR @ np.diag([1.2, 0.9, 1, 1]),
    "mirror": pose((10, 0, 30)) @ SHEAR @ np.diag([-1, 1, 1, 1]),
}


def box(shape=(12, 11, 10), spacing=(2.0, 2.5, 3.0), flip=False, tilt=True):
    """A grid about the origin, as a file of either determinant gives it."""
    affine = oblique(spacing, flip) if tilt else np.diag([*spacing, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return xr.Dataset(coords=Grid.from_source(shape, affine).coords())


def tensors_on(grid, tensors):
    return field(tensors, Grid.of(grid).shape, grid.dti.affine).assign_coords(grid.coords)


def map_on(grid, values, name="map"):
    return xr.DataArray(values, grid.coords, ("z", "y", "x"), name)


def turned(tensor, f, reorient):
    """Alexander's two methods, by SciPy's polar and QR decompositions."""
    if reorient == "finite_strain":
        turn = linalg.polar(f)[0]
        return turn @ tensor @ turn.T
    values, vectors = np.linalg.eigh(tensor)
    axes = linalg.qr(f @ vectors[:, ::-1])[0]
    return axes * values[::-1] @ axes.T


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("reorient", ["ppd", "finite_strain"])
@pytest.mark.parametrize("name", MAPS)
def test_tensors_turn_as_the_closed_form_says(name, reorient, flip):
    tensor = random_tensors((1,), seed=3)[0]
    ds = tensors_on(box(flip=flip), tensor)
    target = box((9, 8, 7), (3, 2, 2.2), flip=not flip, tilt=flip)
    found = matrices(ds.dti.warp(by_matrix(MAPS[name], ds, target), reorient=reorient).tensor)
    found = found[np.isfinite(found).all(axis=(-2, -1))]
    assert len(found) > 300
    assert relative_error(found, turned(tensor, MAPS[name][:3, :3], reorient)).max() < 1e-5


def test_a_shear_turns_only_the_fibres_that_cross_it_unless_by_finite_strain():
    def direction(fibre, **options):
        ds = tensors_on(box(), stick(fibre))
        return principal(ds.dti.warp(by_matrix(SHEAR, ds), **options))[5, 5, 5]

    assert angle(direction([1, 0, 0]), np.array([1, 0, 0])) < 0.01
    assert angle(direction([0, 1, 0]), np.array([0.6, 1, 0])) < 0.01
    assert angle(direction([0, 1, 0], reorient="finite_strain"), np.array([0.3, 1, 0])) < 0.01


@pytest.mark.parametrize("inverse", [False, True])
def test_fibres_follow_a_bend(inverse):
    """Lines along x become y = c − 3 sin(x / 9), and by the inverse y = c + 3 sin(x / 9)."""
    ds = tensors_on(box((24, 14, 8), (1.5, 2, 2)), stick([1, 0, 0]))
    bend = by_field(
        lambda p: 3 * np.sin(p[..., :1] / 9) * [0, 1, 0], box((50, 44, 36), (1, 1, 1), tilt=False)
    )
    found = principal(ds.dti.warp(bend.inverse if inverse else bend, like=ds))
    slope = (1 if inverse else -1) * np.cos(world_points(ds)[..., :1] / 9) / 3
    errors = angle(found, slope * [0, 1, 0] + [1, 0, 0])
    assert np.isfinite(errors).mean() > 0.7 and np.nanmax(errors) < 0.2


@pytest.mark.parametrize("flip", [False, True])
def test_each_voxel_shows_the_point_that_the_transform_says(flip):
    source, target = box((30, 26, 22), flip=flip), box((9, 10, 11), (1.5, 2, 1.8), tilt=False)
    ramp = map_on(source, world_points(source) @ [1.0, -2, 3])
    points = world_points(target)
    matrix = MAPS["turn"]
    moved = ramp.dti.warp(by_matrix(matrix, source, target))
    np.testing.assert_allclose(moved, (points - matrix[:3, 3]) @ matrix[:3, :3] @ [1, -2, 3], atol=1e-3)
    bent = dtxr.warp(ramp, by_field(waves, source, target))
    np.testing.assert_allclose(bent, (points + waves(points)) @ [1, -2, 3], atol=1e-3)
    np.testing.assert_allclose(ramp.dti.resample(like=target), points @ [1, -2, 3], atol=1e-3)


def test_slabs_join_up(monkeypatch):
    ds = tensors_on(box(), random_tensors((10, 11, 12)))
    whole = ds.dti.warp(by_field(waves, ds))
    monkeypatch.setattr("dtxr.ops.registration.lazy._SLAB", 400)
    slabs = ds.chunk().dti.warp(by_field(waves, ds))
    assert slabs.chunksizes["z"] == (3, 3, 3, 1)
    xr.testing.assert_identical(slabs.compute(), whole)


@pytest.mark.parametrize("spacing", [1.1, 5])
def test_nothing_bleeds_across_the_edge_of_the_mask(spacing):
    grid, tensor = box(), stick([1, 2, 3])
    inside = np.linalg.norm(world_points(grid), axis=-1) < 10
    ds = tensors_on(grid, np.where(inside[..., None, None], tensor, 9 * np.eye(3)))
    ds = ds.assign(mask=map_on(grid, inside), s0=map_on(grid, np.where(inside, 700.0, 0)))
    out = ds.dti.warp(by_matrix(MAPS["turn"], ds), spacing=spacing)
    mask = out["mask"].values
    assert mask.sum() * spacing**3 == pytest.approx(inside.sum() * 15, rel=0.15)
    assert (np.isfinite(out.tensor) == mask).all() and (np.isfinite(out.s0) == mask).all()
    assert (
        relative_error(matrices(out.tensor)[mask], turned(tensor, MAPS["turn"][:3, :3], "ppd")).max() < 1e-5
    )
    np.testing.assert_allclose(out.s0.values[mask], 700, rtol=1e-5)


def test_a_chain_interpolates_once():
    grid = box()
    noise = map_on(grid, np.random.default_rng(0).normal(size=(10, 11, 12)))
    there = by_field(waves, grid).then(by_matrix(MAPS["turn"], grid))
    np.testing.assert_allclose(noise.dti.warp(there.then(there.inverse)), noise, atol=5e-3)
    assert abs(noise.dti.warp(there).dti.warp(there.inverse) - noise).max() > 1


def test_larger_voxels_average_what_they_cover():
    grid = box((45, 9, 9), (1, 1, 1), tilt=False)
    stripes = map_on(grid, np.broadcast_to(0.5 + np.arange(45) % 2, (9, 9, 45)))
    np.testing.assert_allclose(stripes.dti.resample(spacing=(5, 1, 1)), 1, atol=0.03)
    shrunk = stripes.dti.warp(by_matrix(np.diag([0.2, 1, 1, 1]), grid))
    assert shrunk.count() == 9**3 and abs(shrunk - 1).max() < 0.03
    np.testing.assert_array_equal(stripes.dti.resample(spacing=(1, 3, 3)).round(4), stripes[:3, :3])


@functools.cache
def ring(flip=False):
    affine = oblique((2, 2, 2), flip)
    affine[:3, 3] = -affine[:3, :3] @ [13.5, 13.5, 7.5]
    ds = dtxr.phantom("ring", shape=(28, 28, 16), affine=affine, bvecs=12).compute()
    return ds.assign(mask=ds.dwi[0].reset_coords(drop=True) > 0)


@pytest.mark.parametrize("flip", [False, True])
def test_a_rigid_move_before_the_fit_equals_one_after_it(flip):
    ds, matrix = ring(flip), pose((40, -10, 15), (1, 2, 0))
    move = by_matrix(matrix, ds, box((26, 26, 24), (2, 2, 2), tilt=False))
    early, late = ds.dti.warp(move).dti.fit(), ds.dti.fit().dti.warp(move)
    fibre = late.dti.shape_measures("fa").fa.values > 0.6
    assert fibre.sum() > 300 and (early["mask"] == late["mask"]).all()
    assert np.percentile(angle(principal(early), principal(late))[fibre], 95) < 1
    assert np.median(relative_error(matrices(early.tensor), matrices(late.tensor))[fibre]) < 0.02
    assert np.nanmax(relative_error(matrices(late.true_tensor), matrices(late.tensor))) < 1e-3
    around = np.cross(matrix[:3, 2], world_points(late) - matrix[:3, 3])
    assert np.median(angle(principal(early), around)[fibre]) < 1


@pytest.mark.parametrize("flip", [False, True])
def test_values_and_gradients_are_those_of_mrtransform(flip, tmp_path):
    target = box((16, 18, 14), (1.8, 1.9, 1.7), flip=not flip, tilt=not flip)
    ds, matrix = ring(flip)[["dwi", "bvec"]], pose((25, -10, 15), (1, 2, 0))
    ds["dwi"] = ds.dwi + 50
    dtxr.save_dwi(ds, scan := tmp_path / "dwi.nii")
    (template,) = map_on(target, np.ones(Grid.of(target).shape)).dti.export(tmp_path)
    np.savetxt(tmp_path / "back.txt", np.linalg.inv(matrix))
    options = ["-linear", tmp_path / "back.txt", "-template", template, "-interp", "linear", "-oversample", 1]
    peer("mrtransform", scan, *fslgrad(scan), *options, "-reorient_fod", "no", "-nan", tmp_path / "out.mif")
    theirs = dtxr.open_dwi(tmp_path / "out.mif").compute()
    ours = dtxr.open_dwi(scan).dti.warp(by_matrix(matrix, ds, target), like=template).compute()
    np.testing.assert_allclose(ours.bvec, theirs.bvec, atol=1e-5)
    inner = ndimage.binary_erosion(np.isfinite(theirs.dwi[0].values))
    assert inner.sum() > 1000
    np.testing.assert_allclose(ours.dwi.values[:, inner], theirs.dwi.values[:, inner], rtol=1e-3)
    one = ds.dwi[3].reset_coords("bval", drop=True).rename("map").dti.warp(by_matrix(matrix, ds, target))
    np.testing.assert_allclose(one.values[inner], theirs.dwi.values[3, inner], rtol=1e-3)


def test_a_missing_sample_does_not_darken_its_neighbours():
    ds = ring()[["dwi", "bvec"]]
    ds["dwi"] = xr.full_like(ds.dwi, 500).where((ds.z != ds.z[8]) | (ds.bval == 0), 0)
    out = ds.dti.warp(by_matrix(pose((9, 0, 0)), ds))
    assert set(np.unique(out.dwi.round(2))) == {0, 500} and (out.dwi[1] == 0).sum() > (out.dwi[0] == 0).sum()
