"""The slice axis, partial Fourier, echo time and an earlier correction of distortion in a JSON sidecar."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.acquisition import Acquisition
from dtxr.model.errors import warn
from dtxr.model.grid import Grid

_SLICES, _SHARE, _ENABLED = "SliceEncodingDirection", "PartialFourier", "PartialFourierEnabled"
_ECHO = "EchoTime"
#: BIDS has no field for it.
CORRECTED = "SusceptibilityDistortionCorrected"


def from_sidecar(fields: Mapping[str, Any], grid: Grid, axes: Array, name: str) -> Acquisition:
    """The columns of *axes* are the world steps of the file's i, j and k."""
    direction, dim = fields.get(_SLICES), None
    if direction in ("i", "j", "k", "i-", "j-", "k-"):
        step = np.linalg.solve(grid.affine[:3, :3], axes[:, "ijk".index(direction[0])])
        dim = "xyz"[np.abs(step).argmax()]
    elif direction is not None:
        warn(f"{_SLICES} in the sidecar of {name} is not used: it must be i, j or k, not {direction!r}.")
    share, corrected = fields.get(_SHARE), 1 if fields.get(CORRECTED) is True else None
    partial = _under_one(share) or str(fields.get(_ENABLED)).upper() in ("YES", "TRUE") or None
    return Acquisition(dim, partial, corrected, _under_one(fields.get(_ECHO)))


def _under_one(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1 else None


def to_sidecar(known: Acquisition, grid: Grid) -> dict[str, Any]:
    """The fields for a file in the source's axis order."""
    fields: dict[str, Any] = {CORRECTED: True} if known.distortion_corrected else {}
    if known.slice_dim:
        fields[_SLICES] = "ijk"[grid.source_dims.index(known.slice_dim)]
    if known.partial_fourier:
        fields |= {_ENABLED: "YES"} if known.partial_fourier is True else {_SHARE: known.partial_fourier}
    return fields
