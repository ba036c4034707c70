from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.cohort import cluster
from tests.support import contents, no_compute, save_scan, study

QUIET = {"progress": False}


def statuses(table):
    return "".join(status[0] for status in table.status)


def test_a_cohort_becomes_one_hierarchy_and_a_corrupt_scan_fails_alone(tmp_path, client, capsys):
    cohort, store = study(tmp_path, 4, broken=[1]), tmp_path / "out.zarr"
    recipe = dtxr.Recipe(
        ["fit", "shape_measures", {"branch": {"tracts": ["track"], "soft": [{"smooth": 2}]}}]
    )
    table = cohort.run(recipe, store, client=client)
    assert statuses(table) == "dfdd" and "s1/dwi.nii.gz is truncated" in table.error["s1"]
    assert "3 done, 0 skipped, 1 failed" in capsys.readouterr().err
    tree, expected = xr.open_datatree(store, engine="zarr"), recipe.outputs(cohort["s2"].open())
    assert sorted(tree.children) == ["s0", "s2", "s3"] and sorted(path.name for path in store.iterdir()) == [
        ".dtxr-runs",
        "s0",
        "s2",
        "s3",
        "zarr.json",
    ]
    xr.testing.assert_equal(tree["s2"].to_dataset(), expected["maps"])
    xr.testing.assert_equal(dtxr.open_zarr(store, group="s2/soft"), expected["soft"])
    xr.testing.assert_equal(
        dtxr.open_tracts(store, group="s2/tracts").to_dataset(), expected["tracts"].to_dataset()
    )

    with (
        pytest.warns(dtxr.DtxrWarning, match="Left out 1"),
        pytest.raises(dtxr.GridError, match="'s2' has 8×5×4"),
    ):
        dtxr.stack_scans(store)
    with no_compute():
        stacked = dtxr.stack_scans(store, ["fa", "tensor"], scans=["s0", "s3"])
    xr.testing.assert_equal(
        stacked.dti.shape_measures().md.sel(subject="s3", drop=True), tree["s3"].md.compute()
    )

    for chunks in [*store.glob("*/*/c.*"), *store.glob("*/*/*/c.*")]:  # the table needs no voxel
        chunks.unlink()
    figures, fa = dtxr.cohort_table(store), expected["maps"].fa.values
    assert statuses(figures) == "dfdd" and figures.error["s1"] == table.error["s1"]
    np.testing.assert_allclose(
        figures.loc["s2", ["fa_mean", "fa_median", "fa_std"]].astype(float),
        [fa.mean(), np.median(fa), fa.std()],
        rtol=1e-5,
    )
    assert (
        figures.tracts_streamlines["s2"] == len(expected["tracts"])
        and figures.shells["s0"] == "1 at b=0, 12 at b=1000"
    )


def test_a_rerun_does_only_what_changed(tmp_path, client):
    cohort, store = study(tmp_path, 3, broken=[2]), tmp_path / "out.zarr"

    def run(recipe, **options):
        return statuses(cohort.run(dtxr.Recipe.from_yaml(recipe), store, client=client, **QUIET, **options))

    assert run("- fit\n- smooth: 2") == "ddf"
    save_scan(tmp_path / "s2")
    assert run("# a comment\n[fit, smooth: {sigma: 2}]") == "ssd"
    assert not dtxr.cohort_table(store).error.any()
    np.savetxt(tmp_path / "s0" / "dwi.bval", [0] + [2000] * 12)
    assert run("- fit\n- smooth: 2") == "dss"
    np.savetxt(tmp_path / "s1" / "dwi.b", np.column_stack([cohort[1].open().bvec, cohort[1].open().bval]))
    assert run("- fit\n- smooth: 2") == "sds"
    assert run("- fit\n- smooth: 3") == run("- fit\n- smooth: 3", overwrite=True) == "ddd"
    (tmp_path / "s0" / "dwi.bval").unlink()
    assert run("- fit\n- smooth: 3") == "fss" and dtxr.cohort_table(store).status["s0"] == "failed"


def test_a_function_is_redone_when_its_values_or_the_files_it_opens_change(tmp_path, client):
    cohort, store = study(tmp_path, 2), tmp_path / "out.zarr"
    extra, _ = save_scan(tmp_path, "extra")

    def run(sigma):
        def pipeline(ds):
            if ds.attrs["scan"] == "s0":
                dtxr.open_image(extra)
            return {"maps": ds.dti.fit().dti.smooth(sigma), "adc_map": ds.dti.adc().adc}

        return statuses(cohort.run(pipeline, store, client=client, **QUIET))

    assert [run(1), run(1), run(2)] == ["dd", "ss", "dd"]
    save_scan(tmp_path, "extra", seed=5)
    assert run(2) == "ds" and "adc" in dtxr.open_zarr(store, group="s1/adc_map")


