"""One scan, from its files to a hidden, finished group. This is what a worker runs."""

import contextlib
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from dtxr.cohort.at_once import open_for_one_thread
from dtxr.cohort.audit import auditing
from dtxr.cohort.bookkeeping import RECORD_KEY, files_of, fingerprint, made_from, token_of
from dtxr.cohort.figures import scan_figures
from dtxr.cohort.inputs import digest_now, stamp_at
from dtxr.cohort.pipelines import FunctionPipeline, Pipeline
from dtxr.cohort.row import Row
from dtxr.cohort.scan import Scan, StoredScan, discreet
from dtxr.cohort.states import held_at, result_id
from dtxr.cohort.worker import LOCAL
from dtxr.cohort.writing import write_outputs
from dtxr.io.files import watching
from dtxr.io.store import disk
from dtxr.io.store.node import METADATA, Node, mark
from dtxr.io.store.sharing.work import Stage
from dtxr.model.errors import CohortError, collecting, one_line
from dtxr.version import __version__


class Outcome(NamedTuple):
    status: str  # done, skipped, failed, or interrupted
    seconds: float = 0.0
    error: str = ""
    warnings: tuple[str, ...] = ()


def outcome_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    table = pd.DataFrame(list(outcomes.values()), pd.Index(list(outcomes), name="scan"))
    return table.assign(warnings=table["warnings"].map("\n".join))


def process(scan: Scan, pipeline: Pipeline, stage: Node, *, one_thread: bool = False) -> list[str]:
    """Fill and mark an empty node, under Dask's current scheduler. Returns the warnings."""
    if pipeline.version != __version__:
        raise CohortError(
            f"The worker has dtxr {__version__}, and this run {pipeline.version}. Install the same."
        )
    upstream = scan.upstream if isinstance(scan, StoredScan) else {}
    if upstream and upstream["result"] is None:
        raise CohortError(f"{scan.path} is no longer done. dtxr.cohort_table() of that store says why.")
    label, row = "+".join(filter(None, [upstream.get("pipeline"), pipeline.label])), Row(scan.info)
    with watching() as stamps, collecting() as warnings:
        files = files_of(scan) | pipeline.files(scan)
        stamps |= {address: stamp_at(address) for address in files.values() if address[-1] != "/"}
        ds = open_for_one_thread(scan, pipeline) if one_thread else pipeline.open(scan)
        earlier = upstream.get("figures", {})
        acquired = {key: earlier[key] for key in ("shape", "voxel_size") if key in earlier}
        figures = {**earlier, **scan_figures(ds), **acquired}
        ds.attrs["scan"] = scan.name
        with auditing(isinstance(pipeline, FunctionPipeline)) as others:
            attrs, made, groups = write_outputs(pipeline.outputs(scan, ds, row), stage, label)
    _check_inputs(scan, pipeline)
    # What the identity or a store's stamp covers is left out, and so are scratch files.
    named = {os.path.realpath(address) for address in pipeline.identity.files}
    known = named | set(map(os.path.realpath, stamps))
    stamps = {a: s for a, s in stamps.items() if a in files.values() or os.path.realpath(a) not in named}
    for address, stamp in others.items():
        path = Path(address).resolve()
        if known.isdisjoint(map(str, (path, *path.parents))) and stamp and os.path.lexists(address):
            stamps[address] = stamp
    record = {
        "name": scan.name,
        "pipeline": label,
        "identity": upstream.get("identity", "") + pipeline.digest,
        "fingerprint": fingerprint(scan, pipeline.digest, files),
        **made_from(scan, files, stamps, row),
        "groups": groups,
        "files": disk.sizes_below(stage.fs, stage.path),
        "figures": figures | made,
        "warnings": warnings,
        **({"template": pipeline.template.note} if pipeline.template else {}),
    }
    record["files"].pop(METADATA, None)
    record["token"] = token_of(record)
    stage.put_group(attrs | {RECORD_KEY: record} | mark("dataset"))
    return warnings


def _check_inputs(scan: Scan, pipeline: Pipeline) -> None:
    """A result must not bear the name of something that it was not made from."""
    for address, digest in pipeline.identity.files.items():
        if digest_now(address) not in (digest, None):
            raise CohortError(f"{address} has changed since the run began. Run it again.")
    if isinstance(scan, StoredScan) and result_id(held_at(scan.node).record) != scan.upstream["result"]:
        raise CohortError(f"{scan.node} was redone or removed while this scan ran. Run it again.")


@dataclass(frozen=True)
class Job:
    scan: Scan
    pipeline: Pipeline
    stage: Stage
    threads: int | None = 1  # None leaves the choice of scheduler to the caller

    def __call__(self) -> Outcome:
        """Dask reruns a task whose worker died, until it has killed several. This one says so instead."""
        start = time.perf_counter()
        try:
            if self.stage.is_started():
                return Outcome("interrupted")
            self.stage.start()
            with contextlib.nullcontext() if self.threads is None else LOCAL.using(self.threads):
                warnings = process(self.scan, self.pipeline, self.stage.new, one_thread=self.threads == 1)
        except (Exception, SystemExit) as error:
            return Outcome("failed", time.perf_counter() - start, discreet(one_line(error), self.scan))
        return Outcome("done", time.perf_counter() - start, "", tuple(warnings))
