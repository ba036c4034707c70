"""Whether an image lies where the data do. One from another space would give empty, plausible results."""

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.errors import GridError, warn
from dtxr.model.grid import Grid

#: Of the smaller of the two boxes. A slab in a whole head has all of it; a shift by half a head, an eighth.
_BARELY = 0.25
_SIDE = 16
_REGISTER = "If it is in another space, such as a template's, register it to the scan first."


def check_overlap(
    image: Grid,
    data: Grid,
    name: str,
    what: str = "the data",
    near: Grid | None = None,
    advice: str = _REGISTER,
) -> None:
    """Refuse an image that misses the data (or what is *near* them); warn of one that barely meets them."""
    if image.matches(data):
        return
    where = f"it has {image.describe()}, and they have {data.describe()}."
    if apart(image, near or data):
        raise GridError(f"{name} does not overlap {what}: {where} {advice}")
    if (share := max(_share(image, data), _share(data, image))) < _BARELY:
        warn(f"{name} barely overlaps {what} ({share:.0%} of the smaller): {where} {advice}")


def box_around(points: Array, margin: float = 0) -> Grid:
    """A grid of 1 mm that holds these world points."""
    lower = np.floor(points.min(axis=0) - margin)
    x, y, z = (np.ceil(points.max(axis=0) + margin) - lower + 1).astype(int).tolist()
    affine = np.eye(4)
    affine[:3, 3] = lower
    return Grid((z, y, x), affine)


def _spread_in(one: Grid, other: Grid, fractions: Array) -> Array:
    """Points at these fractions of each side of *one*, as fractions of the sides of *other*."""
    lattice = np.stack(np.meshgrid(*[fractions] * 3), axis=-1).reshape(-1, 3)
    index = other.to_index(one.to_world(lattice * one.shape[::-1] - 0.5))
    return np.asarray((index + 0.5) / other.shape[::-1])


def apart(one: Grid, other: Grid) -> bool:
    """Whether one lies wholly beyond a face of the other."""
    corners = (_spread_in(a, b, np.array([0.0, 1.0])) for a, b in ((one, other), (other, one)))
    return any(((c.max(axis=0) <= 1e-6) | (c.min(axis=0) >= 1 - 1e-6)).any() for c in corners)


def _share(one: Grid, other: Grid) -> float:
    points = _spread_in(one, other, (np.arange(_SIDE) + 0.5) / _SIDE)
    return float(((points >= 0) & (points <= 1)).all(axis=1).mean())
