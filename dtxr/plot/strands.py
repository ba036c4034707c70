"""Streamlines made ready for drawing: thinned to a fair sample, and coloured."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable

from dtxr.kernels import polylines
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.streamlines import Streamlines
from dtxr.model.variables import VARIABLES, attrs_of
from dtxr.ops.boxes import unboxed
from dtxr.ops.tracts.edit import sample
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.plot import canvas
from dtxr.plot.sections import map_of

_MAX_POINTS = 120_000


class Strands(NamedTuple):
    lines: Streamlines
    colors: Array  # RGBA by point
    note: str
    key: dict[str, Any] | None  # the colours' names, or else:
    scale: ScalarMappable | None = None
    scale_label: str = ""


@dataclass(frozen=True)
class _Sample:
    """The lines with the lowest random tickets. Adding two keeps the lowest of both."""

    lines: Streamlines
    tickets: Array
    total: int
    size: int

    def trimmed(self) -> "_Sample":
        keep = np.zeros(len(self.lines), bool)
        keep[np.argsort(self.tickets)[: self.size]] = True
        return replace(self, lines=self.lines.take(keep), tickets=self.tickets[keep])

    def __add__(self, other: "_Sample") -> "_Sample":
        tickets = np.concatenate([self.tickets, other.tickets])
        return _Sample(
            Streamlines.joined([self.lines, other.lines]), tickets, self.total + other.total, self.size
        ).trimmed()


def _sampled(part: Streamlines, size: int) -> _Sample:
    return _Sample(part, np.random.default_rng(len(part.points)).random(len(part)), len(part), size).trimmed()


def _coarse(lines: Streamlines) -> Streamlines:
    """Every n-th point, and the last of each line."""
    stride, offsets = 1 + len(lines.points) // _MAX_POINTS, lines.offsets
    keep = (np.arange(len(lines.points)) - np.repeat(offsets[:-1], lines.n_points)) % stride == 0
    keep[offsets[1:] - 1] = True
    counts = np.diff(np.concatenate([[0], np.cumsum(keep)])[offsets])
    return Streamlines(
        lines.points[keep], counts, {k: v[keep] for k, v in lines.point_data.items()}, lines.line_data
    )


def _values(held: Streamlines, lines: LazyStreamlines, what: Any, name: str) -> tuple[Array, dict[Any, Any]]:
    """By point: data that the streamlines carry, or a map sampled along them."""
    if isinstance(what, str) and what in held.point_data | held.line_data:  # type: ignore[operator]
        values = (
            held.point_data[what]
            if what in held.point_data
            else np.repeat(held.line_data[what], held.n_points, axis=0)
        )
        if values.ndim > 1:
            raise ParameterError(
                f"{name} takes one value per point, but {what!r} has {values.shape[1]}. Name other data."
            )
        return values, attrs_of(what) if what in VARIABLES else {"long_name": what}
    if what is None or (isinstance(what, str) and what == "label"):
        raise ParameterError(
            "These streamlines have no labels. Seed them from a label map or with Components."
        )
    if isinstance(what, str):
        if lines.maps is None:
            checks.choice(name, what, ["direction", *held.point_data, *held.line_data])
        what = map_of(lines.maps, what)  # type: ignore[arg-type]
    along = sample(LazyStreamlines.of([held], lines.grid, {}), what, name="value").partitions().compute()[0]
    attrs = {"long_name": what.name or "value", **what.attrs} if isinstance(what, xr.DataArray) else {}
    return along.point_data["value"], attrs


def strands(lines: LazyStreamlines, color: Any, opacity: Any, cmap: Any, max_lines: Any) -> Strands:
    chosen = unboxed(
        lines.then(partial(_sampled, size=checks.integer("max_lines", max_lines, 1))).total().compute()
    )
    visible = polylines.lengths(chosen.lines.points, chosen.lines.offsets) > 0
    held = _coarse(chosen.lines.take(visible))
    note = f"{chosen.total:,} streamlines"
    note = note if len(visible) == chosen.total else f"a random {len(visible):,} of {note}"
    rgba = np.ones((len(held.points), 4))
    if opacity is not None:
        rgba[:, 3] = np.nan_to_num(_values(held, lines, opacity, "opacity")[0]).clip(0, 1)
    if isinstance(color, str) and color == "direction":
        steps = np.diff(held.points, axis=0, append=held.points[-1:])
        steps[held.offsets[1:] - 1] = steps[held.offsets[1:] - 2]
        rgba[:, :3] = np.abs(steps) / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-12)
        return Strands(held, rgba.clip(0, 1), note, dict(canvas.DIRECTION_KEY))
    values, attrs = _values(held, lines, color, "color")
    if isinstance(color, str) and color == "label":
        labels, which = np.unique(values, return_inverse=True)
        rgba[:, :3] = (palette := canvas.label_colors(len(labels)))[which]
        return Strands(
            held, rgba, note, {f"label {n}": c for n, c in zip(labels[:20], palette, strict=False)}
        )
    scale = ScalarMappable(canvas.norm_for(values), mpl.colormaps.get_cmap(cmap))
    rgba[:, :3] = scale.to_rgba(values)[:, :3]
    return Strands(held, rgba, note, None, scale, canvas.label_of(attrs))
