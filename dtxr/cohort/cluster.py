"""The cluster that a run uses: the user's, or a local one that suits the machine."""

import contextlib
import importlib.machinery
import logging
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from dtxr.cohort.scan import Scan, is_dicom
from dtxr.cohort.worker import with_one_heap
from dtxr.io.dicom import folder_bytes
from dtxr.io.files import stamp_of
from dtxr.io.formats import read_header
from dtxr.model.errors import DtxrError, ParameterError, collecting
from dtxr.model.progress import notice

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
#: Dask gives up a worker that is away 15 s after a death. One scan that kills them in turn would leave none.
PATIENT = {"distributed.deploy.lost-worker-timeout": "100 days"}
_GIB = 2**30


def largest(scans: Sequence[Scan]) -> tuple[int, int]:
    """The voxels and the samples of the largest readable scan, going by the few largest files."""
    sizes = [(0, 0)]
    for scan in sorted(scans, key=lambda scan: stamp_of(scan.path) or [0])[-3:]:
        with contextlib.suppress(DtxrError), collecting():
            header = read_header(scan.path)
            sizes.append((math.prod(header.grid.shape), math.prod(header.voxels.shape)))
    return max(sizes)


def is_huge(scans: Sequence[Scan]) -> bool:
    return 4 * largest(scans)[1] > _GIB


def local_size(scans: Sequence[Scan], cleans: bool = False) -> int:
    """A worker per core, as far as memory goes: the libraries, an inflated file, and some 60 maps."""
    voxels, samples = largest(scans)
    need = _GIB // 2 + min(8 * samples, _GIB) + 240 * voxels
    if cleans:  # which holds up to three copies of the signal, before there are maps
        need = max(need, _GIB // 2 + 12 * samples)
    folders = [folder_bytes(scan.path) for scan in scans[:3] if is_dicom(scan)]
    need += 3 * max(folders, default=0)  # DICOM is held whole
    return max(1, min(CPU_COUNT, int(0.75 * MEMORY_LIMIT // need)))


def check_one_cluster(client: Any, workers: int | None) -> None:
    if client is not None and workers is not None:
        raise ParameterError(
            "workers= sizes a local cluster, so it cannot go with client=. Pass one of them."
        )


@contextlib.contextmanager
def connected(
    client: Any, workers: int | None, scans: Sequence[Scan], cleans: bool = False
) -> Iterator[tuple[Any, int]]:
    """A client, and the threads that each scan may use."""
    with _connected(client, workers, scans, cleans) as (found, threads):
        notice.listen(found)
        yield found, threads


@contextlib.contextmanager
def _connected(
    client: Any, workers: int | None, scans: Sequence[Scan], cleans: bool
) -> Iterator[tuple[Any, int]]:
    check_one_cluster(client, workers)
    if client is None and workers is None:
        with contextlib.suppress(ValueError):
            client = distributed.default_client()
    if isinstance(client, distributed.Client):
        yield client, 1
    elif client is not None:
        try:
            own = distributed.Client(client, set_as_default=False, timeout=20)
        except (OSError, ValueError, TypeError) as error:
            raise ParameterError(f"No Dask scheduler answers at {client!r}: {error}") from error
        with own:
            yield own, 1
    else:
        count = min(workers or local_size(scans, cleans), len(scans))
        with local_cluster(count) as cluster, distributed.Client(cluster, set_as_default=False) as own:
            yield own, 1 if workers else max(1, CPU_COUNT // count)


@contextlib.contextmanager
def local_cluster(count: int) -> Iterator[Any]:
    # The profiler's history would grow by a quarter of a megabyte a scan.
    quiet = {"distributed.admin.low-level-log-length": 0, "distributed.worker.profile.enabled": False}
    # A worker runs one task, so there is nothing to spill, and pausing it would only hang the run.
    quiet |= {f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause")}
    # At Dask's own rates, the clocks and meters behind a dashboard take some percent of a core each.
    calm = {"distributed.admin.tick.interval": "500ms", "distributed.admin.system-monitor.interval": "5s"}
    with (
        dask.config.set(quiet | calm | PATIENT),
        _main_left_alone(),
        with_one_heap(),
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            scheduler_port=0,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **LOOPBACK,
        ) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def _main_left_alone() -> Iterator[None]:
    """Keep new workers from running the user's script again, which needs no ``__main__`` guard then."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