def test_no_name_writes_outside_the_store(tmp_path, client):
    (scan,) = study(tmp_path, 1)
    names, store = ["../up", "/abs", "..", "zarr.json", "=1+1", "a/b", "<b>é"], tmp_path / "deep" / "out.zarr"
    table = dtxr.Cohort(replace(scan, name=name) for name in names).run(
        dtxr.fit, store, client=client, **QUIET
    )
    assert statuses(table) == "d" * 7 and [path.name for path in store.parent.iterdir()] == ["out.zarr"]
    assert sorted(
        node.attrs["scan"] for node in xr.open_datatree(store, engine="zarr").children.values()
    ) == sorted(names)
    assert (
        sorted(dtxr.stack_scans(store).subject.values)
        == sorted(dtxr.cohort_table(store).index)
        == sorted(names)
    )


def test_nothing_of_the_users_is_replaced(tmp_path, client):
    cohort, store = study(tmp_path, 2), tmp_path / "out.zarr"
    before = contents(tmp_path)
    with pytest.raises(dtxr.StoreError, match="not a cohort's store"):
        cohort.run("routine", tmp_path, client=client)
    with pytest.raises(dtxr.RecipeError, match=r"Call .dti.fit\(\) first"):
        cohort.run(["shape_measures"], store, client=client)
    with pytest.raises(dtxr.RecipeError, match="no field 'atlas'"):
        cohort.run(["fit", {"region_stats": "{atlas}"}], store, client=client)
    assert contents(tmp_path) == before
    cohort.run(["fit"], store, client=client, **QUIET)
    (store / "s0" / "notes.txt").write_text("mine")
    table = cohort.run([{"fit": "ols"}], store, client=client, **QUIET)
    assert (
        statuses(table) == "fd" and "notes.txt" in table.error["s0"] and (store / "s0" / "notes.txt").exists()
    )


@pytest.mark.parametrize(
    ("pipeline", "message"),
    [
        (lambda ds: None, "must return a Dataset"),
        (lambda ds: {"maps": ds, "part": ds.isel(x=slice(2))}, "other coordinates"),
        (lambda ds: {"maps": ds, "dwi": ds}, "name of a variable"),
        (lambda ds: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_function_leaves_a_readable_store(pipeline, message, tmp_path, client):
    assert (
        message in study(tmp_path, 1).run(pipeline, tmp_path / "o.zarr", client=client, **QUIET).error["s0"]
    )
    assert not xr.open_datatree(tmp_path / "o.zarr", engine="zarr").children


def test_warnings_reach_the_table_and_last(tmp_path, client):
    cohort = study(tmp_path, 2)
    np.savetxt(tmp_path / "s1" / "dwi.bval", [0] + [1] * 12)
    with pytest.warns(dtxr.DtxrWarning, match="1 scan"):
        cohort.run(["fit"], tmp_path / "o.zarr", client=client, **QUIET)
    for table in (cohort.run(["fit"], tmp_path / "o.zarr", **QUIET), dtxr.cohort_table(tmp_path / "o.zarr")):
        assert not table.warnings["s0"] and "ms/µm²" in table.warnings["s1"]


@pytest.mark.parametrize("spread", [False, True])
def test_a_scan_is_one_task_unless_it_is_spread(spread, tmp_path, client):
    from distributed import get_task_stream

    recipe, cohort = dtxr.Recipe({"open": {"chunks": 2}, "steps": ["fit"]}), study(tmp_path, 1)
    with get_task_stream(client) as stream:
        assert statuses(cohort.run(recipe, tmp_path / "o.zarr", client=client, spread=spread, **QUIET)) == "d"
    workers = {task["worker"] for task in stream.data}
    assert (len(stream.data) > 18 and len(workers) == 2) if spread else len(stream.data) == 1
    xr.testing.assert_equal(dtxr.open_zarr(tmp_path / "o.zarr", group="s0"), cohort[0].open().dti.fit())


def test_only_a_few_scans_are_in_flight(tmp_path, client):
    def pipeline(ds):
        from distributed import get_client

        return xr.Dataset(
            attrs={
                "tasks": get_client().run_on_scheduler(
                    lambda dask_scheduler: sum(
                        str(key).startswith("scan-") and task.state != "memory"
                        for key, task in dask_scheduler.tasks.items()
                    )
                )
            }
        )

    study(tmp_path, 12).run(pipeline, tmp_path / "o.zarr", client=client, **QUIET)
    assert (
        2
        <= max(node.tasks for node in xr.open_datatree(tmp_path / "o.zarr", engine="zarr").children.values())
        <= 5
    )


def test_the_local_cluster_is_sized_to_cores_and_memory(tmp_path, monkeypatch):
    scans = list(study(tmp_path, 1))
    monkeypatch.setattr(cluster, "CPU_COUNT", 16)
    for gib, workers in [(64, 16), (4, 5), (0.1, 1)]:
        monkeypatch.setattr(cluster, "MEMORY_LIMIT", gib * 2**30)
        assert cluster.local_size(scans) == workers
