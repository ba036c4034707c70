"""How a kernel calls a formula: numba's values become stand-ins, and the results numba's values again."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from dtxr.kernels.formulas.memory import Memory
from dtxr.kernels.formulas.numbers import BUILDER, Number, llvm_type, number

F = TypeVar("F", bound=Callable[..., Any])


class PackType(types.Type):
    """To a kernel, a pack is a value to keep, to add, subtract and multiply, and to hand to a formula."""

    def __init__(self, element: np.dtype[Any], lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"pack_{element}x{lanes}")


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        super().__init__(manager, kind, llvm_type(kind.element, kind.lanes))


def formula(func: F) -> F:
    """Let kernels call *func*. It stays the plain function that it is, for other formulas to call."""
    typer, lower = _hooks(func)
    type_callable(func)(lambda context: typer)
    lower_builtin(func, types.VarArg(types.Any))(lower)
    return func


def _operate_on_packs(symbol: Callable[[Any, Any], Any]) -> None:
    typer, lower = _hooks(lambda a, b: symbol(a, b))

    def if_a_pack(a: Any, b: Any) -> Any:
        return typer(a, b) if isinstance(a, PackType) or isinstance(b, PackType) else None

    type_callable(symbol)(lambda context: if_a_pack)
    for pair in ((PackType, PackType), (PackType, types.Number), (types.Number, PackType)):
        lower_builtin(symbol, *pair)(lower)


def _hooks(func: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """What numba calls for the type of the result, and then for the instructions."""

    @functools.cache
    def result_type(*kinds: Any) -> Any:
        """By a rehearsal, whose instructions are thrown away."""
        context = cpu_target.target_context
        signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in kinds])
        scrap = ir.Function(ir.Module(), signature, "rehearsal")
        return _write(func, context, ir.IRBuilder(scrap.append_basic_block()), kinds, scrap.args, False)[0]

    @functools.wraps(func)
    def typer(*kinds: Any) -> Any:
        return result_type(*kinds)

    def lower(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        return _write(func, context, builder, signature.args, arguments, context.enable_boundscheck)[1]

    return typer, lower


def _write(
    func: Any, context: Any, builder: Any, kinds: Sequence[Any], codes: Sequence[Any], checks_bounds: bool
) -> tuple[Any, Any]:
    """Run the formula. Returns its result's type and value."""

    def stand_in(kind: Any, code: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            items = [stand_in(each, builder.extract_value(code, i)) for i, each in enumerate(kind)]
            return kind.instance_class(*items) if isinstance(kind, types.BaseNamedTuple) else tuple(items)
        if isinstance(kind, types.Array):
            return Memory(context, kind, code, checks_bounds)
        if isinstance(kind, PackType):
            return Number(code, kind.element, kind.lanes)
        return Number(code, np.dtype(str(types.unliteral(kind))))

    def for_numba(value: Any) -> tuple[Any, Any]:
        if value is None:
            return types.none, context.get_dummy_value()
        if isinstance(value, tuple):
            item_kinds, items = zip(*map(for_numba, value), strict=True)
            kind = types.BaseTuple.from_types(item_kinds, type(value))
            return kind, context.make_tuple(builder, kind, items)
        value = number(value)
        return PackType(value.dtype, value.lanes) if value.lanes else numba.from_dtype(
            value.dtype
        ), value.code

    token = BUILDER.set(builder)
    try:
        return for_numba(func(*map(stand_in, kinds, codes)))
    finally:
        BUILDER.reset(token)


for _symbol in (operator.add, operator.sub, operator.mul):
    _operate_on_packs(_symbol)
