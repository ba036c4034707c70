"""``dtxr normalize``."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import dtxr
from dtxr.cli.options import Output, Scheduler, Table, check_cluster
from dtxr.cli.run import print_results
from dtxr.model.errors import ParameterError

if TYPE_CHECKING:
    import pandas as pd

    from dtxr.io.store.node import Node


def normalize(
    input: Annotated[
        str, typer.Argument(help="A cohort's store; or a BIDS folder, manifest or quoted pattern.")
    ],
    output: Output,
    template: Annotated[
        str | None,
        typer.Option(
            help="An image or a store. By default one is built, as OUTPUT/template, and used again."
        ),
    ] = None,
    model: Annotated[str, typer.Option(help="rigid, affine or nonlinear.")] = "nonlinear",
    using: Annotated[
        str | None, typer.Option(help="The variable to align, such as s0 for an anatomical template.")
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(help="The results' voxel size in mm. By default the template's.")
    ] = None,
    scheduler: Scheduler = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the headers, and write nothing.")] = False,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite", help="Redo what is up to date too, with the template; keep no old result."
        ),
    ] = False,
    table: Table = None,
) -> None:
    """Bring a cohort's maps to a template. A second run does only what is left.

    The exit code is 1 if a scan failed.
    """
    from dtxr.cohort.store import Store
    from dtxr.cohort.templates import own
    from dtxr.cohort.templates.normalizing import checked
    from dtxr.io.tidy import check_table_path

    check_cluster(scheduler, workers)
    checked(model, spacing)
    if table is not None:
        check_table_path(table)
    cohort = dtxr.open_cohort(input)
    store = Store(root := cohort._output(output, None))
    store.check()
    source: Any = template
    if template is None and _has_own(cohort, root):
        is_built = own.is_built(root)  # or else it is the user's, and stays
        if not (overwrite and is_built):
            source = str(root.child(own.GROUP))
            print(f"Using the template {source}." + " --overwrite builds it anew." * is_built)
    elif template is not None and own.is_built(root):
        print(f"Using the template {template}. {root.child(own.GROUP)} stays as it was built.")
    options: dict[str, Any] = {"model": model, "using": using, "spacing": spacing}
    if dry_run:
        results = _forecast(cohort, source, root, options, overwrite)
    else:
        cluster: dict[str, Any] = {"client": scheduler, "workers": workers}
        if source is None:
            source = cohort.template(spacing=spacing, **cluster).assign_attrs(made_by=own.MADE_BY)
            with store.writing():
                dtxr.to_zarr(source, output, group=own.GROUP, overwrite=overwrite)
            print(f"Built the template {root.child(own.GROUP)} from {len(source.attrs['scans']):,} scan(s).")
        results = cohort.normalize(source, output, overwrite=overwrite, **options, **cluster)
        if table is not None:
            dtxr.save_table(dtxr.cohort_table(output), table)
    print_results(results, everything=dry_run, alone=False)
    raise typer.Exit(int((results["status"] == "failed").any()))


def _has_own(cohort: "dtxr.Cohort", root: "Node") -> bool:
    from dtxr.cohort.bookkeeping import record_of
    from dtxr.cohort.templates import own

    node = root.child(own.GROUP)
    if any(scan.name.casefold() == own.GROUP for scan in cohort) or record_of(node) is not None:
        raise ParameterError(f"A scan is called {own.GROUP!r}, as the template would be. Pass --template.")
    return node.head() is not None


def _forecast(
    cohort: "dtxr.Cohort", source: Any, root: "Node", options: dict[str, Any], overwrite: bool
) -> "pd.DataFrame":
    from dtxr.cohort.planning import forecast
    from dtxr.cohort.store import Store
    from dtxr.cohort.templates.normalizing import Normalizing

    if source is None:
        print("A template would be built first.")
        source, overwrite = dtxr.phantom("head", shape=24).true_tensor.rename("tensor"), True  # a stand-in
    return forecast(list(cohort), Normalizing.of(source, root, **options), Store(root), overwrite)
