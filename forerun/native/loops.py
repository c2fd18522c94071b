"""A `range` for the tick's short loops.

LLVM prepares every loop of unknown length for thousands of rounds: it unrolls and vectorises it,
behind checks that cost more than the one or two rounds that a loop over channels has. It leaves
alone a loop whose counter it cannot follow.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.extending import lower_builtin, models, register_model, type_callable


def indices(count: int) -> Iterator[int]:
    """range(count), for a count that is not negative."""
    return iter(range(count))


class _IndicesType(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("indices", types.int64)


_INDICES = _IndicesType()


@register_model(_IndicesType)
class _IndicesModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("counter", types.EphemeralPointer(types.int64)), ("count", types.int64)]
        super().__init__(manager, kind, members)


@type_callable(indices)
def _type_indices(_: Any) -> Any:
    return lambda count: (
        _INDICES if count == types.int64 or isinstance(count, types.IntegerLiteral) else None
    )


@lower_builtin(indices, types.Integer)
def _begin(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    state = context.make_helper(builder, _INDICES)
    state.counter = cgutils.alloca_once_value(builder, values[0].type(0))
    state.count = values[0]
    return state._getvalue()


@lower_builtin("iternext", _IndicesType)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _advance(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    state = context.make_helper(builder, _INDICES, values[0])
    index = builder.load(state.counter)
    result.set_valid(builder.icmp_unsigned("<", index, state.count))
    result.yield_(index)
    # An empty instruction, which gives back what it is given.
    hidden = builder.asm(ir.FunctionType(index.type, [index.type]), "", "=r,0", [index], False)
    # The sum is known not to be 0, so a loop whose count is the constant 1 still vanishes.
    builder.store(builder.add(hidden, index.type(1), flags=["nuw"]), state.counter)
