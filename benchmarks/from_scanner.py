"""The whole of the recipe ``from_scanner``, as a command in a new process."""

import shutil
import time

import nibabel as nib
import numpy as np
from scipy import ndimage

import dtxr
from benchmarks.harness import THREADS, Row, agree, under, watched
from dtxr.cohort.bookkeeping import record_of
from dtxr.io.store.node import Node

COMMAND = f"""
import sys
from dtxr.cli import main
main(["run", "from_scanner", *sys.argv[1:], "--workers", "{THREADS}", "--overwrite"])
"""
TIMES = 10


def _write_larger(bench, folder):
    """The same head in finer voxels, with fresh noise so that denoising has as much to do."""
    source = nib.load(bench.plain)
    shape = np.ceil(np.array(source.shape[:3]) * TIMES ** (1 / 3)).astype(int)
    scale, random = source.shape[:3] / shape, np.random.default_rng(0)
    to_source = np.diag([*scale, 1.0])
    to_source[:3, 3] = (scale - 1) / 2
    signal = np.empty((*shape, source.shape[3]), np.float32, order="F")
    sigma = 0.02 * float(bench.scan.dwi[0].where(bench.scan["mask"]).mean())
    for volume in range(source.shape[3]):
        coarse = np.asarray(source.dataobj[..., volume], np.float32)
        fine = ndimage.zoom(coarse, 1 / scale, order=1, mode="nearest", grid_mode=True)
        noisy = np.abs(fine + sigma * random.standard_normal(fine.shape, np.float32))
        signal[..., volume] = noisy * (fine != 0)
    nib.save(nib.Nifti1Image(signal, source.affine @ to_source), folder / "dwi.nii")
    for file in bench.table.values():
        shutil.copy(file, folder)
    return folder / "dwi.nii"


def _run(image, store):
    """Seconds, peak memory in GB, and the scan's figures."""
    start = time.perf_counter()
    peak, _ = watched(COMMAND, image, store)
    return time.perf_counter() - start, peak, record_of(Node.at(store))["figures"]


def from_scanner(bench):
    folder = bench.scratch / "from_scanner"
    folder.mkdir()
    store = folder / "out.zarr"
    dtxr.save_dwi(dtxr.phantom("head", shape=32, snr=30), folder / "warm.nii")
    _run(folder / "warm.nii", store)  # compiles the kernels
    seconds, _, usual = _run(bench.data / "dwi.nii.gz", store)
    yield under("`dtxr run from_scanner`", seconds, 60, "s")
    longer, peak, larger = _run(_write_larger(bench, folder), store)
    agree("The two displacements", abs(larger["displacement_mean"] - usual["displacement_mean"]), 0.5)
    work, ratio = f"`from_scanner` on {TIMES} times the voxels", longer / seconds
    yield Row(
        work, f"{longer:.3g} s", "the scan itself", f"{seconds:.3g} s", f"{ratio:.3g}×", "≤ 12×", ratio <= 12
    )
    yield under(f"{work}, peak memory", peak, 4, "GB")
    shutil.rmtree(folder)
