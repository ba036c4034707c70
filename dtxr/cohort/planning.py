"""What a run has to do about each scan."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from dtxr.cohort.bookkeeping import fingerprint, is_current, record_of
from dtxr.cohort.job import Outcome, outcome_table
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.scan import Scan, group_of, origin_of
from dtxr.cohort.store import cohort_attrs
from dtxr.io.store.node import Node
from dtxr.io.store.staging import check_target
from dtxr.model.errors import DtxrError, StoreError, collecting, one_line


class Plan(NamedTuple):
    scan: Scan
    fingerprint: str
    settled: Outcome | None = None  # if no work is needed, or none can be done


def plan_of(scan: Scan, pipeline: Pipeline, node: Node, overwrite: bool) -> Plan:
    """*node* is where the scan's result is, or will be."""
    try:
        expected, record = fingerprint(scan, pipeline.identity(scan)), record_of(node)
        if record is not None and not overwrite and is_current(record, expected):
            return Plan(scan, expected, Outcome("skipped", warnings=tuple(record["warnings"])))
        if record is None and not overwrite and node.metadata() is not None:
            raise StoreError(
                f"{node} exists and is not the result of a run. Pass overwrite=True to replace it."
            )
        check_target(node, overwrite=True, parents=False)
    except DtxrError as error:
        return Plan(scan, "", Outcome("failed", error=one_line(error)))
    return Plan(scan, expected)


def plan_alone(scan: Scan, pipeline: Pipeline, node: Node, overwrite: bool) -> Plan:
    """For a scan whose result is a store's root.

    Only an earlier result of the same file is replaced unasked.
    """
    record = record_of(node)
    check_target(node, overwrite or (record is not None and record["path"] == origin_of(scan)))
    return plan_of(scan, pipeline, node, overwrite)


def forecast(
    scans: Sequence[Scan], pipeline: Pipeline, root: Node, overwrite: bool, *, alone: bool
) -> pd.DataFrame:
    """What a run would do, as far as headers and tables tell. Nothing is written."""
    if not alone:
        cohort_attrs(root)
    outcomes = {}
    for scan in scans:
        node = root if alone else root.child(group_of(scan.name))
        plan = (plan_alone if alone else plan_of)(scan, pipeline, node, overwrite)
        outcomes[scan.name] = plan.settled or _first_look(scan, pipeline)
    return outcome_table(outcomes)


def _first_look(scan: Scan, pipeline: Pipeline) -> Outcome:
    try:
        with collecting() as warnings:
            pipeline.preview(scan)
    except DtxrError as error:
        return Outcome("failed", error=one_line(error))
    return Outcome("to do", warnings=tuple(warnings))
