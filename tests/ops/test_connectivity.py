import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dtxr
from tests.support import (
    angle,
    data,
    field,
    fslgrad,
    label,
    no_compute,
    oblique,
    peer,
    principal,
    scan,
    stick,
    world_points,
)

CALLOSUM = [4, -27, 21]  # on philips-2mm
METHODS = {
    "fast_marching": ("arrival_time", {}),
    "heat": ("concentration", {"time": 2e4}),
    "random_walk": ("visit_frequency", {"time": 2e4, "n_walkers": 2000}),
}


def uniform(direction, side=33, affine=None):
    """A field of eigenvalues 9:1:1, its tensor, and each voxel's offset from the central one."""
    tensor = stick(direction, 1.8e-3, 0.2e-3)
    ds = field(tensor, (side,) * 3, affine)
    points = world_points(ds)
    return ds, tensor, points[(side // 2,) * 3], points - points[(side // 2,) * 3]


def covariance(weights, offsets):
    return np.einsum("zyx,zyxi,zyxj->ij", weights, offsets, offsets)


@pytest.mark.parametrize(
    ("direction", "affine"),
    [
        ((1, 1, 1), None),
        ((1, -1, 0), None),
        ((3, 1, -2), None),
        ((1, 1, 1), oblique()),
        ((0, 1, 0), oblique(flip=False)),
    ],
)
def test_arrival_time_is_the_distance_in_the_inverse_tensor(direction, affine):
    ds, tensor, _, offsets = uniform(direction, 45, affine)
    seed, offsets = world_points(ds)[6, 22, 6], offsets - offsets[6, 22, 6]  # off centre, for long distances
    exact = np.sqrt(np.einsum("...i,ij,...j", offsets, np.linalg.inv(tensor), offsets))
    time = ds.dti.connectivity(seed).arrival_time.values
    far = np.linalg.norm(np.moveaxis(np.indices(time.shape), 0, -1) - [6, 22, 6], axis=-1) >= 10
    assert time[6, 22, 6] == 0 and np.abs(time[far] / exact[far] - 1).max() < 0.05


def test_a_front_from_a_plane_is_flat_and_sharpening_keeps_the_trace():
    ds, *_ = uniform((1, 0, 0), 15)
    time = ds.dti.connectivity((ds.x == 0).broadcast_like(ds.tensor[0]), sharpen=2).arrival_time
    np.testing.assert_allclose(
        time.values, np.broadcast_to(ds.x / np.sqrt(2.2e-3 * 81 / 83), time.shape), rtol=1e-4
    )


@pytest.mark.parametrize("front", ["geodesic", "eigenvector"])
def test_paths_run_from_the_seed_to_each_target_and_the_index_is_their_alignment(front):
    ds, _, seed, _ = uniform((1, 0, 0), 25, np.diag([2.0, 2.0, 3.0, 1.0]))
    targets = seed + np.array([[22, 0, 0], [500, 0, 0], [0, 20, 0], [-20, 20, 0]])
    paths = ds.dti.connectivity(seed, front=front).dti.paths(targets).compute()
    held = paths.to_dataset()
    assert held.target.values.tolist() == [0, 2, 3]
    for line, target in zip(paths.streamlines, targets[[0, 2, 3]], strict=True):
        np.testing.assert_allclose(line[[0, -1]], [seed, target], atol=1e-4)
    np.testing.assert_allclose(paths.lengths()[[0, 2]], [22, 20 * np.sqrt(2)], rtol=0.03)
    np.testing.assert_allclose(held.connectivity_index[[0, 2]], [1, np.sqrt(0.5)], atol=0.03)
    if front == "geodesic":
        assert held.connectivity_index[1] < 0.03


def test_a_geodesic_follows_the_ring_rather_than_the_chord():
    ring = dtxr.phantom("ring")
    radius, centre = ring.phantom_radius, np.array(ring.phantom_center)
    front = ring.dti.fit().dti.connectivity(centre + np.array([radius, 0, 0]), sharpen=3, min_fa=0.3)
    (line,) = front.dti.paths(centre - [radius, 0, 0]).streamlines
    assert np.linalg.norm(line[:, :2] - centre[:2], axis=1).min() > radius - ring.phantom_tube_radius - 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "wall", [lambda z, y, x: x == 8, lambda z, y, x: x + y == 16, lambda z, y, x: x + y + z == 24]
)
def test_nothing_crosses_a_wall_one_voxel_thick(method, wall):
    ds, *_ = uniform((2, 1, 1), 17)
    z, y, x = np.indices((17,) * 3)
    ds["mask"] = ("z", "y", "x"), ~wall(z, y, x)
    name, options = METHODS[method]
    values = ds.dti.connectivity([6, 6, 6], method=method, sharpen=2, **options)[name].values
    beyond = np.any([wall(z, y, x - k) for k in range(1, 40)], axis=0)
    assert np.isnan(values[~ds["mask"].values]).all() and not np.nan_to_num(values[beyond]).any()
    assert (values[~beyond] > 0).sum() > 100


def test_paths_go_through_the_door_in_a_wall():
    ds, *_ = uniform((1, 0, 0), 17)
    ds["mask"] = (ds.x != 8) | ((ds.y == 15) & (ds.z == 15))
    paths = ds.dti.connectivity([2, 2, 2]).dti.paths(dtxr.Box([12, 0, 0], [16, 6, 6])).compute()
    assert len(paths) == 5 * 7 * 7 == len(paths.select(dtxr.Sphere([8, 15, 15], 0.9)))


@pytest.mark.parametrize(("direction", "affine"), [((1, 1, 1), None), ((3, 1, -2), oblique((1, 1.2, 1.5)))])
def test_heat_keeps_its_mass_and_spreads_by_twice_the_tensor(direction, affine):
    ds, tensor, seed, offsets = uniform(direction, 33, affine)
    heat = ds.dti.connectivity(seed, method="heat", time=3000).concentration.values
    assert heat.min() >= 0 and heat.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(covariance(heat, offsets)), 6000 * np.linalg.eigvalsh(tensor), rtol=0.02
    )
    np.testing.assert_allclose(covariance(heat, offsets), 6000 * tensor, rtol=0.02)


