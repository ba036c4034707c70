"""ODFs by constrained spherical deconvolution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dtxr.kernels.fibers import qball
from dtxr.kernels.fibers.deconvolution import deconvolve
from dtxr.kernels.fibers.harmonics import basis, count_of
from dtxr.kernels.fibers.odf import Volumes, reconstruct
from dtxr.kernels.jit import Array
from dtxr.model.errors import warn
from dtxr.model.gradients import GradientTable
from dtxr.ops.fibers import response as responses
from dtxr.ops.fibers.plan import Plan, Request
from dtxr.ops.fibers.shells import shell_for
from dtxr.ops.fibers.variables import Thresholds

#: By order. In brains, half of the grey matter's peaks lie below the first weight, and most of the white
#: matter's above the second.
_CSD = {4: Thresholds(0.15, 0.25), 6: Thresholds(0.175, 0.325), 8: Thresholds(0.2, 0.4)}
_FAR_TOO_LARGE = 10


def csd(request: Request) -> Plan:
    table, wanted, response = request.table, request.options["shell"], request.options["response"]
    shell = shell_for(
        table, responses.shell_of(response, table) if wanted is None else wanted, request.method
    )
    order = request.order or shell.order
    used = responses.found(request.ds, shell) if response is None else responses.given(response, shell)
    relative = used.attrs["units"] != responses.SIGNAL_UNITS
    kernel = partial(_deconvolving, volumes=shell.volumes, order=order, relative=relative)
    return Plan(order, kernel, _CSD[min(max(order, 4), 8)], shell, {"fiber_response": used})


def _deconvolving(table: GradientTable, volumes: Volumes, order: int, relative: bool) -> Callable[..., Any]:
    design = basis(table.bvecs[volumes.used], order)
    method = partial(deconvolve, volumes=volumes, design=design, order=order, relative=relative)
    return partial(_deconvolve, method=method, count=count_of(order))


def _deconvolve(
    dwi: Array, mask: Array | None, response: Array, method: Callable[..., Array], count: int
) -> tuple[Array, Array]:
    """*response* is the same in every voxel."""
    odfs, gfa = reconstruct(dwi, mask, partial(method, response=response[:, 0, 0, 0]), count)
    if (odfs[0] > _FAR_TOO_LARGE * qball.UNIT_MASS).sum() > np.isfinite(odfs[0]).sum() / 2:
        warn(
            f"The signal is over {_FAR_TOO_LARGE} times the response's, so the ODFs are far too large for "
            "the thresholds of tracking. Is the response another scan's, in its units? To share one, use "
            "Cohort.response()."
        )
    return odfs, gfa
