"""``xarray.open_dataset(path, engine="dtxr")``."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class _Deferred(BackendArray):
    """A Dask array behind xarray's own lazy indexing, which backends must return."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        return self.array[key].compute(scheduler="synchronous")


class DtxrBackend(BackendEntrypoint):
    """Opens a diffusion-weighted scan; the keyword arguments are those of `dtxr.open_dwi`."""

    description = "Open diffusion-weighted NIfTI, NRRD and MRtrix images"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xr.Dataset:
        from dtxr.io.dwi import open_dwi  # xarray imports this module whatever it opens
        from dtxr.io.formats import is_image, read_header

        ds = open_dwi(filename_or_obj, **options).drop_vars(drop_variables or [], errors="ignore")
        # A compressed file is one chunk, since every read would inflate it again.
        zipped = is_image(filename_or_obj) and read_header(filename_or_obj).voxels.gzip_from is not None
        for name, array in ds.data_vars.items():
            chunks = (
                dict(array.sizes) if zipped else {dim: sizes[0] for dim, sizes in array.chunksizes.items()}
            )
            data = indexing.LazilyIndexedArray(_Deferred(array.data))
            ds[name] = xr.Variable(array.dims, data, array.attrs, {"preferred_chunks": chunks})
        return ds
