import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

from dtxr.kernels import cache, jit
from tests.support import ROOT

CODE = """
import pathlib, sys, time
import numpy as np
from dtxr.kernels import jit
from dtxr.kernels.fields import indefinite
compile_now = jit._compile
jit._compile = lambda *given: print("compiles", end=" ") or time.sleep(1) or compile_now(*given)
if len(sys.argv) > 1:  # start together
    pathlib.Path(sys.argv[1]).touch()
    while len(list(pathlib.Path(sys.argv[1]).parent.glob("ready*"))) < 3:
        time.sleep(0.01)
print(indefinite(np.array([[1, 0, 0, 1, 0, 1], [1, 2, 0, 1, 0, 1]]).T))
"""
LOADED, COMPILED = "[False  True]\n", "compiles [False  True]\n"


@pytest.mark.slow
def test_processes_that_start_together_compile_once_between_them(tmp_path):
    options = {
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    together = [
        subprocess.Popen([sys.executable, "-c", CODE, tmp_path / f"ready{n}"], **options) for n in range(3)
    ]
    assert sorted(process.communicate()[0] for process in together) == [LOADED, LOADED, COMPILED]
    assert [path.suffix for path in tmp_path.glob("dtxr/*/*")] == [".kernel"]  # the one that was needed
    assert subprocess.run([sys.executable, "-c", CODE], **options).stdout == LOADED


@pytest.mark.slow
def test_an_edit_to_any_kernel_file_the_bounds_checks_or_the_processor_compiles_anew(tmp_path):
    shutil.copytree(ROOT / "dtxr", tmp_path / "dtxr", ignore=shutil.ignore_patterns("__pycache__"))

    def printed(**more):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "0"} | more
        return subprocess.check_output([sys.executable, "-c", CODE], env=env, cwd=tmp_path, text=True)

    assert [printed(), printed(NUMBA_BOUNDSCHECK="1"), printed(NUMBA_CPU_NAME="generic")] == [COMPILED] * 3
    os.utime(tmp_path / "dtxr/kernels/fields.py", (0, 0))  # as in another installation of the same release
    assert printed() == LOADED
    with (tmp_path / "dtxr/kernels/tracking/mls.py").open("a") as file:
        file.write("\n")
    assert printed() == COMPILED


def test_the_key_covers_every_file(tmp_path):
    folder = shutil.copytree(cache._ROOT, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    keys, files = {cache._SOURCES, cache._digest(folder)}, list(folder.rglob("*.py"))
    for path in files:
        path.write_bytes(path.read_bytes() + b"\n")
        keys.add(cache._digest(folder))
    assert len(keys) == 1 + len(files) > 30


def twice(array):
    return 2 * array[0]


@pytest.fixture
def anew(monkeypatch, tmp_path):
    """Call a kernel as a new process would. Returns where it said that it would keep a compiled one."""

    def call(read=(tmp_path,), written=tmp_path):
        told = []
        monkeypatch.setattr(cache, "folders", lambda: cache.Folders(list(read), written))
        monkeypatch.setattr(cache, "LISTENERS", [told.append])
        assert jit.kernel(twice)(np.array([21])) == 42
        return told

    return call


def test_a_kernel_is_kept_and_a_damaged_one_is_compiled_again(anew, tmp_path):
    assert (anew(), anew()) == ([tmp_path], [])
    (file,) = tmp_path.iterdir()
    content = file.read_bytes()
    for damaged in (b"", content[:-9], content[:999] + bytes(9) + content[1008:] + b"x"):
        file.write_bytes(damaged)
        assert (anew(), anew()) == ([tmp_path], [])


def test_a_folder_that_is_only_read_serves_all_users(anew, tmp_path):
    previous = os.umask(0o022)
    try:
        anew()
    finally:
        os.umask(previous)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o644]
    assert anew([tmp_path, tmp_path / "own"], tmp_path / "own") == []


def test_folders_are_read_up_to_the_first_that_is_writable(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "_ROOT", tmp_path)
    shared, own = (tmp_path / name / "dtxr" / cache._SOURCES for name in ("file", "__pycache__"))
    assert cache.folders.__wrapped__() == ([shared, own], own)


def test_kernels_work_where_nothing_can_be_written(anew, monkeypatch, tmp_path):
    assert anew([], None) == [None]
    assert anew([], tmp_path / "gone") == [tmp_path / "gone"]

    def full(path, content):
        path.touch()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert anew() == [tmp_path]
    assert not list(tmp_path.iterdir())


HOLD = """
import fcntl, sys
file = open(sys.argv[1], "a")
fcntl.lockf(file, fcntl.LOCK_EX)
print(flush=True)
input()
"""


def test_neither_a_stuck_process_nor_a_dead_one_holds_the_others_up(monkeypatch, tmp_path):
    naps, lock = [], tmp_path / "lock"
    monkeypatch.setattr(time, "sleep", naps.append)
    monkeypatch.setattr(cache, "_PATIENCE", 0.05)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", HOLD, lock], **pipes) as holder:
        holder.stdout.readline()
        os.link(lock, tmp_path / "again")
        with cache._turn(lock):
            assert naps
        holder.kill()
    naps.clear()
    with cache._turn(tmp_path / "again"):
        assert not naps
