"""The stand-in for a number or a pack, whose operators write LLVM instructions."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.registry import cpu_target

#: The numbers in a pack: two registers of float32, so that one is at work while the other waits.
PACK = 32 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 16
#: Where the instructions go.
BUILDER: ContextVar[Any] = ContextVar("builder")

_KINDS = {"b": 0, "u": 1, "i": 1, "f": 2}
_I32 = ir.IntType(32)


def llvm_type(dtype: np.dtype[Any], lanes: int) -> Any:
    if dtype.kind == "f":
        one = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        one = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return ir.VectorType(one, lanes) if lanes else one


def _arithmetic(on_floats: str, on_integers: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def operator(self: "Number", other: Any) -> "Number":
        a, b = alike([other, self] if reflected else [self, other])
        name = on_floats if a.dtype.kind == "f" else on_integers
        if not name or (a.dtype.kind == "b" and on_floats):
            raise TypeError(f"A formula cannot apply {on_floats or on_integers} to {a.dtype}. Cast it first.")
        name = "lshr" if name == "ashr" and a.dtype.kind == "u" else name
        return Number(getattr(BUILDER.get(), name)(a.code, b.code), a.dtype, a.lanes)

    return operator


def _comparison(symbol: str) -> Callable[[Any, Any], Any]:
    def operator(self: "Number", other: Any) -> "Number":
        (a, b), builder = alike([self, other]), BUILDER.get()
        if a.dtype.kind == "f":  # NaN is unequal to everything, and nothing else
            compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        else:
            compare = builder.icmp_signed if a.dtype.kind == "i" else builder.icmp_unsigned
        return Number(compare(symbol, a.code, b.code), np.dtype(bool), a.lanes)

    return operator


class Number:
    """A single number if *lanes* is 0, and otherwise a pack."""

    __array_ufunc__ = None  # so that NumPy's numbers leave the operators to this class

    def __init__(self, code: Any, dtype: np.dtype[Any], lanes: int = 0) -> None:
        self.code, self.dtype, self.lanes = code, dtype, lanes

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __and__ = __rand__ = _arithmetic("", "and_")
    __or__ = __ror__ = _arithmetic("", "or_")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(_comparison, ("<", "<=", ">", ">=", "==", "!="))  # type: ignore[assignment]

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a number. Use where(), and & | ~ for conditions.")

    def __neg__(self) -> Any:
        return Number(BUILDER.get().fneg(self.code), self.dtype, self.lanes) if self.is_float else 0 - self

    def __invert__(self) -> "Number":
        return Number(BUILDER.get().not_(self.code), self.dtype, self.lanes)

    def __abs__(self) -> "Number":
        return self.through("fabs")

    def __getitem__(self, lane: int) -> "Number":
        if not 0 <= lane < self.lanes:
            raise IndexError(lane)
        return Number(BUILDER.get().extract_element(self.code, _I32(lane)), self.dtype)

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    def through(self, intrinsic: str) -> "Number":
        """One of LLVM's functions of a float."""
        x, builder = self if self.is_float else number(self, np.float64), BUILDER.get()
        name = f"llvm.{intrinsic}.{f'v{x.lanes}' if x.lanes else ''}f{8 * x.dtype.itemsize}"
        function = builder.module.globals.get(name) or ir.Function(
            builder.module, ir.FunctionType(x.code.type, [x.code.type]), name
        )
        return Number(builder.call(function, [x.code]), x.dtype, x.lanes)

    def view(self, dtype: Any) -> "Number":
        """The same bits as another type."""
        target = np.dtype(dtype)
        return Number(BUILDER.get().bitcast(self.code, llvm_type(target, self.lanes)), target, self.lanes)


def _dtype(value: Any) -> np.dtype[Any]:
    return value.dtype if isinstance(value, Number) else np.asarray(value).dtype


def number(value: Any, dtype: Any = None, lanes: int = 0) -> Number:
    """A constant or a `Number` as *dtype*; and if it is single, repeated in so many *lanes*."""
    builder, target = BUILDER.get(), _dtype(value) if dtype is None else np.dtype(dtype)
    if not isinstance(value, Number):
        value = Number(llvm_type(target, 0)(target.type(value).item()), target)
    code, source = value.code, value.dtype
    if target.kind == "b" and source.kind != "b":
        code = (value != 0).code
    elif source != target:
        code = getattr(builder, _conversion(source, target))(code, llvm_type(target, value.lanes))
    if lanes and not value.lanes:
        first = builder.insert_element(llvm_type(target, 1)(ir.Undefined), code, _I32(0))
        code = builder.shuffle_vector(first, first, ir.VectorType(_I32, lanes)(None))
    return Number(code, target, value.lanes or lanes)


def _conversion(source: np.dtype[Any], target: np.dtype[Any]) -> str:
    is_wider = target.itemsize > source.itemsize or source.kind == "b"
    if source.kind == "f":
        return "fptosi" if target.kind != "f" else "fpext" if is_wider else "fptrunc"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    return "trunc" if not is_wider else "sext" if source.kind == "i" else "zext"


def alike(values: Sequence[Any], lanes: int = 0) -> list[Number]:
    """In one type and width. A single number decides the type only if no pack is of its kind."""
    packs = [value for value in values if isinstance(value, Number) and value.lanes]
    highest = max((_KINDS[pack.dtype.kind] for pack in packs), default=-1)
    deciding = packs + [value for value in values if _KINDS[_dtype(value).kind] > highest]
    dtype = np.result_type(*map(_dtype, deciding))
    return [number(value, dtype, packs[0].lanes if packs else lanes) for value in values]


def pack_of(values: Sequence[Any]) -> Number:
    parts, builder = alike(values), BUILDER.get()
    code = llvm_type(parts[0].dtype, len(parts))(ir.Undefined)
    for lane, part in enumerate(parts):
        code = builder.insert_element(code, part.code, _I32(lane))
    return Number(code, parts[0].dtype, len(parts))


def shuffled(a: Number, b: Number, lanes: Sequence[int]) -> Number:
    """The pack of these *lanes*, counted through *a* and then *b*."""
    order = ir.VectorType(_I32, len(lanes))(list(lanes))
    return Number(BUILDER.get().shuffle_vector(a.code, b.code, order), a.dtype, len(lanes))
