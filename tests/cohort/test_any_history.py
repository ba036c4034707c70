"""The rules of docs/cohort-store.md, under random runs, edits, failures, kills and removals."""

import os
import random
import shutil
import warnings

import numcodecs
import numpy as np
import pytest

import dtxr
from dtxr.cohort.pipelines import as_pipeline
from dtxr.io.store.node import Node
from dtxr.io.store.sharing.ledger import Ledger
from tests.cohort.tools import add_own, put_scan, run, survives, table, times, traces, tree

pytestmark = pytest.mark.slow

NAMES = ["anna", "bert", "cleo"]
#: A result's value is its scan's, which is below 1,000, times one of these.
PIPELINES = {1: times(1), 1000: times(1000, "part")}
LABELS = {factor: as_pipeline(pipeline, []).label for factor, pipeline in PIPELINES.items()}
WEIGHTS = {"run": 12, "edit": 3, "corrupt": 1, "touch": 1, "move": 1, "intrude": 1, "lose_a_chunk": 2}
WEIGHTS |= {"add_a_group": 2, "remove": 1, "restore": 2, "prune": 1}


def factor_of(number):
    return 1000 if number >= 1000 else 1


def number_in(group):
    """Read without dtxr. None if the chunk is lost."""
    chunk = group / "v" / "c.0.0.0"
    return (
        float(np.frombuffer(numcodecs.Blosc().decode(chunk.read_bytes()), "f4")[0])
        if chunk.exists()
        else None
    )


