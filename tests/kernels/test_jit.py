import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from dtxr.kernels import convolve, fields, jit
from tests.support import ROOT

CODE = """
import numpy as np
from dtxr.kernels.fields import indefinite
print(indefinite(np.array([[1, 0, 0, 1, 0, 1], [1, 2, 0, 1, 0, 1]]).T))
"""


@pytest.mark.slow
def test_processes_that_compile_at_once_share_one_cache(tmp_path):
    options = {
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    together = [subprocess.Popen([sys.executable, "-c", CODE], **options) for _ in range(3)]
    assert [process.communicate()[0] for process in together] == ["[False  True]\n"] * 3
    (compiled,) = tmp_path.rglob("*.nbc")  # only the kernel that was needed
    written = compiled.stat().st_mtime_ns
    assert subprocess.run([sys.executable, "-c", CODE], **options).stdout == "[False  True]\n"
    assert compiled.stat().st_mtime_ns == written


@pytest.mark.slow
def test_an_edit_to_any_kernel_file_or_to_the_bounds_checks_compiles_anew(tmp_path):
    shutil.copytree(ROOT / "dtxr", tmp_path / "dtxr", ignore=shutil.ignore_patterns("__pycache__"))

    def compiled(checks="0"):
        options = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": checks}
        subprocess.run([sys.executable, "-c", CODE], env=os.environ | options, cwd=tmp_path, check=True)
        return len(list(tmp_path.rglob("*.nbc")))

    assert (compiled(), compiled("1")) == (1, 2)
    with (tmp_path / "dtxr/kernels/tracking/mls.py").open("a") as file:
        file.write("\n")
    assert compiled() == 3


def test_the_cache_key_covers_every_file(tmp_path):
    folder = shutil.copytree(jit._ROOT, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    keys, files = {jit._SOURCES, jit._digest(folder)}, list(folder.rglob("*.py"))
    for path in files:
        path.write_bytes(path.read_bytes() + b"\n")
        keys.add(jit._digest(folder))
    assert len(keys) == 1 + len(files) > 30


PRIVATE = "numba has dropped or changed {}, which dtxr/kernels/jit.py relies on"


@pytest.mark.parametrize("option", ["_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"])
def test_numba_still_knows_the_options_that_it_does_not_document(option):
    try:
        assert numba.njit(**{option: False})(lambda: 1)() == 1
    except (NameError, KeyError, TypeError) as error:
        pytest.fail(f"{PRIVATE.format(option)}: {error}")


def test_numba_still_obeys_them():
    def code(decorator):
        function = decorator(lambda array: array)
        function.compile((numba.float64[:],))
        return function.inspect_llvm(function.signatures[0])

    plain, inner = code(numba.njit), code(jit.inner)
    for option, trace in {
        "_nrt": "NRT_incref",
        "no_cpython_wrapper": "cpython",
        "no_cfunc_wrapper": "cfunc.",
    }.items():
        assert trace in plain and trace not in inner, PRIVATE.format(option)
    assert "alwaysinline" in code(jit.inline) and "alwaysinline" not in inner, PRIVATE.format("forceinline")


def test_numba_still_caches_where_it_is_told_to(monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "_cache_root", lambda: tmp_path)
    monkeypatch.setattr(convolve, "_filter", jit.kernel(convolve._filter.__wrapped__))
    convolve.convolve(np.ones((1, 1, 3)), [np.ones(1), np.ones(1), np.ones(3)])
    assert list(tmp_path.rglob("*.nbc")), PRIVATE.format("config.CACHE_DIR or enable_caching()")


def test_bounds_checks_reach_the_kernels_when_they_are_on():
    """Without this, the run of the tests with NUMBA_BOUNDSCHECK=1 would prove nothing."""
    if not numba.config.BOUNDSCHECK:
        pytest.skip("needs NUMBA_BOUNDSCHECK=1, as in make test-bounds")
    with pytest.raises(IndexError):
        fields._below(np.ones((6, 2), np.float32), 0.0, np.zeros(3, bool))


def test_kernels_work_where_no_folder_is_writable(monkeypatch):
    monkeypatch.setattr(jit, "_cache_root", lambda: None)
    monkeypatch.setattr(convolve, "_filter", jit.kernel(convolve._filter.__wrapped__))
    taps = convolve.gaussian_taps(1.0, 1)
    assert (
        convolve.convolve(taps[None, None] == taps.max(), [taps[:1], taps[:1], taps]).ravel().tolist()
        == taps.astype("f4").tolist()
    )