def test_heat_fills_a_closed_brain_evenly(maps):
    heat = maps.dti.connectivity(
        label(maps, "corpus_callosum"), method="heat", time=1e8
    ).concentration.compute()
    assert float(heat.sum()) == pytest.approx(1, abs=1e-5)
    assert float(heat.median() * heat.count()) == pytest.approx(1, abs=0.02)


@pytest.mark.slow(bounds=True)
def test_free_walkers_agree_with_heat():
    ds, tensor, seed, offsets = uniform((3, 1, -2), 41, oblique((1, 1.2, 1.5)))
    walked = ds.dti.connectivity(seed, method="random_walk", time=8000, n_walkers=150_000).compute()
    heat = ds.dti.connectivity(seed, method="heat", time=8000).concentration.values
    assert np.corrcoef(walked.concentration.values.ravel(), heat.ravel())[0, 1] > 0.98
    binning = ds.dti.affine[:3, :3] @ ds.dti.affine[:3, :3].T / 12
    np.testing.assert_allclose(
        covariance(walked.concentration.values, offsets) - binning, 16000 * tensor, rtol=0.03
    )
    np.testing.assert_allclose(
        covariance(walked.visit_frequency.values, offsets) - binning, 8000 * tensor, rtol=0.03
    )


def test_a_curvature_limit_and_sharpening_keep_walkers_on_the_fibre():
    ds, _, seed, offsets = uniform((1, 0, 0))
    spreads = [
        np.diag(
            covariance(
                ds.dti.connectivity(
                    seed, method="random_walk", time=2000, n_walkers=2000, **options
                ).visit_frequency.values,
                offsets,
            )
        )
        for options in ({}, {"max_angle": 30}, {"max_angle": 30, "sharpen": 3})
    ]
    ratios = [spread[1] / spread[0] for spread in spreads]
    assert spreads[1][0] > 5 * spreads[0][0] and 3 * ratios[2] < ratios[1] < ratios[0]


@pytest.mark.slow(bounds=True)
def test_bootstrap_errors_match_the_spread_over_independent_noise():
    options = {"name": "gap", "snr": 25, "shape": (12, 12, 12), "bvecs": 30}
    truth = dtxr.phantom(**options)
    draws = xr.concat(
        [dtxr.phantom(**options, random_seed=n).compute().dti.fit() for n in range(100)],
        "draw",
        data_vars=["tensor"],
        coords="minimal",
        compat="override",
    )
    draws = draws[["tensor"]].dti.shape_measures()
    true = truth[["true_tensor"]].rename(true_tensor="tensor")
    fibre = true.dti.shape_measures().fa.values > 0.6
    booted = truth.assign(mask=truth.labels >= 0).dti.connectivity(method="bootstrap").compute()
    cone = np.percentile(angle(principal(draws), principal(true)), 95, axis=0)
    assert fibre.sum() > 100 and "connection_probability" not in booted
    for name, spread in {
        "fa_error": draws.fa.std("draw").values,
        "md_error": draws.md.std("draw").values,
        "cone_of_uncertainty": cone,
    }.items():
        assert booted[name].values[fibre].mean() == pytest.approx(spread[fibre].mean(), rel=0.15), name


