"""Open ODFs and peaks that another program found."""

from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from dtxr.io import dwimap
from dtxr.io.bids import metadata
from dtxr.io.dwi import Frame
from dtxr.io.files import PathLike
from dtxr.io.formats import read_header, stem_of
from dtxr.io.formats.header import ChunksLike, Header
from dtxr.io.images import placed_like, with_mask
from dtxr.kernels.fibers.harmonics import MAX_ORDER, count_of, order_of
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import FileError
from dtxr.model.grid import FRAMES
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import apply
from dtxr.ops.fibers.variables import gfa_of
from dtxr.ops.results import with_results


def open_odf(
    path: PathLike,
    *,
    like: xr.Dataset | xr.DataArray | None = None,
    mask: MapLike | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Open an image of spherical harmonics lazily, such as the output of MRtrix3's ``dwi2fod``.

    They must be in MRtrix3's basis and in world axes. DIPY's are by default in neither, and an image does not
    show that.

    Parameters
    ----------
    path
        A NIfTI or MRtrix image with a volume for each coefficient: 6, 15, 28, 45, … 153.
    like, mask, chunks
        As for `open_tensor`.

    Returns
    -------
    xarray.Dataset
        With ``odf`` and ``gfa``. Voxels that are all zero become NaN.
    """
    header = _header(path, "spherical harmonics")
    if not order_of(count := header.n_volumes):
        counts = [count_of(order) for order in range(2, MAX_ORDER + 1, 2)]
        how = "Use dtxr.open_image()." if count == 1 else "For peaks use dtxr.open_peaks()."
        raise FileError(
            f"{header.path} has {count} volume(s), but the even spherical harmonics of an ODF take one of "
            f"{checks.listed(counts)}. {how}"
        )
    dwimap.check_harmonics(metadata(header.path), header.path)
    if header.measurement_frame is not None and not np.allclose(header.measurement_frame, np.eye(3)):
        raise FileError(
            f"{header.path} has a measurement frame or a space other than RAS, so the axes of its harmonics "
            "are unknown. Save them as NIfTI or .mif, in world axes."
        )
    stored = xr.Variable(("coefficient", *SPACE), header.array(np.float32, chunks))
    odf = apply(_present, {"odf": stored}, ["odf"])["odf"]
    empty = xr.Dataset(coords=header.grid.coords() | {"coefficient": np.arange(count)})
    ds = with_results(empty, {"odf": odf, "gfa": gfa_of(odf)}, "open_odf", path=path)
    return _placed(with_mask(ds, mask, "odf"), like, header, chunks)


def open_peaks(
    path: PathLike,
    *,
    frame: Frame | None = None,
    like: xr.Dataset | xr.DataArray | None = None,
    mask: MapLike | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Open an image of peaks lazily, such as the output of MRtrix3's ``sh2peaks``.

    Parameters
    ----------
    path
        A NIfTI, NRRD or MRtrix image with three volumes for each peak: a vector whose length is its weight.
    frame
        The axes that the vectors are in. By default the world's, as in MRtrix3, unless a NRRD's header or a
        BIDS sidecar names others. FSL's vectors need ``"fsl"``.
    like, mask, chunks
        As for `open_tensor`.

    Returns
    -------
    xarray.Dataset
        With ``peak_direction`` and ``peak_weight``, strongest first. A vector that is zero or NaN is no peak.
    """
    header = _header(path, "peaks")
    if header.n_volumes % 3:
        raise FileError(
            f"{header.path} has {header.n_volumes} volume(s), but an image of peaks has three for each peak. "
            "For spherical harmonics use dtxr.open_odf()."
        )
    if dwimap.check_vectors(keys := metadata(header.path), header.path):
        frame = frame or cast(Frame, dwimap.frame(keys, header.path))
    to_world = header.grid.frame(checks.choice("frame", frame or "world", FRAMES))
    if frame is None and header.measurement_frame is not None:
        to_world = header.measurement_frame
    stored = xr.Variable(("volume", *SPACE), header.array(np.float32, chunks))
    peaks = apply(
        partial(_peaks, to_world=to_world),
        {"dwi": stored},
        ["peak_direction", "peak_weight"],
        sizes={"peak": header.n_volumes // 3},
    )
    ds = with_results(xr.Dataset(coords=header.grid.coords()), peaks, "open_peaks", path=path, frame=frame)
    return _placed(with_mask(ds, mask, "peak_weight"), like, header, chunks)


def _header(path: PathLike, wanted: str) -> Header:
    header = read_header(path)
    if header.gradients is not None or header.path.with_name(stem_of(header.path.name) + ".bval").exists():
        raise FileError(
            f"{header.path} has a gradient table, so it is a scan, not {wanted}. Use dtxr.open_dwi()."
        )
    if header.tensor_convention not in (None, "mrtrix"):  # any .mif may hold tensors
        raise FileError(f"{header.path} holds tensors, by its header, not {wanted}. Use dtxr.open_tensor().")
    return header


def _placed(
    ds: xr.Dataset, like: xr.Dataset | xr.DataArray | None, header: Header, chunks: ChunksLike
) -> xr.Dataset:
    if like is None:
        return ds
    placed = {key: placed_like(array, like, str(header.path), chunks) for key, array in ds.data_vars.items()}
    return xr.Dataset(placed, attrs=ds.attrs)


def _present(odf: Array) -> Array:
    return np.where(odf.any(axis=0) & np.isfinite(odf).all(axis=0), odf, np.float32(np.nan))


def _peaks(stored: Array, to_world: Array) -> tuple[Array, Array]:
    vectors = np.einsum("ij,pj...->pi...", to_world, stored.reshape(-1, 3, *stored.shape[1:]))
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    lengths[~np.isfinite(lengths) | (lengths == 0)] = np.nan
    order = np.argsort(-lengths, axis=0, kind="stable")  # NaN comes last
    return np.take_along_axis(vectors / lengths, order, 0), np.take_along_axis(lengths, order, 0)[:, 0]
