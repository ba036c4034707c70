"""Paths, endings, and writing a file all at once or not at all."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias

from dtxr.model.errors import DtxrError, FileError, ParameterError

PathLike: TypeAlias = str | os.PathLike[str]

#: What changes when a file does: its size, then its times or version.
Stamp: TypeAlias = list[Any]

_WATCHED: ContextVar[dict[str, Stamp | None] | None] = ContextVar("files", default=None)


def stamp_of(path: PathLike) -> Stamp | None:
    """None if the file is missing. The last time is the one that no program can set back."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a large study has millions)
    except (OSError, ValueError):
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


@contextlib.contextmanager
def watching() -> Iterator[dict[str, Stamp | None]]:
    """Gather the stamps of the files and stores that this thread opens through dtxr, by path."""
    stamps: dict[str, Stamp | None] = {}
    token = _WATCHED.set(stamps)
    try:
        yield stamps
    finally:
        _WATCHED.reset(token)


def note_input(path: Path) -> None:
    note_stamp(str(path), lambda: stamp_of(path))


def note_stamp(address: str, stamp: Callable[[], Stamp | None]) -> None:
    """The address of a store ends in a slash."""
    if (stamps := _WATCHED.get()) is not None and address not in stamps:
        stamps[address] = stamp()


def as_path(path: PathLike) -> Path:
    """An absolute path, since workers may have another working folder. Links are not followed."""
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(path).expanduser().absolute()


def existing_file(path: PathLike) -> Path:
    found = as_path(path)
    if found.is_dir():
        is_store = (found / "zarr.json").exists()
        advice = "It is a store: use dtxr.open_zarr()." if is_store else "Name the file in it."
        raise FileError(f"{found} is a folder. {advice}")
    if not found.is_file():
        why = "is a link to a file that is missing" if found.is_symlink() else "does not exist"
        raise FileError(f"{found} {why}.")
    note_input(found)
    return found


def ending_of(path: PathLike, endings: Iterable[str]) -> str | None:
    """The longest of *endings* that the name has, in any case."""
    name = os.fspath(path).lower()
    return max((ending for ending in endings if name.endswith(ending)), key=len, default=None)


@contextlib.contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Report whatever a parser raises as a fault of the file."""
    try:
        yield
    except (DtxrError, Warning, MemoryError):
        raise
    except EOFError as error:
        raise FileError(f"{path} is truncated: its data end early.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise FileError(f"{path} cannot be read as {what}: {cause}") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A temporary name with the same ending, which becomes *path* only if the block finishes."""
    if path.is_dir():
        raise FileError(f"{path} is a folder. Give the name of a file.")
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise FileError(f"{path} could not be written: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
