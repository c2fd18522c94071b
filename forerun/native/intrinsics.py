"""The few operations that numba lacks, written in LLVM's own terms. For compiled code only."""

import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT64 = ir.IntType(64)
_INT32 = ir.IntType(32)
_ON_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040 if _ON_X86 else 1 << 24  # MXCSR's FTZ and DAZ, or FPCR's FZ


def _caller(result: Any) -> Callable[..., Any]:
    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            passed = cgutils.unpack_tuple(builder, values[1])
            kind = ir.FunctionType(context.get_value_type(result), [v.type for v in passed])
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

        return result(types.int64, arguments), generate

    return call


# call_int32(address, (a, b)) calls the C function at `address`. Each argument keeps its numba
# type, so write np.int32(a) for a C int. Structs and arrays go by pointer.
call_int32 = _caller(types.int32)
call_int64 = _caller(types.int64)
call_double = _caller(types.float64)


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    """A struct's or pointer's address; 0 for a field that was left empty."""
    return types.int64(pointer), lambda _c, builder, _s, values: builder.ptrtoint(values[0], _INT64)


@intrinsic
def offset(_: Any, pointer: Any, items: Any) -> Any:
    """The pointer that lies `items` further on."""
    return pointer(pointer, types.int64), lambda _c, builder, _s, v: builder.gep(v[0], [v[1]])


@intrinsic
def load_acquire(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], _INT64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def store_release(_: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.inttoptr(values[0], _INT64.as_pointer())
        builder.store_atomic(values[1], pointer, "release", 8)

    return types.void(types.int64, types.int64), generate


def _combiner(rows: int) -> Any:
    # By their first rows. LLVM would shuffle its way through a vector of 12.
    vectors = {row: ir.VectorType(ir.DoubleType(), min(rows - row, 8)) for row in range(0, rows, 8)}

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        columns, weights, count, result = values

        def part(pointer: Any, row: int) -> Any:
            return builder.bitcast(builder.gep(pointer, [_INT64(row)]), vectors[row].as_pointer())

        totals = {row: cgutils.alloca_once(builder, vector) for row, vector in vectors.items()}
        for row, vector in vectors.items():
            builder.store(vector(None), totals[row])
        with cgutils.for_range(builder, count) as loop:
            weight = builder.load(builder.gep(weights, [loop.index]))
            column = builder.gep(columns, [builder.mul(loop.index, _INT64(rows))])
            for row, vector in vectors.items():
                single = builder.insert_element(vector(None), weight, _INT32(0))
                everywhere = ir.VectorType(_INT32, vector.count)(None)
                spread = builder.shuffle_vector(single, single, everywhere)
                product = builder.fmul(builder.load(part(column, row), align=8), spread)
                builder.store(builder.fadd(builder.load(totals[row]), product), totals[row])
        for row, total in totals.items():
            builder.store(builder.load(total), part(result, row), align=8)

    @intrinsic
    def combine(_: Any, columns: Any, weights: Any, count: Any, result: Any) -> Any:
        return types.void(columns, weights, types.int64, result), generate

    return combine


# combine(columns, weights, count, result) sets result = Σ columns[j]·weights[j], for `count`
# consecutive columns of that many rows. Every row adds in the order of j, without fused
# multiply-add, so all machines agree.
combine_4_rows, combine_8_rows, combine_12_rows = map(_combiner, (4, 8, 12))


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _get_float_mode(builder: Any) -> Any:
    if not _ON_X86:
        return _llvm(builder, "llvm.aarch64.get.fpcr", _INT64)
    slot = cgutils.alloca_once(builder, _INT32)
    _llvm(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
    return builder.zext(builder.load(slot), _INT64)


def _set_float_mode(builder: Any, mode: Any) -> None:
    if not _ON_X86:
        _llvm(builder, "llvm.aarch64.set.fpcr", ir.VoidType(), mode)
        return
    slot = cgutils.alloca_once_value(builder, builder.trunc(mode, _INT32))
    _llvm(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Treat denormals as zero on this thread, and return the mode to restore.

    States that decay during a long rest become denormal, which many processors are slow on.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mode = _get_float_mode(builder)
        _set_float_mode(builder, builder.or_(mode, _INT64(_FLUSH_TO_ZERO)))
        return mode

    return types.int64(), generate


@intrinsic
def restore_float_mode(_: Any, mode: Any) -> Any:
    return types.void(types.int64), lambda _c, builder, _s, v: _set_float_mode(builder, v[0])
