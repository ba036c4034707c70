"""Timing, agreement checks and the scans that all benchmarks share."""

import functools
import gzip
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import dtxr

THREADS = 2


class Row(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    theirs: str = ""
    figure: str = ""
    target: str = ""
    met: bool | None = None


def speed_up(work, ours, beside, theirs, target=None):
    """From two times in seconds."""
    return _ratio(work, f"{ours:.3g} s", beside, f"{theirs:.3g} s", theirs / ours, target)


def rate(work, ours, beside, theirs, unit, target=None):
    """From two rates."""
    texts = (f"{float(f'{value:.3g}'):,.0f} {unit}/s" for value in (ours, theirs))
    return _ratio(work, next(texts), beside, next(texts), ours / theirs, target)


def _ratio(work, ours, beside, theirs, ratio, target):
    wanted = ("", None) if target is None else (f"≥ {target:g}×", ratio >= target)
    return Row(work, ours, beside, theirs, f"{ratio:.3g}×" if ratio < 1000 else f"{ratio:.0f}×", *wanted)


def under(work, value, limit, unit):
    return Row(work, f"{value:.3g} {unit}", target=f"< {limit:g} {unit}", met=value < limit)


def timed(func, repeats=5, warm=True):
    """The median time of a call, and its last result. One call before those compiles and fills caches."""
    if warm:
        func()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = func()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def in_turns(ours, theirs, rounds=3, repeats=1):
    """Like `timed` for two calls, which alternate so that a machine whose speed drifts slows both alike.

    A round has *repeats* of our calls and one of theirs. Returns both times, then both results.
    """
    ours()
    times = []
    for _ in range(rounds):
        our_time, our_result = timed(ours, repeats, warm=False)
        their_time, their_result = timed(theirs, 1, warm=False)
        times.append((our_time, their_time))
    return *np.median(times, axis=0), our_result, their_result


def agree(what, error, limit):
    """A fast wrong answer is no result."""
    if not error <= limit:
        raise SystemExit(f"{what} disagree: {error:.3g}, where at most {limit:g} is allowed.")


def tensor_error(ours, theirs, where, percentile=99):
    """Between (6, …) fields."""
    a, b = ours[:, where], theirs[:, where]
    return np.percentile(np.linalg.norm(a - b, axis=0) / np.linalg.norm(b, axis=0), percentile)


def mrtrix(program, *arguments):
    subprocess.run([program, *map(str, arguments), "-nthreads", str(THREADS), "-quiet", "-force"], check=True)


def own_memory(process):
    """Resident bytes that are not the file cache."""
    info = process.memory_info()
    return info.rss - getattr(info, "shared", 0)


def watched(code, *arguments, env=None):
    """Run Python code in a new process. Returns its peak memory in GB, and what it printed."""
    command, peak = [sys.executable, "-c", code, *map(str, arguments)], 0
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as process:
        while process.poll() is None:
            peak = max(peak, own_memory(process))
            time.sleep(0.02)
        if process.returncode:
            raise SystemExit(f"A benchmark's process failed with code {process.returncode}.")
        return peak / 1e9, process.stdout.read()


@dataclass
class Bench:
    """A scan as dwi.nii.gz with its FSL table and mask.nii.gz, and a folder for scratch files."""

    data: Path
    scratch: Path

    @property
    def table(self):
        return {kind: self.data / f"dwi.{kind}" for kind in ("bval", "bvec")}

    @property
    def fslgrad(self):
        return ["-fslgrad", self.table["bvec"], self.table["bval"]]

    @property
    def mask(self):
        return self.data / "mask.nii.gz"

    @functools.cached_property
    def plain(self):
        """The scan uncompressed."""
        (self.scratch / "dwi.nii").write_bytes(gzip.decompress((self.data / "dwi.nii.gz").read_bytes()))
        return self.scratch / "dwi.nii"

    @functools.cached_property
    def scan(self):
        """With its mask, in memory and in chunks."""
        return dtxr.open_dwi(self.plain, **self.table, mask=self.mask).persist()

    @functools.cached_property
    def maps(self):
        return self.scan.dti.fit().persist()

    @functools.cached_property
    def sound(self):
        """The brain's voxels whose samples are all positive, where every program solves the same problem."""
        return ((self.scan.dwi > 0).all("volume") & self.scan["mask"]).values
