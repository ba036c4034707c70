"""``dtxr demo --study``: a synthetic study, taken through the commands that a real one takes."""

import shlex
import time
from pathlib import Path

import typer

import dtxr
from dtxr.cli.options import check_free
from dtxr.cohort.synthetic import ATLAS, NAMES, TEMPLATE
from dtxr.cohort.templates import own
from dtxr.model import checks
from dtxr.model.errors import CohortError
from dtxr.model.progress import doing
from dtxr.phantoms.people import AFFECTED
from dtxr.reports import planted

_FILES = ("study", "native.zarr", "native.html", "common.zarr", "common.html", "comparison", "report.html")


def run_study(out: Path, effect: float, overwrite: bool) -> None:
    bids, native, cleaning, common, alignment, results, page = paths = [out / name for name in _FILES]
    checks.number("effect", effect, 0, 1)
    check_free(paths, overwrite)
    start, anew = time.perf_counter(), ["--overwrite"] * overwrite
    cohort = dtxr.phantom_study(bids, effect=effect, overwrite=overwrite)
    print(f"Wrote {len(cohort)} synthetic scans to {bids}. {planted.what_was_put(AFFECTED, effect)}")
    test: list[str | Path] = ["fa ~ group + age", results, "--contrast", "patient", "control"]
    atlas: list[str | Path] = [
        "--template",
        bids / TEMPLATE,
        "--atlas",
        bids / ATLAS,
        "--names",
        bids / NAMES,
    ]
    commands = [
        _run("run", "from_scanner", bids, native, *anew),
        _run("report", native, cleaning),
        _run("normalize", native, common, *anew),
        _run("report", common, alignment),
        _run("compare", common, *test, *atlas, *anew),
    ]
    with doing("drawing"):
        template = dtxr.open_zarr(common, group=own.GROUP).compute()
        _, labels = own.brought_to(template, *(dtxr.open_image(bids / name) for name in (TEMPLATE, ATLAS)))
        assert labels is not None
        result = dtxr.open_zarr(results / "result.zarr").compute()
        table = dtxr.clusters(result, labels, names=bids / NAMES)
        tract = labels == _label_of(AFFECTED, bids / NAMES)
        pages = {
            "The cleaned scans": cleaning.name,
            "The scans on their template": alignment.name,
            "The comparison, with its design and methods": f"{results.name}/report.html",
        }
        verdict = planted.save(page, result, table, tract, AFFECTED, effect, commands, pages)
    print(f"\n{verdict}\nIt took {time.perf_counter() - start:.0f} s. Open {page}")


def _run(*words: str | Path) -> str:
    """Print the command, and run it."""
    from dtxr.cli import app

    arguments = [
        f"./{word}" if isinstance(word, Path) and str(word)[0] == "-" else str(word) for word in words
    ]
    print(f"\n$ {(line := shlex.join(['dtxr', *arguments]))}", flush=True)
    if typer.main.get_command(app).main(arguments, "dtxr", standalone_mode=False):
        raise CohortError("A scan failed, so the demo stops here. Its cause is above.")
    return line


def _label_of(name: str, table: Path) -> int:
    from dtxr.io.lookup import read_lookup

    return next(label for label, own_name in read_lookup(table).items() if own_name == name)
