"""Diffusion tensor MRI on xarray, Dask and Zarr.

Importing dtxr registers ``Dataset.dti`` and loads nothing else: xarray imports every installed backend.
The public names are those of ``__init__.pyi``; each is imported when it is first used.
"""

import contextlib
import gc
import importlib
from collections.abc import Iterator

import lazy_loader
import xarray as xr

from dtxr.version import __version__ as __version__


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Importing makes many objects and no garbage, and the collector would search them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _uncollected()(_public)
_imported = _uncollected()(importlib.import_module)


@xr.register_dataset_accessor("dti")
def _dti(ds: xr.Dataset) -> object:
    """dtxr's operations on this dataset."""
    return _imported("dtxr.accessor").DtiAccessor(ds)


@xr.register_dataarray_accessor("dti")
def _dti_of_array(array: xr.DataArray) -> object:
    """dtxr's operations on a dataset of this one map."""
    ds = _imported("dtxr.model.conform").dataset_of(array)
    return _imported("dtxr.accessor").DtiAccessor(ds, array)
