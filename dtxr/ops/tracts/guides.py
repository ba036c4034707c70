"""Lay a dataset out for the tracker: once for all batches, and then a guide for each."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.fibers.odf import batches
from dtxr.kernels.fitting.model import Model
from dtxr.kernels.jit import Array
from dtxr.kernels.tracking.bootstrap import Replicates
from dtxr.kernels.tracking.field import make_field
from dtxr.kernels.tracking.odfs import Odfs, odf_records
from dtxr.kernels.tracking.peaks import Peaks, peak_records
from dtxr.kernels.tracking.posterior import Posterior, posterior_records
from dtxr.kernels.tracking.samplers import INTERPOLATORS
from dtxr.kernels.tracking.space import MASK, NONE, Space, make_space, packed
from dtxr.kernels.tracking.tensors import Anisotropy, following_tensors, gates_of
from dtxr.model.errors import DatasetError, warn
from dtxr.model.grid import Grid
from dtxr.ops.bootstrap import model_of, record_pieces
from dtxr.ops.boxes import gather, unpack
from dtxr.ops.fibers.variables import Thresholds, check_complete, with_ordered_odf
from dtxr.ops.inputs import single_volume, whole
from dtxr.ops.pieces import pieces
from dtxr.ops.tracts.methods import Tracker
from dtxr.ops.within import mask_of

#: The variable with the weights of each that is followed.
WEIGHTS = {"peak_direction": "peak_weight", "odf": "odf", "posterior_direction": "posterior_weight"}
#: However small `max_angle` is, a neighbouring voxel's peak within 45° may be the same bundle's.
_SAME_BUNDLE = math.cos(math.radians(45))


class Settings(NamedTuple):
    interpolation: str
    step: float
    min_cosine: float
    least: Anisotropy
    random_seed: int


class Guidance(NamedTuple):
    shared: da.Array  # boxed
    make: Callable[[Any], tuple[Any, Space]]  # from that, a batch's own guide and its space


def by_tensors(
    ds: xr.Dataset, tensor: da.Array, scan: xr.Dataset | None, tracker: Tracker, settings: Settings
) -> Guidance:
    """*scan* is what the bootstrap resamples."""
    lay_out = partial(_lay_out, affine=Grid.of(ds).affine, interpolation=settings.interpolation)
    shared = gather(lay_out, tensor)
    if scan is not None:
        add = partial(_add_replicates, random_seed=settings.random_seed)
        shared = gather(add, shared, record_pieces(scan, ds, "track"), model_of(scan, "track"))
    return Guidance(shared, partial(_tensors, tracker=tracker, least=settings.least))


def _lay_out(tensor: Array, affine: Array, interpolation: str) -> tuple[Any, ...]:
    field = make_field(tensor, affine)
    return field, INTERPOLATORS[interpolation](field)


def _add_replicates(laid_out: tuple[Any, ...], held: Any, model: Model, random_seed: int) -> tuple[Any, ...]:
    return *laid_out, Replicates(*packed(laid_out[0].space, held), model.design, random_seed)


def _tensors(laid_out: tuple[Any, ...], tracker: Tracker, least: Anisotropy) -> tuple[Any, Space]:
    field, sampler, *more = laid_out
    sampler = sampler if tracker.wrap is None else tracker.wrap(sampler, *more)
    return following_tensors(field, sampler, tracker.rule, least), field.space


class _Fibers(NamedTuple):
    space: Space
    rows: Array
    records: Array
    highest: Array  # (z, y, x): each voxel's highest weight


def by_fibers(ds: xr.Dataset, name: str, min_weight: float, settings: Settings) -> tuple[Guidance, da.Array]:
    """For peaks, ODFs or posterior samples; and the white matter."""
    records: Callable[..., tuple[Array, Array]]
    if name == "odf":
        ds, order = with_ordered_odf(ds, "track")
        records = partial(odf_records, order=order)
        make = partial(_odfs, order=order, min_weight=min_weight, settings=settings)
    elif name == "peak_direction":
        records = partial(peak_records, min_weight=min_weight)
        make = partial(_peaks, min_weight=min_weight, settings=settings)
    else:
        records, make = (
            partial(posterior_records, min_weight=min_weight),
            partial(_posterior, settings=settings),
        )
    maps = [whole(ds, each, "track") for each in dict.fromkeys((name, WEIGHTS[name]))]
    grid, mask, least = Grid.of(ds), mask_of(ds), settings.least
    inside = None if mask is None else np.broadcast_to(single_volume(mask, "track"), grid.shape)
    tensor = None
    if least.min_fa > 0 or least.min_cl > 0:
        if "tensor" not in ds:
            raise DatasetError(
                "min_fa and min_cl need tensors beside the fibres. Pass keep_signal=True to the model, and "
                "call .dti.fit() after it; or stop by min_weight."
            )
        tensor = whole(ds, "tensor", "track")
    weights = ds[WEIGHTS[name]]
    usual = Thresholds.of(weights)  # of an unknown scale, a weight that the user gave says more
    knows = "seed_weight" in weights.attrs or min_weight == usual.stop_weight
    seed_weight = max(usual.seed_weight, min_weight) if knows else min_weight
    lay_out = partial(_lay_out_fibers, grid=grid, least=least)
    shared = gather(lay_out, pieces(partial(_known, records), maps), inside, tensor)
    return Guidance(shared, make), unpack(
        gather(partial(_white, seed_weight=seed_weight), shared), 0, grid.shape, bool
    )


def _known(records: Callable[..., tuple[Array, Array]], *maps: Array) -> tuple[Array, ...]:
    """The voxels of a block that hold anything, their records, and their highest weights."""
    known = np.asarray(np.isfinite(maps[-1]).any(axis=tuple(range(maps[-1].ndim - 3))))
    flat = [array.reshape(*array.shape[:-3], -1) for array in maps]
    with np.errstate(all="ignore"):
        (_check_lengths if len(maps) > 1 else check_complete)(flat[0])
        parts = [
            records(*(array.take(voxels, axis=-1) for array in flat))
            for voxels in batches(maps[-1], known) or [np.zeros(0, int)]
        ]
    return known, *map(np.concatenate, zip(*parts, strict=True))


def _check_lengths(directions: Array) -> None:
    squares = np.einsum("...av,...av->...v", directions, directions)
    if (odd := squares[(squares > 0) & (np.abs(squares - 1) > 0.04)]).size:
        raise DatasetError(
            f"track() needs unit directions, but one has the length {odd[0] ** 0.5:.3g}. Directions have no "
            "sign, so xarray cannot average or interpolate them. For another grid, use .dti.resample()."
        )


def _lay_out_fibers(
    held: list[tuple[Array, Array, Array]],
    inside: Array | None,
    tensor: Array | None,
    grid: Grid,
    least: Anisotropy,
) -> _Fibers:
    gates = np.full(grid.shape, NONE, np.uint8) if tensor is None else gates_of(tensor, least)
    if inside is not None:
        gates[~inside] = MASK
    highest, space = np.zeros(grid.shape, np.float32), make_space(gates, grid.affine)
    for index, _, weights in held:
        highest[tuple(index)] = np.nan_to_num(weights)
    return _Fibers(space, *packed(space, [piece[:2] for piece in held]), highest)


def _white(laid: _Fibers, seed_weight: float) -> list[Array]:
    if not (white := laid.highest >= seed_weight).any():
        warn(
            f"track() found no voxel to seed: the weights reach {laid.highest.max():.3g}, and white matter "
            f"starts at {seed_weight:.3g}. Pass seeds, and a min_weight that suits the model."
        )
    return [white & (laid.highest > 0)]


def _peaks(laid: _Fibers, min_weight: float, settings: Settings) -> tuple[Any, Space]:
    cosine, nearest = min(settings.min_cosine, _SAME_BUNDLE), settings.interpolation == "nearest"
    return Peaks(laid.rows, laid.records, min_weight, cosine, nearest), laid.space


def _drawing(settings: Settings) -> tuple[float, bool, float, int]:
    return settings.min_cosine, settings.interpolation == "nearest", settings.step, settings.random_seed


def _odfs(laid: _Fibers, order: int, min_weight: float, settings: Settings) -> tuple[Any, Space]:
    scratch = np.zeros(laid.records.shape[1], np.float32)
    return Odfs(laid.rows, laid.records, order, min_weight, *_drawing(settings), scratch), laid.space


def _posterior(laid: _Fibers, settings: Settings) -> tuple[Any, Space]:
    return Posterior(laid.rows, laid.records, *_drawing(settings)), laid.space
