"""The lazy transform between two spaces that `register` returns."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, ParamSpec

import dask.array as da
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.io import transforms as files
from dtxr.io.files import PathLike
from dtxr.io.store.node import Node
from dtxr.io.store.staging import replacing
from dtxr.io.store.transforms import write_transform
from dtxr.kernels.jit import Array
from dtxr.model.errors import ParameterError
from dtxr.model.progress import ShownCollection, doing, shown, shown_methods
from dtxr.ops.boxes import unboxed
from dtxr.ops.registration.lazy import LazyTransform
from dtxr.ops.registration.spaces import check_start

P = ParamSpec("P")
Convention = Literal["itk", "ants", "mrtrix", "flirt", "fsl"]


@shown_methods("Transform.")
class Transform(ShownCollection):
    """A map from one world space to another: a lazy Dask collection.

    Get one from ``ds.dti.register()`` or `open_transform`. Whatever needs it registers anew, so call
    `compute` (or ``persist``) first if you will use it more than once.
    """

    def __init__(self, lazy: LazyTransform) -> None:
        self._lazy = lazy

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes, among them ``history``."""
        return dict(self._lazy.attrs)

    @property
    def model(self) -> str:
        """``"rigid"``, ``"affine"`` or ``"nonlinear"``."""
        return self._lazy.model

    @property
    def quality(self) -> float:
        """How well the registered images agree, as a correlation of at most 1. This computes.

        A chain has that of its worst part, and another tool's transform has NaN.
        """
        with doing("Transform.quality"):
            return self._lazy.solution().quality

    def compute(self, **kwargs: Any) -> "Transform":
        """Find the transform and hold it in memory. Keyword arguments go to ``dask.compute``."""
        return self if self._lazy.held is not None else super().compute(**kwargs)

    def points(self, xyz: ArrayLike) -> Array:
        """Take world points (…, 3) of the registered data to the target, in mm. This computes."""
        return self._lazy.points(xyz)

    @property
    def inverse(self) -> "Transform":
        """The transform from the target back to the registered data."""
        return Transform(self._lazy.inverse())

    def then(self, other: "Transform") -> "Transform":
        """This transform and then the *other*, as one. Data that go through it are interpolated once."""
        second = unwrapped(other, "then")
        if self._lazy.target is not None:
            check_start(self._lazy.target, second, "the first transform's results")
        return Transform(self._lazy.then(second))

    def jacobian(self) -> xr.DataArray:
        """The volume in the registered data that each unit of the target's volume stands for, lazily.

        It lies on the target's grid. Over 1, the registered brain is the larger there; under 0, the map
        folds or mirrors.
        """
        return self._lazy.jacobian()

    def save(self, path: PathLike, *, convention: Convention) -> None:
        """Write a file with which another tool takes the registered data to the target. This computes.

        A name that ends in .nii, .nii.gz or .mif gets a warp: one field on the target's grid, which holds
        the whole chain. Any other gets a matrix. A file of that name is replaced, once the new one is
        complete.

        Parameters
        ----------
        convention
            As for `open_transform`.
        """
        files.save(self._lazy, path, convention)

    def to_zarr(
        self,
        store: PathLike,
        *,
        group: str | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Compute the transform and write all of it to a Zarr store, for `open_transform`.

        The parameters are those of `to_zarr`.
        """
        with replacing(Node.at(store, group, storage_options), overwrite) as stage:
            write_transform(self._lazy, stage)

    def __repr__(self) -> str:
        lazy = self._lazy
        rows = {
            "model": lazy.model + (", not computed yet" if lazy.held is None else ""),
            "from": lazy.source and lazy.source.describe(),
            "to": lazy.target and lazy.target.describe(),
            "quality": lazy.held and lazy.held.quality == lazy.held.quality and f"{lazy.held.quality:.3f}",
            "last step": str(lazy.attrs.get("history", "")).rpartition("\n")[2],
        }
        return "\n  ".join(["<dtxr.Transform>", *(f"{key}: {value}" for key, value in rows.items() if value)])

    # Dask's collection protocol, by way of the boxed solution.

    def __dask_graph__(self) -> Any:
        return self._lazy.box.__dask_graph__()

    def __dask_keys__(self) -> Any:
        return self._lazy.box.__dask_keys__()

    def __dask_layers__(self) -> Any:
        return self._lazy.box.__dask_layers__()

    def __dask_tokenize__(self) -> Any:
        return self._lazy.box.name

    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def __dask_postcompute__(self) -> Any:
        return _computed, (self._lazy,)

    def __dask_postpersist__(self) -> Any:
        return _persisted, (self._lazy, *self._lazy.box.__dask_postpersist__())


@shown
def open_transform(
    path: PathLike,
    *,
    convention: Convention | None = None,
    source: xr.Dataset | xr.DataArray | PathLike | None = None,
    target: xr.Dataset | xr.DataArray | PathLike | None = None,
    group: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Transform:
    """Open a transform. Another tool's file is read at once; a Zarr store lazily.

    The result takes the moving image to the fixed one, as the file does when its own tool applies it.

    Parameters
    ----------
    path
        A matrix, a warp, or a store that `Transform.to_zarr` wrote.
    convention
        The tool whose file it is: ``"itk"`` (or ``"ants"``), ``"mrtrix"``, or ``"flirt"`` (or ``"fsl"``).
        A store needs none.
    source, target
        The moving and the fixed image, as data or image files. They give the grids that the inverse and
        the transform lead to. A FLIRT matrix needs both, just as FLIRT saw them. A warp's target is by
        default its own grid.
    group, storage_options
        As for `open_zarr`.
    """
    return Transform(files.open_any(path, convention, source, target, group, storage_options))


def unwrapped(value: Any, step: str) -> LazyTransform:
    """What operations take in place of a user's `Transform`."""
    if not isinstance(value, Transform):
        raise ParameterError(
            f"{step}() takes a Transform, not {type(value).__name__}. "
            "Get one from .dti.register() or dtxr.open_transform()."
        )
    return value._lazy


def giving_transform(func: Callable[P, LazyTransform]) -> Callable[P, Transform]:
    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> Transform:
        return Transform(func(*args, **kwargs))

    call.__dict__["__signature__"] = inspect.signature(func).replace(return_annotation=Transform)
    return call


def _computed(blocks: list[Any], lazy: LazyTransform) -> Transform:
    return Transform(lazy.holding(unboxed(blocks[0])))


def _persisted(graph: Any, lazy: LazyTransform, rebuild: Any, arguments: Any, **kwargs: Any) -> Transform:
    return Transform(replace(lazy, box=rebuild(graph, *arguments, **kwargs)))
