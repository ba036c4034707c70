"""What each scan adds to a template, and the mean that comes of it.

All that is summed is first rounded to a binary fraction. So the sums are exact, in any order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from dtxr import functions, warping
from dtxr.cohort.scan import Scan
from dtxr.cohort.templates.normalizing import fitted, lacking
from dtxr.kernels.fields import nearest_known
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import PointMap, applied
from dtxr.model.conform import conformed
from dtxr.model.errors import CohortError, DatasetError, collecting
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, attrs_of, labels_of
from dtxr.ops.registration.lazy import LazyTransform, Solution
from dtxr.ops.within import mask_of
from dtxr.transform import Transform

#: The largest norm of a tensor, in its scan's median diffusivity. That of free water is about 7.
_LARGEST = 8
#: Empty voxels around the brain, into which it may grow in the next round.
_MARGIN = 5
#: The maps are averaged at every so-many voxels.
_STRIDE = 2
#: Of the votes on where the brain is, in voxels.
_BLUR = 0.8
_DIAGONAL, _TWICE = [0, 3, 5], np.array([1, 2, 2, 1, 2, 1], np.float32)


class Survey(NamedTuple):
    box: Array  # (2, 3): the brain's least and greatest x, y and z, from its centre of mass
    voxel: float  # the edge of a cube of a voxel's volume
    diffusivity: float  # the median in the brain


class Share(NamedTuple):
    """One scan on the template's grid."""

    seen: Array  # (z, y, x): what its field of view covers
    inside: Array  # (z, y, x): where it has tensors
    tensors: Array  # (6, n), in its own median diffusivity
    shape: Array | None = None  # (3, nodes): where the template's points lie in it, less the rigid part
    turn: Array | None = None  # the rotation of that rigid part


class Poor(NamedTuple):
    why: str


def survey(scan: Scan, _: None) -> Survey:
    ds, diffusivity = _tensors(scan)
    points = _points(ds)
    box = np.quantile(points - points.mean(axis=1, keepdims=True), [0.001, 0.999], axis=1)
    return Survey(box, Grid.of(ds).voxel_volume ** (1 / 3), diffusivity)


def first_grid(surveys: Sequence[Survey], spacing: float) -> Grid:
    return _grid_around(np.median([each.box for each in surveys], axis=0).T, spacing)


def centred(scan: Scan, grid: Grid) -> Share:
    """With its centre of mass at the origin."""
    ds, matrix = _tensors(scan)[0], np.eye(4)
    matrix[:3, 3] = -_points(ds).mean(axis=1)
    return _share(ds, _transform(PointMap((matrix,)), "rigid", Grid.of(ds), grid))


def registered(scan: Scan, goal: tuple[xr.Dataset, Any]) -> Share | Poor:
    (template, model), ds = goal, _tensors(scan)[0]
    with collecting() as doubts:
        transform = functions.register(ds, template, model).compute(scheduler="synchronous")
    if doubts and model != "rigid":  # no rigid map suits every brain, nor does any suit the first blur
        return Poor(doubts[0])
    nodes = _nodes(Grid.of(template))[0]
    reached = transform._lazy.solution().forward.inverse(nodes)
    brain = template["mask"].values[::_STRIDE, ::_STRIDE, ::_STRIDE].ravel() & np.isfinite(reached[0])
    reached -= reached[:, brain].mean(axis=1, keepdims=True)
    turn = _nearest_rotation(np.einsum("in,jn->ij", reached[:, brain], nodes[:, brain]))
    shape = np.einsum("ji,jn->in", turn, reached) + nodes[:, brain].mean(axis=1, keepdims=True)
    return _share(ds, transform)._replace(shape=_rounded(shape, 12), turn=_rounded(turn, 20))


