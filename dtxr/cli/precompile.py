"""``dtxr compile``."""

import itertools
import os
import shlex
import stat
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dtxr
from dtxr.model.errors import DtxrWarning, FileError

if TYPE_CHECKING:
    import xarray as xr

_SEED = (0, 0, 18)


def compile_all() -> None:
    """Compile every kernel now, so that no later call waits. For an image, or a folder that nodes share.

    They go to $NUMBA_CACHE_DIR if that is set, and else into the installation. Users need only read them.
    """
    import dask

    from dtxr.kernels import cache

    folder, wanted = cache.folders().written, os.environ.get("NUMBA_CACHE_DIR")
    if folder is None or (wanted and not folder.is_relative_to(Path(wanted).absolute())):
        raise FileError(
            f"Cannot write kernels to {wanted or 'any folder'}{_cause(cache.folders().read[:1])}. "
            "Set NUMBA_CACHE_DIR to a folder that is writable."
        )
    print(f"Compiling into {folder}. This takes a few minutes.", flush=True)
    with warnings.catch_warnings(), dask.config.set({"scheduler": "synchronous", "dtxr.progress": False}):
        warnings.simplefilter("ignore", DtxrWarning)  # about a head that is far too small
        scan = dtxr.phantom("head", shape=(20, 22, 18), snr=40, bvecs=30).compute().dti.auto_mask()
        maps = scan.dti.fit().dti.shape_measures()
        for subject, calls in _SUBJECTS.items():
            print(f"  {subject}", flush=True)
            for result in calls(scan, maps):
                getattr(result, "compute", lambda: None)()
    print(f"{len(list(folder.glob('*.kernel')))} kernels are ready.")
    if not all(path.stat().st_mode & stat.S_IROTH for path in (folder, *folder.glob("*.kernel"))):
        print(f"Not every user may read them. To allow that: chmod -R a+rX {shlex.quote(str(folder.parent))}")


def _cause(folders: list[Path]) -> str:
    try:
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return f": {error.strerror}"
    return ""


def _tensors(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    import numpy as np

    from dtxr.kernels.mirror import mirror

    mirror(np.zeros((1, 2), np.int16), 1.0, np.empty((1, 2), np.float32))  # only a large file calls for it
    yield scan.drop_vars("mask").dti.fit("restore", positive=True)
    yield scan.assign(dwi=scan["dwi"].where(scan["volume"] > 0, 0.0)).dti.fit("dual")
    yield maps.dti.eigen().dti.map_eigenvalues().dti.macrostructure()
    yield maps.dti.smooth(6.0, method="nonlinear")


def _cleaning(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    yield scan.dti.denoise(rician=True).dti.unring().dti.correct()


def _registration(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    target = maps.dti.resample(spacing=10)
    yield maps.dti.register(target, using="fa")
    yield (transform := maps.dti.register(target).compute())
    yield maps.dti.warp(transform)
    yield target.dti.warp(transform.inverse)


def _statistics(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    import numpy as np
    import xarray as xr

    people = xr.DataArray(np.arange(8.0), dims="subject", coords={"subject": list("abcdefgh")})
    stack = (maps["fa"] + np.sin(people * maps["x"])).to_dataset(name="fa").assign_coords(age=people)
    yield stack.dti.glm("fa ~ age", test="age", permutations=20)
    yield stack.assign_coords(site=people > 3).dti.glm(
        "fa ~ age", test="age", permutations=20, variance_by="site"
    )


def _fibers(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    few = scan.isel(z=slice(9, 12))
    yield (fibers := scan.dti.odf(response=(1.7e-3, 3e-4)).dti.peaks())
    yield (sticks := few.dti.ball_and_sticks(n_samples=2))
    yield few.dti.multi_tensor()
    yield maps.dti.regularize_directions()
    yield fibers.dti.track(method="peaks")
    yield fibers.dti.track(method="odf")
    yield sticks.dti.track(method="posterior")


def _tracking(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    methods = "principal", "projection", "tensorline", "mls"
    for method, interpolation, min_cl in itertools.product(
        methods, ("nearest", "trilinear", "cubic"), (0, 0.1)
    ):
        yield maps.dti.track(_SEED, method=method, interpolation=interpolation, min_cl=min_cl)
    for min_cl in (0, 0.1):
        yield scan.dti.track(_SEED, method="bootstrap", min_cl=min_cl)
    tracts = maps.dti.track().compute()
    yield tracts.select([dtxr.Sphere(_SEED, 20), "mask"], min_length=9).resample(n_points=5).sample("fa")
    yield tracts.density()


def _connectivity(scan: "xr.Dataset", maps: "xr.Dataset") -> Iterator[Any]:
    seeds = dtxr.Sphere(_SEED, 12)
    yield maps.dti.connectivity(seeds).dti.paths()
    yield maps.dti.connectivity(seeds, front="eigenvector")
    yield maps.dti.connectivity(seeds, method="heat", convection=1)
    yield maps.dti.connectivity(seeds, method="random_walk", n_walkers=10)
    yield scan.dti.connectivity(method="bootstrap", n_samples=4)


_SUBJECTS = {
    "tensors": _tensors,
    "cleaning": _cleaning,
    "registration": _registration,
    "statistics": _statistics,
    "fibres": _fibers,
    "tracking": _tracking,
    "connectivity": _connectivity,
}
