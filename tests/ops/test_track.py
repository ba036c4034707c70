import dask
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.kernels.formulas import PACK
from dtxr.kernels.tracking.space import REASONS
from dtxr.model.grid import Grid
from tests import support
from tests.support import data, field, label, no_compute, oblique, stick, world_points


def same(a, b):
    xr.testing.assert_equal(a.to_dataset(), b.to_dataset())


def reasons(tracts):
    ds = tracts.to_dataset()
    return [REASONS[code] for code in np.r_[ds.stop_first, ds.stop_last]]


@pytest.fixture(scope="module")
def circles():
    """Tensors that are tangent to circles about z, and smooth enough for every interpolator."""
    affine = np.diag([0.25, 0.25, 4, 1])
    affine[:3, 3] = -16, -16, -4
    x, y, z = np.moveaxis(world_points(field(np.eye(3), (3, 129, 129), affine)), -1, 0)
    tangent = np.stack([-y, x, 0 * z], -1)
    return field(1e-5 * tangent[..., :, None] * tangent[..., None, :] + 1e-5 * np.eye(3), affine=affine)


@pytest.mark.parametrize(
    ("integrator", "order"), [("euler", 1), ("implicit_euler", 1), ("rk2", 2), ("rk4", 4)]
)
def test_integrators_converge_at_their_order(circles, integrator, order):
    errors = []
    for step in (4.0, 2.0) if order == 4 else (0.5, 0.25):
        line = circles.dti.track(
            [10, 0, 0], integrator=integrator, interpolation="cubic", step=step, max_length=25
        ).streamlines[0]
        steps = round(16 / step)
        seed = np.linalg.norm(line - [10, 0, 0], axis=1).argmin()
        assert seed >= steps
        errors.append(
            np.linalg.norm(np.abs(line[seed - steps]) - np.abs([10 * np.cos(1.6), 10 * np.sin(1.6), 0]))
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    ("options", "drift"),
    [
        ({}, 0.1),
        ({"interpolation": "cubic"}, 0.1),
        ({"interpolation": "lagrange"}, 0.1),
        ({"interpolation": "nearest"}, 1.0),
        ({"method": "fact"}, 1.0),
        ({"method": "mls"}, 0.3),
        ({"method": "projection"}, 0.1),
        ({"method": "projection", "eigenvalue_map": "principal"}, 0.1),
        ({"method": "projection", "eigenvalue_map": "threshold"}, 0.1),
        ({"method": "projection", "eigenvalue_map": "none"}, 1.0),
        ({"method": "tensorline"}, 1.0),
    ],
)
def test_follows_the_helix_on_an_oblique_grid(options, drift):
    ds = dtxr.phantom("helix", affine=oblique((2, 2.2, 1.8), flip=True), bvecs=6)
    centre, radius, pitch = np.array(ds.phantom_center), ds.phantom_radius, ds.phantom_pitch
    x, y, z = (
        ds.dti.fit().dti.track(centre + np.array([radius, 0, 0]), max_length=60, **options).streamlines[0]
        - centre
    ).T
    turn = np.unwrap(np.arctan2(y, x))
    assert np.ptp(turn) > 2.2 and np.abs(np.hypot(x, y) - radius).max() < drift
    assert np.ptp(z - pitch * turn / (2 * np.pi)) < 2 * drift


def test_rounding_does_not_build_up_over_many_small_steps():
    """Far from the grid's corner, each step of 0.002 mm is rounded by up to 0.4% of itself."""
    way = np.array([0.8, 0.6, 0])
    ds = field(1e-3 * np.outer(way, way) + 2e-4 * np.eye(3), (3, 200, 200), np.eye(4))
    line = ds.dti.track([170, 170, 1], step=0.002, max_length=20).streamlines[0]
    assert len(line) == 10_001
    np.testing.assert_allclose(np.abs(line[0] - line[-1]), 20 * way, atol=5e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e12])
