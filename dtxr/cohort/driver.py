"""The loop of a run: which scans are left, and what became of each."""

import contextlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import pandas as pd

from dtxr.cohort import cluster
from dtxr.cohort.corrections import corrections_of, unlike_distortion
from dtxr.cohort.flight import Failure, Flight
from dtxr.cohort.job import Job, Outcome, outcome_table
from dtxr.cohort.pipelines import Pipeline
from dtxr.cohort.planning import Plan, Planner
from dtxr.cohort.progress import Progress
from dtxr.cohort.publishing import Publisher
from dtxr.cohort.removal import absences
from dtxr.cohort.scan import Scan
from dtxr.cohort.store import Store
from dtxr.io.store.node import Node
from dtxr.model.errors import warn

#: How often a scan is started before its workers' deaths are put down to it. The last time it runs alone.
TRIES = 3
_KILLS = f"Its worker died {TRIES} times, the last time with no other scan running. It may need more memory."


def run(
    scans: Sequence[Scan],
    pipeline: Pipeline,
    root: Node,
    *,
    everyone: Collection[str],
    client: Any,
    workers: int | None,
    overwrite: bool,
    spread: bool | None,
    progress: bool,
) -> pd.DataFrame:
    """See `Cohort.run`."""
    cluster.check_one_cluster(client, workers)
    outcomes: dict[str, Outcome] = {}
    store = Store(root)
    with Progress(progress) as bar, store.writing() as owner, contextlib.ExitStack() as stack:

        def record(scan: Scan, outcome: Outcome) -> None:
            outcomes[scan.name] = outcome
            bar.advance(outcome.status)

        publisher, plans = Publisher(store, owner), list(map(Planner(store, pipeline, overwrite).plan, scans))
        todo = [plan for plan in plans if plan.settled is None and plan.kept is None]
        if todo:  # first, so that a wrong address or a function that cannot be sent changes no state
            left = [plan.scan for plan in todo]
            client, threads = stack.enter_context(cluster.connected(client, workers, left, pipeline.cleans))
            if spread is None:
                spread = len(todo) < len(client.nthreads()) and cluster.is_huge(left)
            batch = _Batch(client, threads, pipeline if spread else pipeline.packed(), publisher, record)
        if pipeline.template is not None:
            pipeline.template.keep_in(store.ledger)
        publisher.announce(plans)
        for plan in plans:
            if plan.kept is not None:
                restored = Outcome("done", warnings=tuple(plan.kept.record["warnings"]))
                record(plan.scan, publisher.finish(plan, publisher.new_stage(plan), restored))
            elif plan.settled is not None:
                record(plan.scan, plan.settled)
        if todo:
            bar.start(len(todo))
            (batch.one_by_one if spread else batch.side_by_side)(todo)
        absent = absences(store, everyone, (plan.scan.name for plan in todo))
    if pipeline.template is not None:
        store.drop_unused_templates()
    table = outcome_table({scan.name: outcomes[scan.name] for scan in scans})
    if not progress and len(noted := table[(table["warnings"] != "") & (table["status"] == "done")]):
        warn(
            f"{len(noted)} scan(s) gave warnings, which the returned table holds. The first: "
            f"{noted['warnings'].iloc[0]}"
        )
    bar.summarise(table)
    unlike = unlike_distortion(corrections_of(root, table.index[table["status"] != "failed"]))
    bar.notify([*publisher.notices(), *absent, *unlike])
    return table


@dataclass
class _Batch:
    client: Any
    threads: int
    pipeline: Pipeline
    publisher: Publisher
    record: Callable[[Scan, Outcome], None]

    def _finish(self, plan: Plan, job: Job, outcome: Outcome) -> None:
        outcome = self.publisher.finish(plan, job.stage, outcome)
        if outcome.status != "interrupted":
            self.record(job.scan, outcome)

    def one_by_one(self, plans: Sequence[Plan]) -> None:
        """Build each scan's graph here, and let the cluster compute its chunks."""
        self.pipeline.check_workers(self.client.run)
        for plan in plans:
            job = Job(plan.scan, self.pipeline, self.publisher.new_stage(plan), None)
            with dask.config.set(scheduler=self.client):
                outcome = job()
            self._finish(plan, job, outcome)

    def side_by_side(self, plans: Sequence[Plan]) -> None:
        """One task per scan."""

        def job_for(plan: Plan) -> Job:
            return Job(plan.scan, self.pipeline, self.publisher.new_stage(plan), self.threads)

        lost = "The run lost its scheduler. Finished scans are kept: run it again."
        with Flight(self.client, plans, job_for, tries=TRIES, lost=lost) as flight:
            for attempt in flight:
                outcome = Outcome("interrupted") if attempt.result is None else attempt.result
                if isinstance(outcome, Failure):
                    outcome = Outcome("failed", error=outcome.why)
                elif outcome.status == "interrupted" and not flight.retry(attempt):
                    outcome = Outcome("failed", error=_KILLS)
                self._finish(attempt.item, attempt.task, outcome)
