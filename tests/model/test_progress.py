"""Long calls show one line of progress, and disturb nothing."""

import inspect
import io
import re
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import dtxr
from dtxr.accessor import DtiAccessor
from dtxr.cohort.progress import Progress
from dtxr.kernels import cache
from dtxr.kernels.cleaning import gibbs
from dtxr.model.progress import Count, activity, doing, line, notice, tasks
from dtxr.model.streamlines import Streamlines
from dtxr.ops import slabs
from dtxr.ops.tracts.lazy import LazyStreamlines
from tests.statistics.studies import noise, people, stack
from tests.support import wait_for


class Stream(io.StringIO):
    is_terminal = True

    def isatty(self):
        return super().isatty() or self.is_terminal

    def lines(self):
        return [text.strip() for text in re.split("[\r\n]", self.getvalue()) if text]

    def await_text(self, text):
        wait_for(lambda: text in self.getvalue(), 10)


@pytest.fixture
def attach(monkeypatch):
    """Makes stderr a terminal on which every call is long. pytest sets its own stderr after the fixtures."""

    monkeypatch.setattr(notice, "_UNSAID", threading.Semaphore(0))

    def attach(is_terminal=True):
        for name, value in {"QUIET": 0, "TICK": 0.002, "LOGGED": 0}.items():
            monkeypatch.setattr(activity, name, value)
        monkeypatch.setattr(tasks, "POLL", 0)
        monkeypatch.setattr(sys, "stderr", stream := Stream())
        stream.is_terminal = is_terminal
        return stream

    return attach


def draw():
    """What the ticking thread would do at this moment."""
    for each in activity.running():
        each.draw()


def drawn(what="work", **options):
    with doing(what, **options):
        draw()


def chain(*funcs):
    last = None
    for func in funcs:
        last = dask.delayed(lambda _, func=func: func())(last)
    return last


def small_glm(**chunks):
    table = people()
    ds = stack(noise(np.random.default_rng(0), len(table), (4, 4, 4)), table)
    return (ds.chunk(chunks) if chunks else ds).dti.glm(
        "fa ~ group", test="group", permutations=420, correction="max"
    )


def test_a_quick_call_shows_nothing_and_leaves_nothing(attach, monkeypatch):
    terminal, threads = attach(), threading.enumerate()
    monkeypatch.setattr(activity, "QUIET", 1e6)
    drawn()
    assert terminal.getvalue() == "" and not Callback.active and set(threading.enumerate()) <= set(threads)


def test_one_long_task_ticks_under_the_outermost_name(attach, capsys):
    terminal = attach()
    with doing("outer"), doing("inner"):
        wait_for(lambda: len(terminal.lines()) > 2, 10)
    *running, last = terminal.lines()
    assert all(re.fullmatch(r"outer \[[#.]{24}\] 0:\d\d", text) for text in running)
    assert last.startswith(f"outer [{'#' * 24}] done in 0:") and terminal.getvalue().count("\n") == 1
    assert capsys.readouterr().out == ""


def test_a_line_tells_the_time_and_fits_the_terminal(monkeypatch):
    monkeypatch.setattr(line.time, "monotonic", lambda: 100)
    count = Count("scans", 4000, 1000, steady=True, begun=0)
    words = "1:01:05  1,000 of 4,000 scans, 5:00 left"
    assert line.running("run", 3665, count, 79) == f"run [{'#' * 6}{'.' * 18}] {words}"
    assert all(len(line.running("run", 3665, count, columns)) <= columns for columns in range(1, 80))
    assert line.running("fit", 2, None, 79) != line.running("fit", 2.25, None, 79)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_tasks_are_counted_beside_a_users_own_callback(attach, scheduler):
    terminal, seen = attach(), []
    with Callback(posttask=lambda key, *_: seen.append(key)):
        with doing("work"):
            chain(int, int, int, draw).compute(scheduler=scheduler)
        assert len(Callback.active) == 1
    assert len(seen) == 4
    assert any(re.match(r"work \[#{18}\.{6}\] .*  3 of 4 tasks", text) for text in terminal.lines())


