import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import optimize

import dtxr
from tests import support
from tests.support import (
    SQUARE,
    UPPER,
    angle,
    data,
    fitted,
    matrices,
    no_compute,
    oblique,
    relative_error,
    scan,
)

METHODS = ["dual", "ols", "wls", "iwls", "nlls", "restore"]
NOT_POSITIVE, DROPPED, FAILED, REJECTED, CONSTRAINED = 1, 2, 4, 8, 16


def tiny(**options):
    return dtxr.phantom("helix", shape=10, **options).compute()


def dipy_fit(ds, where, method, **options):
    table = gradient_table(ds.bval.values, bvecs=ds.bvec.values, b0_threshold=0)
    return TensorModel(table, fit_method=method, **options).fit(ds.dwi.values[:, where].T.astype(float))


def clean_brain(ds, every=1):
    where = ds.mask.values & (ds.dwi.values > 0).all(axis=0)
    return where & (np.arange(where.size).reshape(where.shape) % every == 0)


def design(ds):
    g = ds.bvec.values
    return np.column_stack(
        [-ds.bval.values[:, None] * g[:, UPPER[0]] * g[:, UPPER[1]] * [1, 2, 2, 1, 2, 1], np.ones(len(g))]
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "table",
    [
        {"bvecs": dtxr.directions("westin")},
        {"bvecs": 30, "bvals": 3000},
        {
            "bvecs": dtxr.directions(21),
            "bvals": [45, 20, 5] + [700, 1500] * 9,
        },  # the b0s' own weighting counts
        {"bvecs": dtxr.directions(13), "bvals": [150] + [2500] * 12},
    ],
)
def test_recovers_a_noise_free_phantom(method, table):
    out = tiny(affine=oblique(), **table).dti.fit(method)
    assert relative_error(matrices(out.tensor), matrices(out.true_tensor)).max() < 2e-5
    np.testing.assert_allclose(out.s0, 1000, rtol=2e-5)
    assert not out["flags"].any() and "dwi" not in out and "volume" not in out.dims


def test_dual_is_westins_sum():
    ds = tiny(snr=20, bvecs=dtxr.directions(13), bvals=[0] + [700, 1400] * 6)
    beta = np.log(ds.dwi.values[0] / ds.dwi.values[1:]) / ds.bval.values[1:, None, None, None]
    ours, basis = matrices(ds.dti.fit("dual").tensor), dtxr.dual_basis(ds.bvec[1:])
    assert relative_error(ours, np.einsum("kzyx,kij->zyxij", beta, basis)).max() < 1e-5


@pytest.mark.parametrize(
    "name", ["philips-3mm/dwi", "philips-tiny-b/dwi", "siemens-sagittal/ap", "philips-2mm/dwi"]
)
def test_wls_agrees_with_dipy(name):
    where = clean_brain(scan(name), every=7)
    ours, theirs = fitted(name), dipy_fit(scan(name), where, "WLS")
    valid = ours["flags"].values[where] == 0
    assert (
        np.percentile(relative_error(matrices(ours.tensor)[where], theirs.quadratic_form)[valid], 99) < 1e-3
    )


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("name", ["philips-3mm/dwi", "siemens-sagittal/ap", "siemens-tilts/2axis_lps"])
def test_iwls_agrees_with_mrtrix(name, tmp_path):
    path = data(name + ".nii.gz")
    support.peer("dwi2tensor", path, tmp_path / "dt.nii", *support.fslgrad(path))
    theirs = dtxr.open_image(tmp_path / "dt.nii", like=scan(name)).values[[0, 3, 4, 1, 5, 2]]
    where = clean_brain(scan(name))
    ours = matrices(fitted(name, "iwls").tensor)[where]
    assert np.percentile(relative_error(ours, theirs[:, where].T[:, SQUARE]), 99) < 1e-3


def test_fa_agrees_with_the_scanners_own():
    ours = fitted("siemens-scanner-maps/dwi", "ols")
    theirs = dtxr.open_image(data("siemens-scanner-maps/scanner_FA.nii.gz"), like=ours).values
    where = clean_brain(scan("siemens-scanner-maps/dwi")) & (theirs > 0)
    assert np.corrcoef(ours.fa.values[where], theirs[where])[0, 1] >= 0.999


