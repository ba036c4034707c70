"""Nothing is lost: displaced results, the user's groups, taken names; and removal."""

import itertools
import shutil

import pytest
import xarray as xr

import dtxr
from tests.cohort.tools import (
    add_own,
    cohort_of,
    files,
    kept_values,
    put_scan,
    run,
    run_table,
    survives,
    table,
    times,
    traces,
    tree,
    value,
)
from tests.support import command, save_scan

pytestmark = pytest.mark.slow


@pytest.fixture(params=["disk", "memory"])
def store(request, tmp_path):
    return str(tmp_path / "s.zarr") if request.param == "disk" else f"memory://{tmp_path.name}/s.zarr"


def test_displaced_results_are_kept_listed_restored_and_pruned(tmp_path, store, capsys):
    cohort = cohort_of(tmp_path, a=1, b=2)
    run(cohort, times(1, "part"), store)
    first = table(store).pipeline["a"]
    assert not capsys.readouterr().err and dtxr.list_kept(store).empty
    assert run(cohort, times(10), store) == "dd" and "part" not in tree(store)["a"]
    assert f"2 displaced result(s) of {first} are kept" in capsys.readouterr().err
    assert (
        kept_values(store) == [("a", 1), ("b", 2)]
        and tree(dtxr.list_kept(store).path[1])["part"].v.max() == 2
    )

    cohort[0].path.unlink()  # so nothing can be computed
    assert dtxr.restore_kept(store, first, scans="a") == ["a"] and value(store, "a/part") == 1
    assert table(store).status["a"] == "done" and kept_values(store) == [("a", 10), ("b", 2)]
    with pytest.raises(dtxr.ParameterError, match=first):
        dtxr.prune_kept(store, "typo")
    assert dtxr.prune_kept(store, first).scan.tolist() == ["b"] and kept_values(store) == [("a", 10)]
    dtxr.prune_kept(store)
    assert not [name for name in files(store) if "/kept/" in name] and tree(store)["b"].v.max() == 20


def test_a_run_takes_back_a_kept_result_that_still_holds(tmp_path, store, capsys):
    cohort = cohort_of(tmp_path, a=1, b=2)
    assert [run(cohort, times(n), store) for n in (1, 10)] == ["dd", "dd"]
    put_scan(cohort["b"].path, 3)
    results = run_table(cohort, times(1), store)
    assert (
        results.seconds["a"] == 0 < results.seconds["b"]
        and "1 result(s) were taken" in capsys.readouterr().err
    )
    assert [value(store, name) for name in "ab"] == [1, 3] and set(table(store).status) == {"done"}
    assert kept_values(store) == [("a", 10), ("b", 2), ("b", 20)]


def test_a_restored_result_of_a_scan_that_has_changed_is_pending(tmp_path, store):
    cohort = cohort_of(tmp_path, a=1, b=2)
    run(cohort, times(1), store)
    first = table(store).pipeline["a"]
    run(cohort, times(10), store)
    put_scan(cohort["b"].path, 3)
    with pytest.warns(dtxr.DtxrWarning, match="results of b are damaged, or"):
        dtxr.restore_kept(store, first)
    assert table(store).status.tolist() == ["done", "pending"]


def test_overwrite_keeps_no_result_but_the_users_groups_stay(tmp_path, store):
    cohort = cohort_of(tmp_path, a=1)
    run(cohort, times(1, "part"), store)
    for group in (own := ["template", "a/mine", "a/part/mine"]):
        add_own(store, group)
    for options, kept in [({"overwrite": True}, []), ({}, [("a", 2)])]:
        assert run(cohort, times(3 - len(options), "part"), store, **options) == "d"
        assert kept_values(store) == kept
        seen = xr.open_datatree(store, engine="zarr")
        assert [seen[group].v.values for group in own] == [-1] * 3 == [value(store, group) for group in own]
    assert list(tree(dtxr.list_kept(store).path[0]).groups) == ["/", "/part"]


