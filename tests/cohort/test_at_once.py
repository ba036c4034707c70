"""Small scans are read whole on one thread, and all others stay lazy."""

import os
import platform

import numpy as np
import pytest
from distributed import Client

import dtxr
from dtxr.cohort import at_once, cluster
from dtxr.cohort.job import process
from dtxr.cohort.pipelines import as_pipeline
from dtxr.io.store.node import Node
from tests.cohort.tools import run, save_labels
from tests.support import contents, no_compute, study

EVERY_STEP = [
    {"select_shells": {"max_b": 1500}},
    "auto_mask",
    "adc",
    {"fit": "iwls"},
    {"smooth": 3},
    "eigen",
    "shape_measures",
    "colors",
]


def opened(scan, pipeline):
    return at_once.open_for_one_thread(scan, as_pipeline(pipeline, [scan]))


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("ending", ["nii", "nii.gz"])
@pytest.mark.parametrize("recipe", ["routine", EVERY_STEP, ["fit", {"keep": ["s0"]}]])
def test_the_store_is_the_same_byte_for_byte(head, tmp_path, recipe, ending):
    dtxr.save_dwi(head, tmp_path / f"dwi.{ending}")
    save_labels(head.labels > 0, tmp_path / "mask.nii.gz")
    scan = dtxr.Scan("a", tmp_path / f"dwi.{ending}", {"mask": tmp_path / "mask.nii.gz"})
    assert not opened(scan, recipe).chunks
    for name, one_thread in {"whole": True, "lazy": False}.items():
        process(scan, as_pipeline(recipe, [scan]), Node.at(tmp_path / name), one_thread=one_thread)
    assert contents(tmp_path / "whole") == contents(tmp_path / "lazy")


def test_a_run_builds_no_graph_for_a_small_scan(tmp_path, monkeypatch):
    cohort, pipeline = study(tmp_path, 2, broken=[1]), dtxr.Recipe("routine")
    monkeypatch.setattr("dtxr.recipe.recipe.rehearse", lambda *args, **kwargs: None)
    monkeypatch.setattr("dtxr.ops.blocks._lazily", None)
    assert run(cohort, pipeline, tmp_path / "s.zarr") == "df"
    assert "is truncated" in dtxr.cohort_table(tmp_path / "s.zarr").error["s1"]


@pytest.mark.parametrize(
    "pipeline",
    [
        ["auto_mask"],
        ["unring", "fit"],
        ["fit", "track"],
        [{"fit": {"residuals": True}}],
        [{"branch": {"raw": ["auto_mask"]}}, "fit"],
        {"open": {"chunks": 2}, "steps": ["fit"]},
        lambda ds: ds.dti.fit(),
    ],
)
def test_other_pipelines_get_a_lazy_scan(tmp_path, pipeline):
    with no_compute():
        assert opened(study(tmp_path, 1)[0], pipeline).dwi.chunks


def test_a_scan_over_the_limit_stays_lazy(tmp_path, monkeypatch):
    scan = study(tmp_path, 1)[0]
    for limit, is_lazy in ((scan.open().dwi.nbytes, False), (scan.open().dwi.nbytes - 1, True)):
        monkeypatch.setattr(at_once, "WORTH_HOLDING", limit)
        assert bool(opened(scan, "routine").chunks) == is_lazy


@pytest.mark.slow
@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or float(platform.libc_ver()[1]) < 2.36, reason="needs a recent glibc"
)
def test_a_worker_of_the_local_cluster_reuses_the_memory_of_a_whole_scan(monkeypatch):
    def new_pages():
        import resource

        from dtxr.cohort.worker import reuse_whole_scans

        reuse_whole_scans()
        np.ones(2**27, np.uint8)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        np.ones(2**27, np.uint8)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    with cluster.local_cluster(1) as workers, Client(workers, set_as_default=False) as client:
        assert client.submit(new_pages).result() < 32  # even in huge pages, the array has 64
    assert "MALLOC_ARENA_MAX" not in os.environ
