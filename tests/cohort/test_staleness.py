"""Nothing stale passes for current, and nothing current is redone."""

import json
import os
import shutil
import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.cohort import inputs, job, writing
from tests.cohort.tools import (
    Killed,
    cohort_of,
    put_scan,
    run,
    run_table,
    save_labels,
    survives,
    table,
    times,
    tree,
    value,
)
from tests.support import save_scan

pytestmark = pytest.mark.slow


def test_each_state_is_written_when_it_changes(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1, b=2, c=3, d=4), tmp_path / "s.zarr"
    run(cohort, times(1), store)
    cohort["a"].path.write_bytes(b"corrupt")

    def watching(ds):
        if ds.attrs["scan"] == "c":
            assert table(store).status.tolist() == ["failed", "done", "pending", "pending"]
            raise Killed
        return times(2)(ds)

    with pytest.raises(Killed):
        run(cohort, watching, store)
    assert list(tree(store).attrs["dtxr_failures"]) == ["a"] and tree(store).attrs["dtxr_due"] == ["c", "d"]
    for group, why in [("a", "its last run failed"), ("c", "it is due to be redone")]:
        with pytest.warns(dtxr.DtxrWarning, match=why):
            dtxr.open_zarr(store / group)
    assert run(cohort[2:], times(1), store) == "ss" and table(store).v_mean["d"] == 4