def test_a_group_that_cannot_stay_is_kept_with_the_old_result(tmp_path, store):
    cohort = cohort_of(tmp_path, a=1)
    run(cohort, times(1), store)
    add_own(store, "a/part")
    dtxr.open_zarr(store, group="a").dti.to_zarr(store, group="a/copy")
    put_scan(cohort[0].path, 5, shape=(3, 3, 3))
    with pytest.warns(dtxr.DtxrWarning, match=r"group\(s\) copy, part have a name that"):
        run(cohort, times(1, "part"), store, overwrite=True)
    assert xr.open_datatree(store, engine="zarr")["a/part"].v.max() == 5
    assert [value(dtxr.list_kept(store).path[0], group) for group in ("part", "copy")] == [-1, 1]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at .dtxr-runs")
@pytest.mark.parametrize("group", [None, "a", "a/part"])
def test_what_xarray_appended_or_the_user_replaced_is_not_lost(tmp_path, group):
    cohort, store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"
    run(cohort, times(1, "part"), store)
    more = xr.Dataset({"mine": ("own", [1, 2])})
    more.to_zarr(store, group=group, mode="a")
    assert run(cohort, times(1, "part"), store) == "s" and table(store).v_mean["a"] == 1
    assert dtxr.stack_scans(store, group=group and group[2:]).v.max() == 1
    shutil.rmtree(store / "a" / "v")
    assert run(cohort, times(1, "part"), store) == "d"
    place = store if group is None else dtxr.list_kept(store).path[0] + group[1:]
    assert xr.open_zarr(place, consolidated=False).mine.max() == 2

    add_own(store, "a/part")
    assert run(cohort, times(1, "part"), store) == "s" and value(store, "a/part") == -1


def test_a_group_that_is_named_by_its_path_is_listed_in_the_root(tmp_path, store):
    run(cohort_of(tmp_path, a=1), times(1), store)
    for number in (1.0, 2.0):
        dtxr.to_zarr(xr.Dataset({"v": ("own", [number] * int(number))}), f"{store}/a/mine", overwrite=True)
        assert xr.open_datatree(store, engine="zarr")["a/mine"].v.values.tolist() == [number] * int(number)
    assert tree(store).attrs["dtxr_info"] == {"a": {}}


@pytest.mark.parametrize("overwrite", [False, True])
def test_another_scan_never_takes_a_name(tmp_path, store, overwrite):
    run(cohort_of(tmp_path / "north", a=1, b=2), times(1), store)
    results = run_table(cohort_of(tmp_path / "south", a=3, b=4, c=5), times(1), store, overwrite=overwrite)
    assert results.status.tolist() == ["failed", "failed", "done"] and "north/a.nii" in results.error["a"]
    assert table(store).v_mean.tolist() == [1, 2, 5] and set(table(store).status) == {"done"}


def test_a_scan_that_has_both_moved_and_changed_is_known_by_its_study_or_by_overwrite(tmp_path, store):
    run(cohort_of(tmp_path / "old", a=1, b=2), times(1), store)
    shutil.rmtree(tmp_path / "old")
    assert run(cohort_of(tmp_path / "new", a=3, b=2)[:1], times(1), store) == "d"
    shutil.rmtree(tmp_path / "new")
    lone = cohort_of(tmp_path / "third", a=4)
    assert "pass overwrite=True" in run_table(lone, times(1), store).error["a"]
    assert run(lone, times(1), store, overwrite=True) == "d" and kept_values(store) == [("a", 1), ("a", 3)]


def test_of_two_scans_that_run_at_once_under_one_name_the_second_fails(tmp_path, store):
    def overtaken(ds):
        assert run(cohort_of(tmp_path / "south", a=2), times(1), store) == "d"
        return times(1)(ds)

    assert "is taken" in run_table(cohort_of(tmp_path / "north", a=1), overtaken, store).error["a"]
    assert table(store).status["a"] == "done" and value(store, "a") == 2


