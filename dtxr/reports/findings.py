"""Which scans of a cohort to look at, and why."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from dtxr.model.acquisition import Corrected
from dtxr.model.checks import listed
from dtxr.model.errors import DtxrError, collecting
from dtxr.model.variables import SPACE, scalar_maps
from dtxr.reports import page
from dtxr.reports.examine import examine_maps, judge_stored_signal
from dtxr.reports.masks import OWN_MASK, doubt_in
from dtxr.reports.motion import judge_figures
from dtxr.reports.verdicts import BAD, GOOD, LOOK, MASK, PARTLY, SLICES, UNCHECKED, Verdict

Verdicts = Mapping[str, Sequence[Verdict]]

#: The list is folded after so many scans; and a warning that so many scans share is given once.
_UNFOLDED, _SHARED = 25, 5
_WARNING, _ALL = "Warning", "Table, mask, slices and voxels"
#: The scans with this warning are named, but it is no reason to look at them.
_OF_THE_PROTOCOL = "was acquired with partial Fourier"
#: Each figure in words, with the format of its value.
_FIGURES = {
    "shells": ("gradient table", "{}"),
    "voxel_size": ("voxel size", "{} mm"),
    "brain_ml": ("mask's volume", "{:,.4g} mL"),
    "fa_mean": ("mean FA", "{:.3g}"),
    "md_mean": ("mean MD", "{:.3g} mm²/s"),
    "displacement_mean": ("mean displacement", "{:.2g} mm"),
    "registration_quality": ("registration's quality", "{:.2f}"),
    "residual_median": ("median residual", "{:,.4g}"),
    "residual_share": ("median residual", "{:.1%} of S0"),
    "not_positive_definite": ("share of tensors that are not positive definite", "{:.2%}"),
    "samples_dropped": ("share of voxels with unusable samples", "{:.2%}"),
    "outliers_rejected": ("share of voxels with rejected samples", "{:.2%}"),
}


def verdicts_on(maps: xr.Dataset, signal: xr.Dataset | None = None) -> list[Verdict]:
    """For whatever a pipeline stored as a scan's maps, and the *signal* if it stored that too."""
    verdicts = _on_maps(maps)
    with contextlib.suppress(DtxrError), collecting():  # it may lack its table
        if signal is not None and (slices := judge_stored_signal(signal)) and slices.level != UNCHECKED:
            return [*(verdict for verdict in verdicts if verdict.topic != SLICES), slices]
    return verdicts


def _on_maps(maps: xr.Dataset) -> list[Verdict]:
    if not set(SPACE) & set(maps.dims) or not ("mask" in maps or "tensor" in maps or scalar_maps(maps)):
        return [
            Verdict(_ALL, UNCHECKED, "No mask or tensors were stored.", "Keep `mask`, `s0` and `tensor`.")
        ]
    try:
        with collecting():  # the run has recorded the scan's warnings
            return examine_maps(maps).verdicts
    except DtxrError as error:
        return [Verdict(_ALL, UNCHECKED, str(error))]


def with_first_stage(
    own: Sequence[Verdict], first: Sequence[Verdict] | None, figures: "pd.Series[Any]"
) -> list[Verdict]:
    """On each topic the verdict that tells more, since warping and summarising hide a scan's faults.

    If the *first* stage is out of reach, motion is judged from the *figures* that it handed on.
    """
    if first is None:
        why = "Its store cannot be read from here, so what it found is not repeated."
        first = [Verdict("First stage", UNCHECKED, why, "See that store's report."), *judge_figures(figures)]
    else:
        own = [verdict for verdict in own if verdict.topic != _ALL]
        first = [v._replace(why=f"{v.why} (In the first stage.)") if v.alarming else v for v in first]
    best: dict[str, Verdict] = {}
    for verdict in sorted([*own, *first], key=lambda v: (BAD, LOOK, GOOD, PARTLY, UNCHECKED).index(v.level)):
        best.setdefault(verdict.topic, verdict)
    return list(best.values())


def peers(table: pd.DataFrame) -> "pd.Series[str]":
    """Each scan's voxel size and highest b. Under another protocol, FA differs with good reason."""
    protocol = table.reindex(columns=["voxel_size", "shells"]).astype("string").fillna("")
    highest = protocol["shells"].str.extract(r"b=([\d.]+)$")[0].astype(float).round(-2)
    return protocol["voxel_size"] + highest.astype("string").fillna("")


