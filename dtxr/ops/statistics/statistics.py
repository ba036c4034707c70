"""The test statistics of `glm`. It takes the first that suits the question."""

from collections.abc import Callable
from typing import NamedTuple

from dtxr.kernels.statistics import pooled, welch
from dtxr.kernels.statistics.statistic import Statistics
from dtxr.ops.statistics.design import Question


class Statistic(NamedTuple):
    compute: Statistics
    t: str  # its name for one tested column. It may have {variance_by}
    f: str  # and for several
    suits: Callable[[Question], bool]


STATISTICS = {
    "welch": Statistic(
        welch.statistics,
        "Welch's t, with a variance for each {variance_by}",
        "Welch's F, with a variance for each {variance_by}",
        suits=lambda question: question.variance_by is not None,
    ),
    "pooled": Statistic(pooled.statistics, "Student's t", "F", suits=lambda question: True),
}


def statistic_for(question: Question) -> Statistic:
    return next(row for row in STATISTICS.values() if row.suits(question))