def test_storage_order_of_a_real_scan_changes_nothing():
    a, b = fitted("siemens-tilts/2axis"), fitted("siemens-tilts/2axis_lps")
    np.testing.assert_allclose(a.dti.affine, b.dti.affine, atol=1e-4)
    np.testing.assert_allclose(a.tensor.values, b.tensor.values, atol=2e-8)


@pytest.mark.parametrize(
    ("first", "second", "limit"),
    [
        ("siemens-tilts/ortho", "siemens-tilts/pitch", 7.5),
        ("siemens-tilts/ortho", "siemens-tilts/2axis", 7.5),
        ("siemens-sagittal/ap", "siemens-sagittal/ap_mosaic", 10),
    ],
)
def test_directions_agree_in_world_space(first, second, limit):
    a, b = fitted(first), fitted(second)
    where = a.fa.values > 0.4
    index = (
        nib.affines.apply_affine(np.linalg.inv(b.dti.affine), support.world_points(a)[where])
        .round()
        .astype(int)
    )
    index = tuple(np.clip(index[:, ::-1], 0, np.array(b.fa.shape) - 1).T)
    both = b.fa.values[index] > 0.4
    assert np.median(angle(support.principal(a)[where], support.principal(b)[index])[both]) < limit


@pytest.mark.parametrize("method", METHODS)
def test_bad_samples_are_dropped_voxel_by_voxel(method):
    ds = tiny(bvecs=20)
    clean = ds.dti.fit(method)
    for x, bad in enumerate([0, -5, np.nan, np.inf]):
        ds.dwi[5, 0, 0, x] = bad
    ds.dwi[:, 0, 1, 0] = 0  # nothing
    ds.dwi[:2, 0, 1, 1] = 0  # no b0
    ds.dwi[7:, 0, 1, 2] = np.nan  # five directions
    out = ds.dti.fit(method)
    assert (out["flags"][0, 0, :4] == DROPPED).all() and (out["flags"][0, 1, :3] == DROPPED | FAILED).all()
    assert out.tensor[:, 0, 1, :3].isnull().all() and out.s0[0, 1, :3].isnull().all()
    assert relative_error(matrices(out.tensor), matrices(out.true_tensor))[0, 0].max() < 1e-4
    untouched = out["flags"].values == 0
    assert untouched.sum() == 993
    np.testing.assert_array_equal(out.tensor.values[:, untouched], clean.tensor.values[:, untouched])


def test_background_noise_is_fitted_as_in_double_precision():
    ds = tiny(bvecs=12)
    ds.dwi[:] = np.exp(np.random.default_rng(0).normal(0, 1.5, ds.dwi.shape))
    x, log = design(ds), np.log(ds.dwi.values.astype(float)).reshape(13, -1).T
    level = log
    for _ in range(3):
        beta = np.einsum("nij,nj->ni", np.linalg.pinv(np.exp(level)[..., None] * x), np.exp(level) * log)
        level = beta @ x.T
    ours = matrices(ds.dti.fit("iwls").tensor).reshape(-1, 3, 3)
    assert np.isfinite(ours).all() and np.percentile(relative_error(ours, beta[:, SQUARE]), 99) < 1e-3


@pytest.mark.parametrize(
    ("volumes", "message"),
    [(slice(0, 7), "rank 4"), (slice(3, None), "cannot be told apart"), (slice(0, 3), "rank 0")],
)
def test_a_table_too_small_is_refused_before_any_compute(volumes, message):
    ds = dtxr.phantom("ring", shape=8).isel(volume=volumes)
    with no_compute(), pytest.raises(dtxr.GradientError, match=message):
        ds.dti.fit()


def test_nlls_agrees_with_dipy():
    ds = scan("philips-3mm/dwi")
    where = clean_brain(ds, every=61)
    ours = ds.assign(mask=(ds.mask.dims, where)).dti.fit("nlls")
    error = relative_error(matrices(ours.tensor)[where], dipy_fit(ds, where, "NLLS").quadratic_form)
    assert np.percentile(error[ours["flags"].values[where] == 0], 99) < 1e-3


@pytest.fixture(scope="module")
def spoiled():
    clean = scan("philips-2mm/dwi")
    clean = clean.assign(mask=(clean.mask.dims, clean_brain(clean, every=211)))
    return clean, clean.assign(
        dwi=clean.dwi * np.where(np.isin(np.arange(33), [7, 20]), 0.3, 1).astype("f4")[:, None, None, None]
    )


