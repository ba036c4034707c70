"""One scan, from its files to a hidden, finished group. This is what a worker runs."""

import contextlib
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import pandas as pd
import xarray as xr

from dtxr.cohort.bookkeeping import RECORD_KEY, Row, files_of, fingerprint, made_from, token_of
from dtxr.cohort.figures import map_figures, scan_figures
from dtxr.cohort.inputs import digest_now, stamp_at
from dtxr.cohort.pipelines import Outputs, Pipeline
from dtxr.cohort.scan import Scan, StoredScan, discreet, group_of
from dtxr.cohort.states import held_at, result_id
from dtxr.cohort.worker import LOCAL
from dtxr.io.files import watching
from dtxr.io.store import disk
from dtxr.io.store.maps import write_dataset
from dtxr.io.store.node import METADATA, PIPELINE_KEY, Node, mark
from dtxr.io.store.sharing.work import Stage
from dtxr.io.store.streamlines import write_streamlines
from dtxr.model.errors import CohortError, DatasetError, collecting, one_line
from dtxr.model.variables import SPACE
from dtxr.recipe.steps import MAPS
from dtxr.tractogram import Tractogram
from dtxr.version import __version__

#: Of one stored chunk.
_MOST_VOXELS, _MOST_BYTES = 2**22, 2**28


class Outcome(NamedTuple):
    status: str  # done, skipped, failed, or interrupted
    seconds: float = 0.0
    error: str = ""
    warnings: tuple[str, ...] = ()


def outcome_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    table = pd.DataFrame(list(outcomes.values()), pd.Index(list(outcomes), name="scan"))
    return table.assign(warnings=table["warnings"].map("\n".join))


def process(scan: Scan, pipeline: Pipeline, stage: Node) -> list[str]:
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
        ds = pipeline.open(scan)
        figures = {**upstream.get("figures", {}), **scan_figures(ds)}
        ds.attrs["scan"] = scan.name
        outputs = pipeline.outputs(scan, ds, row)
        _check_layout(outputs)
        outputs = _computed_together(outputs)
        main = outputs.pop(MAPS) if isinstance(outputs.get(MAPS), xr.Dataset) else xr.Dataset()
        assert isinstance(main, xr.Dataset)
        attrs = write_dataset(_in_few_chunks(main), stage)
        figures |= map_figures(main)
        for name, output in outputs.items():
            own = _write(output, stage.child(group_of(name)), label)
            figures |= {f"{name}_{key}": value for key, value in own.items()}
    _check_inputs(scan, pipeline)
    named = {os.path.realpath(address) for address in pipeline.identity.files}  # which its identity covers
    stamps = {a: s for a, s in stamps.items() if a in files.values() or os.path.realpath(a) not in named}
    record = {
        "name": scan.name,
        "pipeline": label,
        "identity": upstream.get("identity", "") + pipeline.digest,
        "fingerprint": fingerprint(scan, pipeline.digest, files),
        **made_from(scan, files, stamps, row),
        "groups": sorted(map(group_of, outputs)),
        "files": disk.sizes_below(stage.fs, stage.path),
        "figures": figures,
        "warnings": warnings,
    }
    record["files"].pop(METADATA, None)
    record["token"] = token_of(record)
    disk.sync_below(stage.fs, stage.path)
    stage.put_group(attrs | {RECORD_KEY: record, PIPELINE_KEY: label} | mark("dataset"))
    return warnings


def _check_inputs(scan: Scan, pipeline: Pipeline) -> None:
    """A result must not bear the name of something that it was not made from."""
    for address, digest in pipeline.identity.files.items():
        if digest_now(address) not in (digest, None):
            raise CohortError(f"{address} has changed since the run began. Run it again.")
    if isinstance(scan, StoredScan) and result_id(held_at(scan.node).record) != scan.upstream["result"]:
        raise CohortError(f"{scan.node} was redone or removed while this scan ran. Run it again.")


def _write(output: xr.Dataset | Tractogram, node: Node, label: str) -> dict[str, Any]:
    if isinstance(output, Tractogram):
        return write_streamlines(output._lines, node, **{PIPELINE_KEY: label})
    node.put_group(write_dataset(_in_few_chunks(output), node) | {PIPELINE_KEY: label} | mark("dataset"))
    return map_figures(output.drop_vars("flags", errors="ignore"))


def _in_few_chunks(ds: xr.Dataset) -> xr.Dataset:
    """A file a map, or two on a large grid. Shards would keep the slabs, but xarray cannot copy them."""
    voxels = math.prod(ds.sizes.get(dim, 1) for dim in SPACE)
    parts = 1 if voxels <= _MOST_VOXELS else 2
    return ds.assign(
        {
            name: variable.chunk(
                {dim: -(-n // parts) if dim == "z" else -1 for dim, n in variable.sizes.items()}
            )
            for name, variable in ds.variables.items()
            if name in ds.data_vars and name != "dwi" and 0 < variable.nbytes <= parts * _MOST_BYTES
            if variable.dtype.kind in "biuf" and set(SPACE) <= set(variable.dims)
        }
    )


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
                warnings = process(self.scan, self.pipeline, self.stage.new)
        except (Exception, SystemExit) as error:
            return Outcome("failed", time.perf_counter() - start, discreet(one_line(error), self.scan))
        return Outcome("done", time.perf_counter() - start, "", tuple(warnings))
