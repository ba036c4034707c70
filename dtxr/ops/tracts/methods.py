"""The tracking methods: what each follows, and its own options."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dtxr.kernels.eigenmaps import MAPS
from dtxr.kernels.tracking import rules
from dtxr.kernels.tracking.bootstrap import bootstrap
from dtxr.kernels.tracking.mls import moving_least_squares
from dtxr.model import checks
from dtxr.model.grid import Grid


class Tracker(NamedTuple):
    rule: Any = rules.Principal()
    wrap: Callable[..., Any] | None = None  # makes a batch's own sampler around the interpolator
    to_face: bool = False
    repeats: int = 1  # the streamlines from each seed
    batch_size: int = 10_000  # streamlines that are under a second's work


class Method(NamedTuple):
    make: Callable[..., Tracker]  # from the method's own options
    defaults: Callable[[Grid], dict[str, Any]] = lambda grid: {}
    follows: str = "tensor"  # the variable
    is_cubic: bool = True  # whether it can interpolate beyond trilinear
    draws: bool = False  # whether it draws each step at random, in place of integrating
    max_angle: float = 45


def _projection(eigenvalue_map: str, threshold: float) -> Tracker:
    kind = MAPS.index(checks.choice("eigenvalue_map", eigenvalue_map, MAPS[:4]))
    return Tracker(rules.Projection(kind, checks.number("threshold", threshold, 0, 1)))


def _tensorline(f: float | str, g: float) -> Tracker:
    return Tracker(
        rules.Tensorline(-1.0 if f == "cl" else checks.number("f", f, 0, 1), checks.number("g", g, 0, 1))
    )


def _mls(order: int, radius: float, weight_by_cl: bool) -> Tracker:
    order, radius = checks.integer("order", order, 0, 3), checks.positive("radius", radius)
    weight_by_cl = checks.flag("weight_by_cl", weight_by_cl)
    wrap = partial(moving_least_squares, order=order, radius=radius, weight_by_cl=weight_by_cl)
    return Tracker(wrap=wrap, batch_size=500)


def _repeating(n_samples: int, **fixed: Any) -> Tracker:
    return Tracker(repeats=checks.integer("n_samples", n_samples, 1, 10**6), **fixed)


def _once(grid: Grid) -> dict[str, Any]:
    return {"n_samples": 1}


METHODS = {
    "principal": Method(Tracker),
    "fact": Method(partial(Tracker, to_face=True)),
    "projection": Method(_projection, lambda grid: {"eigenvalue_map": "max_shape", "threshold": 0.5}),
    "tensorline": Method(_tensorline, lambda grid: {"f": "cl", "g": 0.5}),
    "mls": Method(
        _mls, lambda grid: {"order": 1, "radius": 1.5 * float(grid.spacing.min()), "weight_by_cl": False}
    ),
    "bootstrap": Method(partial(_repeating, wrap=bootstrap, batch_size=2_000), _once, is_cubic=False),
    "peaks": Method(Tracker, follows="peak_direction", is_cubic=False),
    "odf": Method(partial(_repeating, batch_size=5_000), _once, "odf", False, draws=True, max_angle=30),
    "posterior": Method(_repeating, _once, "posterior_direction", False, draws=True),
}
