"""The lock, the writers' folders and the root's listing."""

import errno
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import pytest
import xarray as xr

import dtxr
from dtxr.io.store import disk
from dtxr.io.store.node import Node
from dtxr.io.store.sharing import lock, owner
from dtxr.io.store.sharing.ledger import Ledger
from tests.cohort.tools import NO_PROCESS, cohort_of, run, run_table, table, times


def no_links(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("kind", ["links", "no links", "object store"])
def test_the_lock_lets_in_one_at_a_time(tmp_path, kind, monkeypatch):
    fs = fsspec.filesystem("memory") if kind == "object store" else Node.at(tmp_path).fs
    folder, inside = f"{tmp_path}/a|b^c", []
    monkeypatch.setattr(lock, "_pause", lambda longest, pause=lock._pause: pause(0.02))
    if kind == "no links":
        monkeypatch.setattr(os, "link", no_links)

    def hold(_):
        own = lock.Lock(fs, folder)
        for _ in range(5):
            with own.held():
                inside.append(1)
                time.sleep(0.002)
                assert inside.pop() and not inside

    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(hold, range(4)))) == 4
    assert not disk.names_in(fs, folder)


@pytest.mark.parametrize("leased", [False, True])
@pytest.mark.parametrize(
    ("machine", "age", "is_free"), [(None, 0, True), ("far", 0, False), ("far", 999, True)]
)
def test_a_lock_is_broken_if_its_holder_is_dead_or_long_silent(
    tmp_path, leased, machine, age, is_free, monkeypatch
):
    machine, then, got = machine or owner.machine(), time.time() - age, threading.Event()
    if leased:
        monkeypatch.setattr(os, "link", no_links)
        (held := tmp_path / f"{machine}-{NO_PROCESS}-1").write_text(json.dumps(then))
    else:
        claim = lock._SEPARATOR.join(["lock", machine, str(NO_PROCESS), "1"])
        (tmp_path / claim).write_text(f"/mounted/elsewhere/{claim}")
        os.utime(tmp_path / claim, (then + owner.SILENCE,) * 2)
        (held := tmp_path / "lock").hardlink_to(tmp_path / claim)

    def take():
        with lock.Lock(Node.at(tmp_path).fs, str(tmp_path)).held():
            got.set()

    with ThreadPoolExecutor() as pool:
        taking = pool.submit(take)
        was_free = got.wait(20 if is_free else 0.3)
        if not was_free:
            held.unlink()
        taking.result()
    assert was_free == is_free


def test_only_the_work_of_the_dead_is_cleared_and_the_last_writer_lists_the_root(tmp_path):
    cohort, store, now = cohort_of(tmp_path, a=1, b=2), tmp_path / "s.zarr", time.time()
    work, here = store / ".dtxr-runs" / "work", owner.machine()
    living = {f"{here}-{os.getpid()}-1": 0, "far-1-busy": now, "far-1-suspended": now - 3600}
    dead = {f"{here}-{NO_PROCESS}-1": now, "far-1-gone": now - 10**6, "cleared-by-one-that-was-killed": now}
    for name, beat in (living | dead).items():
        (work / name).mkdir(parents=True)
        (work / name / "alive").write_text(json.dumps(beat))
    (work / f"{here}-{os.getpid()}-interrupted" / "stage").mkdir(parents=True)
    run(cohort, times(1), store)
    assert {folder.name for folder in work.iterdir()} == set(living)
    for name in list(living)[:2]:
        assert "consolidated_metadata" not in Node.at(store).metadata()
        disk.delete(Node.at(store).fs, str(work / name))
        run(cohort, times(1), store)
    assert list(xr.open_datatree(store, engine="zarr").children) == ["a", "b"]


def test_a_stage_that_was_cleared_away_is_not_published(tmp_path):
    store = tmp_path / "s.zarr"

    def robbed(ds):
        for folder in store.glob(".dtxr-runs/work/*/*-*"):
            disk.delete(Node.at(store).fs, str(folder))
        return times(1)(ds)

    assert "cleared away" in run_table(cohort_of(tmp_path, a=1), robbed, store).error["a"]
    assert table(store).status["a"] == "failed" and not (store / "a").exists()


def test_a_listing_is_dropped_if_the_store_changed_while_it_was_made(tmp_path, monkeypatch):
    cohort, store, summary = cohort_of(tmp_path, a=1), tmp_path / "s.zarr", Ledger._summary

    def overtaken(ledger):
        with ledger.held():
            ledger.unlist()
        return summary(ledger)

    monkeypatch.setattr(Ledger, "_summary", overtaken)
    run(cohort, times(1), store)
    assert "consolidated_metadata" not in Node.at(store).metadata()


@pytest.mark.parametrize("by_a_run", [False, True])
def test_every_file_and_folder_is_synced_before_it_is_published(tmp_path, by_a_run, monkeypatch):
    cohort, store, synced, fsync = cohort_of(tmp_path, a=1), tmp_path / "s.zarr", set(), os.fsync

    def noting(descriptor):
        if not Path(store, "a").exists():
            synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    if by_a_run:
        run(cohort, times(1, "part"), store)
    else:
        dtxr.to_zarr(cohort[0].open(), store, group="a")
    assert {path.stat().st_ino for path in (store / "a", *store.glob("a/**/*"))} <= synced
