"""A map of regions, whose numbers are names and not amounts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap

from dtxr.kernels.jit import Array
from dtxr.ops.labels import names_in
from dtxr.plot import canvas

#: With more regions than colours, a key would mislead.
_MOST_NAMED = 20


@dataclass(frozen=True)
class Regions:
    bounds: Array  # between the labels that are shown
    names: list[str]

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], values: Array) -> Self | None:
        """None unless the attributes name every value but 0, as CF does."""
        numbers = np.atleast_1d(attrs.get("flag_values", [])).tolist()
        names = dict(zip(numbers, names_in(attrs), strict=False))
        shown = np.unique(values[np.isfinite(values) & (values != 0)]) if names else values[:0]
        if not len(shown) or not np.isin(shown, list(names)).all():
            return None
        return cls(np.append(shown - 0.5, shown[-1] + 0.5), [str(names[label]) for label in shown.tolist()])

    @property
    def colouring(self) -> dict[str, Any]:
        count = len(self.names)
        return {"cmap": ListedColormap(canvas.label_colors(count)), "norm": BoundaryNorm(self.bounds, count)}

    def key(self, axes: Sequence[Any], image: Any) -> None:
        if len(self.names) <= _MOST_NAMED:
            bar = canvas.colorbar(axes, image, "")
            bar.set_ticks((self.bounds[1:] + self.bounds[:-1]) / 2, labels=self.names, parse_math=False)
            bar.minorticks_off()
