"""Tracking on peaks, ODFs and posterior samples."""

import functools

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.kernels.fibers.harmonics import basis, half_sphere
from dtxr.kernels.tracking.space import REASONS
from tests.fibers import isbi
from tests.fibers import simulation as sim
from tests.support import angle, field, no_compute, oblique, stick, world_points

METHODS = ["peaks", "odf", "posterior"]
AFFINE = oblique((2, 2.2, 1.8), flip=True)
SHAPE = (26, 24, 24)
CENTRE = nib.affines.apply_affine(AFFINE, (np.array(SHAPE[::-1]) - 1) / 2)
A, B = np.array([0.6, 0.8, 0]), np.array([0.2, 0.2, 0.96]) / np.linalg.norm([0.2, 0.2, 0.96])


def with_fibers(direction, weight):
    """All three descriptions of fibres that are functions of the offset from the centre: (…, peak, 3)."""
    ds = field(np.eye(3), SHAPE, AFFINE).drop_dims("component")
    offset = world_points(ds) - CENTRE
    d, w = np.broadcast_arrays(direction(offset), weight(offset)[..., None])
    signs = np.random.default_rng(0).choice([-1, 1], w[..., :1].shape)
    d, w = np.where(w > 0, d * signs, np.nan), np.where(w > 0, w, np.nan)[..., 0]
    taper = np.exp(-0.012 * np.repeat(np.arange(0, 9, 2), np.arange(1, 18, 4)) ** 2)
    lobes = basis(np.nan_to_num(d).reshape(-1, 3), 8).reshape(*w.shape, -1) * taper / 2.1
    space, each = ("z", "y", "x"), xr.DataArray(np.ones(2, np.float32), dims="posterior_sample")
    ds["peak_direction"], ds["peak_weight"] = (
        ((*space, "peak", "axis"), np.float32(d)),
        ((*space, "peak"), np.float32(w)),
    )
    ds["odf"] = (*space, "coefficient"), np.float32(np.nansum(lobes * w[..., None], axis=-2))
    ds["odf"].attrs["stop_weight"] = 0.3  # above the lobes' ripples
    return ds.assign(posterior_direction=ds.peak_direction * each, posterior_weight=ds.peak_weight * each)


@functools.cache
def crossing():
    """A weak bundle along A, 36 mm long, that a slab of stronger fibres along B crosses."""

    def weight(offset):
        along = np.abs(offset @ A)
        return np.stack([(along < 5) * 1.0, np.where(along < 18, 0.7, 0.05)], axis=-1)

    return with_fibers(lambda offset: np.broadcast_to([B, A], (*SHAPE, 2, 3)), weight)


def ends(tracts):
    return np.array([line[[0, -1]] for line in tracts.streamlines]) - CENTRE


def reasons(tracts):
    ds = tracts.to_dataset()
    return {REASONS[code] for code in np.r_[ds.stop_first, ds.stop_last]}


def options(method, n=40):
    return {"method": method} | ({} if method == "peaks" else {"n_samples": n})


@pytest.mark.parametrize("method", METHODS)
def test_the_weaker_bundle_passes_the_crossing_and_stops_where_it_fades(method):
    tracts = crossing().dti.track(CENTRE - 12 * A, **options(method)).compute()
    along = np.sort(ends(tracts) @ A, axis=1)
    assert (np.abs(along - [-18, 18]).max(axis=1) < 3).mean() >= (0.9 if method == "odf" else 1)
    assert "weight" in reasons(tracts)
    if method != "odf":
        assert angle(np.diff(tracts.streamlines[0], axis=0), A).max() < 0.05
    assert len(crossing().dti.track(CENTRE - 12 * A, min_weight=0.9, **options(method))) == 0


def test_a_seed_starts_along_its_strongest_peak_however_they_are_ordered():
    for ds in (crossing(), crossing().isel(peak=[1, 0])):
        assert angle(np.diff(ends(ds.dti.track(CENTRE, method="peaks")), axis=1), B).max() < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_a_bend_is_followed_without_drifting_outwards(method):
    def tangent(offset):
        around = np.cross([0, 0, 1], offset)[..., None, :]
        return around / np.linalg.norm(around, axis=-1, keepdims=True)

    ring = with_fibers(tangent, lambda offset: np.ones((*SHAPE, 1)))
    tracts = ring.dti.track(CENTRE + np.array([10, 0, 0]), max_length=50, **options(method, 400)).compute()
    radii = np.linalg.norm(ends(tracts)[:, 0, :2], axis=1)
    assert np.median(tracts.lengths()) > 49 and np.median(radii) == pytest.approx(10, abs=0.8)  # Euler: 12.1


