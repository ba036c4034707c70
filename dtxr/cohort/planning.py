"""What a run has to do about each scan."""

from typing import NamedTuple

from dtxr.cohort.bookkeeping import fingerprint, is_current, record_of
from dtxr.cohort.job import Outcome
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.scan import Scan
from dtxr.io.store.node import Node
from dtxr.io.store.staging import check_target
from dtxr.model.errors import DtxrError, StoreError, one_line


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
            raise StoreError(f"{node} exists and is not the result of a run. Pass overwrite=True to replace it.")
        check_target(node, overwrite=True, parents=False)
    except DtxrError as error:
        return Plan(scan, "", Outcome("failed", error=one_line(error)))
    return Plan(scan, expected)