def test_another_threads_tasks_are_not_counted_and_its_call_waits_for_the_line(attach):
    terminal = attach()
    with ThreadPoolExecutor(1) as pool, doing("mine"):
        draw()
        pool.submit(chain(int, draw).compute, scheduler="synchronous").result()
        pool.submit(drawn, "other").result()
    assert not re.search("tasks|other", terminal.getvalue()) and not Callback.active


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_a_call_inside_a_task_shows_nothing(attach, scheduler):
    terminal = attach()
    chain(drawn, small_glm).compute(scheduler=scheduler)
    assert terminal.getvalue() == ""


def test_a_clusters_tasks_are_counted_and_its_workers_show_nothing(attach, client, tmp_path):
    terminal, gate = attach(), tmp_path / "open"

    def held():
        while not gate.exists():
            time.sleep(0.01)
        with doing("on a worker") as own:
            return own.screen is None

    def release():
        try:
            terminal.await_text("2 of 3 tasks")
        finally:
            gate.touch()

    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler=client):
        earlier = client.submit(int, 7)
        with doing("work"):
            released = pool.submit(release)
            assert chain(int, int, held).compute()
    assert released.result() is None and earlier.result() == 7


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_ends_the_line(attach, error):
    terminal = attach()
    with pytest.raises(error), doing("work"):
        draw()
        raise error
    assert re.search(r"\rwork \[\.+\] stopped after 0:\d\d *\n$", terminal.getvalue())
    assert "dtxr-progress" not in [thread.name for thread in threading.enumerate()]
    assert not activity.running()


def test_a_stderr_that_is_closed_or_absent_fails_nothing(attach, monkeypatch, capsys):
    terminal = attach()
    with doing("work"):
        draw()
        terminal.close()
        draw()
    for stream in terminal, None:
        monkeypatch.setattr(sys, "stderr", stream)
        with Progress(True) as bar:
            bar.start(1)
            bar.advance("done")
        bar.summarise(pd.DataFrame({"status": ["done"], "warnings": [""]}))
        bar.notify(["a notice"])
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("value", ["False", "0", "off"])
def test_one_setting_switches_it_off(attach, value):
    terminal = attach()
    with dask.config.set(dask.config.collect_env({"DASK_DTXR__PROGRESS": value})):
        drawn()
        small_glm(subject=3).compute()
    assert terminal.getvalue() == ""


def test_a_cohort_without_progress_silences_the_calls_within(attach):
    terminal = attach()
    with Progress(False) as bar:
        bar.start(2)
        bar.advance("done")
        drawn()
        small_glm()
    assert terminal.getvalue() == ""


def test_a_log_gets_plain_lines_and_only_of_scans_and_permutations(attach, monkeypatch):
    log = attach(is_terminal=False)
    drawn()
    with Progress(True) as bar:
        bar.start(3, "template, centring: ")
        bar.advance("failed")
        monkeypatch.setattr(activity, "LOGGED", 1e6)
        bar.advance("done")
    pattern = r"template: centring 0:\d\d  1 of 3 scans, 1 failed, 0:\d\d left\ntemplate done in 0:\d\d\n"
    assert re.fullmatch(pattern, log.getvalue())


def test_a_notebook_gets_one_output_that_is_updated(attach, monkeypatch):
    terminal, outputs = attach(), []

    def display(bundle, raw, display_id):
        outputs.append(dict(bundle))
        return types.SimpleNamespace(update=lambda new, raw: outputs[-1].update(new))

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    drawn()
    assert len(outputs) == 1 and "done in" in outputs[0]["text/plain"] and terminal.getvalue() == ""


@pytest.mark.parametrize("chunks", [{}, {"subject": 3}], ids=["at once", "in a user's compute"])
def test_permutations_are_counted_on_one_line(attach, monkeypatch, chunks):
    terminal = attach()
    monkeypatch.setattr("dtxr.ops.statistics.graph._WORK", 1)
    if not chunks:  # in place of the ticking thread, which may miss a count
        monkeypatch.setattr(activity.Activity, "moved", activity.Activity.draw)
    result = small_glm(**chunks)
    before = len(terminal.getvalue()) if chunks else 0
    result.compute()
    text = terminal.getvalue()[before:]
    assert re.search(r"glm \[#{22}\.\.\] 0:\d\d  400 of 420 permutations, 0:\d\d left", text)
    assert text.count("\n") == 1 and "done in" in terminal.lines()[-1]


