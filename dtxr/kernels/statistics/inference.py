"""From shuffles to p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics.neighbours import Links
from dtxr.kernels.statistics.shuffles import Shuffles
from dtxr.kernels.statistics.study import Study

#: Scores that differ by less than this, relative or absolute, are tied: they differ by rounding.
_TIE = 1e-5
_HEIGHTS_AT_ONCE, _COLUMNS_AT_ONCE = 2**24, 512


class Scores(Protocol):
    """Scores that heights have together with their neighbours."""

    def maxima(self, heights: Array) -> Array:
        """The highest score of either sign in each row of (map, element)."""

    def scores(self, heights: Array) -> Array:
        """Of each element of one map, without the sign."""


@dataclass(frozen=True)
class Rule:
    """How shuffles are compared. By default each element's score is held against each shuffle's highest."""

    sign: int  # 1 or −1 for one side, 0 for both
    cluster_p: float
    powers: tuple[float, int]
    scoring: "Callable[[Links, Rule], Scores] | None"  # without one, an element's score is its height
    adjust: Callable[[Array], Array] | None  # corrects the uncorrected p instead; NaN is untested

    def sided(self, heights: Array) -> Array:
        return np.asarray(heights * self.sign if self.sign else np.abs(heights))

    def scorer(self, study: Study) -> Scores | None:
        return None if self.scoring is None or study.links is None else self.scoring(study.links, self)

    def clustered(self, heights: Array) -> Array:
        """The heights that may form clusters."""
        return self.sided(heights).clip(0) if self.sign else heights


class Observed(NamedTuple):
    statistic: Array
    heights: Array


class Tally(NamedTuple):
    """Of some shuffles."""

    reached: Array  # by element: how many were at least as extreme as the data
    maxima: Array  # by shuffle: the highest score anywhere

    def joined(self, other: "Tally") -> "Tally":
        return Tally(self.reached + other.reached, np.concatenate([self.maxima, other.maxima]))


def observed(study: Study) -> Observed:
    statistic, heights = np.empty(len(study.where)), np.empty(len(study.where), np.float32)
    for part, values, z in study.fits(study.model.basis[None], False):
        statistic[part], heights[part] = values[0], z[0]
    return Observed(statistic, heights)


def tally(study: Study, seen: Observed, shuffles: Shuffles, rule: Rule, start: int, stop: int) -> Tally:
    """A shuffle that leaves an element without a test counts against that element."""
    size, scorer, bar = len(study.where), rule.scorer(study), _less_a_tie(rule.sided(seen.heights))
    step = max(1, min(_HEIGHTS_AT_ONCE // size, _COLUMNS_AT_ONCE // study.model.basis.shape[1]))
    reached, maxima = np.zeros(size, np.int32), []
    for first in range(start, stop, step):
        rows = shuffles.applied(study.model.basis, first, min(first + step, stop))
        heights, best = np.empty((len(rows), size if scorer else 0), np.float32), np.full(len(rows), -np.inf)
        for part, _, z in study.fits(rows, not shuffles.flips):
            z[:, np.isnan(bar[part])] = np.nan
            sided = rule.sided(z)
            reached[part] += len(rows) - (sided < bar[part]).sum(axis=0)
            if scorer:
                heights[:, part] = rule.clustered(z)
            else:
                best = np.fmax(best, np.fmax.reduce(sided, axis=1))
        maxima.append(scorer.maxima(heights) if scorer else best)
    return Tally(reached, np.concatenate(maxima))


def p_values(study: Study, seen: Observed, total: Tally, rule: Rule) -> tuple[Array, Array]:
    """Uncorrected and corrected. The identity is among the shuffles, so none is 0."""
    count, tested = len(total.maxima), ~np.isnan(seen.heights)
    p = np.where(tested, total.reached.clip(1) / count, np.nan)
    if rule.adjust:
        return p, rule.adjust(p)
    scorer = rule.scorer(study)
    scores = scorer.scores(rule.clustered(seen.heights)) if scorer else rule.sided(seen.heights)
    reached = count - np.searchsorted(np.sort(total.maxima), _less_a_tie(scores))
    return p, np.where(tested, reached.clip(1) / count, np.nan)


def _less_a_tie(scores: Array) -> Array:
    return np.asarray(scores - _TIE * (1 + np.abs(scores)))
