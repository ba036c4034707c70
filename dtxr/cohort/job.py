"""One scan, from its files to a hidden, finished group. This is what a worker runs."""

import contextlib
import ctypes
import functools
import platform
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import pandas as pd
import xarray as xr

from dtxr.cohort.bookkeeping import RECORD_KEY, map_figures, scan_figures
from dtxr.cohort.pipelines import Outputs, Pipeline
from dtxr.cohort.scan import Scan, discreet, group_of, origin_of
from dtxr.io.files import watching
from dtxr.io.store.maps import write_dataset
from dtxr.io.store.node import Node, mark
from dtxr.io.store.streamlines import write_streamlines
from dtxr.model.errors import DatasetError, collecting, one_line
from dtxr.recipe.steps import MAPS
from dtxr.tractogram import Tractogram


class Outcome(NamedTuple):
    status: str  # done, skipped, failed, or interrupted
    seconds: float = 0.0
    error: str = ""
    warnings: tuple[str, ...] = ()


def outcome_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    table = pd.DataFrame(list(outcomes.values()), pd.Index(list(outcomes), name="scan"))
    return table.assign(warnings=table["warnings"].map("\n".join))


def process(scan: Scan, pipeline: Pipeline, fingerprint: str, stage: Node) -> list[str]:
    """Fill and mark an empty node, under Dask's current scheduler. Returns the warnings."""
    with watching() as inputs, collecting() as warnings:
        ds = pipeline.open(scan)
        figures = scan_figures(ds)
        ds.attrs["scan"] = scan.name
        outputs = pipeline.outputs(scan, ds)
        _check_layout(outputs)
        outputs = _computed_together(outputs)
        main = outputs.pop(MAPS) if isinstance(outputs.get(MAPS), xr.Dataset) else xr.Dataset()
        assert isinstance(main, xr.Dataset)
        attrs = write_dataset(main, stage)
        figures |= map_figures(main)
        for name, output in outputs.items():
            own = _write(output, stage.child(group_of(name)))
            figures |= {f"{name}_{key}": value for key, value in own.items()}
    record = {"name": scan.name, "path": origin_of(scan), "fingerprint": fingerprint, "inputs": inputs}
    record |= {"figures": figures, "warnings": warnings}
    stage.put_group(attrs | {RECORD_KEY: record} | mark("dataset"))
    return warnings


def _write(output: xr.Dataset | Tractogram, node: Node) -> dict[str, Any]:
    if isinstance(output, Tractogram):
        return write_streamlines(output._lines, node)
    node.put_group(write_dataset(output, node) | mark("dataset"))
    return map_figures(output.drop_vars("flags", errors="ignore"))


def _check_layout(outputs: Outputs) -> None:
    """One scan whose groups xarray cannot nest would make the whole hierarchy unreadable."""
    main = outputs.get(MAPS)
    for name, output in outputs.items():
        if not isinstance(main, xr.Dataset) or (output is main and name == MAPS):
            continue
        if name in main.variables or name in main.dims:
            raise DatasetError(f"The result {name!r} has the name of a variable of the maps. Rename it.")
        if isinstance(output, xr.Dataset):
            try:
                xr.DataTree.from_dict({"/": main, "child": output})
            except ValueError as error:
                raise DatasetError(
                    f"The result {name!r} has other coordinates than the maps, so it cannot be stored inside "
                    "them. Store the maps under another name too, as a branch of their own."
                ) from error


def _computed_together(outputs: Outputs) -> Outputs:
    """Do what the outputs share, such as the fit, once. The signal and streamlines are left to stream."""
    held: dict[tuple[str, Any], da.Array] = {}
    for name, output in outputs.items():
        if isinstance(output, Tractogram):
            held |= {(name, n): array for n, array in enumerate(output._lines.shared)}
        else:
            held |= {(name, k): v.data for k, v in output.variables.items() if v.chunks and k != "dwi"}
    ready = dict(zip(held, dask.persist(*held.values()), strict=True))
    results: Outputs = {}
    for name, output in outputs.items():
        own = {key: array for (owner, key), array in ready.items() if owner == name}
        if isinstance(output, Tractogram):
            results[name] = Tractogram(output._lines.with_shared(list(own.values())))
        else:
            results[name] = output.assign({key: output.variables[key].copy(data=a) for key, a in own.items()})
    return results


@functools.cache
def _reuse_memory() -> None:
    """Let glibc keep up to 256 MiB that was freed.

    Dask's workers hand every array back to the system. Faulting them in is a quarter of a scan's time.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, library = -1, -3, ctypes.CDLL(None)
        library.mallopt(trim_threshold, 2**28)
        library.mallopt(mmap_threshold, 2**25)


class _LocalScheduler:
    """Keeps computes inside this worker.

    Dask's setting is one for all threads, so the last one out undoes it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def using(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                _reuse_memory()
                scheduler = dask.threaded.get if threads > 1 else dask.get
                self._stack.enter_context(dask.config.set(scheduler=scheduler, num_workers=threads))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


_LOCAL = _LocalScheduler()


@dataclass(frozen=True)
class Job:
    scan: Scan
    pipeline: Pipeline
    fingerprint: str
    stage: Node
    threads: int | None = 1  # None leaves the choice of scheduler to the caller

    @property
    def marker(self) -> Node:
        return replace(self.stage, root=self.stage.root + "-started")

    def __call__(self) -> Outcome:
        """Dask reruns a task whose worker died, until it has killed several. This one says so instead."""
        start = time.perf_counter()
        try:
            if self.marker.metadata() is not None:
                return Outcome("interrupted")
            self.marker.put_group({}, consolidated=False)
            with contextlib.nullcontext() if self.threads is None else _LOCAL.using(self.threads):
                warnings = process(self.scan, self.pipeline, self.fingerprint, self.stage)
        except (Exception, SystemExit) as error:
            return Outcome("failed", time.perf_counter() - start, discreet(one_line(error), self.scan))
        return Outcome("done", time.perf_counter() - start, "", tuple(warnings))
