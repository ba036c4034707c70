"""What docs/contributing.md promises: a new method is its own code and one row. Each test adds a toy one."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import stats

import dtxr
from dtxr.kernels.fibers.harmonics import basis
from dtxr.kernels.fibers.odf import attenuation
from dtxr.kernels.registration import features
from dtxr.kernels.registration.forces import normals
from dtxr.kernels.registration.level import Metric
from dtxr.kernels.statistics.statistic import products_of
from dtxr.model.conform import require
from dtxr.model.gradients import GradientTable
from dtxr.ops.blocks import apply
from dtxr.ops.catalogue import CLEANING, FIBER_MODELS, Operation
from dtxr.ops.cleaning.signal import with_signal
from dtxr.ops.fibers.direct import plan_of
from dtxr.ops.fibers.methods import METHODS, Method
from dtxr.ops.fibers.shells import shell_for
from dtxr.ops.fibers.variables import Thresholds, after_modelling, with_peaks
from dtxr.ops.inputs import awaits_cleaning
from dtxr.ops.registration import metrics
from dtxr.ops.statistics import statistics
from dtxr.ops.statistics.corrections import CORRECTIONS, Correction
from dtxr.reports.methods import paragraph_of
from tests.fibers.simulation import crossings, errors, scan_of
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


def test_a_cleaning_step_is_one_row(monkeypatch):
    def lower(ds, *, by=0.0):
        lowered = apply(lambda dwi: dwi - by, {"dwi": require(ds, "dwi", "lower")}, ["dwi"])
        return with_signal(ds, lowered["dwi"], {}, "lower", by=by)

    monkeypatch.setitem(
        CLEANING, "lower", Operation(lower, lambda step: f"{step.value('by')} was taken off.")
    )
    scan = dtxr.phantom("ring", shape=8)
    raised = scan.assign(dwi=scan.dwi + 50).chunk(z=4)
    maps = dtxr.Recipe([{"lower?": {"by": 50}}, "fit"])(raised)
    np.testing.assert_allclose(maps.tensor, scan.dti.fit().tensor, atol=1e-8)
    assert "preview" in maps and "50 was taken off. A tensor was fitted" in paragraph_of(maps.attrs)
    assert awaits_cleaning(lower(raised).dwi.data) and not awaits_cleaning(raised.dwi.data)


def test_a_method_of_odf_is_one_row(monkeypatch):
    def profile(request):
        shell = shell_for(request.table, request.options["shell"], request.method)

        def transform(table):
            inverse = np.linalg.pinv(basis(table.bvecs[shell.volumes.used], 2))
            return lambda signal: inverse @ -np.log(attenuation(signal, shell.volumes))

        return plan_of(transform, request.table, 2, shell)

    monkeypatch.setitem(METHODS, "profile", Method(profile, "the profile of diffusivity", {"shell": None}))
    fibers = crossings([])
    found = dtxr.Recipe([{"odf": "profile"}, "peaks"])(scan_of(fibers, b=1000, snr=None))
    assert errors(found, fibers).max() < 0.1
    assert "order 2 were found at b = 1000 s/mm² by the profile of diffusivity." in paragraph_of(found.attrs)
    with pytest.raises(dtxr.ParameterError, match="smoothing= does not apply to method 'profile'"):
        scan_of(fibers).dti.odf("profile", smoothing=0.1)


def test_a_model_that_gives_peaks_is_one_row(monkeypatch):
    def darkest(ds, *, keep_signal=False):
        def kernel(dwi):
            directions = GradientTable.of(ds).bvecs[dwi.argmin(axis=0)]
            return np.moveaxis(directions, -1, 0), np.ones(dwi.shape[1:])

        outputs = ["peak_direction", "peak_weight"]
        results = apply(kernel, {"dwi": require(ds, "dwi", "darkest")}, outputs, sizes={"peak": 1})
        return with_peaks(after_modelling(ds, keep_signal), results, "dwi", Thresholds(), "darkest")

    monkeypatch.setitem(FIBER_MODELS, "darkest", Operation(darkest, lambda _: "The darkest way was taken."))
    fibers = crossings([])
    found = dtxr.Recipe(["darkest"])(scan_of(fibers, snr=None))
    assert errors(found, fibers).max() < 15  # the 90 directions lie about so far apart
    assert "The darkest way was taken." in paragraph_of(found.attrs)
    dtxr.Recipe(["darkest", {"track": {"method": "peaks"}}])
    with pytest.raises(dtxr.RecipeError, match="odf"):
        dtxr.Recipe(["darkest", "peaks"])
