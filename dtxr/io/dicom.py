"""A DICOM series, by way of dcm2niix.

Files and folders of DICOM are often named after the patient, so no such name goes into what is returned.
"""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dtxr.io.bids import read_json
from dtxr.io.files import stamp_of, watching
from dtxr.io.formats import is_image, read_header
from dtxr.io.formats.header import ChunksLike, chunk_sizes
from dtxr.io.tables import RawTable, read_fsl
from dtxr.model import checks
from dtxr.model.errors import FileError, ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.ops.boxes import lazy

#: Ignore the user's defaults; search deep; write a sidecar without names; name files by number and UIDs.
_OPTIONS = ("-g", "i", "-d", "9", "-b", "y", "-ba", "y", "-z", "n", "-f", "%s_%j_%k")
_NO_DICOM = 2
#: What dcm2niix says that bears on the voxels' places or the gradients.
_DOUBTS = re.compile(
    r"missing|not large enough|distance varies|duplicates|guessing|validate|unable to|b-?vec|b-?val", re.I
)


class Series(NamedTuple):
    name: str
    grid: Grid
    signal: da.Array  # (volume, z, y, x)
    table: RawTable | None
    sidecar: dict[str, Any]


class _Output(NamedTuple):
    """One image that dcm2niix wrote. It splits a series by echo, coil and so on, and marks the parts."""

    image: Path
    label: str  # the series' number and any such mark
    uid: str
    examination: str
    sidecar: dict[str, Any]

    @property
    def description(self) -> str:
        return str(self.sidecar.get("SeriesDescription") or self.sidecar.get("ProtocolName") or "")

    def table(self) -> RawTable | None:
        bval, bvec = self.image.with_suffix(".bval"), self.image.with_suffix(".bvec")
        if not bval.exists():
            return None
        volumes = read_header(self.image).n_volumes
        if (rows := len(bval.read_text().split())) != volumes:
            raise FileError(
                f"DICOM series {self.label} has {rows} gradients, but its images make {volumes} volumes. "
                "Some of its files are probably missing. Copy it again."
            )
        return read_fsl(bval, bvec if bvec.exists() else np.zeros((volumes, 3)), volumes, "the series")

    def merit(self) -> int:
        """2 for a scan with directions, 1 for trace images, 0 for anything else."""
        try:
            table, kinds = self.table(), set(self.sidecar.get("ImageType", []))
        except FileError:  # it is told when it is chosen, and must not let another pass for the only one
            return 2
        if table is None or len(table.bvals) < 2 or kinds & {"PHASE", "REAL", "IMAGINARY", "ADC", "FA"}:
            return 0
        return 2 if table.bvecs[table.bvals > 0].any() and "TRACEW" not in kinds else 1

    def describe(self) -> str:
        return f"{self.label} ({self.description!r}, {read_header(self.image).n_volumes} volumes)"


