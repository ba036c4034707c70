"""How well a direction field lines up with the shapes that it draws (after Schilling et al. 2019)."""

import numpy as np

from dtxr.kernels.jit import Array

_DISTANCES = (-4.0, -2.0, 2.0, 4.0)  # in voxels


def coherence(directions: Array, weight: Array, voxels: Array, to_index: Array) -> Array:
    """For each of *voxels* (n, 3; z, y, x): whether stepping along its direction finds the same direction.

    *directions* is (3, z, y, x), and *to_index* takes one to a step along z, y, x. Mirroring the whole
    field leaves the angles between its directions alone, but sends the steps off the tracts.
    """
    own = directions[(slice(None), *voxels.T)]
    steps = np.einsum("ij,jn->ni", to_index, own)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    score = np.zeros(len(voxels))
    for distance in _DISTANCES:
        there = np.rint(voxels + distance * steps).astype(int)
        inside = ((there >= 0) & (there < weight.shape)).all(axis=1)
        index = tuple(np.where(inside[:, None], there, 0).T)
        score += inside * weight[index] * (own * directions[(slice(None), *index)]).sum(axis=0) ** 8
    return np.asarray(score * weight[tuple(voxels.T)] / len(_DISTANCES))
