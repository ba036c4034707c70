"""One scan without a cluster: its results are the store's root."""

import time

from dtxr.cohort.bookkeeping import record_of
from dtxr.cohort.job import Outcome, process
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.planning import plan_of
from dtxr.cohort.scan import Scan
from dtxr.io.store.node import Node
from dtxr.io.store.staging import replacing


def run_single(scan: Scan, pipeline: Pipeline, node: Node, overwrite: bool) -> Outcome:
    """Under Dask's current scheduler. Only an earlier result of the same scan is replaced unasked."""
    start, record = time.perf_counter(), record_of(node)
    replaceable = overwrite or (record is not None and record["path"] == str(scan.path))
    plan = plan_of(scan, pipeline, node, overwrite or not replaceable)
    if plan.settled is not None:
        return plan.settled
    with replacing(node, replaceable) as stage:
        warnings = process(scan, pipeline, plan.fingerprint, stage)
    return Outcome("done", time.perf_counter() - start, warnings=tuple(warnings))
