"""The general linear model, tested by permutation."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import dask
import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics.inference import Rule
from dtxr.kernels.statistics.shuffles import Shuffles
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.history import recorded
from dtxr.model.profiles import ADVICE, opposed
from dtxr.model.variables import BLANK
from dtxr.ops.boxes import gather
from dtxr.ops.statistics import graph, wording
from dtxr.ops.statistics.corrections import CORRECTIONS
from dtxr.ops.statistics.design import Design
from dtxr.ops.statistics.layout import Layout, response_of
from dtxr.ops.statistics.people import people_in
from dtxr.ops.statistics.settings import settings_of
from dtxr.ops.statistics.statistics import statistic_for


def glm(
    ds: xr.Dataset,
    formula: str,
    *,
    test: str | Sequence[str],
    data: Any = None,
    permutations: int = 5000,
    correction: Literal["tfce", "max", "cluster", "fdr"] = "tfce",
    blocks: str | None = None,
    contrast: Sequence[Any] | None = None,
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
    variance_by: str | None = None,
    min_share: float = 0.5,
    cluster_p: float | None = None,
    random_seed: int = 0,
) -> xr.Dataset:
    """Test one term of a linear model across ``subject``, at every voxel, region, position or edge.

    On lazy data the result is lazy, and each use of it runs the permutations again: call ``.compute()``
    first.

    Parameters
    ----------
    formula
        The variable, and what explains it, as in ``"fa ~ group + age"``. Text columns are groups, and so are
        numbers inside ``C()``. It runs no code.
    test
        The term to test, such as ``"group"``, ``"age"`` or ``"group:age"``; ``"Intercept"`` for one sample;
        or a list of terms, which are tested together.
    data
        More columns: a pandas DataFrame, or a CSV or TSV file. Its index, or a column, holds the labels of
        the scans or of the people.
    permutations
        How many, with the identity. If there are no more than these, every one is used.
    correction
        Over all elements. ``"tfce"``, ``"cluster"`` (mass) and ``"max"`` control the family-wise error, and
        ``"fdr"`` the false discovery rate. Regions have no neighbours, so there the first two are ``"max"``.
    blocks
        ``"subject"`` if people have several scans; or a column, such as the site or the family. A term that
        changes within blocks is tested within them. For any other, each block's scans are averaged.
    contrast
        Two groups of the tested term, as in ``("patient", "control")``: the first minus the second. By
        default two groups are the later in the alphabet minus the earlier, and more are tested with F.
    alternative
        ``"greater"`` or ``"less"`` looks only for a positive or a negative effect.
    variance_by
        A column whose groups may differ in variance. The statistic is then Welch's.
    min_share
        An element is tested on those who have it, if they are at least this share of each compared group.
    cluster_p
        For ``correction="cluster"``: the uncorrected p at which clusters form. By default 0.01.
    random_seed
        The same seed gives the same permutations.

    Returns
    -------
    xarray.Dataset
        ``effect``, ``t`` (or ``f``), ``p`` and ``p_corrected``, which are NaN where nothing was tested;
        ``n``, the scans used; and their ``average``. The attributes ``comparison``, ``sample``
        and ``method`` say in words what was done, and ``included`` and ``excluded`` name the scans.
    """
    question, count, sign, min_share, cluster_p, seed = settings_of(
        formula,
        test,
        permutations,
        correction,
        blocks,
        contrast,
        alternative,
        variance_by,
        min_share,
        cluster_p,
        random_seed,
    )
    array = response_of(ds, question.formula.response)
    layout, design = Layout.of(array), Design.of(question, people_in(ds, data, question.columns))
    model, sample, matrix = design.modelled(min_share)
    if model.tested > 1 and sign:
        raise ParameterError(
            f"{test} is tested with F, which has no sides. Leave out alternative=, or name two groups with "
            "contrast=."
        )
    shuffles = Shuffles.of(matrix, model.blocks, design.flips, count, seed)
    _warn_if_too_few(shuffles, matrix, sign)
    used = _correction(correction, layout)
    row = CORRECTIONS[used]
    rule = Rule(1 if model.tested > 1 else sign, cluster_p, layout.neighbours.powers, row.scoring, row.adjust)
    name = " ".join(
        map(str, [*(["the", array["statistic"].item()] if "statistic" in array.coords else []), array.name])
    )
    plan = graph.Plan(model, statistic_for(question).compute, sample, layout.neighbours, shuffles, rule, name)

    chosen = {"subject": np.sort(design.places)} if design.excluded else {}
    values = array.variable.isel(chosen).transpose("subject", *layout.dims).data
    has_values = np.isfinite(values).any(axis=tuple(range(1, values.ndim)))
    present = gather(
        partial(_warn_if_empty, labels=array["subject"].isel(chosen).values, name=name), has_values
    )
    maps = graph.tested(values, plan, *_direction_checks(ds.isel(chosen)), present)
    if array.chunks is None:
        (maps,) = dask.compute(maps)

    meaning = wording.meaning_of(design, name)
    attrs = recorded(
        ds.attrs,
        "glm",
        formula=question.formula.text,
        test=test,
        data=None if data is None else getattr(data, "attrs", {}).get("source", "<table>"),
        permutations=shuffles.count,
        correction=used,
        blocks=blocks,
        contrast=contrast,
        alternative=alternative,
        variance_by=variance_by,
        min_share=min_share,
        **({"cluster_p": cluster_p} if row.takes_cluster_p else {}),
        random_seed=seed,
    )
    attrs |= {
        "comparison": wording.comparison(design, meaning),
        "sample": wording.sample(design),
        "method": wording.method(design, plan, layout, row, min_share),
        "formula": question.formula.text,
        "correction": used,
        "permutations": shuffles.count,
        "included": design.labels.tolist(),
        "excluded": list(design.excluded),
        "design": wording.design_table(design),
    }
    variables = _labelled(maps, array, layout, design, meaning)
    coords = {
        key: c.variable for key, c in array.coords.items() if "subject" not in c.dims and key != "statistic"
    }
    order = [dim for dim in array.dims if dim != "subject"]
    first = {key: attrs[key] for key in ("comparison", "sample", "method")}
    return xr.Dataset(variables, coords | _frame(array), first | attrs).transpose(*order)


def _correction(asked: str, layout: Layout) -> str:
    if layout.neighbours.places or CORRECTIONS[asked].scoring is None:
        return asked
    if layout.kind == "values" and layout.dims:
        warn(
            f"Nothing is known to be a neighbour along {' or '.join(map(repr, layout.dims))}, so the "
            "correction is the maximum statistic. Pass correction='max'; or, if one runs along a bundle, "
            "rename it to 'position'."
        )
    return "max"


def _warn_if_too_few(shuffles: Shuffles, matrix: Array, sign: int) -> None:
    """Among all flips, and all splits into two equal groups, each has a mirror that ties with it."""
    sizes = np.unique(matrix, axis=0, return_counts=True)[1]
    has_mirror = shuffles.flips or (len(sizes) == 2 and sizes[0] == sizes[1])
    if shuffles.count < (40 if shuffles.every is not None and has_mirror and not sign else 20):
        cause = "Raise permutations=." if shuffles.every is None else "So few scans allow no more."
        warn(f"With {shuffles.count} permutations no p can be as low as 0.05. {cause}")


def _warn_if_empty(has_values: Array, labels: Array, name: str) -> None:
    if has_values.any() and not has_values.all():
        warn(
            f"There is no value of {name} for {checks.listed(labels[~has_values])}, so the test rests on "
            f"{has_values.sum()} of the {len(labels)} scans that it names. Select the others."
        )


def _frame(array: xr.DataArray) -> dict[str, xr.Variable]:
    """xarray may have repeated the coordinate for each subject. `Layout` has seen that it is one."""
    if "grid" not in array.coords or "subject" not in array["grid"].dims:
        return {}
    return {"grid": array["grid"].variable.isel(subject=0)}


def _direction_checks(ds: xr.Dataset) -> list[Any]:
    if "centroid" not in ds or not {"subject", "position", "axis"} <= set(ds["centroid"].dims):
        return []
    if "start" in ds["position"].attrs:  # the user has chosen the ends
        return []
    centroid = ds["centroid"].variable.transpose(..., "subject", "position", "axis")
    return [gather(partial(_check_one_way, labels=ds["subject"].values.tolist()), centroid.data)]


def _check_one_way(centroids: Array, labels: list[Any]) -> None:
    for bundle in centroids.reshape(-1, *centroids.shape[-3:]):
        if (against := opposed(xr.DataArray(bundle, dims=("subject", "position", "axis")), "subject")).any():
            raise DatasetError(
                f"The profiles of {checks.listed(np.array(labels)[against])} run the other way than the "
                f"rest, so the test would mix the bundle's two ends. {ADVICE}"
            )


def _labelled(
    maps: dict[str, Any], array: xr.DataArray, layout: Layout, design: Design, meaning: wording.Meaning
) -> dict[str, xr.Variable]:
    units, letter = array.attrs.get("units", "1"), "t" if meaning.negative else "f"
    slopes = [
        factor.title for factor in design.terms.tested_factors if design.terms.groups_of(factor) is None
    ]
    per = " per ".join([units, *slopes]) if letter == "t" else "1"
    long_name = array.attrs.get("long_name", array.name)
    described: dict[str, dict[str, Any]] = {
        "effect": {"long_name": meaning.effect, "units": per.removeprefix("1 ")},
        letter: {"long_name": "t" if letter == "t" else "F", "positive": meaning.positive}
        | ({"negative": meaning.negative} if meaning.negative else {}),
        "p": {"long_name": "uncorrected p", BLANK: 1},
        "p_corrected": {"long_name": "corrected p", BLANK: 1},
        "n": {"long_name": "number of scans used"},
        "average": {"long_name": f"average {long_name}", "units": units},
    }
    return {
        name: xr.Variable(layout.dims, maps["statistic" if name == letter else name], attrs)
        for name, attrs in described.items()
    }