def test_streamed_batches_are_one_bar(attach, tmp_path):
    terminal, part = attach(), Streamlines(np.eye(3, dtype=np.float32), np.array([0, 3]))
    shown = []

    def traced(part):
        draw()
        shown.append(int(re.search(r"Tractogram.save .* (\d+) of 10 batches", terminal.lines()[-1])[1]))
        return part

    lines = LazyStreamlines.of([part] * 10, None, {}).then(traced)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        dtxr.Tractogram(lines).save(tmp_path / "t.tck")
    done = [int(n) for n in re.findall(r"Tractogram.save .*? (\d+) of 10 batches", terminal.getvalue())]
    assert done == sorted(done) and "tasks" not in terminal.getvalue()
    assert all(claimed <= true for true, claimed in enumerate(shown))
    assert {0, 4, 8} < set(shown), "it moves within a window of four too"


@pytest.mark.parametrize(("plane", "axis"), [("axial", 0), ("coronal", 1), ("sagittal", 2)])
def test_slices_in_memory_are_counted_and_give_the_same(attach, monkeypatch, head, plane, axis):
    ds, unring, terminal = head.isel(volume=[0, 1]), gibbs.unring, attach()
    monkeypatch.setattr(gibbs, "unring", lambda *args, **kwargs: draw() or unring(*args, **kwargs))
    np.testing.assert_array_equal(dtxr.unring(ds, plane=plane).dwi, unring(ds.dwi.values, axis))
    assert re.search(rf"unring .* 10 of {ds.dwi.shape[1 + axis]} slices", terminal.getvalue())


def test_a_slab_holds_enough_of_the_mask():
    mask, seen = np.zeros((8, 32, 32), bool), []
    mask[2:7, :16] = True
    (out,) = slabs.by_slab(lambda part: seen.append(len(part)) or [~part], {"mask": mask}, 0)
    assert seen == [4, 4] and (out == ~mask).all()


def test_every_method_of_the_faces_shows_its_name(monkeypatch):
    class Named(Exception):
        pass

    def named(what):
        raise Named(what)

    views = type(xr.Dataset().dti.plot)
    monkeypatch.setattr("dtxr.model.progress.faces.doing", named)
    faces = {"": DtiAccessor, "plot.": views, "Tractogram.": dtxr.Tractogram, "Transform.": dtxr.Transform}
    for prefix, face in faces.items():
        names = [
            name for name in dir(face) if name[0] != "_" and inspect.isfunction(getattr(face, name, None))
        ]
        for name in set(names) - {"visualize"}:
            with pytest.raises(Named, match=f"^{prefix}{name}$"):
                getattr(face, name)(face.__new__(face))


def compiling(folder):
    for listener in cache.LISTENERS:
        listener(folder)


@pytest.fixture
def unsaid(attach, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(notice, "_UNSAID", threading.Semaphore())


def test_compiling_is_announced_once_and_only_to_a_person(attach, unsaid):
    log = attach(is_terminal=False)
    compiling(Path("/kept/dtxr/key"))
    terminal = attach()
    with dask.config.set({"dtxr.progress": False}):
        compiling(Path("/kept/dtxr/key"))
    assert log.getvalue() == terminal.getvalue() == ""
    compiling(Path("/kept/dtxr/key"))
    compiling(Path("/kept/dtxr/key"))
    what, why = terminal.lines()
    assert "is compiling" in what and why.endswith("once: they are kept in /kept/dtxr")


def test_even_a_log_is_told_where_nothing_can_be_kept(attach, unsaid):
    log = attach(is_terminal=False)
    compiling(None)
    assert "set NUMBA_CACHE_DIR" in log.getvalue() and "once" not in log.getvalue()


@pytest.mark.parametrize("wanted, is_named", [("/kept", False), ("/shared", True)])
def test_the_notice_names_a_folder_that_did_not_serve(attach, unsaid, monkeypatch, wanted, is_named):
    terminal = attach()
    monkeypatch.setenv("NUMBA_CACHE_DIR", wanted)
    compiling(Path("/kept/dtxr/key"))
    assert (f"NUMBA_CACHE_DIR is {wanted}, where" in terminal.getvalue()) == is_named


def test_a_client_announces_it_for_its_workers(attach, unsaid, client, head):
    terminal = attach()
    with dask.config.set(scheduler=client):
        head.chunk().dti.fit()
    client.submit(notice._compiling, Path("/node/dtxr/key"), pure=False).result()
    terminal.await_text("kept in /node/dtxr")
