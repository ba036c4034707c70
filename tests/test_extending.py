"""What docs/contributing.md promises: a new method is its own code and one row. Each test adds a toy one."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import stats

import dtxr
from dtxr.kernels.registration import features
from dtxr.kernels.registration.forces import normals
from dtxr.kernels.registration.level import Metric
from dtxr.kernels.statistics.statistic import products_of
from dtxr.ops.registration import metrics
from dtxr.ops.statistics import statistics
from dtxr.ops.statistics.corrections import CORRECTIONS, Correction
from tests.registration.brains import brain_points, gaps, placed
from tests.registration.known import pose
from tests.statistics.studies import people, stack


def two_groups():
    """Four people and five, so that all 126 splits are used."""
    values = np.random.default_rng(0).normal(size=(9, 6)) + np.outer(np.arange(9) >= 4, np.arange(6))
    return values, stack(values, people((4, 5)))


def exact_p(values, statistic):
    options = {"alternative": "greater", "vectorized": True, "axis": 0}
    return stats.permutation_test((values[4:], values[:4]), statistic, **options).pvalue


def difference(b, a, axis):
    return b.mean(axis) - a.mean(axis)


def test_a_correction_for_many_tests_is_one_row(monkeypatch):
    def bonferroni(p):
        return np.minimum(p * np.isfinite(p).sum(), 1)

    monkeypatch.setitem(CORRECTIONS, "bonferroni", Correction("for all {elements} alike", adjust=bonferroni))
    values, ds = two_groups()
    options = {"formula": "fa ~ group", "test": "group", "alternative": "greater", "correction": "bonferroni"}
    result = dtxr.Recipe([{"glm": options}])(ds)
    np.testing.assert_allclose(result.p_corrected, np.minimum(6 * exact_p(values, difference), 1))
    assert result.correction == "bonferroni" and "corrected for all regions alike." in result.method


def test_a_test_statistic_is_one_row(monkeypatch):
    def unscaled(model, rows, moves, tile):
        effects = products_of(model, rows, tile)[0, :, -1].T / model.unit
        return effects, effects.astype(np.float32)

    row = statistics.Statistic(unscaled, "the difference", "", suits=lambda question: True)
    monkeypatch.setattr(statistics, "STATISTICS", {"unscaled": row, **statistics.STATISTICS})
    values, ds = two_groups()
    result = ds.dti.glm("fa ~ group", test="group", alternative="greater", correction="max")
    np.testing.assert_allclose(result.t, difference(values[4:], values[:4], 0), rtol=1e-6)
    np.testing.assert_allclose(result.p, exact_p(values, difference))
    assert result.method.startswith("The statistic was the difference,")


def test_a_registration_metric_is_one_row(monkeypatch):
    levels = []

    def values_alone(level, torque):
        levels.append(level)
        return normals(level.fixed, level.moved, np.array([0, 0, 1]), 0.5, level.cells)

    metric = Metric(features.of_anisotropy, values_alone, alike=True)
    row = metrics.Comparison(metric, suits=lambda names, using: names == {"cl"})
    monkeypatch.setattr(metrics, "METRICS", {"values": row, **metrics.METRICS})
    scan, truth = dtxr.phantom("head", shape=(26, 30, 24)).compute(), pose((9, -7, 12), (20, -10, 5))
    head = scan.assign(mask=scan.labels > 0).dti.fit()[["tensor", "s0", "mask"]]
    moving, fixed = (ds.dti.shape_measures("cl") for ds in (head, placed(head, truth)))
    transform, points = moving.dti.register(fixed, "rigid", using="cl"), brain_points(head)
    assert gaps(transform.points(points), apply_affine(truth, points)).mean() < 0.5
    assert levels and "metric='values'" in transform.attrs["history"]
