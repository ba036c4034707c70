"""Peaks and ODFs turn with the tissue."""

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import polar

import dtxr
from dtxr.kernels.fibers.harmonics import basis, half_sphere
from tests.cohort import people, tools
from tests.fibers.known import AFFINES, fibers_of, last, lobes, unit
from tests.fibers.simulation import crossings, scan_of, signal_of, table
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.support import angle, no_compute, peer, principal, world_points

TWO = unit(np.array([[1, 0.4, -0.3], [-0.2, 0.7, 0.9]]))
SHAPE = (7, 8, 9)
TURN = pose([20, -35, 50])[:3, :3]
SHEAR = np.array([[1.2, 0.3, 0], [0, 0.85, 0.1], [0.05, 0, 1]]) @ TURN
MIRROR = TURN * [-1, 1, 1]


def about_centre(linear, ds):
    centre, matrix = world_points(ds).mean(axis=(0, 1, 2)), np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, centre - linear @ centre
    return matrix


def warped(ds, linear, **options):
    return ds.dti.warp(by_matrix(about_centre(linear, ds), ds), **options)


def present(array, *dims):
    """(voxels, *dims*)"""
    values = last(array, *dims)
    values = values[np.isfinite(values).reshape(*values.shape[:3], -1).any(axis=-1)]
    assert len(values) > 100
    return values


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1)


@pytest.mark.parametrize("affine", AFFINES)
@pytest.mark.parametrize("linear", [TURN, SHEAR, MIRROR])
def test_peaks_and_their_samples_follow_the_matrix(affine, linear):
    ds = fibers_of(TWO, affine, SHAPE)
    out, truth = warped(ds, linear), unit(TWO @ linear.T)
    directions = present(out.peak_direction, "peak", "axis")
    assert angle(directions[:, :2], truth).max() < 1e-3 and np.isnan(directions[:, 2]).all()
    np.testing.assert_allclose(np.linalg.norm(directions[:, :2], axis=-1), 1, atol=1e-6)
    samples = present(out.posterior_direction, "posterior_sample", "peak", "axis")
    assert angle(samples[:, :, :2], truth).max() < 1e-3
    for name in ds.data_vars:
        assert out[name].attrs == ds[name].attrs and out[name].dims == ds[name].dims


def test_a_peak_keeps_its_own_weight_and_cone():
    fibers = crossings(70, SHAPE)
    ds = fibers_of(fibers, weights=0.1 + fibers[..., 0] ** 2)
    ds["own"] = 2 * ds.peak_weight
    for out, linear in (
        (warped(ds, SHEAR, interpolation="trilinear"), SHEAR),
        (ds.dti.resample(spacing=1.7), np.eye(3)),
    ):
        before = unit(last(out.peak_direction, "peak", "axis") @ np.linalg.inv(linear).T)
        weights = 0.1 + before[..., 0] ** 2
        assert np.isfinite(weights).sum() > 200 and np.isnan(weights[..., 0]).any() == (linear is SHEAR)
        for found in (out.peak_weight, 2 - out.peak_cone / 10, out.posterior_weight[0], out.own / 2):
            np.testing.assert_allclose(last(found, "peak"), weights, atol=1e-5)


@pytest.mark.parametrize("order", [2, 8, 16])
@pytest.mark.parametrize("linear", [TURN, MIRROR])
def test_any_odf_is_turned_exactly(order, linear):
    ds = fibers_of(TWO, AFFINES[1], SHAPE, order=order)
    own = np.random.default_rng(0).normal(size=ds.sizes["coefficient"])
    ds.odf.values[:] = own[:, None, None, None]
    points = half_sphere(200)
    after = present(warped(ds, linear).odf, "coefficient") @ basis(points @ linear.T, order).T
    assert np.abs(after - basis(points, order) @ own).max() < 1e-4


def test_lobes_follow_a_shear_and_keep_their_integral():
    ds = fibers_of(TWO, shape=SHAPE)
    out = warped(ds, SHEAR)
    odfs, truth = present(out.odf, "coefficient"), lobes(unit(TWO @ SHEAR.T))
    assert distance(odfs, truth).max() < 0.15 < 0.3 < distance(lobes(TWO @ polar(SHEAR)[0].T), truth)
    np.testing.assert_allclose(odfs[:, 0], truth[0], rtol=1e-5)


