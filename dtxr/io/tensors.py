"""Open tensors that another program fitted."""

from functools import partial
from typing import Literal, cast

import numpy as np
import xarray as xr

from dtxr.io import dwimap
from dtxr.io.bids import metadata
from dtxr.io.conventions import CONVENTIONS
from dtxr.io.dwi import Frame
from dtxr.io.files import PathLike
from dtxr.io.formats import read_header
from dtxr.io.formats.header import ChunksLike, Header
from dtxr.io.images import placed_like, with_mask
from dtxr.kernels.fields import SQUARE, congruence
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import FRAMES
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import apply
from dtxr.ops.results import with_results

ConventionName = Literal["fsl", "mrtrix", "ants", "dipy", "nrrd", "bids"]

#: How many values a NRRD's tensor may have: six components or a full matrix, alone or after a confidence.
_NRRD_COUNTS = (6, 7, 9, 10)
_SAMPLE, _CLEAR_LEAD = 20_000, 0.1


def open_tensor(
    path: PathLike,
    *,
    convention: ConventionName | None = None,
    frame: Frame | None = None,
    like: xr.Dataset | xr.DataArray | None = None,
    mask: MapLike | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Open a tensor image lazily, converting its component order and frame to dtxr's.

    Parameters
    ----------
    path
        A NIfTI, NRRD or MRtrix image; in mm²/s, unless a BIDS sidecar gives other units.
    convention
        The program that wrote it. A NRRD, a .mif, a NIfTI with the symmetric-matrix intent (ANTs) and one
        with a BIDS sidecar say so themselves; a plain NIfTI with six volumes does not. DIPY writes those in
        two orders, so for ``"dipy"`` such a file is read at once, to see in which its tensors are positive.
    frame
        The axes that the components are in, if not the convention's own. DIPY's are those of the bvecs
        that it was given, which are taken to be FSL's.
    like
        Data whose grid the tensors must be on. They get exactly the same coordinates, so that the two
        combine without losing voxels to header rounding.
    mask, chunks
        As for `open_dwi`.

    Returns
    -------
    xarray.Dataset
        With ``tensor``. Voxels that are all zero, or of a confidence under 0.5, become NaN.
    """
    header = read_header(path)
    name = (
        checks.choice("convention", convention, CONVENTIONS)
        if convention is not None
        else _own_convention(header)
    )
    if header.gradients is not None and header.measurement_frame is not None:
        raise FileError(
            f"{header.path} is a diffusion-weighted series, not a tensor image. Use dtxr.open_dwi()."
        )
    if header.n_volumes not in (_NRRD_COUNTS if name == "nrrd" else [6]):
        raise FileError(f"{header.path} has {header.n_volumes} volumes, but a {name} tensor image has 6.")

    if header.tensor_convention == "ants" and name not in ("ants", "dipy"):
        warn(
            f"{header.path} is read as {name}, but its header says that the order is xx xy yy xz yz zz. "
            "If ANTs or DIPY wrote it, state convention='ants' or 'dipy'."
        )
    if name == "dipy":
        name = _dipys_order(header)
    scale = 1.0
    if name == "bids":
        keys = metadata(header.path)
        dwimap.check_tensor(keys, header.path)
        frame = frame or cast(Frame, dwimap.frame(keys, header.path))
        scale = dwimap.scale(keys, header.path)

    to_world = header.grid.frame(checks.choice("frame", frame or CONVENTIONS[name].frame, FRAMES))
    if name == "nrrd" and frame is None and header.measurement_frame is not None:
        to_world = header.measurement_frame
    matrix = scale * congruence(to_world)[:, CONVENTIONS[name].order] @ _components(header.n_volumes)
    stored = xr.Variable(("volume", *SPACE), header.array(np.float32, chunks))
    tensor = apply(partial(_converted, matrix=matrix.astype(np.float32)), {"dwi": stored}, ["tensor"])
    ds = with_results(
        xr.Dataset(coords=header.grid.coords()),
        tensor,
        "open_tensor",
        path=path,
        convention=name,
        frame=frame,
    )
    ds = with_mask(ds, mask, "tensor")
    if like is None:
        return ds
    placed = {key: placed_like(array, like, str(header.path), chunks) for key, array in ds.data_vars.items()}
    return xr.Dataset(placed, attrs=ds.attrs)


def _own_convention(header: Header) -> str:
    if header.tensor_convention is None and header.measurement_frame is not None:
        if header.gradients is None and header.n_volumes in _NRRD_COUNTS:
            warn(
                f"{header.path} has no axis of a kind such as 3D-symmetric-matrix, so its values may not be "
                "tensors in NRRD's order. They are read as such; state convention='nrrd' to agree."
            )
        return "nrrd"
    if header.tensor_convention is None:
        if dwimap.is_tensor(metadata(header.path)):
            return "bids"
        raise FileError(
            f"{header.path} does not say in which order and axes it holds tensors, and a wrong guess would "
            f"look plausible. Pass convention=, one of {', '.join(CONVENTIONS)}."
        )
    mirrored = np.linalg.det(header.affine[:3, :3]) > 0
    if header.tensor_convention == "ants" and mirrored and not header.description.startswith("dtxr"):
        warn(
            f"{header.path} is read as ANTs writes tensors. "
            "dipy_fit_dti writes the same header over mirrored axes; state convention='ants' or 'dipy'."
        )
    return header.tensor_convention


def _dipys_order(header: Header) -> str:
    """DIPY's library gives the lower triangle; its command writes FSL's order unless told --nifti_tensor.

    The two swap yy and xz, and few tensors stay positive under that.
    """
    if header.tensor_convention == "ants" or header.description.startswith("dtxr"):
        return "dipy"
    stored = header.array(np.float32).compute(scheduler="synchronous").reshape(6, -1)
    telling = np.flatnonzero(np.isfinite(stored).all(axis=0) & (stored[2] != stored[3]))
    if not len(telling):
        return "dipy"
    sample, positive = stored[:, telling[:: 1 + len(telling) // _SAMPLE]], {}
    for name in ("dipy", "fsl"):
        values = np.linalg.eigvalsh(sample[np.argsort(CONVENTIONS[name].order)].T[:, SQUARE].astype(float))
        positive[name] = np.mean(values[:, 0] >= -1e-5 * values[:, 2])
    found = (
        f"{header.path}: {positive['dipy']:.0%} of the tensors are positive in DIPY's order, and "
        f"{positive['fsl']:.0%} in FSL's, which dipy_fit_dti writes without --nifti_tensor."
    )
    if positive["fsl"] > positive["dipy"] + _CLEAR_LEAD:
        warn(f"{found} FSL's is used; state convention='fsl' to agree.")
        return "fsl"
    if positive["dipy"] <= positive["fsl"] + _CLEAR_LEAD:
        warn(f"{found} That decides nothing, and DIPY's is used. For the other, state convention='fsl'.")
    return "dipy"


def _components(count: int) -> Array:
    """The matrix that takes a voxel's values to six components. A full matrix gives its symmetric part."""
    places = np.arange(6) if count < 9 else np.ravel(SQUARE)
    picks = np.arange(6)[:, None] == places
    return np.pad(picks / picks.sum(axis=1, keepdims=True), [(0, 0), (count - len(places), 0)])


def _converted(stored: Array, matrix: Array) -> Array:
    tensor = np.einsum("cv,v...->c...", matrix, stored)
    present = tensor.any(axis=0) & (stored[0] >= 0.5 if len(stored) in (7, 10) else True)
    return np.where(present, tensor, np.float32(np.nan))
