"""A cohort's store of format 1, as the release that wrote it left it."""

import itertools
import shutil
import zipfile

import pytest
import xarray as xr

import dtxr
from tests.cohort.tools import (
    add_own,
    cohort_of,
    files,
    put_scan,
    run,
    survives,
    table,
    times,
    traces,
    tree,
    value,
)
from tests.support import ROOT


@pytest.fixture
def old(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/promises/format-1.zip") as archive:
        archive.extractall(tmp_path / "old")
    return tmp_path / "old" / "cohort.zarr"


def test_reading_changes_nothing_and_it_can_be_a_first_stage(old, tmp_path):
    before = files(old)
    assert table(old).pipeline.tolist() == ["unknown", ""] and dtxr.list_kept(old).empty
    with pytest.warns(dtxr.DtxrWarning, match="Left out 1"):
        stage = dtxr.open_cohort(old)
    assert [run(stage, ["eigen"], tmp_path / "2.zarr") for _ in "12"] == ["d", "s"] and files(old) == before
    run(cohort_of(tmp_path, c=1), times(1), old)
    assert run(stage, ["eigen"], tmp_path / "2.zarr") == "s" and table(tmp_path / "2.zarr").age["a/1"] == 30


@pytest.mark.slow
def test_a_migration_that_is_killed_at_any_write_leaves_the_store_whole(old, tmp_path):
    cohort, expected, result = cohort_of(tmp_path, c=1), table(old), files(old / "a%2F1")
    (old / ".dtxr-work" / "left").mkdir(parents=True)

    def assert_whole(store):
        rows = table(store).loc[["a/1", "b"], expected.columns]
        assert rows.astype(object).equals(expected.astype(object)) and files(store / "a%2F1") == result
        assert tree(store)["a%2F1/tracts"].sizes["streamline"] == 6

    for writes in itertools.count():
        store = shutil.copytree(old, tmp_path / f"{writes}.zarr")
        ended = survives(writes, lambda store=store: run(cohort, times(1), store))
        assert_whole(store)
        run(cohort, times(1), store)
        assert_whole(store)
        root = xr.open_datatree(store, engine="zarr").attrs
        assert (root["dtxr_format"], list(root["dtxr_info"]), value(store, "c")) == (2, ["a/1", "b", "c"], 1)
        assert not (store / ".dtxr-work").exists()
        if ended:
            break
    assert writes > 15


@pytest.mark.parametrize("overwrite", [False, True])
def test_its_results_are_kept_when_redone_and_can_be_restored_or_removed(old, tmp_path, overwrite):
    add_own(old, "a%2F1/tract")
    scan, fa = (
        dtxr.Scan("a/1", put_scan(tmp_path / "a.nii", 1), info={"age": "31"}),
        table(old).fa_mean["a/1"],
    )
    assert run(dtxr.Cohort([scan]), times(1), old, overwrite=overwrite) == "d" and list(
        tree(old)["a%2F1"].children
    ) == ["tract"]
    assert dtxr.restore_kept(old, "unknown") == ["a/1"] and table(old).fa_mean["a/1"] == fa
    assert len(dtxr.open_tracts(old, group="a%2F1/tracts")) == 6 and value(old, "a%2F1/tract") == -1
    dtxr.remove_scans(old, "a/1")
    assert not traces(old, "a/1") and not traces(old, "a%2F1") and list(table(old).index) == ["b"]


def test_a_copy_without_the_hidden_folder_is_taken_up_again(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1, b=2), tmp_path / "s.zarr"
    run(cohort, times(1), store)
    cohort["b"].path.write_bytes(b"corrupt")
    run(cohort, times(1), store)
    expected = table(store)
    shutil.rmtree(store / ".dtxr-runs")
    assert table(store).equals(expected)
    assert run(cohort[:1], times(1), store) == "s" and table(store).equals(expected)
