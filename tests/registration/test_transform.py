import pickle
from dataclasses import replace

import dask
import numpy as np
import pytest
from nibabel.affines import apply_affine

import dtxr
from dtxr.kernels.registration.pointmaps import PointMap
from dtxr.model.grid import Grid
from dtxr.ops.boxes import gather
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.support import field, no_compute, oblique, world_points

SHEAR = pose((10, -25, 5), (40, -3, 9)) @ [[1.1, 0.2, 0, 0], [0, 0.9, 0, 0], [0, 0.1, 1.2, 0], [0, 0, 0, 1]]


@pytest.fixture(params=[False, True], ids=["right-handed", "left-handed"])
def ds(request):
    return field(np.eye(3), (20, 24, 30), oblique(flip=request.param))


def test_a_field_takes_the_targets_voxels_to_where_it_says(ds):
    points = world_points(ds)
    np.testing.assert_allclose(by_field(waves, ds).inverse.points(points), points + waves(points), atol=1e-5)


def test_there_and_back_is_exact_even_for_a_strong_field_and_beyond_its_grid(ds):
    points = np.random.default_rng(0).uniform(-120, 120, (5000, 3))
    transform = by_field(lambda p: waves(p, 7), ds).then(by_matrix(SHEAR, ds))
    inside = world_points(ds).reshape(-1, 3) + 0.4
    assert transform.jacobian().min() > 0
    for some in (points, inside):
        np.testing.assert_allclose(transform.inverse.points(transform.points(some)), some, atol=1e-3)
        np.testing.assert_allclose(transform.points(transform.inverse.points(some)), some, atol=1e-2)


def test_a_chain_runs_from_left_to_right_and_has_the_widest_model(ds):
    first, second, point = pose((0, 0, 90)), pose(shift=(5, 0, 0)), [1.0, 0, 0]
    chain = by_matrix(first, ds).then(by_matrix(second, ds))
    np.testing.assert_allclose(chain.points(point), [5, 1, 0], atol=1e-12)
    assert (chain.model, chain.then(by_field(waves, ds)).inverse.model) == ("rigid", "nonlinear")


def test_the_jacobian_is_the_sources_volume_over_the_targets(ds):
    np.testing.assert_allclose(by_matrix(SHEAR, ds).jacobian(), 1 / np.linalg.det(SHEAR), rtol=1e-6)
    points, step = world_points(ds), 1e-4
    slopes = np.stack([(waves(points + step * axis) - waves(points)) / step for axis in np.eye(3)], -1)
    found, truth = by_field(waves, ds).jacobian(), np.linalg.det(np.eye(3) + slopes)
    assert np.ptp(truth) > 0.5 and Grid.of(found).matches(Grid.of(ds))
    np.testing.assert_allclose(found[1:-1, 1:-1, 1:-1], truth[1:-1, 1:-1, 1:-1], atol=0.02)


def test_positions_with_holes_give_a_map_that_goes_on_beyond_them(ds):
    positions = apply_affine(SHEAR, world_points(ds))
    positions[:5] = np.nan
    far = np.array([[300.0, -200, 100], [0, 0, 0]])
    found = PointMap.through(positions, Grid.of(ds).zyx_affine)
    np.testing.assert_allclose(found(far.T).T, apply_affine(SHEAR, far), atol=1e-4)


def test_it_is_lazy_and_is_found_once_for_all_that_is_computed_together(ds):
    known, calls = by_matrix(SHEAR, ds)._lazy, []
    box = gather(lambda: calls.append(1) or known.held)
    with no_compute():
        transform = dtxr.Transform(replace(known, box=box, held=None))
        chain = transform.then(transform.inverse)
        jacobian = transform.jacobian()
        assert "not computed" in repr(chain)
    chain, jacobian = dask.compute(chain, jacobian.data)
    assert len(calls) == 1
    with no_compute():
        np.testing.assert_allclose(pickle.loads(pickle.dumps(chain)).points([1, 2, 3]), [1, 2, 3])
    np.testing.assert_allclose(transform.persist().points([0, 0, 0]), SHEAR[:3, 3])


@pytest.mark.parametrize("xyz", [[1, 2], np.zeros((3, 5)), "here"])
def test_what_is_no_point_is_refused(ds, xyz):
    with pytest.raises(dtxr.ParameterError, match="x, y and z"):
        by_matrix(SHEAR, ds).points(xyz)


def test_a_chain_with_a_forgotten_inverse_is_refused():
    ann, bob, template = (field(np.eye(3), (n, 8, 9), oblique()) for n in (6, 7, 9))
    first, second = by_matrix(pose(shift=(1, 0, 0)), ann, template), by_matrix(np.eye(4), bob, template)
    assert first.then(second.inverse).jacobian().shape == (7, 8, 9)
    for wrong in (second, first):
        with pytest.raises(dtxr.GridError, match=r"first transform's results are on already.*\.inverse"):
            first.then(wrong)
