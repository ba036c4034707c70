"""The parts of a page. Every function here escapes the text that it is given, and returns markup."""

import base64
import html
import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.figure import Figure

from dtxr.io.files import PathLike, as_path, writing
from dtxr.model.errors import FileError
from dtxr.reports.verdicts import BAD, GOOD, LOOK, Verdict
from dtxr.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
TONES = {GOOD: "good", LOOK: "odd", BAD: "bad"}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330 }
body { margin: 2em auto; max-width: 76em; padding: 0 1em }
h1, td, li { overflow-wrap: anywhere } h2 { border-bottom: 1px solid #d5dae3; margin-top: 1.6em }
img { max-width: 100% } pre { white-space: pre-wrap; overflow-wrap: anywhere; font-size: 12px }
table { border-collapse: collapse }
th, td { padding: .25em .7em; text-align: left; border-bottom: 1px solid #e6e9ef }
.figures { overflow-x: auto; font-size: 13px } .figures td { overflow-wrap: normal }
.wide { overflow-x: auto } .wide td { overflow-wrap: normal }
.wide td:last-child { min-width: 24em } .wide img { max-width: none; display: block }
thead th { cursor: pointer; background: #f1f3f7; font-size: 13px }
th[aria-sort=ascending]::after { content: " ▲" } th[aria-sort=descending]::after { content: " ▼" }
.good, .odd, .bad { padding: .3em .7em } .good { background: #e3f5e6 }
.odd { background: #ffeeba } .bad { background: #fddcdc }
.unknown { background: #eef0f4; padding: .3em .7em } p.level { font-weight: 600; font-size: 17px }
.verdicts { width: 100% } .verdicts th, .verdicts td { vertical-align: top; padding: .45em .7em }
.verdicts .level { white-space: nowrap; font-weight: 600 }
.verdicts th { overflow-wrap: anywhere; width: 13em }
code { background: #f1f3f7; padding: 0 .2em; font-size: 13px } summary { cursor: pointer; margin: .6em 0 }
footer { color: #667; margin-top: 3em; font-size: 13px }
"""


def text(value: Any) -> str:
    return html.escape(str(value))


def heading(title: str) -> str:
    return f"<h2>{text(title)}</h2>"


def paragraph(words: Any, tone: str = "") -> str:
    """*tone* is good, odd, bad or unknown."""
    return f'<p class="{tone}">{text(words)}</p>'


def _with_code(words: str) -> str:
    return re.sub("`(.*?)`", r"<code>\1</code>", text(words))


def advice(words: str) -> str:
    """A paragraph of dtxr's own words, with code between backticks."""
    return f"<p>{_with_code(words)}</p>" if words else ""


def facts(rows: Mapping[str, Any]) -> str:
    return (
        "<table>"
        + "".join(f"<tr><th>{text(k)}</th><td>{text(v)}</td></tr>" for k, v in rows.items())
        + "</table>"
    )


def verdicts(rows: Iterable[tuple[str, Verdict]]) -> str:
    """A table with a row for each verdict, under the name that comes with it."""

    def row(name: str, verdict: Verdict) -> str:
        remedy = _with_code(verdict.advice)
        return (
            f'<tr><th>{text(name)}</th><td class="level {TONES.get(verdict.level, "unknown")}">'
            f"{text(verdict.level)}</td><td>{text(verdict.why)}{'<br>' * bool(remedy)}{remedy}</td></tr>"
        )

    return '<table class="verdicts">' + "\n".join(row(*pair) for pair in rows) + "</table>"


def folded(summary: str, markup: str) -> str:
    """Markup that shows when its summary is clicked."""
    return f"<details><summary>{text(summary)}</summary>{markup}</details>"


def new_figure(width: float, height: float) -> Figure:
    """One that pyplot knows nothing of, so that no window opens and no notebook shows it."""
    return Figure((width, height), layout="compressed")


def panels(count: int) -> list[Any]:
    """The axes for up to three planes, in a new figure."""
    return list(new_figure(12, 4).subplots(1, count, width_ratios=[1, 1, 1.3][:count], squeeze=False)[0])


def png(data: bytes, description: str, size: str = "") -> str:
    source = f"data:image/png;base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{text(description)}" {size} src="{source}">'


def picture(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=95, bbox_inches="tight")
    return f"<p>{png(buffer.getvalue(), description)}</p>"


def check_path(path: PathLike) -> None:
    if as_path(path).suffix.lower() not in (".html", ".htm"):
        raise FileError(f"{as_path(path)}: a report is an HTML page, so its name must end in .html.")


def save(path: PathLike, title: str, parts: Iterable[str]) -> None:
    head = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{text(title)}</title><style>{_STYLE}</style></head><body><h1>{text(title)}</h1>"
    )
    foot = f"<footer>dtxr {__version__}. The subject's left is on the left. Not a medical device.</footer>"
    with writing(as_path(path)) as partial:
        partial.write_text("\n".join([head, *parts, foot, "</body></html>"]), "utf-8", "replace")