def test_the_unit_of_the_tensors_does_not_matter(maps, unit):
    usual, other = (
        maps.assign(tensor=maps.tensor * u).dti.track([0, 0, 18]).streamlines[0] for u in (1, unit)
    )
    assert len(usual) > 5
    np.testing.assert_allclose(other, usual, atol=1e-3)


def test_a_streamline_is_the_same_in_any_lane_and_company(maps):
    seeds = np.random.default_rng(0).uniform(-9, 9, (3 * PACK + 1, 3)) + np.array([0, 0, 18])
    forward, backward = (maps.dti.track(order).streamlines for order in (seeds, seeds[::-1]))
    assert len(forward) > PACK
    for a, b in zip(forward, backward[::-1], strict=True):
        np.testing.assert_array_equal(a, b)


def test_max_shape_tunnels_through_the_crossing():
    ds = dtxr.phantom("crossing", snr=30).dti.fit().dti.smooth(2.0, size=5).compute()
    for axis in range(3):
        seeds = np.random.default_rng(axis).uniform(-3, 3, (30, 3))
        seeds[:, axis] = -28

        def through(axis=axis, seeds=seeds, **options):
            lines = ds.dti.track(seeds, min_fa=0, **options).streamlines
            return np.mean(
                [
                    line[:, axis].max() > 28
                    and np.abs(np.delete(line, axis, 1)).max() < ds.phantom_tube_radius
                    for line in lines
                ]
            )

        assert through(method="projection") >= 0.9 and through(method="principal") < 0.3


@pytest.mark.slow(bounds=True)
def test_tensorline_takes_the_step_of_park_25():
    tensors = np.where(np.arange(9)[:, None, None] < 5, stick([1, 0, 0]), stick([1, 0.6, 0]))
    options = {"integrator": "euler", "interpolation": "nearest", "step": 1.0}
    line = (
        field(tensors, (3, 9, 9))
        .dti.track([2, 2, 1], method="tensorline", f=0.3, g=0.6, **options)
        .streamlines[0]
    )
    at = np.abs(line[:, 0] - 5).argmin()
    deflected = tensors[5][:, 0] / np.linalg.norm(tensors[5][:, 0])
    expected = 0.3 * np.array([1, 0.6, 0]) / 1.36**0.5 + 0.7 * (0.4 * np.eye(3)[0] + 0.6 * deflected)
    np.testing.assert_allclose(line[at - 1] - line[at], expected / np.linalg.norm(expected), atol=1e-5)


def test_fact_turns_only_on_voxel_faces():
    line = field(stick([1, 0.37, 0.11]), (9, 9, 9)).dti.track([4, 4, 4], method="fact").streamlines[0]
    on_face = np.abs(line % 1 - 0.5).min(axis=1) < 0.11
    assert (~on_face).sum() == 1 and len(line) > 10  # the seed


@pytest.mark.slow(bounds=True)
def test_mls_bridges_the_gap_that_stops_principal():
    ds = dtxr.phantom("gap", snr=20).dti.fit().compute()
    seeds = dtxr.Box((-30, -4, -4), (-26, 4, 4))

    def bridged(**options):
        return np.mean([line[:, 0].max() > 30 for line in ds.dti.track(seeds, **options).streamlines])

    assert (
        bridged() < 0.05
        and bridged(method="mls", radius=6) > 0.9
        and bridged(method="mls", radius=5, weight_by_cl=True, order=0) > 0.9
    )


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    ("reason", "beyond", "options"),
    [
        ("mask", np.full((3, 3), np.nan), {}),
        ("fa", 1e-3 * np.eye(3), {}),
        ("cl", np.diag([1e-3, 0.9e-3, 0]), {"min_cl": 0.3}),
        ("angle", stick([1, 2, 0]), {}),
        ("direction", stick([0, 1, 0]), {"method": "projection"}),
        ("length", stick([1, 0, 0]), {"max_length": 3}),
        ("grid", stick([1, 0, 0]), {}),
    ],
)
def test_each_end_keeps_its_reason(reason, beyond, options):
    ds = field(np.where(np.arange(12)[:, None, None] < 6, stick([1, 0, 0]), beyond), (3, 3, 12))
    tracts = ds.dti.track([2.2, 1, 1], integrator="euler", interpolation="nearest", **options).compute()
    assert reasons(tracts) == [reason, "length" if reason == "length" else "grid"]


