"""The corrections for many tests that `glm` offers."""

from collections.abc import Callable
from typing import NamedTuple

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics import corrections
from dtxr.kernels.statistics.inference import Rule, Scores
from dtxr.kernels.statistics.neighbours import Links


class Correction(NamedTuple):
    """With neither function, it is the maximum statistic."""

    words: str  # after "corrected". It may have {elements}, {touching}, {cluster_p}, and TFCE's {e} and {h}
    scoring: Callable[[Links, Rule], Scores] | None = None  # for one that looks at neighbours
    adjust: Callable[[Array], Array] | None = None  # for one that needs only the uncorrected p
    takes_cluster_p: bool = False


_FAMILY = "for family-wise error over all {elements}"

CORRECTIONS = {
    "tfce": Correction(
        _FAMILY + " by threshold-free cluster enhancement (Smith and Nichols 2009; E = {e}, H = {h}) "
        "of {touching}",
        scoring=corrections.enhancement,
    ),
    "max": Correction(_FAMILY + " by the maximum statistic (Nichols and Holmes 2002)"),
    "cluster": Correction(
        _FAMILY + " by the mass of clusters (Bullmore et al. 1999) of {touching}, "
        "formed at p < {cluster_p:g}",
        scoring=corrections.mass,
        takes_cluster_p=True,
    ),
    "fdr": Correction(
        "for the false discovery rate over all {elements} (Benjamini and Hochberg 1995)",
        adjust=corrections.false_discovery,
    ),
}
