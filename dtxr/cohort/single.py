"""One scan, run by this process: its results are the store's root."""

import contextlib
import time

import dask
import pandas as pd

from dtxr.cohort.job import Outcome, outcome_table, process
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.planning import plan_alone
from dtxr.cohort.scan import Scan
from dtxr.io.store.node import Node
from dtxr.io.store.staging import replacing


def run(
    scan: Scan, pipeline: Pipeline, node: Node, overwrite: bool, address: str | None, threads: int | None
) -> pd.DataFrame:
    """On threads, or chunk by chunk on the cluster at *address*. A fault is raised, not recorded."""
    start, plan = time.perf_counter(), plan_alone(scan, pipeline, node, overwrite)
    if plan.settled is not None:
        return outcome_table({scan.name: plan.settled})
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=threads))
        if address is not None:
            from dtxr.cohort.cluster import connected  # distributed takes a while to import

            client, _ = stack.enter_context(connected(address, None, [scan]))
            stack.enter_context(dask.config.set(scheduler=client))
        warnings = process(
            scan, pipeline, plan.fingerprint, stack.enter_context(replacing(node, overwrite=True))
        )
    return outcome_table({scan.name: Outcome("done", time.perf_counter() - start, warnings=tuple(warnings))})