def test_overwrite_holds_until_it_has_been_done(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"

    def reading(ds):
        return times(float((tmp_path / "factor").read_text()))(ds)

    for text, options, expected in [
        ("1", {}, "d"),
        ("x", {"overwrite": True}, "f"),
        ("2", {}, "d"),
        ("3", {}, "s"),
    ]:
        (tmp_path / "factor").write_text(text)
        assert run(cohort, reading, store, **options) == expected
    assert value(store, "a") == 2


def test_a_run_that_cannot_start_changes_no_state(tmp_path, client):
    cohort, store, unsendable = cohort_of(tmp_path, a=1), tmp_path / "s.zarr", (n for n in "ab")
    run(cohort, times(1), store)
    with pytest.raises(dtxr.ParameterError, match="cannot be sent to the workers"):
        cohort.run(lambda ds: unsendable, store, client=client, progress=False)
    assert table(store).status["a"] == "done"


def test_tables_and_stacks_name_their_pipelines_and_warn_of_two(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1, b=2), tmp_path / "s.zarr"
    run(cohort, times(1), store)
    (first,) = set(dtxr.cohort_table(store).pipeline)
    assert first.startswith("scaled-") and dtxr.stack_scans(store).attrs["pipeline"] == first
    assert tree(store)["a"].attrs["dtxr_pipeline"] == first
    run(cohort[1:], times(2), store)
    for read in (dtxr.cohort_table, dtxr.stack_scans):
        with pytest.warns(dtxr.DtxrWarning, match=f"mixes the results of 2 pipelines: {first}"):
            labels = list(read(store).pipeline.values)
        assert labels[0] == first != labels[1]
    assert dtxr.stack_scans(store, scans=["b"], columns="pipeline").pipeline == labels[1]


def test_results_from_two_versions_of_a_file_that_a_function_opens_are_told_apart(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1, b=2), tmp_path / "s.zarr"

    def opening(ds):
        return times(dtxr.open_image(tmp_path / "atlas.nii").values.max())(ds)

    for factor, part in [(1, cohort), (5, cohort[1:])]:
        put_scan(tmp_path / "atlas.nii", factor)
        run(part, opening, store)
    with pytest.warns(dtxr.DtxrWarning, match="mixes the results of 2"):
        dtxr.cohort_table(store)
    assert run(cohort, opening, store) == "ds" and dtxr.cohort_table(store).v_mean.tolist() == [5, 10]


def own_labels(ds, scan):
    return times(dtxr.open_image(scan.info["labels"]).values.max())(ds)


@pytest.mark.parametrize(
    ("how", "pipeline"),
    [("move", "recipe.yaml"), *((how, own_labels) for how in ("move", "copy", "link", "touch"))],
)
def test_a_study_that_only_moved_is_not_redone_but_one_that_changed_is(tmp_path, how, pipeline, monkeypatch):
    old, new, store = tmp_path / "old", tmp_path / "new", tmp_path / "s.zarr"
    cohort_of(old, a=1, b=2)

    def put_labels(file, number):
        save_labels(xr.full_like(dtxr.open_dwi(file.with_name("a.nii")).dwi[0], number, int), file)

    def again(folder):
        steps = folder / pipeline if isinstance(pipeline, str) else pipeline
        return run(dtxr.open_cohort(folder / "m.csv"), steps, store)

    for name in ("la", "lb", "mask"):
        put_labels(old / f"{name}.nii", 1)
    (old / "m.csv").write_text("dwi,labels\na.nii,la.nii\nb.nii,lb.nii\n")
    (old / "recipe.yaml").write_text("{open: {mask: mask.nii}, steps: [adc, region_stats: '{labels}']}")
    assert again(old) == "dd"
    if how == "touch":
        new = old
        for file in old.iterdir():
            os.utime(file, (0, 0))
    else:
        {"move": shutil.move, "copy": shutil.copytree, "link": os.symlink}[how](old, new)
    assert again(new) == "ss"
    with monkeypatch.context() as patch:  # the new stamps were noted
        patch.setattr(inputs, "_KNOWN", {})
        patch.setattr("dtxr.cohort.bookkeeping.digest_at", None)
        assert again(new) == "ss"
    put_labels(new / "lb.nii", 2)
    assert again(new) == "sd"
    before = (new / "a.nii").stat()
    put_scan(new / "a.nii", 7)
    os.utime(new / "a.nii", ns=(before.st_atime_ns, before.st_mtime_ns))  # the same size and time
    assert again(new) == "ds"


def test_the_voxels_beside_a_header_are_the_scan(tmp_path):
    def pair(folder, number):
        image = put_scan(tmp_path / folder / "a.nii", number)
        nib.save(nib.load(image), image.with_suffix(".hdr"))
        return dtxr.open_cohort([image.with_suffix(".hdr")])

    steps = [("north", 1), ("south", 2), ("copy", 1), ("copy", 3)]
    assert [run(pair(*step), times(1), tmp_path / "s.zarr") for step in steps] == list("dfsd")


@pytest.mark.parametrize("how", ["dtxr", "xarray", "a whole path", "numpy", "nibabel"])
def test_a_store_or_an_array_that_the_pipeline_opens_is_part_of_it(tmp_path, how):
    cohort, store, whole = cohort_of(tmp_path, a=1), tmp_path / "s.zarr", tmp_path / "t.zarr"
    factor = {
        "dtxr": lambda: dtxr.open_zarr(tmp_path / "t.zarr").v,
        "xarray": lambda: xr.open_zarr(tmp_path / "t.zarr").v,
        "a whole path": lambda: xr.open_zarr(whole).v,
        "numpy": lambda: np.load(tmp_path / "t.npy"),
        "nibabel": lambda: nib.load(tmp_path / "t.nii").get_fdata(),
    }[how]

    def opening(ds):
        np.save(scratch := tmp_path / "scratch.npy", factor().max())
        number = float(np.load(scratch))
        scratch.unlink()
        return times(number)(ds)

    said = ""
    for number in (1, 1, 2):
        dtxr.to_zarr(xr.Dataset({"v": ("n", [number])}).chunk(), whole, overwrite=True)
        np.save(tmp_path / "t.npy", number)
        put_scan(tmp_path / "t.nii", number)
        said += run(cohort, opening, store)
    assert said == "dsd" and value(store, "a") == 2


@pytest.mark.parametrize(
    "read", [dict, json.dumps, str, lambda row: row.copy(), lambda row: {**row}, lambda row: "b" in row]
)
def test_the_row_is_a_dict_and_any_look_at_it_counts(tmp_path, read):
    (scan,), store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"

    def noting(ds, scan):
        return times(1)(ds)["maps"].assign_attrs(row=read(scan.info))

    rows = [{"a": "1"}, {"a": "1"}, {"a": "1", "b": "2"}]
    assert [run(dtxr.Cohort([replace(scan, info=row)]), noting, store) for row in rows] == list("dsd")
    assert dtxr.open_zarr(store, group="a").row == read(rows[-1])


def test_a_scan_fails_if_a_file_of_its_pipeline_changes_during_the_run(tmp_path):
    file = tmp_path / "factor.npy"
    np.save(file, 1)

    def changing(ds):
        if ds.attrs["scan"] == "b":
            np.save(file, 2)
        return times(np.load(file))(ds)

    results = run_table(cohort_of(tmp_path, a=1, b=2), changing, tmp_path / "s.zarr")
    assert (
        results.status.tolist() == ["done", "failed"] and "changed since the run began" in results.error["b"]
    )


def test_a_scan_that_changes_while_it_is_read_is_redone(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"

    def overtaken(ds):
        result = times(1)(ds.compute())
        if ds.dwi.max() == 1:
            put_scan(tmp_path / "a.nii", 2)
        return result

    assert [run(cohort, overtaken, store) for _ in range(3)] == list("dds") and value(store, "a") == 2


@pytest.mark.parametrize("file", ["v/c.0.0.0", "v/zarr.json", "v", "part/v/c.0.0.0", "part", "zarr.json"])
@pytest.mark.parametrize("cut", [False, True])
def test_a_rerun_repairs_any_lost_file(tmp_path, file, cut):
    cohort, store = cohort_of(tmp_path, a=1, b=2), tmp_path / "s.zarr"
    run(cohort, times(1, "part"), store)
    if (path := store / "b" / file).is_dir():
        shutil.rmtree(path)
    else:
        path.write_bytes(path.read_bytes()[:-3]) if cut else path.unlink()
    if file == "v/c.0.0.0":
        with pytest.raises(dtxr.StoreError, match="Run the scan 'b' again"):
            dtxr.stack_scans(store).v.mean().compute()
    assert run(cohort, times(1, "part"), store) == "sd" and dtxr.list_kept(store).empty
    assert dtxr.stack_scans(store).v.sum() == dtxr.stack_scans(store, group="part").v.sum() == 24


def test_a_function_gets_its_scan_and_is_redone_when_a_cell_that_it_read_changes(tmp_path):
    (scan,), store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"

    def by_age(ds, scan, factor=1):
        return times(float(scan.info["age"]) + float(scan.info.get("more", 0)) + len(scan.name))(ds)

    def again(**info):
        return run(dtxr.Cohort([replace(scan, info=info)]), by_age, store), value(store, "a")

    assert [again(age="30"), again(age="30", sex="F"), again(age="40")] == [("d", 31), ("s", 31), ("d", 41)]
    assert again(age="40", more="1") == ("d", 42)
    assert again(age="40", more="1", sex="M") == ("s", 42) and table(store).sex["a"] == "M"
    assert (
        run(dtxr.Cohort([scan]), lambda ds, scan=3: times(scan)(ds), store) == "d" and value(store, "a") == 3
    )


def test_a_worker_with_another_dtxr_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "__version__", "0.0.1")
    assert "has dtxr 0.0.1" in run_table(cohort_of(tmp_path, a=1), times(1), tmp_path / "s.zarr").error["a"]


@pytest.mark.parametrize("most", [2**22, 100])
def test_the_routine_recipe_writes_at_most_60_files_a_scan(tmp_path, most, monkeypatch):
    monkeypatch.setattr(writing, "_MOST_VOXELS", most)
    monkeypatch.setattr(writing, "_MOST_BYTES", most * 64)
    (image, _), store = save_scan(tmp_path, shape=(6, 5, 9)), tmp_path / "s.zarr"
    recipe = dtxr.Recipe({"open": {"chunks": {"z": 1}}, "steps": ["auto_mask", "fit", "shape_measures"]})
    cohort = dtxr.Cohort([dtxr.Scan("a", image)])
    run(cohort, recipe, store)
    assert sum(file.is_file() for file in store.rglob("*")) <= 60
    expected = cohort[0].open().dti.auto_mask().dti.fit().dti.shape_measures()
    xr.testing.assert_equal(xr.open_zarr(store, group="a"), expected)


def test_adding_a_scan_rewrites_only_the_listing_and_an_idle_run_nothing(tmp_path):
    cohort, store = cohort_of(tmp_path, a=1, b=2, c=3), tmp_path / "s.zarr"

    def written_by(part):
        before = {file: file.stat().st_ctime_ns for file in store.rglob("*")}
        run(part, times(1), store)
        new = (f for f in store.rglob("*") if f.is_file() and before.get(f) != f.stat().st_ctime_ns)
        return {str(file.relative_to(store)) for file in new if not file.is_relative_to(store / "c")}

    run(cohort[:2], times(1), store)
    assert written_by(cohort) == {"zarr.json", ".dtxr-runs/scans/c.json"} and not written_by(cohort)


def test_a_remote_store_that_needed_options_is_not_asked_without_them(tmp_path, monkeypatch):
    cohort, url, options = (
        cohort_of(tmp_path, a=1),
        f"memory://{tmp_path.name}/t",
        {"skip_instance_cache": True},
    )
    dtxr.to_zarr(xr.Dataset({"v": 2}), url)

    def opening(given):
        return lambda ds: times(float(dtxr.open_zarr(url, storage_options=given).v))(ds)

    assert [run(cohort, opening(None), tmp_path / "s.zarr") for _ in "12"] == ["d", "s"]
    monkeypatch.setattr(inputs, "Snapshot", None)
    assert [run(cohort, opening(options), tmp_path / "s.zarr") for _ in "12"] == ["d", "d"]


def test_a_restored_result_is_pending_if_its_row_has_changed_even_after_a_kill(tmp_path):
    (scan,), first = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"
    for age in ("30", "60"):
        cohort = dtxr.Cohort([replace(scan, info={"age": age})])
        run(cohort, lambda ds, scan: times(float(scan.info["age"]))(ds), first)
    label = table(first).pipeline["a"]
    for writes in range(0, 100, 3):
        store = shutil.copytree(first, tmp_path / f"{writes}.zarr")
        with warnings.catch_warnings(action="ignore"):
            ended = survives(writes, lambda store=store: dtxr.restore_kept(store, label))
        assert table(store).status["a"] == "pending" or value(store, "a") == 60
        if ended:
            break
    assert ended and value(store, "a") == 30


@pytest.mark.parametrize("fails", [False, True])
def test_a_slow_run_neither_replaces_nor_hides_what_a_later_one_has_done(tmp_path, fails):
    cohort, store = cohort_of(tmp_path, a=1), tmp_path / "s.zarr"

    def slow(ds):
        result = times(1)(ds.compute())
        run(cohort_of(tmp_path, a=5), times(1), store)
        return None if fails else result

    assert run(cohort, slow, store) == "f" and table(store).loc["a", ["status", "v_mean"]].tolist() == [
        "done",
        5,
    ]


def test_a_store_that_all_scans_opened_is_looked_at_once(tmp_path, monkeypatch):
    cohort, first, store = cohort_of(tmp_path, a=1, b=2, c=3), tmp_path / "1.zarr", tmp_path / "2.zarr"

    def relative(ds):
        return times(1 / dtxr.cohort_table(first).v_mean.max())(ds)

    run(cohort, times(1), first)
    run(cohort, relative, store)
    looks, stamp = [], inputs.cohort_stamp
    monkeypatch.setattr(inputs, "cohort_stamp", lambda root: looks.append(root) or stamp(root))
    assert run(cohort, relative, store) == "sss" and len(looks) == 1
    run(cohort, times(2), first)
    assert run(cohort, relative, store) == "ddd" and value(store, "c") == 0.5
