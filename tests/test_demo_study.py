"""``dtxr demo --study``, from the scans to the page."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dtxr
from tests.support import command

TEMPLATE = "study/derivatives/template"


def demo(folder, *options):
    done = subprocess.run(
        [sys.executable, "-m", "dtxr", "demo", "--study", folder, *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    ours = re.compile(r".* (done in \d+:\d\d|\d+:\d\d\b.*)$|12 done, 0 skipped, 0 failed|.*[cC]ompil")
    assert [line for line in done.stderr.splitlines() if not ours.match(line)] == []
    assert "warning" not in done.stdout
    return dtxr.open_zarr(folder / "comparison/result.zarr").compute(), (folder / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_it_finds_the_effect_where_it_was_put(tmp_path, capsys):
    result, page = demo(out := tmp_path / "a study")
    table = dtxr.cohort_table(out / "common.zarr")
    assert (table.displacement_max > 1).all() and (table.registration_quality > 0.9).all()

    # The template is the mean of random heads: nearly the common head, with its centre moved.
    labels = dtxr.open_image(out / TEMPLATE / "labels.nii.gz").compute()
    names = pd.read_csv(out / TEMPLATE / "labels.tsv", sep="\t", index_col="name")["index"]
    tract, brain = (points_of(where) for where in (labels == names["corticospinal_left"], labels > 0))
    tract += points_of(result.n > 0).mean(axis=0) - brain.mean(axis=0)
    found = points_of(result.p_corrected <= 0.05)
    apart = np.linalg.norm(found[:, None] - tract, axis=2)
    assert (apart.min(axis=1) < 7).mean() > 0.95 and (apart.min(axis=0) < 3.5).mean() > 0.8
    assert (result.effect.values[result.p_corrected.values <= 0.05] < 0).mean() > 0.99

    first = pd.read_csv(out / "comparison/clusters.csv").iloc[0]
    assert first.region == "corticospinal_left" and first.effect == pytest.approx(-0.2 * 0.8, abs=0.04)
    shares = re.search(r"(\d+)% of them in or beside corticospinal_left.*lower FA in (\d+)% of", page)
    assert int(shares[1]) > 95 and int(shares[2]) > 80 and "<img" in page
    assert all((out / link).is_file() for link in re.findall('<a href="(.*?)"', page))

    atlas = ["--permutations", 20, "--atlas", out / TEMPLATE / "labels.nii.gz"]
    code, _, warned = command(capsys, "compare", out / "common.zarr", "fa ~ group", tmp_path / "b", *atlas)
    assert code == 0 and "names may be wrong" in warned and "--template" in warned


@pytest.mark.slow
def test_it_finds_nothing_where_nothing_was_put(tmp_path):
    result, page = demo(tmp_path, "--effect", "0")
    assert result.p_corrected.count() > 20_000 and result.p_corrected.min() > 0.05
    assert "found nothing" in page and pd.read_csv(tmp_path / "comparison/clusters.csv").empty


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        (["--effect", 0.1], "Pass --study"),
        (["--study", "--effect", 20], "effect must"),
        (["--study"], "--overwrite"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, capsys, options, advice):
    (tmp_path / "report.html").write_text("mine")
    code, _, error = command(capsys, "demo", tmp_path, *options)
    assert code == 1 and advice in error
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def points_of(where):
    z, y, x = np.nonzero(where.transpose("z", "y", "x").values)
    return np.column_stack([where.x.values[x], where.y.values[y], where.z.values[z]])
