"""The phase encoding in a header or a JSON sidecar."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dtxr.io.acquisition import CORRECTED
from dtxr.io.bids import metadata, read_json
from dtxr.io.files import writing
from dtxr.io.formats import stem_of
from dtxr.io.formats.header import Header
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DtxrError, FileError, ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.model.phase import LONGEST_READOUT, PhaseEncoding, step_of

#: Where the scanner does not say, as Philips does not, dcm2niix writes the axis alone and estimated times.
_DIRECTIONS = ("PhaseEncodingDirection", "PhaseEncodingAxis")
_TIMES = (
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "EstimatedEffectiveEchoSpacing",
)
#: MRtrix3's table for volumes that differ: a row of i, j, k and the readout time for each.
_SCHEME = "pe_scheme"


def sidecar_of(image: Path) -> dict[str, Any]:
    """The fields of all JSON files that apply. A scan opens without them, so a faulty one only warns."""
    try:
        return metadata(image)
    except FileError as error:
        warn(f"{error} No phase encoding is taken from the sidecars. Mend it, or pass phase_encoding=.")
        return {}


def from_header(header: Header) -> PhaseEncoding | None:
    if header.phase_encoding is None:
        return None
    directions, times = header.phase_encoding
    voxels = np.linalg.norm(np.linalg.solve(header.affine[:3, :3], directions.T), axis=0)
    return PhaseEncoding(directions / voxels[:, None], np.ones(len(times), bool), times)


def from_sidecar(
    fields: Mapping[str, Any], grid: Grid, axes: Array, volumes: int, name: str
) -> PhaseEncoding:
    """The columns of *axes* are the world steps of the file's i, j and k."""
    try:
        if _SCHEME in fields and _DIRECTIONS[0] not in fields:
            return _from_scheme(fields[_SCHEME], axes, volumes)
        key = next((key for key in _DIRECTIONS if fields.get(key) is not None), None)
        known = stated(PhaseEncoding.unknown(volumes), axes, None if key is None else fields[key], None)
    except ParameterError as error:
        warn(f"The phase encoding in the sidecar of {name} is not used: {error}")
        return PhaseEncoding.unknown(volumes)
    known = replace(known, signed=known.signed & (key == _DIRECTIONS[0]))
    try:
        return stated(known, axes, None, _readout_time(fields, grid, known.steps[0]))
    except ParameterError as error:
        warn(f"The readout time in the sidecar of {name} is not used: {error}")
        return known


def _readout_time(fields: Mapping[str, Any], grid: Grid, step: Array) -> Any:
    """BIDS defines it as the effective echo spacing times one less than the number of lines."""
    key = next((key for key in _TIMES if fields.get(key) is not None), None)
    if key is None or key.endswith("Time"):
        return fields.get(key or "")
    lines = fields.get("ReconMatrixPE")
    if not isinstance(lines, int | float) and step.any():
        lines = grid.shape[::-1][np.abs(np.linalg.solve(grid.affine[:3, :3], step)).argmax()]
    return checks.positive(key, fields[key]) * (lines - 1) if isinstance(lines, int | float) else None


def _from_scheme(rows: Any, axes: Array, volumes: int) -> PhaseEncoding:
    try:
        table = np.array(rows, float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape not in ((volumes, 3), (volumes, 4)) or (np.abs(table[:, :3]).sum(axis=1) != 1).any():
        raise ParameterError(f"{_SCHEME} must have {volumes} rows of an axis i, j, k and a readout time.")
    times = table[:, 3] if table.shape[1] == 4 else np.full(volumes, np.nan)
    return PhaseEncoding(table[:, :3] @ axes.T, np.ones(volumes, bool), times)


def stated(known: PhaseEncoding, axes: Array, direction: Any, readout_time: Any) -> PhaseEncoding:
    """*known*, overridden for every volume by what is not None."""
    volumes = len(known.signed)
    if direction is not None:
        steps = np.tile(step_of(direction, axes), (volumes, 1))
        known = replace(known, steps=steps, signed=np.ones(volumes, bool))
    if readout_time is not None:
        seconds = checks.positive("readout_time, in seconds,", readout_time, LONGEST_READOUT)
        known = replace(known, readout_times=np.full(volumes, seconds))
    return known


def write_sidecar(image: Path, phase: PhaseEncoding, grid: Grid, more: Mapping[str, Any]) -> None:
    """Put the phase encoding, and *more* fields, into the image's JSON file. Its other fields stay."""
    file, ours = image.with_name(stem_of(image.name) + ".json"), _fields(phase, grid)
    try:
        before = read_json(file) if file.exists() else {}
    except DtxrError as error:
        if ours:
            warn(f"{error} It is left as it is, without the phase encoding. Delete it, and save again.")
        return
    stale = set(before) & {*_DIRECTIONS, *_TIMES, _SCHEME}
    kept = {key: value for key, value in before.items() if key not in stale or not phase.is_known}
    kept.pop(CORRECTED, None)
    if (fields := {**kept, **ours, **more}) != before:
        with writing(file) as partial:
            partial.write_text(json.dumps(fields, indent=2) + "\n")
    if stale and not phase.is_known:
        warn(f"{file} stays, and gives the new scan a phase encoding. Delete it if that is another scan's.")


def _fields(phase: PhaseEncoding, grid: Grid) -> dict[str, Any]:
    rows = phase.spelt(grid)
    if len(set(rows)) == 1:
        direction, signed, time = rows[0]
        fields = {_DIRECTIONS[0 if signed else 1]: direction, _TIMES[0]: time}
        return {key: value for key, value in fields.items() if value is not None}
    if len({row[:2] for row in rows}) == 1 and not rows[0].signed:
        warn("The volumes differ in readout time, which a sidecar cannot hold. Save each run by itself.")
        return {_DIRECTIONS[1]: rows[0].direction} if rows[0].direction else {}
    timed = {row.readout_time is not None for row in rows}
    if not all(row.signed for row in rows) or len(timed) > 1:
        warn(
            "The phase encoding is fully known for only some volumes, which a sidecar cannot hold. "
            "Open the runs with phase_encoding= and readout_time=, or save each by itself."
        )
        return {}
    axes = np.eye(3, dtype=int)
    return {_SCHEME: [step_of(d, axes).tolist() + ([] if time is None else [time]) for d, _, time in rows]}
