"""``dtxr compare``."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import dtxr
from dtxr.cli.options import Overwrite, Scheduler, check_cluster, check_free
from dtxr.model import checks
from dtxr.model.errors import DtxrError, FileError, ParameterError, collecting, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_STORE, _FINDINGS, _ALL, _PAGE = "result.zarr", "clusters.csv", "result.csv", "report.html"
_MAPS = [f"{name}.nii.gz" for name in ("effect", "t", "f", "p", "p_corrected", "n", "average")]
_MOST_PRINTED = 10


def compare(
    store: Annotated[str, typer.Argument(help="A cohort's store. For maps, one that is on a template.")],
    formula: Annotated[str, typer.Argument(help="In quotes, as in 'fa ~ group + age'.")],
    folder: Annotated[Path, typer.Argument(help="Where the results go.")] = Path("comparison"),
    test: Annotated[
        list[str] | None, typer.Option(help="The term to test; by default the first. Repeat it for several.")
    ] = None,
    contrast: Annotated[
        tuple[str, str] | None, typer.Option(help="Two groups of that term: the first minus the second.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(help="A result in each scan, such as a region table, profile or connectome.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Take only the scans with this COLUMN=VALUE. It may be repeated.")
    ] = None,
    min_fa: Annotated[
        float | None, typer.Option(help="Test only the voxels whose mean FA over the scans is at least this.")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="A CSV or TSV with more columns on the people.")] = None,
    blocks: Annotated[
        str | None, typer.Option(help="subject, if people have several scans; or a column.")
    ] = None,
    permutations: Annotated[int, typer.Option(help="How many, at most.")] = 5000,
    correction: Annotated[str, typer.Option(help="tfce, max, cluster or fdr.")] = "tfce",
    alternative: Annotated[str, typer.Option(help="two-sided, greater or less.")] = "two-sided",
    variance_by: Annotated[str | None, typer.Option(help="A column whose groups differ in variance.")] = None,
    min_share: Annotated[
        float, typer.Option(help="The share of each group that must have a value for it to be tested.")
    ] = 0.5,
    cluster_p: Annotated[float | None, typer.Option(help="The uncorrected p at which clusters form.")] = None,
    random_seed: Annotated[int, typer.Option(help="Decides the permutations.")] = 0,
    alpha: Annotated[float, typer.Option(help="The highest corrected p in the table and pictures.")] = 0.05,
    atlas: Annotated[
        Path | None, typer.Option(help="Labels in the template's space, to name clusters.")
    ] = None,
    names: Annotated[Path | None, typer.Option(help="The atlas's look-up table.")] = None,
    template: Annotated[
        str | None,
        typer.Option(
            help="The atlas's FA map, or any image to draw on. On the study's own template, it is registered "
            "to that, and brings the atlas along."
        ),
    ] = None,
    scheduler: Scheduler = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local threads.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Test a formula on a cohort, and write the maps, the table of findings and an HTML page."""
    from dtxr.cli.choosing import chosen
    from dtxr.model.progress import doing
    from dtxr.ops.statistics.formula import Formula, name_of
    from dtxr.reports import comparison

    check_cluster(scheduler, workers)
    checks.positive("alpha", alpha, 1)
    parsed, folder = Formula.of(formula), folder.expanduser().absolute()
    if parsed.response is None:
        raise ParameterError(f"{formula!r} names no variable to test. Begin it with one, as in 'fa ~ group'.")
    first = parsed.terms[:2][-1]
    if not test and (beyond := [term for term in parsed.terms if first and set(first) < set(term)]):
        raise ParameterError(
            f"Say which term of {formula!r} to test: --test {name_of(beyond[-1])} for the interaction, or "
            f"--test {name_of(first)}."
        )
    _check_room(folder, overwrite)
    options: dict[str, Any] = {
        "test": (test[0] if len(test) == 1 else test) if test else name_of(first),
        "contrast": contrast,
        "data": data,
        "blocks": blocks,
        "permutations": permutations,
        "correction": correction,
        "alternative": alternative,
        "variance_by": variance_by,
        "min_share": min_share,
        "cluster_p": cluster_p,
        "random_seed": random_seed,
    }
    with _scheduled(scheduler, workers):
        with _noted() as notes, doing("reading the scans"):
            stack = chosen(store, parsed.response, group, only or [], data, min_fa)
            result = dtxr.glm(stack, formula, **options)
            over, labels = _backdrop(store, result, template, atlas)
            _rehearse(result, labels, names, over)
        print(result.attrs["comparison"], result.attrs["sample"], sep="\n", flush=True)
        with doing("compare"):
            result = result.compute()
    with doing("writing the results"):
        written = _save(result, folder)
        with collecting():  # the rehearsal has warned
            table = dtxr.clusters(result, labels, names=names, alpha=alpha)
        dtxr.save_table(table, folder / _FINDINGS)
        means = _group_means(stack, result, parsed.response, options)
        comparison.save(result, folder / _PAGE, None, notes, table=table, alpha=alpha, over=over, means=means)
    print(_summary(table) if len(table) else f"Nothing has a corrected p of at most {alpha:g}.")
    print(*written, folder / _FINDINGS, folder / _PAGE, sep="\n")


