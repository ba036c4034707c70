"""What tells the corrections for many tests apart: a `Rule`'s ``scoring`` or its ``adjust``."""

import numpy as np
from scipy.special import ndtri

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics.clusters import Scorer
from dtxr.kernels.statistics.inference import Rule
from dtxr.kernels.statistics.neighbours import Links


def enhancement(links: Links, rule: Rule) -> Scorer:
    """Smith and Nichols (2009)."""
    return Scorer(links, rule.powers)


def mass(links: Links, rule: Rule) -> Scorer:
    """Bullmore et al. (1999)."""
    return Scorer(links, rule.powers, -ndtri(rule.cluster_p / (1 if rule.sign else 2)))


def false_discovery(p: Array) -> Array:
    """Benjamini and Hochberg (1995)."""
    from scipy.stats import false_discovery_control  # which takes long to import

    adjusted = p.copy()
    adjusted[~np.isnan(p)] = false_discovery_control(p[~np.isnan(p)])
    return adjusted
