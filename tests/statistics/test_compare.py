"""``dtxr compare``, from a BIDS folder to the page."""

import html
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtxr
from tests.cohort.people import in_this_process
from tests.statistics.test_findings import halves
from tests.support import command, contents

pytestmark = pytest.mark.slow
ILL = "<b>ill & $old</b>"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Thirteen heads on one grid. The ill have isotropic tissue in a patch of white matter on the right."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    for n in range(13):
        ds = dtxr.phantom("head", shape=(22, 24, 20), snr=60, bvecs=12, random_seed=n).compute()
        fa = ds[["true_tensor"]].rename(true_tensor="tensor").dti.shape_measures("fa").fa
        if n < 6:
            patch = (fa > 0.5) & (ds.x > 8) & (ds.bval > 0)
            ds["dwi"] = ds.dwi.where(~patch, (ds.dwi + ds.dwi.where(ds.bval > 0).mean("volume")) / 2)
        dtxr.save_dwi(ds, folder / f"bids/sub-{n:02}/dwi/sub-{n:02}_dwi.nii")
    ages = [*rng.integers(20, 70, 12), "n/a"]
    table = {
        "participant_id": [f"sub-{n:02}" for n in range(13)],
        "group": [ILL] * 6 + ["well"] * 7,
        "age": ages,
    }
    pd.DataFrame(table).to_csv(folder / "bids/participants.tsv", sep="\t", index=False)
    regions = {"labels": [dtxr.Box([8, -99, -99], [99, 99, 99]), dtxr.Box([-99, -99, -99], [-8, 99, 99])]}
    steps = [
        "auto_mask",
        {"fit": "ols"},
        {"shape_measures": "fa"},
        {"branch": {"regions": [{"region_stats": regions}]}},
    ]
    with in_this_process():
        dtxr.open_bids(folder / "bids").run(dtxr.Recipe(steps), folder / "study.zarr")
    return folder / "study.zarr"


def text_of(page):
    return html.unescape(re.sub("<[^>]*>", " ", page.read_text("utf-8")))


def test_it_writes_the_maps_the_table_and_the_page(store, tmp_path, capsys):
    (atlas, names), out, before = halves(tmp_path), tmp_path / "out", contents(store)
    options = ["--contrast", ILL, "well", "--permutations", 200, "--atlas", atlas, "--names", names]
    code, printed, warned = command(
        capsys, "compare", store, "fa ~ group + age", out, *options, "--template", atlas
    )
    assert code == 0 and f"fa for group = {ILL} minus that for group = well" in printed
    assert "sub-12 (no age)" in warned and contents(store) == before

    with pytest.warns(dtxr.DtxrWarning, match="sub-12"):
        expected = dtxr.stack_scans(store, "fa").dti.glm(
            "fa ~ group + age", test="group", contrast=(ILL, "well"), permutations=200
        )
    xr.testing.assert_equal(dtxr.open_zarr(out / "result.zarr").compute(), expected := expected.compute())
    image = nib.load(out / "p_corrected.nii.gz")
    found = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() <= 0.05))
    assert len(found) == (expected.p_corrected <= 0.05).sum() > 10 and np.mean(found[:, 0] > 8) > 0.95
    first = pd.read_csv(out / "clusters.csv").iloc[0]
    assert first.effect < -0.1 and first.peak_x > 8 and first.finding.startswith("fa is lower")

    page, words = (out / "report.html").read_text("utf-8"), text_of(out / "report.html")
    assert "<b>" not in page and page.count("<img") >= 3 and not re.search(r'(src|href)="(?!data:)', page)
    for part in (
        ILL,
        "sub-12 (no age)",
        "overlap",
        "ordinary least squares",
        "masked automatically",
        "200 permutations",
    ):
        assert part in words


def test_results_are_replaced_only_when_asked_and_then_wholly(store, tmp_path, capsys):
    arguments = ["compare", store, "fa ~ group", tmp_path, "--permutations", 100]
    (tmp_path / "notes.txt").write_text("mine")
    assert command(capsys, *arguments)[0] == 0
    before = contents(tmp_path)
    code, _, error = command(capsys, *arguments, "--group", "regions")
    assert code == 1 and "--overwrite" in error
    assert command(capsys, *arguments, "--overwrite", "--atlas", tmp_path / "absent.nii")[0] == 1
    assert contents(tmp_path) == before
    assert command(capsys, *arguments, "--group", "regions", "--overwrite")[0] == 0
    assert {f.name for f in tmp_path.iterdir()} == {
        "notes.txt",
        "result.zarr",
        "result.csv",
        "clusters.csv",
        "report.html",
    }
    assert pd.read_csv(tmp_path / "clusters.csv").label.tolist() == [1]
    assert "summarised by region" in text_of(tmp_path / "report.html")


def test_it_takes_only_the_scans_that_are_asked_for(store, tmp_path, capsys):
    assert (
        command(
            capsys, "compare", store, "fa ~ age", tmp_path, "--only", f"group={ILL}", "--permutations", 50
        )[0]
        == 0
    )
    assert dtxr.open_zarr(tmp_path / "result.zarr").included == [f"sub-0{n}" for n in range(6)]
    assert "Only the scans with" in text_of(tmp_path / "report.html")


def test_it_runs_on_a_scheduler(store, client, tmp_path, capsys):
    for name, more in (("here", []), ("there", ["--scheduler", client.scheduler.address])):
        assert (
            command(capsys, "compare", store, "fa ~ group", tmp_path / name, "--permutations", 300, *more)[0]
            == 0
        )
    xr.testing.assert_identical(
        *(dtxr.open_zarr(tmp_path / n / "result.zarr").compute() for n in ("here", "there"))
    )


@pytest.mark.parametrize(
    "formula, more, words",
    [
        ("fa ~ grup", [], "Did you mean 'group'"),
        ("fa ~ group * age", [], "--test group:age for the interaction"),
        ("fa ~ age", ["--only", "group=wel"], "Did you mean 'well'"),
        ("md ~ group", [], "Unknown variable"),
        ("fa ~ group", ["--test", "age"], "--test age is no term"),
        ("fa ~ group", ["--cluster-p", "0.1"], "--cluster-p goes with --correction cluster"),
        ("fa ~ group", ["--group", "regions", "--template", "x.nii"], "x.nii does not exist"),
        ("fa ~ I(__import__('os').mkdir('out'))", [], "runs no code"),
    ],
)
def test_a_mistake_costs_one_line_and_writes_nothing(
    formula, more, words, store, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    code, _, error = command(capsys, "compare", store, formula, "out", *more)
    assert code == 1 and words in error and error.count("\n") == 1 and not list(tmp_path.iterdir())
