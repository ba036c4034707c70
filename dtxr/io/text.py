"""Text files as people save them: any common encoding, line ending and separator."""

import codecs
import re
from pathlib import Path

import numpy as np

from dtxr.io.files import reading
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GradientError, warn

MAX_BYTES = 2**25

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)


def read_text(path: Path, *, exact: bool = True) -> str:
    """The file's text with plain line ends.

    What is not Unicode is taken as Windows-1252. That is a guess, so it warns if the letters must be *exact*.
    """
    with reading(path, "text"), path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise FileError(
            f"{path} is larger than {MAX_BYTES >> 20} MiB, the limit for a text file. Is it the right file?"
        )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        mostly = raw.decode(encoding, "replace")
        sound = len(re.findall(r"[^\x00-\x7f\ufffd]", mostly))  # then it is Unicode with a stray byte
        text = mostly if sound > mostly.count("\ufffd") else raw.decode("cp1252", "replace")
        if exact and "\0" not in text.rstrip("\0"):
            word = re.search(r"\w*" + ("\ufffd" if text is mostly else r"[^\x00-\x7f]+") + r"\w*", text)
            warn(
                f"{path} is not valid Unicode, so some letters are a guess, as in {word and word[0][:30]!r}. "
                "Save it as UTF-8; in a spreadsheet, choose CSV UTF-8 or Unicode text."
            )
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise FileError(f"{path} is not a text file.")
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "")


def parse_numbers(text: str, name: str) -> Array:
    """A rectangular table of numbers. Comments, blank lines and titles above the numbers are passed over."""
    text = text.replace("\u2212", "-").replace("\u200b", "")
    lines = [(n, re.split(r"#|%|//", line)[0].strip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(",;\"' \t")]
    while lines and not _starts_with_number(lines[0][1]):
        del lines[0]
    if not lines:
        raise GradientError(f"{name} holds no numbers.")
    decimal_commas = _has_decimal_commas([line for _, line in lines])
    rows = []
    for n, line in lines:
        cells = _cells(line.replace(",", ".") if decimal_commas else line)
        if bad := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise GradientError(f"{name}, line {n}: {bad[0][:40]!r} is not a number.")
        rows.append([float(cell) for cell in cells])
    if len(rows) > 1 and rows[0] == [len(rows) - 1] and len(rows[1]) > 1:  # a count above the table
        del rows[0], lines[0]
    for (n, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise GradientError(
                f"{name}, line {n} has {len(row)} numbers, but line {lines[0][0]} has {len(rows[0])}."
            )
    return np.array(rows)


def _cells(line: str) -> list[str]:
    """Split at separators. An empty cell between two others stays, so that it is refused."""
    return re.split(r"\s*[,;]\s*|\s+", re.sub(r"[\"'\[\]]", " ", line).strip().strip(",; \t"))


def _starts_with_number(line: str) -> bool:
    """Whether a line is data, not a title. A row with a typing error is data, and is refused as such."""
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in _cells(line)]
    return sum(numbers) > len(numbers) / 2 and (numbers[0] or sum(numbers) > 2)


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether commas stand inside numbers: there is no point, and something else separates the numbers."""
    text = "\n".join(lines)
    if "." in text or not re.search(r"\d,\d", text):
        return False
    return ";" in text or bool(re.search(r"\d\"?[ \t]+\"?[-+\dnN]|\"[-+]?\d+,\d+\"", text))
