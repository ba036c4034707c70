"""Named sets of streamlines, such as bundles. They may overlap, and there may be thousands."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array

#: The dimension and the two variables that hold groups in a dataset.
MEMBERSHIP, LINES, WHICH = "membership", "member_streamline", "member_group"


class GroupData(NamedTuple):
    values: Mapping[str, Array]
    size: int  # how many streamlines the group had when these were read


@dataclass(frozen=True, eq=False)
class Groups:
    """Streamline ``lines[n]`` is in the group ``names[which[n]]``."""

    names: tuple[str, ...] = ()
    lines: Array = field(default_factory=lambda: np.empty(0, np.int64))  # ascending
    which: Array = field(default_factory=lambda: np.empty(0, np.int32))
    data: Mapping[str, GroupData] = field(default_factory=dict)

    @classmethod
    def of(cls, members: Mapping[str, Array], data: Mapping[str, Mapping[str, Array]]) -> Self:
        lines = np.concatenate([np.empty(0, np.int64), *(m.astype(np.int64) for m in members.values())])
        which = np.repeat(np.arange(len(members), dtype=np.int32), [len(m) for m in members.values()])
        order = np.argsort(lines, kind="stable")
        sized = {name: GroupData(values, len(members[name])) for name, values in data.items()}
        return cls(tuple(members), lines[order], which[order], sized)

    def members(self) -> dict[str, Array]:
        """The streamlines of each group."""
        ends = np.cumsum(np.bincount(self.which, minlength=len(self.names)))
        pieces = np.split(self.lines[np.argsort(self.which, kind="stable")], ends)
        return dict(zip(self.names, pieces[:-1], strict=True))

    def subset(self, keep: slice | Array) -> Self:
        """For a range of the streamlines, or those where *keep* is true, numbered anew."""
        if not self.names:
            return self
        if isinstance(keep, slice):
            rows = slice(*np.searchsorted(self.lines, [keep.start, keep.stop]))
            return replace(self, lines=self.lines[rows] - keep.start, which=self.which[rows])
        kept = keep[self.lines]
        return replace(self, lines=np.cumsum(keep)[self.lines[kept]] - 1, which=self.which[kept])

    def only(self, names: Collection[str]) -> Self:
        kept = np.array([name in names for name in self.names], bool)
        rows = kept[self.which]
        return type(self)(
            tuple(name for name in self.names if name in names),
            self.lines[rows],
            np.cumsum(kept, dtype=np.int32)[self.which[rows]] - 1,
            {name: data for name, data in self.data.items() if name in names},
        )

    def shifted(self, by: int) -> Self:
        return replace(self, lines=self.lines + by)

    @classmethod
    def joined(cls, parts: Sequence[Self], sizes: Sequence[int]) -> Self:
        """Those of consecutive partitions, which have *sizes* streamlines."""
        firsts = np.cumsum([0, *sizes[:-1]])
        lines = np.concatenate([part.lines + first for part, first in zip(parts, firsts, strict=True)])
        return replace(parts[0], lines=lines, which=np.concatenate([part.which for part in parts]))

    def variables(self) -> dict[str, xr.Variable]:
        if not self.names:
            return {}
        attrs: dict[str, Any] = {
            "long_name": "place of the group in group_names",
            "group_names": list(self.names),
        }
        if self.data:  # as text, since attributes keep neither types nor NaN
            described = {
                name: {"size": size, "values": {k: [v.dtype.name, v.tolist()] for k, v in values.items()}}
                for name, (values, size) in self.data.items()
            }
            attrs["group_data"] = json.dumps(described)
        return {
            LINES: xr.Variable(MEMBERSHIP, self.lines, {"long_name": "number of a streamline in a group"}),
            WHICH: xr.Variable(MEMBERSHIP, self.which, attrs),
        }

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> Self:
        if WHICH not in ds or ds[WHICH].dims != (MEMBERSHIP,):
            return cls()
        attrs = ds[WHICH].attrs
        data = {
            name: GroupData(
                {k: np.array(v, dtype) for k, (dtype, v) in entry["values"].items()}, entry["size"]
            )
            for name, entry in json.loads(attrs.get("group_data", "{}")).items()
        }
        return cls(tuple(attrs["group_names"]), ds[LINES].values, ds[WHICH].values, data)