def files_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders.sort()
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def is_dicom(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            return opened.read(132)[128:] == b"DICM"
    except OSError:
        return False


def holds_dicom(folder: Path) -> bool:
    """Whether it is a folder, other than a store, with a DICOM file somewhere in it."""
    return folder.is_dir() and not (folder / "zarr.json").exists() and any(map(is_dicom, files_in(folder)))


def folder_bytes(folder: Path) -> int:
    return sum((stamp_of(file) or [0])[0] for file in files_in(folder))


def read_series(folder: Path, series: int | str | None, chunks: ChunksLike, *, plain: bool = False) -> Series:
    """Convert the folder in a temporary one, and hold the chosen series in memory.

    With *plain*, a folder's only series need not be diffusion-weighted.
    """
    _check_folder(folder)
    # What is opened here is gone afterwards, and so must not count as an input.
    with _scratch() as scratch, watching():
        said, complete = _convert(folder, Path(scratch))
        outputs = sorted(map(_output, Path(scratch).glob("*.nii")), key=lambda o: (len(o.label), o.label))
        failure = "" if complete else f"dcm2niix could not convert all of the folder{_quoted(said)}"
        chosen = outputs[0] if plain and len(outputs) == 1 else _choose(outputs, series, folder, failure)
        name, header, table = f"DICOM series {chosen.label}", read_header(chosen.image), chosen.table()
        voxels = header.voxels
        unscaled = replace(header, voxels=replace(voxels, slope=1.0, intercept=0.0))
        stored = unscaled.array(voxels.dtype.newbyteorder("="), -1).compute(scheduler="synchronous")
    if (count := len({output.examination for output in outputs})) > 1:
        warn(
            f"{name} is from a folder of {count} examinations, perhaps of several people. Check whose it is."
        )
    if failure:
        warn(f"{name} is used, but {failure}")
    elif doubts := _quoted(_part_on(chosen, said)):
        warn(f"{name} may be incomplete or out of order{doubts} Look at it from the side before you use it.")
    signal = lazy(stored, tuple(chunk_sizes(header.grid, len(stored), chunks))).astype(np.float32)
    if voxels.is_scaled:
        signal = signal * np.float32(voxels.slope) + np.float32(voxels.intercept)
    return Series(name, header.grid, signal, table and table._replace(name=name), chosen.sidecar)


@contextlib.contextmanager
def _scratch() -> Iterator[str]:
    """A temporary folder. If this process is killed, a shell that waits for its end removes it."""
    with tempfile.TemporaryDirectory(prefix="dtxr-") as folder, contextlib.ExitStack() as stack:
        if os.name == "posix":
            sweep = ["/bin/sh", "-c", 'read _; rm -rf -- "$0"', folder]
            shell = stack.enter_context(
                subprocess.Popen(sweep, stdin=subprocess.PIPE, start_new_session=True)
            )
            stack.callback(shell.kill)  # a forked process may hold the pipe open
        yield folder


def without_descriptions(message: str) -> str:
    """An error that lists series, less what the scanner's operator typed."""
    return re.sub(r"""\(['"].*?['"], (\d+ volumes\))""", r"(\1", message)


def _check_folder(folder: Path) -> None:
    if (folder / "zarr.json").exists():
        raise FileError(f"{folder} is a folder. It is a store: use dtxr.open_zarr().")
    if not holds_dicom(folder) and any(map(is_image, files_in(folder))):
        raise FileError(
            f"{folder} is a folder without DICOM files. Name the file in it; or, for a study, use "
            "dtxr.open_cohort()."
        )


def _convert(folder: Path, scratch: Path) -> tuple[str, bool]:
    """What dcm2niix printed, and whether it converted all that it found."""
    program = checks.extra("dcm2niix", "dicom", "Reading a DICOM folder").bin
    done = subprocess.run(
        [program, *_OPTIONS, "-o", str(scratch), str(folder)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode == _NO_DICOM:
        raise FileError(f"{folder} is a folder, and holds no DICOM image. Name a scan's file or folder.")
    return done.stdout + done.stderr, done.returncode == 0


def _output(image: Path) -> _Output:
    number, uid, study, mark = re.fullmatch(r"(-?\d*)_?([\d.]*)_?([\d.]*)(.*)", image.stem).groups()  # type: ignore[union-attr]
    sidecar = image.with_suffix(".json")
    return _Output(image, number + mark, uid, study, read_json(sidecar) if sidecar.exists() else {})


def _part_on(output: _Output, said: str) -> str:
    """dcm2niix prints its remarks on a series, and then the name that it gives it."""
    parts = re.split(r"^Convert \d+ DICOM as (.*)$", said, flags=re.MULTILINE)
    named = zip(parts[::2], parts[1::2], strict=False)
    return next((text for text, name in named if f"{output.image.stem} (" in name), "")


def _quoted(said: str) -> str:
    """The last of the doubts, up to any path in them."""
    lines = [re.split(r"\S*[/\\]", line)[0] for line in said.splitlines()]
    doubts = [line.removeprefix("Warning:").strip(" .:") for line in lines if _DOUBTS.search(line)]
    kinds = {doubt[:20]: doubt for doubt in doubts}
    return f': "{"; ".join(list(kinds.values())[:3])}".' if doubts else ""


def _choose(outputs: list[_Output], series: int | str | None, folder: Path, failure: str) -> _Output:
    merits = [output.merit() for output in outputs]
    diffusion = [output for output, merit in zip(outputs, merits, strict=True) if merit == max([1, *merits])]
    if series is None:
        found = diffusion
    elif isinstance(series, bool) or not isinstance(series, int | np.integer | str):
        raise ParameterError(f"series must be a series' number or description, not {series!r}.")
    else:
        wanted = str(series).strip().casefold()
        found = [o for o in outputs if wanted in (o.label.casefold(), o.description.casefold())]
        found = [output for output in found if output in diffusion] or found
    if len(found) == 1:
        return found[0]
    if len({output.uid for output in found}) > len({output.label for output in found}):
        raise FileError(
            f"{folder} holds several series of one number, so it has several examinations. Open the folder "
            "of one; or, for all of them, pass a pattern such as 'dicom/*' to dtxr.open_cohort() or dtxr run."
        )
    listed = "; ".join(output.describe() for output in (found or diffusion or outputs)[:40])
    if found:
        raise FileError(f"{folder} holds {len(found)} diffusion series: {listed}. Pick one with series=.")
    what = "diffusion series" if series is None else f"series {series!r}"
    others = f" It has {listed}." if listed else ""
    raise FileError(
        f"{folder} holds no {what}.{others}" + (f" But {failure} Copy it again." if failure else "")
    )
