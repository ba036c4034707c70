from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import dtxr
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines
from dtxr.ops.tracts.lazy import LazyStreamlines
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.registration.test_warp import SHEAR, box, ring
from tests.support import no_compute, tractogram, world_points


def test_tracking_and_then_warping_agrees_with_warping_and_then_tracking():
    maps, middle, target = (
        ring().dti.fit(),
        box((40, 40, 30), (2, 2, 2)),
        box((50, 44, 36), (1.5,) * 3, tilt=False),
    )
    transform = by_matrix(pose((20, 0, 30)) @ SHEAR, maps, middle)
    transform = transform.then(by_field(lambda p: waves(p, 2), middle, target))
    fibre = world_points(maps)[maps.dti.shape_measures("fa").fa.values > 0.6]
    radius = np.median(np.linalg.norm(fibre[:, :2], axis=1))
    seeds = radius * np.array([[1, 0, 0], [0, 1, 0], [-0.6, -0.8, 0]])
    with no_compute():
        late = maps.dti.track(seeds, max_length=90).warp(transform)

    def apart(**options):
        early = maps.dti.warp(transform, **options).dti.track(transform.points(seeds), max_length=50)
        pairs = zip(early, late.resample(0.05), strict=True)
        return max(KDTree(theirs).query(ours)[0].max() for ours, theirs in pairs)

    assert apart() < 0.3 and apart(reorient="finite_strain") > 1  # which does not follow a shear
    assert Grid.of(late.density()).matches(Grid.of(target))


def test_points_move_and_what_was_true_of_the_old_space_goes():
    maps, matrix = (
        ring().dti.fit().dti.shape_measures("fa"),
        pose((0, 0, 40), (3, 0, 1)) @ np.diag([2, 2, 2, 1]),
    )
    tracts, transform = (
        maps.dti.track(dtxr.Sphere([18, 0, 0], 3)).sample("fa").compute(),
        by_matrix(matrix, maps),
    )
    old, moved = tracts.to_dataset(), tracts.warp(transform)
    new = moved.to_dataset()
    np.testing.assert_allclose(new.points, old.points.values @ matrix[:3, :3].T + matrix[:3, 3], atol=1e-4)
    np.testing.assert_allclose(moved.lengths(), 2 * tracts.lengths(), rtol=1e-4)
    assert len(tracts) and new.drop_vars("points").equals(old.drop_vars("points"))
    with pytest.raises(dtxr.ParameterError, match="'fa'"):
        moved.sample("fa")

    data = {"seeds": np.ones((1, 3)), "length": np.ones(1), "weight": np.ones(1)}
    held = Streamlines(np.eye(3, dtype="f4"), np.array([3], "i4"), {"direction": np.eye(3)}, data)
    with pytest.warns(dtxr.DtxrWarning, match="dropped direction, seeds, length"):
        rest = dtxr.Tractogram(LazyStreamlines.of([held], None, {})).warp(transform).to_dataset()
    assert set(rest.data_vars) == {"points", "n_points", "weight"}


def test_a_line_without_a_place_in_the_target_is_dropped():
    class Gappy:
        def __call__(self, points):
            return np.where(points[0] == 5, np.nan, points)

    lazy = by_matrix(np.eye(4), box())._lazy
    transform = dtxr.Transform(lazy.holding(lazy.held._replace(forward=Gappy())))
    with pytest.warns(dtxr.DtxrWarning, match="folds"):
        (line,) = tractogram([np.eye(3), 5 * np.eye(3)], box()).warp(transform).compute()
    np.testing.assert_array_equal(line, np.eye(3))


def test_refuses_streamlines_of_the_target_or_of_another_place():
    target = box(tilt=False)
    transform = by_matrix(np.eye(4), box(), target)
    with pytest.raises(dtxr.GridError, match=r"\.inverse"):
        tractogram([np.eye(3)], target).warp(transform)
    with pytest.raises(dtxr.GridError, match="does not overlap"):
        tractogram([np.eye(3) + 300]).warp(transform)
    with pytest.raises(dtxr.GridError, match="needs the grid"):
        tractogram([np.eye(3)]).warp(dtxr.Transform(replace(transform._lazy, target=None)))
