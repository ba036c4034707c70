"""Choose among the volumes, and check their directions against the anatomy."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.transform import Rotation

from dtxr.kernels.coherence import coherence
from dtxr.kernels.eigen import decompose
from dtxr.kernels.fields import indefinite, unit_rows
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import measure
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import GradientError, ParameterError, collecting
from dtxr.model.gradients import NOMINAL, GradientTable
from dtxr.model.grid import FRAMES, Grid
from dtxr.model.progress import shown
from dtxr.model.variables import VARIABLES, derived_from, without
from dtxr.ops.cleaning.signal import earlier_step
from dtxr.ops.fit import fit, fitted_before
from dtxr.ops.inputs import single_volume, whole
from dtxr.ops.mask import auto_mask
from dtxr.ops.results import with_results

_SAMPLE = 20_000
#: Brains score 0.05 to 0.12; noise in water, 0.005.
_LEAST_COHERENCE = 0.015
#: A table is called wrong by a margin of `_SPREAD` standard errors, among blocks this many voxels wide.
_BLOCK, _SPREAD = 4, 3


def select_shells(
    ds: xr.Dataset,
    shells: float | Sequence[float] | None = None,
    *,
    max_b: float | Literal["auto"] | None = None,
    keep_b0: bool = True,
) -> xr.Dataset:
    """Keep some of the volumes, with their rows of the table.

    Parameters
    ----------
    shells
        The b-values to keep, in s/mm². Each takes the nearest shell, which must be within 10%.
    max_b
        Instead: keep every shell up to this b-value (give or take 5%). ``"auto"`` keeps those that suit a
        tensor: up to b=1500, or else up to the first shell that determines one.
    keep_b0
        Keep the b0 volumes even if they are not named.

    Returns
    -------
    xarray.Dataset
        Without what was derived from the volumes as they were, such as ``adc``.
    """
    require(ds, "dwi", "select_shells")
    table = GradientTable.nominal(ds)
    if (shells is None) == (max_b is None):
        raise ParameterError(
            f"select_shells() needs either shells or max_b. The scan has {table.describe()}."
        )
    means = np.array([b for b, _ in table.shells()])
    keep = table.baseline & checks.flag("keep_b0", keep_b0)
    if max_b is not None:
        keep |= table.up_to(max_b)
    for value in [] if shells is None else np.atleast_1d(np.asarray(shells, object)):
        b = checks.number("shells", value)
        nearest = np.abs(means - b).argmin()
        if b <= table.b0_threshold and table.bvals.min() <= table.b0_threshold:
            nearest = np.intp(0)
        elif abs(means[nearest] - b) > 0.1 * b:
            raise GradientError(f"There is no shell near b={b:g}. The scan has {table.describe()}.")
        keep |= table.shell_index == nearest
    if not keep.any():
        raise GradientError(f"That leaves no volume. The scan has {table.describe()}.")
    selected = without(ds, derived_from(ds, "dwi")).isel(volume=np.flatnonzero(keep))
    return with_results(selected, {}, "select_shells", shells=shells, max_b=max_b, keep_b0=keep_b0)


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """What `check_gradients` found. Print it for a summary.

    Attributes
    ----------
    ok
        True if the table fits the anatomy best, False if a flip or swap fits clearly better, and None if
        the data cannot decide.
    scores
        The fibre coherence of all 24 candidates, best first. ``"x y -z"`` negates the bvec's third row;
        ``"y x z"`` swaps the first two.
    correction
        The 3×3 matrix, in world axes, that mends the directions; the identity unless ``ok`` is False.
    """

    ok: bool | None
    scores: "pd.Series[float]"
    correction: Array

    def apply(self, ds: xr.Dataset) -> xr.Dataset:
        """The scan with its directions corrected."""
        if step := earlier_step(ds, "warp", "normalize"):
            raise GradientError(f"{step}() has turned the table, and its fault with it. Mend the scan first.")
        if NOMINAL in ds and "motion" not in ds:
            raise GradientError("The head's motion is no longer known. Mend the scan before correct().")
        nominal = GradientTable.nominal(ds).bvecs
        bvec = xr.Variable(("volume", "axis"), unit_rows(nominal @ self.correction.T), ds["bvec"].attrs)
        results = {"bvec": bvec}
        if NOMINAL in ds:  # the fault lies in the scanner's directions, which were then turned with the head
            nominal = ds[NOMINAL].transpose("volume", "axis").values
            results[NOMINAL] = bvec.copy(data=unit_rows(nominal @ self.correction.T))
            turns = require(ds, "motion", "correct_gradients").variable.transpose("volume", ...)[:, 3:].data
            results["bvec"] = bvec.copy(data=_turned_back(results[NOMINAL].values, turns))
        matrix = self.correction.round(6)
        mended = with_results(without(ds, fitted_before(ds)), results, "correct_gradients", matrix=matrix)
        return mended.set_coords(list(results))

    def __repr__(self) -> str:
        others = self.scores.drop("x y z")
        rival = f"{others.iloc[0]:.3g} with the rows as '{others.index[0]}'"
        versus = f"coherence {self.scores['x y z']:.3g} as given, {rival}"
        if self.ok is None:
            return f"The data cannot decide on the gradient table: too few coherent fibres ({versus})."
        if self.ok:
            return f"The gradient table fits the anatomy ({versus})."
        return f"The gradient table looks wrong ({versus}). Mend it with .apply(ds) on this result."


def _turned_back(bvecs: Array, turns: Any) -> Any:
    if isinstance(turns, da.Array):
        return turns.rechunk(-1).map_blocks(partial(_turned_back, bvecs), meta=bvecs[:0, :0])
    return Rotation.from_rotvec(turns.astype(float), degrees=True).inv().apply(bvecs)


@shown
def check_gradients(ds: xr.Dataset, *, frame: Literal["fsl", "voxel", "world"] = "fsl") -> GradientCheck:
    """Test the gradient table for flipped or swapped axes. This computes at once, in a second or two.

    Such a fault leaves FA unchanged and ruins every tract. Under the right table, stepping along a
    voxel's principal direction leads to voxels with the same direction; all 24 candidates are scored so.
    A dataset without the signal is judged by its tensors, which a flip or swap of the table turns alike.

    Parameters
    ----------
    frame
        The axes to flip and swap: by default the rows of the FSL bvec.

    Returns
    -------
    GradientCheck
        With ``ok``, ``scores``, ``correction`` and ``apply(ds)``.
    """
    step = "check_gradients"
    name = "tensor" if isinstance(ds, xr.Dataset) and "tensor" in ds and "dwi" not in ds else "dwi"
    single_volume(require(ds, name, step), step, *VARIABLES[name].dims)
    grid = Grid.of(ds)
    axes = grid.frame(checks.choice("frame", frame, FRAMES))
    ds = auto_mask(ds) if "mask" not in ds and (name == "dwi" or "s0" in ds) else ds
    with collecting():  # high shells lower the diffusivities, but leave the directions
        ds = fit(ds) if name == "dwi" else ds
    tensors = np.asarray(whole(ds, "tensor", step))
    directions, weight = _fibres(tensors)
    # Noiseless fibres all have one FA, and rounding must not choose among them.
    least = 0.999 * np.percentile(weight[weight > 0], 70) if weight.any() else 1
    voxels = np.argwhere(weight >= least)
    voxels = voxels[:: 1 + len(voxels) // _SAMPLE]

    to_index = np.linalg.inv(grid.affine[:3, :3])[::-1]
    candidates = {name: axes @ matrix @ np.linalg.inv(axes) for name, matrix in _candidates().items()}
    each = {
        name: coherence(directions, weight, voxels, to_index @ matrix) for name, matrix in candidates.items()
    }
    scores = pd.Series({name: s.sum() / max(len(s), 1) for name, s in each.items()}, name="coherence")
    scores = scores.sort_values(ascending=False, kind="stable", key=lambda values: values.round(6))

    rival = str(scores.drop("x y z").index[0])
    lead = each["x y z"] - each[rival]
    fibrous = len(lead) > 50 and scores.iloc[0] > _LEAST_COHERENCE
    clear = fibrous and abs(lead.mean()) > max(6 * lead.std() / np.sqrt(len(lead)), 0.03 * scores.iloc[0])
    ok = bool(lead.mean() > 0) if clear else None
    if ok is False and not _is_widespread(lead, voxels):
        ok = None
    return GradientCheck(ok, scores, candidates[rival] if ok is False else np.eye(3))


def _is_widespread(lead: Array, voxels: Array) -> bool:
    """Whether the mean lead is clear even if each block of voxels counts once.

    Neighbours share a tract, and in a small crop one tract can suit a wrong table by chance.
    """
    block = np.unique(voxels // _BLOCK, axis=0, return_inverse=True)[1].ravel()
    sums = np.bincount(block, lead)
    return bool(abs(sums.sum()) > _SPREAD * np.linalg.norm(sums))


def _fibres(tensors: Array) -> tuple[Array, Array]:
    """The principal directions (3, z, y, x) and FA; 0 where there is no positive definite tensor."""
    directions, fa = np.zeros((3, *tensors.shape[1:]), np.float32), np.zeros(tensors.shape[1:], np.float32)
    if (sound := np.isfinite(tensors).all(axis=0) & ~indefinite(tensors)).any():
        chosen = np.ascontiguousarray(tensors[:, sound])
        directions[:, sound], fa[sound] = decompose(chosen)[1][0], measure(chosen, ["fa"])[0]
    return directions, fa


def _candidates() -> dict[str, Array]:
    """Every order of the rows, with none or one negated: negating all three changes nothing."""
    found = {}
    for order, flipped in itertools.product(itertools.permutations(range(3)), (None, 0, 1, 2)):
        name = " ".join("-" * (row == flipped) + "xyz"[source] for row, source in enumerate(order))
        found[name] = np.eye(3)[list(order)] * np.where(np.arange(3) == flipped, -1, 1)[:, None]
    return found
