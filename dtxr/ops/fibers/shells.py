"""Which volumes an ODF is made from, and the order that they support."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from dtxr.kernels.fibers.harmonics import basis, count_of
from dtxr.kernels.fibers.odf import Volumes
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import GradientError
from dtxr.model.gradients import GradientTable, different

#: Below order 4 an ODF says no more than a tensor. Above 8 it mostly shows noise.
LEAST_ORDER, USUAL_ORDER = 4, 8
#: Of the harmonics of the least order. Even schemes have 1 to 3, and the most uneven in clinical use 100.
_MAX_CONDITION = 300
#: The squared radius of the smallest lattice that shows crossings, in its steps: 123 nodes.
_LEAST_LATTICE = 9


class Shell(NamedTuple):
    b: float
    volumes: Volumes
    directions: Array

    def supports(self, order: int) -> bool:
        """There must be a volume for each coefficient. Regularisation makes up for a tenth that repeat."""
        return count_of(order) <= min(len(self.directions), different(self.directions) / 0.9)

    @property
    def order(self) -> int:
        """The highest usual one that it supports; 0 if none will do."""
        orders = [order for order in range(LEAST_ORDER, USUAL_ORDER + 1, 2) if self.supports(order)]
        spread = orders and np.linalg.cond(basis(self.directions, LEAST_ORDER)) < _MAX_CONDITION
        return max(orders) if spread else 0


class Lattice(NamedTuple):
    volumes: Volumes
    nodes: Array  # of the b0 volumes, then of the others

    @property
    def order(self) -> int:
        """The harmonics above it hold next to nothing of the outermost plane waves."""
        return 10 if np.linalg.norm(self.nodes, axis=1).max() < 4.5 else 12


def _baseline(table: GradientTable, method: str) -> Array:
    if not (low := np.flatnonzero(table.bvals <= table.b0_threshold)).size:
        raise GradientError(
            f"method={method!r} needs a b0 volume, but the scan has {table.describe()}. If its lowest "
            "b-value stands for b0, pass b0_threshold= when you open it."
        )
    return low


def shell_for(table: GradientTable, wanted: Any, method: str, *, needs_b0: bool = True) -> Shell:
    """The shell near *wanted*; by default the highest of those that support the highest order."""
    baseline = _baseline(table, method) if needs_b0 else np.zeros(0, int)
    usable, index = (table.bvals > table.b0_threshold) & table.bvecs.any(axis=1), table.shell_index
    groups = [np.flatnonzero(usable & (index == shell)) for shell in np.unique(index[usable])]
    shells = [Shell(float(table.bvals[g].mean()), Volumes(baseline, g), table.bvecs[g]) for g in groups]
    if wanted is not None:
        b = checks.positive("shell", wanted)
        shells = sorted((s for s in shells if abs(s.b - b) <= 0.1 * b), key=lambda s: abs(s.b - b))[:1]
        if not shells:
            raise GradientError(f"There is no shell near b={b:g}. The scan has {table.describe()}.")
    elif _is_lattice(table):
        raise GradientError(
            f"method={method!r} takes one shell, but the scan lies on a lattice in q-space. Use method='dsi'."
        )
    best = max(shells, key=lambda shell: (shell.order, shell.b), default=None)
    if best is None or not best.order:
        uneven = best is not None and len(best.directions) >= count_of(LEAST_ORDER)
        raise GradientError(
            f"method={method!r} needs a shell of {count_of(LEAST_ORDER)} different directions or more, "
            f"spread over the sphere; {count_of(USUAL_ORDER)} or more are better. The scan has "
            f"{table.describe()}"
            + (", but too many of them are repeated or lie close together." if uneven else ".")
        )
    return best


def lattice_of(table: GradientTable) -> Lattice:
    """The volumes on a cubic lattice in q-space, out to the last radius at which it is whole."""
    baseline = _baseline(table, "dsi")
    used = np.flatnonzero((table.bvals > table.b0_threshold) & table.bvecs.any(axis=1))
    needs = (
        "method='dsi' needs a cubic lattice in q-space, whole or halved, that reaches 3 steps or more from "
        "its centre: 61 directions and b-values at least."
    )
    if (nodes := _nodes(np.sqrt(table.bvals[used, None]) * table.bvecs[used])) is None:
        raise GradientError(
            f"{needs} The scan has {table.describe()}. For shells, use method='csd' or 'csa'."
        )
    have, reach = set(map(tuple, np.vstack([nodes, -nodes]).tolist())), int(np.abs(nodes).max()) + 1
    lacking = [n for n in itertools.product(range(-reach, reach + 1), repeat=3) if any(n) and n not in have]
    gap = min(lacking, key=lambda node: np.dot(node, node))
    inside = (nodes**2).sum(axis=1) < np.dot(gap, gap)
    if np.dot(gap, gap) <= _LEAST_LATTICE or inside.mean() < 0.5:
        b = table.bvals[used].sum() / (nodes**2).sum() * np.dot(gap, gap)
        raise GradientError(f"{needs} This one lacks the node {gap}, at b={b:.0f}.")
    return Lattice(Volumes(baseline, used[inside]), np.vstack([np.zeros((len(baseline), 3)), nodes[inside]]))


def _is_lattice(table: GradientTable) -> bool:
    try:
        lattice_of(table)
    except GradientError:
        return False
    return True


def _nodes(q: Array) -> Array | None:
    """Whole coordinates for the points *q*, if they lie on a cubic lattice, however that is turned."""
    length = np.linalg.norm(q, axis=1)
    if len(q) < 3:
        return None
    first = q[length < 1.2 * length.min()]
    second = first[np.abs(first @ first[0]).argmin()]
    steps = np.array([first[0], second, np.cross(first[0], second) / length.min()])
    if abs(np.linalg.det(steps)) < 0.5 * length.min() ** 3 or length.max() > 12 * length.min():
        return None
    for reach in (2.1, 3.1, 12):  # a scanner's b-values are rounded, so the steps are refined outwards
        near = length <= reach * length.min()
        steps = np.linalg.lstsq(np.rint(q[near] @ np.linalg.pinv(steps)), q[near])[0]
    exact = q @ np.linalg.pinv(steps)
    return np.rint(exact).astype(int) if np.abs(exact - np.rint(exact)).max() < 0.25 else None
