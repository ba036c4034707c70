"""A pipeline's results, from lazy to files in a hidden group."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import xarray as xr

from dtxr.cohort.figures import map_figures, motion_figures, registration_figures
from dtxr.cohort.pipelines import Outputs
from dtxr.cohort.scan import group_of
from dtxr.io.store import disk
from dtxr.io.store.maps import write_dataset
from dtxr.io.store.node import PIPELINE_KEY, Node, mark
from dtxr.io.store.streamlines import write_streamlines
from dtxr.io.store.transforms import write_transform
from dtxr.model import progress
from dtxr.model.errors import DatasetError
from dtxr.model.variables import SPACE
from dtxr.ops.inputs import awaits_cleaning
from dtxr.recipe.optional import LEFT_OUT, left_out_of
from dtxr.recipe.steps import MAPS, Result
from dtxr.tractogram import Tractogram
from dtxr.transform import Transform

#: Of one stored chunk. Maps of no more bytes than that in all are joined in this process, without a graph.
_MOST_VOXELS, _MOST_BYTES = 2**22, 2**28


def write_outputs(
    outputs: Outputs, stage: Node, label: str
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Fill and sync the node, but for its own metadata. Returns its attributes, figures and groups."""
    _check_layout(outputs)
    progress.step("computing")
    outputs = _computed_together(outputs)
    progress.step("writing")
    main = outputs.pop(MAPS) if isinstance(outputs.get(MAPS), xr.Dataset) else xr.Dataset()
    assert isinstance(main, xr.Dataset)
    attrs = _write_maps(main, stage) | {PIPELINE_KEY: label}
    inner: dict[str, Any] = {}
    for name, output in outputs.items():
        own = _write(output, stage.child(group_of(name)), label)
        inner |= {f"{name}_{key}": value for key, value in own.items()}
    with ThreadPoolExecutor(1) as pool:  # which only waits for the disk
        synced = pool.submit(disk.sync_below, stage.fs, stage.path)
        figures = map_figures(main) | motion_figures(main)
        synced.result()
    figures |= registration_figures(each for each in outputs.values() if isinstance(each, Transform))
    if left_out := _left_out(main, *outputs.values()):
        inner[LEFT_OUT] = left_out
    return attrs, figures | inner, sorted(map(group_of, outputs))


def _left_out(*outputs: Result) -> str:
    names = (name for output in outputs for name in left_out_of(output.attrs))
    return ", ".join(dict.fromkeys(names))


def _write(output: Result, node: Node, label: str) -> dict[str, Any]:
    if isinstance(output, Transform):
        write_transform(output._lazy, node, **{PIPELINE_KEY: label})
        return {}
    if isinstance(output, Tractogram):
        return write_streamlines(output._lines, node, **{PIPELINE_KEY: label})
    node.put_group(_write_maps(output, node) | {PIPELINE_KEY: label} | mark("dataset"))
    return map_figures(output.drop_vars("flags", errors="ignore")) | motion_figures(output)


def _write_maps(ds: xr.Dataset, node: Node) -> dict[str, Any]:
    """A file a map, or two on a large grid. Shards would keep the slabs, but xarray cannot copy them."""
    parts = 1 if math.prod(ds.sizes.get(dim, 1) for dim in SPACE) <= _MOST_VOXELS else 2
    chunks = {
        name: tuple(-(-n // parts) if dim == "z" else n for dim, n in variable.sizes.items())
        for name, variable in ds.variables.items()
        if name != "dwi" and set(SPACE) <= set(variable.dims) and 0 < variable.nbytes <= parts * _MOST_BYTES
    }
    return write_dataset(ds, node, chunks)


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
    """Do what the outputs share, such as the fit, once.

    Streamlines are left to stream, and so is the signal unless the pipeline has cleaned it.
    """
    held: dict[tuple[str, Any], da.Array] = {}
    for name, output in outputs.items():
        if isinstance(output, Tractogram):
            held |= {(name, n): array for n, array in enumerate(output._lines.shared)}
        elif isinstance(output, Transform):
            held[name, 0] = output._lazy.box
        else:
            lazy = {key: variable.data for key, variable in output.variables.items() if variable.chunks}
            held |= {(name, key): data for key, data in lazy.items() if key != "dwi" or awaits_cleaning(data)}
    shared = [key for key in held if not isinstance(outputs[key[0]], xr.Dataset) or key[1] == "dwi"]
    ready = dict(zip(held, dask.persist(*held.values()), strict=True))
    maps = {key: array for key, array in ready.items() if key not in shared}
    if sum(array.nbytes for array in maps.values()) <= _MOST_BYTES:
        ready |= zip(maps, dask.compute(*maps.values(), optimize_graph=False), strict=True)
    results: Outputs = {}
    for name, output in outputs.items():
        own = {key: array for (owner, key), array in ready.items() if owner == name}
        if isinstance(output, Tractogram):
            results[name] = Tractogram(output._lines.with_shared(list(own.values())))
        elif isinstance(output, Transform):
            results[name] = Transform(replace(output._lazy, box=own[0])).compute()
        else:
            results[name] = output.assign({key: output.variables[key].copy(data=a) for key, a in own.items()})
    return results
