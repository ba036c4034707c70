"""A methods paragraph, from the history of the scans and of their test."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

from dtxr.model import checks
from dtxr.model.history import SEVERAL, Step, scan_histories, steps_of
from dtxr.ops.catalogue import catalogued
from dtxr.version import __version__

_ESTIMATORS = {
    "dual": "the dual tensor basis (Westin et al. 2002)",
    "ols": "ordinary least squares",
    "wls": "weighted least squares",
    "iwls": "iteratively weighted least squares",
    "nlls": "nonlinear least squares",
    "restore": "RESTORE (Chang et al. 2005)",
}
_TRACKERS = {
    "principal": "along the tensors' principal direction",
    "fact": "by FACT",
    "projection": "by projection with the tensors (Westin et al. 2002)",
    "tensorline": "as tensorlines",
    "mls": "by moving least squares (Zhukov and Barr 2002)",
    "bootstrap": "through bootstrapped tensors",
    "peaks": "along the fibres' peaks",
    "odf": "probabilistically, by drawing from the ODFs",
    "posterior": "probabilistically, by drawing from the posterior of the fibres' directions",
}
_FIELDS = {
    "reverse": "a series of reversed phase encoding",
    "fieldmap": "a field map",
    "pair": "runs of opposite phase encoding",
}
_DISTORTION = "distortion"
_LEFT_OUT = {
    "denoise": "Noise was not removed.",
    "unring": "Gibbs ringing was not removed.",
    "correct": "The volumes were not corrected for head motion, eddy currents or distortion.",
    _DISTORTION: "Susceptibility distortion was not corrected.",
    "eddy": "",  # the sentence on `correct` omits it
}


def _given(step: Step, parameter: str) -> str:
    value = step.value(parameter).strip('"')
    return "" if value == "None" else value


def _numbers(text: str) -> list[str]:
    return [f"{float(number):.4g}" for number in re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", text)]


def _smoothed(step: Step) -> str:
    sigma = f", σ = {step.value('sigma')} mm" * bool(_given(step, "sigma"))
    return f"The tensors were smoothed ({step.value('method')}{sigma})."


def _shells(step: Step) -> str:
    if shells := _numbers(_given(step, "shells")):
        return f"Only the shells at b = {checks.listed(shells)} s/mm² were used."
    if (top := _given(step, "max_b")) == "auto":
        return (
            "Shells up to b = 1500 s/mm² were used or, where those gave no tensor, "
            "up to the lowest shell that did."
        )
    return f"Only the shells up to b = {_numbers(top)[0]} s/mm² were used." if _numbers(top) else ""


def _fitted(step: Step) -> str:
    method = step.value("method")
    positive = ", and kept positive definite" * (step.value("positive") == "True")
    return f"A tensor was fitted in each voxel by {_ESTIMATORS.get(method, method)}{positive}."


def _space(step: Step, unnamed: str) -> str:
    if (name := _given(step, "named")) == SEVERAL:
        return "a target that differed between scans"
    if name.startswith("<built"):
        return f"a study-specific template {name.strip('<>')}"
    return f"the template {name}" if name else unnamed


def _onto(step: Step, *grids: str) -> str:
    """The results' voxel size: the step's own, or else that of the first of these *grids* that it records."""
    grids = () if _given(step, "named") == SEVERAL else grids
    described = (re.search(r"voxels of (\S+) mm", step.value(grid)) for grid in grids)
    sizes = _numbers(_given(step, "spacing") or next((found[1] for found in described if found), ""))
    if not sizes:
        return ""
    return (
        f" to {sizes[0]} mm isotropic voxels"
        if len(set(sizes)) == 1
        else f" to voxels of {' × '.join(sizes)} mm"
    )


def _normalized(step: Step) -> str:
    space = _space(step, f"a template of {step.value('template').partition(', centred')[0]}")
    return (
        f"Each scan was brought to {space} by {step.value('model')} registration, "
        f"and resampled{_onto(step, 'template')}."
    )


def _warped(step: Step) -> str:
    onto = _onto(step, "like", "target")
    return (
        f"The data were brought to {_space(step, 'another space')} by {step.value('transform')} registration"
        f"{f', and resampled{onto}' * bool(onto)}."
    )


def _resampled(step: Step) -> str:
    if step.value("n_points"):
        return "The streamlines were resampled."
    return f"The maps were resampled{_onto(step, 'like')}."


def _atlas(step: Step) -> str:
    file = _given(step, "labels")
    which = "An atlas" if file.startswith("<") else f"The atlas {PureWindowsPath(file).name}"  # either slash
    how = f" by {step.value('model')} registration" * bool(step.value("model"))
    return (
        f"{which} was brought from {_space(step, 'its template')} to each scan{how}, "
        "and the maps kept their own voxels."
    )


def _tracked(step: Step) -> str:
    method = step.value("method")
    return f"Streamlines were tracked {_TRACKERS.get(method, f'by the method {method}')}."


#: A step with no row here or in the catalogue is named as it stands. An empty sentence: it changes no value.
_SENTENCES: dict[str, Callable[[Step], str]] = {
    "correct_gradients": lambda _: "A flip or swap of the gradient directions' axes was undone.",
    "auto_mask": lambda _: "The brain was masked automatically.",
    "select_shells": _shells,
    "adc": lambda _: "The apparent diffusion coefficient was fitted in each voxel.",
    "fit": _fitted,
    "smooth": _smoothed,
    "map_eigenvalues": lambda step: f"The tensors' eigenvalues were changed ({step.value('method')}).",
    "macrostructure": lambda _: "Each tensor was compared with its neighbours (Westin et al. 2002).",
    "peaks": lambda step: f"Up to {step.value('max_fibers')} peaks were taken from each voxel's ODF.",
    "register": lambda step: (
        f"Each scan was registered to {_space(step, 'a target')} ({step.value('model')})."
    ),
    "normalize": _normalized,
    "warp": _warped,
    "resample": _resampled,
    "atlas": _atlas,
    "region_stats": lambda _: "The maps were summarised by region.",
    "regularize_directions": lambda _: "The directions were regularised (after Poupon et al. 2000).",
    "track": _tracked,
    "connectivity": lambda step: f"Connectivity to the seeds was mapped ({step.value('method')}).",
    "paths": lambda _: "Paths were traced from the targets back to the seeds.",
    "only": lambda step: f"Only the scans with {step.value('scans_with')[1:-1]} were taken.",
    "white_matter": lambda step: (
        f"Only voxels with a mean FA of at least {step.value('min_fa')} were tested."
    ),
    "select": lambda _: "A bundle was selected from the streamlines.",
    "clip": lambda _: "The streamlines were cut to the part between two regions.",
    "sample": lambda _: "The maps were sampled along the streamlines.",
    "profile": lambda step: f"The maps were sampled at {step.value('n_points')} positions along the bundle.",
    "connectome": lambda _: "The streamlines between each pair of regions were gathered.",
    "jacobian": lambda _: "The Jacobian determinant of the transform was taken.",
    **dict.fromkeys(
        (
            *("open_dwi", "open_tensor", "open_image", "open_odf", "open_peaks", "open_tracts"),
            *("open_transform", "inverse", "then", "from_arrays", "phantom"),
            *("eigen", "shape_measures", "colors", "stack_scans", "glm"),
        ),
        lambda _: "",
    ),
}


def _told(history: str) -> Iterator[tuple[str, str]]:
    """Each sentence after its topic. Scans that differ say different things on one topic."""
    sentences = _SENTENCES | {name: row.sentence for name, row in catalogued().items()}
    steps = steps_of(history)
    left_out = {step.value("what") for step in steps if step.name == "left_out"}
    for step in steps:
        if step.name == "left_out":
            yield (what := step.value("what")), _LEFT_OUT.get(what, f"The step {what} was left out.")
            continue
        if step.name not in sentences:
            yield step.name, f"The step {step.name}({step.arguments}) was applied."
            continue
        if step.name == "fit":
            yield "select_shells", _shells(step)
        done = step.arguments.replace("eddy=True", f"eddy={'eddy' not in left_out}")
        yield step.name, sentences[step.name](step._replace(arguments=done))
        for name, words in _FIELDS.items() if step.name == "correct" else ():
            if _given(step, name):
                yield _DISTORTION, f"Susceptibility distortion was corrected with {words}."


def _aligned(histories: Iterable[tuple[int, str]]) -> list[Counter[str]]:
    """Topic by topic, how many scans each sentence holds for. Every scan's own order is kept."""
    topics: list[str] = []
    counts: list[Counter[str]] = []
    for count, history in histories:
        place = 0
        for topic, words in _told(history):
            if not words:
                continue
            if topic not in topics[place:]:
                topics.insert(place, topic)
                counts.insert(place, Counter())
            place = topics.index(topic, place) + 1
            counts[place - 1][words] += count
    return counts


