"""The methods of `odf`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dtxr.ops.fibers import csd, direct
from dtxr.ops.fibers.plan import Plan, Request


class Method(NamedTuple):
    plan: Callable[[Request], Plan]
    words: str  # its name in a methods paragraph
    options: Mapping[str, Any]  # the parameters of `odf` that are its own, with their defaults
    sharp: bool = False  # whether its ODFs fall to 0 between the fibres; other glyphs are scaled min–max


METHODS = {
    "csd": Method(
        csd.csd,
        "constrained spherical deconvolution (Tournier et al. 2007)",
        {"shell": None, "response": None},
        sharp=True,
    ),
    "qball": Method(
        direct.q_ball,
        "Q-ball imaging (Tuch 2004; Descoteaux et al. 2007)",
        {"shell": None, "smoothing": 0.006},
    ),
    "csa": Method(
        direct.csa,
        "Q-ball imaging of constant solid angle (Aganj et al. 2010)",
        {"shell": None, "smoothing": 0.02},  # its Laplacian amplifies noise
    ),
    "dsi": Method(direct.dsi, "diffusion spectrum imaging (Wedeen et al. 2005)", {}),
}
