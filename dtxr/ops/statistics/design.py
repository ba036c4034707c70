"""Who is compared with whom: the scans that are included, their blocks, and a model of full rank."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics.model import Model, block_sums, centred
from dtxr.kernels.statistics.study import Sample
from dtxr.model import checks
from dtxr.model.errors import DatasetError, warn
from dtxr.ops.statistics import columns
from dtxr.ops.statistics.formula import Formula, Term, name_of
from dtxr.ops.statistics.people import People
from dtxr.ops.statistics.terms import Terms

#: As ``blocks``: the person, by whatever the stack knows of that.
PERSON = "subject"
_BLOCKS = f"Pass blocks={PERSON!r}"


class Question(NamedTuple):
    formula: Formula
    tested: list[Term]
    contrast: Sequence[Any] | None
    blocks: str | None
    variance_by: str | None

    @property
    def columns(self) -> list[str]:
        more = [None if self.blocks == PERSON else self.blocks, self.variance_by]
        return list(dict.fromkeys([*self.formula.columns, *filter(None, more)]))


@dataclass(frozen=True, eq=False)
class Design:
    """By included scan, in the order of their labels, unless a field says otherwise."""

    question: Question
    places: Array  # along ``subject``
    labels: Array
    excluded: dict[str, str]  # why, by label
    terms: Terms
    blocks: Array  # a number for each
    #: Without blocks; or the tested term changes within them; or it does not, and each is averaged.
    mode: Literal["free", "within", "between"]
    variances: Array  # a number for each
    key: str  # the column of the user's table that was matched to the labels

    @classmethod
    def of(cls, question: Question, people: People) -> Self:
        reasons = _gaps(question, people)
        design = cls._without(reasons, question, people)
        if design.mode == "within" and (alone := np.bincount(design.blocks)[design.blocks] == 1).any():
            reasons |= dict.fromkeys(design.places[alone], f"no other scan of the same {question.blocks}")
            design = cls._without(reasons, question, people)
        if design.excluded:
            said = checks.listed((f"{label} ({why})" for label, why in design.excluded.items()), 20)
            warn(f"Left out {len(reasons)} of {len(people.labels)} scans: {said}.")
        _check_blocks(design, people.persons[design.places])
        _check_groups(design)
        return design

    @classmethod
    def _without(cls, reasons: dict[int, str], question: Question, people: People) -> Self:
        places = np.array([p for p in np.argsort(people.labels, kind="stable") if p not in reasons], int)
        if len(places) < 2:
            why = "".join(f" {n} have {reason}." for reason, n in Counter(reasons.values()).most_common(3))
            raise DatasetError(
                f"Of {len(people.labels)} scans, {len(places)} can be included: too few to test.{why}"
            )
        labels = people.labels[places]
        table = people.table.iloc[places].set_axis(labels)
        terms = Terms.of(question.formula, question.tested, question.contrast, table)
        blocks, variances = np.arange(len(places)), np.zeros(len(places), int)
        if question.blocks is not None:
            named = people.persons[places] if question.blocks == PERSON else table[question.blocks]
            blocks = pd.factorize(np.array([columns.level_of(cell) for cell in named], object))[0]
        if question.variance_by is not None:
            variances = columns.as_groups(table[question.variance_by]).codes.astype(int)
        mode: Any = "within" if varying(terms.matrix[:, terms.tested], blocks).any() else "between"
        mode = "free" if blocks.max() + 1 == len(blocks) else mode
        excluded = {people.labels[place]: why for place, why in sorted(reasons.items())}
        return cls(
            question,
            places,
            labels,
            excluded,
            terms,
            blocks,
            mode,
            variances,
            people.match.title if people.match else "",
        )

    @property
    def flips(self) -> bool:
        """Whether signs are flipped. One sample has nobody to be exchanged with, and neither have people of
        different variances. Nor can one person's scans be exchanged, if some are more alike than others;
        blocks that are many and small are taken for people.
        """
        if self.mode == "within":
            sizes = np.bincount(self.blocks)
            return self.question.blocks == PERSON or len(sizes) >= sizes.max()
        return () in self.terms.tested_terms or self.question.variance_by is not None

    def changes(self, factor: Any) -> Array:
        """For each block, whether the factor changes within it."""
        values = self.terms.values[factor]
        return varying(np.asarray(getattr(values, "codes", values), float)[:, None], self.blocks)

    def is_averaged_out(self, term: Term) -> bool:
        """An interaction of the tested term with something that changes between the averaged scans."""
        tested = set(self.terms.tested_factors)
        crosses = self.mode == "between" and bool(tested & set(term))
        return crosses and any(self.changes(factor).any() for factor in set(term) - tested)

    def modelled(self, min_share: float) -> tuple[Model, Sample, Array]:
        """For the kernels; and the model's own design matrix."""
        terms, order = self.terms, np.lexsort((self.blocks, self.variances))
        blocks = pd.factorize(self.blocks[order])[0]
        chosen = [
            j for j in np.argsort(terms.tested, kind="stable") if not self.is_averaged_out(terms.owners[j])
        ]
        matrix, cells, groups = terms.matrix[order][:, chosen], terms.cells()[order], self.variances[order]
        people, whole = np.arange(len(order)), False
        if self.mode == "between":
            people, firsts = blocks, np.flatnonzero(np.diff(blocks, prepend=-1))
            whole = bool(varying(matrix, blocks).any())
            matrix = block_sums(matrix, blocks) / np.bincount(blocks)[:, None]
            cells, groups = cells[firsts], groups[firsts]
        absorbed = blocks if self.mode == "within" else None if self.flips else np.zeros(len(matrix), int)
        matrix = matrix[:, _independent(self, matrix, chosen, absorbed)]
        cell = pd.factorize(cells)[0]
        needed = [max(2, math.ceil(min_share * size - 1e-9)) for size in np.bincount(cell[cell >= 0])]
        rows = np.argsort(order)[np.argsort(self.places)]
        model = Model.of(matrix, int(terms.tested.sum()), absorbed, groups)
        return model, Sample(rows, people, whole, cell, np.array(needed)), matrix