def test_steps_are_drawn_in_proportion_to_the_odf():
    """A seed's direction comes from the whole sphere."""
    points = half_sphere(4000)
    amplitude = 0.2 + (points @ A) ** 4 + 0.5 * (points @ B) ** 2
    odf = np.linalg.lstsq(basis(points, 4), amplitude)[0].astype(np.float32)
    ds = crossing()[["odf"]].isel(coefficient=slice(15)) * 0 + xr.DataArray(odf, dims="coefficient")
    tracts = ds.dti.track(CENTRE, method="odf", n_samples=8000, min_weight=0, step=1, max_length=1)
    steps = np.diff(ends(tracts), axis=1)[:, 0]
    expected = np.einsum("n,ni,nj->ij", amplitude / amplitude.sum(), points, points)
    np.testing.assert_allclose(steps.T @ steps / len(steps), expected, atol=0.012)


def test_each_posterior_sample_is_as_likely_as_the_next():
    ds = crossing().isel(peak=[1], posterior_sample=[0, 0, 0, 0])
    ds["posterior_direction"][{"posterior_sample": 3}] = xr.DataArray(B, dims="axis")
    tracts = ds.dti.track(CENTRE, method="posterior", n_samples=2000, step=1, max_length=1, max_angle=90)
    assert (angle(np.diff(ends(tracts), axis=1)[:, 0], B) < 1).mean() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_no_turn_is_sharper_than_max_angle_and_batches_do_not_matter(method):
    noisy = np.random.default_rng(0).normal(A, 0.2, (*SHAPE, 1, 3))
    ds = with_fibers(
        lambda _: noisy / np.linalg.norm(noisy, axis=-1, keepdims=True), lambda _: np.ones((*SHAPE, 1))
    )
    given = {"n_seeds": 150, "max_angle": 12, **options(method, 2)}
    with no_compute():
        lazy = ds.chunk(z=5, x=13).dti.track(batch_size=7, **given)
    tracts = ds.dti.track(**given).compute()
    xr.testing.assert_equal(lazy.to_dataset(), tracts.to_dataset())
    steps = [np.diff(line, axis=0) for line in tracts.streamlines]
    turns = np.concatenate([angle(step[1:], step[:-1]) for step in steps])
    assert 10 < turns.max() < 12.01
    other = ds.dti.track(CENTRE, random_seed=1, **options(method, 2)).to_dataset()
    assert other.equals(ds.dti.track(CENTRE, **options(method, 2)).to_dataset()) == (method == "peaks")


