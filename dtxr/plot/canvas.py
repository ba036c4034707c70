"""What all the matplotlib views share: axes, anatomical labels and legends."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch

from dtxr.kernels.jit import Array
from dtxr.model.errors import ParameterError
from dtxr.ops.colors import SHAPE_COLORS

ENDS = {"x": "LR", "y": "PA", "z": "IS"}
DIRECTION_KEY = {"left–right": (1, 0, 0), "back–front": (0, 1, 0), "down–up": (0, 0, 1)}
SHAPE_KEY = dict(zip(("line", "plane", "sphere"), SHAPE_COLORS, strict=True))
_LETTER, _KEY = "_dtxr_letter", "_dtxr_key"


def axes_for(
    ax: Any, widths: Sequence[float] = (1,), *, rows: int = 1, height: float = 4, **options: Any
) -> list[Any]:
    """The user's axes, or a new figure's. *widths* are the columns' widths over their height."""
    if ax is None:
        from matplotlib import pyplot  # not before it is needed: it picks a backend

        size = (min(height * sum(widths), 14) + 1, rows * height + 0.7)
        layout = ConstrainedLayoutEngine(compress=True, h_pad=0.12, w_pad=0.08)
        _, ax = pyplot.subplots(
            rows, len(widths), figsize=size, width_ratios=widths, layout=layout, subplot_kw=options
        )
    axes = list(np.ravel(np.asarray(ax, object)))
    if len(axes) != rows * len(widths) or not all(isinstance(one, Axes) for one in axes):
        raise ParameterError(
            f"This view has {rows * len(widths)} panel(s), so ax= must be that many matplotlib axes. "
            "For one slice, pass x=, y= or z= as well."
        )
    if options.get("projection", axes[0].name) != axes[0].name:
        raise ParameterError(f"This view needs axes made with projection={options['projection']!r}.")
    return axes


def result(axes: Sequence[Any]) -> Any:
    return axes[0] if len(axes) == 1 else axes[0].figure


def plain(text: Any) -> str:
    """Users' text, which matplotlib must not take for mathematics."""
    return str(text).replace("$", r"\$")


def label_of(attrs: Mapping[Any, Any], name: Any = "") -> str:
    units = str(attrs.get("units", "1")).replace("mm2", "mm²").replace("mm3", "mm³").replace("s^0.5", "√s")
    return plain(attrs.get("long_name", name)) + ("" if units == "1" else f" ({plain(units)})")


def anatomical(ax: Any, dims: Sequence[str], limits: Sequence[float], title: str = "") -> None:
    """True proportions on black, with a letter at each edge."""
    ax.set(xlim=limits[:2], ylim=limits[2:], aspect="equal", xticks=[], yticks=[], facecolor="black")
    ax.set_title(title, fontsize=9)
    places = ((0.01, 0.5, "left", "center"), (0.99, 0.5, "right", "center"))
    places += ((0.5, 0.01, "center", "bottom"), (0.5, 0.99, "center", "top"))  # type: ignore[assignment]
    shade = {"facecolor": "black", "alpha": 0.5, "pad": 1, "linewidth": 0}
    for old in [text for text in ax.texts if text.get_label() == _LETTER]:
        old.remove()
    style = {"color": "white", "fontsize": 9, "bbox": shade, "label": _LETTER}
    for letter, (h, v, ha, va) in zip(ENDS[dims[0]] + ENDS[dims[1]], places, strict=True):
        ax.text(h, v, letter, ha=ha, va=va, transform=ax.transAxes, **style)


def key(ax: Any, colors: Mapping[str, Any], title: str | None = None) -> None:
    """A legend of colours, under the axes. It takes in that of a view drawn there before."""
    old = ax.get_legend()
    earlier = old.legend_handles if old is not None and old.get_label() == _KEY else []
    entries = {patch.get_label(): patch.get_facecolor() for patch in earlier}
    entries |= {plain(name): color for name, color in colors.items()}
    patches = [Patch(color=color, label=name) for name, color in entries.items()]
    options = {"frameon": False, "fontsize": 8, "title_fontsize": 8, "handlelength": 1, "columnspacing": 1}
    ax.legend(handles=patches, title=title, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, **options)
    ax.get_legend().set_label(_KEY)


def colorbar(axes: Sequence[Any], mappable: Any, label: str) -> Any:
    bar = axes[0].figure.colorbar(mappable, ax=list(axes), shrink=0.8, pad=0.02, aspect=25)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return bar


def norm_for(
    values: Array, vmin: float | None = None, vmax: float | None = None, log: bool = False
) -> Normalize:
    """From 0 (or the least value) to just under the greatest; on a log scale, over three decades."""
    values = values[np.isfinite(values) & (values != 0)].astype(float)
    low, high = np.percentile(values, [0.5, 100 if log else 99.5]) if values.size else (0, 1)
    if log:
        top = vmax or (high if high > 0 else 1)
        return LogNorm(vmin or min(max(low, top * 1e-3), top / 10), top)
    return Normalize(min(low, 0) if vmin is None else vmin, max(high, 0) if vmax is None else vmax)


def label_colors(count: int) -> Array:
    palette = np.array(mpl.colormaps["tab10" if count <= 10 else "tab20"].colors)  # type: ignore[attr-defined]
    return np.asarray(palette[np.arange(count) % len(palette)])