def test_a_lone_b0_still_adds_its_noise_to_the_error_of_md():
    table = {"bvals": [0] + [1000] * 30, "bvecs": np.vstack([[0, 0, 0], dtxr.directions(30)])}
    flat = dtxr.phantom("gap", snr=25, shape=(12, 24, 24), **table).compute()
    booted = (
        flat.assign(mask=flat.labels >= 0)
        .dti.connectivity(method="bootstrap")
        .dti.shape_measures()
        .isel(y=[0, 1, 2])
    )
    assert float(booted.md_error.mean()) == pytest.approx(float(booted.md.std()), rel=0.15)


@pytest.mark.slow
def test_bootstrap_streamlines_scatter_as_much_as_those_of_independent_scans():
    options = {"name": "ring", "snr": 15, "shape": (24, 24, 8)}
    ring = dtxr.phantom(**options)
    seed, limits = (
        np.add(ring.phantom_center, [ring.phantom_radius, 0, 0]),
        {"max_length": 20, "min_length": 19},
    )

    def rise(tracts):
        return [
            line[-1, 2] - line[0, 2] if line[-1, 1] > line[0, 1] else line[0, 2] - line[-1, 2]
            for line in tracts.streamlines
        ]

    scans = [dtxr.phantom(**options, random_seed=n).compute() for n in range(60)]
    apart = np.std([rise(one.dti.fit().dti.track(seed, **limits))[0] for one in scans])
    booted = np.mean(
        [np.std(rise(one.dti.track(seed, method="bootstrap", n_samples=200, **limits))) for one in scans[:5]]
    )
    assert booted == pytest.approx(apart, rel=0.25)


def test_a_table_without_spare_measurements_is_refused():
    exact = dtxr.phantom("gap", bvecs=6)
    for call in (exact.dti.track, exact.dti.connectivity):
        with pytest.raises(dtxr.GradientError, match="spare measurements"):
            call(method="bootstrap")
    with pytest.raises(dtxr.DatasetError, match="scan itself"):
        exact.dti.fit().dti.track(method="bootstrap")


@pytest.mark.slow
def test_bootstrap_density_agrees_with_tensor_prob(tmp_path):
    image, mask = data("philips-2mm/dwi.nii.gz"), data("philips-2mm/mask.nii.gz")
    ds = scan("philips-2mm/dwi").assign(
        mask=dtxr.open_image(mask, like=scan("philips-2mm/dwi")).compute() > 0
    )
    seed, file = dtxr.Sphere(CALLOSUM, 4), tmp_path / "theirs.tck"
    options = [
        "-seed_sphere",
        ",".join(map(str, [*CALLOSUM, 4])),
        "-seeds",
        4000,
        "-select",
        0,
        "-step",
        0.875,
    ]
    options += ["-angle", 45, "-cutoff", 0.2, "-minlength", 0, "-mask", mask]
    peer("tckgen", "-algorithm", "Tensor_Prob", *fslgrad(image), *options, image, file)
    ours = ds.dti.track(seed, method="bootstrap", n_seeds=4000, integrator="euler").density().values
    theirs = dtxr.open_tracts(file, like=ds).density().values
    visited = (ours + theirs) > 0
    assert visited.sum() > 2000 and np.corrcoef(ours[visited], theirs[visited])[0, 1] >= 0.9


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("method", [*METHODS, "bootstrap"])
def test_maps_are_lazy_and_the_same_for_any_chunks_and_workers(method, head, client):
    _, options = METHODS.get(method, (None, {"n_samples": 20}))
    options |= {"n_walkers": 30_000, "time": 5e3} if method == "random_walk" else {}

    def mapped(ds, **more):
        ds = ds.dti.auto_mask()
        ds = ds if method == "bootstrap" else ds.dti.fit()
        return ds.dti.connectivity(label(head, "corpus_callosum"), method=method, **options, **more)

    with no_compute():
        lazy = mapped(head.chunk(z=5, x=11))
    expected = mapped(head).compute(scheduler="synchronous")
    xr.testing.assert_equal(lazy.compute(scheduler=client), expected)
    if method in ("random_walk", "bootstrap"):
        assert not mapped(head, random_seed=1).compute().equals(expected)


