"""Four or eight float32 values in one register, for compiled code.

numba vectorises only long loops. These serve where a few neighbouring values are treated alike, as a voxel's
channels are. Packs add, subtract and multiply, with each other and with a float32. Arrays must be float32
in C order, and are indexed as if flat. The bounds are checked only when numba's own checks are on.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INDEX = ir.IntType(32)


class _Pack(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.FloatType(), width)
        super().__init__(f"Pack({width})")


register_model(_Pack)(lambda manager, pack: models.PrimitiveModel(manager, pack, pack.vector))


def _suits(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pack: _Pack) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, at.type(pack.width - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), pack.vector.as_pointer())


def _loader(pack: _Pack) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, pack), align=4)

    def load(_: Any, array: Any, at: Any) -> Any:
        return (pack(array, at), generate) if _suits(array) else None

    return intrinsic(load)


#: ``four(array, at)`` and ``eight(array, at)`` are the values from *at* on.
four, eight = _loader(_Pack(4)), _loader(_Pack(8))


def _store(_: Any, array: Any, at: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, pack), align=4)

    return (types.void(array, at, pack), generate) if _suits(array) and array.mutable else None


def _unpacked(_: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], _INDEX(i)) for i in range(pack.width)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float32, pack.width)(pack), generate


def _total(_: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], getattr(pack, "width", 0)
        while width := width // 2:
            halves = (_chosen(builder, value, range(first, first + width)) for first in (0, width))
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INDEX(0)) if isinstance(pack, _Pack) else value

    return types.float32(pack if isinstance(pack, _Pack) else types.float32), generate


#: ``store(array, at, pack)``; ``unpacked(pack)`` is a tuple; ``total`` sums a pack, and passes a number on.
store: Any = intrinsic(_store)
unpacked: Any = intrinsic(_unpacked)
total: Any = intrinsic(_total)


def _chosen(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def _arithmetic(symbol: Any, instruction: str) -> None:
    def result(a: Any, b: Any) -> Any:
        packs = {a, b} - {types.float32}
        return pack if len(packs) == 1 and isinstance(pack := packs.pop(), _Pack) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (_spread(builder, value, signature.return_type) for value in arguments)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(symbol)(lambda _: result)
    for pair in ((_Pack, _Pack), (_Pack, types.float32), (types.float32, _Pack)):
        lower_builtin(symbol, *pair)(generate)


def _spread(builder: Any, value: Any, pack: _Pack) -> Any:
    if value.type == pack.vector:
        return value
    return _chosen(builder, builder.insert_element(pack.vector(None), value, _INDEX(0)), [0] * pack.width)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