def test_finite_strain_takes_only_the_rotation():
    out = warped(fibers_of(TWO, shape=SHAPE), SHEAR, reorient="finite_strain")
    truth = TWO @ polar(SHEAR)[0].T
    assert angle(present(out.peak_direction, "peak", "axis")[:, :2], truth).max() < 1e-3
    assert distance(present(out.odf, "coefficient"), lobes(truth)).max() < 1e-5


def test_a_nonlinear_warp_turns_each_voxel_by_its_own_jacobian():
    ds = fibers_of(TWO, AFFINES[1], (12, 12, 12))
    out = ds.dti.warp(by_field(waves, ds)).isel({dim: slice(2, -2) for dim in "xyz"})
    points, steps = world_points(out)[..., None, :], 1e-3 * np.eye(3)
    back = np.eye(3) + ((waves(points + steps) - waves(points - steps)) / 2e-3).swapaxes(-1, -2)
    truth = unit(TWO @ np.linalg.inv(back).swapaxes(-1, -2))
    assert np.median(angle(truth, TWO)) > 5
    assert np.nanmax(angle(last(out.peak_direction, "peak", "axis")[..., :2, :], truth)) < 0.5
    errors = distance(last(out.odf, "coefficient"), lobes(truth))
    assert np.nanmedian(errors) < 0.4 * np.median(distance(lobes(TWO), lobes(truth)))


def test_where_a_warp_flattens_space_no_weight_is_left_without_a_direction():
    ds = fibers_of(TWO, np.eye(4), SHAPE)
    out = ds.dti.warp(by_field(lambda points: (4 - points) * [1, 0, 0], ds)).isel(x=slice(1, -1))
    assert all(array.isnull().all() for array in out.data_vars.values())


def by_mrtransform(ds, linear, folder):
    (image,) = ds[["odf"]].dti.export(folder, convention="mrtrix")
    np.savetxt(folder / "back.txt", np.linalg.inv(about_centre(linear, ds)))
    options = ["-template", image, "-interp", "nearest", "-oversample", 1, "-reorient_fod", "yes"]
    peer("mrtransform", image, folder / "moved.mif", "-linear", folder / "back.txt", *options)
    return dtxr.open_odf(folder / "moved.mif", like=ds).compute()


def by_dwi2fod(fibers, folder):
    """The ODFs of a signal without noise, by the true response."""
    bvals, bvecs = table()
    signal = signal_of(fibers, bvals, bvecs).transpose(2, 1, 0, 3).astype(np.float32)
    nib.save(nib.Nifti1Image(signal, AFFINES[0]), folder / "dwi.nii")
    np.savetxt(folder / "grad.b", np.c_[bvecs, bvals])
    points = half_sphere(1000)
    response = np.linalg.lstsq(basis(points, 12), signal_of(np.eye(3)[2:], 3000, points))[0]
    np.savetxt(folder / "response.txt", [response[[0, 3, 10, 21, 36]]])
    files = [folder / name for name in ("dwi.nii", "response.txt", "fod.mif")]
    peer("dwi2fod", "csd", *files, "-grad", folder / "grad.b", "-nthreads", 0)
    return dtxr.open_odf(files[-1]).compute()


def test_mrtransform_turns_alike(tmp_path):
    ds = fibers_of(crossings(70, SHAPE), AFFINES[1])
    ours, theirs = warped(ds, TURN, interpolation="nearest"), by_mrtransform(ds, TURN, tmp_path)
    errors = distance(last(ours.odf, "coefficient"), last(theirs.odf, "coefficient"))
    assert np.isfinite(errors).sum() > 200 and np.nanmax(errors) < 1e-3


@pytest.mark.slow
def test_a_shear_gives_the_odfs_of_sheared_tissue_as_closely_as_mrtransform(tmp_path):
    """Its lobes are wider than ours, so the two differ, and each is held to the truth."""
    fibers = crossings(70, SHAPE)
    ds = by_dwi2fod(fibers, tmp_path)
    ours, theirs = warped(ds, SHEAR, interpolation="nearest"), by_mrtransform(ds, SHEAR, tmp_path)
    inside = last(ours.gfa.notnull() & theirs.gfa.notnull())
    number = warped(ds.gfa.copy(data=np.arange(ds.gfa.size).reshape(SHAPE)).rename("n"), SHEAR).values
    moved = unit(fibers.reshape(-1, 2, 3)[number] @ SHEAR.T)
    truth = last(by_dwi2fod(moved, tmp_path).odf, "coefficient")[inside]
    errors = [np.median(distance(last(each.odf, "coefficient")[inside], truth)) for each in (ours, theirs)]
    assert inside.sum() > 200 and errors[0] < min(errors[1], 0.2)


