"""ITK, ANTs and 3D Slicer. Their files take points of the target to the source, in LPS."""

import re
from functools import reduce
from pathlib import Path

import numpy as np

from dtxr.io.files import ending_of, writing
from dtxr.io.formats import is_image, nifti, read_header
from dtxr.io.text import read_text
from dtxr.io.transforms import fields, matlab, matrices
from dtxr.io.transforms.itk_models import MODELS
from dtxr.kernels.fields import nearest_known
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GridError
from dtxr.model.grid import Grid
from dtxr.ops.registration.lazy import LazyTransform

NAME = "itk"

_LPS = np.diag([-1.0, -1, 1, 1])
_AFFINE = "AffineTransform_double_3_3"
#: ITK takes the vectors of a NIfTI image with this intent code to be RAS, and those of any other as LPS.
_RAS_DISPLACEMENTS = 1006

#: A transform's name, parameters and fixed parameters.
Entry = tuple[str, Array, Array]


def read(file: Path, source: Grid | None, target: Grid | None) -> LazyTransform:
    if is_image(file):
        return _read_warp(file, source, target)
    with file.open("rb") as stream:
        entries = _binary_entries(file) if matlab.is_matlab(stream.read(4)) else _text_entries(file)
    if entries and entries[0][0].startswith("CompositeTransform_"):
        del entries[0]
    elif len(entries) > 1:
        raise FileError(
            f"{file} lists {len(entries)} separate transforms, as for the volumes of a series, and not one "
            "CompositeTransform. Save the one that you want in a file of its own."
        )
    if not entries:
        raise FileError(
            f"{file} holds no ITK transform: it has no line such as 'Transform: {_AFFINE}'. "
            "A plain matrix is of convention='mrtrix' or 'flirt'."
        )
    parts = [_matrix(file, *entry) for entry in entries]
    back = _LPS @ reduce(np.matmul, parts) @ _LPS  # the last of a composite is applied first
    is_rigid = all(map(matrices.is_rotation, parts))
    return matrices.by_matrix(np.linalg.inv(back), is_rigid, source, target)


def _text_entries(file: Path) -> list[Entry]:
    found: list[tuple[str, dict[str, Array]]] = []
    lines = [line.partition("#")[0].strip() for line in read_text(file, exact=False).split("\n")]
    for n, line in enumerate(lines, 1):
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            found.append((value, {}))
        elif found and key in {"Parameters", "FixedParameters"} - set(found[-1][1]):
            name = f"{file} ({key} on line {n})"
            found[-1][1][key] = matrices.numbers_in(value, name)[0] if value else np.empty(0)
        elif found and line:
            raise FileError(f"{file}, line {n}: {line[:40]!r} has no place in an ITK transform file.")
    none = np.empty(0)
    return [(name, part.get("Parameters", none), part.get("FixedParameters", none)) for name, part in found]


def _binary_entries(file: Path) -> list[Entry]:
    vectors = matlab.read(file)
    if len(vectors) % 2 or any(name != "fixed" for name, _ in vectors[1::2]):
        raise FileError(
            f"{file} is truncated, or is not ITK's: it holds {[name[:40] for name, _ in vectors[:6]]}, "
            f"and not a transform such as {_AFFINE!r} followed by 'fixed'."
        )
    return [(*first, fixed) for first, (_, fixed) in zip(vectors[::2], vectors[1::2], strict=True)]


def _matrix(file: Path, name: str, parameters: Array, fixed: Array) -> Array:
    match = re.fullmatch(r"(\w+?)_(?:double|float)_3_3", name)
    if match is None or match[1] not in MODELS:
        raise FileError(
            f"{file} holds a {name[:60]!r}, and dtxr reads these in three dimensions: {', '.join(MODELS)}. "
            "Make a warp of it with antsApplyTransforms -o [warp.nii.gz,1]."
        )
    model = MODELS[match[1]]
    if len(parameters) != model.size or len(fixed) not in model.fixed:
        raise FileError(
            f"{file} is truncated or corrupt: its {match[1]} has {len(parameters)} parameters and "
            f"{len(fixed)} fixed ones, and needs {model.size} and {model.fixed[0]}."
        )
    if not np.isfinite([*parameters, *fixed]).all():
        raise FileError(f"{file} has numbers that are not finite. The registration that wrote it failed.")
    return matrices.completed(model.matrix(parameters, fixed), str(file))


def _read_warp(file: Path, source: Grid | None, target: Grid | None) -> LazyTransform:
    header = read_header(file)
    if not ending_of(file, fields.NIFTI):
        raise FileError(
            f"{file}: ITK's warps are read from {' and '.join(fields.NIFTI)} files. Save it as one with the "
            "tool that wrote it. If that was MRtrix3, pass convention='mrtrix'."
        )
    if (shape := fields.value_shape(header)) != (1, 3):
        advice = " If MRtrix3 wrote it, pass convention='mrtrix'." if shape == (3,) else ""
        raise FileError(f"{fields.described(header)}, and an ITK warp has the shape x×y×z×1×3.{advice}")
    positions = fields.read_values(header)[..., 0, :]
    if nifti.raw_header(file)[0]["intent_code"] != _RAS_DISPLACEMENTS:
        positions[..., :2] *= -1
    positions += fields.on_voxels(header.grid, lambda points: points)
    stretches = fields.stretches(positions, header.grid)
    if stretches.min() <= stretches.max() / 4:
        raise FileError(
            f"{file} would flatten the image, so it seems to hold positions. An ITK warp holds displacements."
        )
    return fields.by_field(positions, header, source, target)


def write(lazy: LazyTransform, file: Path) -> None:
    ending = ending_of(file, (".txt", ".tfm", ".mat", *fields.NIFTI))
    if ending is None:
        raise FileError(
            f"{file}: ITK's matrices are saved as .txt, .tfm or .mat, and warps as .nii or .nii.gz."
        )
    if ending in fields.NIFTI:
        _write_warp(lazy, file)
        return
    back = _LPS @ np.linalg.inv(matrices.matrix_of(lazy, file, "Name a .nii.gz file.")) @ _LPS
    parameters = np.r_[back[:3, :3].ravel(), back[:3, 3]]
    if ending == ".mat":
        with writing(file) as partial:
            partial.write_bytes(matlab.packed([(_AFFINE, parameters), ("fixed", np.zeros(3))]))
    else:
        lines = ["#Insight Transform File V1.0", "#Transform 0", f"Transform: {_AFFINE}"]
        matrices.write_lines(
            file, [*lines, f"Parameters: {matrices.spelt(parameters)}", "FixedParameters: 0 0 0"]
        )


def _write_warp(lazy: LazyTransform, file: Path) -> None:
    grid = lazy.grid_for("save")
    if nifti.is_sheared(grid):
        raise GridError(
            "The target's voxel axes are not perpendicular, and ITK has no such grids. Save the warp with "
            "convention='mrtrix', or resample the target before you register."
        )
    back = lazy.solution().forward.inverse
    vectors = fields.on_voxels(grid, lambda points: back(points) - points)
    vectors[..., :2] *= -1
    known = fields.warn_of_gaps(vectors, file, "They get the nearest voxel's displacement.")
    vectors = vectors if known.all() else vectors[nearest_known(known)]
    with writing(file) as partial:
        nifti.write(partial, np.moveaxis(vectors, -1, 0), grid, vector=True)
