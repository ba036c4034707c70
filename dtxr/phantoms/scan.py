"""Scan a phantom: from its tissue to a dataset."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.kernels.fitting.model import design_matrix
from dtxr.kernels.jit import Array
from dtxr.model import checks, schemes
from dtxr.model.errors import GradientError, ParameterError, warn
from dtxr.model.gradients import GradientTable, clean_table
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, attrs_of, labels_of
from dtxr.ops.blocks import apply
from dtxr.phantoms import head, tracts
from dtxr.phantoms.tissue import Crossings, Tissue


class Design(NamedTuple):
    build: Callable[[Array, Array, float], Tissue]
    shape: tuple[int, int, int]
    extent: float  # mm along x


PHANTOMS = {
    "head": Design(head.head, (72, 84, 60), 162),
    "crossing": Design(tracts.crossing, (33, 33, 33), 66),
    "ring": Design(tracts.ring, (48, 48, 16), 96),
    "helix": Design(tracts.helix, (40, 40, 40), 80),
    "gap": Design(tracts.gap, (40, 20, 20), 80),
}


def phantom(
    name: Literal["head", "crossing", "ring", "helix", "gap"] = "head",
    *,
    snr: float | None = None,
    shape: int | tuple[int, int, int] | None = None,
    affine: ArrayLike | None = None,
    bvals: ArrayLike = 1000,
    bvecs: int | ArrayLike = 30,
    random_seed: int = 0,
    mixture: bool = False,
) -> xr.Dataset:
    """A synthetic scan whose tensors are known.

    The object is centred in the grid, scaled to fill it, and aligned with the world axes.

    Parameters
    ----------
    name
        ``"head"``: grey and white matter, ventricles, the corpus callosum, corticospinal tracts, cingula,
        and longitudinal bundles that cross them. ``"crossing"``: Westin's three orthogonal tracts.
        ``"ring"``, ``"helix"``: a curved tract about z. ``"gap"``: a tract along x with a disordered break.
    snr
        Add Rician noise with a standard deviation of 1000 / *snr*; tissue has an S0 of about 1000.
    shape, affine
        The number of voxels along i, j, k, and the matrix from those indices to world millimetres.
    bvals, bvecs
        A whole table, in s/mm² and world axes. Or one b-value and a number (or array) of directions,
        to which one b0 volume for every ten directions is added.
    random_seed
        Fixes the noise, which does not depend on chunking.
    mixture
        Where bundles cross, sum their signals, as a real scan does and the fibre models need. By default
        the signal is that of their mean tensor, which ``true_tensor`` holds in both cases.

    Returns
    -------
    xarray.Dataset
        A lazy ``dwi``, with ``true_tensor`` and ``labels`` (whose ``flag_meanings`` name the structures).
        ``attrs`` hold the object's ``phantom_center`` and sizes.
    """
    design = PHANTOMS[checks.choice("phantom", name, PHANTOMS)]
    size = np.array(
        [
            checks.integer("shape", n, 1, 1024)
            for n in checks.per_axis("shape", design.shape if shape is None else shape)
        ]
    )
    if affine is None:
        spacing = (
            design.extent / design.shape[0] * (np.prod(design.shape) / size.prod()) ** (1 / 3)
            if name == "head"
            else 2.0
        )
        affine = centred(size, spacing)
    grid, table = Grid.from_source(size, affine), table_of(bvals, bvecs)
    noise = 0.0 if snr is None else 1000 / checks.positive("snr", snr)
    random_seed = checks.integer("random_seed", random_seed)

    centre = grid.to_world((np.array(grid.shape[::-1]) - 1) / 2)
    points = points_of(grid) - centre
    tissue = design.build(points, grid.spacing * grid.shape[::-1], float(grid.spacing.min()))
    tensor = np.where(tissue.s0 > 0, tissue.tensor.T, np.nan).astype(np.float32).reshape(6, *grid.shape)
    legend = {
        "long_name": "structure",
        "flag_values": list(tissue.names),
        "flag_meanings": " ".join(tissue.names.values()),
    }
    facts = {
        f"phantom_{key}": np.asarray(value).tolist()
        for key, value in {"center": centre, **tissue.facts}.items()
    }
    ds = xr.Dataset(
        {
            "true_tensor": (("component", *SPACE), tensor, attrs_of("tensor")),
            "labels": (SPACE, tissue.labels.reshape(grid.shape), legend),
        },
        grid.coords() | table.coords() | labels_of("component"),
        recorded(
            facts,
            "phantom",
            name=name,
            snr=snr,
            shape=size,
            random_seed=random_seed,
            **({"mixture": True} if mixture else {}),
        ),
    )
    slab = {"z": max(1, 2**21 // (len(table.bvals) * grid.shape[1] * grid.shape[2]))}
    s0, slices = xr.Variable(SPACE, tissue.s0.reshape(grid.shape)), xr.Variable("z", np.arange(grid.shape[0]))
    kernel = partial(
        _signal,
        design=design_matrix(table.bvals, table.bvecs),
        noise=noise,
        random_seed=random_seed,
        crossings=tissue.crossings if checks.flag("mixture", mixture) else None,
    )
    inputs = {"tensor": ds["true_tensor"].variable.chunk(slab), "s0": s0, "map": slices}
    dwi = apply(kernel, inputs, ["dwi"], sizes={"volume": len(table.bvals)})["dwi"]
    return ds.assign(dwi=dwi)[["dwi", "true_tensor", "labels", "bvec"]]


def centred(size: Array, spacing: float) -> Array:
    """The affine of cubic voxels along the world's axes, about its origin."""
    return np.block([[spacing * np.eye(3), -spacing * (size[:, None] - 1) / 2], [np.zeros(3), 1]])


