"""The HTML pages, as a browser sees them."""

import html
import json
import os
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

import dtxr
from tests.support import command, program, study

pytestmark = pytest.mark.slow

HOSTILE = "<img src=x onerror=alert(1)>$\\frac{$"
# Runs first in the page: notes every error, and once the page has settled, every resource that it asked for.
WATCH = """<script>
const seen = {errors: []}, original = console.error;
console.error = (...words) => { seen.errors.push(words.join(" ")); original(...words) };
for (const kind of ["error", "unhandledrejection", "securitypolicyviolation"])
  addEventListener(kind, event => seen.errors.push(kind + " " + (event.message || "")), true);
addEventListener("load", () => setTimeout(() => {
  seen.requests = performance.getEntriesByType("resource").map(entry => entry.name)
    .filter(name => !/^(data|blob):/.test(name));
  seen.images = [...document.images].map(image => image.naturalWidth);
  seen.text = document.body.innerText.slice(0, 9000);
  const title = [...document.querySelectorAll("thead th")].find(cell => cell.innerText == "md mean");
  const names = () => [...document.querySelector(".wide tbody").rows].map(row => row.cells[1].innerText);
  seen.orders = title ? [0, 1].map(() => { title.click(); return names() }) : [];
  document.documentElement.dataset.seen = JSON.stringify(seen);
}, 1500));
</script>"""


def browse(page):
    """What the page did, and a screenshot."""
    watched, shot = page.with_name("watched.html"), page.with_suffix(".png")
    watched.write_text(page.read_text().replace("<head>", '<head><meta charset="utf-8">' + WATCH, 1))
    flags = [
        "--headless",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-sync",
    ]
    flags += [
        "--disable-component-update",
        f"--user-data-dir={page.parent / 'profile'}",
        "--window-size=700,700",
    ]
    flags += ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--virtual-time-budget=6000"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run(
        [program("chromium"), *flags, f"--screenshot={shot}", "--dump-dom", watched.as_uri()],
        capture_output=True,
        text=True,
        timeout=150,
    )
    seen = json.loads(html.unescape(re.search(r'data-seen="([^"]*)"', done.stdout)[1]))
    assert seen["errors"] == seen["requests"] == []
    return seen, imread(shot)[..., :3]


def test_a_scene_of_tracts_glyphs_and_a_surface_is_drawn_offline(maps, tmp_path):
    figure = maps.dti.track().plot3d(over="fa", max_lines=300)
    maps.isel(z=[8]).dti.plot.glyphs3d("composite", opacity="cl", max_glyphs=40, figure=figure)
    maps.fa.rename(HOSTILE).drop_attrs(deep=False).to_dataset().dti.plot.isosurface(
        HOSTILE, 0.6, opacity=0.3, figure=figure
    )
    figure.write_html(tmp_path / "scene.html")
    seen, shot = browse(tmp_path / "scene.html")
    scene = shot[150:550, 200:550]
    assert all((scene[..., c] > 0.3 + np.delete(scene, c, axis=2).max(axis=2)).sum() > 150 for c in range(3))
    assert "a random 300 of" in seen["text"] and "<img src=x" in seen["text"]


def test_a_scans_report_shows_everything_and_keeps_names_as_text(head, tmp_path):
    seen, _ = browse(head.assign_attrs(scan=HOSTILE, history=HOSTILE).dti.report(tmp_path / "scan.html"))
    assert len(seen["images"]) == 10 and min(seen["images"]) > 100 and seen["text"].count(HOSTILE) == 2
    for words in (
        "Mask",
        "Colour FA",
        "Histograms",
        "not positive definite",
        "gradient table",
        "Dropped slices",
        "Residuals by slice",
    ):
        assert words in seen["text"]


def test_a_cohorts_report_sorts_and_marks_failures_and_outliers(tmp_path, client, capsys):
    scans = list(study(tmp_path, 7, broken=[1]))
    np.savetxt(tmp_path / "s4" / "dwi.bval", [0] + [500] * 12)  # which doubles its diffusivities
    cohort = dtxr.Cohort([replace(scans[0], name=HOSTILE), *scans[1:]])
    cohort.run("routine", tmp_path / "out.zarr", client=client, progress=False)
    assert command(capsys, "report", tmp_path / "out.zarr", tmp_path / "study.html")[0] == 0
    assert "6 done, 1 failed" in command(capsys, "info", tmp_path / "out.zarr")[1]
    seen, _ = browse(tmp_path / "study.html")
    rising, falling = seen["orders"]
    assert rising[-2:] == ["s4", "s1"] and falling == [*rising[-2::-1], "s1"] and HOSTILE in rising
    assert (
        len(seen["images"]) == 6
        and "is truncated" in seen["text"]
        and re.search(r"s4\s+outlying", seen["text"])
    )
