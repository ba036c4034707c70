"""Look-up tables from an atlas's labels to their names, as people have them."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

from dtxr.io.files import PathLike, existing_file, reading
from dtxr.io.sheets import has_header, key_of, sheet_of, sheet_text
from dtxr.model.errors import CohortError, FileError, warn
from dtxr.model.regions import LookupTable

#: Titles of the two columns, best first. Some serve as either, and then the cells decide.
_NUMBERS = (
    "index",
    "label_id",
    "region_id",
    "roi_id",
    "roiid",
    "id",
    "label",
    "value",
    "intensity",
    "number",
    "idx",
    "roi",
)
_NAMES = (
    "name",
    "label_name",
    "region_name",
    "roi_name",
    "roiname",
    "label",
    "region",
    "roi",
    "structure",
    "description",
)

_WHOLE = r"-?\d+(?:[.,]0+)?"
_GAP = r"[\s,;|]+"
_NUMBER = r"\"?-?\d+(?:\.\d*)?\"?"
_ITK_SNAP = re.compile(r"(\d+)(?:\s+[\d.]+){6}\s+\"(.*)\"")
_NUMBER_FIRST = re.compile(rf"(?:\"(?=-?[\d.]+\"))?(-?\d+)(?:\.0+)?\"?{_GAP}(.*\S)")
_NUMBER_LAST = re.compile(rf"(.*?\S){_GAP}\"?(-?\d+)\"?")


def read_lookup(path: PathLike) -> LookupTable:
    file = existing_file(path)
    is_xml = file.suffix.lower() == ".xml"
    names: dict[int, str] = {}
    for label, name in _fsl(file) if is_xml else _text(file):
        if names.setdefault(label, name) != name:
            warn(f"{file} calls label {label} both {names[label]!r} and {name!r}. The first is used.")
    if not names:
        raise FileError(f"{file} names no label. A table has a line for each, as in '1,genu'.")
    return LookupTable(names, file.name)


def _fsl(file: Path) -> Iterator[tuple[int, str]]:
    """In an atlas of probabilities the index is the volume, and the summary image's label is one more.

    AAL's files have the index and the name as elements.
    """
    with reading(file, "an FSL atlas"):
        root = ElementTree.parse(file).getroot()
        kind = (root.findtext("header/type") or "").strip().lower()
        if not kind.startswith(("label", "prob", "stat")):
            raise FileError(f"{file} is no FSL atlas: its <header> needs the <type> Label or Probabilistic.")
        for label in root.iterfind("data/label"):
            index, name = label.get("index") or label.findtext("index"), label.findtext("name") or label.text
            yield int(index or "") + (kind != "label"), " ".join((name or "").split())


def _text(file: Path) -> Iterable[tuple[int, str]]:
    text = sheet_text(file, FileError).replace("\xa0", " ")
    if has_header(text, _NUMBERS, _NAMES):
        try:
            return _titled(sheet_of(text, file, _NUMBERS), file)
        except CohortError as error:
            raise FileError(str(error)) from error
    lines = [(n, line.strip(" \t,;|")) for n, line in enumerate(text.split("\n"), 1)]
    return _untitled([(n, line) for n, line in lines if line and not line.lstrip('"').startswith("#")], file)


def _titled(rows: list[tuple[int, dict[str, str]]], file: Path) -> list[tuple[int, str]]:
    cells = [(line, {key_of(title): cell for title, cell in row.items()}) for line, row in rows]

    def numeric(key: str) -> bool:
        return sum(bool(re.fullmatch(_WHOLE, row.get(key, ""))) for _, row in cells) >= len(cells) / 2

    number = next(filter(numeric, _NUMBERS), None)
    worded = [key for key in _NAMES if not numeric(key) and any(key in row for _, row in cells)]
    # A column with few different words, such as "cortex", is a class and not the name.
    name = next((k for k in worded if 2 * len({row.get(k) for _, row in cells}) >= len(cells)), None)
    name = name or next(iter(worded), None)
    if number is None or name is None:
        raise FileError(f"{file} needs a column of whole numbers and one of names, titled index and name.")
    for line, row in cells:
        if not re.fullmatch(_WHOLE, row.get(number, "")):
            raise FileError(f"{file}, line {line}: the {number} {row.get(number, '')!r} is no whole number.")
    labels = [int(re.split("[.,]", row[number])[0]) for _, row in cells]
    return [(label, row.get(name, str(label))) for label, (_, row) in zip(labels, cells, strict=True)]


def _untitled(lines: list[tuple[int, str]], file: Path) -> list[tuple[int, str]]:
    """ITK-SNAP's; or a number and a name, perhaps with colours, as FreeSurfer, Slicer and MRtrix3 have."""
    patterns = (_ITK_SNAP, _NUMBER_FIRST, _NUMBER_LAST)
    pattern = next(
        (p for p in patterns if 2 * sum(bool(p.fullmatch(t)) for _, t in lines) >= len(lines)), None
    )
    if pattern is None:
        return []
    rows: list[tuple[int, str]] = []
    for line, text in lines:
        if match := pattern.fullmatch(text):
            number, rest = match.groups()[:: -1 if pattern is _NUMBER_LAST else 1]
            rows.append((int(number), rest))
        elif rows:  # above the first row it is a title
            raise FileError(f"{file}, line {line}: {text[:60]!r} is not a label's number and its name.")
    if pattern is _NUMBER_LAST:  # AAL puts an abbreviation first
        rows = [(label, rest.rpartition("\t")[2]) for label, rest in rows]
    if pattern is _ITK_SNAP or not rows:
        return rows
    labels, rests = zip(*rows, strict=True)
    return list(zip(labels, _without_colours(list(rests), file), strict=True))


def _without_colours(rests: list[str], file: Path) -> list[str]:
    """Strip the columns of numbers that all lines have before or after the name."""

    def stripped(pattern: str, texts: list[str]) -> tuple[list[str], int]:
        count = 0
        while all(re.search(pattern, text) for text in texts):
            texts, count = [re.sub(pattern, "", text, count=1) for text in texts], count + 1
        return texts, count

    rests = [re.sub(r"\s+#.*", "", rest) for rest in rests]
    names, after = stripped(rf"{_GAP}{_NUMBER}$", rests)
    if after in (1, 2) and all(re.search(r"\S \d+\"?$", rest) for rest in rests):
        names = rests if len(set(names)) < len(set(rests)) or len(names) == 1 else names  # as in "Area 4"
    elif after == 4 and all(len(name.split()) == 2 for name in names):
        names = [name.split()[1] for name in names]  # MRtrix3 puts an abbreviation first
    names, before = stripped(rf"^{_NUMBER}{_GAP}", names)
    if before in (1, 2) or any(re.fullmatch(_NUMBER, name) for name in names[:1]):
        raise FileError(
            f"{file} does not show which column holds the labels and which the names. Put the titles index "
            "and name above them."
        )
    return [re.sub(r'^"(.*)"$', r"\1", name).replace('""', '"').strip() for name in names]
