"""A scan larger than the memory allowed, and the cost of starting."""

import math
import os
import shutil
import subprocess
import uuid
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

import dtxr
from benchmarks.harness import Row, agree, speed_up, under, watched

SHAPE, VOLUMES = (145, 174, 145), 288

CHAIN = """
import contextlib, sys, time, dask, dtxr
image, bval, bvec, out, where = sys.argv[1:]
def run(ds):
    ds.dti.auto_mask().dti.fit().dti.smooth(2.0).dti.shape_measures().dti.to_zarr(out, overwrite=True)
with contextlib.ExitStack() as stack:
    stack.enter_context(dask.config.set(num_workers=2))
    if where == "cluster":
        from distributed import Client
        from dtxr.cohort.cluster import LOOPBACK
        stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 0}))
        size = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
        stack.enter_context(Client(**size, silence_logs=50, scheduler_port=0, **LOOPBACK))
    run(dtxr.phantom(shape=16))  # loads the kernels
    start = time.perf_counter()
    run(dtxr.open_dwi(image, bval=bval, bvec=bvec))
    print(time.perf_counter() - start)
"""


def _write_large(folder):
    """A noisy head of HCP's size, a volume at a time. Returns its true FA."""
    head = dtxr.phantom("head", shape=SHAPE, bvecs=6)
    tensor, s0 = np.nan_to_num(head.true_tensor.values), head.dwi[0].values
    g, b = (
        np.vstack([np.zeros((18, 3)), dtxr.directions(VOLUMES - 18)]),
        np.r_[[0] * 18, [1000] * (VOLUMES - 18)],
    )
    np.savetxt(folder / "dwi.bval", b[None], fmt="%d")
    np.savetxt(folder / "dwi.bvec", (g * [-1, 1, 1]).T)
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), head.dti.affine).header
    header.set_data_shape((*SHAPE, VOLUMES))
    header["vox_offset"], random = 352, np.random.default_rng(0)
    with (folder / "dwi.nii").open("wb") as plain, igzip.open(folder / "dwi.nii.gz", "wb", 1) as zipped:
        for file in (plain, zipped):
            file.write(header.binaryblock + bytes(4))
        for bval, (x, y, z) in zip(b, g, strict=True):
            weights = np.float32(-bval) * np.array(
                [x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z], np.float32
            )
            signal = s0 * np.exp(np.tensordot(weights, tensor, 1)) + 20 * random.standard_normal(
                s0.shape, np.float32
            )
            for file in (plain, zipped):
                file.write(np.rint(np.abs(signal)).tobytes())
    return head[["true_tensor"]].rename(true_tensor="tensor").dti.smooth(2.0).dti.shape_measures("fa").fa


def large(bench):
    folder, out = bench.scratch / "large", bench.scratch / "large" / "out.zarr"
    folder.mkdir()
    truth, table = _write_large(folder), [folder / "dwi.bval", folder / "dwi.bvec"]
    for name, usual in (("dwi.nii", bench.plain), ("dwi.nii.gz", bench.data / "dwi.nii.gz")):
        small = np.median(
            [float(watched(CHAIN, usual, *bench.table.values(), out, "threads")[1]) for _ in range(3)]
        )
        peak, seconds = watched(CHAIN, folder / name, *table, out, "threads")
        agree(
            "The FA and the truth", float(abs(dtxr.open_zarr(out).fa.variable - truth.variable).mean()), 0.01
        )
        yield under(f"4.2 GB scan as {name[3:]} to Zarr, in {float(seconds):.0f} s", peak, 1.5, "GB")
        each, reference = (
            1e9 * float(seconds) / (math.prod(SHAPE) * VOLUMES),
            1e9 * small / bench.scan.dwi.size,
        )
        yield Row(
            "its time a sample",
            f"{each:.3g} ns",
            "the 2 mm scan",
            f"{reference:.3g} ns",
            f"{each / reference - 1:+.0%}",
            "at most +30%",
            each <= 1.3 * reference,
        )
        seconds = watched(CHAIN, folder / name, *table, out, "cluster")[1]
        yield Row(
            "the same on two workers limited to 2 GB",
            f"{float(seconds):.0f} s",
            target="no worker lost",
            met=True,
        )
    shutil.rmtree(folder)


FIRST_CALL = """
import sys, time
sys.path.insert(0, sys.argv[3])
import dtxr
assert dtxr.__file__.startswith(sys.argv[3])
start = time.perf_counter()
maps = dtxr.open_dwi(sys.argv[1]).dti.auto_mask().dti.fit().dti.smooth(sigma=2.0).dti.shape_measures()
maps.dti.to_zarr(sys.argv[2] + ".zarr", overwrite=True)
maps.dti.track().save(sys.argv[2] + ".trk")
print(time.perf_counter() - start)
"""


#: The first release, whose first call is the one to beat.
RELEASE = "f287812"


def _released(folder):
    """Its sources, from the repository's history."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE, "dtxr"], cwd=root, capture_output=True, check=True)
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def start(bench):
    code = "import time, xarray; start = time.perf_counter(); import dtxr; print(time.perf_counter() - start)"
    yield under(
        "`import dtxr` after xarray", np.median([float(watched(code)[1]) for _ in range(5)]), 0.3, "s"
    )
    sources = Path(dtxr.__file__).parents[1], _released(bench.scratch / "released")

    def first_call(source, cache):
        env = os.environ | {"NUMBA_CACHE_DIR": str(bench.scratch / f"{source.name}-{cache}")}
        out = bench.scratch / f"first-{uuid.uuid4().hex}"
        return float(watched(FIRST_CALL, bench.data / "dwi.nii.gz", out, source, env=env)[1])

    ours, theirs = np.median([[first_call(source, n) for source in sources] for n in range(3)], axis=0)
    yield speed_up("the main chain's first call, which compiles", ours, "the first release", theirs, 2)
    yield Row("the same in a later process", f"{first_call(sources[0], 0):.2g} s")
