"""From tensors or fibres, and seeds, to lazy streamlines."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.kernels.eigen import ROUNDING
from dtxr.kernels.measures import NORMALIZATIONS
from dtxr.kernels.tracking.driver import INTEGRATORS, Limits, Stepper, trace
from dtxr.kernels.tracking.samplers import INTERPOLATORS
from dtxr.kernels.tracking.space import Space
from dtxr.kernels.tracking.tensors import Anisotropy
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.model.regions import Components
from dtxr.model.streamlines import Streamlines
from dtxr.ops.bootstrap import fitted_for_bootstrap
from dtxr.ops.fibers.variables import Thresholds
from dtxr.ops.measures import Normalization
from dtxr.ops.tracts import guides
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.methods import METHODS
from dtxr.ops.tracts.seeds import Placement, Seeds, SeedsLike, resolve
from dtxr.ops.tracts.tensor_field import as_one_brain, whole_field

TrackMethod = Literal[
    "principal", "fact", "projection", "tensorline", "mls", "bootstrap", "peaks", "odf", "posterior"
]


class _ForTensors(float):
    """A default that suits tensors. The other methods can tell it from the same number, given on purpose."""

    def __repr__(self) -> str:
        return f"{self:g}"


_MIN_FA, _MAX_ANGLE = _ForTensors(0.2), _ForTensors(45)
_CUBIC = ("cubic", "lagrange")


def track(
    ds: xr.Dataset,
    seeds: SeedsLike = None,
    *,
    method: TrackMethod = "principal",
    integrator: Literal["euler", "implicit_euler", "rk2", "rk4"] = "rk4",
    interpolation: Literal["nearest", "trilinear", "cubic", "lagrange"] = "trilinear",
    step: float | None = None,
    min_fa: float = _MIN_FA,
    min_cl: float = 0,
    normalization: Normalization = "lambda1",
    max_angle: float = _MAX_ANGLE,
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
    min_weight: float | None = None,
) -> LazyStreamlines:
    """Trace streamlines both ways from each seed, lazily.

    Streamlines stay inside the mask; without one, inside that which `auto_mask` would add. A seed gives
    at most one streamline, or *n_samples* of them; one that would have a single point is dropped. The result
    does not depend on chunking, *batch_size* or the number of workers.

    Parameters
    ----------
    seeds
        World points (n, 3) in mm; a map, whose non-zero voxels are seeded (an integer map labels the
        streamlines); a `Sphere`, `Box` or `Components`. By default the white matter: FA of 0.3 or more,
        or a fibre that reaches the weights' attribute ``seed_weight``.
    method
        ``"principal"``: follow the principal eigenvector.
        ``"fact"``: follow each voxel's own eigenvector from face to face; *integrator*, *interpolation*
        and *step* are not used.
        ``"projection"``: project the incoming direction through the tensor, Westin (48)–(53).
        ``"tensorline"``: blend the eigenvector, the incoming and the deflected direction, Park (25).
        ``"mls"``: the principal eigenvector of Zhukov and Barr's oriented moving least squares.
        ``"bootstrap"``, called on the scan itself: ``"principal"`` through a wild bootstrap replicate of the
        data, a new one for each streamline.
        ``"peaks"``: follow the ``peak_direction`` that is nearest to the heading, from the seed's strongest.
        ``"odf"``: draw each step from the ``odf``, within *max_angle* of the last.
        ``"posterior"``: draw each step from the samples of `ball_and_sticks` (Behrens et al. 2007).
    integrator, interpolation
        How a step is taken, and how values are found between voxel centres. ``"cubic"`` is the interpolating
        B-spline, and ``"lagrange"`` the cubic polynomial through 4×4×4 voxels; both are for tensors.
        ``"odf"`` and ``"posterior"`` use no integrator.
    step
        In mm. By default half the smallest voxel size.
    min_fa, min_cl
        Stop where the tensor falls below either. To pass through a crossing, lower *min_fa*. With
        ``"peaks"``, ``"odf"`` and ``"posterior"`` they apply only if given, and then voxel by voxel.
    normalization
        Of the cl that *min_cl* applies to. Zhukov and Barr use ``"trace"``.
    max_angle
        Stop at a sharper turn between two steps, in degrees. For ``"odf"`` the default is 30.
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
        For ``"bootstrap"``, ``"odf"`` and ``"posterior"``: the streamlines from each seed. Default 1.
    min_weight
        For ``"peaks"``, ``"odf"`` and ``"posterior"``: follow no weaker fibre. By default the attribute
        ``stop_weight`` that the model gave its weights, or else 0.1.

    Returns
    -------
    Tractogram
        Each streamline has the number of its ``seed``, and the reasons ``stop_first`` and ``stop_last``.
    """
    chosen = METHODS[checks.choice("method", method, METHODS)]
    scan, on_tensors = ds if method == "bootstrap" else None, chosen.follows == "tensor"
    if on_tensors and scan is None and isinstance(ds, xr.Dataset) and "tensor" not in ds:
        _point_to_fibers(ds, method)
    ds = ds if scan is None else fitted_for_bootstrap(scan, "track")
    brain, grid = as_one_brain(ds, chosen.follows, "track")
    given = {"eigenvalue_map": eigenvalue_map, "threshold": threshold, "f": f, "g": g}
    given |= {"order": order, "radius": radius, "weight_by_cl": weight_by_cl, "n_samples": n_samples}
    defaults = chosen.defaults(grid)
    if not on_tensors:
        defaults["min_weight"] = Thresholds.of(
            require(ds, guides.WEIGHTS[chosen.follows], "track")
        ).stop_weight
        min_fa = 0 if isinstance(min_fa, _ForTensors) else min_fa
        max_angle = chosen.max_angle if isinstance(max_angle, _ForTensors) else max_angle
    options = checks.options_of(method, defaults, given | {"min_weight": min_weight})
    tracker = chosen.make(**{name: value for name, value in options.items() if name in given})

    checks.choice("integrator", integrator, INTEGRATORS)
    if checks.choice("interpolation", interpolation, INTERPOLATORS) in _CUBIC and not chosen.is_cubic:
        raise ParameterError(
            f"method={method!r} takes 'nearest' or 'trilinear' interpolation, not {interpolation!r}."
        )
    step = float(grid.spacing.min()) / 2 if step is None else checks.positive("step", step)
    if tracker.to_face:
        interpolation, step = "nearest", float(grid.spacing.min()) / 10
    integrator = "euler" if tracker.to_face or chosen.draws else integrator
    stepper = Stepper(np.array(INTEGRATORS[integrator], float), step, tracker.to_face)
    limits = _limits(grid, step, max_angle, min_length, max_length)
    placement = Placement.checked(seeds_per_voxel, jitter, n_seeds, random_seed)
    least = _anisotropy(min_fa, min_cl, normalization)
    settings = guides.Settings(interpolation, step, limits.min_cosine, least, placement.random_seed)

    if on_tensors:
        _, tensor = whole_field(brain, "track")
        guidance, starts = (
            guides.by_tensors(ds, tensor, scan, tracker, settings),
            resolve(ds, seeds, tensor, placement),
        )
    else:
        weakest = checks.number("min_weight", options["min_weight"])
        guidance, white = guides.by_fibers(brain, chosen.follows, weakest, settings)
        patches = whole_field(brain, "Components")[1] if isinstance(seeds, Components) else None
        starts = resolve(ds, white if seeds is None else seeds, patches, placement)
    size = tracker.batch_size if batch_size is None else checks.integer("batch_size", batch_size, 1)
    batches = max(1, math.ceil(starts.expected * tracker.repeats / size))
    if batch_size is None and batches > 2:
        batches += -batches % 4  # so that two or four cores finish together
    run = partial(
        _trace_batch,
        batches=batches,
        repeats=tracker.repeats,
        make=guidance.make,
        stepper=stepper,
        limits=limits,
    )
    lines = LazyStreamlines.of(range(batches), grid, ds.attrs, ds).then(run, guidance.shared, starts.task)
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


def _point_to_fibers(ds: xr.Dataset, method: str) -> None:
    if suited := [f"method={name!r}" for name, other in METHODS.items() if other.follows in ds]:
        raise DatasetError(
            f"track(method={method!r}) follows tensors, and the dataset has none. Pass {' or '.join(suited)}."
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
    if (angle := checks.positive("max_angle", max_angle, 180)) <= math.pi / 2:
        warn(f"max_angle={angle:g} is in degrees, and stops a streamline at the least bend. Try 30 to 60.")
    # A value that lies exactly on a limit passes, however it was rounded.
    return Limits(
        min_cosine=math.cos(math.radians(angle)) - ROUNDING,
        min_length=checks.number("min_length", min_length, 0, longest) * (1 - 1e-6),
        max_length=longest * (1 + 1e-6),
        max_steps=2 * math.ceil(longest / step),  # a Runge–Kutta step is shorter on a bend
    )


def _anisotropy(min_fa: Any, min_cl: Any, normalization: Any) -> Anisotropy:
    return Anisotropy(
        min_fa=checks.number("min_fa", min_fa, 0, 1) - ROUNDING,
        min_cl=checks.number("min_cl", min_cl, 0, 1) - ROUNDING,
        normalization=NORMALIZATIONS.index(checks.choice("normalization", normalization, NORMALIZATIONS)),
    )


def _trace_batch(
    batch: int,
    shared: Any,
    seeds: Seeds,
    batches: int,
    repeats: int,
    make: Callable[[Any], tuple[Any, Space]],
    stepper: Stepper,
    limits: Limits,
) -> Streamlines:
    share = seeds.batch(batch, batches, repeats)
    points = seeds.points[np.arange(share.start, share.stop) // repeats]
    lines = trace(*make(shared), stepper, limits, points, share.start)
    data = {
        "seed": lines.seed // repeats,
        "stop_first": lines.reasons[:, 0],
        "stop_last": lines.reasons[:, 1],
    }
    if seeds.labels is not None:
        data["label"] = seeds.labels[data["seed"]]
    return Streamlines(lines.points, lines.n_points, {}, data)