class Mean:
    """Running sums, whose size does not depend on the number of scans."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.scans = grid, 0
        self._seen, self._count = np.zeros((2, *grid.shape), np.int32)
        self._tensors, self._turn = np.zeros((6, *grid.shape)), np.zeros((3, 3))
        self._shape = np.zeros_like(_nodes(grid)[0])

    def add(self, share: Share) -> None:
        self.scans += 1
        self._seen += share.seen
        self._count += share.inside
        self._tensors[:, share.inside] += share.tensors
        if share.shape is not None and share.turn is not None:
            self._shape += share.shape
            self._turn += share.turn

    def tensors(self) -> xr.Dataset:
        return _within(*self._fields(), self._grid)

    def in_mean_shape(self) -> xr.Dataset:
        """The tensors, moved to where the scans on average have them (Guimond et al. 2000)."""
        (tensors, votes), (_, affine, shape) = self._fields(), _nodes(self._grid)
        positions = np.einsum("ij,jn->ni", _nearest_rotation(self._turn), self._shape / self.scans)
        forward = PointMap.through(positions.reshape(*shape, 3), affine)
        grid = _grid_around(forward(_points(self.tensors())), float(self._grid.spacing[0]))
        ds = _dataset(tensors, self._grid).assign(votes=(SPACE, votes))
        transform = _transform(forward, "nonlinear", self._grid, grid)
        moved = warping.warp(ds, transform, interpolation="trilinear")
        return _within(moved["tensor"].values, moved["votes"].values, grid)

    def _fields(self) -> tuple[Array, Array]:
        """Tensors everywhere, and the share of the scans that vote for brain.

        Those vote that cover the voxel, and at least half of all count. The blur decides ties, and lets the
        outline move by less than a voxel.
        """
        count, seen = (ndimage.gaussian_filter(n, _BLUR, output=float) for n in (self._count, self._seen))
        votes = np.where(self._seen > 0, count / np.maximum(seen, self.scans / 2), 0)
        tensors = self._tensors / np.maximum(self._count, 1)
        z, y, x = nearest_known(self._count > 0)
        return tensors[:, z, y, x], votes


def _within(tensors: Array, votes: Array, grid: Grid) -> xr.Dataset:
    """What one large head has beyond the others' fields of view lies apart, and is left out."""
    parts, _ = ndimage.label(votes >= 0.5)
    sizes = np.bincount(parts.ravel())[1:]
    mask = np.isin(parts, 1 + np.flatnonzero(4 * sizes >= sizes.max(initial=0)))
    if not mask.any():
        raise CohortError("The scans have no brain in common. Check their masks.")
    return _dataset(np.where(mask, tensors, np.nan), grid)


def _tensors(scan: Scan) -> tuple[xr.Dataset, float]:
    """In units of their median diffusivity, which is returned too: b-values and scanners differ."""
    ds = fitted(scan.open())
    if "tensor" not in ds:
        raise lacking(ds, "A template is made of tensors")
    ds = ds[[name for name in ("tensor", "mask") if name in ds]].compute()
    tensor, mask = conformed(ds["tensor"], "tensor"), mask_of(ds)
    tensor = tensor if mask is None else tensor.where(mask)
    if set(tensor.dims) != {"component", *SPACE}:
        raise DatasetError(f"A template takes one field of tensors a scan, not {dict(tensor.sizes)}.")
    values = tensor.transpose("component", *SPACE).values.astype(np.float32)
    mean = values[_DIAGONAL].mean(axis=0)
    if not (usable := np.isfinite(values).all(axis=0) & (mean > 0)).any():
        raise DatasetError("The scan has no tensor with a positive diffusivity.")
    values = np.where(usable, values / (diffusivity := np.median(mean[usable])), np.nan)
    values /= np.maximum(np.sqrt(np.einsum("c,c...->...", _TWICE, values**2)) / _LARGEST, 1)
    return _dataset(values, Grid.of(ds)), float(diffusivity)


def _dataset(tensors: Array, grid: Grid) -> xr.Dataset:
    variables = {
        "tensor": (("component", *SPACE), tensors.astype(np.float32), attrs_of("tensor")),
        "mask": (SPACE, np.isfinite(tensors).all(axis=0), attrs_of("mask")),
    }
    return xr.Dataset(variables, grid.coords() | labels_of("component"))


def _share(ds: xr.Dataset, transform: Transform) -> Share:
    view = xr.ones_like(ds["mask"]).rename("view")
    moved, seen = warping.warp(ds, transform)["tensor"].values, warping.warp(view, transform).values
    inside = np.isfinite(moved).all(axis=0)
    return Share(seen.astype(bool) | inside, inside, _rounded(moved[:, inside], 16))


def _transform(forward: PointMap, model: str, source: Grid, target: Grid) -> Transform:
    return Transform(LazyTransform.of(Solution(forward), model, source, target, {}))


def _points(ds: xr.Dataset) -> Array:
    """Of the brain."""
    return applied(Grid.of(ds).zyx_affine, np.array(np.nonzero(ds["mask"].values)))


def _nodes(grid: Grid) -> tuple[Array, Array, tuple[int, ...]]:
    """Their world points, affine and shape."""
    affine = grid.zyx_affine * [_STRIDE, _STRIDE, _STRIDE, 1]
    shape = tuple(-(-n // _STRIDE) for n in grid.shape)
    return applied(affine, np.indices(shape).reshape(3, -1)), affine, shape


def _grid_around(points: Array, spacing: float) -> Grid:
    """Along the world's axes, with a voxel at the origin."""
    low, high = np.floor(np.nanmin(points, axis=1) / spacing), np.ceil(np.nanmax(points, axis=1) / spacing)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = (low - _MARGIN) * spacing
    return Grid.from_source(high - low + 2 * _MARGIN + 1, affine)


def _nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return np.asarray((left * [1, 1, np.linalg.det(left @ right)]) @ right)


def _rounded(values: Array, bits: int) -> Array:
    return np.asarray(np.rint(values * 2.0**bits) / 2.0**bits, np.float32)
