import os
import subprocess
import sys

import pytest

from dtxr.kernels import convolve, jit
from dtxr.kernels.tracking import driver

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


def test_a_kernels_cache_key_covers_the_files_of_its_callees():
    assert {"eigen.py", "algebra.py", "samplers.py"} <= {path.name for path in jit._sources(driver.__name__)}


def test_kernels_work_where_no_folder_is_writable(monkeypatch):
    monkeypatch.setattr(jit, "_cache_root", lambda: None)
    monkeypatch.setattr(convolve, "_filter", jit.kernel(convolve._filter.__wrapped__))
    taps = convolve.gaussian_taps(1.0, 1)
    assert (
        convolve.convolve(taps[None, None] == taps.max(), [taps[:1], taps[:1], taps]).ravel().tolist()
        == taps.astype("f4").tolist()
    )
