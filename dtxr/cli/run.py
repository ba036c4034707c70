"""``dtxr run``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import dtxr
from dtxr.cli.options import (
    Bval,
    Bvec,
    Grad,
    Mask,
    Output,
    Scheduler,
    Series,
    Table,
    check_cluster,
    for_the_shell,
    given,
    is_dicom,
)
from dtxr.model.errors import ParameterError, warn

if TYPE_CHECKING:
    import pandas as pd


def run(
    recipe: Annotated[
        str,
        typer.Argument(
            help="A YAML file, or from_scanner, routine, robust_clinical, westin, zhukov, connectome, "
            "crossing_fibers, atlas."
        ),
    ],
    input: Annotated[
        str,
        typer.Argument(
            help="One scan or DICOM folder; or a BIDS folder, manifest, quoted pattern or cohort's store."
        ),
    ],
    output: Output,
    scheduler: Scheduler = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes, or for one scan threads.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the recipe and headers, and write nothing.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Redo what is up to date too, and keep no old result.")
    ] = False,
    table: Table = None,
    bval: Bval = None,
    bvec: Bvec = None,
    grad: Grad = None,
    mask: Mask = None,
    series: Series = None,
    tables: Annotated[
        Path | None,
        typer.Option(help="A folder for a long CSV of each region table, profile and connectome."),
    ] = None,
    reverse: Annotated[
        Path | None, typer.Option(help="A scan's series with the opposite phase encoding.")
    ] = None,
    fieldmap: Annotated[Path | None, typer.Option(help="A scan's field map.")] = None,
    template: Annotated[
        Path | None, typer.Option(help="The recipe's {template}: an image or a store, for all scans.")
    ] = None,
    atlas: Annotated[
        Path | None, typer.Option(help="The recipe's {atlas}: labels in the template's space.")
    ] = None,
    names: Annotated[
        Path | None, typer.Option(help="The recipe's {names}: the atlas's look-up table.")
    ] = None,
    response: Annotated[
        Path | None, typer.Option(help="The recipe's {response}: one fibre's signal, for all scans.")
    ] = None,
) -> None:
    """Run a recipe on one scan or a cohort. A second run does only what is left.

    The exit code is 1 if a scan failed.
    """
    from dtxr.cohort import single
    from dtxr.cohort.pipelines import as_pipeline
    from dtxr.cohort.planning import forecast
    from dtxr.cohort.store import Store
    from dtxr.io.files import as_path
    from dtxr.io.formats import is_image, stem_of
    from dtxr.io.store.node import Node
    from dtxr.io.tidy import check_table_path

    steps, files, root = (
        dtxr.Recipe(recipe, template=template, atlas=atlas, names=names, response=response),
        given(bval=bval, bvec=bvec, grad=grad, mask=mask),
        Node.at(output),
    )
    dicom, picked = is_dicom(input), given(series=series)
    alone = dicom or (is_image(input) and (as_path(input).exists() or not set(input) & set("*?[")))
    check_cluster(scheduler, workers)
    if picked and alone and not dicom:
        raise ParameterError(f"--series picks from a DICOM folder, and {input} is not one.")
    partners = {kind: str(file) for kind, file in given(reverse=reverse, fieldmap=fieldmap).items()}
    if (own := files | picked | partners) and not alone:
        raise ParameterError(
            f"--{next(iter(own))} is for one scan. For a cohort, add that column to a manifest."
        )
    _check_partners(partners, steps)
    if table is not None:
        check_table_path(table)
        if alone:
            raise ParameterError(
                "--table is for a cohort. For one scan, see --tables, dtxr info or dtxr report."
            )
    scan = dtxr.Scan(
        "dicom" if dicom else stem_of(Path(input).name), as_path(input), files, picked | partners
    )
    cohort = dtxr.Cohort([scan]) if alone else dtxr.open_cohort(input)
    if alone and (place := single.place_in_cohort(scan, root)):
        (cohort, output), alone, root = place, False, Node.at(place[1])
    if dry_run:
        print(steps)
        pipeline = as_pipeline(steps, list(cohort))
        is_new = alone and not single.is_rerun(scan, root, overwrite)
        results = forecast(list(cohort), pipeline, None if is_new else Store(root, alone=alone), overwrite)
    elif alone:
        results = single.run(scan, as_pipeline(steps, [scan]), root, overwrite, scheduler, workers)
    else:
        results = cohort.run(steps, output, client=scheduler, workers=workers, overwrite=overwrite)
        if table is not None:
            dtxr.save_table(dtxr.cohort_table(output), table)
    print_results(results, everything=dry_run, alone=alone)
    if tables is not None and not dry_run and (results["status"] != "failed").any():
        _save_tables(output, tables, alone)
    raise typer.Exit(int((results["status"] == "failed").any()))


def _check_partners(partners: dict[str, str], recipe: "dtxr.Recipe") -> None:
    from dtxr.io.files import existing_file

    if len(partners) > 1:
        raise ParameterError("Pass --reverse or --fieldmap, not both. A reversed series is usually better.")
    for kind, path in partners.items():
        if kind not in recipe._field_names():
            raise ParameterError(
                f"{recipe.name} makes no use of --{kind}. Run from_scanner, or add the step "
                f'correct: {{{kind}: "{{{kind}}}"}}.'
            )
        if not Path(path).is_dir():
            existing_file(path)


def _save_tables(store: str, folder: Path, alone: bool) -> None:
    from dtxr.cohort.results import table_names
    from dtxr.io.store.node import Node

    names = table_names(Node.at(store), alone)
    if not names:
        warn("--tables found no region table, profile or connectome. Add region_stats to the recipe.")
    for name in names:
        one = dtxr.open_zarr(store, group=None if name == "maps" else name) if alone else None
        dtxr.save_table(dtxr.cohort_table(store, group=name) if one is None else one, folder / f"{name}.csv")
        print(folder / f"{name}.csv")


def print_results(results: "pd.DataFrame", everything: bool, alone: bool) -> None:
    """A line per scan; of a large cohort, only the scans that need a look."""
    noted = (results["status"] == "failed") | (results["warnings"] != "")
    shown: Any = results if everything or len(results) <= 30 else results[noted]
    width = max(map(len, shown.index), default=0)
    for row in shown.itertuples():
        seconds = f"{row.seconds:.1f} s" if row.status == "done" else ""
        print(f"{row.Index:<{width}}  {row.status:<8} {seconds or for_the_shell(row.error, alone)}".rstrip())
        for warning in row.warnings.splitlines():
            print(f"{'':<{width}}  warning  {for_the_shell(warning, alone)}")