class Study:
    """A state machine. It knows each scan's value, and which results and groups the store owes the user."""

    def __init__(self, top, seed):
        self.top, self.random, self.count = top, random.Random(seed), 0
        self.home, self.store = top / "study-0", top / "s.zarr"
        self.values, self.owed, self.own, self.forced = {}, set(), set(), set()
        for name in NAMES:
            self.edit(name)
        self.run(NAMES[:2], 1)

    def step(self):
        (name,) = self.random.choices(list(WEIGHTS), list(WEIGHTS.values()))
        print(name)  # which pytest shows after a failure
        getattr(self, name)()
        self.check_what_is_done()
        self.check_nothing_is_lost()

    @property
    def placed(self):
        return {name: number_in(self.store / name) for name in NAMES if (self.store / name / "v").exists()}

    def any_sound(self):
        names = [name for name, number in self.placed.items() if number]
        return self.random.choice(names) if names else None

    def attempt(self, action, writes):
        """Kill it now and then, within so many writes. Returns whether it ran to its end."""
        limit = self.random.randrange(writes) if writes and self.random.random() < 0.4 else 10**9
        with warnings.catch_warnings(action="ignore", category=dtxr.DtxrWarning):
            if survives(limit, action):
                return True
        self.check_what_is_done()  # before the next writer comes, too
        Ledger(Node.at(self.store)).mend()
        return False

    def run(self, chosen=None, factor=None):
        writes, overwrite = (0, False) if chosen else (35, self.random.random() < 0.15)
        chosen = chosen or self.random.sample(NAMES, self.random.randint(1, 3))
        factor, said, before = factor or self.random.choice(list(PIPELINES)), [], self.placed
        cohort = dtxr.open_cohort([self.home / f"{name}.nii" for name in NAMES])[chosen]
        ended = self.attempt(
            lambda: said.extend(run(cohort, PIPELINES[factor], self.store, overwrite=overwrite)),
            writes * len(chosen),
        )
        placed, status = self.placed, table(self.store).status
        for n, name in enumerate(chosen):
            right = self.values[name] and self.values[name] * factor
            if (ended or placed != before) and status.get(name) == "done":
                assert placed[name] == right, "a stale result passes for current"
            if overwrite and placed.get(name) != before.get(name):
                self.owed.discard((name, before.get(name)))
            if ended:
                assert (status[name], said[n] == "f") == (("done", False) if right else ("failed", True))
            if ended and right and name not in self.forced:
                assert (said[n] == "s") == (before.get(name) == right and not overwrite)
            if ended and right:
                self.forced.discard(name)
            elif overwrite:  # which may hold until it has been done
                self.forced.add(name)
        self.owed |= {item for item in placed.items() if item[1]}

    def edit(self, name=None):
        name, self.count = name or self.random.choice(NAMES), self.count + 1
        self.values[name] = self.count
        put_scan(self.home / f"{name}.nii", self.count)

    def corrupt(self):
        self.values[name := self.random.choice(NAMES)] = None
        (self.home / f"{name}.nii").write_bytes(b"corrupt")

    def touch(self):
        os.utime(self.home / f"{self.random.choice(NAMES)}.nii")

    def move(self):
        """Once it is up to date: a scan that has both moved and changed may be another."""
        for name in NAMES:
            if not self.values[name]:
                self.edit(name)
        self.run(NAMES, factor := self.random.choice(list(PIPELINES)))
        self.count += 1
        how = self.random.choice([shutil.copytree, shutil.move])
        self.home = how(self.home, self.top / f"study-{self.count}")
        self.run(NAMES, factor)

    def intrude(self):
        if name := self.any_sound():
            before, other = table(self.store), put_scan(self.top / "elsewhere" / f"{name}.nii", 999)
            overwrite = self.random.random() < 0.5
            assert run(dtxr.open_cohort([other]), PIPELINES[1], self.store, overwrite=overwrite) == "f"
            assert table(self.store).equals(before)

    def lose_a_chunk(self):
        if name := self.any_sound():
            number = self.placed[name]
            (self.store / name / "v" / "c.0.0.0").unlink()
            self.owed.discard((name, number))
            with warnings.catch_warnings(action="ignore"), pytest.raises(dtxr.StoreError, match=name):
                dtxr.open_zarr(self.store, group=name).compute()
            if self.random.random() < 0.7:
                self.run([name], factor_of(number))

    def add_a_group(self):
        group = f"{name}/mine" if (name := self.any_sound()) and self.random.random() < 0.8 else "template"
        if self.attempt(lambda: add_own(self.store, group), 25):
            self.own.add(group)

    def remove(self):
        if (name := self.random.choice(NAMES)) in table(self.store).index:
            self.owed = {item for item in self.owed if item[0] != name}
            self.own.discard(f"{name}/mine")
            self.attempt(lambda: dtxr.remove_scans(self.store, name), 15)
            if name in table(self.store).index:
                dtxr.remove_scans(self.store, name)
            assert not traces(self.store, name)

    def any_kept(self):
        kept, factor = dtxr.list_kept(self.store), self.random.choice(list(PIPELINES))
        return factor, set(kept.scan[kept.pipeline == LABELS[factor]])

    def restore(self):
        factor, names = self.any_kept()
        if names and self.attempt(lambda: dtxr.restore_kept(self.store, LABELS[factor]), 25 * len(names)):
            status = table(self.store).status
            for name in names:
                assert factor_of(self.placed[name] or factor) == factor
                assert status[name] == "pending" or self.placed[name] == self.values[name] * factor

    def prune(self):
        (factor, names), before = self.any_kept(), self.placed
        if names:
            self.owed = {(n, v) for n, v in self.owed if before.get(n) == v or factor_of(v) != factor}
            ended = self.attempt(lambda: dtxr.prune_kept(self.store, LABELS[factor]), 15)
            assert self.placed == before
            assert not ended or LABELS[factor] not in set(dtxr.list_kept(self.store).pipeline)

    def check_what_is_done(self):
        """It is whole, and by the pipeline that the table names."""
        rows = table(self.store)
        for name, row in rows[rows.status == "done"].iterrows():
            assert row.pipeline == LABELS[factor_of(row.v_mean)] and self.placed[name] in (row.v_mean, None)
            assert number_in(self.store / name / "part") == (row.v_mean if row.v_mean >= 1000 else None)

    def check_nothing_is_lost(self):
        kept = {(row.scan, number_in(self.top / row.path)) for row in dtxr.list_kept(self.store).itertuples()}
        assert self.owed <= kept | set(self.placed.items())
        assert all((self.store / group / "v" / "c.0").exists() for group in self.own)
        if self.random.random() < 0.3:
            seen = tree(self.store)
            assert all(seen[group].v == -1 for group in self.own)
            assert all(seen[name].v.mean() == number for name, number in self.placed.items() if number)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))])
def test_no_history_loses_a_result_or_passes_a_stale_one_for_current(seed, tmp_path):
    study = Study(tmp_path, seed)
    for _ in range(70):
        study.step()
