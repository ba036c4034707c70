"""From seeds to a map of the whole brain."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.connectivity import convection as carried
from dtxr.kernels.connectivity import heat, marching, walk
from dtxr.kernels.connectivity.lattice import Medium, make_medium
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, VARIABLES, attrs_of, fixed_labels, names_where, without
from dtxr.ops import bootstrap
from dtxr.ops.boxes import gather, unpack
from dtxr.ops.fibers.variables import Thresholds
from dtxr.ops.inputs import whole
from dtxr.ops.results import with_results
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.seeds import Placement, Seeds, SeedsLike, resolve
from dtxr.ops.tracts.summarise import share_passing
from dtxr.ops.tracts.tensor_field import as_one_brain, whole_field
from dtxr.ops.tracts.track import track

Results = dict[str, xr.Variable]
_WALKERS_PER_TASK = 12_500
_MAX_STEPS = 1_000_000


class Ground(NamedTuple):
    """The tensors as a medium, and the seeds that lie in it."""

    medium: Medium
    nodes: Array
    offsets: Array  # of each seed from its node's centre


def connectivity(
    ds: xr.Dataset,
    seeds: SeedsLike = None,
    *,
    method: Literal["fast_marching", "heat", "random_walk", "bootstrap", "posterior"] = "fast_marching",
    sharpen: float | None = None,
    min_fa: float | None = None,
    front: Literal["geodesic", "eigenvector"] | None = None,
    time: float | None = None,
    convection: float | None = None,
    n_walkers: int | None = None,
    max_angle: float | None = None,
    n_samples: int | None = None,
    random_seed: int | None = None,
    min_weight: float | None = None,
) -> xr.Dataset:
    """Map how every voxel is connected to the seeds, lazily: the methods of Park VIII.A.

    Nothing crosses the mask; without one, a brain is found from the signal. Random methods give the same
    result on any number of workers.

    Parameters
    ----------
    seeds
        As for `track`. A front and heat start at the centres of the voxels that hold them. Only
        ``"bootstrap"`` can do without, and then gives the uncertainty maps alone.
    method
        ``"fast_marching"``: ``arrival_time``, the geodesic distance in the metric D⁻¹;
        ``connectivity_index``, the least alignment with the fibres along that path; and
        ``path_direction``, which `paths` follows.
        ``"heat"``: ``concentration``, the share of a unit of heat in each voxel after diffusing for *time*.
        ``"random_walk"``: ``visit_frequency``, the share of the walkers' time spent in each voxel, and
        ``concentration``, the share that end there.
        ``"bootstrap"``, called on the scan itself: ``connection_probability``, ``cone_of_uncertainty``,
        ``fa_error`` and ``md_error``, with the ``"wls"`` fit that they describe.
        ``"posterior"``, called on the result of `ball_and_sticks`: ``connection_probability``, the share of
        the streamlines of ``track(method="posterior")`` that pass (Behrens et al. 2003).
    sharpen
        Raise the eigenvalues to this power, keeping their sum, so that fibres count for more. Default 1.
    min_fa
        Do not enter voxels below this FA. Default 0, or 0.2 for ``"bootstrap"``. Without it fluid, which
        diffuses fastest, is a short cut.
    front
        For ``"fast_marching"``: ``"geodesic"`` (the default), or ``"eigenvector"`` for Parker's front, whose
        speed is its alignment with the principal direction, to the power *sharpen*. Its time is in mm.
    time
        For ``"heat"`` and ``"random_walk"``, in seconds: the spread is √(2·D·time). By default that is
        1/32 of the grid's diagonal where D is 0.001 mm²/s.
    convection
        For ``"heat"``: also carry it along the fibres, half each way, by this many mm times cl within
        *time* (Batchelor et al. 2002). Default 0.
    n_walkers
        For ``"random_walk"``. Default 50,000.
    max_angle
        The sharpest turn between two steps, in degrees. For ``"random_walk"`` by default there is no limit;
        with one, a walker stops at the mask or where it cannot go on. For ``"bootstrap"`` and
        ``"posterior"`` 45.
    n_samples
        The streamlines from each seed, and for ``"bootstrap"`` the replicates for each voxel. Default 250.
    random_seed
        Fixes everything that is random. Default 0.
    min_weight
        For ``"posterior"``: as for `track`.

    Returns
    -------
    xarray.Dataset
        With the method's maps, in place of any from an earlier call.
    """
    run, defaults = METHODS[checks.choice("method", method, METHODS)]
    given = {"sharpen": sharpen, "min_fa": min_fa, "front": front, "time": time, "n_walkers": n_walkers}
    given |= {"convection": convection, "min_weight": min_weight}
    given |= {"max_angle": max_angle, "n_samples": n_samples, "random_seed": random_seed}
    options = checks.options_of(method, defaults, given)
    if "time" in options:
        spread = Grid.of(ds).diagonal / 32
        options["time"] = round(spread**2 / 2e-3, 3) if time is None else checks.positive("time", time)
    if "min_weight" in options and min_weight is None:
        options["min_weight"] = Thresholds.of(require(ds, "posterior_weight", "connectivity")).stop_weight
    base, results = run(ds, seeds, **options)
    stale = names_where(base, lambda spec: spec.made_by == "connectivity")
    return with_results(without(base, stale), results, "connectivity", seeds=seeds, method=method, **options)


def _some(seeds: SeedsLike) -> SeedsLike:
    if seeds is None:
        raise ParameterError(
            "connectivity() needs seeds: a world point such as [0, 10, 25], a Sphere or a map."
        )
    return seeds


def _ground(ds: xr.Dataset, seeds: SeedsLike, sharpen: Any, min_fa: Any) -> tuple[Grid, da.Array]:
    grid, tensor = whole_field(ds, "connectivity")
    sharpen, min_fa = checks.positive("sharpen", sharpen, 100), checks.number("min_fa", min_fa, 0, 1)
    lay_out = partial(_lay_out, grid=grid, sharpen=sharpen, min_fa=min_fa)
    return grid, gather(lay_out, tensor, resolve(ds, _some(seeds), tensor, Placement()).task)


def _lay_out(tensor: Array, seeds: Seeds, grid: Grid, sharpen: float, min_fa: float) -> Ground:
    medium, index = make_medium(tensor, grid.affine, sharpen, min_fa), grid.to_index(seeds.points)
    nodes = medium.nodes_at(index)
    if not (nodes >= 0).any():
        raise ParameterError(
            f"None of the {len(nodes)} seed(s) lies in a voxel of the mask with a tensor and an FA of "
            f"{min_fa:g} or more. Move the seeds; they are world millimetres."
        )
    return Ground(medium, nodes[nodes >= 0], (index - np.floor(index + 0.5))[nodes >= 0])


def _maps(box: da.Array, grid: Grid, *names: str) -> Results:
    """The boxed arrays as variables."""
    results = {}
    for place, name in enumerate(names):
        dims = VARIABLES[name].dims
        data = unpack(box, place, (*(len(fixed_labels(dim)) for dim in dims), *grid.shape), np.float32)
        results[name] = xr.Variable((*dims, *SPACE), data, attrs_of(name))
    return results


def _fast_marching(
    ds: xr.Dataset, seeds: SeedsLike, sharpen: Any, min_fa: Any, front: Any
) -> tuple[xr.Dataset, Results]:
    grid, ground = _ground(ds, seeds, sharpen, min_fa)
    power = sharpen if checks.choice("front", front, ["geodesic", "eigenvector"]) == "eigenvector" else None
    results = _maps(
        gather(partial(_march, power=power), ground),
        grid,
        "arrival_time",
        "connectivity_index",
        "path_direction",
    )
    if power is not None:
        results["arrival_time"].attrs["units"] = "mm"
    return ds, results


def _march(ground: Ground, power: float | None) -> tuple[Array, ...]:
    return marching.march(ground.medium, ground.nodes, power)


def _heat(
    ds: xr.Dataset, seeds: SeedsLike, sharpen: Any, min_fa: Any, time: float, convection: Any
) -> tuple[xr.Dataset, Results]:
    grid, ground = _ground(ds, seeds, sharpen, min_fa)
    speed = checks.number("convection", convection, 0, 10 * grid.diagonal) / time
    return ds, _maps(gather(partial(_diffuse, time=time, speed=speed), ground), grid, "concentration")


def _diffuse(ground: Ground, time: float, speed: float) -> list[Array]:
    medium = ground.medium
    start = np.bincount(ground.nodes, minlength=len(medium.lattice.voxels)) / len(ground.nodes)
    if speed:
        flow = carried.flow_matrix(medium, speed)
        _check_steps(carried.terms_needed(flow, time), time)
        return [medium.to_map(carried.carry(flow, start, time))]
    flow = heat.flow_matrix(medium)
    _check_steps(heat.terms_needed(flow, time), time)
    return [medium.to_map(heat.diffuse(flow, start, time))]


def _check_steps(steps: int, time: float) -> None:
    if steps > _MAX_STEPS:
        raise ParameterError(
            f"time={time:g} s would take over {_MAX_STEPS:,} steps. Lower it, or check the tensors' units."
        )


def _random_walk(
    ds: xr.Dataset,
    seeds: SeedsLike,
    sharpen: Any,
    min_fa: Any,
    time: float,
    n_walkers: Any,
    max_angle: Any,
    random_seed: Any,
) -> tuple[xr.Dataset, Results]:
    grid, ground = _ground(ds, seeds, sharpen, min_fa)
    count = checks.integer("n_walkers", n_walkers, 1, 10**9)
    limit = None if max_angle is None else checks.positive("max_angle", max_angle, 180)
    rules = gather(
        partial(_rules, time=time, limit=limit, seed=checks.integer("random_seed", random_seed)), ground
    )
    size = max(_WALKERS_PER_TASK, math.ceil(count / 256))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    counts = LazyStreamlines.of(batches, grid, {}).then(_walk, ground, rules).total()
    return ds, _maps(gather(_shares, ground, counts), grid, "visit_frequency", "concentration")


def _rules(ground: Ground, time: float, limit: float | None, seed: int) -> tuple[walk.Walk, Array]:
    """The walk's constants, and an order of the seeds: with fewer walkers than seeds, all must be
    as likely.
    """
    rules = walk.make_walk(ground.medium, time, limit, seed)
    _check_steps(rules.steps, time)
    return rules, np.random.default_rng(seed).permutation(len(ground.nodes))


def _walk(walkers: range, ground: Ground, rules: tuple[walk.Walk, Array]) -> Array:
    constants, order = rules
    return walk.walk(constants, ground.nodes[order], ground.offsets[order], walkers)


def _shares(ground: Ground, counts: Array) -> Array:
    return ground.medium.to_map(counts / counts.sum(axis=1, keepdims=True))


def _bootstrap(
    ds: xr.Dataset, seeds: SeedsLike, min_fa: Any, max_angle: Any, n_samples: Any, random_seed: Any
) -> tuple[xr.Dataset, Results]:
    maps = bootstrap.fitted_for_bootstrap(ds, "connectivity")
    count, random_seed = (
        checks.integer("n_samples", n_samples, 2, 10**5),
        checks.integer("random_seed", random_seed),
    )
    results = bootstrap.uncertainty(ds, maps, count, random_seed)
    if seeds is not None:
        options = {"min_fa": min_fa, "max_angle": max_angle, "n_samples": count, "random_seed": random_seed}
        share = share_passing(
            track(ds, seeds, method="bootstrap", **options), whole(maps, "s0", "connectivity")
        )
        results |= _maps(share, Grid.of(ds), "connection_probability")
    return maps, results


def _posterior(ds: xr.Dataset, seeds: SeedsLike, **options: Any) -> tuple[xr.Dataset, Results]:
    brain, grid = as_one_brain(ds, "posterior_direction", "connectivity")
    lines = track(brain, _some(seeds), method="posterior", **options)
    inside = whole(brain, "mask", "connectivity") if "mask" in brain else np.ones(grid.shape, bool)
    return ds, _maps(share_passing(lines, inside), grid, "connection_probability")


_MEDIUM = {"sharpen": 1, "min_fa": 0}
#: Each method, and the defaults of its own options.
METHODS: dict[str, tuple[Callable[..., tuple[xr.Dataset, Results]], dict[str, Any]]] = {
    "fast_marching": (_fast_marching, {**_MEDIUM, "front": "geodesic"}),
    "heat": (_heat, {**_MEDIUM, "time": None, "convection": 0}),
    "random_walk": (
        _random_walk,
        {**_MEDIUM, "time": None, "n_walkers": 50_000, "max_angle": None, "random_seed": 0},
    ),
    "bootstrap": (_bootstrap, {"min_fa": 0.2, "max_angle": 45, "n_samples": 250, "random_seed": 0}),
    "posterior": (
        _posterior,
        {"min_fa": 0, "max_angle": 45, "n_samples": 250, "random_seed": 0, "min_weight": None},
    ),
}
