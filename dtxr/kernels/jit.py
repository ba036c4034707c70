"""How kernels are compiled.

Compiled code releases the GIL, starts no thread and allocates nothing: Dask owns the threads, and
without allocation numba emits no reference counting, which keeps inner loops tight and compiles fast.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

from dtxr.kernels.cache import kept

F = TypeVar("F", bound=Callable[..., Any])
Array = NDArray[Any]
#: Casts for compiled code, where they stand for plain numbers.
f32: Any = np.float32
i64: Any = np.int64
#: An unsigned index is not tested for counting from the end. Signed plus unsigned is a float, so cast both.
u32: Any = np.uint32
u64: Any = np.uint64

#: Voxels in a tile, for the loops that the compiler is to vectorise by itself.
LANES = 256

# `fastmath=True` would delete NaN checks and make sums depend on chunking; fused multiply-add does neither.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "nsz"}, "error_model": "numpy", "_nrt": False}
_LOCK = threading.Lock()


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line: a vector that straddles two costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def kernel(func: F) -> F:
    """Compile a function that Python calls, on first use, and keep the result on disk."""
    name = f"{func.__module__.removeprefix('dtxr.kernels.')}.{func.__name__}"
    compiled: dict[Any, Any] = {}

    @functools.wraps(func)
    def call(*args: Any) -> Any:
        kinds = _kind(args)
        if kinds not in compiled:
            with _LOCK:
                if kinds not in compiled:
                    signature = tuple(map(numba.typeof, args))
                    compiled[kinds] = kept(name, signature, lambda: _compile(func, signature))
        return compiled[kinds].entry_point(*args)

    call.__dict__["compiled"] = compiled
    return cast(F, call)


def _compile(func: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    dispatcher = numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(func)
    dispatcher.compile(signature)
    return dispatcher.overloads[signature]


def _kind(value: Any) -> Any:
    """All that decides a value's type in numba, whose own `typeof` takes longer than many a kernel."""
    kind = type(value)
    if kind is float:
        return kind
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = flags.c_contiguous or -flags.f_contiguous
        return kind, value.dtype, value.ndim, layout, flags.writeable, flags.aligned
    if isinstance(value, tuple):
        return kind, *map(_kind, value)
    return (kind, value >= 2**63) if kind is int else kind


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
