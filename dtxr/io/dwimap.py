"""The JSON sidecar of tensors, harmonics or peaks, after the draft of BIDS extension proposal 16."""

import re
from pathlib import Path
from typing import Any

from dtxr.model.errors import FileError, warn

_FRAMES = {"xyz": "world", "ijk": "voxel", "bvec": "fsl"}
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3}


def _encoding(keys: dict[str, Any]) -> dict[str, Any]:
    encoding = keys.get("OrientationEncoding")
    return encoding if isinstance(encoding, dict) else {}


def is_tensor(keys: dict[str, Any]) -> bool:
    return _encoding(keys).get("Type") == "tensor"


def check_tensor(keys: dict[str, Any], image: Path) -> None:
    kind, rank = _encoding(keys).get("Type", "tensor"), _encoding(keys).get("TensorRank", 2)
    if (kind, rank) != ("tensor", 2):
        found = f"tensors of rank {rank}" if kind == "tensor" else f"the type {kind!r}"
        raise FileError(
            f"{image} holds {found}, by its sidecar, not diffusion tensors. Use dtxr.open_image()."
        )


def check_harmonics(keys: dict[str, Any], image: Path) -> None:
    """Refuse what a sidecar shows not to be in MRtrix3's basis and world axes."""
    stated = keys | _encoding(keys)
    found = {
        "Type": _encoding(keys).get("Type", "sh"),
        "SphericalHarmonicBasis": stated.get("SphericalHarmonicBasis", "mrtrix3"),
        "Reference": stated.get("Reference", stated.get("ReferenceAxes", "xyz")),
    }
    for (key, value), wanted in zip(found.items(), ("sh", "mrtrix3", "xyz"), strict=True):
        if str(value).lower() != wanted:
            raise FileError(
                f"{image}: its sidecar's {key} is {value!r}, not {wanted!r}. Only harmonics in MRtrix3's "
                "basis and in world axes can be read. Convert them first."
            )


def check_vectors(keys: dict[str, Any], image: Path) -> bool:
    """Whether a sidecar says that the image holds vectors. One that says otherwise is refused."""
    kind = _encoding(keys).get("Type")
    if kind not in (None, "3vector", "unit3vector"):
        raise FileError(f"{image} holds the type {kind!r}, by its sidecar, not the vectors of peaks.")
    return kind is not None


def frame(keys: dict[str, Any], image: Path) -> str:
    """Earlier drafts call the key ReferenceAxes."""
    encoding = _encoding(keys)
    reference = encoding.get("Reference", encoding.get("ReferenceAxes", keys.get("ReferenceAxes")))
    advice = "State the axes with frame='world', 'voxel' or 'fsl'."
    if reference is None:
        warn(f"{image} has no sidecar with OrientationEncoding.Reference; world axes are assumed. {advice}")
        return "world"
    if str(reference) not in _FRAMES:
        raise FileError(f"{image}: its sidecar's Reference is {reference!r}, not xyz, ijk or bvec. {advice}")
    return _FRAMES[reference]


def scale(keys: dict[str, Any], image: Path) -> float:
    """The factor that takes the values to mm²/s."""
    units = str(keys.get("Units", "mm^2/s"))
    match = re.fullmatch(r"(\w*m)\^?[2²]/(m?s)", units.replace(" ", ""))
    if match is None or match[1] not in _MILLIMETRES:
        warn(
            f"{image}: its sidecar has the Units {units!r}, not such as mm^2/s or um^2/ms. "
            "The values are taken to be in mm²/s."
        )
        return 1.0
    return _MILLIMETRES[match[1]] ** 2 * (1000 if match[2] == "ms" else 1)
