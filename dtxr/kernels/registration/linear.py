"""Rigid and affine registration, by Gauss–Newton steps on a robust cost."""

import numpy as np
from scipy.linalg import expm

from dtxr.kernels.fields import SQUARE
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.level import FEWEST_CELLS, Level

#: How much one brain is expected to be stretched against another. That holds what a slab does not show.
_USUAL_STRAIN = 0.1
#: A whole brain is worth about this many independent samples, as neighbours err alike.
_SAMPLES = 300


def _generators(rigid: bool) -> Array:
    """The changes (k, 3, 4) of a matrix: three shifts, three turns, and unless *rigid*, six strains."""
    unit = np.eye(4)
    pairs = [np.outer(unit[i], unit[j]) for i, j in ((0, 1), (0, 2), (1, 2))]
    changes = [np.outer(unit[i], unit[3]) for i in range(3)] + [pair - pair.T for pair in pairs]
    if not rigid:
        changes += [np.outer(unit[i], unit[i]) for i in range(3)] + [(p + p.T) / 2**0.5 for p in pairs]
    return np.array(changes)[:, :3]


def refined(level: Level, matrix: Array, *, rigid: bool, steps: int, within: float = 0.01) -> Array:
    """The best matrix near the given one, sought until a step is *within* this share of a cell."""
    if len(level.cells) < FEWEST_CELLS:
        return matrix
    index = level.cells.index
    centre = index.mean(axis=0)
    reach = float(np.sqrt(index.var(axis=0).sum()))
    points = np.column_stack([(index - centre) / reach, np.ones(len(index))]).astype(np.float32)
    squares = (points[:, :, None] * points[:, None, :]).reshape(-1, 16)
    frame = level.box.affine @ np.block([[np.eye(3) * reach, centre[:, None]], [np.zeros(3), 1]])
    changes = _generators(rigid)
    last: Array = np.zeros(len(changes))
    for _ in range(steps):
        level.move(matrix)
        rows = level.equations()
        known = rows[:, 10]
        if known.sum() < FEWEST_CELLS:
            break
        usual = max(float(rows[:, 9] @ known / known.sum()), 1e-12)
        weight = known / (1 + rows[:, 9] / (4 * usual))  # Cauchy's: a lesion or a cut counts for little
        rows = rows[:, :9] * weight[:, None]
        curvature = (rows[:, :6].T @ squares).astype(float)[SQUARE].reshape(3, 3, 4, 4) * reach**2
        curvature = np.einsum("aik,ijkl,bjl->ab", changes, curvature, changes)
        force = np.einsum("aik,ik->a", changes, rows[:, 6:].T @ points) * reach
        if not rigid:
            prior = usual * known.sum() / _SAMPLES / _USUAL_STRAIN**2
            curvature[6:, 6:] += prior * np.eye(6)
            force[6:] -= prior * np.einsum("aij,ij->a", changes[6:, :, :3], _strain(matrix, frame))
        damping = 1e-4 * np.trace(curvature) + 1e-20
        step = np.linalg.solve(curvature + damping * np.eye(len(force)), force)
        # Unlike images make each step fall short, so one that goes on as the last did is lengthened.
        last = step + 0.5 * last if np.sum(step * last) >= 0 else 0.7 * step
        length = float(np.linalg.norm(last)) * reach
        change = np.vstack([np.tensordot(last / max(length / 1.5, 1), changes, 1), np.zeros(4)])
        matrix = matrix @ frame @ expm(change) @ np.linalg.inv(frame)
        if length < within:
            break
    return matrix


def _strain(matrix: Array, frame: Array) -> Array:
    """The logarithm of the matrix's stretch, in the axes of the *frame*."""
    axes = matrix[:3, :3] @ frame[:3, :3] / np.linalg.norm(frame[:3, 0])
    values, vectors = np.linalg.eigh(axes.T @ axes)
    return np.asarray(vectors * np.log(values) / 2 @ vectors.T)
