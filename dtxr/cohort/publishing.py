"""What one run writes to its store, while others may be writing too."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from dtxr.cohort.bookkeeping import Record, has_changed, record_of
from dtxr.cohort.job import Outcome
from dtxr.cohort.ownership import taken
from dtxr.cohort.planning import Plan
from dtxr.cohort.scan import origin_of
from dtxr.cohort.states import UNKNOWN, Held, result_id
from dtxr.cohort.store import Store
from dtxr.io.store.sharing.ledger import DONE, FAILED, State
from dtxr.io.store.sharing.work import Stage
from dtxr.model.checks import listed
from dtxr.model.errors import DtxrError, StoreError, one_line

#: States that are written under one hold of the lock, so that other runs get their turns.
_BATCH = 200
_REMOVED = "It was removed from the store while it ran."


class Publisher:
    def __init__(self, store: Store, owner: str) -> None:
        self._store, self._owner, self._ledger = store, owner, store.ledger
        self._kept: Counter[str] = Counter()
        self._restored = 0

    def announce(self, plans: Sequence[Plan]) -> None:
        """Write the states that planning found, before any work: a kill then leaves nothing stale as done."""
        changed = (plan for plan in plans if plan.state is not None and not self._store.alone)
        while batch := list(itertools.islice(changed, _BATCH)):
            with self._ledger.held():
                self._store.put_states([s for plan in batch if (s := self._announced(plan)) is not None])

    def _announced(self, plan: Plan) -> State | None:
        assert plan.state is not None
        held = self._store.held(plan.scan.name)
        if result_id(held.record) != plan.seen and (plan.settled is not None or _is_anothers(plan, held)):
            return None  # another run has got there since
        return plan.state if plan.state.status == DONE else replace(plan.state, record=held.record)

    def new_stage(self, plan: Plan) -> Stage:
        return self._ledger.work.stage(self._owner, self._store.group(plan.scan.name))

    def finish(self, plan: Plan, stage: Stage, outcome: Outcome) -> Outcome:
        """Publish the stage, or note the failure; and clear the stage away."""
        try:
            if outcome.status == "done":
                outcome = outcome._replace(warnings=outcome.warnings + self.publish(plan, stage))
        except (OSError, DtxrError) as error:
            outcome = outcome._replace(status="failed", error=one_line(error))
        self._ledger.discard(stage)  # first, since the disk may be full
        if outcome.status == "failed":
            with self._ledger.held():
                held = self._store.held(plan.scan.name)
                if held.state is None:
                    return outcome._replace(error=one_line(StoreError(_REMOVED)))
                is_done = held.state.status == DONE and result_id(held.record) != plan.seen
                if not is_done and not _is_anothers(plan, held):
                    self._store.put_states([replace(held.state, status=FAILED, error=outcome.error)])
        return outcome

    def publish(self, plan: Plan, stage: Stage) -> tuple[str, ...]:
        """The stage, or the kept result that the plan names. Returns warnings."""
        scan, store = plan.scan, self._store
        record = plan.kept.record if plan.kept else record_of(stage.new)
        with self._ledger.held() as journal:
            held = store.held(scan.name)
            if held.state is None and not store.alone:
                raise StoreError(_REMOVED)
            if record is None or not (store.still_keeps(plan.kept) if plan.kept else stage.is_whole()):
                raise StoreError("Its result was cleared away before it was published. Run it again.")
            if held.record and _is_anothers(plan, held, record):
                raise taken(scan, held.record)
            if result_id(held.record) != plan.seen and has_changed(record, None, scan.info):
                raise StoreError("Its inputs changed while it ran, and another run has done it since.")
            if held.record is None and held.is_group and plan.keep:
                raise StoreError(
                    f"{store.node(scan.name)} was written while it ran. Pass overwrite=True to replace it."
                )
            state = State(scan.name, DONE, dict(scan.info), record=record)
            displaced = store.replace(journal, state, plan.kept or stage.new, stage, keep=plan.keep)
        self._restored += plan.kept is not None
        self._kept.update([displaced.kept.get("pipeline", UNKNOWN)] if displaced.kept else [])
        return stranding(displaced.stranded)

    def notices(self) -> list[str]:
        said = []
        if self._restored:
            said.append(f"{self._restored:,} result(s) were taken back from those kept, without computing.")
        if self._kept:
            said.append(
                f"{self._kept.total():,} displaced result(s) of {listed(self._kept)} are kept in the store. "
                "dtxr.list_kept(), or the command `dtxr kept`, lists them to restore or prune."
            )
        return said


def stranding(groups: Sequence[str]) -> tuple[str, ...]:
    said = (
        f"The group(s) {listed(groups)} have a name that the new result uses, or do not fit its coordinates. "
        "They are kept with the result that it displaced: see dtxr.list_kept()."
    )
    return (said,) if groups else ()


def _is_anothers(plan: Plan, held: Held, made: Record | None = None) -> bool:
    """Whether another scan has taken the name since the plan was made."""
    if (
        held.record is None
        or result_id(held.record) == plan.seen
        or held.record["path"] == origin_of(plan.scan)
    ):
        return False
    return made is None or made.get("source") != held.record.get("source")