def test_a_kill_at_any_write_of_a_replacement_loses_nothing(tmp_path, store):
    cohort = cohort_of(tmp_path, a=1)
    for writes in itertools.count():
        place = f"{store}{writes}"
        run(cohort, times(1, "part"), place)
        for group in ("a/mine", "a/part/mine"):
            add_own(place, group)
        ended = survives(writes, lambda place=place: run(cohort, times(2, "part"), place))
        if (row := table(place).loc["a"]).status == "done":
            assert value(place, "a") == value(place, "a/part") == row.v_mean
        run(cohort, times(2, "part"), place)
        seen = xr.open_datatree(place, engine="zarr")
        assert [seen[g].v.max() for g in ("a", "a/part", "a/mine", "a/part/mine")] == [2, 2, -1, -1]
        assert kept_values(place) == [("a", 1)] and not [name for name in files(place) if "/work/" in name]
        if ended:
            break
    assert writes > 30


def bids(root, *names):
    for n, name in enumerate(names):
        put_scan(root / name.partition("_")[0] / "dwi" / f"{name}_dwi.nii", n + 1)
    people = sorted({name.partition("_")[0] for name in names})
    (root / "participants.tsv").write_text(
        "participant_id\tdx\n" + "".join(f"{p}\tdx-{p[4:]}\n" for p in people)
    )
    return dtxr.open_bids(root)


def test_a_withdrawn_person_is_in_no_file(tmp_path, store, capsys):
    cohort = bids(tmp_path, "sub-ann_run-1", "sub-ann_run-2", "sub-bob")
    assert [run(cohort, times(n), store) for n in (1, 2)] == ["ddd", "ddd"]
    add_own(store, "sub-ann_run-1/mine")
    for writes in itertools.count():  # until a killed run has left a finished stage behind
        assert not survives(writes, lambda: run(cohort, times(3), store))
        if [name for name in traces(store, "sub-ann") if "/work/" in name]:
            break
    with pytest.raises(dtxr.ParameterError, match="no scan 'sub-an'"):
        dtxr.remove_scans(store, ["sub-bob", "sub-an"])
    assert command(capsys, "remove", store, "sub-ann")[:2] == (
        0,
        "sub-ann_run-1  removed\nsub-ann_run-2  removed\n",
    )
    assert not traces(store, "-ann") and traces(store, "dx-bob")
    assert list(xr.open_datatree(store, engine="zarr").children) == list(table(store).index) == ["sub-bob"]
    dtxr.remove_scans(store, "sub-bob")
    assert table(store).empty and "status" in table(store)


def test_removal_says_what_it_leaves_of_a_person(tmp_path, store):
    run(bids(tmp_path, "sub-ann", "sub-ann_run-2", "sub-bob"), times(1), store)
    dtxr.to_zarr(dtxr.stack_scans(store).mean("subject", keep_attrs=True), store, group="mine/mean")
    dtxr.to_zarr(dtxr.stack_scans(store, scans=["sub-bob"]), store, group="mine/bob")
    with pytest.warns(dtxr.DtxrWarning) as said:
        dtxr.remove_scans(store, "sub-ann")
    assert [
        "scan(s) sub-ann_run-2 in" in str(said[0].message),
        "(s) mine/mean still" in str(said[1].message),
    ] == [True] * 2


def test_a_scan_that_is_removed_while_it_runs_does_not_come_back(tmp_path, store):
    def withdrawn(ds):
        dtxr.remove_scans(store, "anna")
        return times(1)(ds)

    assert "was removed" in run_table(cohort_of(tmp_path, anna=1), withdrawn, store).error["anna"]
    assert not traces(store, "anna")


def test_a_run_names_the_stored_scans_that_its_whole_input_lacks(tmp_path, store, capsys):
    run(bids(tmp_path, "sub-1", "sub-2", "sub-3"), times(1), store)
    for part in (dtxr.open_bids(tmp_path, subject="1"), dtxr.open_bids(tmp_path)[:2][["sub-1"]]):
        assert run(part, times(1), store) == "s" and not capsys.readouterr().err
    shutil.rmtree(tmp_path / "sub-3")
    run(bids(tmp_path, "sub-1", "sub-2")[:1], times(1), store)
    assert "1 scan(s) that this input does not have: sub-3." in capsys.readouterr().err


