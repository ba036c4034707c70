"""Which scans a cohort's report names."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import dtxr
from dtxr.reports import study


def opening(path):
    """The text above the table of scans."""
    body = path.read_text("utf-8").partition("<body>")[2].partition("<h2>Scans</h2>")[0]
    return " ".join(html.unescape(re.sub("<.*?>", " ", body)).split())


@pytest.fixture
def table():
    figures = {"status": "done", "fa_mean": 0.25, "s0_median": 100.0, "residual_median": 3.0}
    return pd.DataFrame(figures | {"error": "", "warnings": ""}, [f"s{n}" for n in range(60)])


def test_a_sound_cohort_says_so_whatever_the_scanners_units(table, tmp_path):
    table.loc["s3", ["s0_median", "residual_median"]] *= 1000
    study.save(table, {}, {}, tmp_path / "r.html", "")
    assert "Scans to look at None: no scan failed" in opening(tmp_path / "r.html")


def test_a_scan_is_compared_with_its_own_protocol(table, tmp_path):
    table["voxel_size"], table["samples_dropped"] = ["2×2×2"] * 40 + ["3×3×3"] * 20, 0.001
    table.loc[table.voxel_size == "3×3×3", "fa_mean"] = 0.2
    table["shells"] = ["9 at b=2000"] * 15 + ["9 at b=1000", "9 at b=998"] * 22 + ["9 at b=1000"]
    table.loc[table.shells == "9 at b=2000", "fa_mean"] = 0.22
    table.loc["s1", "samples_dropped"] = 0.019  # as a sound Canon scan has
    table.loc["s50", "fa_mean"] = 0.25
    study.save(table, {}, {}, tmp_path / "r.html", "")
    assert (
        "1 of the 60 scans. s50 look at this Its mean FA is 0.25, where the cohort's usual is 0.2."
        in opening(tmp_path / "r.html")
    )


def test_failures_come_first_and_a_common_warning_is_given_once(table, tmp_path):
    table["warnings"] = [f"C:/{name}.bval: left out a volume." for name in table.index]
    table.loc["s7", "fa_mean"] = 0.4
    table.loc["s9", ["status", "error"]] = "failed", "<i>truncated</i>"
    study.save(table, {}, {}, tmp_path / "r.html", "")
    text = opening(tmp_path / "r.html")
    assert "s9 bad It failed: <i>truncated</i> s7 look at this Its mean FA is 0.4, where" in text
    assert "the cohort's usual is 0.25." in text and text.count("left out a volume") == 1


def test_scans_with_only_the_protocols_warning_are_named_but_need_no_look(table, tmp_path):
    table.loc[["s3", "s4"], "warnings"] = "The scan was acquired with partial Fourier."
    study.save(table, {}, {}, tmp_path / "r.html", "")
    text = opening(tmp_path / "r.html")
    assert "None: no scan failed, gave a warning but the one below" in text and "Fourier: s3, s4." in text


def test_a_failed_scan_is_not_a_second_pipeline(table, tmp_path):
    table["pipeline"] = "routine-1"
    table.loc["s9", ["status", "pipeline"]] = "failed", ""
    study.save(table, {}, {}, tmp_path / "r.html", "")
    assert "pipelines" not in opening(tmp_path / "r.html")


def test_faults_are_found_in_the_stored_maps(head, client, tmp_path):
    dropped = head.copy(deep=True)
    dropped.dwi[5, 12] *= 0.3
    flipped = head.assign_coords(bvec=head.bvec * np.array([1, -1, 1]))
    for name, ds in {"sound": head, "dropped": dropped, "flipped": flipped, "damaged": head}.items():
        dtxr.save_dwi(ds, tmp_path / f"{name}.nii")
    recipe, store = dtxr.Recipe(["auto_mask", {"fit": {"residuals": True}}]), tmp_path / "out.zarr"
    dtxr.open_cohort(tmp_path / "*.nii").run(recipe, store, client=client, progress=False)
    next((store / "damaged" / "tensor").glob("c.*")).write_bytes(b"?")
    text = opening(dtxr.cohort_report(store, tmp_path / "r.html"))
    assert "Look at 3 of the 4 scans" in text and "damaged bad Its results cannot be read" in text
    assert "flipped bad The table is flipped" in text and "volume 5, slice 12" in text
    assert "sound" not in text.partition("What could not be checked")[0]