def points_of(grid: Grid) -> Array:
    """The world point of each voxel, (n, 3)."""
    return grid.to_world(np.indices(grid.shape).reshape(3, -1).T[:, ::-1])


def table_of(bvals: Any, bvecs: Any) -> GradientTable:
    vectors = schemes.directions(bvecs) if np.ndim(bvecs) == 0 else np.asarray(bvecs, float)
    if vectors.ndim != 2 or vectors.shape[1] != 3:
        raise GradientError(f"bvecs must be a number of directions or of shape (n, 3), not {vectors.shape}.")
    if np.ndim(bvals) == 0:
        baselines = max(1, len(vectors) // 10)
        bvals = np.repeat([0, checks.positive("bvals", bvals)], [baselines, len(vectors)])
        vectors = np.vstack([np.zeros((baselines, 3)), vectors])
    if np.shape(bvals) != (len(vectors),):
        raise ParameterError(f"bvals has {np.size(bvals)} values but bvecs has {len(vectors)} vectors.")
    table = clean_table(
        np.asarray(bvals, float), vectors, np.eye(3), name="bvecs", b0_threshold=None, b_scaling="auto"
    )
    keep = table.bvecs.any(axis=1) | (table.bvals <= table.b0_threshold)
    if not keep.all():
        if not table.bvecs.any():
            raise GradientError("Every vector in bvecs is zero. Pass directions, or their number.")
        warn(f"bvecs: left out volume(s) {np.flatnonzero(~keep).tolist()}, with a b-value but no direction.")
    return table.take(keep)


def _signal(
    tensor: Array,
    s0: Array,
    slices: Array,
    design: Array,
    noise: float,
    random_seed: int,
    crossings: Crossings | None,
) -> Array:
    """Westin (4), with each slice's noise drawn from a generator of its own."""
    signal = np.exp(np.einsum("vc,c...->v...", design[:, :6].astype(np.float32), np.nan_to_num(tensor)))
    if crossings is not None:
        own = crossings.points - int(slices[0, 0, 0]) * s0[0].size
        here = (own >= 0) & (own < s0.size)
        signal[(slice(None), *np.unravel_index(own[here], s0.shape))] = crossings.attenuation(
            design[:, :6], here
        )
    signal *= s0.astype(np.float32)
    for z, number in enumerate(slices[:, 0, 0].astype(int) if noise else ()):
        real, imaginary = noise * np.random.default_rng([random_seed, number]).standard_normal(
            (2, *signal[:, z].shape), np.float32
        )
        signal[:, z] = np.sqrt((signal[:, z] + real) ** 2 + imaginary**2)
    return np.asarray(signal)
