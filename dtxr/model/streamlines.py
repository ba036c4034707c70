"""Streamlines in memory: all points in one array, and how many belong to each line."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.tracking.space import REASONS
from dtxr.model.groups import LINES, MEMBERSHIP, WHICH, Groups
from dtxr.model.variables import VARIABLES, attrs_of, labels_of

_REASON = {"flag_values": list(range(len(REASONS))), "flag_meanings": " ".join(REASONS)}
_ATTRS: dict[str, dict[str, Any]] = {
    "points": {"long_name": "position in world RAS+", "units": "mm"},
    "n_points": {"long_name": "number of points", "sample_dimension": "point"},
    "seed": {"long_name": "number of the seed"},
    "target": {"long_name": "number of the target"},
    "label": {"long_name": "label of the seed"},
    "stop_first": {"long_name": "why the line ends at its first point", **_REASON},
    "stop_last": {"long_name": "why the line ends at its last point", **_REASON},
}
#: The variables and dimensions that lay the streamlines out in a dataset.
_LAYOUT = ("points", "n_points", "point", "streamline", "axis")
#: Names that sampled data cannot take.
RESERVED = (*_ATTRS, *_LAYOUT)
_NOT_IN_ZARR = re.compile(r"[/\\]|^\.|^__|^zarr\.json$")


def as_labels(values: Array) -> Array:
    """Whole numbers as int32, unless they need more room."""
    fits = not values.size or -(2**31) <= values.min() <= values.max() < 2**31
    return values.astype(np.int32 if fits else values.dtype if values.dtype.kind in "iu" else np.int64)


class Column(NamedTuple):
    along: str  # "point" or "streamline"
    name: str
    values: Array


@dataclass(frozen=True, eq=False)
class Streamlines:
    points: Array = field(default_factory=lambda: np.empty((0, 3), np.float32))  # world mm
    n_points: Array = field(default_factory=lambda: np.empty(0, np.int32))
    point_data: Mapping[str, Array] = field(default_factory=dict)
    line_data: Mapping[str, Array] = field(default_factory=dict)
    groups: Groups = field(default_factory=Groups)

    def __len__(self) -> int:
        return len(self.n_points)

    def __sizeof__(self) -> int:
        return sum(column.values.nbytes for column in self.columns().values())

    @property
    def offsets(self) -> Array:
        """Where each line starts in `points`, and last where they all end."""
        return np.concatenate([[0], np.cumsum(self.n_points, dtype=np.int64)])

    @property
    def ends(self) -> Array:
        """The first and last point of each line: (lines, 2, 3). NaN for a line without points."""
        offsets, filled = self.offsets, self.n_points > 0
        ends = np.full((len(self), 2, 3), np.nan, self.points.dtype)
        ends[filled] = self.points[np.column_stack([offsets[:-1], offsets[1:] - 1])[filled]]
        return ends

    def without_empty(self) -> Self:
        return self if self.n_points.all() else self.take(self.n_points > 0)

    def take(self, keep: Any) -> Self:
        """The lines where the boolean *keep* is true."""
        return self._subset(keep, np.repeat(keep, self.n_points))

    def split(self, size: int) -> list[Self]:
        """Views of at most *size* lines each; at least one."""
        offsets, parts = self.offsets, []
        for start in range(0, max(len(self), 1), size):
            lines = slice(start, min(start + size, len(self)))
            parts.append(self._subset(lines, slice(offsets[lines.start], offsets[lines.stop])))
        return parts

    def _subset(self, lines: Any, points: Any) -> Self:
        return replace(
            self,
            points=self.points[points],
            n_points=self.n_points[lines],
            point_data={name: values[points] for name, values in self.point_data.items()},
            line_data={name: values[lines] for name, values in self.line_data.items()},
            groups=self.groups.subset(lines),
        )

    def data(self) -> list[Column]:
        """The data by point, then those by streamline. One name may occur in both."""
        return [
            *(Column("point", *item) for item in self.point_data.items()),
            *(Column("streamline", *item) for item in self.line_data.items()),
        ]

    def columns(self) -> dict[str, Column]:
        """Every array under its name in a dataset: its own, or if that cannot be, ``<name>_by_<along>``."""
        columns = {
            "points": Column("point", "points", self.points),
            "n_points": Column("streamline", "n_points", self.n_points),
        }
        names = {*self.point_data, *self.line_data}
        layout = (*_LAYOUT, MEMBERSHIP, LINES, WHICH) if self.groups.names else _LAYOUT
        for column in self.data():
            key = column.name
            shadows = column.values.ndim > 1 and f"{key}_column" in names
            if key in columns or key in layout or shadows or _NOT_IN_ZARR.search(key):
                key = f"{_NOT_IN_ZARR.sub('_', key).lstrip('_')}_by_{column.along}"
                while key in columns or key in names:
                    key += "_"
            columns[key] = column
        return columns

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) <= 1:
            return parts[0] if parts else cls()
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.n_points for part in parts]),
            {name: np.concatenate([part.point_data[name] for part in parts]) for name in parts[0].point_data},
            {name: np.concatenate([part.line_data[name] for part in parts]) for name in parts[0].line_data},
            Groups.joined([part.groups for part in parts], [len(part) for part in parts]),
        )

    def to_dataset(self) -> xr.Dataset:
        """As a CF contiguous ragged array."""
        variables = {}
        for key, (along, name, values) in self.columns().items():
            dims = (along, "axis" if key == "points" else f"{key}_column")[: values.ndim]
            attrs = _ATTRS.get(key) or (attrs_of(name) if name in VARIABLES else {})
            variables[key] = xr.Variable(
                dims, values, attrs if key == name else {**attrs, "original_name": name}
            )
        return xr.Dataset(variables | self.groups.variables(), labels_of("axis"))

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> Self:
        def along(dim: str) -> dict[str, Array]:
            return {
                str(array.attrs.get("original_name", key)): array.values
                for key, array in ds.data_vars.items()
                if array.dims[:1] == (dim,) and key not in ("points", "n_points")
            }

        return cls(
            ds["points"].values,
            ds["n_points"].values,
            along("point"),
            along("streamline"),
            Groups.from_dataset(ds),
        )
