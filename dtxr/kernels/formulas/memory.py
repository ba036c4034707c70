"""The stand-in for an array, whose indexing writes loads and stores. No index may be negative."""

import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from dtxr.kernels.formulas.numbers import BUILDER, PACK, Number, llvm_type, number, pack_of


class _Run(NamedTuple):
    start: Any
    lanes: int


def run(start: int, lanes: int = PACK) -> Any:
    """As the last index of a contiguous array: so many values from *start*, as a pack."""
    return _Run(start, lanes)


#: The whole of a row that holds one pack.
ROW = run(0)


class Memory:
    def __init__(self, context: Any, kind: Any, code: Any, checks_bounds: bool) -> None:
        self._context, self._kind, self._code, self._checks_bounds = context, kind, code, checks_bounds
        self.dtype = np.dtype(str(kind.dtype))
        self._stored = np.dtype(np.uint8) if self.dtype.kind == "b" else self.dtype

    def _field(self, name: str) -> Any:
        return self._context.data_model_manager[self._kind].get(BUILDER.get(), self._code, name)

    @functools.cached_property
    def _data(self) -> Any:
        return self._field("data")

    @functools.cached_property
    def _strides(self) -> Any:
        return cgutils.unpack_tuple(BUILDER.get(), self._field("strides"))

    @functools.cached_property
    def shape(self) -> tuple[Any, ...]:
        sizes = cgutils.unpack_tuple(BUILDER.get(), self._field("shape"))
        return tuple(Number(size, np.dtype(np.intp)) for size in sizes)

    @property
    def flat(self) -> "Memory":
        """A contiguous array as one row."""
        if self._kind.layout != "C":
            raise TypeError(f"A formula cannot index {self._kind} as if it were flat.")
        row = Memory(self._context, self._kind.copy(ndim=1), None, self._checks_bounds)
        row._data, row.shape = self._data, (Number(self._field("nitems"), np.dtype(np.intp)),)
        return row

    def _address(self, index: tuple[Any, ...]) -> tuple[Any, int]:
        """A pointer, and the number of lanes that it points to."""
        builder, is_contiguous = BUILDER.get(), self._kind.layout == "C"
        last, lanes = index[-1] if isinstance(index[-1], _Run) else (index[-1], 0)
        if len(index) != self._kind.ndim or (lanes and not is_contiguous):
            raise TypeError(f"A formula cannot index {self._kind} by {index}.")
        places, address = [number(i, np.intp) for i in (*index[:-1], last)], self._data
        if self._checks_bounds:
            for axis, place in [*enumerate(places), (-1, places[-1] + max(lanes - 1, 0))]:
                cgutils.do_boundscheck(self._context, builder, place.code, self.shape[axis].code)
        for axis, place in enumerate(places):
            if is_contiguous and axis == len(places) - 1:
                address = builder.gep(address, [place.code])
            else:
                raw = builder.bitcast(address, ir.IntType(8).as_pointer())
                moved = builder.gep(raw, [builder.mul(place.code, self._strides[axis])])
                address = builder.bitcast(moved, self._data.type)
        return builder.bitcast(address, llvm_type(self._stored, lanes).as_pointer()), lanes

    def __getitem__(self, index: Any) -> Number:
        """A pack as the last index gives the pack of the values there."""
        *rows, last = index if type(index) is tuple else (index,)
        if isinstance(last, Number) and last.lanes:
            return pack_of([self[(*rows, last[lane])] for lane in range(last.lanes)])
        address, lanes = self._address((*rows, last))
        code = BUILDER.get().load(address, align=self.dtype.itemsize)
        return number(Number(code, self._stored, lanes), self.dtype)

    def prefetch(self, index: Any) -> None:
        """Ask for a value that will soon be read."""
        builder, byte, i32 = BUILDER.get(), ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, i32, i32, i32])
        address = builder.bitcast(self._address((index,))[0], byte)
        ask = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(ask, [address, i32(0), i32(3), i32(1)])  # to read, into the nearest cache, as data

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self._kind.mutable:
            raise TypeError(f"A formula cannot write to {self._kind}.")
        address, lanes = self._address(index if type(index) is tuple else (index,))
        code = number(number(value, self.dtype), self._stored, lanes).code
        BUILDER.get().store(code, address, align=self.dtype.itemsize)
