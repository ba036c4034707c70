"""Keep Dask from importing distributed, which it does only to learn that there is no cluster."""

import contextlib
import sys
from collections.abc import Iterator

import dask
import dask.threaded


@contextlib.contextmanager
def without_looking_for_a_cluster() -> Iterator[None]:
    """Settings that say what Dask would find, if this process can have no client and has chosen nothing."""
    found = {"scheduler": dask.threaded.get, "array.rechunk.method": "tasks"}
    unset = {key: value for key, value in found.items() if not dask.config.get(key, None)}
    with dask.config.set({} if "distributed" in sys.modules else unset):
        yield
