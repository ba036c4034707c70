import functools

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats

import dtxr
from dtxr.kernels.cleaning.rician import channel_noise, without_floor
from tests.support import data, no_compute, peer, scan

SHAPE = (26, 28, 20)


@functools.cache
def phantom(snr=None, bvecs=30, bvals=1000):
    return dtxr.phantom("head", shape=SHAPE, snr=snr, bvecs=bvecs, bvals=bvals).compute()


def noise(shape, volumes=16):
    """Pure noise of σ = 10 about 100, on a grid (x, y, z)."""
    signal = np.random.default_rng(0).normal(100, 10, (*shape, volumes))
    bvecs = np.vstack([np.zeros(3), dtxr.directions(15)[np.arange(volumes - 1) % 15]])
    return dtxr.from_arrays(signal, np.eye(4), [0] + [1000] * (volumes - 1), bvecs, bvec_frame="world")


@pytest.mark.parametrize(("snr", "bvecs", "left"), [(20, 30, 0.45), (50, 12, 0.65), (30, 60, 0.35)])
def test_finds_the_noise_of_a_phantom_and_removes_most(snr, bvecs, left):
    ds, truth = phantom(snr, bvecs), phantom(None, bvecs)
    clean, tissue = ds.assign(mask=ds.labels > 0).dti.denoise(), ds.labels.values > 0
    # Magnitudes spread less in the background, so it must be masked or its floor be known.
    for found in (clean, ds.dti.denoise(rician=True)):
        assert np.median(found.noise.values[tissue]) == pytest.approx(1000 / snr, rel=0.05)
    before, after = ((d.dwi - truth.dwi).values[:, tissue].std() for d in (ds, clean))
    assert after < left * before


def test_follows_noise_that_varies_across_the_image():
    truth = phantom()
    sigma = xr.DataArray(np.linspace(15, 45, SHAPE[0]), dims="x")
    ds = truth.assign(
        dwi=truth.dwi + sigma * truth.dwi.copy(data=np.random.default_rng(0).normal(size=truth.dwi.shape))
    )
    np.testing.assert_allclose(ds.dti.denoise().noise.median(["z", "y"])[2:-2], sigma[2:-2], rtol=0.05)


def test_leaves_a_scan_without_noise_as_it_is():
    clean = phantom().dti.denoise()
    assert abs(clean.dwi - phantom().dwi).max() < 1 and clean.noise.max() < 0.1


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    "name",
    ["philips-3mm/dwi", "siemens-scanner-maps/dwi", "philips-2mm/dwi"],
)
def test_agrees_with_dwidenoise(name, tmp_path):
    slab = scan(name).isel(z=slice(18, 25), x=slice(25, 50), y=slice(25, 50))
    ds, brain = slab.drop_vars("mask"), slab["mask"].values
    dtxr.save_dwi(ds, tmp_path / "in.nii")
    peer(
        "dwidenoise",
        tmp_path / "in.nii",
        tmp_path / "out.nii",
        "-noise",
        tmp_path / "noise.nii",
        "-extent",
        5,
    )
    signal, sigma = (dtxr.open_image(tmp_path / file, like=ds).values for file in ("out.nii", "noise.nii"))
    clean = ds.dti.denoise()
    assert np.nanmedian(clean.noise.values[brain] / sigma[brain]) == pytest.approx(1, abs=0.05)

    # It uses one patch for a voxel, so the yardstick for the signal is how it differs from itself.
    peer("dwidenoise", tmp_path / "in.nii", tmp_path / "other.nii", "-extent", "7,7,3")
    other = dtxr.open_image(tmp_path / "other.nii", like=ds).values
    ours, own, raw = ((s - signal)[:, brain].std() for s in (clean.dwi.values, other, ds.dwi.values))
    assert ours < own < raw


@pytest.mark.parametrize(
    ("shape", "volumes", "patch"),
    [
        ((20, 20, 20), 16, [5, 5, 5]),
        ((20, 20, 20), 124, [5, 5, 5]),
        ((20, 20, 20), 125, [7, 7, 7]),
        ((20, 20, 2), 60, [7, 7, 2]),
        ((20, 20, 1), 60, [9, 9, 1]),
        ((4, 3, 2), 60, [4, 3, 2]),
    ],
)
def test_the_patch_has_more_voxels_than_there_are_volumes(shape, volumes, patch):
    assert f"size={patch}" in noise(shape, volumes).dti.denoise().history


@pytest.mark.parametrize(
    ("shape", "volumes", "patch"),
    [((13, 12, 1), 16, None), ((9, 10, 11), 60, 3), ((11, 6, 5), 16, (7, 5, 1))],
)
def test_every_voxel_is_reached_with_any_patch(shape, volumes, patch):
    ds = noise(shape, volumes).compute()
    clean = ds.dti.denoise(size=patch)
    assert clean.noise.notnull().all() and float(clean.noise.mean()) == pytest.approx(10, rel=0.05)
    assert clean.dwi.std() < 4
    xr.testing.assert_identical(ds.chunk(x=1).dti.denoise(size=patch).compute(), clean)


@pytest.mark.parametrize("chunks", [{"z": 13}, {"y": 14, "x": 12}, {"z": 12, "y": 1, "volume": 5}])
def test_is_the_same_to_the_bit_for_any_chunks(chunks):
    ds = noise((26, 39, 27)).compute()
    xr.testing.assert_identical(ds.chunk(chunks).dti.denoise().compute(), ds.dti.denoise())


