"""Hand results back to other programs."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from dtxr.io.conventions import CONVENTIONS
from dtxr.io.exported import Image, images_of
from dtxr.io.files import PathLike, as_path, writing
from dtxr.io.formats import mif, nifti, nrrd
from dtxr.io.tensors import ConventionName
from dtxr.kernels.fibers.harmonics import order_of
from dtxr.kernels.fields import congruence
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, FileError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.model.variables import BLANK
from dtxr.ops.inputs import single_volume
from dtxr.ops.measures import eigen, shape_measures

_DTIFIT = {"fa": "FA", "md": "MD", "mode": "MO", "s0": "S0"} | {
    f"{a}{n}": f"{a.upper()}{n}" for a in "lv" for n in "123"
}


@shown
def export(
    ds: xr.Dataset,
    folder: PathLike,
    *,
    convention: ConventionName = "fsl",
    format: Literal["mif"] | None = None,
    prefix: str = "dti",
    overwrite: bool = False,
) -> list[Path]:
    """Compute the dataset's maps, vectors and tensors and write them as another program would.

    The files have the source's own grid and axis order, with 0 for NaN, for infinity and outside the mask.
    A p-value of `glm` is 1 where nothing was tested.
    Eigenvalues and eigenvectors become ``l1`` … ``v3``. The signal and posterior samples are not written.

    For ``"mrtrix"`` and ``"bids"``, ``odf`` is written in MRtrix3's basis, and ``peaks`` has three volumes
    for each peak: a vector as long as its weight. Where there is none, MRtrix3's has NaN. The other
    conventions get a vector image for each peak, and no ``odf``.

    Parameters
    ----------
    folder
        Made if it is missing.
    convention
        Decides the order and frame of tensors and vectors. ``"fsl"`` also gives all of dtifit's files under
        its names; ``"nrrd"`` writes NRRD for 3D Slicer and teem; ``"bids"`` adds JSON sidecars.
    format
        ``"mif"`` writes MRtrix3's own format in place of NIfTI. It needs ``convention="mrtrix"``.
    prefix
        How each file name starts; for ``"bids"``, the scan's entities, as in ``"sub-01"``.
    overwrite
        Replace files that exist. Otherwise nothing is written if any does.

    Returns
    -------
    list of pathlib.Path
        The images written.
    """
    checks.choice("convention", convention, CONVENTIONS)
    if format is not None and (checks.choice("format", format, ["mif"]) and convention != "mrtrix"):
        raise ParameterError(
            f"A .mif is read in MRtrix3's convention, not {convention}. Pass convention='mrtrix'."
        )
    if not isinstance(prefix, str) or re.search(r"[/\\]", prefix):
        raise ParameterError(
            f"prefix is the start of a file name, so it cannot be {prefix!r}. Put folders in folder=."
        )
    grid = Grid.of(ds)
    if convention == "fsl" and "tensor" in ds:
        ds = shape_measures(eigen(ds), ["fa", "md", "mode"])
    images = list(images_of(ds, convention))
    if not images:
        raise DatasetError("export() found no map to write. Call .dti.fit() first.")
    name_of, write = _WRITERS.get(format or convention, (_plain_name, _write_nifti))
    paths = [
        as_path(folder) / name_of(prefix, re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", image.name))
        for image in images
    ]
    if len({path.name.lower() for path in paths}) < len(paths):
        raise DatasetError(
            f"Two of the variables {[image.name for image in images]} would get one file name. Rename one."
        )
    files = [*paths, *map(_sidecar_of, paths)] if convention == "bids" else paths
    if not checks.flag("overwrite", overwrite) and (taken := [file for file in files if file.exists()]):
        raise FileError(
            f"{taken[0]} exists. Pass overwrite=True to replace it, or choose another folder or prefix."
        )

    from_world = np.linalg.inv(grid.frame(CONVENTIONS[convention].frame))
    matrices = {"vector": from_world, "tensor": congruence(from_world)[CONVENTIONS[convention].order]}
    lazy = {
        i: single_volume(image.array, "export", *image.array.dims[: image.kind != "scalar"])
        for i, image in enumerate(images)
    }
    computed = xr.Dataset(
        {i: ([f"{i}_{n}" for n in range(data.ndim)], data) for i, data in lazy.items()}
    ).compute()
    for path, image, array in zip(paths, images, computed.values(), strict=True):
        blank = ds.get(image.name, array).attrs.get(BLANK, 0)
        blank = np.nan if image.kind == "peaks" and convention == "mrtrix" else blank
        data = (
            array.values.astype(np.uint8)
            if array.dtype == bool
            else np.nan_to_num(array.values, nan=blank, posinf=0, neginf=0)
        )
        data = data.astype(np.float32) if data.dtype == np.float16 else data
        if image.kind in matrices:
            dtype = np.result_type(data.dtype, np.float32)
            data = np.einsum("ij,j...->i...", matrices[image.kind], data).astype(dtype)
        write(path, data, grid, image, convention)
    return paths


def _plain_name(prefix: str, name: str, ending: str = ".nii.gz") -> str:
    return f"{prefix}_{name}{ending}" if prefix else name + ending


def _write_nifti(path: Path, data: Array, grid: Grid, image: Image, convention: str) -> None:
    with writing(path) as partial:
        nifti.write(partial, data, grid, symmetric_matrix=convention == "ants" and image.kind == "tensor")


def _write_mif(path: Path, data: Array, grid: Grid, image: Image, convention: str) -> None:
    with writing(path) as partial:
        mif.write(partial, data, grid)


def _write_nrrd(path: Path, data: Array, grid: Grid, image: Image, convention: str) -> None:
    if image.kind == "tensor":
        data = np.concatenate([data.any(axis=0, keepdims=True).astype(np.float32), data])
    kinds = {"tensor": "3D-masked-symmetric-matrix", "vector": "3-vector", "channels": "RGB-color"}
    with writing(path) as partial:
        nrrd.write(partial, data, grid, kind=kinds.get(image.kind, "list"))


def _bids_name(prefix: str, name: str) -> str:
    """After the draft of BIDS extension proposal 16."""
    parameter = "diffusivity" if name == "tensor" else re.sub("[^A-Za-z0-9]", "", name)
    model = _bids_model(name)[0]
    return _plain_name(
        prefix, "desc-brain_mask" if name == "mask" else f"model-{model}_param-{parameter}_dwimap"
    )


def _bids_model(name: str) -> tuple[str, str]:
    """Its label and its description."""
    if name in ("odf", "gfa"):
        return "odf", "Orientation Distribution Function"
    if re.fullmatch(r"peaks|(peak|posterior)_(direction|weight|cone)\d*", name):
        return "fibers", "Fibre Directions"
    return "tensor", "Diffusion Tensor"


def _write_bids(path: Path, data: Array, grid: Grid, image: Image, convention: str) -> None:
    _write_nifti(path, data, grid, image, convention)
    attrs = image.array.attrs
    sidecar: dict[str, Any] = {"Description": attrs.get("long_name", image.name)}
    model = {"Description": _bids_model(image.name)[1]}
    sidecar |= {"Type": "Brain"} if image.name == "mask" else {"Model": model}
    if attrs.get("units", "1") != "1":
        sidecar["Units"] = re.sub(r"(?<=m)(?=\d)", "^", str(attrs["units"]))
    if image.kind != "scalar":
        sidecar["OrientationEncoding"] = _orientation_encoding(data, image)
    with writing(_sidecar_of(path)) as partial:
        partial.write_text(json.dumps(sidecar, indent=2) + "\n")


def _sidecar_of(image: Path) -> Path:
    return image.with_name(image.name.removesuffix(".nii.gz") + ".json")


def _orientation_encoding(data: Array, image: Image) -> dict[str, Any]:
    """Every image of four dimensions must have one, even if it holds no directions."""
    axes = {"EncodingAxis": 3, "Reference": "xyz"}
    if image.kind == "tensor":
        return {**axes, "Type": "tensor", "TensorRank": 2}
    if image.kind == "harmonics":
        basis = {"SphericalHarmonicBasis": "mrtrix3", "SphericalHarmonicDegree": order_of(len(data))}
        return {**axes, "Type": "sh", **basis}
    if image.kind == "peaks":
        return {**axes, "Type": "3vector", "FillValue": 0.0}
    if image.kind == "vector":
        lengths = np.linalg.norm(data, axis=0)
        unit = np.allclose(lengths[lengths > 0], 1, atol=1e-3)
        return {**axes, "Type": "unit3vector" if unit else "3vector", "FillValue": 0.0}
    if image.kind == "channels" and image.name != "shape_color":
        return {**axes, "Type": "dec"}
    return {"Type": "scalar"}


#: How a convention or format names and writes a file, where that is not plain NIfTI.
_WRITERS: dict[str, tuple[Callable[[str, str], str], Callable[..., None]]] = {
    "fsl": (lambda prefix, name: _plain_name(prefix, _DTIFIT.get(name, name)), _write_nifti),
    "nrrd": (lambda prefix, name: _plain_name(prefix, name, ".nrrd"), _write_nrrd),
    "mif": (lambda prefix, name: _plain_name(prefix, name, ".mif"), _write_mif),
    "bids": (_bids_name, _write_bids),
}