def test_restore_takes_its_noise_from_a_map():
    ds = dtxr.phantom("ring", shape=8, snr=20).compute()
    sigma = float(ds.dwi[0].max()) / 20
    noise = xr.where(ds.x < 0, sigma / 3, sigma).where(ds.z < ds.z[-1]).broadcast_like(ds.labels)
    found = ds.assign(noise=noise).dti.fit("restore", noise="noise").outliers
    low, high = (ds.dti.fit("restore", noise=level).outliers for level in (sigma / 3, sigma))
    assert low.sum() > 3 * high.sum()
    np.testing.assert_array_equal(found[:-1], low.where(ds.x < 0, high)[:-1])
    assert low[-1].any() and not found[-1].any()


def test_restore_shrugs_off_two_spoiled_volumes(spoiled):
    clean, bad = spoiled
    truth, robust = clean.dti.fit().dti.shape_measures().fa, bad.dti.fit("restore").dti.shape_measures()
    plain = bad.dti.fit().dti.shape_measures().fa
    assert abs(robust.fa - truth).median() < abs(plain - truth).median() / 3
    assert robust.outliers.where(robust.mask).median() >= 2
    assert ((robust["flags"] & REJECTED > 0) == (robust.outliers > 0)).all()


def test_restore_agrees_with_dipy(spoiled):
    _, bad = spoiled
    where = bad.mask.values
    ours = bad.dti.fit("restore").dti.shape_measures()
    theirs = dipy_fit(bad, where, "RESTORE")
    assert np.median(relative_error(matrices(ours.tensor)[where], theirs.quadratic_form)) < 1e-3
    assert np.corrcoef(ours.fa.values[where], theirs.fa)[0, 1] > 0.97


def test_restore_with_a_known_noise_level_finds_the_outlier():
    ds = tiny(snr=100)
    ds.dwi[10] += 300
    out = ds.dti.fit("restore", noise=10)
    assert (out.outliers >= 1).all() and out.outliers.mean() < 1.4
    assert relative_error(matrices(out.tensor), matrices(out.true_tensor)).mean() < 0.03


@pytest.mark.parametrize("directions", [6, 7, 8])
def test_restore_never_rejects_down_to_nothing(directions):
    out = tiny(snr=5, bvecs=directions).dti.fit("restore", noise=1e-3)
    assert np.isfinite(out.tensor).all() and out.outliers.max() <= directions - 6


@pytest.mark.parametrize("method", METHODS)
def test_positive_changes_only_invalid_voxels(method):
    ds = tiny(snr=4, bvecs=9)
    free, held = ds.dti.fit(method), ds.dti.fit(method, positive=True)
    invalid = free["flags"].values & NOT_POSITIVE > 0
    assert 50 < invalid.sum() < 950 and not (held["flags"] & NOT_POSITIVE).any()
    assert np.linalg.eigvalsh(matrices(held.tensor)).min() >= 0
    np.testing.assert_array_equal(held["flags"].values & CONSTRAINED > 0, invalid)
    np.testing.assert_array_equal(held.tensor.values[:, ~invalid], free.tensor.values[:, ~invalid])


@pytest.mark.parametrize("method", ["ols", "nlls"])
def test_positive_is_the_constrained_optimum(method):
    ds = tiny(snr=4, bvecs=9)
    held, x = ds.dti.fit(method, positive=True), design(ds)
    for index in np.argwhere(held["flags"].values & CONSTRAINED)[:8]:
        signal = ds.dwi.values[(slice(None), *index)].astype(float)

        def error(six, log_s0, signal=signal):
            log = x @ np.r_[six, log_s0]
            return log - np.log(signal) if method == "ols" else (np.exp(log) - signal) / 1000

        best = optimize.least_squares(
            lambda p: error((p[:9].reshape(3, 3) @ p[:9].reshape(3, 3).T)[UPPER] / 1000, p[9]),
            [*np.eye(3).ravel(), 7.0],
            ftol=1e-12,
        )
        ours = (
            error(held.tensor.values[(slice(None), *index)], np.log(held.s0.values[tuple(index)])) ** 2
        ).sum()
        assert ours == pytest.approx(2 * best.cost, rel=1e-3)


