"""A head, drawn in coordinates that run from −1 to 1 across the grid."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from dtxr.kernels.jit import Array
from dtxr.phantoms.tissue import FLUID, GREY, IDENTITY, Tissue, edge, fibre

_BRAIN = np.array([0.80, 0.88, 0.80])


def _callosum() -> list[Array]:
    """Arcs between the hemispheres, fanning from the frontal pole over the top to the occipital pole."""
    fibres = []
    for angle in np.radians(np.linspace(-12, 192, 44)):
        middle = np.array([0, 0.36 * np.cos(angle), 0.02 + 0.22 * np.sin(angle)])
        outward = np.array([0, np.cos(angle), np.sin(angle)])
        bend = [(0, 0), (0.12, 0.02), (0.24, 0.13), (0.29, 0.33)]
        right = [middle + [x, 0, 0] + out * outward for x, out in bend]
        fibres.append(np.array([*(point * [-1, 1, 1] for point in right[:0:-1]), *right]))
    return fibres


def _corticospinal() -> list[Array]:
    return [
        np.array(
            [
                (0.07, -0.08, -0.74),
                (0.13, -0.05 + 0.1 * fan, -0.42),
                (0.29, -0.03 + 0.4 * fan, -0.05),
                (0.36, -0.04 + 0.75 * fan, 0.25),
                (0.40, -0.06 + fan, 0.55),
            ]
        )
        for fan in np.linspace(-0.28, 0.28, 13)
    ]


def _cingulum() -> list[Array]:
    angles = np.radians(np.linspace(-10, 200, 9))
    return [np.column_stack([np.full(9, 0.085), 0.50 * np.cos(angles), 0.02 + 0.37 * np.sin(angles)])]


def _longitudinal() -> list[Array]:
    upper = [(0.38, 0.50, 0.14), (0.44, 0.2, 0.24), (0.46, -0.15, 0.24), (0.42, -0.48, 0.10)]
    lower = [(0.48, 0.36, -0.26), (0.50, 0.0, -0.18), (0.46, -0.35, -0.10), (0.32, -0.66, -0.04)]
    return [np.array(upper), np.array(lower)]


def _bundle(
    u: Array, fibres: list[Array], radius: float, softness: float, extent: Array
) -> tuple[Array, Array]:
    """The share and the world direction of a bundle, from the nearest point on its fibres."""
    along = np.linspace(0, 1, 120)
    splines = [make_interp_spline(np.linspace(0, 1, len(knots)), knots) for knots in fibres]
    tree = KDTree(np.concatenate([spline(along) for spline in splines]))
    tangents = np.concatenate([spline(along, 1) for spline in splines])
    distance, nearest = tree.query(u, distance_upper_bound=radius + softness)
    return edge(radius - np.minimum(distance, 9), softness), tangents[nearest % tree.n] * extent


def head(points: Array, extent: Array, voxel: float) -> Tissue:
    """Cortex, white matter, ventricles and the major bundles, with nothing around them."""
    u = 2 * points / extent
    x, y, z = u.T
    softness = 2 * voxel / extent.max()
    depth = 0.8 * (
        1 - np.linalg.norm(u / _BRAIN * np.column_stack([1 + 0.12 * y, *np.ones((2, len(u)))]), axis=1)
    )
    folds = (
        np.sin(17 * x * np.sign(x) + 3 * np.sin(7 * y))
        + np.sin(19 * y + 3 * np.sin(6 * z))
        + np.sin(16 * z + 2 * np.sin(8 * np.abs(x)))
    )
    from_fissure = np.where(np.hypot(y / 0.44, (z - 0.02) / 0.31) > 1, np.abs(x), 1) + (z < -0.25)

    tissue = Tissue.uniform(len(u), s0=0)
    tissue.paint("grey_matter", (depth > 0).astype(float), GREY * IDENTITY, 1200)
    white = edge(np.minimum(depth - 0.13 + 0.045 * folds, from_fissure - 0.07), softness) * (depth > 0.03)
    tissue.paint("white_matter", white, fibre(points * [1, 1, 0.8] + 1e-9, 1.05e-3, 0.62e-3), 950)
    nuclei = np.linalg.norm(
        (np.column_stack([np.abs(x), y, z]) - [0.12, -0.04, -0.14]) / [0.14, 0.26, 0.15], axis=1
    )
    tissue.paint("deep_grey_matter", edge(0.15 * (1 - nuclei), softness), GREY * IDENTITY, 1100)

    bundles = {"corpus_callosum": _bundle(u, _callosum(), 0.055, softness, extent)}
    for name, fibres, radius in [
        ("corticospinal", _corticospinal(), 0.06),
        ("cingulum", _cingulum(), 0.045),
        ("longitudinal", _longitudinal(), 0.06),
    ]:
        for side, sign in (("left", -1), ("right", 1)):
            bundles[f"{name}_{side}"] = _bundle(
                u, [f * [sign, 1, 1] for f in fibres], radius, softness, extent
            )
    tissue.paint_bundles(
        {name: (share * (depth > 0), direction) for name, (share, direction) in bundles.items()}, 900
    )

    horn = np.column_stack([np.abs(x) - 0.07 - 0.9 * (y - 0.06) ** 2, y, z - 0.10 + 1.3 * y**2])
    tissue.paint(
        "ventricles",
        edge(0.06 * (1 - np.linalg.norm(horn / [0.065, 0.29, 0.065], axis=1)), softness),
        FLUID * IDENTITY,
        2400,
    )
    return tissue