def _group_means(stack: "xr.Dataset", result: "xr.Dataset", response: str, options: dict[str, Any]) -> Any:
    """For a profile: a figure of the means that were compared, by the tested column if that has groups."""
    from dtxr.io.columns import read_people
    from dtxr.ops.statistics.people import people_in
    from dtxr.reports.page import new_figure

    if set(stack[response].dims) != {"subject", "position"}:
        return None
    stack, figure = stack.sel(subject=result.attrs["included"]), new_figure(8, 3.6)
    ax, data, term = figure.subplots(), options["data"], str(options["test"])
    with collecting():  # glm has warned
        try:
            groups = people_in(stack, data and read_people(data), [term]).table[term].to_numpy()
            stack.assign_coords({term: ("subject", groups)}).dti.plot.profile(response, by=term, ax=ax)
        except DtxrError:  # the term is a slope, or no plain column
            stack.dti.plot.profile(response, ax=ax)
    return figure


def _check_room(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileError(f"{folder} is a file. Name a folder for the results.")
    check_free([folder / name for name in (_STORE, _FINDINGS, _ALL, _PAGE, *_MAPS)], overwrite)


def _backdrop(store: str, result: "xr.Dataset", template: str | None, atlas: Path | None) -> tuple[Any, Any]:
    """The map to draw on and the atlas, in the result's space."""
    from dtxr.cohort.templates import own
    from dtxr.functions import open_target
    from dtxr.io.store.node import Node
    from dtxr.plot.alignment import one_map

    if template is None and atlas is None:
        return None, None
    over = open_target(template)
    if "x" in result.dims and (built := own.under(Node.at(store), result.attrs["included"][0])) is not None:
        labels = None if atlas is None else dtxr.open_image(atlas)
        return own.brought_to(built, None if over is None else one_map(over), labels)
    return over, atlas


def _summary(table: "pd.DataFrame") -> str:
    """The first findings, narrow enough for a terminal."""
    lines = []
    for finding, rows in table.head(_MOST_PRINTED).groupby("finding", sort=False):
        shown = rows.drop(columns=["finding", "volume", "n", "overlap", "nodes"], errors="ignore")
        lines += [f"{finding}:", shown.reset_index().to_string(index=False, float_format="{:.3g}".format)]
    more = len(table) - _MOST_PRINTED
    return "\n".join(lines + [f"{more:,} more are in {_FINDINGS}."] * (more > 0))


def _rehearse(result: "xr.Dataset", atlas: Any, names: Path | None, over: Any) -> None:
    """Try the atlas and the template on a blank result, rather than after all the permutations."""
    import numpy as np

    from dtxr.ops.statistics.findings import on_grid_of
    from dtxr.plot.alignment import one_map

    blank = result.copy(data={name: np.ones(array.shape, array.dtype) for name, array in result.items()})
    dtxr.clusters(blank, atlas, names=names)
    if over is not None:
        on_grid_of(blank, one_map(over), "template", "linear")


def _save(result: "xr.Dataset", folder: Path) -> list[Path]:
    """No file of an earlier comparison may stay beside these."""
    from dtxr.io.tidy import is_table

    dtxr.to_zarr(result, folder / _STORE, overwrite=True)
    for name in (_FINDINGS, _ALL, _PAGE, *_MAPS):
        (folder / name).unlink(missing_ok=True)
    if is_table(result):
        dtxr.save_table(result, folder / _ALL)
        return [folder / _STORE, folder / _ALL]
    if set(result.dims) - set("xyz"):
        warn(f"The result runs along {list(result.dims)}, so its maps are only in {_STORE}.")
        return [folder / _STORE]
    return [folder / _STORE, *dtxr.export(result, folder, convention="mrtrix", prefix="")]


@contextlib.contextmanager
def _noted() -> Iterator[list[str]]:
    """Warnings go on the page as well as to the terminal."""
    notes: list[str] = []
    try:
        with collecting() as notes:
            yield notes
    finally:
        for note in notes:
            warn(note)


@contextlib.contextmanager
def _scheduled(scheduler: str | None, workers: int | None) -> Iterator[None]:
    import dask

    if scheduler is None:
        with dask.config.set(num_workers=workers):
            yield
        return
    from dtxr.cohort.cluster import connected

    with connected(scheduler, None, ()) as (client, _), dask.config.set(scheduler=client):
        yield
