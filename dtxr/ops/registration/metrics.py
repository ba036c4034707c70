"""The metrics of `register`. It takes the first that suits the two images."""

from collections.abc import Callable
from typing import NamedTuple

from dtxr.kernels.registration import costs, features
from dtxr.kernels.registration.level import Metric


class Comparison(NamedTuple):
    metric: Metric
    suits: Callable[[set[str], str | None], bool]  # given the names of the two variables, and ``using``
    whole_tensors: bool = False  # otherwise it gets their FA
    advice: str = ""  # more for the warning about a poor result


def _are_tensors(names: set[str], using: str | None) -> bool:
    return names == {"tensor"} and using != "fa"


def _show_anisotropy(names: set[str], using: str | None) -> bool:
    return bool(names & {"tensor", "fa"}) and not names & {"dwi", "s0"}


def _are_any(names: set[str], using: str | None) -> bool:
    return True


METRICS = {
    "tensor": Comparison(
        Metric(features.of_tensors, costs.squared_differences, alike=True), _are_tensors, whole_tensors=True
    ),
    "anisotropy": Comparison(
        Metric(features.of_anisotropy, costs.squared_differences, alike=True),
        _show_anisotropy,
        advice="If the target is an anatomical image and no FA map, pass using='s0'.",
    ),
    "information": Comparison(
        Metric(features.of_any_contrast, costs.mutual_information, alike=False), _are_any
    ),
}


def metric_for(names: set[str], using: str | None) -> tuple[str, Comparison]:
    return next((name, row) for name, row in METRICS.items() if row.suits(names, using))