def test_limits_hold_for_every_streamline(maps):
    tracts = maps.dti.track(
        min_length=20, max_length=60, max_angle=20, seeds_per_voxel=3, jitter=True
    ).compute()
    assert len(tracts) > 500 and tracts.lengths().min() >= 20 - 1e-3 and tracts.lengths().max() <= 60 + 1e-3
    assert tracts.sample(maps.mask, interpolation="nearest").to_dataset().mask.min() == 1
    steps = [np.diff(line, axis=0) for line in tracts.streamlines]
    assert max(support.angle(s[1:], s[:-1]).max() for s in steps) <= 20.01


def test_no_point_leaves_the_grid_and_no_line_is_a_point():
    ds = field(support.random_tensors((5, 6, 7)), affine=oblique())
    out = ds.dti.track(np.ones((5, 6, 7), bool), n_seeds=3000, min_fa=0, max_angle=90, step=2.0).to_dataset()
    index = Grid.of(ds).to_index(out.points)
    assert out.n_points.min() == 2 and index.min() > -0.5 and (index < [6.5, 5.5, 4.5]).all()


def test_without_a_mask_the_background_is_not_tracked(head):
    tracts = head.dti.fit().dti.track()
    in_head = tracts.sample(head.labels > 0, name="inside", interpolation="nearest").to_dataset().inside
    assert len(in_head) > 5000 and in_head.mean() > 0.995


def test_seeds_in_every_form():
    ds = field(stick([0, 0, 1]), (6, 8, 8), np.diag([2.0, 2, 2, 1]))

    def across(seeds, **options):
        return np.array([line[0, :2] for line in ds.dti.track(seeds, **options).streamlines])

    one = (ds.x == 4) & (ds.y == 6) & (ds.z == 2)
    assert across(one).tolist() == across(one.transpose("z", "y", "x").values).tolist() == [[4, 6]]
    assert {tuple(p) for p in across(one, seeds_per_voxel=8)} == {
        (3.5, 5.5),
        (4.5, 5.5),
        (3.5, 6.5),
        (4.5, 6.5),
    }
    jittered = across(one, seeds_per_voxel=50, jitter=True)
    assert len(jittered) == 50 and 0.8 < np.abs(jittered - [4, 6]).max() < 1
    assert not np.array_equal(jittered, across(one, seeds_per_voxel=50, jitter=True, random_seed=1))
    assert len(across(dtxr.Sphere((6, 6, 4), 2.1))) == 7 and len(across(dtxr.Sphere((5, 5, 5), 0.1))) == 1
    assert len(across(dtxr.Box((5, 5, 5), (1, 1, 3)))) == 4
    ball = across(dtxr.Sphere((6, 6, 4), 3), n_seeds=200)
    assert len(ball) == 200 and 2.5 < np.linalg.norm(ball - 6, axis=1).max() <= 3
    assert len(across(one & False)) == len(across([])) == 0
    assert set(ds.dti.track(one * 7).to_dataset().label.values) == {7}
    with pytest.raises(dtxr.GridError, match="world millimetres, not indices"):
        across([100, 100, 100])


def test_components_are_labelled_by_size():
    tensors = np.tile(1e-3 * np.eye(3), (4, 8, 8, 1, 1))
    tensors[:, :2, :2] = tensors[:, 4:7, 4:7] = tensors[:, 0, 7] = stick([0, 0, 1])
    labels = field(tensors).dti.track(dtxr.Components(2, z=1.2)).to_dataset().label
    assert np.bincount(labels).tolist() == [0, 9, 4]


