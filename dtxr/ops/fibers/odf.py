"""From the signal to orientation distributions."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.kernels.fibers import qball, spectrum
from dtxr.kernels.fibers.deconvolution import deconvolve
from dtxr.kernels.fibers.harmonics import MAX_ORDER, basis, count_of, half_sphere
from dtxr.kernels.fibers.odf import Volumes, reconstruct
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import GradientError, ParameterError, warn
from dtxr.model.gradients import GradientTable, different
from dtxr.model.variables import derived_from, names_where, without
from dtxr.ops.blocks import apply
from dtxr.ops.fibers import response as responses
from dtxr.ops.fibers.shells import Lattice, Shell, lattice_of, shell_for
from dtxr.ops.fibers.variables import Thresholds, after_modelling
from dtxr.ops.inputs import with_results
from dtxr.ops.tables import from_table
from dtxr.ops.within import mask_of

#: Each method's own options, with their defaults.
METHODS: dict[str, dict[str, Any]] = {
    "csd": {"shell": None, "response": None},
    "qball": {"shell": None, "smoothing": 0.006},
    "csa": {"shell": None, "smoothing": 0.02},  # its Laplacian amplifies noise
    "dsi": {},
}
#: Tissue at the FA where tensor tracking stops and where it starts, with this mean diffusivity in mm²/s.
_WEAK_FA, _USUAL_MD = (0.2, 0.3), 0.7e-3
#: By order. In brains, half of the grey matter's peaks lie below the first weight, and most of the white
#: matter's above the second.
_CSD = {4: Thresholds(0.15, 0.25), 6: Thresholds(0.175, 0.325), 8: Thresholds(0.2, 0.4)}
_FAR_TOO_LARGE = 10


def odf(
    ds: xr.Dataset,
    method: Literal["csd", "qball", "csa", "dsi"] = "csd",
    *,
    shell: float | None = None,
    order: int | None = None,
    response: Sequence[float] | xr.DataArray | xr.Dataset | str | os.PathLike[str] | None = None,
    smoothing: float | None = None,
    keep_signal: bool = False,
) -> xr.Dataset:
    """Find the orientation distribution function (ODF) in every voxel of the mask.

    A voxel without signal, or with a sample that is not finite, is NaN.

    Parameters
    ----------
    method
        ``"csd"``: the fibres' own distribution, by constrained spherical deconvolution (Tournier et al.
        2007). ``"qball"``: Q-ball imaging (Tuch 2004), in spherical harmonics (Descoteaux et al. 2007).
        ``"csa"``: its sharper form, of constant solid angle (Aganj et al. 2010).
        ``"dsi"``: diffusion spectrum imaging (Wedeen et al. 2005), for a scan on a lattice in q-space.
    shell
        The b-value to use. By default that of a given *response*; or else the highest of the shells that
        support the highest order.
    order
        Of the harmonics; even. By default the highest that the directions support, up to 8: order 4 takes 15
        directions, 6 takes 28, and 8 takes 45. Only ``"csd"`` can go beyond what they support. A lattice
        gets 10 or 12, by its size.
    response
        For ``"csd"``, the signal of a single fibre: its diffusivities along and across it in mm²/s; the
        ``fiber_response`` of another result or of `Cohort.response`; or a text file from that or from
        MRtrix3's ``dwi2response``. By default it is found from the scan's most linear voxels.
    smoothing
        The weight of the Laplace–Beltrami penalty: by default 0.006 for ``"qball"``, 0.02 for ``"csa"``.
    keep_signal
        Keep ``dwi``, so that `fit` or another model can follow.

    Returns
    -------
    xarray.Dataset
        With ``odf`` (MRtrix3's basis, world axes), ``gfa``, and for ``"csd"`` ``fiber_response``; without
        ``dwi``.
    """
    dwi, table = require(ds, "dwi", "odf"), GradientTable.nominal(ds)
    defaults = METHODS[checks.choice("method", method, METHODS)]
    own = checks.options_of(method, defaults, {"shell": shell, "response": response, "smoothing": smoothing})
    if order is not None and (order := checks.integer("order", order, 2, MAX_ORDER)) % 2:
        raise ParameterError(f"order must be even, not {order}.")
    if "smoothing" in own:
        own["smoothing"] = checks.number("smoothing", own["smoothing"])
    if isinstance(response, xr.Dataset):
        response = own["response"] = require(response, "fiber_response", "odf")
    out = after_modelling(ds, keep_signal)

    sampling: Shell | Lattice
    if method == "dsi":
        sampling = lattice_of(table)
        order = order or sampling.order
    else:
        sampling = shell_for(table, responses.shell_of(response, table) if shell is None else shell, method)
        order, own["shell"] = _order(sampling, order, method), float(f"{sampling.b:.4g}")
    inputs, results = {"dwi": dwi, "mask": mask_of(ds)}, {}
    make: Callable[[GradientTable], Any]
    if isinstance(sampling, Shell) and method == "csd":
        used = responses.found(ds, sampling) if response is None else responses.given(response, sampling)
        inputs["fiber_response"], results["fiber_response"] = used, used.variable
        relative = used.attrs["units"] != responses.SIGNAL_UNITS
        make = partial(_deconvolving, volumes=sampling.volumes, order=order, relative=relative)
        thresholds = _CSD[min(max(order, 4), 8)]
    else:
        transform = partial(_transform, method=method, sampling=sampling, order=order, own=own)
        make = partial(_transforming, transform=transform, order=order)
        thresholds = _thresholds(table, transform(table), order)

    sizes = {"coefficient": count_of(order)}
    results |= apply(from_table(ds, make, "odf"), inputs, ["odf", "gfa"], sizes=sizes, slow=True)
    results["odf"].attrs |= {"method": method, "order": order, **thresholds._asdict()}
    results["odf"].attrs |= {"shell": own["shell"]} if "shell" in own else {}
    stale = [*names_where(out, lambda spec: spec.made_by == "odf"), *derived_from(out, "odf")]
    out = without(out, list(dict.fromkeys(stale)))
    out = with_results(out, results, "odf", method=method, order=order, **own, keep_signal=keep_signal)
    return out.assign_coords(coefficient=np.arange(count_of(order)))


def _order(shell: Shell, order: int | None, method: str) -> int:
    if order is not None and method != "csd" and not shell.supports(order):
        raise GradientError(
            f"order={order} needs {count_of(order)} different directions or more, but b={shell.b:.0f} has "
            f"{different(shell.directions)}. Leave the order out, or use method='csd'."
        )
    return order or shell.order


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


def _transform(
    table: GradientTable, method: str, sampling: Shell | Lattice, order: int, own: dict[str, Any]
) -> Callable[[Array], Array]:
    """From the signal (volumes, voxels) to coefficients."""
    volumes = sampling.volumes
    if isinstance(sampling, Lattice):
        matrix = spectrum.spectrum(sampling.nodes, table.bvecs[np.concatenate(volumes)], order)
        return partial(spectrum.dsi, volumes=volumes, matrix=matrix)
    func, operator = (qball.qball, qball.funk_radon) if method == "qball" else (qball.csa, qball.solid_angle)
    return partial(func, volumes=volumes, matrix=operator(table.bvecs[volumes.used], order, own["smoothing"]))


def _transforming(table: GradientTable, transform: Callable[..., Any], order: int) -> Callable[..., Any]:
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
