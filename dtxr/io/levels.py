"""What a table cannot tell, and the level of the signal can. Only the volumes in question are read."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.errors import warn
from dtxr.model.gradients import GradientTable

#: How many volumes are enough to show a level.
_SAMPLE = 3
#: At b=1000 a brain's b0 is over twice as bright as the weighted volumes, and a trace image is as bright.
_BRIGHTER = 1.25
#: Runs whose b0 volumes differ by less are left as they are: drift and noise do as much.
_SAME_GAIN = 0.03


def _read(signal: da.Array, volumes: Array) -> Array:
    # The data may be on this machine only, and a cohort's worker must not call on its own cluster.
    return np.nan_to_num(signal[volumes].compute(scheduler="synchronous"), posinf=0, neginf=0)


def _levels(volumes: Array, guide: Array) -> Array:
    """Each volume's mean where *guide* is bright."""
    return np.asarray(volumes[:, guide >= 0.999 * guide.mean(dtype=float)].mean(axis=1, dtype=float))


def settled(signal: da.Array, table: GradientTable, name: str) -> tuple[GradientTable, Array]:
    """Decide on the volumes with a b-value but no direction. Returns the whole table, and which to keep."""
    bvals, everything = table.bvals.copy(), np.arange(len(table.bvals))
    weighted = bvals > table.b0_threshold
    suspects = np.flatnonzero(weighted & ~table.bvecs.any(axis=1))
    if not len(suspects):
        return table, everything
    if not len(table.directions):
        warn(
            f"{name}: no volume has a direction, so they are taken for trace-weighted images. They give "
            ".dti.adc(), but no tensor. If the scan has directions, pass its own table with bvec=."
        )
        return table, everything

    directed, b0 = np.flatnonzero(weighted & table.bvecs.any(axis=1)), np.flatnonzero(~weighted)[:_SAMPLE]
    alike = directed[np.argsort(np.abs(bvals[directed] - bvals[suspects].min()), kind="stable")[:_SAMPLE]]
    volumes = _read(signal, np.r_[alike, b0, suspects])
    levels = _levels(volumes, volumes[: len(alike)].mean(axis=0))
    of_weighted, of_b0, own = np.split(levels, [len(alike), len(alike) + len(b0)])
    is_b0 = own > _BRIGHTER * of_weighted.mean()
    if len(b0):  # a map that the scanner derived may have any brightness
        is_b0 &= np.abs(own - of_b0.mean()) < 0.15 * of_b0.mean()
    if is_b0.any():
        warn(
            f"{name}: volume(s) {suspects[is_b0].tolist()} have b={bvals[suspects[is_b0]].max():g} but no "
            "direction, and are as bright as a b0, so they are taken as b=0."
        )
    if not is_b0.all():
        warn(
            f"{name}: left out volume(s) {suspects[~is_b0].tolist()}, with b up to "
            f"{bvals[suspects[~is_b0]].max():g} but no direction, as the scanner's isotropic (trace) image "
            "has. If they are b0 volumes, pass a table that gives them b=0, with bval=."
        )
    bvals[suspects[is_b0]] = 0
    keep = np.setdiff1d(everything, suspects[~is_b0])
    threshold = min(table.b0_threshold, 50.0) if is_b0.any() and not len(b0) else table.b0_threshold
    return GradientTable(bvals, table.bvecs, threshold), keep


def gains(signals: Sequence[da.Array], b0s: Sequence[Array], names: Sequence[str]) -> list[float]:
    """The factor that brings each run's b0 volumes to the level of the first run that has any.

    The mean is over the head as any run sees it, which motion and distortion hardly change.
    """
    having = [n for n, b0 in enumerate(b0s) if b0.any()]
    factors = [1.0] * len(signals)
    if len(having) < 2:
        return factors
    means = np.array([_read(signals[n], np.flatnonzero(b0s[n])[:_SAMPLE]).mean(axis=0) for n in having])
    if not (overall := means.mean(axis=(1, 2, 3), dtype=float)).min() > 0:
        return factors
    levels = _levels(means, (means / overall[:, None, None, None]).max(axis=0))
    for n, level in zip(having, levels, strict=True):
        if abs(level / levels[0] - 1) > _SAME_GAIN:
            factors[n] = float(f"{levels[0] / level:.5g}")
            warn(
                f"{names[n]} is {level / levels[0]:.3g} times as bright at b0 as {names[having[0]]}, which "
                "would bend the tensors, so it was scaled to match. Pass match_gain=False to keep it."
            )
    return factors
