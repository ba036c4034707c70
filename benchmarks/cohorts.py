"""Whole scans and many of them."""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client
from isal import igzip

import dtxr
from benchmarks.harness import THREADS, Row, agree, in_turns, mrtrix, speed_up, timed, watched
from dtxr.cohort.cluster import local_cluster


def _copies(image, folder, count):
    for n in range(count):
        (folder / f"s{n}").mkdir(parents=True)
        for ending in ("nii.gz", "bval", "bvec"):
            (folder / f"s{n}" / f"dwi.{ending}").symlink_to(image.with_name(f"dwi.{ending}"))
    return dtxr.open_cohort(folder / "*" / "dwi.nii.gz")


def _fa_error(bench, ours, file):
    return np.percentile(
        np.abs(ours.fa.values - dtxr.open_image(file, like=ours).values)[bench.sound & ours["mask"].values],
        90,
    )


def study(bench):
    image, store = bench.data / "dwi.nii.gz", bench.scratch / "study.zarr"
    cohort, recipe = (
        _copies(image, bench.scratch / "study", 24),
        dtxr.Recipe(["auto_mask", {"fit": "iwls"}, "shape_measures"]),
    )
    names = {"fa": "fa", "adc": "md", "ad": "ad", "rd": "rd", "cl": "cl", "cp": "cp", "cs": "cs"}
    outputs = [
        item for option, name in names.items() for item in (f"-{option}", bench.scratch / f"{name}.nii.gz")
    ]

    def peers():
        """A third of the scans, which are all copies of one."""
        for scan in cohort[:8]:
            mrtrix(
                "dwi2tensor", *bench.fslgrad, "-mask", bench.mask, scan.path, bench.scratch / "tensor.nii.gz"
            )
            mrtrix("tensor2metric", "-mask", bench.mask, *outputs, bench.scratch / "tensor.nii.gz")

    with local_cluster(THREADS) as cluster, Client(cluster, set_as_default=False) as client:
        ours, third, table, _ = in_turns(
            lambda: cohort.run(recipe, store, client=client, overwrite=True, progress=False), peers
        )
    agree(
        "The FA maps", _fa_error(bench, dtxr.open_zarr(store, group="s0"), bench.scratch / "fa.nii.gz"), 1e-3
    )
    yield speed_up(
        "24 scans, .nii.gz to mask, tensors and measures", ours, "`dwi2tensor`, `tensor2metric`", 3 * third, 7
    )
    inflating, _ = timed(lambda: igzip.decompress(image.read_bytes()))
    yield Row("share of that spent inflating", f"{inflating / table.seconds.median():.0%}")


def command(bench):
    image, programs = bench.data / "dwi.nii.gz", Path(sys.executable).parent
    ours = [
        programs / "dtxr",
        "run",
        "routine",
        image,
        bench.scratch / "one.zarr",
        "--overwrite",
        "--workers",
        str(THREADS),
    ]
    theirs = [
        programs / "dipy_fit_dti",
        image,
        *bench.table.values(),
        bench.mask,
        "--out_dir",
        bench.scratch / "dipy",
        "--force",
    ]
    theirs += ["--save_metrics", "fa", "md", "ad", "rd", "tensor"]
    times = in_turns(
        *(partial(subprocess.run, line, check=True, capture_output=True) for line in (ours, theirs))
    )
    agree(
        "The FA maps",
        _fa_error(bench, dtxr.open_zarr(bench.scratch / "one.zarr"), bench.scratch / "dipy" / "fa.nii.gz"),
        1e-3,
    )
    yield speed_up("`dtxr run` on one scan, whole process", times[0], "`dipy_fit_dti`", times[1], 2)


MANY = """
import sys, time, psutil, dtxr
from distributed import Client
from dtxr.cohort.cluster import local_cluster
folder, count, workers = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
cohort = dtxr.open_cohort(folder + "/*/dwi.nii.gz")[:count]
with local_cluster(workers) as cluster, Client(cluster) as client:
    cohort[:8].run("routine", folder + "/warm.zarr", progress=False, overwrite=True)
    start = time.perf_counter()
    table = cohort.run("routine", folder + "/out.zarr", progress=False)
    assert (table.status == "done").all()
    seconds = (time.perf_counter() - start) / count
    print(seconds, max(client.run(lambda: psutil.Process().memory_info().rss).values()) / 1e9)
"""


def many(bench):
    folder = bench.scratch / "small"
    dtxr.save_dwi(dtxr.phantom("head", shape=(36, 42, 30), snr=25, bvecs=12), folder / "dwi.nii.gz")
    _copies(folder / "dwi.nii.gz", folder, 1000)
    trials = {}
    for count, workers in [*[(100, 1), (100, 2)] * 2, (1000, 2), (100, 2), (100, 1)]:
        driver, printed = watched(MANY, folder, count, workers)
        trials.setdefault((count, workers), []).append((*map(float, printed.split()), driver))
        shutil.rmtree(folder / "out.zarr")
    runs = {key: np.median(figures, axis=0) for key, figures in trials.items()}
    shutil.rmtree(folder)
    for what, unit, large, small in zip(
        ("time a scan", "a worker's memory", "the driver's memory"),
        ("s", "GB", "GB"),
        runs[1000, 2],
        runs[100, 2],
        strict=True,
    ):
        change = large / small - 1
        yield Row(
            f"1,000 small scans: {what}",
            f"{large:.3g} {unit}",
            "100 scans",
            f"{small:.3g} {unit}",
            f"{change:+.0%}",
            "at most +20%",
            change <= 0.2,
        )
    yield speed_up(
        "100 small scans on two workers", 100 * runs[100, 2][0], "one worker", 100 * runs[100, 1][0], 1.7
    )
