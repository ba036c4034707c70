"""The table of variables: it labels results, checks inputs and fills the manual."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dtxr.kernels.fibers.response import DEGREES
from dtxr.kernels.fitting import model as bits

SPACE = ("z", "y", "x")
DIFFUSIVITY = "mm2/s"
#: The source of what describes the scan as it was taken: no later step makes that stale.
ACQUISITION = "acquisition"
#: A variable's attribute: its source, where that is not the one in its row.
SOURCE = "derived_from"
#: A map's attribute: what a file holds where the map is NaN, if 0 would mislead.
BLANK = "blank_value"


class Dimension(NamedTuple):
    labels: tuple[Any, ...] = ()  # none if its length is free
    in_files: str = "list"  # a tensor, a vector, channels or a plain list in one image; or apart, one each


#: The inner dimensions that have fixed labels, or a meaning in files. Any other needs no row here.
DIMENSIONS = {
    "component": Dimension(("xx", "xy", "xz", "yy", "yz", "zz"), "tensor"),
    "axis": Dimension(("x", "y", "z"), "vector"),
    "eigen": Dimension((1, 2, 3), "apart"),
    "channel": Dimension(("red", "green", "blue"), "channels"),
    "motion_parameter": Dimension(("shift_x", "shift_y", "shift_z", "turn_x", "turn_y", "turn_z")),
    "harmonic_degree": Dimension(DEGREES),
    "example": Dimension(("b0_before", "b0_after", "weighted_before", "weighted_after")),
}

FLAGS = {
    "not_positive_definite": bits.NOT_POSITIVE_DEFINITE,
    "samples_dropped": bits.SAMPLES_DROPPED,
    "fit_failed": bits.FIT_FAILED,
    "outliers_rejected": bits.OUTLIERS_REJECTED,
    "constrained": bits.CONSTRAINED,
}


class Kind(Enum):
    """What ``warp`` and ``resample`` do with a variable that they cannot make anew from its source."""

    SCALAR = auto()  # it is interpolated, each part by itself
    LABEL = auto()  # it takes the nearest voxel's value
    TENSOR = auto()  # it is interpolated and reoriented
    SIGNAL = auto()  # it is interpolated and its gradients are turned; only under a rigid move
    DIRECTION = auto()  # ``resample`` takes the nearest voxel's value, and ``warp`` refuses
    ODF = auto()  # it is interpolated and reoriented
    PEAK = auto()  # it takes the nearest voxel's value, so peaks stay whole; ``warp`` turns it along ``axis``
    RECORD = auto()  # it belongs to the old grid or to the scan as it was taken, and is dropped


@dataclass(frozen=True)
class Spec:
    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()  # the inner ones, which come before z, y, x and which a kernel sees whole
    dtype: str = "float32"
    made_by: str = "shape_measures"
    source: str = "tensor"  # it goes stale when this variable changes
    local: bool = True  # whether a voxel's value is independent of all other voxels
    kind: Kind | None = None  # without one, it is refused on the way to another grid


VARIABLES = {
    "dwi": Spec(
        "diffusion-weighted signal", dims=("volume",), made_by="open_dwi", source="", kind=Kind.SIGNAL
    ),
    "mask": Spec("brain mask", dtype="bool", made_by="auto_mask", source="", kind=Kind.LABEL),
    "noise": Spec("standard deviation of the noise", made_by="denoise", source=ACQUISITION, kind=Kind.RECORD),
    "preview": Spec(
        "two volumes before and after cleaning",
        dims=("example",),
        made_by="denoise",
        source="",
        kind=Kind.RECORD,
    ),
    "motion": Spec(
        "the head's shift in mm and turn in degrees",
        dims=("volume", "motion_parameter"),
        kind=Kind.RECORD,
        made_by="correct",
        source=ACQUISITION,
    ),
    "displacement": Spec(
        "mean displacement of the head",
        "mm",
        ("volume",),
        made_by="correct",
        source=ACQUISITION,
        kind=Kind.RECORD,
    ),
    "eddy": Spec(
        "mean displacement by eddy currents",
        "mm",
        ("volume",),
        made_by="correct",
        source=ACQUISITION,
        kind=Kind.RECORD,
    ),
    "eddy_axis": Spec(
        "line along which eddy currents were corrected",
        dims=("volume", "axis"),
        kind=Kind.RECORD,
        made_by="correct",
        source=ACQUISITION,
    ),
    "replaced_slices": Spec(
        "slices that had lost their signal",
        dims=("volume",),
        kind=Kind.RECORD,
        dtype="bool",
        made_by="correct",
        source=ACQUISITION,
    ),
    "field": Spec("off-resonance field", "Hz", made_by="correct", source=ACQUISITION, kind=Kind.RECORD),
    "distortion": Spec(
        "displacement by the field", "mm", made_by="correct", source=ACQUISITION, kind=Kind.RECORD
    ),
    "adc": Spec("apparent diffusion coefficient", DIFFUSIVITY, made_by="adc", source="dwi", kind=Kind.SCALAR),
    "tensor": Spec(
        "diffusion tensor", DIFFUSIVITY, ("component",), made_by="fit", source="dwi", kind=Kind.TENSOR
    ),
    "s0": Spec("signal without diffusion weighting", made_by="fit", source="dwi", kind=Kind.SCALAR),
    "flags": Spec("quality flags", dtype="uint8", made_by="fit", source="dwi", kind=Kind.LABEL),
    "outliers": Spec(
        "number of samples rejected as outliers", dtype="uint16", made_by="fit", source="dwi", kind=Kind.LABEL
    ),
    "residual": Spec(
        "root mean square residual of the signal", made_by="fit", source="dwi", kind=Kind.SCALAR
    ),
    "slice_residual": Spec(
        "root mean square residual by volume and slice",
        dims=("volume",),
        kind=Kind.RECORD,
        made_by="fit",
        source="dwi",
        local=False,
    ),
    "eigenvalues": Spec("eigenvalues", DIFFUSIVITY, ("eigen",), made_by="eigen", kind=Kind.SCALAR),
    "eigenvectors": Spec("eigenvectors", dims=("eigen", "axis"), made_by="eigen", kind=Kind.DIRECTION),
    "cl": Spec("linear measure", kind=Kind.SCALAR),
    "cp": Spec("planar measure", kind=Kind.SCALAR),
    "cs": Spec("spherical measure", kind=Kind.SCALAR),
    "ca": Spec("anisotropy measure", kind=Kind.SCALAR),
    "fa": Spec("fractional anisotropy", kind=Kind.SCALAR),
    "ra": Spec("relative anisotropy", kind=Kind.SCALAR),
    "md": Spec("mean diffusivity", DIFFUSIVITY, kind=Kind.SCALAR),
    "ad": Spec("axial diffusivity", DIFFUSIVITY, kind=Kind.SCALAR),
    "rd": Spec("radial diffusivity", DIFFUSIVITY, kind=Kind.SCALAR),
    "mode": Spec("mode of anisotropy", kind=Kind.SCALAR),
    "trace": Spec("trace", DIFFUSIVITY, kind=Kind.SCALAR),
    "norm": Spec("Frobenius norm", DIFFUSIVITY, kind=Kind.SCALAR),
    "lattice_index": Spec("lattice index", made_by="macrostructure", local=False, kind=Kind.SCALAR),
    "structural_similarity": Spec(
        "structural similarity", made_by="macrostructure", local=False, kind=Kind.SCALAR
    ),
    "organization": Spec("fibre-tract organisation", made_by="macrostructure", local=False, kind=Kind.SCALAR),
    "blurred_similarity": Spec(
        "similarity to the blurred tensor", made_by="macrostructure", local=False, kind=Kind.SCALAR
    ),
    "anisotropy_index": Spec("anisotropy index", made_by="macrostructure", kind=Kind.SCALAR),
    "deviatoric": Spec(
        "deviatoric tensor", DIFFUSIVITY, ("component",), made_by="macrostructure", kind=Kind.TENSOR
    ),
    "direction_color": Spec("direction colour", dims=("channel",), made_by="colors", kind=Kind.DIRECTION),
    "shape_color": Spec("shape colour", dims=("channel",), made_by="colors", kind=Kind.SCALAR),
    "odf": Spec(
        "orientation distribution function", dims=("coefficient",), made_by="odf", source="dwi", kind=Kind.ODF
    ),
    "fiber_response": Spec(
        "signal of a single fibre, in zonal harmonics",
        dims=("harmonic_degree",),
        made_by="odf",
        source="dwi",
        kind=Kind.RECORD,
    ),
    "gfa": Spec("generalised fractional anisotropy", made_by="odf", source="odf", kind=Kind.SCALAR),
    "peak_direction": Spec(
        "direction of each fibre", dims=("peak", "axis"), made_by="peaks", source="odf", kind=Kind.PEAK
    ),
    "peak_weight": Spec(
        "weight of each fibre", dims=("peak",), made_by="peaks", source="odf", kind=Kind.PEAK
    ),
    "peak_cone": Spec(
        "95% cone of each fibre's direction",
        "degree",
        ("peak",),
        made_by="ball_and_sticks",
        source="dwi",
        kind=Kind.PEAK,
    ),
    "posterior_direction": Spec(
        "samples of each stick's direction",
        dims=("posterior_sample", "peak", "axis"),
        kind=Kind.PEAK,
        made_by="ball_and_sticks",
        source="dwi",
    ),
    "posterior_weight": Spec(
        "samples of each stick's share of the signal",
        dims=("posterior_sample", "peak"),
        kind=Kind.PEAK,
        made_by="ball_and_sticks",
        source="dwi",
    ),
    "arrival_time": Spec(
        "arrival time of the front", "s^0.5", made_by="connectivity", local=False, kind=Kind.SCALAR
    ),
    "connectivity_index": Spec(
        "least fibre alignment along the path", made_by="connectivity", local=False, kind=Kind.SCALAR
    ),
    "path_direction": Spec(
        "way back to the seed", dims=("axis",), made_by="connectivity", local=False, kind=Kind.RECORD
    ),
    "concentration": Spec(
        "share of the heat or the walkers", made_by="connectivity", local=False, kind=Kind.SCALAR
    ),
    "visit_frequency": Spec(
        "share of the walkers' time", made_by="connectivity", local=False, kind=Kind.SCALAR
    ),
    "connection_probability": Spec(
        "share of the streamlines that pass", made_by="connectivity", local=False, kind=Kind.SCALAR
    ),
    "cone_of_uncertainty": Spec(
        "95% cone of the principal direction", "degree", made_by="connectivity", kind=Kind.SCALAR
    ),
    "fa_error": Spec("standard error of FA", made_by="connectivity", kind=Kind.SCALAR),
    "md_error": Spec("standard error of MD", DIFFUSIVITY, made_by="connectivity", kind=Kind.SCALAR),
    "jacobian": Spec(
        "volume before the warp over volume after it",
        made_by="Transform.jacobian",
        source="",
        local=False,
        kind=Kind.SCALAR,
    ),
    "density": Spec(
        "number of streamlines", dtype="int32", made_by="Tractogram.density", source="", kind=Kind.LABEL
    ),
}

#: What else kernels take and give: arguments, and results on the way.
_PASSING = {
    "map": Spec("any map with one value per voxel", dtype="float64"),
    "weights": Spec("how much each voxel counts"),
    "corners": Spec("where patches begin", dtype="bool"),
    "blurred": VARIABLES["tensor"],
    "decay": Spec("the logarithm of S0 over the weighted signal"),
    "grad_dev": Spec("gradient nonlinearity, as in its file", dims=("volume",)),
    "deviation": Spec("gradient nonlinearity in world axes", dims=("row", "column")),
    "squares": Spec("squared residuals", dims=("volume",)),
}


def spec_of(name: str) -> Spec:
    return VARIABLES.get(name) or _PASSING[name]


def inner_dims(dims: Iterable[Hashable]) -> list[str]:
    """Those of *dims* that some row has. Operations loop over any other, such as ``subject``."""
    known = {dim for table in (VARIABLES, _PASSING) for spec in table.values() for dim in spec.dims}
    return [str(dim) for dim in dims if dim in known]


def fixed_labels(dim: Hashable) -> tuple[Any, ...]:
    return DIMENSIONS.get(str(dim), Dimension()).labels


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
        for dim, (labels, _) in DIMENSIONS.items()
        if labels and dim in dims
    }


def without(ds: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """*ds* less the variables *names*, and less the dimensions that only they used."""
    rest = ds.drop_vars(list(names))
    used = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    if "volume" in used:
        used.add("axis")  # of bvec
    return rest.drop_dims(set(inner_dims(rest.dims)) - used)


def names_where(ds: xr.Dataset, test: Callable[[Spec], bool]) -> list[Hashable]:
    """The variables of *ds* whose rows pass a test."""
    return [name for name in ds.data_vars if name in VARIABLES and test(VARIABLES[str(name)])]


def derived_from(ds: xr.Dataset, source: str) -> list[Hashable]:
    """The variables of *ds* that go stale when *source* changes, at first or second hand."""

    def descends(parent: str) -> bool:
        return parent == source or (parent in VARIABLES and descends(VARIABLES[parent].source))

    return [name for name in ds.data_vars if name in VARIABLES and descends(source_of(ds, name))]


def source_of(ds: xr.Dataset, name: Hashable) -> str:
    """Peaks may come from an ODF, from the signal or from tensors, and say which."""
    return str(ds[name].attrs.get(SOURCE, VARIABLES[str(name)].source))


def scalar_maps(ds: xr.Dataset) -> list[str]:
    """The names of the real-valued maps that have one value per voxel."""
    return [
        str(name)
        for name, array in ds.data_vars.items()
        if array.dtype.kind == "f" and not inner_dims(array.dims) and set(SPACE) & set(array.dims)
    ]