def usual(table: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """What each scan's figure is compared with."""
    if name in ("shells", "voxel_size"):
        return pd.Series(table[name].mode()[0], table.index)
    return table[name].astype(float).groupby(peers(table)).transform("median")


def gather(table: pd.DataFrame, marks: pd.DataFrame, verdicts: Verdicts) -> dict[str, list[Verdict]]:
    """What is alarming in each scan, the worst scans first. *marks* says which figures are outlying."""
    usuals = {name: usual(table, name) for name in marks if marks[name].any()}
    found = {}
    for scan, status, error, warnings in table[["status", "error", "warnings"]].itertuples():
        own = [Verdict("Failure", BAD, f"It failed: {error}")] if status == "failed" else []
        own += [verdict for verdict in verdicts.get(scan, ()) if verdict.alarming]
        for words in str(warnings).splitlines() if pd.notna(warnings) else ():
            if _OF_THE_PROTOCOL in words:
                continue
            if not (doubt := doubt_in(words)):
                own.append(Verdict(_WARNING, LOOK, words))
            elif all(verdict.topic != MASK for verdict in own):
                own.append(Verdict(MASK, LOOK, f"dtxr's mask is doubtful: {doubt}.", OWN_MASK))
        odd = [
            _outlying(str(name), table.at[scan, name], usuals[name][scan])
            for name in usuals
            if marks.at[scan, name]
        ]
        if own := own + [Verdict("Outlying figures", LOOK, " ".join(odd))] * bool(odd):
            found[scan] = sorted(own, key=lambda verdict: verdict.level != BAD)
    return dict(
        sorted(found.items(), key=lambda pair: (pair[1][0].level != BAD, pair[1][0].topic == _WARNING))
    )


def _outlying(name: str, value: object, usual: object) -> str:
    what, form = _FIGURES.get(
        name, (f"number of streamlines in {name.removesuffix('_streamlines')}", "{:,.0f}")
    )
    return f"Its {what} is {form.format(value)}, where the cohort's usual is {form.format(usual)}."


def _gist(verdict: Verdict) -> str:
    """A warning without the file's name that it may begin with."""
    return re.sub(r"^((?!: ).)*\.\w+: ", "", verdict.why) if verdict.topic == _WARNING else ""


def opening(
    table: pd.DataFrame, alarms: Verdicts, verdicts: Verdicts, corrections: Mapping[str, Corrected]
) -> Iterator[str]:
    yield page.heading("Scans to look at")
    pending = int((table["status"] == "pending").sum())
    waiting = f" {pending:,} scan(s) are yet to run." if pending else ""
    protocol = [scan for scan, words in table["warnings"].items() if _OF_THE_PROTOCOL in str(words)]
    if not alarms:
        warned = "gave a warning but the one below" if protocol else "gave a warning"
        words = f"None: no scan failed, {warned}, stands out, or shows a fault in what could be checked."
        yield page.paragraph(words + waiting, "level good")
    else:
        bad = sum(own[0].level == BAD for own in alarms.values())
        words = f"Look at {len(alarms):,} of the {len(table):,} scans" + (
            f"; {bad:,} failed or bad." if bad else "."
        )
        yield page.paragraph(words + waiting, "level bad" if bad else "level odd")
        yield from _listing(alarms)
    if protocol:
        yield page.paragraph(
            f"{len(protocol):,} scan(s) gave the warning about partial Fourier: {listed(protocol)}. Some "
            "ringing may stay along their phase encoding. It comes with the protocol, and needs no action.",
            "unknown",
        )
    yield from _limits(verdicts)
    yield page.advice(_unmeasured(table, corrections))


def _listing(alarms: Verdicts) -> Iterator[str]:
    sharing = defaultdict(list)
    for scan, own in alarms.items():
        for gist in dict.fromkeys(filter(None, map(_gist, own))):
            sharing[gist].append(scan)
    common = {gist: scans for gist, scans in sharing.items() if len(scans) >= _SHARED}
    rows = [[(scan, v) for v in own if _gist(v) not in common] for scan, own in alarms.items()]
    rows = [own for own in rows if own]
    shared = [
        (f"{len(scans):,} scans", Verdict(_WARNING, LOOK, f"{gist} (In {listed(scans, 5)}.)"))
        for gist, scans in common.items()
    ]
    yield page.verdicts([*(row for own in rows[:_UNFOLDED] for row in own), *shared])
    if rest := rows[_UNFOLDED:]:
        yield page.folded(f"{len(rest):,} more scan(s)", page.verdicts(row for own in rest for row in own))


def _limits(verdicts: Verdicts) -> Iterator[str]:
    """What the stored maps did not show, once for each reason."""
    unsure = defaultdict(list)
    for scan, own in verdicts.items():
        for verdict in own:
            if verdict.level != GOOD and not verdict.alarming:
                unsure[verdict].append(scan)
    rows = [
        (v.topic, v._replace(why=f"{_which(scans, len(verdicts))}: {v.why}"))
        for v, scans in sorted(unsure.items(), key=lambda pair: (pair[0].level == PARTLY, pair[0].topic))
    ]
    yield page.heading("What could not be checked") + page.verdicts(rows)


def _unmeasured(table: pd.DataFrame, corrections: Mapping[str, Corrected]) -> str:
    done = table[table["status"] == "done"].reindex(columns=["displacement_mean"])["displacement_mean"]
    lacking = done.index[done.isna()]
    raw = [scan for scan in lacking if not (scan in corrections and corrections[scan].motion)]
    if len(raw) == len(done):
        words = "Head movement between volumes, and distortion, are not checked."
    elif len(lacking):
        words = (
            f"Distortion is not checked, nor is head movement in {len(lacking):,} scan(s) that record none."
        )
    else:
        return "Distortion is not checked here. A scan's own report shows what was corrected."
    if len(lacking) and not raw:
        return words + " It was corrected: keep `displacement` to see how much there was."
    return words + " The recipe `from_scanner` measures and corrects them."


def _which(scans: Sequence[str], total: int) -> str:
    if len(scans) == total:
        return "In every finished scan"
    return f"In {listed(scans)}" if len(scans) <= 5 else f"In {len(scans):,} scans"
