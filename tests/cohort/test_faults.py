"""Each fault strikes real worker processes; afterwards the store must equal that of a clean run,
byte for byte.
"""

import contextlib
import json
import os
import resource
import signal
import socket
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import distributed
import pytest
import xarray as xr

import dtxr
from dtxr.cohort import cluster
from tests.cohort.tools import cohort_of, kept_values, run, times
from tests.support import command, contents, free_port, running, study, wait_for

pytestmark = pytest.mark.slow

SCRIPT = """
import sys, time, pathlib, dtxr
folder = pathlib.Path(sys.argv[1])

def slowly(block):
    if block.size and (folder / "stall").exists():
        (folder / "stalled").touch()
        time.sleep(600)
    return block

def pipeline(ds):  # the signal is read while it is written, so this stalls in the middle of a write
    held = ds.dwi.data.map_blocks(slowly, meta=ds.dwi.data._meta) if ds.attrs["scan"] == "s2" else ds.dwi.data
    return ds.dti.fit().assign(dwi=ds.dwi.copy(data=held))

dtxr.open_cohort(folder / "*/dwi.nii.gz").run(pipeline, sys.argv[2], workers=1)  # with no __main__ guard
"""


def results(store):
    """Without the states, which count how often each scan was done."""
    return {name: data for name, data in contents(store).items() if not name.startswith(".dtxr-runs")}


def faulty(folder):
    """A pipeline that does what files in *folder* tell it to."""

    def pipeline(ds):
        name = ds.attrs["scan"]
        if (folder / f"always-kill-{name}").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        if (folder / f"kill-{name}").exists():
            (folder / f"kill-{name}").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return ds.dti.fit()

    return pipeline


def test_a_lost_worker_costs_nothing_and_a_scan_that_keeps_killing_its_worker_fails_alone(tmp_path, client):
    cohort, pipeline = study(tmp_path, 5), faulty(tmp_path)
    cohort.run(pipeline, tmp_path / "clean.zarr", client=client, progress=False)
    (tmp_path / "kill-s0").touch()
    (tmp_path / "always-kill-s3").touch()
    table = cohort.run(pipeline, tmp_path / "out.zarr", progress=False)
    assert (
        table.status.tolist() == ["done", "done", "done", "failed", "done"]
        and "worker died" in table.error["s3"]
    )
    (tmp_path / "always-kill-s3").unlink()
    assert (
        cohort.run(pipeline, tmp_path / "out.zarr", client=client, progress=False)
        .status.tolist()
        .count("done")
        == 1
    )
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "clean.zarr")


def test_a_driver_killed_in_the_middle_of_a_write_leaves_only_whole_scans(tmp_path):
    study(tmp_path, 3)
    script, store = tmp_path / "script.py", tmp_path / "out.zarr"
    script.write_text(SCRIPT)
    (tmp_path / "stall").touch()
    with running(script, tmp_path, store):
        wait_for(lambda: (tmp_path / "stalled").exists() and (store / "s0").exists())
    assert (
        list(store.glob(".dtxr-runs/work/*/*/new/tensor"))
        and dtxr.cohort_table(store).status["s2"] == "pending"
    )
    with warnings.catch_warnings(action="ignore"):  # xarray notes that the run has not listed its groups yet
        seen = xr.open_datatree(store, engine="zarr").children
    assert "s2" not in seen and all(node.tensor.notnull().all() for node in seen.values())
    with pytest.raises(dtxr.StoreError):
        dtxr.open_zarr(store, group="s2")
    (tmp_path / "stall").unlink()
    with (
        running(script, tmp_path, store) as again,
        running(script, tmp_path, tmp_path / "clean.zarr") as clean,
    ):
        assert again.wait(120) == clean.wait(120) == 0
    assert contents(store) == contents(tmp_path / "clean.zarr")


def test_a_full_disk_fails_the_scan_and_keeps_the_old_result(tmp_path, client):
    cohort, store = study(tmp_path, 2), tmp_path / "out.zarr"
    cohort.run(["fit"], store, client=client, progress=False)
    cohort.run([{"fit": "ols"}], tmp_path / "clean.zarr", client=client, progress=False)
    before, unlimited = contents(store / "s0"), resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (1500, unlimited[1]))  # a write stops partway
    try:
        table = cohort.run([{"fit": "ols"}], store, client=client, progress=False)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, unlimited)
    assert (
        set(table.status) == {"failed"}
        and "File too large" in table.error["s0"]
        and contents(store / "s0") == before
    )
    cohort.run([{"fit": "ols"}], store, client=client, progress=False)
    assert results(store) == results(tmp_path / "clean.zarr")


def test_two_runs_of_the_same_scans_leave_what_one_would(tmp_path, client):
    cohort = study(tmp_path, 4)
    cohort.run(["fit"], tmp_path / "clean.zarr", client=client, progress=False)
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(cohort.run, ["fit"], tmp_path / "out.zarr", client=client, progress=False)
            for _ in range(2)
        ]
    assert {status for each in runs for status in each.result().status} <= {"done", "skipped"}
    assert results(tmp_path / "out.zarr") == results(tmp_path / "clean.zarr")
    assert dtxr.list_kept(tmp_path / "out.zarr").empty


