"""The page on a group test: what was compared, what was found, the design and the methods."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.io.files import PathLike
from dtxr.model.errors import DatasetError
from dtxr.model.history import scan_histories
from dtxr.ops.statistics.findings import Findings, clusters, findings_of
from dtxr.plot import canvas
from dtxr.plot.maps import slices
from dtxr.plot.significance import peak_of, significance
from dtxr.reports import methods, page

_MOST_ROWS, _MOST_PICTURES, _MOST_BUNDLES = 100, 5, 12


def save(
    ds: xr.Dataset,
    path: PathLike,
    title: str | None,
    notes: Sequence[str],
    *,
    table: pd.DataFrame | None = None,
    alpha: float = 0.05,
    over: Any = None,
    means: Any = None,
) -> None:
    if lacking := [name for name in ("comparison", "sample", "design", "included") if name not in ds.attrs]:
        raise DatasetError(f"The result has lost its attribute {lacking[0]!r}. Pass it as glm() gave it.")
    found = findings_of(ds, alpha)
    attrs, table = ds.attrs, clusters(found.ds, alpha=alpha) if table is None else table
    p, kind = found.ds["p_corrected"].values, found.layout.kind
    counts = f"{len(found.once(found.significant)):,} of {len(found.once(np.isfinite(p))):,} {kind}"
    verdict = f"{counts} have a corrected p of at most {alpha:g}. The lowest is {np.nanmin(p):.3g}."
    parts = [page.paragraph(attrs["comparison"], "level"), page.paragraph(attrs["sample"])]
    parts += [page.paragraph(note, "odd") for note in notes]
    parts += [page.heading("Findings"), page.paragraph(verdict)]
    if len(table):
        parts += [table_of(table.head(_MOST_ROWS).reset_index())]
        parts += [page.paragraph(f"These are the first {_MOST_ROWS} of {len(table):,}.")] * (
            len(table) > _MOST_ROWS
        )
    parts += [] if means is None else [page.picture(means, "the mean profiles")]
    parts += [*_pictures(found, alpha, over), page.heading("Design"), *_design(attrs)]
    parts += [page.heading("Methods"), page.paragraph(methods.paragraph_of(attrs))]
    histories = [
        f"{len(scans)} scan(s), such as {scans[0]}:\n{text}" for scans, text in scan_histories(attrs)
    ]
    history = "\n\n".join([*histories, str(attrs.get("history", ""))])
    parts += [page.folded("History", f"<pre>{page.text(history)}</pre>")]
    page.save(path, str(title or attrs.get("formula", "Comparison")), parts)


def table_of(frame: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        is_float = isinstance(value, float | np.floating)
        return page.text((f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}") if is_float else value)

    head = "".join(f"<th>{page.text(title)}</th>" for title in frame.columns)
    rows = ("".join(f"<td>{cell(value)}</td>" for value in row) for row in frame.itertuples(index=False))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="figures"><table><tr>{head}</tr>{body}</table></div>'


def _pictures(found: Findings, alpha: float, over: Any) -> Iterator[str]:
    """With a result of several maps or bundles, those with the lowest p."""
    ds, kind, sheets = found.ds, found.layout.kind, found.layout.sheets
    if kind in ("regions", "values"):
        figure = page.new_figure(8, 2 + 0.2 * min(40, found.significant.size))
        significance(ds, alpha=alpha, ax=figure.subplots())
        yield page.picture(figure, "the statistic of each region")
        return
    lowest = ds["p_corrected"].fillna(2).min([dim for dim in found.layout.dims if dim not in sheets]).values
    for flat in np.argsort(lowest, axis=None, kind="stable")[: _MOST_BUNDLES if kind == "positions" else 3]:
        own = ds.isel(dict(zip(sheets, np.unravel_index(flat, lowest.shape or (1,)), strict=False)))
        if sheets:
            yield page.paragraph(
                ", ".join(f"{dim}: {own[dim].item()}" for dim in sheets if dim in own.coords)
            )
        if kind == "voxels":
            yield from _slices(findings_of(own, alpha), alpha, over)
        else:
            figure = page.new_figure(*((8, 3.2) if kind == "positions" else (9, 8)))
            significance(own, alpha=alpha, ax=figure.subplots())
            yield page.picture(figure, f"the significant {kind}")


def _slices(found: Findings, alpha: float, over: Any) -> Iterator[str]:
    count = 3 if found.significant.ndim == 3 and min(found.significant.shape) > 1 else 1
    peaks = [peak_of(found, cluster) for cluster in found.clusters()[:_MOST_PICTURES]]
    for number, (x, y, z) in enumerate(peaks or [(None, None, None)], 1):
        axes = page.panels(count)
        significance(found.ds, alpha=alpha, over=over, x=x, y=y, z=z, ax=axes)
        caption = f"Through the peak of cluster {number}." if peaks else "Through the middle."
        yield page.paragraph(caption) + page.picture(axes[0].figure, caption)
    axes = page.panels(count)
    tested = found.ds["n"].where(found.ds[found.letter].notnull()).assign_attrs(found.ds["n"].attrs)
    slices(found.ds, tested, cmap="viridis", vmax=float(found.ds["n"].max()), ax=axes)
    caption = "The voxels that were tested, and on how many scans."
    yield page.paragraph(caption) + page.picture(axes[0].figure, caption)


def _design(attrs: Any) -> Iterator[str]:
    design = json.loads(attrs["design"])
    titles = [
        name + " (tested)" * tested for name, tested in zip(design["columns"], design["tested"], strict=True)
    ]
    matrix = pd.DataFrame(design["rows"], pd.Index(attrs["included"], name="scan"), titles)
    cells = np.array([cell or "all" for cell in design["cells"]])
    summary = matrix.iloc[:, 1:].groupby(cells).mean()
    summary.insert(0, "scans", matrix.groupby(cells).size(), allow_duplicates=True)
    yield page.paragraph(f"{attrs.get('formula')}. The mean of each column of the design, by group:")
    yield table_of(summary.rename_axis("").reset_index())

    ordered = matrix.to_numpy()[np.argsort(cells, kind="stable")]
    span = np.ptp(ordered, axis=0)
    shades = np.where(span > 0, (ordered - ordered.min(axis=0)) / np.where(span > 0, span, 1), 1)
    ax = (figure := page.new_figure(10, 0.8 + 0.3 * min(len(titles), 40))).subplots()
    ax.imshow(shades.T, cmap="Blues", vmin=-0.1, vmax=1, aspect="auto", interpolation="nearest")
    ax.set_yticks(range(len(titles)), map(canvas.plain, titles), fontsize=9)
    ax.set(xticks=[], xlabel="scans, by group; darker is higher")
    yield page.picture(figure, "the design matrix")
    yield page.folded("The design, scan by scan", table_of(matrix.reset_index(allow_duplicates=True)))
