"""What a run has to do about each scan. Nothing here writes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from dtxr.cohort.bookkeeping import Record, files_of, fingerprint, if_current
from dtxr.cohort.condition import is_damaged, made_members
from dtxr.cohort.job import Outcome, outcome_table
from dtxr.cohort.ownership import Ownership
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.scan import Scan, discreet
from dtxr.cohort.states import Held, result_id
from dtxr.cohort.store import Kept, Store
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import DONE, DUE, FAILED, State
from dtxr.io.store.staging import check_members, check_target
from dtxr.model.errors import DtxrError, StoreError, collecting, one_line


class Plan(NamedTuple):
    scan: Scan
    state: State | None  # to be written before any work; None if it is right, or another scan's
    settled: Outcome | None = None  # if no work is needed, or none can be done
    seen: str | None = None  # the result that was in its place
    keep: bool = True  # whether what it displaces is kept
    kept: Kept | None = None  # a result that serves, so that nothing need be computed


class Planner:
    def __init__(self, store: Store, pipeline: Pipeline, overwrite: bool) -> None:
        self._store, self._pipeline, self._overwrite = store, pipeline, overwrite
        self._ownership, self._digest = Ownership(store, overwrite), pipeline.digest
        self._stamps: dict[str, Any] = {}

    def plan(self, scan: Scan) -> Plan:
        try:
            held = self._store.held(scan.name)
            is_own = held.record is None or self._ownership.check(scan, held.record)
        except DtxrError as error:
            return Plan(scan, None, Outcome("failed", error=discreet(one_line(error), scan)))
        forced = self._overwrite or bool(held.state and held.state.forced)
        state = State(scan.name, DUE, dict(scan.info), forced=forced, record=held.record)
        plan = Plan(scan, state, seen=result_id(held.record), keep=not (self._overwrite and is_own))
        try:
            plan = self._decided(plan, state, held)
        except DtxrError as error:
            why = discreet(one_line(error), scan)
            plan = plan._replace(
                state=replace(state, status=FAILED, error=why), settled=Outcome("failed", error=why)
            )
        if plan.state is None or plan.state == held.state:
            return plan._replace(state=None)
        # A large study's old records would fill the memory. They are read again when the state is written.
        return plan if plan.state.status == DONE else plan._replace(state=replace(plan.state, record=None))

    def _decided(self, plan: Plan, state: State, held: Held) -> Plan:
        scan, store, node = plan.scan, self._store, self._store.node(plan.scan.name)
        files = files_of(scan) | self._pipeline.files(scan)
        expected = fingerprint(scan, self._digest, files)

        def serving(record: Record, place: Node) -> Record | None:
            if state.forced or record["fingerprint"] != expected:
                return None
            renewed = if_current(record, scan, files, store.root.options, self._stamps)
            return None if renewed is None or is_damaged(place, record) else store.at_home(renewed)

        if held.record and held.is_group and (record := serving(held.record, node)):
            skipped = Outcome("skipped", warnings=tuple(record["warnings"]))
            return plan._replace(state=replace(state, status=DONE, record=record), settled=skipped)
        if held.record:
            check_members(node, set(node.entries()) - made_members(held.record))
        elif held.is_group and not self._overwrite:
            raise StoreError(
                f"{node} exists and is not the result of a run. Pass overwrite=True to replace it."
            )
        else:
            check_target(node, overwrite=True, parents=False)
        for kept in store.kept(store.group(scan.name)):
            if kept.node.head() is not None and (record := serving(kept.record, kept.node)):
                return plan._replace(kept=kept._replace(record=record))
        return plan


def forecast(scans: Sequence[Scan], pipeline: Pipeline, store: Store | None, overwrite: bool) -> pd.DataFrame:
    """What a run would do, as far as headers and tables tell. With no *store*, it starts anew."""
    settled = {}
    if store is not None:
        store.check()
        settled = {
            plan.scan.name: plan.settled for plan in map(Planner(store, pipeline, overwrite).plan, scans)
        }
    return outcome_table({scan.name: settled.get(scan.name) or _first_look(scan, pipeline) for scan in scans})


def _first_look(scan: Scan, pipeline: Pipeline) -> Outcome:
    try:
        with collecting() as warnings:
            pipeline.preview(scan)
    except DtxrError as error:
        return Outcome("failed", error=one_line(error))
    return Outcome("to do", warnings=tuple(warnings))
