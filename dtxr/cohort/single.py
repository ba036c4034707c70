"""One scan, run by this process: its results are the store's root."""

import contextlib
import time
from dataclasses import replace

import dask
import pandas as pd

from dtxr.cohort.bookkeeping import record_of
from dtxr.cohort.collection import Cohort
from dtxr.cohort.job import Outcome, outcome_table, process
from dtxr.cohort.ownership import Ownership
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.planning import Planner
from dtxr.cohort.progress import Progress
from dtxr.cohort.publishing import Publisher
from dtxr.cohort.scan import Scan, group_of
from dtxr.cohort.states import states_of
from dtxr.cohort.store import Store
from dtxr.io.store.node import KIND_KEY, Node
from dtxr.io.store.staging import check_target, replacing
from dtxr.model.errors import StoreError
from dtxr.model.progress import doing
from dtxr.model.schedulers import without_looking_for_a_cluster


def place_in_cohort(scan: Scan, node: Node) -> tuple[Cohort, str] | None:
    """If *node* is a scan's group in a cohort's store: the cohort of one that goes there, and the store."""
    node = node.in_its_hierarchy()
    if len(node.group) != 1 or node.ancestors[0].attrs().get(KIND_KEY) != "cohort":
        return None
    states = states_of(node.ancestors[0])
    name = next((name for name in states if group_of(name) == node.group[0]), None)
    if name is None:
        return None
    own = replace(scan, name=name, info={**states[name].info, **scan.info})
    return Cohort([own])._among(tuple(states)), node.root


def is_rerun(scan: Scan, node: Node, overwrite: bool) -> bool:
    """Whether the store holds a result of this scan. Only *overwrite* replaces anything else."""
    if (record := record_of(node)) is not None:
        with contextlib.suppress(StoreError):
            return Ownership(Store(node, alone=True), overwrite=False).check(scan, record)
    check_target(node, overwrite)
    return False


def run(
    scan: Scan, pipeline: Pipeline, node: Node, overwrite: bool, address: str | None, threads: int | None
) -> pd.DataFrame:
    """On threads, or chunk by chunk on the cluster at *address*. A fault is raised, not recorded."""
    start, store = time.perf_counter(), Store(node, alone=True)
    store.ledger.mend()
    plan = Planner(store, pipeline, overwrite).plan(scan) if is_rerun(scan, node, overwrite) else None
    if plan is not None and plan.settled is not None:
        return outcome_table({scan.name: plan.settled})
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=threads))
        if address is not None:
            from dtxr.cohort.cluster import connected  # distributed takes a while to import

            client, _ = stack.enter_context(connected(address, None, [scan]))
            stack.enter_context(dask.config.set(scheduler=client))
        else:
            stack.enter_context(without_looking_for_a_cluster())
        stack.enter_context(doing("run"))
        if plan is None:
            warnings = process(scan, pipeline, stack.enter_context(replacing(node, overwrite)))
        else:
            publisher = Publisher(store, stack.enter_context(store.writing()))
            (stage := publisher.new_stage(plan)).start()
            warnings = plan.kept.record["warnings"] if plan.kept else process(scan, pipeline, stage.new)
            warnings = [*warnings, *publisher.publish(plan, stage)]
            Progress.notify(publisher.notices())
    return outcome_table({scan.name: Outcome("done", time.perf_counter() - start, warnings=tuple(warnings))})
