"""Where streamlines start."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from dtxr.kernels.eigen import ROUNDING
from dtxr.kernels.fields import negative
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import measure
from dtxr.model import checks
from dtxr.model.errors import GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import Box, Components, MapLike, Sphere
from dtxr.model.streamlines import as_labels
from dtxr.ops.arguments import map_on
from dtxr.ops.boxes import gather
from dtxr.ops.inputs import single_volume
from dtxr.ops.solids import are_solids, bounds, contains, in_grid, voxels_around

SeedsLike: TypeAlias = MapLike | Components | Sequence[float] | Sequence[Sequence[float]] | None

#: The FA from which a voxel counts as white matter, for the default seeds.
WHITE_MATTER_FA = 0.3
MAX_SEEDS = 200_000_000


class Seeds(NamedTuple):
    points: Array  # world mm
    labels: Array | None = None

    def batch(self, number: int, batches: int, repeats: int = 1) -> slice:
        """One of so many even shares, if each seed counts *repeats* times."""
        return slice(*(len(self.points) * repeats * i // batches for i in (number, number + 1)))


class LazySeeds(NamedTuple):
    task: da.Array  # boxed `Seeds`
    expected: int  # how many there will be, or a guess


@dataclass(frozen=True)
class Placement:
    """How seeds are spread over a region."""

    per_voxel: int = 1
    jitter: bool = False
    count: int | None = None
    random_seed: int = 0

    @classmethod
    def checked(cls, per_voxel: Any, jitter: Any, count: Any, random_seed: Any) -> "Placement":
        per_voxel, jitter = (
            checks.integer("seeds_per_voxel", per_voxel, 1, 10**6),
            checks.flag("jitter", jitter),
        )
        if count is not None and per_voxel != 1:
            raise ParameterError("Pass either n_seeds or seeds_per_voxel, not both.")
        if not jitter and round(per_voxel ** (1 / 3)) ** 3 != per_voxel:
            raise ParameterError(
                f"seeds_per_voxel={per_voxel} makes no regular grid. Use 1, 8, 27, … or jitter=True."
            )
        count = None if count is None else checks.integer("n_seeds", count, 1, MAX_SEEDS)
        return cls(per_voxel, jitter, count, checks.integer("random_seed", random_seed))


def resolve(
    ds: xr.Dataset, seeds: SeedsLike, tensor: da.Array | None, placement: Placement, name: str = "seeds"
) -> LazySeeds:
    """The seeds for any way of naming them. *tensor* is the boxed (6, z, y, x) field, which the default
    seeds and `Components` need.
    """
    grid = Grid.of(ds)
    guess = placement.count or int(np.prod(grid.shape)) * placement.per_voxel // 12
    if seeds is None:
        return LazySeeds(gather(partial(_in_white_matter, grid=grid, placement=placement), tensor), guess)
    if isinstance(seeds, Components):
        axis, index = _slice_of(grid, seeds)
        find = partial(_in_components, spec=seeds, axis=axis, index=index, grid=grid, placement=placement)
        return LazySeeds(gather(find, tensor), placement.count or guess // grid.shape[axis])
    if isinstance(seeds, Sphere | Box):
        return _known(_in_solid(seeds, grid, placement), grid, name)
    if (
        isinstance(seeds, list | tuple | np.ndarray)
        and not are_solids(seeds)
        and np.asarray(seeds, object).ndim < 3
    ):
        if (placement.per_voxel, placement.jitter, placement.count) != (1, False, None):
            raise ParameterError(
                "seeds_per_voxel, jitter and n_seeds apply to regions, not to a list of points."
            )
        return _known(_points(seeds, name), grid, name)
    region = single_volume(map_on(grid, seeds, name, ds), name)  # type: ignore[arg-type]
    if isinstance(region, np.ndarray) and not placement.count:
        guess = int(np.count_nonzero(region)) * placement.per_voxel
    return LazySeeds(gather(partial(_in_map, grid=grid, placement=placement), region), guess)


def _points(seeds: Any, name: str) -> Array:
    try:
        points = np.array(seeds, float, ndmin=2) if len(seeds) else np.empty((0, 3))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1] != 3 or not np.isfinite(points).all():
        raise ParameterError(f"{name} must be finite world points of shape (n, 3), a map, a Sphere or a Box.")
    return points


def _known(points: Array, grid: Grid, name: str) -> LazySeeds:
    if len(points) and not in_grid(grid, points).any():
        raise GridError(
            f"All {name} lie outside the grid, which has {grid.describe()}. "
            "They are world millimetres, not indices."
        )
    return LazySeeds(gather(Seeds, points), len(points))


def _spread(voxels: Array, grid: Grid, placement: Placement) -> tuple[Array, Array]:
    """World points in the voxels (n, 3), given as x, y, z; and the voxel that each one is in."""
    random = np.random.default_rng(placement.random_seed)
    total = (placement.count or len(voxels) * placement.per_voxel) if len(voxels) else 0
    if total > MAX_SEEDS:
        raise ParameterError(
            f"That makes {total:,} seeds; the limit is {MAX_SEEDS:,}. Lower seeds_per_voxel."
        )
    which = (
        random.integers(len(voxels), size=total)
        if placement.count and total
        else np.arange(total) // placement.per_voxel
    )
    side = round(placement.per_voxel ** (1 / 3))
    lattice = (np.indices((side,) * 3).reshape(3, -1).T[:, ::-1] + 0.5) / side - 0.5
    points = np.empty((total, 3))
    for start in range(0, total, 2**18):  # in pieces, to need little more memory than the result
        piece = which[start : start + 2**18]
        if placement.jitter or placement.count:
            offsets = random.uniform(-0.499, 0.499, (len(piece), 3))
        else:
            offsets = lattice[(start + np.arange(len(piece))) % placement.per_voxel]
        points[start : start + len(piece)] = grid.to_world(voxels[piece] + offsets)
    return points, which


def _in_map(region: Array, grid: Grid, placement: Placement) -> Seeds:
    """Seeds in the non-zero voxels. An integer map also gives them its labels."""
    inside = region if region.dtype == bool else np.nan_to_num(region) != 0
    voxels = np.unravel_index(np.flatnonzero(inside), inside.shape)
    points, which = _spread(np.column_stack(voxels[::-1]), grid, placement)
    return Seeds(points, as_labels(region[inside])[which] if region.dtype.kind in "iu" else None)


def _in_white_matter(tensor: Array, grid: Grid, placement: Placement) -> Seeds:
    return _in_map((measure(tensor, ["fa"])[0] >= WHITE_MATTER_FA) & ~negative(tensor), grid, placement)


def _slice_of(grid: Grid, spec: Components) -> tuple[int, int]:
    axis, dim = next((axis, dim) for axis, dim in enumerate("zyx") if getattr(spec, dim) is not None)
    values, wanted = grid.coords()[dim].values, getattr(spec, dim)
    if np.abs(values - wanted).min() > grid.spacing[2 - axis]:
        raise GridError(
            f"There is no slice at {dim}={wanted}: {dim} runs from {values[0]:.4g} to {values[-1]:.4g} mm."
        )
    return axis, int(np.abs(values - wanted).argmin())


def _in_components(
    tensor: Array, spec: Components, axis: int, index: int, grid: Grid, placement: Placement
) -> Seeds:
    section = tensor.take(index, axis + 1)
    patches, count = ndimage.label(
        (measure(section, ["cl"])[0] > spec.threshold + ROUNDING) & ~negative(section)
    )
    largest = np.argsort(-np.bincount(patches.ravel())[1:], kind="stable")[: spec.n] + 1
    rank = np.zeros(count + 1, np.int32)
    rank[largest] = np.arange(1, len(largest) + 1)
    labels = np.zeros(grid.shape, np.int32)
    np.moveaxis(labels, axis, 0)[index] = rank[patches]
    return _in_map(labels, grid, placement)


def _in_solid(solid: Sphere | Box, grid: Grid, placement: Placement) -> Array:
    lower, upper = bounds(solid)
    centre = (lower + upper) / 2
    if placement.count:
        random = np.random.default_rng(placement.random_seed)
        if isinstance(solid, Box):
            return random.uniform(lower, upper, (placement.count, 3))
        rays = random.normal(size=(placement.count, 3))
        reach = solid.radius * np.cbrt(random.random(placement.count)) / np.linalg.norm(rays, axis=1)
        return np.asarray(centre + rays * reach[:, None])

    points, _ = _spread(voxels_around(solid, grid), grid, placement)
    points = points[contains(solid, points)]
    return points if len(points) else centre[None]  # a region smaller than a voxel