@pytest.mark.parametrize("method", ["mls", "bootstrap"])
def test_a_costly_method_spreads_ten_thousand_seeds_over_several_tasks(head, maps, method):
    start = head if method == "bootstrap" else maps
    assert start.dti.track(method=method, n_seeds=10_000)._lines.source.npartitions >= 4


@pytest.mark.parametrize("method", ["principal", pytest.param("mls", marks=pytest.mark.slow(bounds=True))])
def test_batches_chunks_and_workers_change_nothing(maps, method):
    options = {"method": method, "n_seeds": 300, "random_seed": 3}
    with no_compute():
        lazy = maps.chunk(z=4, x=11).dti.track(batch_size=17, **options)
    expected = maps.dti.track(**options).compute(scheduler="synchronous")
    (
        same(lazy, expected),
        same(lazy.persist(), expected),
        same(dask.compute(lazy, maps.fa.chunk())[0], expected),
    )
    assert len(lazy) == len(expected) > 150  # most seeds give a line


def test_a_single_slice_is_refused(maps):
    with pytest.raises(dtxr.GridError, match="single slice along z"):
        maps.isel(z=12).dti.track()


@pytest.mark.slow(bounds=True)
def test_density_agrees_with_tensor_det(tmp_path):
    path, ds = data("philips-3mm/dwi.nii.gz"), support.fitted("philips-3mm/dwi", "ols")
    seeds = ((ds.fa > 0.3) & (ds["flags"] == 0)).rename("seeds")
    ds[["mask"]].assign(seeds=seeds).dti.export(tmp_path, convention="mrtrix")
    limits = [
        "-step",
        "1",
        "-angle",
        "45",
        "-cutoff",
        "0.2",
        "-minlength",
        "10",
        "-maxlength",
        "250",
        "-select",
        "0",
    ]
    regions = [
        "-seed_grid_per_voxel",
        tmp_path / "dti_seeds.nii.gz",
        1,
        "-mask",
        tmp_path / "dti_mask.nii.gz",
    ]
    support.peer(
        "tckgen",
        path,
        tmp_path / "det.tck",
        "-algorithm",
        "Tensor_Det",
        *support.fslgrad(path),
        *limits,
        *regions,
    )
    theirs = dtxr.open_tracts(tmp_path / "det.tck", like=ds).density().values[ds.mask.values]

    def correlation(tensors):
        ours = tensors.dti.track(seeds, integrator="euler", step=1, min_length=10, max_length=250).density()
        return np.corrcoef(ours.values[ds.mask.values], theirs)[0, 1]

    assert correlation(ds) >= 0.95
    assert (
        correlation(ds.assign(tensor=ds.tensor * xr.DataArray([1, -1, -1, 1, 1, 1], dims="component"))) < 0.7
    )


def test_the_phantoms_callosum_joins_the_hemispheres(maps):
    lines = maps.dti.track(label(maps, "corpus_callosum") & (abs(maps.x) < 3)).streamlines
    assert np.mean([line[0, 0] * line[-1, 0] < -100 for line in lines]) > 0.8


def test_random_seeds_fill_a_sphere_evenly():
    ds = field(stick([1, 0, 0]), (13, 13, 13))
    lines = ds.dti.track(dtxr.Sphere([6, 6, 6], 4), n_seeds=2000, step=0.01, max_length=0.01)
    radii = np.linalg.norm([line[0] - 6 for line in lines], axis=1)
    assert radii.max() < 4.02 and (radii < 2).mean() == pytest.approx(1 / 8, abs=0.02)


def test_components_takes_the_nearest_slice_within_its_own_thickness():
    ds = field(stick([1, 0, 0]), (3, 3, 3), np.diag([1.0, 1, 5, 1]))
    assert {line[0, 2] for line in ds.dti.track(dtxr.Components(z=7.0))} == {5}
    with pytest.raises(dtxr.GridError, match="no slice at x=4"):
        ds.dti.track(dtxr.Components(x=4.0))
