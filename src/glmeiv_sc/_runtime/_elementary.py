"""exp and log without branches or library calls, for one number or for `Lanes`, so that loops over cells vectorise."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ._jit import scalar

_LOG2_PARTS = 0.6931471803691238, 1.9082149292705877e-10
# Adding this leaves the nearest integer in the low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = [1.0 / math.factorial(k) for k in range(13)]
_ATANH_SERIES = [2.0 / k for k in range(1, 20, 2)]


def _integers(floats: Any) -> Any:
    return ir.VectorType(ir.IntType(64), floats.count) if isinstance(floats, ir.VectorType) else ir.IntType(64)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Summed in pairs (Estrin's scheme), since Horner's rule would make each step wait for the last."""
    terms = [x.type(value) for value in coefficients]
    while len(terms) > 1:
        pairs = [_multiply_add(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
    return terms[0]


def choose(builder: Any, sign: str, a: Any, b: Any) -> Any:
    """The larger or the smaller. As in Python, a NaN in first place stays."""
    return builder.select(builder.fcmp_ordered(sign, b, a), b, a)


def emit_exp(builder: Any, x: Any) -> Any:
    """x is clamped to ±300, so that products neither overflow nor turn subnormal."""
    real, whole = x.type, _integers(x.type)
    x = choose(builder, "<", choose(builder, ">", x, real(-300.0)), real(300.0))
    shifted = _multiply_add(builder, x, real(1 / math.log(2)), real(_ROUNDER))
    power = builder.fsub(shifted, real(_ROUNDER))
    for part in _LOG2_PARTS:
        x = _multiply_add(builder, power, real(-part), x)
    scale = builder.shl(builder.add(builder.bitcast(shifted, whole), whole(1023)), whole(52))
    return builder.fmul(_polynomial(builder, _EXP_SERIES, x), builder.bitcast(scale, real))


def emit_log(builder: Any, x: Any) -> Any:
    """For positive, finite, normal x."""
    real, whole = x.type, _integers(x.type)
    bits = builder.bitcast(x, whole)
    exponent = builder.ashr(builder.sub(bits, whole(_SQRT_HALF_BITS)), whole(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, whole(52))), real)
    power = builder.fsub(builder.bitcast(builder.add(exponent, whole(_ROUNDER_BITS)), real), real(_ROUNDER))
    s = builder.fdiv(builder.fsub(mantissa, real(1.0)), builder.fadd(mantissa, real(1.0)))
    series = builder.fmul(s, _polynomial(builder, _ATANH_SERIES, builder.fmul(s, s)))
    return _multiply_add(builder, power, real(math.log(2)), series)


def emit_any_log(builder: Any, x: Any) -> Any:
    """The same, with NumPy's answers to 0, infinity and NaN."""
    is_usual = builder.and_(builder.fcmp_ordered(">", x, x.type(0.0)), builder.fcmp_ordered("<", x, x.type(math.inf)))
    other = builder.select(
        builder.fcmp_ordered("==", x, x.type(0.0)), x.type(-math.inf), builder.fmul(x, x.type(math.inf))
    )
    return builder.select(
        is_usual,
        emit_log(builder, x),
        builder.select(builder.fcmp_ordered("<", x, x.type(0.0)), x.type(math.nan), other),
    )


@intrinsic
def exp(context: Any, x: Any = None) -> Any:
    return types.float64(types.float64), lambda _, builder, __, values: emit_exp(builder, values[0])


@intrinsic
def log(context: Any, x: Any = None) -> Any:
    return types.float64(types.float64), lambda _, builder, __, values: emit_log(builder, values[0])


@scalar
def log1p(x: float, reciprocal: float) -> float:
    """log(1 + x) for x ≥ 0, given 1 / (1 + x), which every caller needs anyway."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) * reciprocal