def test_one_scans_store_keeps_results_and_groups_too(tmp_path, capsys):
    (image, _), store = save_scan(tmp_path), tmp_path / "one.zarr"
    (tmp_path / "adc.yaml").write_text("[adc, keep: adc]")
    command(capsys, "run", "routine", image, store)
    add_own(store, "mine")
    assert (
        "1 displaced result(s) of routine-" in command(capsys, "run", tmp_path / "adc.yaml", image, store)[2]
    )
    assert list(xr.open_zarr(store)) == ["adc"] and tree(store)["mine"].v == -1
    label = command(capsys, "kept", store)[1].split()[0]
    assert "needs one of" in command(capsys, "kept", store, "--restore")[2]
    assert command(capsys, "kept", store, label, "--restore")[0] == 0 and "fa" in xr.open_zarr(store)
    assert "skipped" in command(capsys, "run", "routine", image, store)[1]
    assert "adc-" in command(capsys, "kept", store, "--prune")[1] and not list(store.glob(".*"))
    assert command(capsys, "kept", store)[1] == "No result is kept.\n" and value(store, "mine") == -1


@pytest.mark.parametrize("group", ["a", "a/part"])
def test_a_damaged_group_around_one_of_the_users_is_repaired(tmp_path, group):
    cohort, store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"
    run(cohort, times(1, "part"), store)
    add_own(store, f"{group}/mine")
    (store / group / "zarr.json").write_text("{")
    assert [run(cohort, times(1, "part"), store) for _ in "12"] == ["d", "s"]
    assert xr.open_datatree(store, engine="zarr")[f"{group}/mine"].v == -1


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_even_overwrite_keeps_a_result_that_the_user_has_written_to(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"
    run(cohort, times(1, "part"), store)
    xr.Dataset({"mine": 5}).to_zarr(store / "a" / "part", mode="w")
    run(cohort, times(1, "part"), store, overwrite=True)
    assert xr.open_zarr(dtxr.list_kept(store).path[0] + "/part").mine == 5


def test_removing_a_scan_that_was_refused_the_name_of_a_users_group_leaves_that(tmp_path, store):
    run(cohort_of(tmp_path, a=1), times(1), store)
    add_own(store, "template")
    assert run(cohort_of(tmp_path, template=1), times(1), store) == "f"
    assert dtxr.remove_scans(store, "template") == ["template"] and value(store, "template") == -1


def test_a_study_is_still_known_after_two_moves_and_a_restore(tmp_path, store):
    for folder, factor in [("one", 1), ("two", 2), ("three", 2)]:
        run(cohort_of(tmp_path / folder, a=1, b=2), times(factor), store)
    dtxr.restore_kept(store, dtxr.list_kept(store).pipeline[0])
    assert run(cohort_of(tmp_path / "three", a=3, b=4), times(1), store) == "dd"
    assert run(cohort_of(tmp_path / "four", a=3, b=4), times(1), store) == "ss"
    assert run(cohort_of(tmp_path / "five", a=3, b=5), times(1), store) == "sd"


def test_a_scan_that_is_stored_under_two_names_gets_a_warning(tmp_path, store):
    (scan,) = cohort_of(tmp_path, old=1)
    run(dtxr.Cohort([scan]), times(1), store)
    with pytest.warns(dtxr.DtxrWarning, match=r"count it twice: old \(as new\)"):
        run(cohort_of(tmp_path, new=1, other=2), times(1), store)
    with pytest.warns(dtxr.DtxrWarning, match=r"under another name: old \(as new\)"):
        dtxr.remove_scans(store, "new")


def test_one_scan_that_is_run_into_its_group_of_a_cohort_follows_the_cohorts_rules(tmp_path, capsys, client):
    cohort, store = bids(tmp_path, "sub-1", "sub-2"), tmp_path / "s.zarr"
    run(cohort, times(1), store)
    (tmp_path / "r.yaml").write_text("[adc]")
    for group, code in [("sub-1", 0), ("sub-2", 1)]:
        line = [
            "run",
            tmp_path / "r.yaml",
            cohort[0].path,
            store / group,
            "--scheduler",
            client.scheduler.address,
        ]
        assert command(capsys, *line)[0] == code
    assert kept_values(store) == [("sub-1", 1)] and table(store).dx.tolist() == ["dx-1", "dx-2"]
    assert run(cohort, times(1), store) == "ds"
