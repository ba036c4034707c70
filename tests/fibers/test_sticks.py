"""The posterior of `ball_and_sticks`."""

import dask.array as da
import numpy as np
import pytest

import dtxr
from tests.fibers.simulation import as_scan, count_of, crossings, directions_of, scan_of, signal_of, table
from tests.support import angle

pytestmark = pytest.mark.slow  # their kernels take long to compile


def sticks_of(fibers, bvals, bvecs, weights):
    return signal_of(fibers, bvals, bvecs, weights, across=0) + (1 - sum(weights)) * np.exp(-bvals * 1.7e-3)


def samples_of(ds):
    """(z, y, x, sample, peak, 3)"""
    return ds.posterior_direction.transpose("z", "y", "x", ...).values.astype(float)


@pytest.mark.parametrize(
    "protocol", [pytest.param((3000, 90, 40), marks=pytest.mark.slow), (1000, 32, 30)], ids=str
)
@pytest.mark.parametrize("degrees", [[], [70]], ids=["single", "crossing"])
@pytest.mark.parametrize("kind", ["sticks", "tensors"])
def test_the_cones_hold_the_truth_in_95_percent(kind, degrees, protocol):
    fibers, (bvals, bvecs) = crossings(degrees, (4, 10, 10)), table(*protocol[:2])
    n = fibers.shape[-2]
    signal = (
        sticks_of(fibers, bvals, bvecs, [0.6 / n] * n)
        if kind == "sticks"
        else signal_of(fibers, bvals, bvecs)
    )
    found = as_scan(signal, bvals, bvecs, protocol[2]).dti.ball_and_sticks()
    apart = angle(fibers[..., :, None, :], directions_of(found)[..., None, :, :])
    held = (apart <= found.peak_cone.transpose(..., "peak").values[..., None, :]).any(axis=-1)
    assert 0.90 <= held.mean() <= 0.99


def test_the_shares_are_right_and_as_uncertain_as_their_samples_say():
    bvals, bvecs = table(2000, 40)
    found = as_scan(
        sticks_of(crossings(80), bvals, bvecs, [0.2, 0.45]), bvals, bvecs, 40
    ).dti.ball_and_sticks()
    np.testing.assert_allclose(found.peak_weight.mean(["z", "y", "x"]), [0.45, 0.2], atol=0.01)
    claimed = found.posterior_weight.std("posterior_sample").mean(["z", "y", "x"])
    np.testing.assert_allclose(claimed, found.peak_weight.std(["z", "y", "x"]), rtol=0.2)


def test_the_peaks_sum_up_the_samples_and_each_sample_keeps_to_its_stick():
    found = scan_of(crossings(75), 1000, 32, 14).dti.ball_and_sticks(n_samples=99)
    samples, peaks, two = samples_of(found), directions_of(found), count_of(found) == 2
    assert 0.2 < two.mean() < 0.9
    off = found.peak_weight.isnull()
    assert all((array.isnull() == off).all() for name, array in found.items() if name != "mask")
    np.testing.assert_allclose(
        found.posterior_weight.mean("posterior_sample", skipna=False), found.peak_weight, 1e-5
    )
    samples, peaks = samples[two], peaks[two]
    np.testing.assert_allclose(np.linalg.norm(samples, axis=-1), 1, atol=1e-6)
    assert angle(np.linalg.eigh(np.einsum("nski,nskj->nkij", samples, samples))[1][..., 2], peaks).max() < 1
    cosines = np.einsum("nski,nli->nskl", samples, peaks)
    kept, swapped = ((cosines[..., [0, 1], order] ** 2).sum(axis=-1) for order in ([0, 1], [1, 0]))
    assert (kept >= swapped - 1e-6).all() and cosines[..., [0, 1], [0, 1]].min() >= 0
    cones = found.peak_cone.transpose(..., "peak").values[two]
    inside = (angle(samples, peaks[:, None]) <= cones[:, None] + 0.01).mean(axis=1)
    assert inside.min() >= 0.95 and np.median(inside) < 0.97


def test_the_seed_decides_the_samples_and_few_samples_give_the_same_peaks():
    ds = scan_of(crossings(70, (1, 2, 3)), count=30)
    first, few, other = (
        ds.dti.ball_and_sticks(**given) for given in ({}, {"n_samples": 1}, {"random_seed": 1})
    )
    assert first.sizes["posterior_sample"] == 50 and few.sizes["posterior_sample"] == 1
    assert few.peak_cone.equals(first.peak_cone)
    assert (other.posterior_weight != first.posterior_weight).all()


def test_a_chunk_of_samples_stays_small():
    signal = da.ones((128, 128, 60, 96), dtype=np.float32, chunks=-1)
    ds = dtxr.from_arrays(signal, np.eye(4), *table(), chunks=-1)
    found = ds.assign(mask=ds.dwi[0] > 0).dti.ball_and_sticks()
    assert 4 * 50 * 3 * 3 * np.prod([max(found.chunksizes[dim]) for dim in "zyx"]) < 2**25