def test_mistakes_say_what_to_do(maps):
    with pytest.raises(dtxr.ParameterError, match="needs seeds"):
        maps.dti.connectivity()
    with pytest.raises(dtxr.ParameterError, match="time= does not apply"):
        maps.dti.connectivity([0, 0, 0], time=3)
    with pytest.raises(dtxr.ParameterError, match="None of the 1 seed"):
        maps.dti.connectivity(world_points(maps)[0, 0, 0]).compute()
    with pytest.raises(dtxr.DatasetError, match=r"Call .dti.connectivity\(\) first"):
        maps.dti.paths([0, 0, 0])


def sharpened(tensor, power):
    values, vectors = np.linalg.eigh(tensor)
    ratios = ((values / values.max()) ** power).clip(1e-3)
    return vectors * (ratios * values.sum() / ratios.sum()) @ vectors.T


@pytest.mark.parametrize("sharpen", [2, 4])
@pytest.mark.parametrize(
    ("tensor", "affine"),
    [(stick([5, 2, 1]), None), (stick([1, 0.04, 0.02]), None), (stick([4, 3, 2]), oblique())],
)
def test_a_sharpened_front_is_on_time_far_past_its_straight_start(tensor, affine, sharpen):
    ds = field(tensor, (14, 24, 56), affine)
    offsets = world_points(ds) - world_points(ds)[1, 1, 1]
    exact = np.sqrt(np.einsum("...i,ij,...j", offsets, np.linalg.inv(sharpened(tensor, sharpen)), offsets))
    front = ds.dti.connectivity(world_points(ds)[1, 1, 1], sharpen=sharpen).compute()
    np.testing.assert_allclose(front.arrival_time, exact, rtol=0.01)
    targets = world_points(ds)[[9, 5], [17, 20], [41, 50]]
    straight = np.linalg.norm(targets - world_points(ds)[1, 1, 1], axis=1)
    np.testing.assert_allclose(front.dti.paths(targets).compute().lengths(), straight, rtol=0.02)


def test_a_sharpened_front_follows_a_bend():
    """Around a ring the metric is that of a cone, whose geodesics are straight once it is unrolled."""
    z, y, x = np.indices((3, 61, 61)) - np.reshape([1, 30, 30], (3, 1, 1, 1))
    radius = np.hypot(x, y)
    ds = field(stick(np.stack([-y, x + 1e-9, 0 * x], axis=-1)))
    ds["mask"] = ("z", "y", "x"), (radius > 10) & (radius < 29)
    across, _, along = np.linalg.eigvalsh(sharpened(stick([1, 0, 0]), 4))
    turn = np.arctan2(y, x) * np.sqrt(across / along)
    exact = np.sqrt((radius**2 + 400 - 40 * radius * np.cos(turn) + z**2) / across)
    near = (abs(radius - 20) < 4) & (exact > 0)
    ratio = ds.dti.connectivity([50, 30, 1], sharpen=4).arrival_time.values[near] / exact[near]
    assert abs(np.median(ratio) - 1) < 0.06 and 0.65 < ratio.min() < ratio.max() < 1.4


def test_no_path_starts_where_a_crop_or_a_later_mask_has_cut_the_way():
    front = field(stick([1, 0, 0]), (9, 9, 30)).dti.connectivity([2, 4, 4]).compute()
    targets = [[27, 4, 4], [12, 4, 4]]
    assert front.assign(mask=front.x != 15).dti.paths(targets).to_dataset().target.values.tolist() == [1]
    with pytest.warns(dtxr.DtxrWarning, match="no seed"):
        assert len(front.sel(x=slice(10, None)).dti.paths(targets)) == 0
    door = front.assign(mask=(front.x != 15) | (front.y == 8))
    (line,) = door.dti.paths(targets[0])
    assert line[0].tolist() == [2, 4, 4] and line[abs(line[:, 0] - 15) < 0.5, 1].min() > 7.5


