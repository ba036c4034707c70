"""The report on a cohort: the scans to look at, and one sortable table."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.image import imsave

from dtxr.io.files import PathLike
from dtxr.model.acquisition import Corrected
from dtxr.model.errors import DtxrError
from dtxr.plot import canvas
from dtxr.plot.sections import computed, cut, with_maps
from dtxr.reports import findings, page
from dtxr.reports.verdicts import Verdict

#: The figures that are shown and screened, with the least spread that is believed: (absolute, relative).
_SCREENED = {
    "brain_ml": (0, 0.03),
    "fa_mean": (0, 0.02),
    "md_mean": (0, 0.02),
    "displacement_mean": (0.1, 0.1),
    "registration_quality": (0.02, 0),
    "residual_median": (0, 0.05),
    "residual_share": (0, 0.05),
    "not_positive_definite": (0.01, 0),
    "samples_dropped": (0.01, 0),  # sound scans differ by up to 2% in these two
    "outliers_rejected": (0.01, 0),
}
_LIMIT, _FEWEST = 3.5, 5
_SORT = """<script>
document.querySelectorAll("thead th").forEach((title, column) => title.onclick = () => {
  const sign = title.ariaSort === "ascending" ? -1 : 1, body = document.querySelector(".wide tbody");
  document.querySelectorAll("thead th").forEach(other => other.ariaSort = null);
  title.ariaSort = sign > 0 ? "ascending" : "descending";
  const rank = row => Number(row.cells[column].dataset.rank);
  body.append(...[...body.rows].sort((a, b) => (rank(a) < 0) - (rank(b) < 0) || sign * (rank(a) - rank(b))));
});
</script>"""


def thumbnail(ds: xr.Dataset) -> str:
    """The middle axial slice: colour FA, or else the first map. Nothing if there is neither."""
    try:
        shown = with_maps(ds, shown="direction_color" if "tensor" in ds or "direction_color" in ds else None)
        (section,) = computed(cut(shown, None, None, None, single=True))
        if "channel" in shown.dims:
            pixels = 1.3 * section.values("shown", "channel")
        else:
            grey = section.values("shown").astype(float)
            pixels = np.repeat(np.asarray(canvas.norm_for(grey)(grey))[..., None], 3, axis=2)
    except DtxrError:
        return ""
    buffer, (left, right, bottom, top) = io.BytesIO(), section.extent
    stride = 1 + max(pixels.shape) // 160
    imsave(buffer, np.nan_to_num(pixels[::stride, ::stride]).clip(0, 1), origin="lower", format="png")
    return page.png(
        buffer.getvalue(), section.title, f'height="96" width="{round(96 * (right - left) / (top - bottom))}"'
    )


def outlying(table: pd.DataFrame) -> pd.DataFrame:
    """Which figures lie over 3.5 robust standard deviations from the median of their peers, or differ
    from the usual.
    """
    screened = _SCREENED | {name: (0, 0.05) for name in table if str(name).endswith("_streamlines")}
    marks = {}
    for name in table.columns.intersection(["shells", "voxel_size"]):
        shares = table[name].value_counts(normalize=True)
        marks[name] = table[name].notna() & (table[name] != shares.index[0]) & (shares.iloc[0] >= 0.8)
    for name in table.columns.intersection(list(screened)):
        values, (absolute, relative) = table[name].astype(float), screened[name]
        peers, usual = findings.peers(table), findings.usual(table, name)
        distance = (values - usual).abs()
        spread = np.maximum(1.4826 * distance.groupby(peers).transform("median"), relative * usual.abs())
        enough = values.groupby(peers).transform("count") >= _FEWEST
        marks[name] = (distance > _LIMIT * spread.clip(lower=absolute)) & enough
        if name == "displacement_mean":  # to lie still is no fault
            marks[name] &= values > usual
        elif name == "registration_quality":
            marks[name] &= values < usual
    return pd.DataFrame(marks, table.index, dtype=bool)


def save(
    table: pd.DataFrame,
    thumbnails: Mapping[str, str],
    verdicts: Mapping[str, Sequence[Verdict]],
    path: PathLike,
    title: str,
    overlays: Mapping[str, str] | None = None,
    *,
    notices: Sequence[str] = (),
    corrections: Mapping[str, Corrected] | None = None,
) -> None:
    corrections = corrections or {}
    if {"residual_median", "s0_median"} <= set(table):  # each scanner has its own signal units
        share = table["residual_median"] / table["s0_median"]
        table = table.assign(residual_median=share).rename(columns={"residual_median": "residual_share"})
    marks = outlying(table)
    alarms = findings.gather(table, marks, verdicts)
    shown = table[[*marks, *table.columns.intersection(["left_out"]), "warnings"]].copy()
    topics = {scan: ", ".join(dict.fromkeys(v.topic.lower() for v in own)) for scan, own in alarms.items()}
    distortion = {
        scan: "corrected" if own.distortion else "not corrected" for scan, own in corrections.items()
    }
    if len(set(distortion.values())) > 1:
        shown.insert(0, "distortion", pd.Series(distortion, table.index, object))
    shown.insert(0, "look at", pd.Series(topics, table.index, object))
    if (
        pipelines := table["pipeline"][table["status"] == "done"].nunique() if "pipeline" in table else 1
    ) > 1:
        shown.insert(0, "pipeline", table["pipeline"])
    shown.insert(0, "status", table["status"].where(~marks.any(axis=1), "outlying"))
    shown.insert(0, "scan", table.index)
    pictures = {"slice": thumbnails}
    if overlays and any(overlays.values()):
        pictures["on the template"] = overlays
        if "registration_quality" in shown:
            shown.insert(1, "registration_quality", shown.pop("registration_quality"))
    for column in reversed(pictures):
        shown.insert(0, column, "")
    ranks = shown.rank(method="dense").fillna(-1).astype(int)

    def cell(scan: Any, column: str) -> str:
        value = shown.at[scan, column]
        words = (
            "" if pd.isna(value) else f"{value:.0f}" if isinstance(value, float) and value >= 1000 else value
        )
        content = (
            pictures[column].get(scan, "")
            if column in pictures
            else page.text(f"{words:.3g}" if isinstance(words, float) else words)
        )
        odd = marks.at[scan, column] if column in marks else column == "status" and value == "outlying"
        odd = odd or (column == "look at" and scan in alarms)
        tone = "bad" if column == "status" and value == "failed" else "odd" if odd else ""
        return f'<td class="{tone}" data-rank="{ranks.at[scan, column]}">{content}</td>'

    counts = shown["status"].value_counts()
    parts = [
        page.paragraph(
            f"{len(table):,} scans: " + ", ".join(f"{n:,} {status}" for status, n in counts.items()) + "."
        )
    ]
    if pipelines > 1:
        words = f"These results are from {pipelines} different pipelines or templates. Run one on all scans."
        parts.append(page.paragraph(words, "level odd"))
    parts += [page.paragraph(notice, "odd") for notice in notices]
    parts += findings.opening(table, alarms, verdicts, corrections)
    head = "".join(f"<th>{page.text(str(column).replace('_', ' '))}</th>" for column in shown)
    rows = "\n".join(
        "<tr>" + "".join(cell(scan, column) for column in shown) + "</tr>" for scan in table.index
    )
    how = (
        f"Click a title to sort. Yellow is over {_LIMIT} robust standard deviations from the median "
        f"of at least {_FEWEST} scans of its protocol, or an unusual protocol."
    )
    if len(pictures) > 1:
        how += " On the template, the red lines are its edges, and should follow those of the scan's FA."
    parts += [page.heading("Scans"), page.paragraph(how)]
    parts += [
        f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>',
        _SORT,
    ]
    page.save(path, title, parts)
