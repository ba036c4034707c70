import errno
import os

import fsspec

from dtxr.io.store import disk


def test_the_sizes_of_files_are_those_that_fsspec_finds(tmp_path):
    for name, size in {"a/c.0": 3, "a.b": 0, "a/deep/.hidden": 5, "z": 70_000}.items():
        disk.put(f"{tmp_path}/{name}", bytes(size))
    for name, target in {"to-file": "z", "to-folder": "a", "to-nothing": "gone"}.items():
        (tmp_path / name).symlink_to(target)
    fs = fsspec.filesystem("file")
    found = sorted(fs.find(str(tmp_path), detail=True).items())
    expected = [(os.path.relpath(file, tmp_path), info["size"]) for file, info in found]
    assert list(disk.sizes_below(fs, str(tmp_path)).items()) == expected
    assert disk.sizes_below(fs, f"{tmp_path}/gone") == {}


def test_a_file_system_may_refuse_the_advice_to_start_writing(tmp_path, monkeypatch):
    advised = []

    def refuse(descriptor, *arguments):
        advised.append(os.fstat(descriptor).st_size)
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "posix_fadvise", refuse, raising=False)
    monkeypatch.setattr(os, "POSIX_FADV_DONTNEED", 4, raising=False)
    disk.put(f"{tmp_path}/chunk", bytes(2**20))
    assert advised == [(tmp_path / "chunk").stat().st_size] == [2**20]