def test_every_path_in_a_brain_starts_at_the_seed():
    maps = scan("philips-3mm/dwi").dti.fit()
    seed = world_points(maps)[
        np.unravel_index(np.nanargmax(maps.dti.smooth(3).dti.shape_measures().fa), (40, 80, 80))
    ]
    front = maps.dti.connectivity(seed, sharpen=4, min_fa=0.2).compute()
    paths = front.dti.paths(front.arrival_time > 0).compute()
    assert len(paths) == (front.arrival_time > 0).sum() > 10_000
    assert max(np.abs(line[0] - seed).max() for line in paths) < 1e-3
    assert max(np.linalg.norm(np.diff(line, axis=0), axis=1).max() for line in paths) < 3 * np.sqrt(3) + 0.01


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(("direction", "affine"), [((1, 0, 0), None), ((3, 1, -2), oblique((1, 1.2, 1.5)))])
def test_convection_carries_two_gaussians_apart(direction, affine):
    """They are about a voxel wide, so the error is the grid's: twice the size must leave a quarter of it."""
    ds, tensor, seed, offsets = uniform(direction, 51, affine)
    errors = []
    for time, distance in ((1250, 2.5), (5000, 5)):
        heat = ds.dti.connectivity(seed, method="heat", time=time, convection=distance).concentration.values
        shift = distance * (8 / 9) * np.divide(direction, np.linalg.norm(direction))  # cl is 8/9
        exact = sum(stats.multivariate_normal(s * shift, 2 * time * tensor).pdf(offsets) for s in (1, -1))
        errors.append(np.abs(heat - exact / exact.sum()).sum())
        assert heat.min() >= 0 and heat.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(
        covariance(heat, offsets), 2 * time * tensor + np.outer(shift, shift), atol=0.05
    )
    assert errors[1] < min(errors[0] / 3, 0.15)


def test_convection_keeps_its_sense_round_a_bend_and_conserves_mass():
    _, y, x = np.indices((3, 41, 41)) - np.reshape([1, 20, 20], (3, 1, 1, 1))
    ds = field(stick(np.stack([-y, x + 1e-9, 0 * x], axis=-1), 1.8e-3, 0.2e-3))
    ds["mask"] = ("z", "y", "x"), abs(np.hypot(x, y) - 12) < 5
    heat = ds.dti.connectivity([32, 20, 1], method="heat", time=8000, convection=27).concentration
    assert float(heat.sum()) == pytest.approx(1, abs=1e-5)
    heat, turn = heat.fillna(0).values, np.arctan2(y, x)
    assert (heat * abs(turn)).sum() == pytest.approx(27 * (8 / 9) / 12, rel=0.1)
    assert heat[turn > 0].sum() == pytest.approx(0.5, abs=0.02)


def test_convection_does_nothing_where_there_are_no_fibres():
    ds = field(1e-3 * np.eye(3), (9, 9, 9), oblique())
    plain, carried = (
        ds.dti.connectivity(world_points(ds)[4, 4, 4], method="heat", time=4000, convection=mm)
        for mm in (0, 20)
    )
    np.testing.assert_allclose(carried.concentration, plain.concentration, atol=1e-7)


def test_the_cone_holds_95_percent_of_a_round_gaussian():
    """Along a round fibre the two tilts are normal, so the cone is √(−2 ln 0.05) of their spread."""
    options = {"name": "gap", "snr": 60, "shape": (24, 24, 24), "bvecs": 60}
    ds = dtxr.phantom(**options).compute()
    fibre = (ds.true_tensor.sel(component="xx") > 1.699e-3).drop_vars("component")
    booted = ds.assign(mask=fibre).dti.connectivity(method="bootstrap", n_samples=500).compute()
    spread = np.sqrt(np.mean(angle(principal(booted)[fibre.values], np.eye(3)[0]) ** 2) / 2)
    assert float(booted.cone_of_uncertainty.mean()) == pytest.approx(2.448 * spread, rel=0.05)


def test_walkers_start_at_the_seed_itself_not_at_its_voxels_centre():
    ds, _, seed, offsets = uniform((1, 0, 0), 21)
    ends = ds.dti.connectivity(seed + np.array([0.4, 0, 0]), method="random_walk", time=1000).concentration
    assert (ends.values * offsets[..., 0]).sum() == pytest.approx(0.4, abs=0.05)


def test_each_seed_brings_its_own_share_of_the_heat():
    ds, *_ = uniform((1, 0, 0), 9)
    heat = ds.dti.connectivity([[1, 4, 4], [1.2, 4, 4], [7, 4, 4]], method="heat", time=1e-3).concentration
    assert heat.values[4, 4, [1, 7]] == pytest.approx([2 / 3, 1 / 3], abs=1e-4)


@pytest.mark.parametrize("sharpen", [1, 3])
def test_parkers_front_moves_at_its_alignment_to_the_power_of_sharpen(sharpen):
    ds = field(stick([3, 4, 0]), (3, 3, 9))
    row = ds.assign(mask=(ds.y == 1) & (ds.z == 1))
    time = row.dti.connectivity([0, 1, 1], front="eigenvector", sharpen=sharpen).arrival_time
    np.testing.assert_allclose(time[1, 1], np.arange(9) / 0.6**sharpen, rtol=1e-4)
