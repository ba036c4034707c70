"""What the reports show of cleaning. The records are made by hand, so that their truth is known."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtxr
from dtxr.cohort.report import _look_at
from dtxr.io.store.node import Node
from dtxr.model.errors import collecting
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, attrs_of, labels_of
from dtxr.reports import cleaning, examine, page, study
from dtxr.reports.motion import judge_correction


@pytest.fixture(scope="module")
def clean(head):
    n, b0 = head.sizes["volume"], head.dwi.isel(volume=0).values
    replaced = np.zeros((n, head.sizes["z"]), bool)
    replaced[[4, 9], [12, 7]] = True
    records = {
        "motion": (("volume", "motion_parameter"), np.linspace(0, 1, n)[:, None] * [1, 2, 3, -4, -5, -6]),
        "displacement": ("volume", np.linspace(0, 3, n)),
        "eddy": ("volume", np.linspace(0, 0.7, n)),
        "eddy_axis": (("volume", "axis"), np.tile([0.1, -0.99, 0], (n, 1))),
        "replaced_slices": (("volume", "z"), replaced),
        "noise": (SPACE, b0 / 25),
        "field": (SPACE, np.broadcast_to(np.where(head.x > 0, 80.0, -20), b0.shape)),
        "preview": (("example", *SPACE), np.stack([2 * b0, b0, 0.6 * b0, 0.2 * b0])),
    }
    records = {name: (*record, attrs_of(name)) for name, record in records.items()}
    bare = head.drop_vars(["labels", "true_tensor", "component"])
    return bare.assign(records).assign_coords(labels_of("motion_parameter", "example"))


@pytest.fixture
def figures(monkeypatch):
    """Those that a page would show, by description. They are not rendered."""
    kept = {}
    monkeypatch.setattr(page, "picture", lambda figure, name: kept.update({name: figure}) or f"[{name}]")
    return kept


def words_of(markup):
    return " ".join(html.unescape(re.sub("<.*?>", " ", markup.rpartition("<body>")[2])).split())


def shown(ds):
    """The sections on cleaning alone."""
    inside = xr.ones_like(ds.x + ds.y + ds.z, bool)
    at = dict.fromkeys(SPACE, 0.0) if "z" in ds.dims else {"z": float(ds.z)}
    return words_of(" ".join(cleaning.sections(ds, inside, at)))


def test_each_record_is_drawn_as_it_is(clean, figures):
    text = shown(clean)
    assert "along the back–front axis, by up to 0.7 mm" in text and "between -20 and 80 Hz" in text
    assert "SNR was 25 at b0, and 5 in the last weighted volume" in text
    ends = {
        (ax.get_ylabel(), line.get_label()): line.get_ydata()[-1]
        for ax in figures["motion by volume"].axes
        for line in ax.lines
    }
    assert ends["shift (mm)", "along y"] == 2 and ends["turn (°)", "about z"] == -6
    assert ends["displacement (mm)", "head"] == 3 and ends["displacement (mm)", "eddy currents"] == 0.7
    points = figures["replaced slices"].axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, [[4, clean.z[12]], [9, clean.z[7]]])
    before, after, change = (a.images[0] for a in figures["the first b0, before and after"].axes[:3])
    np.testing.assert_allclose(before.get_array(), 2 * after.get_array())
    np.testing.assert_allclose(change.get_array(), -after.get_array())
    assert before.get_clim() == after.get_clim() and figures["field"].axes[0].images[0].get_clim() == (
        -80,
        80,
    )


def test_sagittal_slices_no_eddy_currents_and_a_distortion_in_mm(clean, figures):
    replaced = xr.zeros_like(clean.displacement + clean.x, bool)
    replaced[3, 5] = True
    ds = clean.drop_vars(["preview", "noise"]).rename(field="distortion")
    text = shown(ds.assign(replaced_slices=replaced, eddy_axis=0 * ds.eddy_axis))
    assert "left uncorrected" in text and "between -20 and 80 mm" in text and "Noise" not in text
    ax = figures["replaced slices"].axes[0]
    assert "L → R" in ax.get_ylabel() and ax.collections[0].get_offsets().tolist() == [[3, clean.x[5]]]


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    ("edit", "missing"),
    [
        (lambda ds: ds.where(ds.noise > ds.noise.median()), ""),
        (lambda ds: ds.where(ds.bval < 1e9).isel(y=slice(None, None, -1)), ""),
        (lambda ds: ds.sel(z=0, method="nearest"), "replaced"),
        (lambda ds: ds.isel(volume=3, example=0), "motion|replaced|before|SNR"),
    ],
)
def test_selections_show_what_is_left(clean, figures, edit, missing):
    shown(edit(clean.drop_vars("dwi")))
    everything = ["motion by volume", "replaced slices", "noise", "SNR", "field"]
    everything += [f"the {name}, before and after" for name in ("first b0", "last weighted volume")]
    assert list(figures) == [name for name in everything if not (missing and re.search(missing, name))]


def test_the_verdicts_follow_the_voxel_and_the_share_of_slices(clean):
    def levels(**records):
        return [verdict.level for verdict in judge_correction(clean.assign(records))]

    voxel = abs(np.linalg.det(clean.dti.affine)) ** (1 / 3)
    still, replaced = 0 * clean.displacement, clean.replaced_slices
    assert "1.5 mm from its place in the first b0 on average, and at most 3 mm, in volume 21" in (
        judge_correction(clean)[0].why
    )
    assert levels(displacement=still + 0.9 * voxel) == ["good", "good"]
    assert levels(displacement=still + 1.1 * voxel)[0] == "look at this"
    assert levels(displacement=still.where(still.volume != 2, 2.1 * voxel))[0] == "look at this"
    assert levels(displacement=still)[0] == "not checked"
    assert levels(replaced_slices=replaced | (replaced.volume < 2))[1] == "look at this"
    assert levels(replaced_slices=replaced | (replaced.volume < 6) & (replaced.z == clean.z[3]))[1] != "good"
    assert judge_correction(clean[["dwi"]]) == []


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("fit", [True, False])
def test_a_stored_result_without_the_signal_shows_it_all(clean, figures, tmp_path, fit):
    stored = clean.dti.auto_mask().dti.fit() if fit else clean.drop_vars(["dwi", "noise", "field"])
    stored.dti.to_zarr(tmp_path / "s.zarr")
    text = words_of(dtxr.open_zarr(tmp_path / "s.zarr").dti.report(tmp_path / "r.html").read_text("utf-8"))
    assert "Head motion good" in text and "were replaced by a prediction, in volume(s) 4, 9" in text
    assert "[motion by volume]" in text and "[the first b0, before and after]" in text
    assert ("[SNR]" in text) == fit and ("pass reverse= or fieldmap=" in text) != fit
    assert "Head movement between volumes" not in text


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("held", [0, 2**30])
def test_a_lazy_cleaning_is_computed_once(clean, figures, tmp_path, monkeypatch, held):
    calls = []
    signal = clean.dwi.chunk().data
    signal = signal.map_blocks(lambda block: calls.append(1) or block, meta=signal._meta)
    zero = 0 * signal[:, 0, 0, 0]
    lazy = clean.assign(dwi=clean.dwi.copy(data=signal), displacement=clean.displacement + zero)
    lazy = lazy.assign_coords(bvec=lazy.bvec + zero[:, None])
    monkeypatch.setattr(examine, "_WORTH_HOLDING", held)
    lazy.dti.report(tmp_path / "r.html")
    assert len(calls) == 1 and "motion by volume" in figures


def test_the_directions_are_drawn_without_waiting_for_the_motion(clean):
    turned = clean.assign_coords(nominal_bvec=clean.bvec.variable, bvec=clean.bvec.variable.chunk())
    turned.bvec.data = turned.bvec.data.map_blocks(lambda block: 1 / 0, meta=clean.bvec.values)
    assert len(turned.dti.plot.gradients().collections[0].get_offsets()) == 20


def test_the_page_says_what_was_left_undone(clean):
    assert cleaning.left_undone(clean) == ""
    assert "head movement is not checked" in cleaning.left_undone(clean[["field"]])
    assert "`ds.dti.correct()`" in cleaning.left_undone(clean[["noise"]])


def test_a_cleaned_scan_without_its_records_is_not_sent_to_be_cleaned(clean):
    ds = clean.drop_vars(set(clean.data_vars) - {"dwi"}).copy(deep=True)
    ds.attrs = recorded({"distortion_corrected": 1}, "correct", motion=True, eddy=True, slices=True)
    words = cleaning.left_undone(ds)
    assert "was corrected for head movement and distortion" in words and "correct()" not in words
    ds.dwi[5, 12] *= 0.3
    assert "correct" not in examine.examine_scan(ds).verdicts[2].advice
    assert examine.examine_maps(ds.dti.fit().compute()).verdicts[2].level == "partly checked"


def test_a_dropped_slice_points_to_correct_unless_that_has_run(clean):
    ds = clean.copy(deep=True)
    ds.dwi[5, 12] *= 0.3
    assert "`ds.dti.correct()`" in examine.examine_scan(ds.drop_vars("replaced_slices")).verdicts[2].advice
    assert "correct" not in examine.examine_scan(ds).verdicts[2].advice


def test_a_cohort_names_those_who_moved_and_not_those_who_lay_still(tmp_path):
    moved = np.r_[np.linspace(1.1, 1.3, 9), 0.1, 2.9]
    figures = {"status": "done", "displacement_mean": moved, "error": "", "warnings": ""}
    table = pd.DataFrame(figures, [f"s{n}" for n in range(11)])

    def text(table):
        study.save(table, {}, {}, tmp_path / "r.html", "")
        return words_of((tmp_path / "r.html").read_text("utf-8"))

    assert "1 of the 11 scans. s10 look at this Its mean displacement is 2.9 mm" in text(table)
    assert "displacement mean" in text(table) and "movement" not in text(table)
    with collecting() as warnings:
        dtxr.phantom("ring", shape=12).assign_attrs(partial_fourier=0.75).dti.unring()
    usual = table.assign(warnings=warnings[0], left_out="distortion")
    assert "1 of the 11 scans" in text(usual) and "left out" in text(usual)
    assert "head movement in 1 scan(s)" in text(table.replace(0.1, np.nan))
    assert "are not checked. The recipe from_scanner" in text(table.drop(columns="displacement_mean"))


def test_a_cohorts_report_reads_each_scans_motion(clean, tmp_path):
    clean.assign(displacement=20 * clean.displacement).dti.auto_mask().dti.to_zarr(tmp_path / "s.zarr")
    levels = {v.topic: v.level for v in _look_at(Node.at(tmp_path / "s.zarr", None, None), None)[1]}
    assert levels["Head motion"] == "look at this" and levels["Replaced slices"] == "good"