ARRAY = """
import fcntl, os, pathlib, signal, sys, time
import distributed, dtxr
from dtxr.cohort.cluster import LOOPBACK
from dtxr.io.store import disk
from tests.cohort.tools import times

folder, tasks = pathlib.Path(sys.argv[1]), 20
fcntl.flock = lambda *_: None

def pipeline(ds):  # no task can finish until all are computing
    (folder / f"computing-{ds.attrs['scan']}").touch()
    while len(list(folder.glob("computing-*"))) < tasks:
        time.sleep(0.2)
    if ds.attrs["scan"] in ("s01", "s02"):
        os.kill(os.getpid(), signal.SIGTERM if ds.attrs["scan"] == "s01" else signal.SIGKILL)
    return times(10, "part")(ds)

def fatal(fs, source, target, rename=disk.rename, **options):  # under the lock, in the middle of publishing
    rename(fs, source, target, **options)
    if target.endswith(("s03/v", "s04/zarr.json", "s15")) and f"/s{task:02}" in target:
        os.kill(os.getpid(), signal.SIGKILL)

children = []
for task in range(tasks):  # forked, since twenty imports would take most of the time
    if not (child := os.fork()):
        disk.rename = fatal
        with distributed.Client(processes=False, protocol="tcp://", n_workers=1, **LOOPBACK):
            table = dtxr.open_cohort(folder / "*.nii")[task : task + 1].run(pipeline, folder / "s.zarr")
        os._exit(int(table.status.iloc[0] != "done"))
    children.append(child)
print([os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children])
"""


def test_twenty_jobs_compute_at_once_without_flock_and_the_killed_ones_harm_nothing(tmp_path):
    cohort, store = cohort_of(tmp_path, **{f"s{n:02}": n + 1 for n in range(20)}), tmp_path / "s.zarr"
    run(cohort[:10], times(1), store)
    with running("-c", ARRAY, tmp_path, stdout=subprocess.PIPE) as array:
        codes = json.loads(array.communicate(timeout=240)[0])
    assert codes == [-15 if n == 1 else -9 if n in (2, 3, 4, 15) else 0 for n in range(20)]
    rows = dtxr.cohort_table(store)
    assert (
        {"s01", "s02", "s15"} <= set(rows.index[rows.status != "done"]) <= {"s01", "s02", "s03", "s04", "s15"}
    )
    assert run(cohort[:1], times(10, "part"), store) == "d"  # any writer finishes what the killed ones began
    seen = xr.open_datatree(store, engine="zarr")
    for n, name in enumerate(rows.index, 1):
        assert (seen[name].v == (n if name in ("s01", "s02") else 10 * n)).all()
    assert {("s03", 4), ("s04", 5)} < set(kept_values(store)) and len(kept_values(store)) == 9
    assert not list(store.glob(".dtxr-runs/work/*"))


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_scheduler_and_workers_started_apart_write_to_disk_and_to_s3(tmp_path, capsys):
    import s3fs

    cohort, port, s3_port = study(tmp_path, 3, broken=[1]), free_port(), free_port()
    address, options = f"tcp://127.0.0.1:{port}", {"endpoint_url": f"http://127.0.0.1:{s3_port}"}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(running("-m", "dask", "scheduler", "--port", port, *local))
        stack.enter_context(running("-m", "moto.server", "-H", "127.0.0.1", "-p", s3_port))
        for _ in range(2):
            stack.enter_context(
                running("-m", "dask", "worker", address, "--nthreads", 2, "--no-nanny", *local)
            )
        wait_for(lambda: listening(port) and listening(s3_port))
        code, out, _ = command(
            capsys,
            "run",
            "routine",
            tmp_path / "*/dwi.nii.gz",
            tmp_path / "out.zarr",
            "--scheduler",
            address,
            "--table",
            tmp_path / "t.tsv",
        )
        assert code == 1 and "s1  failed   FileError" in out and "fa_mean" in (tmp_path / "t.tsv").read_text()
        assert (
            command(capsys, "run", "routine", cohort[0].path, tmp_path / "one.zarr", "--scheduler", address)[
                0
            ]
            == 0
        )

        fs, url = s3fs.S3FileSystem(**options, use_listings_cache=False), "s3://study/out.zarr"
        fs.mkdir("study")
        for expected in ("done", "skipped"):
            table = cohort.run("routine", url, client=address, storage_options=options, progress=False)
            assert table.status.tolist() == [expected, "failed", expected]
        stored = {str(Path(file).relative_to("study/out.zarr")): fs.cat_file(file) for file in fs.find(url)}
        assert stored == contents(tmp_path / "out.zarr")
        tree = xr.open_datatree(url, engine="zarr", storage_options=options)
        xr.testing.assert_equal(tree["s0"].fa, dtxr.open_zarr(tmp_path / "one.zarr").fa)
        assert dtxr.cohort_table(url, storage_options=options).equals(
            dtxr.cohort_table(tmp_path / "out.zarr")
        )
        assert [
            cohort[:1].run(steps, url, client=address, storage_options=options, progress=False).status["s0"]
            for steps in (["fit"], "routine")
        ] == ["done"] * 2
        assert len(dtxr.list_kept(url, storage_options=options)) == 1
        xr.testing.assert_equal(dtxr.open_zarr(url, group="s0", storage_options=options).fa, tree["s0"].fa)
        dtxr.remove_scans(url, ["s0", "s1"], storage_options=options)
        stage = dtxr.open_cohort(url, storage_options=options)
        for expected in ("done", "skipped"):
            assert (
                stage.run(["eigen"], tmp_path / "2.zarr", client=address, progress=False).status["s2"]
                == expected
            )
        assert not [file for file in fs.find(url) if "/s0" in file.replace("/s2/s0", "")]


def test_the_local_cluster_keeps_a_worker_that_is_slow_to_come_back():
    """By default Dask gives one up that is away 15 s after a death, as when it has died again."""
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        cluster.local_cluster(1) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        (pid,) = client.run(os.getpid).values()
        os.kill(pid, signal.SIGKILL)
        assert client.submit(os.getpid).result(timeout=30) != pid and len(local.workers) == 1
