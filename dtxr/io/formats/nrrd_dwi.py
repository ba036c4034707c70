"""The NA-MIC keys, in which a NRRD describes its diffusion weighting."""

import re
from pathlib import Path

import numpy as np

from dtxr.kernels.bmatrix import directions_of
from dtxr.kernels.fields import SQUARE
from dtxr.kernels.jit import Array
from dtxr.model.errors import GradientError, warn
from dtxr.model.gradients import warn_if_off_axis


def table(
    path: Path, pairs: dict[str, str], frame: Array, volumes: int
) -> tuple[tuple[Array, Array] | None, tuple[int, ...]]:
    """The b-values and world vectors, if there are any; and the volumes that are marked to be left out.

    The nominal b-value is that of the longest vector or largest matrix, and scales with a vector's square.
    """
    skipped = _marked(path, pairs, volumes)
    width = 3 if _numbered(pairs, "gradient") else 6
    entries = _numbered(pairs, "gradient" if width == 3 else "B-matrix")
    if not entries:
        return None, tuple(sorted(skipped))
    if not pairs.get("DWMRI_b-value"):
        raise GradientError(f"{path} has gradients but no DWMRI_b-value. Add that key to its header.")
    texts = _for_each_volume(path, entries, _numbered(pairs, "NEX"), skipped, volumes)
    skipped |= {n for n, text in enumerate(texts[:volumes]) if text == "n/a"}
    rows = np.array([_row(path, n, text, width, n in skipped) for n, text in enumerate(texts)])
    used = ~np.isin(np.arange(len(rows)), list(skipped))

    if width == 6:
        sizes, vectors, off_axis = directions_of(rows)
        norms = np.linalg.norm(rows[:, SQUARE], axis=(1, 2))
        _check_one_direction(path, off_axis[used & (norms >= 0.3 * norms[used].max(initial=0))])
    else:
        sizes = norms = (rows**2).sum(axis=1)
        vectors = rows / np.sqrt(np.where(sizes > 0, sizes, 1))[:, None]
    bvals = float(pairs["DWMRI_b-value"].split()[0]) * sizes / _nominal_norm(path, norms, used)
    return (bvals, vectors @ frame.T), tuple(sorted(skipped))


def _numbered(pairs: dict[str, str], name: str) -> dict[int, str]:
    return {
        int(m[1]): value for key, value in pairs.items() if (m := re.fullmatch(rf"DWMRI_{name}_(\d+)", key))
    }


def _marked(path: Path, pairs: dict[str, str], volumes: int) -> set[int]:
    skipped = set()
    for n, value in _numbered(pairs, "skip").items():
        if value.lower() == "true" and n < volumes:
            skipped.add(n)
        elif value.lower() != "false":
            warn(
                f"{path}: DWMRI_skip_{n:04}:={value} is passed over. To leave a volume out, the value must "
                f"be 'true' and the number below {volumes}."
            )
    return skipped


def _for_each_volume(
    path: Path, entries: dict[int, str], repeats: dict[int, str], skipped: set[int], volumes: int
) -> list[str]:
    """NEX repeats an entry. A volume that is left out needs none."""
    texts: list[str] = []
    last = max(entries.keys() | skipped)
    while (n := len(texts)) <= last:
        if n not in entries and n not in skipped:
            raise GradientError(f"{path}: the gradient of volume {n} is missing. Add its key to the header.")
        count = int(repeats.get(n, 1))
        if not 1 <= count <= volumes or any(n + later in entries for later in range(1, count)):
            raise GradientError(
                f"{path}: DWMRI_NEX_{n:04} is {count}. It must be 1 or more, and the volumes that repeat "
                f"volume {n} must exist and have no gradient of their own."
            )
        texts += [entries.get(n, "n/a")] * count
    return texts


def _row(path: Path, volume: int, text: str, width: int, skipped: bool) -> Array:
    try:
        row = np.array(text.split(), float)
    except ValueError:
        row = np.empty(0)
    if len(row) == width and np.isfinite(row).all():
        return row
    if skipped or (len(row) == width and np.isnan(row).all()):  # as some write a b0
        return np.zeros(width)
    raise GradientError(
        f"{path}: the gradient of volume {volume} is {text[:80]!r}, but must be {width} finite numbers. "
        "Correct it, or write n/a to leave the volume out."
    )


def _check_one_direction(path: Path, off_axis: Array) -> None:
    if (worst := off_axis.max(initial=0)) > 0.1:
        raise GradientError(
            f"{path}: up to {worst:.0%} of a B-matrix lies off its main axis. The order must be xx xy xz yy "
            "yz zz, with nothing doubled. Planar and spherical encodings are not supported."
        )
    warn_if_off_axis(worst, str(path))


def _nominal_norm(path: Path, norms: Array, used: Array) -> float:
    """teem counts only the volumes in use, which is wrong if the highest shell was marked afterwards."""
    kept, largest = float(norms[used].max(initial=0)), float(norms.max())
    if not kept or kept > 0.99 * largest:
        return kept or largest or 1.0
    norm = min(kept, largest, key=lambda norm: abs(np.log(norm)))
    warn(
        f"{path}: the longest gradient is marked to be left out, so it is unclear which has the nominal "
        f"b-value. It was given to the longest {'in use' if norm == kept else 'of all'}, whose length is "
        "closer to 1."
    )
    return norm
