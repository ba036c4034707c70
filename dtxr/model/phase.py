"""The phase encoding: along which line, and how far, an uneven field displaces each volume.

It is kept as the world step of one acquired voxel, so no flip, crop or stride of the data can make it
untrue: a field of f Hz displaces the signal by f × readout time × step.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.conform import in_order
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.grid import Grid

NAMES = ("phase_encoding", "phase_signed", "readout_time")
#: In seconds. A longer readout time was given in milliseconds.
LONGEST_READOUT = 1.0
#: The tangent of 5°. A step that a warp has turned further from every voxel axis has no name.
_ASKEW = 0.0875


class Spelt(NamedTuple):
    """As BIDS has it, for the voxels of one file."""

    direction: str | None  # as in "j-"; only the axis unless signed
    signed: bool
    readout_time: float | None


def step_of(direction: object, axes: Array) -> Array:
    """The world step for a direction such as ``"j-"``. The columns of *axes* are the steps of i, j and k."""
    if not isinstance(direction, str) or not re.fullmatch("[ijk]-?", direction):
        raise ParameterError(
            f"phase_encoding must be i, j, k, i-, j- or k-, in the file's own axes as in BIDS, "
            f"not {direction!r}."
        )
    return np.asarray(axes[:3, "ijk".index(direction[0])] * (-1 if "-" in direction else 1))


@dataclass(frozen=True, eq=False)
class PhaseEncoding:
    steps: Array  # (volumes, 3) in world mm; zero where unknown
    signed: Array  # False where only the axis is known
    readout_times: Array  # in seconds; NaN where unknown

    @classmethod
    def unknown(cls, volumes: int) -> Self:
        return cls(np.zeros((volumes, 3)), np.zeros(volumes, bool), np.full(volumes, np.nan))

    @classmethod
    def of(cls, ds: xr.Dataset) -> Self:
        """What a scan's coordinates hold."""
        if not all(name in ds.variables for name in NAMES):
            return cls.unknown(ds.sizes["volume"])
        step = in_order(ds["phase_encoding"], "axis", "The phase encoding needs 'phase_encoding'")
        arrays = step.variable, ds["phase_signed"].variable, ds["readout_time"].variable
        if any(set(array.dims) - {"axis"} != {"volume"} for array in arrays):
            raise DatasetError(f"{', '.join(NAMES)} must run along 'volume'. Select one scan first.")
        return cls(*(a.transpose("volume", ...).compute(scheduler="synchronous").values for a in arrays))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate(arrays) for arrays in zip(*(p._arrays for p in parts), strict=True)))

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.steps, self.signed, self.readout_times

    def take(self, volumes: Array) -> Self:
        return type(self)(*(array[volumes] for array in self._arrays))

    @property
    def is_known(self) -> bool:
        """Whether anything is."""
        return bool(self.steps.any() or np.isfinite(self.readout_times).any())

    @property
    def is_directed(self) -> bool:
        """Whether every volume's direction is known, with its sign."""
        return bool(self.steps.any(axis=1).all() and self.signed.all())

    def coords(self) -> dict[str, xr.Variable]:
        if not self.is_known:
            return {}
        step = {"long_name": "one acquired voxel along the phase encoding, in world axes", "units": "mm"}
        return {
            "phase_encoding": xr.Variable(("volume", "axis"), self.steps + 0.0, step),
            "phase_signed": xr.Variable("volume", self.signed, {"long_name": "its sign is known"}),
            "readout_time": xr.Variable(
                "volume", self.readout_times, {"long_name": "total readout time", "units": "s"}
            ),
        }

    def spelt(self, grid: Grid) -> list[Spelt]:
        """For each volume, in the source's axes. The time is that for the voxels as large as they are now."""
        rows, sizes = [], np.linalg.norm(grid.source_affine[:3, :3], axis=0)
        in_voxels = np.linalg.solve(grid.source_affine[:3, :3], self.steps.T).T
        for step, signed, time in zip(in_voxels, self.signed, self.readout_times, strict=True):
            axis = int(np.abs(step).argmax())
            if np.sort(np.abs(step) * sizes)[1] > _ASKEW * abs(step[axis]) * sizes[axis]:
                rows.append(Spelt(None, False, None))
                continue
            direction = "ijk"[axis] + "-" * bool(signed and step[axis] < 0) if step.any() else None
            time = float(f"{time * (abs(step[axis]) or 1):.6g}") if np.isfinite(time) else None
            rows.append(Spelt(direction, bool(signed), time))
        return rows

    def describe(self, grid: Grid) -> str:
        def words(row: Spelt, step: Array) -> str:
            axis = int(np.abs(step).argmax())
            ends = ("LR", "PA", "IS")[axis][:: -1 if step[axis] < 0 else 1]
            way = "{} → {}".format(*ends) if row.signed else "sign unknown"
            direction = f"{row.direction} ({way})" if row.direction else "unknown direction"
            return direction + (f", readout {1000 * row.readout_time:.3g} ms" if row.readout_time else "")

        return "; ".join(dict.fromkeys(map(words, self.spelt(grid), self.steps))) if self.is_known else ""