@pytest.mark.parametrize("method", METHODS)
def test_masks_and_tensors_stop_it_but_fa_only_when_asked(method):
    ds, seed = crossing(), CENTRE - 12 * A
    beyond = xr.DataArray((world_points(ds) - CENTRE) @ A > -4, dims=("z", "y", "x"))
    masked = ds.assign(mask=~beyond).dti.track(seed, **options(method))
    assert (ends(masked) @ A).max() < -2 and "mask" in reasons(masked)
    tensors = field(np.where(beyond.values[..., None, None], 1e-3 * np.eye(3), stick(A)), affine=AFFINE)
    both = ds.assign(tensor=tensors.tensor)
    assert (ends(both.dti.track(seed, **options(method))) @ A).max() > 15
    for limit in ("fa", "cl"):
        stopped = both.dti.track(seed, **{f"min_{limit}": 0.2}, **options(method))
        assert (ends(stopped) @ A).max() < -2 and limit in reasons(stopped)
    with pytest.raises(dtxr.DatasetError, match="keep_signal"):
        ds.dti.track(seed, min_fa=0.2, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_the_default_seeds_are_the_voxels_that_reach_the_seed_weight(method):
    ds = crossing().copy(deep=True)
    for name in ("peak_weight", "odf", "posterior_weight"):
        ds[name].attrs["seed_weight"] = 0.85
    slab = ds.peak_weight.isel(peak=0) == 1
    found, expected = (
        ds.dti.track(seeds, method=method, max_length=2).to_dataset() for seeds in (None, slab)
    )
    assert found.sizes["streamline"] > 1000 and found.equals(expected)


def test_weights_of_an_unknown_scale_are_seeded_from_a_given_min_weight():
    ds = crossing().assign(peak_weight=0.1 * crossing().peak_weight)
    with pytest.warns(dtxr.DtxrWarning, match="reach 0.1, and white matter starts at 0.25"):
        assert len(ds.dti.track(method="peaks")) == 0
    assert len(ds.dti.track(method="peaks", min_weight=0.05, max_length=2)) > 1000


def test_a_stray_voxel_does_not_stop_peaks_that_barely_reach_the_least_weight():
    stray = np.random.default_rng(0).random((*SHAPE, 1, 1)) < 0.02
    ds = with_fibers(lambda _: np.where(stray, B, A), lambda _: np.full((*SHAPE, 1), 0.105))
    tracts = ds.dti.track(np.ones(SHAPE, bool), method="peaks", n_seeds=2000).to_dataset()
    assert (tracts.stop_last.values == REASONS.index("grid")).mean() > 0.8


def test_connectivity_is_the_share_of_posterior_streamlines(tmp_path):
    crossing().dti.to_zarr(tmp_path / "s.zarr")
    ds, seed = dtxr.open_zarr(tmp_path / "s.zarr"), CENTRE - 12 * A
    with no_compute():
        share = ds.dti.connectivity(seed, method="posterior", n_samples=30).connection_probability
    np.testing.assert_allclose(share, ds.dti.track(seed, method="posterior", n_samples=30).density() / 30)
    reached = (world_points(ds) - CENTRE)[share.values > 0.5]
    assert (reached @ A).max() > 15 and np.linalg.norm(np.cross(reached, A), axis=1).max() < 2


def test_what_does_not_apply_is_refused(maps):
    with pytest.raises(dtxr.DatasetError, match=r"\.dti\.odf\(\)\.dti\.peaks\(\)"):
        maps.dti.track(method="peaks")
    with pytest.raises(dtxr.ParameterError, match="min_weight= does not apply"):
        maps.dti.track(min_weight=0.1)
    with pytest.raises(dtxr.ParameterError, match="not 'lagrange'"):
        crossing().dti.track(method="odf", interpolation="lagrange")
    with pytest.raises(dtxr.ParameterError, match="needs seeds"):
        crossing().dti.connectivity(method="posterior")
    for method in ("peaks", "posterior"):
        with pytest.raises(dtxr.DatasetError, match="cannot average"):
            crossing().coarsen(x=3).mean().dti.track(method=method).compute()
    with pytest.raises(dtxr.DatasetError, match="method='peaks'"):
        crossing().dti.track()


def test_a_scan_without_a_mask_is_tracked_in_its_brain_only(head):
    fibers = head.dti.odf().dti.peaks()
    tracts = fibers.dti.track(method="peaks").to_dataset()
    assert tracts.sizes["streamline"] > 200
    assert tracts.equals(fibers.dti.auto_mask().dti.track(method="peaks").to_dataset())


def test_a_recipe_can_take_stored_fibres(tmp_path):
    (tmp_path / "r.yaml").write_text("[peaks, track: {method: peaks, n_seeds: 9}]")
    assert len(dtxr.Recipe(tmp_path / "r.yaml")(crossing()[["odf"]])) == 9


@pytest.mark.slow
@pytest.mark.parametrize("model", ["multi_tensor", "ball_and_sticks", "csd"])
def test_from_the_signal_through_a_crossing(model):
    fibers = np.broadcast_to([A, B], (12, 12, 12, 2, 3))
    ds = sim.scan_of(fibers, count=45, affine=AFFINE)
    found = ds.dti.odf(response=(1.7e-3, 0.3e-3)).dti.peaks() if model == "csd" else getattr(ds.dti, model)()
    for method in {"csd": ["peaks", "odf"], "ball_and_sticks": ["peaks", "posterior"]}.get(model, ["peaks"]):
        tracts = found.dti.track(method=method, min_length=12)
        chords = np.diff(ends(tracts), axis=1)[:, 0]
        on_a, on_b = (angle(chords, axis) < 15 for axis in (A, B))
        assert (on_a | on_b).mean() > 0.95 and min(on_a.mean(), on_b.mean()) > 0.3


@pytest.mark.slow
def test_peaks_find_more_bundles_than_tensors_and_as_many_as_sd_stream(tmp_path):
    ds, theirs = isbi.scan(), isbi.score(isbi.by_mrtrix(tmp_path, "SD_Stream")["SD_Stream"])
    tensors = isbi.score(ds.dti.fit().dti.track("mask", min_length=10).streamlines)
    peaks = isbi.score(ds.dti.odf().dti.peaks().dti.track("mask", method="peaks", min_length=10).streamlines)
    assert peaks.found > tensors.found and peaks.found >= theirs.found > 20
    assert peaks.false < tensors.false and peaks.wrong < 0.2 < peaks.right
