"""``dtxr remove`` and ``dtxr kept``."""

from typing import Annotated

import typer

import dtxr
from dtxr.model.errors import ParameterError

Store = Annotated[str, typer.Argument(help="The Zarr store: a path or a URL.")]


def remove(
    store: Store,
    names: Annotated[list[str], typer.Argument(help="Names of scans, or participants such as sub-07.")],
) -> None:
    """Delete scans from a cohort's store, for good."""
    for name in dtxr.remove_scans(store, names):
        print(f"{name}  removed")


def kept(
    store: Store,
    pipeline: Annotated[str | None, typer.Argument(help="One of the pipelines that are listed.")] = None,
    restore: Annotated[bool, typer.Option("--restore", help="Put that pipeline's results back.")] = False,
    prune: Annotated[bool, typer.Option("--prune", help="Delete that pipeline's results, or all.")] = False,
    scan: Annotated[list[str] | None, typer.Option(help="Only this scan. May be repeated.")] = None,
) -> None:
    """List the results that runs have displaced; or restore or prune them."""
    if restore and (prune or pipeline is None):
        raise ParameterError(
            "--restore needs one of the pipelines that `dtxr kept STORE` lists, and no --prune."
        )
    if restore and pipeline is not None:
        print(f"Restored {len(dtxr.restore_kept(store, pipeline, scans=scan or None)):,} result(s).")
        return
    table = dtxr.prune_kept(store, pipeline, scans=scan or None) if prune else dtxr.list_kept(store)
    table = table[(table["pipeline"] == pipeline) | (pipeline is None)]
    table = table[table["scan"].isin(scan or []) | (not scan)]
    for label, rows in table.groupby("pipeline", sort=False):
        fate = "pruned" if prune else f"kept since {rows['since'].max():%Y-%m-%d}"
        print(f"{label}  {len(rows):,} result(s), {rows['bytes'].sum() / 1e6:,.1f} MB, {fate}")
        if pipeline is not None and not prune:
            print(*(f"  {row.scan}  {row.path}" for row in rows.itertuples()), sep="\n")
    if table.empty:
        print("No such result is kept." if pipeline or scan else "No result is kept.")
