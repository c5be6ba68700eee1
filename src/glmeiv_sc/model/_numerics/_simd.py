"""Arithmetic on rows of `BLOCK` values, written as wide vector instructions.

Left to itself the compiler chains a dot product through one register, at a quarter of the speed.
The vectors are abstract: the compiler splits them to suit the processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

#: Cells handled at a time. A block's rows stay in the processor's cache, and the last block is padded
#: with weightless cells so that every loop has a length that the compiler knows.
BLOCK = 128
_LANES = 32
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_ROW = types.float64[::1]
_INT = ir.IntType(32)


def _vectors(context: Any, builder: Any, row: Any) -> list[Any]:
    data = builder.bitcast(context.make_array(_ROW)(context, builder, row).data, _VECTOR.as_pointer())
    return [builder.gep(data, [_INT(k)]) for k in range(BLOCK // _LANES)]


def _products(context: Any, builder: Any, a: Any, b: Any) -> Any:
    for left, right in zip(_vectors(context, builder, a), _vectors(context, builder, b), strict=True):
        yield builder.fmul(builder.load(left, align=8), builder.load(right, align=8), flags=["contract"])


@intrinsic
def dot(context: Any, a: Any = None, b: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, *others = _products(context, builder, *arguments)
        for product in others:
            total = builder.fadd(total, product, flags=["contract"])
        half = _LANES // 2
        while half:
            shape = ir.VectorType(_INT, half)
            low, high = (ir.Constant(shape, list(range(k, k + half))) for k in (0, half))
            total = builder.fadd(*(builder.shuffle_vector(total, total, lanes) for lanes in (low, high)))
            half //= 2
        return builder.extract_element(total, _INT(0))

    return types.float64(_ROW, _ROW), generate


@intrinsic
def multiply(context: Any, a: Any = None, b: Any = None, out: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        products = _products(context, builder, *arguments[:2])
        for target, product in zip(_vectors(context, builder, arguments[2]), products, strict=True):
            builder.store(product, target, align=8)
        return context.get_dummy_value()

    return types.void(_ROW, _ROW, _ROW), generate


@intrinsic
def prefetch_next(context: Any, row: Any = None) -> Any:
    """Ask for the block that follows `row` in memory. It is a hint, so an address past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _INT, _INT, _INT])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        data = builder.bitcast(context.make_array(_ROW)(context, builder, arguments[0]).data, byte)
        for line in range(8 * BLOCK, 16 * BLOCK, 64):
            builder.call(hint, [builder.gep(data, [_INT(line)]), _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.void(_ROW), generate
