"""The table of variables: it labels results, checks inputs and fills the manual."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dtxr.kernels.fitting import model as bits
from dtxr.model.errors import DatasetError

SPACE = ("z", "y", "x")
DIFFUSIVITY = "mm2/s"

#: The labels along the dimensions of fixed length.
LABELS: dict[str, tuple[Any, ...]] = {
    "component": ("xx", "xy", "xz", "yy", "yz", "zz"),
    "axis": ("x", "y", "z"),
    "eigen": (1, 2, 3),
    "channel": ("red", "green", "blue"),
}

FLAGS = {
    "not_positive_definite": bits.NOT_POSITIVE_DEFINITE,
    "samples_dropped": bits.SAMPLES_DROPPED,
    "fit_failed": bits.FIT_FAILED,
    "outliers_rejected": bits.OUTLIERS_REJECTED,
    "constrained": bits.CONSTRAINED,
}


@dataclass(frozen=True)
class Spec:
    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()  # those that come before z, y, x
    dtype: str = "float32"
    made_by: str = "shape_measures"


VARIABLES = {
    "dwi": Spec("diffusion-weighted signal", dims=("volume",), made_by="open_dwi"),
    "mask": Spec("brain mask", dtype="bool", made_by="auto_mask"),
    "adc": Spec("apparent diffusion coefficient", DIFFUSIVITY, made_by="adc"),
    "tensor": Spec("diffusion tensor", DIFFUSIVITY, ("component",), made_by="fit"),
    "s0": Spec("signal without diffusion weighting", made_by="fit"),
    "flags": Spec("quality flags", dtype="uint8", made_by="fit"),
    "outliers": Spec("number of samples rejected as outliers", dtype="uint16", made_by="fit"),
    "residual": Spec("root mean square residual of the signal", made_by="fit"),
    "slice_residual": Spec("root mean square residual by volume and slice", dims=("volume",), made_by="fit"),
    "eigenvalues": Spec("eigenvalues", DIFFUSIVITY, ("eigen",), made_by="eigen"),
    "eigenvectors": Spec("eigenvectors", dims=("eigen", "axis"), made_by="eigen"),
    "cl": Spec("linear measure"),
    "cp": Spec("planar measure"),
    "cs": Spec("spherical measure"),
    "ca": Spec("anisotropy measure"),
    "fa": Spec("fractional anisotropy"),
    "ra": Spec("relative anisotropy"),
    "md": Spec("mean diffusivity", DIFFUSIVITY),
    "ad": Spec("axial diffusivity", DIFFUSIVITY),
    "rd": Spec("radial diffusivity", DIFFUSIVITY),
    "mode": Spec("mode of anisotropy"),
    "trace": Spec("trace", DIFFUSIVITY),
    "norm": Spec("Frobenius norm", DIFFUSIVITY),
    "lattice_index": Spec("lattice index", made_by="macrostructure"),
    "structural_similarity": Spec("structural similarity", made_by="macrostructure"),
    "organization": Spec("fibre-tract organisation", made_by="macrostructure"),
    "blurred_similarity": Spec("similarity to the blurred tensor", made_by="macrostructure"),
    "anisotropy_index": Spec("anisotropy index", made_by="macrostructure"),
    "deviatoric": Spec("deviatoric tensor", DIFFUSIVITY, ("component",), made_by="macrostructure"),
    "direction_color": Spec("direction colour", dims=("channel",), made_by="colors"),
    "shape_color": Spec("shape colour", dims=("channel",), made_by="colors"),
    "arrival_time": Spec("arrival time of the front", "s^0.5", made_by="connectivity"),
    "connectivity_index": Spec("least fibre alignment along the path", made_by="connectivity"),
    "path_direction": Spec("way back to the seed", dims=("axis",), made_by="connectivity"),
    "concentration": Spec("share of the heat or the walkers", made_by="connectivity"),
    "visit_frequency": Spec("share of the walkers' time", made_by="connectivity"),
    "connection_probability": Spec("share of the streamlines that pass", made_by="connectivity"),
    "cone_of_uncertainty": Spec("95% cone of the principal direction", "degree", made_by="connectivity"),
    "fa_error": Spec("standard error of FA", made_by="connectivity"),
    "md_error": Spec("standard error of MD", DIFFUSIVITY, made_by="connectivity"),
    "density": Spec("number of streamlines", dtype="int32", made_by="Tractogram.density"),
}

#: The operations whose results go stale when the tensor changes.
_FROM_TENSOR = ("eigen", "shape_measures", "macrostructure", "colors", "connectivity")

_HOW_TO_GET = {
    "dwi": "fit() drops the signal, so call this on what open_dwi() returned.",
    "tensor": "Call .dti.fit() first, or open tensors with dtxr.open_tensor().",
}


def attrs_of(name: str) -> dict[str, Any]:
    spec = VARIABLES[name]
    if name == "flags":
        return {
            "long_name": spec.long_name,
            "flag_masks": list(FLAGS.values()),
            "flag_meanings": " ".join(FLAGS),
        }
    return {"long_name": spec.long_name, "units": spec.units}


def labels_of(*dims: Hashable) -> dict[str, xr.Variable]:
    """The coordinates of those *dims* that have fixed labels. Text is of object type, as Zarr 3 wants."""
    return {
        dim: xr.Variable(dim, np.array(labels, object if isinstance(labels[0], str) else None))
        for dim, labels in LABELS.items()
        if dim in dims
    }


def require(ds: xr.Dataset, name: str, step: str) -> xr.DataArray:
    """The variable *name*, with its labelled dimensions whole and in order."""
    if not isinstance(ds, xr.Dataset):
        raise DatasetError(f"{step}() takes an xarray Dataset, not {type(ds).__name__}. See dtxr.open_dwi().")
    if name not in ds.data_vars:
        how = _HOW_TO_GET.get(name) or f"Call .dti.{VARIABLES[name].made_by}() first."
        held = ", ".join(map(str, ds.data_vars)) or "nothing"
        raise DatasetError(f"{step}() needs the variable {name!r}, but the dataset holds {held}. {how}")
    array = ds[name]
    for dim in VARIABLES[name].dims:
        if dim not in array.dims:
            raise DatasetError(
                f"{step}() needs {name!r} with its {dim!r} dimension. Select along it afterwards."
            )
        if dim in LABELS:
            wanted = list(LABELS[dim])
            found = array[dim].values.tolist() if dim in array.coords else wanted[: array.sizes[dim]]
            if sorted(found) != sorted(wanted) or array.sizes[dim] != len(wanted):
                raise DatasetError(f"{step}() needs {name!r} with {dim} = {wanted}, but it has {found}.")
            if found != wanted:
                array = array.sel({dim: wanted})
    return array


def without(ds: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """*ds* less the variables *names*, and less the dimensions that only they used."""
    rest = ds.drop_vars(list(names))
    used = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    if "volume" in used:
        used.add("axis")  # of bvec
    return rest.drop_dims({"volume", *LABELS} - used, errors="ignore")


def derived_from_tensor(ds: xr.Dataset) -> list[Hashable]:
    return [
        name for name in ds.data_vars if name in VARIABLES and VARIABLES[str(name)].made_by in _FROM_TENSOR
    ]


def scalar_maps(ds: xr.Dataset) -> list[str]:
    """The names of the real-valued maps that have one value a voxel."""
    vectors = {"volume", *LABELS}
    return [
        str(name)
        for name, array in ds.data_vars.items()
        if array.dtype.kind == "f" and not vectors & set(array.dims) and set(SPACE) & set(array.dims)
    ]
