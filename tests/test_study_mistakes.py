"""What a new user gets wrong in a study. Each message must say what to do."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import dtxr
from tests.cohort.people import in_this_process
from tests.support import command

pytestmark = pytest.mark.slow
STEM, CROWN = (dtxr.Box([-60, -60, z], [-1, 60, z + 4]) for z in (-24, 10))


def pipeline(ds, scan):
    """The last scan gets an empty bundle."""
    maps = ds.dti.correct(eddy=False, slices=False).dti.auto_mask().dti.fit().dti.shape_measures().compute()
    bundle = maps.dti.track(STEM, seeds_per_voxel=8).clip(STEM, CROWN)
    bundle = bundle.select(min_length=900 * (scan.name == "sub-07"))
    return {"maps": maps, "bundle": bundle, "profile": bundle.profile("fa")}


def on_grids_of_their_own(ds, scan):
    return {"maps": ds.isel(x=slice(int(scan.name[-1]), None)), "regions": ds.dti.region_stats(STEM)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    with in_this_process():
        status = dtxr.phantom_study(folder / "study", n_subjects=7, spacing=6).run(
            pipeline, folder / "a.zarr"
        )
        dtxr.open_cohort(folder / "a.zarr")[:2].run(on_grids_of_their_own, folder / "own.zarr")
    assert set(status.status) == {"done"} and "no streamline" in status.warnings["sub-07"]
    return folder


@pytest.fixture(autouse=True)
def there(folder, monkeypatch):
    monkeypatch.chdir(folder)


TEMPLATE, TEST = "study/derivatives/template", ["compare", "a.zarr", "fa ~ group"]


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["run", "study", "routine", "b.zarr"], "The recipe comes first"),
        (["normalize", "a.zarr", f"{TEMPLATE}/FA.nii.gz"], "after --template"),
        (["normalize", "a.zarr", "b.zarr", "--template", TEMPLATE], "For an image, name its file"),
        (["compare", "study", "fa ~ group"], "make a store first"),
        (["compare", "a.zarr", "fa", Path.home(), "group"], "formula in quotes"),
        (["compare", "own.zarr", "fa ~ group"], "pass --group, one of ['regions']"),
        ([*TEST, "--group", "patient"], "no group of people"),
        ([*TEST, "--group", "profile", "--min-fa", 0.2], "Leave it out"),
        (["compare", "a.zarr", "fa_mean ~ group", "--group", "profile"], "Did you mean 'fa'?"),
        (
            ["compare", "a.zarr", "fa ~ age + group", "--contrast", "patient", "control"],
            "Pass --test group",
        ),
        (["info", "a.zarr", "--group", "sub-8"], "sub-8. Choose from sub-01,"),
    ],
)
def test_the_command_says_what_to_do(words, advice, capsys):
    code, _, error = command(capsys, *words)
    assert code == 1 and advice in error


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ("dtxr.open_bids('a.zarr')", r"open_cohort\(\), which also opens the store"),
        ("dtxr.open_cohort('a.zarr').normalize('b.zarr', template)", "template goes before the store"),
        ("dtxr.stack_scans('a.zarr', 'profile')", "pass group="),
        ("stack.dti.glm('group ~ fa', test='fa')", "The measure stands before"),
        ("stack.dti.smooth(3)", "Stack the tensors"),
        (
            "dtxr.Cohort([dtxr.Scan(n, template) for n in ('sub-03_dir-AP', 'sub-05')])['sub-03']",
            "mean 'sub-03_",
        ),
    ],
)
def test_the_message_says_what_to_do(mistake, advice):
    stack = dtxr.stack_scans("a.zarr", "fa")
    with pytest.raises(dtxr.DtxrError, match=advice):
        eval(mistake, {"dtxr": dtxr, "stack": stack, "template": Path(TEMPLATE, "FA.nii.gz").absolute()})


def test_an_angle_in_radians_warns(maps):
    with pytest.warns(dtxr.DtxrWarning, match="in degrees"):
        maps.dti.track(max_angle=0.78)


def test_a_person_without_a_bundle_is_named_and_not_counted(tmp_path, capsys):
    code, printed, warned = command(capsys, *TEST, tmp_path, "--group", "profile")
    assert code == 0 and "Left out sub-07" in warned and "6 scans were included" in printed
    assert 'alt="the mean profiles"' in (tmp_path / "report.html").read_text("utf-8")
    with pytest.warns(dtxr.DtxrWarning, match="for sub-07, so the test rests on 6 of the 7"):
        dtxr.stack_scans("a.zarr", group="profile").dti.glm("fa ~ age", test="age", permutations=50).compute()


@pytest.mark.parametrize(("term", "lines"), [("hand", ["hand = left", "hand = right"]), ("age", ["n = 6"])])
def test_the_page_draws_the_profiles_by_the_tested_column(term, lines, tmp_path, capsys):
    (data := tmp_path / "hands.csv").write_text(
        "participant_id,hand\n" + "".join(f"sub-0{n},{'left' if n < 4 else 'right'}\n" for n in range(1, 8))
    )
    options = ["--group", "profile", "--data", data, "--permutations", 50]
    with mock.patch("dtxr.reports.comparison.save") as save:
        assert command(capsys, "compare", "a.zarr", f"fa ~ {term}", tmp_path / "out", *options)[0] == 0
    legend = [text.get_text() for text in save.call_args.kwargs["means"].axes[0].get_legend().texts]
    assert all(words in own for own, words in zip(legend, lines, strict=True))


def test_motion_is_a_column_of_the_model():
    stack, table = dtxr.stack_scans("a.zarr", "fa"), dtxr.cohort_table("a.zarr")
    options = {"test": "displacement_mean", "permutations": 20, "correction": "max"}
    own, given = (
        stack.dti.glm("fa ~ displacement_mean", data=data, **options).t
        for data in (None, table[["displacement_mean"]])
    )
    assert table.displacement_mean.nunique() == 7 and own.count() > 1000 and own.equals(given)


def test_a_comparison_may_keep_to_white_matter(tmp_path, capsys):
    options = ["--permutations", 20, "--min-fa", 0.3]
    assert command(capsys, *TEST, tmp_path, *options)[0] == 0
    fa = dtxr.stack_scans("a.zarr", "fa").fa.values
    white, in_all = np.nan_to_num(fa).mean(axis=0) >= 0.3, np.isfinite(fa).all(axis=0)
    tested = dtxr.open_zarr(tmp_path / "result.zarr").t.notnull().values
    assert tested.sum() > 200 and not tested[~white].any() and tested[white & in_all].all()


def test_streamlines_are_exported(tmp_path, capsys):
    words = ["export", "a.zarr", tmp_path, "--group", "sub-01/bundle", "--prefix", "cst"]
    assert command(capsys, *words)[0] == 0 and "--overwrite" in command(capsys, *words)[2]
    table = dtxr.cohort_table("a.zarr", group="profile")
    assert len(dtxr.open_tracts(tmp_path / "cst.tck")) == table["count"].iloc[0] > 0
