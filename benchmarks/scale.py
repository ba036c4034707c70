"""Whether a scan costs no more among 10,000 than among 1,000."""

import shutil
import time
from functools import partial

import numpy as np
from distributed import Client

import dtxr
from benchmarks.harness import THREADS, Row
from dtxr.cohort.cluster import local_cluster
from dtxr.cohort.pipelines import as_pipeline
from dtxr.cohort.planning import Planner
from dtxr.cohort.store import Store
from dtxr.io.store.node import Node

FEW, MANY = 1_000, 10_000
RECIPE = ["fit", {"keep": ["s0"]}]


def _study(folder, count):
    """The two layouts that are hardest to list: one flat folder, and BIDS with its tables at the top."""
    dtxr.save_dwi(
        dtxr.phantom("gap", bvecs=6).isel(z=slice(2), y=slice(2), x=slice(2)), folder / "bids/dwi.nii"
    )
    (folder / "flat").mkdir()
    names = [f"sub-{n:05}" for n in range(count)]
    for name in names:
        (folder / "bids" / name / "dwi").mkdir(parents=True)
        (folder / "bids" / name / "dwi" / f"{name}_dwi.nii").touch()
        for ending in ("nii", "bval", "bvec"):
            shutil.copy(folder / "bids" / f"dwi.{ending}", folder / "flat" / f"{name}.{ending}")
    (folder / "bids/participants.tsv").write_text(
        "participant_id\tage\n" + "".join(f"{n}\t30\n" for n in names)
    )
    return dtxr.open_cohort(folder / "flat" / "*.nii")


def _plan(cohort, store):
    planner = Planner(Store(Node.at(store)), as_pipeline(RECIPE, list(cohort)), overwrite=False)
    assert all(planner.plan(scan).settled.status == "skipped" for scan in cohort)


def _run(cohort, store, client, expected, **options):
    assert (cohort.run(RECIPE, store, client=client, progress=False, **options).status == expected).all()


def _seconds(func, repeats=1):
    start = time.perf_counter()
    for _ in range(repeats):
        func()
    return (time.perf_counter() - start) / repeats


def scale(bench):
    steps, times = {}, {}
    with local_cluster(THREADS) as cluster, Client(cluster, set_as_default=False) as client:
        for count in (FEW, MANY):
            folder = bench.scratch / f"scale-{count}"
            cohort, store = _study(folder, count), folder / "s.zarr"
            _run(cohort[:8], folder / "warm.zarr", client, "done")
            times["a first run", count] = [_seconds(partial(_run, cohort, store, client, "done"))]
            steps[count] = {
                "listing BIDS": partial(dtxr.open_bids, folder / "bids"),
                "listing a flat folder": partial(dtxr.open_cohort, folder / "flat" / "*.nii"),
                "planning": partial(_plan, cohort, store),
                "an idle rerun": partial(_run, cohort, store, client, "skipped"),
                "`cohort_table`": partial(dtxr.cohort_table, store),
                "redoing one, with the root's listing": partial(
                    _run, cohort[:1], store, client, "done", overwrite=True
                ),
            }
        for what in steps[FEW]:
            for count in [FEW, MANY] * 3:  # in turns, so that a machine whose speed drifts slows both alike
                times.setdefault((what, count), []).append(_seconds(steps[count][what], MANY // count))
    for what in dict.fromkeys(what for what, _ in times):
        large, small = (1000 * np.median(times[what, count]) / count for count in (MANY, FEW))
        change = large / small - 1
        yield Row(
            f"{MANY:,} tiny scans, time a scan: {what}",
            f"{large:.3g} ms",
            f"{FEW:,} scans",
            f"{small:.3g} ms",
            f"{change:+.0%}",
            "at most +30%",
            change <= 0.3,
        )
    for count in (FEW, MANY):
        shutil.rmtree(bench.scratch / f"scale-{count}")
