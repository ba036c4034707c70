"""Open a measured field map, in any of the forms that BIDS knows."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dtxr.io.bids import metadata
from dtxr.io.files import PathLike, reading
from dtxr.io.formats import READERS, read_header, stem_of
from dtxr.io.images import open_image
from dtxr.io.voxels import in_memory
from dtxr.kernels.cleaning.unwrap import TURN, has_signal, unwrapped
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, FileError, ParameterError, warn
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.boxes import gather, unpack

#: The Hz in one of each unit. A tesla is worth the proton's gyromagnetic ratio.
_HERTZ = {"Hz": 1.0, "rad/s": 1 / TURN, "T": 42.577478e6}
_UNITS = (*_HERTZ, "rad", "arbitrary")
_SPELLINGS = {"hertz": "Hz", "rads/s": "rad/s", "tesla": "T", "radians": "rad", "radian": "rad"}
#: The values that stand for −π and π in scanners' images: whole numbers, and thousandths of a radian.
_RANGES = (
    *((-(2.0**n), 2.0**n) for n in (11, 12, 15)),
    *((0.0, 2.0**n) for n in (12, 13, 16)),
    (-1000 * math.pi, 1000 * math.pi),
)
_LONGEST_ECHO = 0.2
_PAIR = ("phase1", "phase2")


class _Scale(NamedTuple):
    """How an image holds phase."""

    zero: float
    turn: float


def open_fieldmap(
    path: PathLike,
    *,
    magnitude: PathLike | None = None,
    units: str | Sequence[float] | None = None,
    echo_times: Sequence[float] | None = None,
) -> xr.Dataset:
    """Open a field map lazily, in Hz. Of a phase image, the range of the values is read at once.

    Parameters
    ----------
    path
        A map of the field; a phase difference, the later echo less the earlier; or either of the BIDS pair
        ``_phase1`` and ``_phase2``.
    magnitude
        An image on the same grid that shows where there is signal. By default the ``_magnitude1`` or
        ``_magnitude`` beside a file that is named as in BIDS.
    units
        For a field, ``"Hz"``, ``"rad/s"`` or ``"T"``. For phase, ``"rad"``, ``"arbitrary"`` (a scanner's
        usual range), or the two values that stand for −π and π. By default the sidecar's ``Units``.
    echo_times
        The two echo times in seconds. By default from the sidecars.

    Returns
    -------
    xarray.Dataset
        On the file's own grid, with ``field``, which is NaN where there is no signal to trust, and
        ``magnitude`` if there is one. Phase is unwrapped, and its median in the head lies nearest to zero.
    """
    file = read_header(path).path
    files = [_partner(file, suffix) for suffix in _PAIR] if _suffix(file) in _PAIR else [file]
    images = [_one_volume(files[0], None)]
    images += [_one_volume(other, images[0]) for other in files[1:]]
    stated = None if units is None else _checked_units(units)
    times = None if echo_times is None else _checked_times(echo_times, "echo_times")
    sidecars = [_sidecar(one, needed=stated is None or (stated not in _HERTZ and not times)) for one in files]
    found = [stated or _units_of(one, sidecar) for one, sidecar in zip(files, sidecars, strict=True)]

    scales: list[_Scale] | None
    if len(files) == 1 and isinstance(found[0], str) and found[0] in _HERTZ:
        factor = _HERTZ[found[0]]
        scales = _wrapped_field(file, factor, times or _times_if_sound(sidecars[0]))
        convert = (
            partial(_from_phase, scales, scales[0].turn * factor) if scales else partial(_scaled, factor)
        )
    else:
        if found[0] is None and not (times or _is_phase(file, sidecars[0])):
            raise FileError(
                f"{file} does not say what it holds: no sidecar gives its Units. Open it with "
                "dtxr.open_fieldmap(path, units='Hz'), or 'rad/s' as FSL writes it, or 'T'; or, for a phase "
                "difference, with echo_times=(first, second) in seconds."
            )
        times = times or _times_of(files, sidecars)
        scales = [_scale_of(one, unit, stated is not None) for one, unit in zip(files, found, strict=True)]
        convert = partial(_from_phase, scales, 1 / (times[1] - times[0]))

    if magnitude is None and _suffix(file) in ("fieldmap", "phasediff", *_PAIR):
        magnitude = next(filter(None, (_beside(file, f"magnitude{echo}") for echo in ("1", "", "2"))), None)
    bright = None if magnitude is None else _first_echo(open_image(magnitude, like=images[0]))
    box = gather(
        partial(_field, convert, str(file)),
        None if bright is None else bright.data,
        *(image.data for image in images),
        name="field-map",
    )
    variables = {"field": (SPACE, unpack(box, 0, images[0].shape, np.float32), attrs_of("field"))}
    if bright is not None:
        variables["magnitude"] = SPACE, bright.data.astype(np.float32), {"long_name": "magnitude image"}
    attrs = recorded(
        {}, "open_fieldmap", path=path, magnitude=magnitude, units=found[0] or "arbitrary", echo_times=times
    )
    ds = xr.Dataset(variables, images[0].coords, attrs)
    ds.encoding["source"] = str(file)
    return ds


def _field(convert: Any, name: str, magnitude: Array | None, *images: Array) -> tuple[Array]:
    signal = np.logical_and.reduce([has_signal(image, magnitude) for image in images])
    field = convert(signal, *images)
    if np.isfinite(field).sum() <= 0.01 * field.size:
        raise DatasetError(
            f"{name} has next to no voxel to trust: it is blank or all noise, or its magnitude is dark."
        )
    return (field,)


def _scaled(factor: float, signal: Array, image: Array) -> Array:
    return np.where(signal, image * factor, np.nan)


def _from_phase(scales: list[_Scale], hertz_a_turn: float, signal: Array, *images: Array) -> Array:
    turns = [
        (np.where(signal, image, 0) - zero) / turn for image, (zero, turn) in zip(images, scales, strict=True)
    ]
    difference = turns[1] - turns[0] if turns[1:] else turns[0]
    return np.asarray(unwrapped(TURN * difference, signal) * (hertz_a_turn / TURN))


def _suffix(file: Path) -> str:
    return stem_of(file.name).rpartition("_")[2]


def _beside(file: Path, suffix: str) -> Path | None:
    stem = stem_of(file.name)
    start = stem.removesuffix(_suffix(file)) + suffix
    candidates = (file.with_name(start + ending) for ending in (file.name[len(stem) :], *READERS))
    return next((other for other in candidates if other.exists() or other.is_symlink()), None)


def _partner(file: Path, suffix: str) -> Path:
    if (found := _beside(file, suffix)) is None:
        raise FileError(f"{file} is the phase of one echo, and the {suffix} image is not beside it.")
    return found


def _one_volume(file: Path, like: xr.DataArray | None) -> xr.DataArray:
    image = open_image(file, like=like)
    if "volume" in image.dims:
        raise FileError(
            f"{file} has {image.sizes['volume']} volumes, but a field map has one. If it is a series with "
            "reversed phase encoding, pass it as reverse=."
        )
    return image


def _first_echo(image: xr.DataArray) -> xr.DataArray:
    return image.isel(volume=0, missing_dims="ignore")


def _sidecar(file: Path, *, needed: bool) -> dict[str, Any]:
    try:
        return metadata(file)
    except FileError:
        if needed:
            raise
        return {}


def _is_phase(file: Path, sidecar: Mapping[str, Any]) -> bool:
    """Two echo times do not tell: a map in Hz may have them too."""
    kinds = sidecar.get("ImageType")
    return _suffix(file) in ("phasediff", *_PAIR) or (isinstance(kinds, list) and "PHASE" in kinds)


def _checked_units(units: Any) -> str | tuple[float, float]:
    if isinstance(units, list | tuple) and len(units) == 2:
        low = checks.number("The first of units", units[0], -math.inf)
        return low, checks.number("The second of units", units[1], low, strict=True)
    spellings = {unit.lower(): unit for unit in _UNITS} | _SPELLINGS
    return spellings.get(str(units).strip().lower()) or checks.choice("units", units, _UNITS)


def _units_of(file: Path, sidecar: Mapping[str, Any]) -> str | tuple[float, float] | None:
    try:
        return None if sidecar.get("Units") in (None, "") else _checked_units(sidecar["Units"])
    except ParameterError as error:
        raise FileError(
            f"The sidecar of {file}: {error} Mend it, or use dtxr.open_fieldmap(units=)."
        ) from None


def _checked_times(times: Any, name: str) -> tuple[float, float]:
    if not isinstance(times, list | tuple | np.ndarray) or getattr(times, "ndim", 1) != 1 or len(times) != 2:
        raise ParameterError(f"{name} must be two times in seconds, as in (0.00492, 0.00738), not {times!r}.")
    first, second = (checks.number(f"Each of {name}, in seconds,", time, 0, _LONGEST_ECHO) for time in times)
    if second <= first:
        raise ParameterError(
            f"Of {name}, the second must be the later, but they are {first:g} and {second:g}."
        )
    return first, second


def _times_of(files: list[Path], sidecars: list[dict[str, Any]]) -> tuple[float, float]:
    if files[1:]:
        name, times = "the two EchoTime fields", [sidecar.get("EchoTime") for sidecar in sidecars]
    else:
        name, times = "EchoTime1 and EchoTime2", [sidecars[0].get(f"EchoTime{echo}") for echo in "12"]
    advice = "dtxr.open_fieldmap(path, echo_times=(first, second)), in seconds."
    if None in times:
        raise FileError(f"{files[0]} holds phase, and no sidecar gives {name}. Open it with {advice}")
    try:
        return _checked_times(times, name)
    except ParameterError as error:
        raise FileError(f"The sidecar of {files[0]}: {error} Mend it, or use {advice}") from None


def _times_if_sound(sidecar: Mapping[str, Any]) -> tuple[float, float] | None:
    try:
        return _checked_times([sidecar.get("EchoTime1"), sidecar.get("EchoTime2")], "")
    except ParameterError:
        return None


def _range_of(file: Path) -> tuple[float, float]:
    voxels = read_header(file).voxels
    with reading(file, "an image"):
        values = in_memory(voxels)
    values = values[np.isfinite(values)]
    if not values.size or values.min() == values.max():
        raise FileError(f"{file} is blank: its voxels are all alike.")
    low, high = sorted(float(end) * voxels.slope + voxels.intercept for end in (values.min(), values.max()))
    return low, high


def _fills(found: tuple[float, float], whole: tuple[float, float]) -> bool:
    """Phase reaches both ends of its range, in the air if not in the head."""
    return bool(np.abs(np.subtract(found, whole)).max() <= 0.02 * (whole[1] - whole[0]))


def _wrapped_field(file: Path, factor: float, times: tuple[float, float] | None) -> list[_Scale] | None:
    """A scanner may write a phase difference in Hz without unwrapping it. It then fills exactly one turn."""
    if times is None:
        return None
    turn = 1 / (times[1] - times[0]) / factor
    return [_Scale(0, turn)] if _fills(_range_of(file), (-turn / 2, turn / 2)) else None


def _scale_of(file: Path, units: str | tuple[float, float] | None, stated: bool) -> _Scale:
    if units in _HERTZ:
        raise ParameterError(f"{file} is the phase of one echo, so its units cannot be {units!r}.")
    found = _range_of(file)
    values = f"{file} has values from {found[0]:g} to {found[1]:g}"
    if isinstance(units, tuple):
        if found[0] < units[0] - 0.02 * (units[1] - units[0]) or found[1] > units[1] + 0.02 * (
            units[1] - units[0]
        ):
            raise ParameterError(f"{values}, which go beyond units={units}.")
        return _Scale(sum(units) / 2, units[1] - units[0])
    if units == "rad" and found[1] - found[0] < 30 * TURN:  # it may be unwrapped already
        return _Scale(0, TURN)
    if _fills(found, (-math.pi, math.pi)) or _fills(found, (0, TURN)):
        return _Scale(0, TURN)
    whole = next((whole for whole in _RANGES if _fills(found, whole)), None)
    if whole is None or (units == "rad" and stated):
        raise FileError(
            f"{values}, which is {'not radians' if units == 'rad' else 'no usual range of phase'}. Open it "
            "with dtxr.open_fieldmap(path, units=…): 'rad', 'Hz', 'rad/s', or the two values that stand for "
            "−π and π."
        )
    if units == "rad":
        warn(f"{values}, though its sidecar says radians. They are taken to stand for −π to π.")
    return _Scale(sum(whole) / 2, whole[1] - whole[0])
