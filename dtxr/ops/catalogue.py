"""The cleaning steps and the fibre models. Recipes, cohorts and the methods paragraph follow these rows."""

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr

from dtxr.model.history import Step
from dtxr.ops.cleaning import correct, denoise, unring
from dtxr.ops.fibers import mixtures, odf
from dtxr.ops.fibers.methods import METHODS


class Operation(NamedTuple):
    """Any recipe can call it, so it must write no file and run no code that it is given."""

    function: Callable[..., xr.Dataset]
    sentence: Callable[[Step], str]  # for a methods paragraph, from its line in the history


def _reconstructed(step: Step) -> str:
    shell = f" at b = {step.value('shell').removesuffix('.0')} s/mm²" * bool(step.value("shell"))
    method = METHODS[name].words if (name := step.value("method")) in METHODS else name
    return f"Orientation distributions (ODFs) of order {step.value('order')} were found{shell} by {method}."


def _corrected(step: Step) -> str:
    faults = {"motion": "head motion", "eddy": "eddy currents", "slices": "dropped slices"}
    done = [words for name, words in faults.items() if step.value(name) == "True"]
    listed = " and ".join(filter(None, [", ".join(done[:-1]), *done[-1:]]))
    return f"The volumes were corrected for {listed}." if done else ""


#: The steps that replace the signal. A recipe may make any of them optional, as in ``denoise?``.
CLEANING = {
    "denoise": Operation(denoise.denoise, lambda _: "Noise was removed by MP-PCA (Veraart et al. 2016)."),
    "unring": Operation(unring.unring, lambda _: "Gibbs ringing was removed (Kellner et al. 2016)."),
    "correct": Operation(correct.correct, _corrected),
}
#: The steps from the signal to ODFs or peaks. Each takes ``keep_signal``, and needs no other parameter.
FIBER_MODELS = {
    "odf": Operation(odf.odf, _reconstructed),
    "multi_tensor": Operation(
        mixtures.multi_tensor, lambda _: "Fibres were fitted as a mixture of tensors (Tuch et al. 2002)."
    ),
    "ball_and_sticks": Operation(
        mixtures.ball_and_sticks,
        lambda _: "The posterior of a ball and sticks was sampled (Behrens et al. 2007).",
    ),
}


def catalogued() -> dict[str, Operation]:
    return CLEANING | FIBER_MODELS
