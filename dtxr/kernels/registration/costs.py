"""What a registration minimises, as the normal equations of each cell of a level."""

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, KNOWN, VALUE
from dtxr.kernels.registration.forces import add_torque, normals
from dtxr.kernels.registration.information import Information
from dtxr.kernels.registration.level import FEWEST_CELLS, Level

#: What each channel counts for: the outline, FA, MD and the five of the deviatoric.
_WEIGHTS = np.array([0, 0.1, 1.5, 1.2, 0.6, 0.6, 0.6, 0.6, 0.6])


def squared_differences(level: Level, torque: bool) -> Array:
    """Of all channels."""
    rows = normals(level.fixed, level.moved, _WEIGHTS, 0.5, level.cells)
    if torque and level.fixed.shape[3] > DEVIATORIC:
        add_torque(rows, level.stress, level.moved, _WEIGHTS[DEVIATORIC], level.cells)
    return rows


def mutual_information(level: Level, torque: bool) -> Array:
    """Of the values, in the moving brain."""
    cells = level.cells
    fixed, moved = (image.reshape(-1, image.shape[3])[cells.flat] for image in (level.fixed, level.moved))
    weight = (2 * moved[:, INSIDE] * moved[:, KNOWN] * fixed[:, KNOWN] - 1).clip(0)
    goal, both = level.moved.copy(), weight > 0
    if both.sum() >= FEWEST_CELLS:
        values = moved[both, VALUE]
        slopes = Information(fixed[both, VALUE], values)(values)[1]
        # Fisher's scoring: the slope over its mean square is the gap that least squares would close.
        gaps = slopes / max(both.sum() * (slopes**2).mean(), 1e-20)
        goal.reshape(-1, goal.shape[3])[cells.flat[both], VALUE] += gaps
    rows = normals(goal, level.moved, np.array([0, 0, 1, 0]), 0, cells)
    rows[:, 10] = weight
    return rows
