"""ODFs and their peaks, against known fibres."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import dtxr
from dtxr.kernels.fibers.harmonics import basis, count_of, half_sphere
from tests.fibers import simulation as sim
from tests.support import angle, field, no_compute, oblique

FIBER = (1.7e-3, 0.3e-3)


def with_odf(coefficients):
    """From (voxels, coefficients)."""
    grid = field(np.eye(3), (1, 1, len(coefficients))).drop_dims("component")
    return grid.assign(odf=(("coefficient", "z", "y", "x"), np.float32(coefficients).T[:, None, None]))


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("method", ["csd", "csa"])
def test_a_crossing_of_70_degrees_is_resolved_and_a_single_fibre_stays_single(method, flip):
    two, one = sim.crossings(70), sim.crossings([], seed=1)
    fibers = np.concatenate([two, np.repeat(one, 2, axis=-2)])
    found = sim.scan_of(fibers, affine=oblique(flip=flip)).dti.odf(method).dti.peaks()
    fibers = fibers[:, :, ::-1] if flip else fibers  # a dataset's x runs to the right
    assert sim.errors(found, fibers)[: len(two)].max() < 8
    assert (sim.count_of(found)[len(two) :] > 1).mean() < 0.05
    assert (sim.count_of(found)[: len(two)] == 2).mean() > 0.95


def test_qball_resolves_a_right_angle():
    fibers = sim.crossings(90)
    assert sim.errors(sim.scan_of(fibers).dti.odf("qball").dti.peaks(), fibers).max() < 8


@pytest.mark.parametrize("half", [False, True])
def test_dsi_resolves_a_crossing_on_a_turned_lattice(half):
    fibers, table = sim.crossings(70, (2, 4, 5)), sim.lattice(5, half)
    found = sim.as_scan(sim.signal_of(fibers, *table), *table, snr=40).dti.odf("dsi").dti.peaks()
    assert sim.errors(found, fibers).max() < 8 and (sim.count_of(found) == 2).all()


def test_half_a_lattice_and_repeated_volumes_give_the_same_as_a_whole_one():
    fibers = sim.crossings(60, (1, 2, 3))
    whole, half = (
        sim.as_scan(sim.signal_of(fibers, *t), *t) for t in (sim.lattice(3), sim.lattice(3, half=True))
    )
    repeated = half.isel(volume=[0, 0, 7, *range(half.sizes["volume"])])
    for other in (half, repeated):
        np.testing.assert_allclose(other.dti.odf("dsi").odf, whole.dti.odf("dsi").odf, atol=1e-5)


def test_csa_of_a_gaussian_is_its_closed_form():
    fibers, (bvals, bvecs) = sim.crossings([], (1, 1, 4)), sim.table(1000, 120)
    ds = sim.as_scan(sim.signal_of(fibers, bvals, bvecs, along=1.2e-3, across=0.6e-3), bvals, bvecs)
    found, points = ds.dti.odf("csa", smoothing=0), half_sphere(2000)
    quadratic = 1 / 0.6 + (1 / 1.2 - 1 / 0.6) * (points @ fibers[0, 0, :, 0].T) ** 2
    expected = quadratic**-1.5 / (4 * np.pi * np.sqrt(1.2 * 0.6 * 0.6))
    np.testing.assert_allclose(basis(points, 8) @ found.odf.values[:, 0, 0], expected, rtol=5e-3)
    gfa = expected.std(axis=0) / np.sqrt((expected**2).mean(axis=0))
    np.testing.assert_allclose(found.gfa.values.ravel(), gfa, rtol=5e-3)


def test_csd_gives_each_fibre_its_share_whatever_the_gain():
    fibers = sim.crossings(90, (1, 2, 5))
    ds = sim.scan_of(fibers, snr=None, weights=[0.65, 0.35])
    found = ds.assign(dwi=ds.dwi * (2 + np.arange(5))).dti.odf(response=FIBER).dti.peaks()
    np.testing.assert_allclose(found.odf[0] * np.sqrt(4 * np.pi), 1, rtol=0.03)
    np.testing.assert_allclose(found.peak_weight[1] / found.peak_weight[0], 0.35 / 0.65, rtol=0.1)
    assert angle(sim.directions_of(found)[..., :2, :], fibers).max() < 1
    amplitudes = basis(half_sphere(1000), 8) @ found.odf.values.reshape(45, -1)
    assert amplitudes.min() > -0.1 * amplitudes.max()  # the constraint is soft; a bare spike dips by 0.14


@pytest.mark.parametrize("order", [2, 4, 8, 16])
def test_peaks_are_the_maxima_off_any_grid(order):
    rng = np.random.default_rng(order)
    odfs = rng.normal(size=(6, count_of(order))).astype(np.float32)
    found = with_odf(odfs).dti.peaks(min_ratio=0, max_fibers=4)
    dense = basis(half_sphere(40_000), order) @ odfs.T
    np.testing.assert_allclose(found.peak_weight[0].values.ravel(), dense.max(axis=0).clip(0), rtol=3e-3)
    assert (found.peak_weight.diff("peak").fillna(-1) <= 0).all()
    for odf, directions in zip(odfs[:2], sim.directions_of(found)[0, 0], strict=False):
        for start in directions[np.isfinite(directions[:, 0])][:2]:
            best = optimize.minimize(lambda v, c=odf: -(basis([v / np.linalg.norm(v)], order) @ c)[0], start)
            assert angle(best.x / np.linalg.norm(best.x), start) < 0.01


def test_low_and_close_peaks_are_left_out():
    turn = np.radians([0, 40, 100])
    spikes = basis(np.column_stack([np.cos(turn), np.sin(turn), 0 * turn]), 16)
    ds = with_odf([[1, 0.8, 0.4] @ spikes])
    options = [{}, {"min_ratio": 0.6}, {"min_separation": 50}, {"max_fibers": 1}]
    found = [sim.directions_of(ds.dti.peaks(**o))[0, 0, 0] for o in options]
    degrees = [(angle(d, [1, 0, 0])[np.isfinite(d[:, 0])] / 10).round().tolist() for d in found]
    assert degrees == [[0, 4, 8], [0, 4], [0, 8], [0]]


def test_a_flat_odf_has_no_peak():
    assert with_odf([np.eye(15)[0], np.zeros(15), np.full(15, np.nan)]).dti.peaks().peak_weight.isnull().all()


@pytest.mark.parametrize("method", ["csd", "qball", "csa"])
def test_bad_voxels_are_nan_and_harm_no_other(method):
    ds = sim.scan_of(sim.crossings([], (1, 1, 9)), count=30)
    spoilt = ds.copy(deep=True)
    for x, (volumes, value) in enumerate([(slice(None), 0), (9, np.nan), (9, np.inf), (slice(None), -5)]):
        spoilt.dwi[volumes, 0, 0, x] = value
    options = {"response": FIBER} if method == "csd" else {}
    clean, found = (scan.dti.odf(method, **options).dti.peaks() for scan in (ds, spoilt))
    for name in ("odf", "gfa", "peak_direction", "peak_weight"):
        assert found[name][..., :4].isnull().all()
        xr.testing.assert_equal(found[name][..., 4:], clean[name][..., 4:])


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(("count", "order"), [(15, 4), (27, 4), (28, 6), (44, 6), (45, 8), (120, 8)])
def test_the_order_follows_from_the_table(count, order):
    ds = sim.scan_of(sim.crossings([], (1, 1, 2)), count=count)
    assert ds.dti.odf("csa").sizes["coefficient"] == count_of(order)


def test_repeated_directions_do_not_raise_the_order():
    ds = sim.scan_of(sim.crossings([], (1, 1, 2)), count=20)
    assert xr.concat([ds] * 3, "volume", data_vars="all").dti.odf("csa").odf.order == 4


def test_the_shell_is_chosen_and_recorded():
    fibers = sim.crossings(60, (1, 1, 3))
    scans = [sim.scan_of(fibers, b, count) for b, count in [(1000, 50), (2000, 50), (3000, 20)]]
    ds = xr.concat(scans, "volume", data_vars="all")
    chosen = ds.dti.odf("qball")
    assert chosen.odf.shell == 2000 and "shell=2000.0" in chosen.history and "order=8" in chosen.history
    xr.testing.assert_equal(chosen.odf, scans[1].dti.odf("qball").odf)
    xr.testing.assert_equal(ds.dti.odf("qball", shell=2950).odf, scans[2].dti.odf("qball").odf)


def on_table(bvals, bvecs):
    return sim.as_scan(sim.signal_of(sim.crossings([], (1, 1, 1)), bvals, bvecs), bvals, bvecs).chunk()


def in_a_plane():
    turn = np.linspace(0, np.pi, 30, endpoint=False)
    return np.r_[0, np.full(30, 1000)], np.vstack([[0, 0, 0], np.c_[np.cos(turn), np.sin(turn), 0 * turn]])


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (sim.table(count=12), {}, "15 different directions.*12 at b=3000"),
        (in_a_plane(), {"method": "qball"}, "lie close together"),
        (sim.table(count=30), {"method": "csa", "order": 8}, "order=8 needs 45.*has 30"),
        (sim.table(count=30), {"shell": 1000}, "no shell near b=1000"),
        (sim.table(count=30, baselines=0), {"method": "csa"}, "needs a b0"),
        (sim.table(count=90), {"method": "dsi"}, "cubic lattice.*90 at b=3000"),
        (sim.lattice(2), {"method": "dsi"}, "3 steps or more"),
        (
            [np.delete(part, 2, axis=0) for part in sim.lattice(4, True)],
            {"method": "dsi"},
            "lacks the node.*b=1600",
        ),
        (sim.lattice(5), {}, "Use method='dsi'"),
    ],
)
def test_a_table_that_cannot_support_the_method_is_refused_with_what_it_needs(table, options, words):
    ds = on_table(*table)
    with no_compute(), pytest.raises(dtxr.GradientError, match=words):
        ds.dti.odf(**options)


@pytest.mark.parametrize(
    "options", [{"order": 5}, {"order": 18}, {"smoothing": 0.1}, {"method": "csa", "response": FIBER}]
)
def test_wrong_options_are_refused(options):
    with pytest.raises(dtxr.ParameterError, match=list(options)[-1]):
        on_table(*sim.table(count=30)).dti.odf(**options)


def test_a_lower_order_can_be_cut_out_but_no_other_part():
    ds = with_odf(basis([[0.6, 0, 0.8]], 8)).assign_coords(coefficient=np.arange(45))
    assert angle(sim.directions_of(ds.isel(coefficient=slice(15)).dti.peaks())[0, 0, 0, 0], [3, 0, 4]) < 0.01
    for part in (slice(1, 16), slice(20)):
        with pytest.raises(dtxr.DatasetError, match="numbered from 0"):
            ds.isel(coefficient=part).dti.peaks()


def test_nothing_goes_stale():
    ds = sim.scan_of(sim.crossings([], (2, 2, 3))).dti.odf(keep_signal=True).dti.peaks()
    assert set(ds.dti.odf("csa", order=4).data_vars) == {"mask", "odf", "gfa"}
    assert set(ds.dti.select_shells(3000).data_vars) == {"mask", "dwi"}
    assert {"odf", "peak_weight", "tensor"} < set(ds.dti.fit().dti.smooth(2.0).data_vars)
    assert ds.dti.peaks(max_fibers=1).sizes["peak"] == 1


def test_odfs_of_different_orders_are_not_joined_in_silence():
    ds = sim.scan_of(sim.crossings([], (2, 2, 2)))
    both = xr.concat([ds.dti.odf("csa", order=order) for order in (4, 6)], "subject", join="outer")
    for step in (dtxr.peaks, lambda joined: joined.isel(subject=0).dti.track(method="odf").compute()):
        with pytest.raises(dtxr.DatasetError, match="different orders"):
            step(both)


def test_tensors_of_the_low_shells_can_follow_an_odf_of_the_high_one():
    fibers = sim.crossings([], (1, 1, 3))
    ds = xr.concat([sim.scan_of(fibers, b, 30) for b in (1000, 3000)], "volume", data_vars="all")
    both = ds.dti.odf(keep_signal=True).dti.fit(max_b="auto")
    xr.testing.assert_equal(both.tensor, ds.dti.select_shells(1000).dti.fit().tensor)
    assert both.odf.shell == 3000 and "max_b='auto'" in both.history
    with pytest.raises(dtxr.DatasetError, match="keep_signal=True"):
        ds.dti.odf().dti.fit()
