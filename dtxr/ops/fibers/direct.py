"""ODFs that follow from the signal directly, without a model of a fibre: Q-ball and diffusion spectra."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dtxr.kernels.fibers import qball, spectrum
from dtxr.kernels.fibers.harmonics import basis, count_of, half_sphere
from dtxr.kernels.fibers.odf import Volumes, reconstruct
from dtxr.kernels.jit import Array
from dtxr.model.errors import GradientError
from dtxr.model.gradients import GradientTable, different
from dtxr.ops.fibers.plan import Plan, Request
from dtxr.ops.fibers.shells import Lattice, Shell, lattice_of, shell_for
from dtxr.ops.fibers.variables import Thresholds

#: Tissue at the FA where tensor tracking stops and where it starts, with this mean diffusivity in mm²/s.
_WEAK_FA, _USUAL_MD = (0.2, 0.3), 0.7e-3

#: From a table to the function that takes the signal (volumes, voxels) to coefficients.
Transform = Callable[[GradientTable], Callable[[Array], Array]]


def q_ball(request: Request) -> Plan:
    shell = shell_for(request.table, request.options["shell"], request.method, needs_b0=False)
    return _on_a_shell(request, shell, qball.qball, qball.funk_radon)


def csa(request: Request) -> Plan:
    shell = shell_for(request.table, request.options["shell"], request.method)
    return _on_a_shell(request, shell, qball.csa, qball.solid_angle)


def dsi(request: Request) -> Plan:
    lattice = lattice_of(request.table)
    order = request.order or lattice.order
    return plan_of(partial(_lattice_transform, lattice=lattice, order=order), request.table, order)


def plan_of(transform: Transform, table: GradientTable, order: int, shell: Shell | None = None) -> Plan:
    """For any such method. Its thresholds are found by trying it on weak fibres."""
    kernel = partial(_transforming, transform=transform, order=order)
    return Plan(order, kernel, _thresholds(table, transform(table), order), shell)


def _on_a_shell(
    request: Request, shell: Shell, func: Callable[..., Array], operator: Callable[..., Array]
) -> Plan:
    if request.order is not None and not shell.supports(request.order):
        raise GradientError(
            f"order={request.order} needs {count_of(request.order)} different directions or more, but "
            f"b={shell.b:.0f} has {different(shell.directions)}. Leave the order out, or use method='csd'."
        )
    order, smoothing = request.order or shell.order, request.options["smoothing"]
    transform = partial(_shell_transform, func, operator, shell.volumes, order, smoothing)
    return plan_of(transform, request.table, order, shell)


def _shell_transform(
    func: Callable[..., Array],
    operator: Callable[..., Array],
    volumes: Volumes,
    order: int,
    smoothing: float,
    table: GradientTable,
) -> Callable[[Array], Array]:
    return partial(func, volumes=volumes, matrix=operator(table.bvecs[volumes.used], order, smoothing))


def _lattice_transform(table: GradientTable, lattice: Lattice, order: int) -> Callable[[Array], Array]:
    matrix = spectrum.spectrum(lattice.nodes, table.bvecs[np.concatenate(lattice.volumes)], order)
    return partial(spectrum.dsi, volumes=lattice.volumes, matrix=matrix)


def _transforming(table: GradientTable, transform: Transform, order: int) -> Callable[..., Any]:
    return partial(reconstruct, method=transform(table), count=count_of(order))


def _thresholds(table: GradientTable, transform: Callable[[Array], Array], order: int) -> Thresholds:
    """The heights that the method gives to weak fibres. They depend on the b-value and on the order."""
    fibers, heights = half_sphere(20), []
    for fa in _WEAK_FA:
        excess = _USUAL_MD * fa / np.sqrt(3 - 2 * fa**2)  # λ1 = MD + 2·excess, λ2 = λ3 = MD − excess
        diffusivity = _USUAL_MD + excess * (3 * (table.bvecs @ fibers.T) ** 2 - 1)
        found = transform(np.exp(-table.bvals[:, None] * diffusivity).astype(np.float32))
        heights.append(round(float((basis(fibers, order) * found.T).sum(axis=1).mean()), 4))
    return Thresholds(*heights)