@pytest.mark.parametrize("rician", [False, True])
def test_voxels_that_are_blank_or_outside_take_no_part(rician):
    ds = noise((16, 12, 10)).compute()
    inside = (ds.x > 5) & ((ds.y != 6) | (ds.z != 4))
    masked = ds.assign(dwi=ds.dwi.where(inside, 1e6), mask=inside)
    expected = masked.dti.denoise(rician=rician)
    assert float(expected.noise.mean()) == pytest.approx(10, rel=0.05)
    one_hole = ds.dwi.where(inside | (ds.bval > 0), np.inf)
    for given in (
        masked,
        *(ds.assign(dwi=d) for d in (ds.dwi.where(inside, 0), ds.dwi.where(inside), one_hole)),
    ):
        clean = given.dti.denoise(rician=rician)
        xr.testing.assert_equal(clean.dwi, expected.dwi.where(inside, given.dwi))
        xr.testing.assert_equal(clean.noise, expected.noise.where(inside))


def test_a_voxel_without_neighbours_keeps_its_values():
    ds = noise((20, 8, 8)).compute()
    clean = ds.assign(mask=(ds.x < 8) | ((ds.x == 17) & (ds.y == 3) & (ds.z < 3))).dti.denoise()
    xr.testing.assert_equal(clean.dwi[..., 8:], ds.dwi[..., 8:])
    assert clean.noise[..., 8:].isnull().all() and clean.noise[..., :8].notnull().all()


def test_a_blank_volume_is_no_sign_of_low_noise():
    ds = noise((12, 12, 12)).compute()
    ds.dwi[3] = ds.dwi[5, 6, 6, 6] = 0
    clean = ds.dti.denoise()
    assert float(clean.noise.mean()) == pytest.approx(10, rel=0.05) and not clean.dwi[3].any()
    assert clean.dwi[5, 6, 6, 6] == 0


def test_the_rician_mean_is_inverted():
    truth = np.array([0.5, 1, 2, 3, 5, 10, 20])
    means, variances = stats.rice.stats(truth)
    sigma = channel_noise(
        7 * means[None, None], np.ones((1, 1), bool), 7 * variances.mean(keepdims=True) ** 0.5
    )
    assert sigma.item() == pytest.approx(7, rel=1e-3)
    signal = without_floor(7 * np.r_[means, -5, 0.5, 1e6][:, None], np.float32([7]))
    np.testing.assert_allclose(signal[:, 0] / 7, [*truth, 0, 0, 1e6], atol=0.002)


def test_rician_removes_the_floor_under_weak_signal():
    ds, truth = phantom(15, bvals=3000), phantom(None, bvals=3000).dwi.values
    tissue = ndimage.binary_erosion(ds.labels.values > 0, iterations=2)
    weak = tissue & (truth > 50) & (truth < 150)
    plain, corrected = ds.dti.denoise(), ds.dti.denoise(rician=True)
    before, after = ((d.dwi.values - truth)[weak].mean() for d in (plain, corrected))
    assert before > 20 and abs(after) < before / 4
    assert np.median(plain.noise.values[tissue]) < 0.9 * 1000 / 15
    assert np.median(corrected.noise.values[tissue]) == pytest.approx(1000 / 15, rel=0.05)


def test_warns_of_a_volume_that_is_missing():
    ds = noise((8, 8, 8)).compute()
    with pytest.warns(dtxr.DtxrWarning, match="drop=True"):
        ds.where(ds.bval > 0).dti.denoise()
    assert (ds * np.nan).dti.denoise().noise.isnull().all()


def test_warns_of_few_volumes():
    with no_compute(), pytest.warns(dtxr.DtxrWarning, match="only 11 volumes"):
        noise((8, 8, 8), 11).dti.denoise()
    noise((8, 8, 8), 12).dti.denoise()


@pytest.mark.parametrize("step", ["denoise", "unring", "correct", "resample"])
def test_warns_after_a_step_that_changed_the_noise(step):
    ds = noise((8, 8, 8)).assign_attrs(history=f"dtxr 1: {step}()")
    with no_compute(), pytest.warns(dtxr.DtxrWarning, match=f"after {step}"):
        ds.dti.denoise()


@pytest.mark.parametrize(
    "interpolated",
    [
        lambda dwi: ndimage.zoom(dwi[..., :20, :20], (1, 1, 2, 2)),
        lambda dwi: ndimage.shift(dwi, (0, 0.4, 0.3, 0.5), order=1, mode="grid-wrap"),
    ],
)
def test_warns_of_interpolated_images_when_it_computes(interpolated):
    ds = noise((40, 40, 5)).compute()
    with no_compute():
        lazy = ds.assign(dwi=ds.dwi.copy(data=interpolated(ds.dwi.values))).chunk().dti.denoise()
    with pytest.warns(dtxr.DtxrWarning, match="interpolated"):
        lazy.dwi.compute()


def test_warns_of_a_real_interpolated_scan():
    ds = dtxr.open_dwi(data("multishell-slices/b1k_b2k.nii.gz")).isel(volume=slice(30))
    with pytest.warns(dtxr.DtxrWarning, match="interpolated"):
        ds.dti.denoise().compute()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "pca"}, "mppca"),
        ({"size": 4}, "odd"),
        ({"size": 1}, "at least 8"),
        ({"size": 2.5}, "whole number"),
        ({"size": (5, 5)}, "one each"),
        ({"rician": "yes"}, "True or False"),
    ],
)
def test_refuses_bad_options(options, words):
    with pytest.raises(dtxr.ParameterError, match=words):
        noise((8, 8, 8)).dti.denoise(**options)


def test_refuses_too_little_data():
    ds = noise((8, 8, 8))
    with pytest.raises(dtxr.GridError, match="before you crop"):
        ds.isel(z=0, y=0, x=slice(7)).dti.denoise()
    with pytest.raises(dtxr.GradientError, match="at least 3"):
        ds.isel(volume=[0, 1]).dti.denoise()
