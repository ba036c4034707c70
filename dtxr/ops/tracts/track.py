"""From tensors and seeds to lazy streamlines."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.kernels.eigen import ROUNDING
from dtxr.kernels.fitting.model import Model
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import NORMALIZATIONS
from dtxr.kernels.tracking.bootstrap import Replicates
from dtxr.kernels.tracking.driver import INTEGRATORS, Limits, Stepper, trace
from dtxr.kernels.tracking.field import Field, make_field
from dtxr.kernels.tracking.samplers import INTERPOLATORS
from dtxr.kernels.tracking.space import packed
from dtxr.kernels.tracking.tensors import Anisotropy, following_tensors
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines
from dtxr.ops.blocks import gather
from dtxr.ops.bootstrap import fitted_for_bootstrap, model_of, record_pieces
from dtxr.ops.measures import Normalization
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.methods import METHODS, Tracker
from dtxr.ops.tracts.seeds import Placement, Seeds, SeedsLike, resolve
from dtxr.ops.tracts.tensor_field import whole_field

TrackMethod = Literal["principal", "fact", "projection", "tensorline", "mls", "bootstrap"]


def track(
    ds: xr.Dataset,
    seeds: SeedsLike = None,
    *,
    method: TrackMethod = "principal",
    integrator: Literal["euler", "implicit_euler", "rk2", "rk4"] = "rk4",
    interpolation: Literal["nearest", "trilinear", "cubic"] = "trilinear",
    step: float | None = None,
    min_fa: float = 0.2,
    min_cl: float = 0,
    normalization: Normalization = "lambda1",
    max_angle: float = 45,
    min_length: float = 0,
    max_length: float | None = None,
    seeds_per_voxel: int = 1,
    jitter: bool = False,
    n_seeds: int | None = None,
    random_seed: int = 0,
    batch_size: int | None = None,
    eigenvalue_map: Literal["none", "principal", "threshold", "max_shape"] | None = None,
    threshold: float | None = None,
    f: float | Literal["cl"] | None = None,
    g: float | None = None,
    order: int | None = None,
    radius: float | None = None,
    weight_by_cl: bool | None = None,
    n_samples: int | None = None,
) -> LazyStreamlines:
    """Trace streamlines both ways from each seed, lazily.

    Streamlines stay inside the mask; without one, inside that which `auto_mask` would add. A seed gives
    at most one streamline, and none if that would have a single point. The result does not depend on
    chunking, *batch_size* or the number of workers.

    Parameters
    ----------
    seeds
        World points (n, 3) in mm; a map, whose non-zero voxels are seeded (an integer map labels the
        streamlines); a `Sphere`, `Box` or `Components`. By default the white matter: FA of 0.3 or more.
    method
        ``"principal"``: follow the principal eigenvector.
        ``"fact"``: follow each voxel's own eigenvector from face to face; *integrator*, *interpolation*
        and *step* are not used.
        ``"projection"``: project the incoming direction through the tensor, Westin (48)–(53).
        ``"tensorline"``: blend the eigenvector, the incoming and the deflected direction, Park (25).
        ``"mls"``: the principal eigenvector of Zhukov and Barr's oriented moving least squares.
        ``"bootstrap"``, called on the scan itself: ``"principal"`` through a wild bootstrap replicate of the
        data, a new one for each streamline.
    integrator, interpolation
        How a step is taken, and how tensors are found between voxel centres (``"cubic"`` is the
        interpolating B-spline).
    step
        In mm. By default half the smallest voxel size.
    min_fa, min_cl
        Stop where the tensor falls below either. To pass through a crossing, lower *min_fa*.
    normalization
        Of the cl that *min_cl* applies to. Zhukov and Barr use ``"trace"``.
    max_angle
        Stop at a sharper turn between two steps, in degrees.
    min_length, max_length
        In mm. Shorter streamlines are dropped; longer ones are cut, by default at twice the grid's diagonal.
    seeds_per_voxel, jitter
        Seeds in each voxel of a region: on a regular grid (1, 8, 27, …), or any number at random.
    n_seeds
        Instead: this many seeds at random over the whole region.
    random_seed
        Fixes everything that is random.
    batch_size
        About how many streamlines make one task. By default 10,000, and fewer for the costly
        ``"mls"`` and ``"bootstrap"``, so that they use every core.
    eigenvalue_map, threshold
        For ``"projection"``: the function F of Westin (51), by default ``"max_shape"``; and for
        ``"threshold"``, the share of λ1 below which an eigenvalue becomes 0, by default 0.5.
    f, g
        For ``"tensorline"``: the eigenvector's weight, by default the local cl; and the deflected
        direction's share of the rest, by default 0.5.
    order, radius, weight_by_cl
        For ``"mls"``: the polynomial's degree (0 to 3, default 1); the window's longest radius in mm
        (default 1.5 voxels); and whether samples count by their cl.
    n_samples
        For ``"bootstrap"``: the streamlines from each seed. Default 1.

    Returns
    -------
    Tractogram
        Each streamline has the number of its ``seed``, and the reasons ``stop_first`` and ``stop_last``.
    """
    chosen = METHODS[checks.choice("method", method, METHODS)]
    scan = ds
    if method == "bootstrap":
        ds = fitted_for_bootstrap(scan, "track")
    grid, tensor = whole_field(ds, "track")
    given = {"eigenvalue_map": eigenvalue_map, "threshold": threshold, "f": f, "g": g}
    given |= {"order": order, "radius": radius, "weight_by_cl": weight_by_cl, "n_samples": n_samples}
    options = checks.options_of(method, chosen.defaults(grid), given)
    tracker = chosen.make(**options)

    checks.choice("integrator", integrator, INTEGRATORS)
    checks.choice("interpolation", interpolation, INTERPOLATORS)
    if tracker.replicates and interpolation == "cubic":
        raise ParameterError("method='bootstrap' takes 'nearest' or 'trilinear' interpolation, not 'cubic'.")
    step = float(grid.spacing.min()) / 2 if step is None else checks.positive("step", step)
    if tracker.to_face:
        integrator, interpolation, step = "euler", "nearest", float(grid.spacing.min()) / 10
    stepper = Stepper(np.array(INTEGRATORS[integrator], float), step, tracker.to_face)
    limits = _limits(grid, step, max_angle, min_length, max_length)
    least = Anisotropy(
        min_fa=checks.number("min_fa", min_fa, 0, 1) - ROUNDING,
        min_cl=checks.number("min_cl", min_cl, 0, 1) - ROUNDING,
        normalization=NORMALIZATIONS.index(checks.choice("normalization", normalization, NORMALIZATIONS)),
    )
    placement = Placement.checked(seeds_per_voxel, jitter, n_seeds, random_seed)
    starts = resolve(ds, seeds, tensor, placement)
    expected = starts.expected * max(tracker.replicates, 1)
    size = tracker.batch_size if batch_size is None else checks.integer("batch_size", batch_size, 1)
    batches = max(1, math.ceil(expected / size))

    field = gather(partial(_lay_out, affine=grid.affine, interpolation=interpolation), tensor)
    if tracker.replicates:
        add = partial(_add_replicates, random_seed=placement.random_seed)
        field = gather(add, field, record_pieces(scan, ds, "track"), model_of(scan, "track"))
    run = partial(_trace_batch, batches=batches, tracker=tracker, stepper=stepper, limits=limits, least=least)
    lines = LazyStreamlines.of(range(batches), grid, ds.attrs, ds).then(run, field, starts.task)
    return lines.noting(
        "track",
        seeds=seeds,
        method=method,
        **options,
        integrator=integrator,
        interpolation=interpolation,
        step=step,
        min_fa=min_fa,
        min_cl=min_cl,
        normalization=normalization,
        max_angle=max_angle,
        min_length=min_length,
        max_length=limits.max_length,
        seeds_per_voxel=seeds_per_voxel,
        jitter=jitter,
        n_seeds=n_seeds,
        random_seed=random_seed,
    )


def _limits(
    grid: Grid,
    step: float,
    max_angle: Any,
    min_length: Any,
    max_length: Any,
) -> Limits:
    longest = 2 * grid.diagonal if max_length is None else checks.positive("max_length", max_length)
    if step > longest:
        raise ParameterError(f"step={step:g} mm is longer than max_length, {longest:g} mm.")
    if longest / step > 1e6:
        raise ParameterError(
            f"step={step:g} mm would take over a million steps to reach max_length, {longest:g} mm."
        )
    # A value that lies exactly on a limit passes, however it was rounded.
    return Limits(
        min_cosine=math.cos(math.radians(checks.positive("max_angle", max_angle, 180))) - ROUNDING,
        min_length=checks.number("min_length", min_length, 0, longest) * (1 - 1e-9),
        max_length=longest * (1 + 1e-9),
        max_steps=2 * math.ceil(longest / step),  # a Runge–Kutta step is shorter on a bend
    )


def _lay_out(tensor: Array, affine: Array, interpolation: str) -> tuple[Field, Any]:
    field = make_field(tensor, affine)
    return field, INTERPOLATORS[interpolation](field)


def _add_replicates(
    laid_out: tuple[Any, ...], pieces: Any, model: Model, random_seed: int
) -> tuple[Any, ...]:
    return *laid_out, Replicates(*packed(laid_out[0].space, pieces), model.design, random_seed)


def _trace_batch(
    batch: int,
    laid_out: tuple[Any, ...],
    seeds: Seeds,
    batches: int,
    tracker: Tracker,
    stepper: Stepper,
    limits: Limits,
    least: Anisotropy,
) -> Streamlines:
    field, sampler, *more = laid_out
    repeats = max(tracker.replicates, 1)
    share = seeds.batch(batch, batches, repeats)
    points = seeds.points[np.arange(share.start, share.stop) // repeats]
    sampler = sampler if tracker.wrap is None else tracker.wrap(sampler, *more)
    lines = trace(
        following_tensors(field, sampler, tracker.rule, least),
        field.space,
        stepper,
        limits,
        points,
        share.start,
    )
    data = {
        "seed": lines.seed // repeats,
        "stop_first": lines.reasons[:, 0],
        "stop_last": lines.reasons[:, 1],
    }
    if seeds.labels is not None:
        data["label"] = seeds.labels[data["seed"]]
    return Streamlines(lines.points, lines.n_points, {}, data)