@pytest.mark.parametrize("flip", [False, True])
def test_grad_dev_removes_the_bias_of_gradient_nonlinearity(flip, tmp_path):
    affine = oblique(flip=flip)
    path, tensors = support.save_scan(tmp_path, affine=affine)
    nine = np.random.default_rng(1).uniform(-0.1, 0.1, (*tensors.shape[:3], 9))
    bent = np.einsum(
        "...rc,cv->...vr",
        np.eye(3) + nine.reshape(*nine.shape[:3], 3, 3).swapaxes(-1, -2),
        np.loadtxt(tmp_path / "dwi.bvec"),
    )
    world = bent * [1 if flip else -1, 1, 1] @ (affine[:3, :3] / (2.0, 2.5, 3.0)).T
    nib.save(
        nib.Nifti1Image(np.exp(-1000 * np.einsum("...vi,...ij,...vj->...v", world, tensors, world)), affine),
        path,
    )
    nib.save(nib.Nifti1Image(nine, affine), tmp_path / "grad_dev.nii.gz")
    ds = dtxr.open_dwi(path, chunks=2)
    corrected = ds.dti.fit(grad_dev=tmp_path / "grad_dev.nii.gz", residuals=True)
    support.assert_truth(corrected, tensors, affine)
    assert corrected.residual.max() < 1e-5
    assert relative_error(matrices(ds.dti.fit().tensor), matrices(corrected.tensor)).mean() > 0.05


def test_residuals_show_the_noise_and_a_dropped_slice():
    sagittal = nib.affines.from_matvec(2.0 * np.eye(3)[:, [1, 2, 0]])
    ds = tiny(snr=50, affine=sagittal)
    assert ds.dti.fit(residuals=True).residual.mean() == pytest.approx(20 * np.sqrt(26 / 33), rel=0.05)
    ds.dwi[12, :, :, 4] *= 0.2
    by_slice = ds.chunk(z=3).dti.fit(residuals=True).slice_residual.compute()
    assert by_slice.dims == ("volume", "x") and by_slice[12, 4] == by_slice.max() > 10 * by_slice.median()


def test_adc_from_three_directions_is_the_mean_diffusivity():
    ds = tiny(bvecs=np.eye(3))
    np.testing.assert_allclose(
        ds.dti.adc().adc, np.trace(matrices(ds.true_tensor), axis1=-1, axis2=-2) / 3, rtol=1e-5
    )
    with pytest.raises(dtxr.GradientError, match="two different b-values"):
        ds.isel(volume=slice(1, None)).dti.adc()


@pytest.mark.parametrize("method", ["wls", "restore"])
def test_a_residual_counts_only_the_samples_that_the_fit_used(method):
    ds = tiny(snr=50)
    ds.dwi[[5, 9, 14], 2, 3, 4] = [0, -300, np.inf]
    ds.dwi[20, 2, 3, 4] *= 3
    maps = ds.dti.fit(method, residuals=True, noise=20 if method == "restore" else None)
    voxel, used = maps.isel(z=2, y=3, x=4), np.ones(33, bool)
    used[[5, 9, 14, 20] if method == "restore" else [5, 9, 14]] = False
    errors = ds.dwi.values[:, 2, 3, 4] - np.exp(design(ds) @ np.r_[voxel.tensor, np.log(voxel.s0)])
    assert voxel.residual == pytest.approx(np.sqrt(np.mean(errors[used] ** 2)), rel=1e-4)
    assert maps.slice_residual[[5, 9, 14], 2].max() < 25


@pytest.mark.parametrize(("sigmas", "rejected"), [(2.6, 0), (3.4, 1)])
def test_restore_rejects_from_three_standard_deviations(sigmas, rejected):
    ds = tiny(bvecs=60).isel(z=[5])
    ds.dwi[20] += 10 * sigmas
    assert (ds.dti.fit("restore", noise=10).outliers == rejected).all()


def test_adc_takes_a_b0_that_is_labelled_low_and_has_no_direction_as_unweighted():
    ds = tiny(bvecs=np.eye(3))
    labelled = ds.assign_coords(bval=ds.bval.copy(data=[40.0, 1000, 1000, 1000]))
    np.testing.assert_array_equal(labelled.dti.adc().adc, ds.dti.adc().adc)
