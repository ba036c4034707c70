"""From the signal to orientation distributions."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from dtxr.kernels.fibers.harmonics import MAX_ORDER, count_of
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import ParameterError
from dtxr.model.gradients import GradientTable
from dtxr.model.variables import derived_from, names_where, without
from dtxr.ops.blocks import apply
from dtxr.ops.fibers.methods import METHODS
from dtxr.ops.fibers.plan import Request
from dtxr.ops.fibers.variables import after_modelling
from dtxr.ops.results import with_results
from dtxr.ops.tables import from_table
from dtxr.ops.within import mask_of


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
    row = METHODS[checks.choice("method", method, METHODS)]
    own = checks.options_of(
        method, row.options, {"shell": shell, "response": response, "smoothing": smoothing}
    )
    if order is not None and (order := checks.integer("order", order, 2, MAX_ORDER)) % 2:
        raise ParameterError(f"order must be even, not {order}.")
    if "smoothing" in own:
        own["smoothing"] = checks.number("smoothing", own["smoothing"])
    if isinstance(response, xr.Dataset):
        own["response"] = require(response, "fiber_response", "odf")
    out = after_modelling(ds, keep_signal)

    plan = row.plan(Request(ds, table, method, order, own))
    order, sampled = plan.order, {} if plan.shell is None else {"shell": float(f"{plan.shell.b:.4g}")}
    inputs, sizes = {"dwi": dwi, "mask": mask_of(ds), **plan.variables}, {"coefficient": count_of(order)}
    results = {name: array.variable for name, array in plan.variables.items()}
    results |= apply(from_table(ds, plan.kernel, "odf"), inputs, ["odf", "gfa"], sizes=sizes, slow=True)
    results["odf"].attrs |= {"method": method, "order": order, **plan.thresholds._asdict(), **sampled}
    stale = [*names_where(out, lambda spec: spec.made_by == "odf"), *derived_from(out, "odf")]
    out = without(out, list(dict.fromkeys(stale)))
    out = with_results(
        out, results, "odf", method=method, order=order, **own | sampled, keep_signal=keep_signal
    )
    return out.assign_coords(coefficient=np.arange(count_of(order)))
