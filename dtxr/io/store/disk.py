"""Files of a store, by their paths: syncing, replacing and deleting them, on a disk or an object store."""

import contextlib
import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

#: What a file system that cannot sync a file, or a folder, answers.
_NO_SYNC = {errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES}
_LARGE = 2**16


def is_disk(fs: Any) -> bool:
    return "file" in fs.protocol and fs.local_file


def sync(path: str | Path) -> None:
    """Wait until a file's bytes, or a folder's names, would outlast a power cut."""
    try:
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def put(path: str, data: bytes) -> None:
    """Write a file, and let the disk start on a large one, so that syncing it later hardly waits."""
    file = Path(path)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("wb") as stream:
        stream.write(data)
        if len(data) >= _LARGE and hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError):  # Linux takes this advice by starting to write the pages out
                os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def sync_below(fs: Any, folder: str) -> None:
    if is_disk(fs):
        for parent, _, names in os.walk(folder, topdown=False):
            for name in (*names, ""):
                sync(f"{parent}/{name}")


def write(fs: Any, path: str, pieces: Iterable[str], *, synced: bool = True) -> None:
    """A file that no reader may see yet."""
    if not is_disk(fs):
        fs.pipe_file(path, "".join(pieces).encode())
        return
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with Path(path).open("w", encoding="utf-8") as file:
        file.writelines(pieces)
    if synced:
        sync(path)


def replace(fs: Any, path: str, pieces: Iterable[str], partial: str, *, synced: bool = True) -> None:
    """Write a file in one step. On a disk it is first called *partial*."""
    if not is_disk(fs):
        write(fs, path, pieces)
        return
    try:
        write(fs, partial, pieces, synced=synced)
        rename(fs, partial, path, synced=synced)
    finally:
        Path(partial).unlink(missing_ok=True)


def rename(fs: Any, source: str, target: str, *, synced: bool = True) -> None:
    """On an object store, a file only."""
    if not is_disk(fs):
        fs.cp_file(source, target)
        fs.rm_file(source)
        return
    try:
        os.replace(source, target)  # noqa: PTH105 (making paths takes longer than renaming)
    except FileNotFoundError:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        Path(source).replace(target)
    if synced:
        sync(Path(target).parent)


def unique() -> str:
    return uuid.uuid4().hex[:12]


def read_json(fs: Any, path: str) -> Any:
    """None if the file is missing, or holds what a crash left of it."""
    try:
        return json.loads(Path(path).read_bytes() if is_disk(fs) else fs.cat_file(path))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def names_in(fs: Any, folder: str) -> list[str]:
    try:
        if is_disk(fs):
            return sorted(os.listdir(folder))  # noqa: PTH208 (there may be tens of thousands)
        found = (name.rstrip("/") for name in fs.ls(folder, detail=False))
        return sorted(name.rpartition("/")[2] for name in found if name != folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def sizes_below(fs: Any, folder: str) -> dict[str, int]:
    """Of every file, by its path in the folder."""
    if is_disk(fs):
        return dict(sorted(_sizes_on_disk(folder)))
    found = fs.find(folder, detail=True)
    return {file[len(folder) + 1 :]: int(found[file]["size"]) for file in sorted(found)}


def _sizes_on_disk(folder: str, prefix: str = "") -> Iterator[tuple[str, int]]:
    """What fsspec finds, in a fraction of its time. It too passes over a folder that cannot be listed."""
    try:
        with os.scandir(folder) as listing:
            entries = list(listing)
    except OSError:
        return
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _sizes_on_disk(entry.path, f"{prefix}{entry.name}/")
        elif entry.is_symlink() and not Path(entry).exists():
            yield prefix + entry.name, 0
        else:
            with contextlib.suppress(FileNotFoundError):
                yield prefix + entry.name, entry.stat().st_size


def delete(fs: Any, path: str) -> None:
    """A file or a folder, if it is there."""
    if is_disk(fs) and Path(path).is_dir() and not Path(path).is_symlink():
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path)
    elif is_disk(fs):
        Path(path).unlink(missing_ok=True)
    else:
        # The marks go first. One by one, since a list would be taken for glob patterns.
        for file in sorted(fs.find(path), key=lambda file: (not file.endswith("zarr.json"), file.count("/"))):
            with contextlib.suppress(FileNotFoundError):
                fs.rm_file(file)


def copy(fs: Any, source: str, target: str) -> None:
    """On an object store, a file or a folder. The marks come last, and the outermost last of all."""
    files = [file[len(source) :] for file in fs.find(source)]
    marks = sorted((file for file in files if file.endswith("zarr.json")), key=lambda file: -file.count("/"))
    for part in (sorted(set(files) - set(marks)), marks[:-1], marks[-1:]):
        if part:
            fs.copy([source + file for file in part], [target + file for file in part], on_error="raise")
