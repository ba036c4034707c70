"""Say what a format could not hold."""

from collections.abc import Iterable, Iterator

import numpy as np

from dtxr.io.tracts.common import rounded_by
from dtxr.model.checks import listed
from dtxr.model.errors import warn
from dtxr.model.streamlines import Streamlines

#: What `track` and `paths` note on every streamline unasked, so that nobody misses it.
_BOOKKEEPING = ("seed", "target", "label", "stop_first", "stop_last", "connectivity_index")


def watched(parts: Iterable[Streamlines], ending: str) -> Iterator[Streamlines]:
    """The same parts, and after the last a warning for each kind of loss."""
    lost: dict[str, dict[str, None]] = {}
    for part in parts:
        for what, own in _losses(part, ending).items():
            lost.setdefault(what, {}).update(dict.fromkeys(own))
        yield part
    for what, found in lost.items():
        if found:
            names = listed(map(repr, found))
            warn(f"A {ending} file {what.format(names)}. To lose nothing, save as .trx, or to Zarr.")


def _losses(part: Streamlines, ending: str) -> dict[str, Iterable[str]]:
    if ending == ".trx":
        return {}
    data = [c for c in part.data() if c.along == "point" or c.name not in _BOOKKEEPING]
    as_float32 = [("points", part.points), *((c.name, c.values) for c in data if ending == ".trk")]
    return {
        "cannot hold the groups {}": part.groups.names,
        "cannot hold the data {}": [c.name for c in data if ending == ".tck"],
        "rounds {} to seven digits": [name for name, values in as_float32 if rounded_by(np.float32, values)],
    }
