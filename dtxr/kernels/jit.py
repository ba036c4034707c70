"""How kernels are compiled and cached.

Compiled code releases the GIL, starts no thread and allocates nothing: Dask owns the threads, and
without allocation numba emits no reference counting, which keeps inner loops tight and compiles fast.
"""

import functools
import hashlib
import math
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
Array = NDArray[Any]
#: Casts for compiled code, where they stand for plain numbers.
f32: Any = np.float32
i64: Any = np.int64

#: Voxels that a vectorised kernel handles at once.
LANES = 256

# `fastmath=True` would delete NaN checks and make sums depend on chunking; fused multiply-add does neither.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "nsz"}, "error_model": "numpy", "_nrt": False}
_ROOT = Path(__file__).parent
_LOCK = threading.Lock()


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line: a vector that straddles two costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def kernel(func: F) -> F:
    """Compile a function that Python calls, on first use, and keep the result on disk."""
    compiled: dict[Any, Any] = {}

    @functools.wraps(func)
    def call(*args: Any) -> Any:
        kinds = _kind(args)
        if kinds not in compiled:
            with _LOCK:
                if kinds not in compiled:
                    compiled[kinds] = _dispatcher(func, tuple(map(numba.typeof, args)))
        return compiled[kinds](*args)

    return cast(F, call)


def _kind(value: Any) -> Any:
    """What decides a value's type in numba, whose own `typeof` takes longer than many a kernel."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous or -flags.f_contiguous, flags.writeable
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def inner(func: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)(func))


def inline(func: F) -> F:
    """Like `inner`, for a function that must melt into its caller's loop."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(**options)(func))


def pluggable(stub: F) -> F:
    """Declare a function whose body is chosen at compile time by the class of its first argument."""
    bodies = stub.__dict__["bodies"] = {}

    def resolve(context: Any, kinds: Sequence[Any]) -> tuple[Any, Any]:
        body = context.resolve_value_type(bodies.get(kinds[0].instance_class) or bodies[object])
        return body, context.resolve_function_type(body, tuple(map(numba.types.unliteral, kinds)), {})

    def lower(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        return context.get_function(*resolve(context.typing_context, signature.args))(builder, arguments)

    type_callable(stub)(lambda context: functools.wraps(stub)(lambda *kinds: resolve(context, kinds)[1]))
    lower_builtin(stub, numba.types.VarArg(numba.types.Any))(lower)
    return stub


def plug(stub: Callable[..., Any], cls: type) -> Callable[[F], F]:
    """Make a formula, or an `inline` or `inner` function, the body of *stub* for the named tuple *cls*.

    That for `object` serves the classes that have none of their own.
    """

    def register(func: F) -> F:
        stub.__dict__["bodies"][cls] = func
        return func

    return register


def _dispatcher(func: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Give each source, signature and processor a cache folder of its own.

    numba's own key misses bounds checks and edits to a callee, and two processes that add different
    signatures to one index at the same moment can be handed each other's machine code.
    """
    dispatcher = numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(func)
    root = _cache_root()
    if root is None:
        return dispatcher
    processor = llvmlite.binding.get_host_cpu_name()
    checks = bool(numba.config.BOUNDSCHECK)
    key = f"{func.__module__}.{func.__name__}{signature}{processor}{numba.__version__}{checks}".encode()
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(root / hashlib.sha256(key + _SOURCES).hexdigest()[:16])
    try:
        dispatcher.enable_caching()
    except (RuntimeError, OSError):
        pass  # nowhere to write after all: compile in every process
    finally:
        numba.config.CACHE_DIR = previous
    return dispatcher


def _digest(folder: Path) -> bytes:
    """Of every source file: a plugged-in body reaches a kernel whose module never imports it."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.digest()


# Taken on import, so that it describes the code that this process runs, whatever is edited later.
_SOURCES = _digest(_ROOT)


@functools.cache
def _cache_root() -> Path | None:
    """The first writable one of: $NUMBA_CACHE_DIR, the package's __pycache__, the user's cache folder."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for folder in (numba.config.CACHE_DIR, _ROOT / "__pycache__", user):
        if not folder:
            continue
        root = Path(folder, "dtxr")
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        return root
    return None