def test_gfa_is_that_of_the_new_odfs():
    ds = fibers_of(crossings(70, SHAPE))
    for out in (warped(ds, SHEAR), ds.dti.resample(spacing=4)):
        values = present(out.odf, "coefficient") @ basis(half_sphere(3000), 8).T
        np.testing.assert_allclose(present(out.gfa), values.std(1) / np.sqrt((values**2).mean(1)), atol=1e-3)


@pytest.mark.slow
def test_it_is_lazy_keeps_to_the_mask_and_goes_by_names():
    ds = fibers_of(crossings(70, SHAPE))
    ds["mask"] = ds.gfa.notnull() & (ds.x < ds.x[6])
    transform = by_field(waves, ds)
    whole = ds.dti.warp(transform)
    assert (whole.odf[0].notnull() == whole.mask).all() and (
        whole.peak_weight[0].notnull() == whole.mask
    ).all()
    odd = ds.isel(coefficient=slice(None, None, -1), axis=[1, 2, 0]).transpose("x", "axis", ...)
    with no_compute():
        lazy = odd.expand_dims(subject=2).chunk(z=3, coefficient=7, peak=1).dti.warp(transform)
    xr.testing.assert_equal(lazy.isel(subject=1), whole)


def test_parts_are_right_or_refused():
    ds = fibers_of(crossings(70, SHAPE))
    transform = by_matrix(about_centre(SHEAR, ds), ds)
    whole = ds.dti.warp(transform)
    for name, part in [
        ("odf", {}),
        ("odf", {"coefficient": 0}),
        ("peak_direction", {}),
        ("peak_direction", {"peak": 1}),
        ("peak_weight", {"peak": 0}),
        ("posterior_direction", {"posterior_sample": 1, "peak": [1]}),
    ]:
        xr.testing.assert_allclose(ds[name].isel(part).dti.warp(transform), whole[name].isel(part))
    xr.testing.assert_equal(ds.odf.rename("own").dti.warp(transform), whole.odf)
    for part in (
        ds.odf.isel(coefficient=3),
        ds.odf.isel(coefficient=0, drop=True),
        ds.odf.isel(coefficient=slice(1, 7)),
        ds.odf.drop_vars("coefficient"),
        ds.peak_direction.isel(axis=0),
        ds.peak_direction.isel(axis=[0, 1, 1]),
    ):
        with pytest.raises(dtxr.DatasetError, match=r"can turn .* only with.*Select afterwards"):
            part.dti.warp(transform)
    fine = ds.dti.resample(spacing=2)
    for name, part in (("odf", {"coefficient": 3}), ("peak_direction", {"axis": 0})):
        xr.testing.assert_allclose(ds[name].isel(part).dti.resample(spacing=2), fine[name].isel(part))


def test_a_signal_that_was_kept_moves_only_rigidly():
    ds = scan_of(np.broadcast_to(TWO, (*SHAPE, 2, 3)), count=12)
    ds["odf"] = fibers_of(TWO, shape=SHAPE).odf
    assert distance(present(warped(ds, TURN).odf, "coefficient"), lobes(TWO @ TURN.T)).max() < 1e-5
    with pytest.raises(dtxr.DatasetError, match=r"only rigidly.*keep_signal"):
        warped(ds, SHEAR)


@pytest.mark.slow
def test_a_cohort_normalizes_the_fibres_in_its_store(tmp_path):
    def with_fibers(ds):
        maps = ds.dti.auto_mask().dti.fit().compute()
        first = np.nan_to_num(principal(maps), nan=1)
        fibers = fibers_of(np.stack([first, first], axis=-2)).drop_vars([*"xyz", "grid"])
        return maps.merge(fibers, compat="override").dti.shape_measures()

    scans = dtxr.open_cohort([people.put_person(tmp_path, "ann", people.placed((0, 20, 14), size=1.1))])
    assert tools.run(scans, with_fibers, tmp_path / "native.zarr") == "d"
    with people.in_this_process():
        native = dtxr.open_cohort(tmp_path / "native.zarr")
        native.normalize(people.truth(), tmp_path / "common.zarr", model="affine", progress=False)
    out, white = dtxr.open_zarr(tmp_path / "common.zarr", group="ann"), people.truth().fa.values > 0.5
    truth = principal(people.truth())[white]
    assert np.median(angle(last(out.peak_direction[0], "axis")[white], truth)) < 3
    assert np.median(distance(last(out.odf, "coefficient")[white], lobes(truth[:, None], [1]))) < 0.2
