"""``dtxr info``."""

import contextlib
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

import dtxr
from dtxr.cli.options import Bval, Bvec, Grad, Group, Series, for_the_shell, given, open_any, store_kind
from dtxr.model.errors import DtxrError, GradientError, collecting

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Rows = list[tuple[str, Any]]


def info(
    path: Annotated[str, typer.Argument(help="A scan, a DICOM folder, another image, or a store.")],
    group: Group = None,
    bval: Bval = None,
    bvec: Bvec = None,
    grad: Grad = None,
    check: Annotated[
        bool, typer.Option("--check", help="Also test a scan's table against its anatomy.")
    ] = False,
    series: Series = None,
) -> None:
    """Print the grid, shells, direction quality and every warning."""
    from dtxr.cohort.bookkeeping import record_of
    from dtxr.io.formats import is_image, read_header
    from dtxr.io.store.node import Node
    from dtxr.model.progress import doing

    kind, tables = store_kind(path, group), given(bval=bval, bvec=bvec, grad=grad)
    with doing("info"), collecting() as warnings:
        if kind == "cohort":
            rows = _cohort(path)
        elif kind == "tractogram":
            tracts = dtxr.open_tracts(path, group=group)
            count = (Node.at(path, group).metadata("n_points") or {})["shape"][0]
            rows = [("streamlines", f"{count:,}"), *_history(tracts.attrs)]
        elif kind == "transform":
            rows = _transform(path, group)
        elif kind is None and not tables and is_image(path) and read_header(path).n_volumes == 1:
            rows = _dataset(dtxr.open_image(path).to_dataset())
        elif kind is None and not tables and is_image(path) and _holds_harmonics(path):
            ds = dtxr.open_odf(path)
            rows = [("image", f"{ds.sizes['coefficient']} spherical harmonics, it seems"), *_dataset(ds)]
        else:
            ds = open_any(path, group, series=series, **tables)
            rows = _dataset(ds) + ([("check", dtxr.check_gradients(ds))] if check else [])
            if kind is not None:
                node = Node.at(path, group)
                record = record_of(node) or {"figures": {}, "warnings": []}
                rows += [
                    ("shells", "bvec" not in ds.coords and record["figures"].get("shells")),
                    ("left out", record["figures"].get("left_out")),
                    ("groups", ", ".join(node.groups())),
                    *_history(ds.attrs),
                ]
                warnings += record["warnings"]
    for title, value in [
        ("path", path),
        *rows,
        *(("warning", for_the_shell(warning, kind is None)) for warning in warnings),
    ]:
        if value:
            print(f"{title + ':':<13}{value}")


def _holds_harmonics(path: str) -> bool:
    """No table, an ODF's number of volumes, and unlike a signal many negative values after the first.

    Six volumes are more often tensors.
    """
    from dtxr.io.formats import read_header
    from dtxr.io.sidecars import beside
    from dtxr.kernels.fibers.harmonics import order_of

    header = read_header(path)
    if header.n_volumes <= 6 or not order_of(header.n_volumes):
        return False
    if header.gradients is not None or beside(header.path):
        return False
    values = header.array(float)[:3].compute()
    negative, positive = (side.sum(axis=(1, 2, 3)) for side in (values < 0, values > 0))
    return bool(negative[0] < 0.1 * positive[0] and negative[1:].sum() > 0.25 * positive[1:].sum())


def _history(attrs: Any) -> Rows:
    return [("history", line) for line in str(attrs.get("history", "")).splitlines()]


def _transform(path: str, group: str | None) -> Rows:
    from dtxr.io.store.node import Node
    from dtxr.io.store.transforms import read_transform

    lazy = read_transform(Node.at(path, group))
    grids = [
        (title, grid and grid.describe()) for title, grid in (("from", lazy.source), ("to", lazy.target))
    ]
    return [("transform", lazy.model), *grids, *_history(lazy.attrs)]


def _dataset(ds: "xr.Dataset") -> Rows:
    from dtxr.model.grid import Grid

    rows: Rows = [("scan", ds.attrs.get("scan")), ("variables", ", ".join(map(str, ds.data_vars)))]
    if "grid" in ds.coords:
        rows += [("grid", Grid.of(ds).describe()), ("stored as", Grid.of(ds).source_axes)]
    return rows + (_table(ds) if "bvec" in ds.coords else [])


def _table(ds: "xr.Dataset") -> Rows:
    import numpy as np

    from dtxr.model.gradients import GradientTable
    from dtxr.model.grid import Grid
    from dtxr.model.phase import PhaseEncoding

    table = GradientTable.nominal(ds)
    rows: Rows = [("shells", table.describe()), ("phase", PhaseEncoding.of(ds).describe(Grid.of(ds)))]
    try:
        table.check_determines_tensor()
    except GradientError as error:
        return [*rows, ("warning", error)]
    values, g = table.singular_values(), table.directions
    cosines = np.abs(g @ g.T)
    repeats = cosines > np.cos(np.radians(1))
    distinct, closest = (
        int((~np.tril(repeats, -1).any(axis=1)).sum()),
        np.degrees(np.arccos(cosines[~repeats].max())),
    )
    quality = f"condition number {values[0] / values[5]:.2f} (an even scheme has 1.58)"
    return [*rows, ("directions", f"{distinct} distinct, at least {closest:.1f}° apart; {quality}")]


def _moved(path: str, table: "pd.DataFrame") -> Rows:
    """The template and the grids of the maps that have left the grid of their scan."""
    from dtxr.cohort.scan import group_of
    from dtxr.io.store.maps import read_dataset
    from dtxr.io.store.node import Node
    from dtxr.model.grid import Grid
    from dtxr.model.history import steps_of

    grids, templates, root = [], [], Node.at(path)
    for name in table.index[table["status"] == "done"]:
        with contextlib.suppress(DtxrError):  # the maps may be damaged
            steps = steps_of(str((node := root.child(group_of(name))).attrs().get("history", "")))
            moves = [step for step in steps if step.name in ("normalize", "warp", "resample")]
            templates += [name.strip("<>") for step in moves if (name := step.value("named"))][-1:]
            if moves:
                grids.append(
                    Grid.of(read_dataset(node)).describe() if node.head("x") else "no maps are stored"
                )
    return [*_counted("template", templates), *_counted("grid", grids)]


def _counted(title: str, values: Iterable[Any]) -> Rows:
    return [(title, f"{value} ({n:,} scan{'s' * (n > 1)})") for value, n in Counter(values).most_common()]


def _cohort(path: str) -> Rows:
    from dtxr.cohort.stages import earlier_stages
    from dtxr.io.store.node import Node

    table = dtxr.cohort_table(path)
    rows: Rows = [
        ("scans", ", ".join(f"{n:,} {status}" for status, n in table["status"].value_counts().items())),
        *(("missing", notice) for notice in earlier_stages(Node.at(path))[1]),
        *(moved := _moved(path, table)),
    ]
    known = table.reindex(columns=["shape", "voxel_size", "shells", "left_out"])
    if moved:
        acquired = known[["shape", "voxel_size"]].dropna().to_numpy()
        rows += _counted("acquired", (f"{shape} voxels of {size} mm" for shape, size in acquired))
    else:
        rows += _counted("grid", known["shape"].dropna()) + _counted("voxels", known["voxel_size"].dropna())
    rows += _counted("shells", known["shells"].dropna()) + _counted("left out", known["left_out"].dropna())
    for title, column in (("failed", "error"), ("warning", "warnings")):
        rows += [
            (title, f"{name}: {line}")
            for name, text in table[column].dropna().items()
            for line in text.splitlines()
        ]
    return rows