def varying(matrix: Array, blocks: Array) -> Array:
    """For each block, whether its rows differ."""
    firsts = np.unique(blocks, return_index=True)[1]
    return np.bincount(blocks, (matrix != matrix[firsts[blocks]]).any(axis=1)) > 0


def _gaps(question: Question, people: People) -> dict[int, str]:
    lacks = {name: columns.missing_in(people.table[name]) for name in question.columns}
    reasons = {
        place: "no " + " or ".join(name for name in lacks if lacks[name][place])
        for place in np.flatnonzero(np.any([np.zeros(len(people.labels)), *lacks.values()], axis=0)).tolist()
    }
    unlisted = set() if people.match is None else set(np.flatnonzero(people.match.rows < 0).tolist())
    return {place: "no row in data" if place in unlisted else why for place, why in reasons.items()}


def _check_blocks(design: Design, persons: Array) -> None:
    question, blocks, person = design.question, design.blocks, pd.factorize(persons)[0]
    strays = varying(blocks[:, None], person)
    if design.mode == "within" and varying(person[:, None], blocks).any():
        strays = np.bincount(person) > 1
    if strays.any():
        raise DatasetError(
            f"{checks.listed(design.labels[person == strays.argmax()], 4)} are scans of one person, which do "
            f"not count as two people. {_BLOCKS}, or select one scan of each. If they are different people, "
            "give data= a column participant_id that tells them apart."
        )
    if varying(design.variances[:, None], blocks).any():
        raise DatasetError(
            f"variance_by={question.variance_by!r} changes within a {question.blocks}. A paired test needs "
            "no variance_by; and a site can go in the formula instead of blocks=."
        )
    if design.mode == "within":
        changing = np.any([design.changes(factor) for factor in design.terms.tested_factors], axis=0)
        if 2 * changing.sum() < len(changing):
            warn(
                f"{' + '.join(map(name_of, question.tested))} changes within only {changing.sum()} of the "
                f"{len(changing)} blocks, and only those are compared: "
                f"{checks.listed(design.labels[changing[blocks]])}. If it should not change, mend their rows."
            )


