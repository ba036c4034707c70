"""Other tools' transform files. A convention is a module with `read` and `write`, and a row here."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from dtxr.io.files import PathLike, as_path, ending_of, existing_file, reading
from dtxr.io.formats import is_image, read_header
from dtxr.io.store.node import Node
from dtxr.io.store.transforms import read_transform
from dtxr.io.transforms import flirt, itk, mrtrix
from dtxr.io.transforms.kinds import check_kind
from dtxr.model import checks
from dtxr.model.errors import FileError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.ops.registration.lazy import LazyTransform

CONVENTIONS = {"itk": itk, "ants": itk, "mrtrix": mrtrix, "flirt": flirt, "fsl": flirt}
_MATRIX_ENDINGS = (".txt", ".tfm", ".mat", ".h5")


def open_any(
    path: PathLike,
    convention: str | None,
    source: Any,
    target: Any,
    group: str | None,
    storage_options: Mapping[str, Any] | None,
) -> LazyTransform:
    """A file or a store."""
    tool = None if convention is None else CONVENTIONS[checks.choice("convention", convention, CONVENTIONS)]
    root, images = Node.at(path, None, storage_options), {"source": source, "target": target}
    grids = {name: _grid(name, image, tool is flirt) for name, image in images.items() if image is not None}
    if not _is_file(path, root, tool is not None):
        lazy = read_transform(Node.at(path, group, storage_options))
        if tool is not None:
            raise ParameterError(f"{root} is a store of dtxr's own. Leave out convention=.")
        return replace(lazy, source=grids.get("source", lazy.source), target=grids.get("target", lazy.target))
    if not root.is_local:
        raise FileError(f"{root}: only a Zarr store is read from a URL. Copy the file here.")
    if group is not None:
        raise ParameterError(f"{root} is a file, and has no groups. Leave out group=.")
    file = existing_file(path)
    with reading(file, "a transform"):
        check_kind(file, None if tool is None else tool.NAME)
        assert tool is not None
        lazy = tool.read(file, grids.get("source"), grids.get("target"))
    named = {name: image for name, image in images.items() if isinstance(image, str | os.PathLike)}
    return replace(lazy, attrs=recorded({}, "open_transform", path=path, convention=tool.NAME, **named))


def _is_file(path: PathLike, root: Node, has_convention: bool) -> bool:
    """What does not exist is what it seems meant to be, so that the error fits."""
    if root.is_local and root.fs.exists(root.path):
        return not root.fs.isdir(root.path)
    named_so = is_image(path) or ending_of(path, _MATRIX_ENDINGS) is not None
    return named_so or (has_convention and root.is_local)


def _grid(name: str, image: Any, for_flirt: bool) -> Grid:
    if isinstance(image, xr.Dataset | xr.DataArray):
        return Grid.of(image)
    if not isinstance(image, str | os.PathLike):
        raise ParameterError(
            f"{name}= takes a dataset, a DataArray or an image file, not {type(image).__name__}."
        )
    grid = read_header(image).grid
    if for_flirt:
        flirt.check_voxel_sizes(image, grid)
    return grid


def save(lazy: LazyTransform, path: PathLike, convention: str) -> None:
    """Whatever is refused, is refused before the transform is computed."""
    tool, file = CONVENTIONS[checks.choice("convention", convention, CONVENTIONS)], as_path(path)
    if ending_of(file, [".zarr"]):
        raise FileError(f"{file}: for a Zarr store, use .to_zarr().")
    tool.write(lazy, file)
