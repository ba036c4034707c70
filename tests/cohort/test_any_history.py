"""The rules of docs/store.md, under random runs, edits, failures, kills and removals."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import dtxr
from dtxr.cohort.pipelines import as_pipeline
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import Ledger
from tests.cohort.tools import (
    add_own,
    kept_values,
    put_scan,
    run,
    survives,
    table,
    times,
    traces,
    tree,
    value,
)

NAMES = ("anna", "bert", "cleo")
#: A result's value is its scan's, which is below 1,000, times one of these.
PIPELINES = {1: times(1), 1000: times(1000, "part")}
LABELS = {as_pipeline(pipeline, []).label: factor for factor, pipeline in PIPELINES.items()}

names, factors = st.sampled_from(NAMES), st.sampled_from(list(PIPELINES))
subsets = st.lists(names, min_size=1, unique=True)
kills = st.none() | st.integers(0, 90)


class Study(RuleBasedStateMachine):
    """The model knows each scan's value, and which results and groups the store owes the user."""

    def __init__(self):
        super().__init__()
        self.top = Path(tempfile.mkdtemp())
        self.home, self.store, self.count = self.top / "study-0", self.top / "s.zarr", 0
        self.values, self.owed, self.own, self.damaged, self.doubtful = {}, set(), set(), set(), set()
        self.placed = {}
        for name in NAMES:
            self.edit(name)

    def teardown(self):
        shutil.rmtree(self.top)

    def cohort(self, chosen):
        return dtxr.open_cohort([self.home / f"{name}.nii" for name in NAMES])[chosen]

    def attempt(self, kill, action):
        """Whether it ran to its end. The store must be sound both before and after the next writer comes."""
        with warnings.catch_warnings(action="ignore", category=dtxr.DtxrWarning):
            if survives(10**9 if kill is None else kill, action):
                return True
        self.whatever_is_done_is_whole_and_by_the_pipeline_that_is_named()
        Ledger(Node.at(self.store)).mend()
        return False

    def look(self):
        held = [name for name in NAMES if (self.store / name / "v").exists()]
        self.placed = {name: self.read(name) for name in held}

    def read(self, name):
        try:
            return value(self.store, name)
        except dtxr.StoreError as error:
            assert name in str(error) and name in self.damaged | self.doubtful
            return None

    @initialize(factor=factors)
    def first_run(self, factor):
        self.run(list(NAMES[:2]), factor, False, None)

    @rule(chosen=subsets, factor=factors, overwrite=st.sampled_from([False, False, True]), kill=kills)
    def run(self, chosen, factor, overwrite, kill):
        said, before = [], dict(self.placed)
        cohort, pipeline = self.cohort(chosen), PIPELINES[factor]
        ended = self.attempt(
            kill, lambda: said.extend(run(cohort, pipeline, self.store, overwrite=overwrite))
        )
        self.look()
        status = table(self.store).status
        right = {name: self.values[name] and self.values[name] * factor for name in chosen}
        begun = any(self.placed.get(name) != before.get(name) for name in chosen)
        for name in chosen:
            if overwrite and right[name] and self.placed.get(name) == right[name] != before.get(name):
                self.owed.discard((name, before.get(name)))
            if (ended or begun) and status.get(name) == "done":
                assert self.placed[name] == right[name], "a stale result passes for current"
        for name, letter in zip(chosen, said, strict=False):
            assert status[name] == ("done" if right[name] else "failed") and (letter == "f") == (
                not right[name]
            )
            if right[name] and name not in self.doubtful:
                assert (letter == "s") == (before.get(name) == right[name] and not overwrite)
            if right[name]:
                self.doubtful.discard(name)
        if overwrite:  # which holds until it has been done
            self.doubtful |= {name for name in chosen if not ended or not right[name]}
        self.damaged -= {name for name, number in self.placed.items() if number}
        self.owed |= {(name, number) for name, number in self.placed.items() if number}

    @rule(name=names)
    def edit(self, name):
        self.count += 1
        self.values[name] = self.count
        put_scan(self.home / f"{name}.nii", self.count)

    @rule(name=names)
    def corrupt(self, name):
        self.values[name] = None
        (self.home / f"{name}.nii").write_bytes(b"corrupt")

    @rule(name=names)
    def touch(self, name):
        os.utime(self.home / f"{name}.nii")

    @precondition(lambda self: self.is_up_to_date())
    @rule(copy=st.booleans())
    def move_the_study_and_run_it(self, copy):
        self.count += 1
        self.home = (shutil.copytree if copy else shutil.move)(self.home, self.top / f"study-{self.count}")
        for name, number in list(self.placed.items()):
            self.run([name], 1000 if number >= 1000 else 1, False, None)

    def is_up_to_date(self):
        return all(
            self.values[n] and v in (self.values[n], 1000 * self.values[n]) for n, v in self.placed.items()
        )

    @precondition(lambda self: any(self.placed.values()))
    @rule(data=st.data(), factor=factors, overwrite=st.booleans())
    def run_another_scan_under_a_taken_name(self, data, factor, overwrite):
        name, before = data.draw(self.sound()), table(self.store)
        other = dtxr.open_cohort([put_scan(self.top / "elsewhere" / f"{name}.nii", 999)])
        assert run(other, PIPELINES[factor], self.store, overwrite=overwrite) == "f"
        assert table(self.store).equals(before) and value(self.store, name) == self.placed[name]

    def sound(self):
        return st.sampled_from([name for name, number in self.placed.items() if number])

    @precondition(lambda self: any(self.placed.values()))
    @rule(data=st.data())
    def lose_a_chunk(self, data):
        name = data.draw(self.sound())
        (self.store / name / "v" / "c.0.0.0").unlink()
        self.owed.discard((name, self.placed[name]))
        self.damaged.add(name)
        self.look()
        assert self.placed[name] is None

    @precondition(lambda self: any(self.placed.values()))
    @rule(data=st.data(), beside=st.booleans(), kill=kills)
    def add_a_group(self, data, beside, kill):
        group = "template" if beside else f"{data.draw(self.sound())}/mine"
        if self.attempt(kill, lambda: add_own(self.store, group)):
            self.own.add(group)

    @rule(name=names, kill=kills)
    def remove(self, name, kill):
        if name not in table(self.store).index:
            return
        self.owed = {item for item in self.owed if item[0] != name}
        self.own.discard(f"{name}/mine")
        if (
            not self.attempt(kill, lambda: dtxr.remove_scans(self.store, name))
            and name in table(self.store).index
        ):
            dtxr.remove_scans(self.store, name)
        assert not traces(self.store, name)
        self.doubtful.discard(name)
        self.look()

    @rule(factor=factors, prune=st.booleans(), kill=kills)
    def restore_or_prune(self, factor, prune, kill):
        label, kept = next(k for k, v in LABELS.items() if v == factor), dtxr.list_kept(self.store)
        if not (scans := set(kept.scan[kept.pipeline == label])):
            return
        if prune:
            self.owed = {
                (n, v) for n, v in self.owed if self.placed.get(n) == v or (v >= 1000) != (factor > 1)
            }
        self.damaged |= scans  # as what was kept may be
        ended = self.attempt(
            kill, lambda: (dtxr.prune_kept if prune else dtxr.restore_kept)(self.store, label)
        )
        before, _ = self.placed, self.look()
        status = table(self.store).status
        if prune:
            assert self.placed == before and not (ended and label in set(dtxr.list_kept(self.store).pipeline))
        for name in scans if ended and not prune else ():
            if status[name] == "done":
                assert self.placed[name] == self.values[name] * factor
        self.doubtful |= set() if prune else scans & self.doubtful

    @invariant()
    def whatever_is_done_is_whole_and_by_the_pipeline_that_is_named(self):
        rows = table(self.store)
        for name, row in rows[rows.status == "done"].iterrows():
            assert (row.v_mean >= 1000) == (LABELS[row.pipeline] == 1000)
            assert self.read(name) in (row.v_mean, None)
            assert (self.store / name / "part").exists() == (row.v_mean >= 1000)

    @invariant()
    def nothing_is_lost(self):
        assert self.owed <= {*self.placed.items(), *kept_values(self.store, unless_damaged=True)}
        seen = tree(self.store)
        assert all(seen[group].v == -1 for group in self.own)
        assert all(seen[name].v.mean() == number for name, number in self.placed.items() if number)


class TestStudy(Study.TestCase):
    settings = settings(max_examples=12, stateful_step_count=20)


@pytest.mark.slow
class TestLongerStudy(Study.TestCase):
    settings = settings(max_examples=30, stateful_step_count=40)
