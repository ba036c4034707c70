"""How the images were acquired, as far as a sidecar tells: kept in a scan's attributes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import xarray as xr

from dtxr.model.grid import Grid
from dtxr.model.history import steps_of
from dtxr.model.variables import SPACE

#: The dimension across each plane.
PLANES = {"axial": "z", "coronal": "y", "sagittal": "x"}


class Acquisition(NamedTuple):
    slice_dim: str | None = None
    #: The share of k-space that was sampled, if it is under 1; True if only that much is known.
    partial_fourier: float | bool | None = None
    #: 1 once the field's displacement has been undone.
    distortion_corrected: int | None = None
    #: In seconds.
    echo_time: float | None = None

    @classmethod
    def of(cls, ds: xr.Dataset) -> Self:
        dim, share, corrected, echo = (ds.attrs.get(name) for name in cls._fields)
        return cls(dim if dim in SPACE else None, share or None, corrected or None, echo or None)

    @classmethod
    def joined(cls, runs: Sequence[Self]) -> Self:
        """Of each field, the first that is known."""
        return cls(*(next(filter(None, values), None) for values in zip(*runs, strict=True)))

    def attrs(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class Corrected(NamedTuple):
    """What a scan was corrected for. Its attributes still tell when the measurements have been dropped."""

    motion: bool
    slices: bool
    distortion: bool

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> Self:
        steps = [step for step in steps_of(str(attrs.get("history", ""))) if step.name == "correct"]
        motion, slices = (any(step.value(name) == "True" for step in steps) for name in ("motion", "slices"))
        return cls(motion, slices, bool(attrs.get("distortion_corrected")))


def slice_dim(ds: xr.Dataset) -> str:
    """The dimension across the acquired slices: the sidecar's, or else the source file's third axis."""
    return Acquisition.of(ds).slice_dim or Grid.of(ds).source_dims[2]
