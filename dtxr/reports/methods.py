"""A methods paragraph, from the history of the scans and of their test."""

from collections.abc import Callable, Mapping
from typing import Any

from dtxr.model import checks
from dtxr.model.history import Step, scan_histories, steps_of
from dtxr.ops.catalogue import catalogued
from dtxr.version import __version__

_ESTIMATORS = {
    "ols": "ordinary least squares",
    "wls": "weighted least squares",
    "iwls": "iteratively weighted least squares",
    "nlls": "nonlinear least squares",
    "restore": "RESTORE (Chang et al. 2005)",
}


def _smoothed(step: Step) -> str:
    sigma = f", σ = {step.value('sigma')} mm" * (step.value("sigma") not in ("None", ""))
    return f"The tensors were smoothed ({step.value('method')}{sigma})."


def _fitted(step: Step) -> str:
    method = step.value("method")
    positive = ", and kept positive definite" * (step.value("positive") == "True")
    return f"A tensor was fitted in each voxel by {_ESTIMATORS.get(method, method)}{positive}."


#: A step with no row here or in the catalogue is named as it stands. An empty sentence: it changes no value.
_SENTENCES: dict[str, Callable[[Step], str]] = {
    "left_out": lambda step: f"One correction was left out: {step.value('what')}.",
    "auto_mask": lambda _: "The brain was masked automatically.",
    "fit": _fitted,
    "smooth": _smoothed,
    "peaks": lambda step: f"Up to {step.value('max_fibers')} peaks were taken from each voxel's ODF.",
    "normalize": lambda step: f"Each scan was brought to a template by {step.value('model')} registration.",
    "warp": lambda _: "The data were warped to another space.",
    "atlas": lambda _: "An atlas was taken from the template to each scan.",
    "region_stats": lambda _: "The maps were summarised by region.",
    "regularize_directions": lambda _: "The directions were regularised (after Poupon et al. 2000).",
    "track": lambda step: f"Streamlines were tracked (method {step.value('method')}).",
    "only": lambda step: f"Only the scans with {step.value('scans_with')[1:-1]} were taken.",
    "select": lambda _: "A bundle was selected from the streamlines.",
    "profile": lambda step: f"The maps were sampled at {step.value('n_points')} positions along the bundle.",
    "connectome": lambda _: "The streamlines between each pair of regions were gathered.",
    **dict.fromkeys(
        (
            *("open_dwi", "open_tensor", "open_image", "from_arrays", "phantom"),
            *("eigen", "shape_measures", "colors", "stack_scans", "glm"),
        ),
        lambda _: "",
    ),
}


def _told(history: str) -> list[str]:
    def plainly(step: Step) -> str:
        return f"The step {step.name}({step.arguments}) was applied."

    sentences = _SENTENCES | {name: row.sentence for name, row in catalogued().items()}
    return [words for step in steps_of(history) if (words := sentences.get(step.name, plainly)(step))]


def paragraph_of(attrs: Mapping[Any, Any]) -> str:
    """From the attributes of a result of `glm`. What holds for only some scans says for how many."""
    included, counts = set(attrs.get("included", ())), dict[str, int]()
    histories = [(len(included & set(scans)), history) for scans, history in scan_histories(attrs)]
    for count, history in sorted(histories, reverse=True):
        for sentence in dict.fromkeys(_told(history)) if count else ():
            counts[sentence] = counts.get(sentence, 0) + count
    known = sum(count for count, _ in histories)
    before = [words if n == known else f"{words[:-1]} ({n} of {known} scans)." for words, n in counts.items()]
    if histories and known < len(included):
        gap = f"The earlier steps of {len(included) - known} scans are not recorded."
        before = [gap + f" Those of the other {known} follow." * bool(before), *before]
    recorded = [*(history for count, history in histories if count), str(attrs.get("history", ""))]
    versions = sorted({step.version for history in recorded for step in steps_of(history)}) or [__version__]
    return " ".join(
        [
            f"The data were analysed with dtxr {checks.listed(versions)}.",
            *before,
            *_told(recorded[-1]),
            f"The model was {attrs.get('formula')}.",
            *(str(attrs.get(name, "")) for name in ("sample", "comparison", "method")),
        ]
    )