def _check_groups(design: Design) -> None:
    units = design.blocks if design.mode == "between" else np.arange(len(design.blocks))

    def singles(groups: Any) -> list[tuple[str, str]]:
        frame = pd.DataFrame({"group": np.asarray(groups, object), "unit": units, "label": design.labels})
        own = frame.drop_duplicates(["group", "unit"]).dropna().drop_duplicates("group", keep=False)
        return list(zip(own["group"], own["label"], strict=True))

    for group, label in singles(design.terms.cells()):
        if design.mode == "between" and design.question.blocks != PERSON:
            raise DatasetError(
                f"All scans with {group} are of one {design.question.blocks}, that of {label}, so the group "
                "cannot be told from the block. Leave out blocks=, or pass a column with several in each "
                "group."
            )
        raise DatasetError(
            f"Only {label} has {group or 'a place in the test'}, and a group of one cannot be compared. "
            "Check its spelling; or leave that scan out, as in .drop_sel(subject=...), or join it to another "
            "group."
        )
    for _, label in singles(design.variances):
        raise DatasetError(
            f"{label} is alone in its {design.question.variance_by}, which so has no variance. variance_by= "
            "takes a column of groups, each of several people."
        )
    for factor, values in design.terms.values.items():
        has_groups = isinstance(values, pd.Categorical) and factor.columns != [design.question.blocks]
        if has_groups and (lone := [f"{group} ({label})" for group, label in singles(values)]):
            warn(
                f"{factor.title} has groups of one, whose scans add nothing to the test: "
                f"{checks.listed(lone)}. Check their spelling."
            )


def _independent(design: Design, matrix: Array, chosen: list[int], absorbed: Array | None) -> list[int]:
    """The places in *chosen* of the columns that stay. What blocks make redundant goes without a word."""
    terms, blocks = design.terms, np.empty(0, int) if absorbed is None else absorbed
    scaled, kept = centred(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), blocks), list[int]()
    basis, free = np.empty((len(matrix), 0)), len(matrix) - len(np.unique(blocks))
    for place, j in enumerate(chosen):
        rest = scaled[:, place] - basis @ (basis.T @ scaled[:, place])
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > 1e-7:
            basis, kept = np.column_stack([basis, rest / length]), [*kept, place]
        elif len(kept) < free and (terms.tested[j] or (design.mode == "free" and terms.owners[j])):
            weights = np.linalg.lstsq(scaled[:, kept], scaled[:, place])[0]
            causes = [terms.owners[chosen[k]] for k, w in zip(kept, weights, strict=True) if abs(w) > 1e-6]
            raise _rank_deficient(design, j, causes)
    if len(kept) >= free:
        raise DatasetError(
            f"{design.question.formula.text!r} has as many unknowns as there are {len(matrix)} people or "
            "scans, which leaves nothing to measure the noise with. Leave out a term, or add scans."
        )
    return kept


def _rank_deficient(design: Design, j: int, causes: list[Term]) -> DatasetError:
    terms = design.terms
    others = [name_of(term) for term in dict.fromkeys(causes) if term and term != terms.owners[j]]
    others += [f"blocks={design.question.blocks!r}"] * (design.mode == "within")
    if not terms.matrix[:, j].any() or not others:
        why = f"too few scans have {terms.names[j]}. Leave out {name_of(terms.owners[j])}, or join groups"
    else:
        why = (
            f"{terms.names[j]} follows exactly from {' and '.join(others)}, so their effects cannot be told "
            "apart. Leave one of them out"
        )
    return DatasetError(f"The design is rank-deficient: {why}.")
