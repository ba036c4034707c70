"""A whole study by the commands that a user types: from raw scans to corrected p-values."""

import contextlib
import shutil
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import psutil
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dtxr
from benchmarks.harness import THREADS, Row, agree, own_memory

SCANS, PERMUTATIONS = 8, 5000
#: Scans an hour.
TARGET = 100

_COMMAND = "import sys; from dtxr.cli import main; main(sys.argv[1:])"
_TEMPLATE = f"""
import sys, dtxr
dtxr.open_cohort(sys.argv[1]).template(workers={THREADS}, progress=False).dti.to_zarr(sys.argv[2])
"""


def _person(signal, spacing, random, stride):
    """The signal in another shape and pose, at every *stride*-th voxel; and the rotation of that pose."""
    shape = np.array(signal.shape[:3])
    index = np.indices(shape)[:, ::stride, ::stride, ::stride]
    turn = Rotation.from_rotvec(random.uniform(-5, 5, 3), degrees=True).as_matrix()
    points = (index.T - (shape - 1) / 2) * spacing @ turn * random.uniform(0.95, 1.05, 3)
    bends = [
        ndimage.zoom(random.normal(0, 2, (6, 6, 4)), np.divide(index.shape[1:], (6, 6, 4))) for _ in "xyz"
    ]
    places = ((points + np.transpose(bends) + random.uniform(-3, 3, 3)) / spacing + (shape - 1) / 2).T
    moved = [ndimage.map_coordinates(volume, places, order=1) for volume in np.moveaxis(signal, 3, 0)]
    return np.stack(moved, axis=3), turn


def _write_study(bench, folder, count, stride=1):
    """In BIDS, with fresh noise so that denoising has as much to do."""
    source = nib.load(bench.plain)
    signal, spacing = source.get_fdata(dtype=np.float32), np.array(source.header.get_zooms()[:3])
    sigma = 0.02 * float(bench.scan.dwi[0].where(bench.scan["mask"]).mean())
    # FSL's gradients are along the file's axes, but for x if those are right-handed.
    mirror = np.diag([-np.sign(np.linalg.det(source.affine)), 1, 1])
    rows = ["participant_id\tgroup\tage"]
    for number in range(count):
        random, name = np.random.default_rng(number), f"sub-{number:02}"
        moved, turn = _person(signal, spacing, random, stride)
        noisy = np.abs(moved + sigma * random.standard_normal(moved.shape, np.float32)) * (moved != 0)
        stem = folder / "study" / name / "dwi" / f"{name}_dwi"
        stem.parent.mkdir(parents=True)
        affine = source.affine * [stride, stride, stride, 1]
        nib.save(nib.Nifti1Image(noisy, affine, dtype=np.int16), f"{stem}.nii.gz")
        shutil.copy(bench.table["bval"], f"{stem}.bval")
        np.savetxt(f"{stem}.bvec", mirror @ turn @ mirror @ np.loadtxt(bench.table["bvec"]), "%.6f")
        rows.append(f"{name}\t{'ab'[number % 2]}\t{random.uniform(20, 70):.1f}")
    (folder / "study" / "participants.tsv").write_text("\n".join(rows) + "\n")


def _tree_memory(process):
    total = 0
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                total += own_memory(member)
    return total


def _run(code, *arguments):
    """Seconds, and the peak memory in GB of a new process together with its workers."""
    command, peak, start = [sys.executable, "-c", code, *map(str, arguments)], 0, time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _tree_memory(process))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"A benchmark's process failed with code {process.returncode}.")
    return time.perf_counter() - start, peak / 1e9


def _stages(folder, permutations):
    """The seconds and the peak memory of each."""
    native, template, common = (folder / f"{name}.zarr" for name in ("native", "template", "common"))
    workers, test = ("--workers", THREADS), ("fa ~ group + age", folder / "results")
    return {
        "`from_scanner`": _run(_COMMAND, "run", "from_scanner", folder / "study", native, *workers),
        "the template": _run(_TEMPLATE, native, template),
        "`normalize`": _run(_COMMAND, "normalize", native, common, "--template", template, *workers),
        f"`compare`, {permutations:,} permutations": _run(
            _COMMAND, "compare", common, *test, "--permutations", permutations, *workers
        ),
    }


def whole_study(bench):
    warm, folder = bench.scratch / "warm_study", bench.scratch / "whole_study"
    _write_study(bench, warm, 5, stride=3)
    _stages(warm, 20)  # compiles the kernels
    _write_study(bench, folder, SCANS)
    stages = _stages(folder, PERMUTATIONS)

    used = dtxr.open_zarr(folder / "template.zarr").attrs["scans"]
    agree("The scans of the study and of its template", SCANS - len(used), 0)
    fa = dtxr.stack_scans(folder / "common.zarr", "fa").fa.values.reshape(SCANS, -1)
    # Even different people's maps correlate by over 0.7 on their template.
    agree("The normalised FA maps", 1 - np.corrcoef(fa[:, np.isfinite(fa).all(axis=0)]).min(), 0.3)
    done = dtxr.open_zarr(folder / "results" / "result.zarr").attrs["permutations"]
    agree("The permutations asked for and done", PERMUTATIONS - done, 0)

    work = f"a study of {SCANS} scans"
    for name, (seconds, _) in stages.items():
        yield Row(f"{work}: {name}", f"{seconds:.3g} s")
    times, peaks = zip(*stages.values(), strict=True)
    hourly = 3600 * SCANS / sum(times)
    yield Row(f"{work}: all of it", f"{hourly:.3g} scans/h", target=f"≥ {TARGET}", met=hourly >= TARGET)
    yield Row(f"{work}: peak memory of all processes", f"{max(peaks):.3g} GB")
    for each in (warm, folder):
        shutil.rmtree(each)
