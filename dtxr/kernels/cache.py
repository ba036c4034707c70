"""Keep compiled kernels on disk, and let processes that start together compile each one once.

numba's own cache will not do. It misses edits to a callee, it reads from no folder that it cannot write to,
and two processes that add to one index at the same moment can be handed each other's machine code.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

_ROOT = Path(__file__).parent
#: Seconds to wait for another process's kernel. None takes so long to compile, so that process is stuck.
_PATIENCE = 120.0

#: Each is called before a kernel is compiled, or waited for, with the folder that will keep it, if any.
LISTENERS: list[Callable[[Path | None], None]] = []


def _digest(folder: Path) -> str:
    """Of every source file: a plugged-in body reaches a kernel whose module never imports it."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()[:16]


# Taken on import, so that it describes the code that this process runs, whatever is edited later.
_SOURCES = _digest(_ROOT)


class Folders(NamedTuple):
    read: list[Path]
    written: Path | None


@functools.cache
def folders() -> Folders:
    """$NUMBA_CACHE_DIR, the package's __pycache__ and the user's cache, up to the first that is writable."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    read = []
    for root in filter(None, (numba.config.CACHE_DIR, _ROOT / "__pycache__", user)):
        read.append(folder := Path(root, "dtxr", _SOURCES).absolute())
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return Folders(read, folder)
    return Folders(read, None)


def kept(name: str, signature: tuple[Any, ...], compile_now: Callable[[], Any]) -> Any:
    """numba's result for the kernel: from the disk, or else compiled and put there."""
    file, (read, written) = _file_name(name, signature), folders()
    for folder in read:
        if (result := _load(folder / file)) is not None:
            return result
    for listener in LISTENERS:
        listener(written)
    if written is None:
        return compile_now()
    with _turn(written / f"{file}.lock"):
        if (result := _load(written / file)) is None:
            _save(result := compile_now(), written / file)
    return result


def _file_name(name: str, signature: tuple[Any, ...]) -> str:
    config, processor = numba.config, cpu_target.target_context.codegen().magic_tuple()
    options = bool(config.BOUNDSCHECK), config.LOOP_VECTORIZE, config.SLP_VECTORIZE, int(config.OPT)
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    key = hashlib.sha256(repr((signature, processor, options, versions)).encode())
    return f"{name}-{key.hexdigest()[:16]}.kernel"


def _load(path: Path) -> Any:
    """None if it is absent or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    with global_compiler_lock:
        return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content[32:]))


def _save(result: Any, path: Path) -> None:
    if result.library.has_dynamic_globals:  # it holds addresses, which are this process's own
        return
    with global_compiler_lock:
        content = dumps(result._reduce())
    partial = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    except OSError:  # a full disk costs the next process time, and nothing else
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait while another process holds the lock, which ends with that process.

    Where files cannot be locked, each process compiles for itself, which is only slower.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            file, deadline = stack.enter_context(path.open("a")), time.monotonic() + _PATIENCE
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError, PermissionError):
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # unlike flock, it holds across NFS
                    break
                time.sleep(0.05)
        yield
        with contextlib.suppress(OSError):
            path.unlink()
