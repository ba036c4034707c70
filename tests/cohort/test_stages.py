"""A store as the input of the next run."""

import itertools
import shutil

import pytest
import xarray as xr

import dtxr
from tests.cohort.tools import add_own, cohort_of, put_scan, run, run_table, save_labels, table, times, value
from tests.support import command, save_scan


def plus_one(ds):
    return ds + 1


def test_a_recipe_goes_on_from_a_store_with_its_columns_and_fields(tmp_path, capsys, client):
    for name in "ab":
        image, _ = save_scan(tmp_path / name, seed=ord(name))
        save_labels(xr.ones_like(dtxr.open_dwi(image).dwi[0], int), tmp_path / name / "dwi_labels.nii")
    (tmp_path / "m.csv").write_text("dwi,age\na/dwi.nii.gz,30\nb/dwi.nii.gz,40\n")
    (tmp_path / "next.yaml").write_text(
        "[shape_measures, branch: {regions: [region_stats: '{folder}/{stem}_labels.nii']}]"
    )
    first, second = tmp_path / "1.zarr", tmp_path / "2.zarr"
    run(dtxr.open_cohort(tmp_path / "m.csv"), ["fit"], first)
    assert dtxr.open_cohort(first).scans.age.tolist() == [30, 40]
    line = ["run", tmp_path / "next.yaml", first, second, "--scheduler", client.scheduler.address]
    for options, status in [(["--dry-run"], "to do"), ([], "done"), ([], "skipped")]:
        assert command(capsys, *line, *options)[1].count(status) == 2
    rows, expected = table(second), dtxr.open_dwi(image).dti.fit().dti.shape_measures()
    xr.testing.assert_equal(dtxr.open_zarr(second, group="b"), expected)
    assert rows.age["b"] == 40 and rows.shells["b"] == "1 at b=0, 12 at b=1000"
    assert rows.pipeline["b"].startswith(table(first).pipeline["b"] + "+next-")
    assert dtxr.cohort_table(second, group="regions").pipeline.unique().tolist() == [rows.pipeline["b"]]
    assert "store of its own" in command(capsys, "run", tmp_path / "next.yaml", first, first)[2]


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("place", ["{}", "memory://{}"])
def test_redoing_a_scan_upstream_makes_it_due_in_every_later_stage(tmp_path, place):
    cohort, stores = cohort_of(tmp_path, a=1, b=2), [place.format(tmp_path / f"{n}.zarr") for n in range(3)]
    run(cohort, times(1), stores[0])
    stages = []
    for before, after in itertools.pairwise(stores):
        stages.append((dtxr.open_cohort(before), plus_one, after))
        assert run(*stages[-1]) == "dd"
    add_own(stores[0], "a/mine")
    assert run(cohort, times(1), stores[0]) == run(*stages[0]) == "ss"
    put_scan(cohort["b"].path, 5)
    for options, expected in [({}, "sd"), ({"overwrite": True}, "dd")]:
        assert run(cohort, times(1), stores[0], **options) == expected
        for store in stores[1:]:
            assert table(store).status.tolist() == ["done" if e == "s" else "pending" for e in expected]
        assert run(*stages[1]) == expected.replace("d", "f")
        assert run(*stages[0]) == run(*stages[1]) == expected and value(stores[2], "b") == 7


def test_scans_that_failed_or_were_removed_upstream_are_named(tmp_path, capsys):
    cohort, first, second = cohort_of(tmp_path, a=1, b=2, c=3), tmp_path / "1.zarr", tmp_path / "2.zarr"
    run(cohort, times(1), first)
    run(earlier := dtxr.open_cohort(first), plus_one, second)
    cohort["b"].path.write_bytes(b"corrupt")
    run(cohort, times(1), first)
    dtxr.remove_scans(first, "c")
    with pytest.warns(dtxr.DtxrWarning, match="Left out 1 scan"):
        assert run(dtxr.open_cohort(first), plus_one, second) == "s"
    assert "does not have: c." in capsys.readouterr().err and table(second).status["b"] == "pending"
    assert "no longer done" in run_table(earlier, plus_one, second).error["b"]


def test_stores_that_moved_together_are_not_redone_and_stay_linked(tmp_path):
    cohort, old, new = cohort_of(tmp_path, a=1, b=2), tmp_path / "old", tmp_path / "new"
    run(cohort, times(1), old / "1.zarr")
    run(dtxr.open_cohort(old / "1.zarr"), plus_one, old / "2.zarr")
    shutil.copytree(old, new, copy_function=shutil.copy)
    run(cohort[1:], times(2), new / "1.zarr")
    assert [table(folder / "2.zarr").status["b"] for folder in (old, new)] == ["done", "pending"]
    with pytest.warns(dtxr.DtxrWarning, match="mixes"):
        assert run(dtxr.open_cohort(new / "1.zarr"), plus_one, new / "2.zarr") == "sd"
    with pytest.warns(dtxr.DtxrWarning, match="mixes"):
        assert dtxr.cohort_table(new / "2.zarr").v_mean.tolist() == [2, 5]
    run(cohort[:1], times(2), new / "1.zarr")
    assert table(new / "2.zarr").status.tolist() == ["pending", "done"]


def test_a_result_that_the_user_replaced_upstream_is_pending_downstream(tmp_path):
    run(cohort_of(tmp_path, a=1), times(1), first := tmp_path / "1.zarr")
    run(dtxr.open_cohort(first), plus_one, tmp_path / "2.zarr")
    add_own(first, "a")
    assert table(tmp_path / "2.zarr").status["a"] == "pending"