def _qualified(counts: Counter[str], total: int) -> list[str]:
    """What holds for only some scans says for how many, and what became of the rest."""
    if list(counts.values()) == [total]:
        return list(counts)
    said = [
        f"In {n} of the {total} scans, {words if words.startswith('Gibbs') else words[0].lower() + words[1:]}"
        for words, n in counts.items()
    ]
    rest = total - counts.total()
    return said + [f"The other {rest} did not undergo that step."] * bool(rest)


def paragraph_of(attrs: Mapping[Any, Any]) -> str:
    """From the attributes of a result of `glm`."""
    included = set(attrs.get("included", ()))
    histories = [(len(included & set(scans)), history) for scans, history in scan_histories(attrs)]
    used = sorted((pair for pair in histories if pair[0]), reverse=True)
    known = sum(count for count, _ in used)
    before = [words for counts in _aligned(used) for words in _qualified(counts, known)]
    if histories and known < len(included):
        gap = f"The earlier steps of {len(included) - known} scans are not recorded."
        before = [gap + f" Those of the other {known} follow." * bool(before), *before]
    recorded = [*(history for _, history in used), str(attrs.get("history", ""))]
    versions = sorted({step.version for history in recorded for step in steps_of(history)}) or [__version__]
    return " ".join(
        [
            f"The data were analysed with dtxr {checks.listed(versions)}.",
            *before,
            *(words for _, words in _told(recorded[-1]) if words),
            f"The model was {attrs.get('formula')}.",
            *(str(attrs.get(name, "")) for name in ("sample", "comparison", "method")),
        ]
    )
