"""exp and log without branches or library calls, for one number or for `Lanes`, so that loops over cells vectorise."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._jit import scalar

# log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
_LARGEST_EXPONENT = 300.0
# The layout of a double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Adding this leaves the nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = [1.0 / math.factorial(k) for k in range(13)]
_ATANH_SERIES = [2.0 / k for k in range(1, 20, 2)]


def _integers(floats: Any) -> Any:
    return ir.VectorType(ir.IntType(64), floats.count) if isinstance(floats, ir.VectorType) else ir.IntType(64)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Sum the terms in pairs (Estrin's scheme), since Horner's rule would make each step wait for the last."""
    terms = [x.type(value) for value in coefficients]
    while len(terms) > 1:
        pairs = [_multiply_add(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        unpaired = terms[2 * len(pairs) :]
        terms = pairs + unpaired
        x = builder.fmul(x, x)
    return terms[0]


def choose(builder: Any, sign: str, a: Any, b: Any) -> Any:
    """The larger for ">", and the smaller for "<". As in Python, a NaN in first place stays."""
    return builder.select(builder.fcmp_ordered(sign, b, a), b, a)


def emit_exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2ⁿ exp(r), where n is the integer nearest to x / log 2, and r = x − n log 2 is small.

    x is clamped to ±300, so that products neither overflow nor turn subnormal.
    """
    real = x.type
    whole = _integers(real)
    x = choose(builder, ">", x, real(-_LARGEST_EXPONENT))
    x = choose(builder, "<", x, real(_LARGEST_EXPONENT))
    shifted = _multiply_add(builder, x, real(1 / math.log(2)), real(_ROUNDER))
    power = builder.fsub(shifted, real(_ROUNDER))
    remainder = _multiply_add(builder, power, real(-_LOG2_HIGH), x)
    remainder = _multiply_add(builder, power, real(-_LOG2_LOW), remainder)
    biased_power = builder.add(builder.bitcast(shifted, whole), whole(_EXPONENT_BIAS))
    scale_bits = builder.shl(biased_power, whole(_MANTISSA_BITS))
    return builder.fmul(_polynomial(builder, _EXP_SERIES, remainder), builder.bitcast(scale_bits, real))


def emit_log(builder: Any, x: Any) -> Any:
    """log(x) = n log 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and √½ ≤ m < √2.

    x must be positive, finite and normal.
    """
    real = x.type
    whole = _integers(real)
    bits = builder.bitcast(x, whole)
    exponent = builder.ashr(builder.sub(bits, whole(_SQRT_HALF_BITS)), whole(_MANTISSA_BITS))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, whole(_MANTISSA_BITS))), real)
    power = builder.fsub(builder.bitcast(builder.add(exponent, whole(_ROUNDER_BITS)), real), real(_ROUNDER))
    ratio = builder.fdiv(builder.fsub(mantissa, real(1.0)), builder.fadd(mantissa, real(1.0)))
    series = builder.fmul(ratio, _polynomial(builder, _ATANH_SERIES, builder.fmul(ratio, ratio)))
    return _multiply_add(builder, power, real(math.log(2)), series)


def emit_any_log(builder: Any, x: Any) -> Any:
    """The logarithm, with NumPy's answers to 0, a negative number, infinity and NaN."""
    real = x.type
    is_usual = builder.and_(builder.fcmp_ordered(">", x, real(0.0)), builder.fcmp_ordered("<", x, real(math.inf)))
    is_zero = builder.fcmp_ordered("==", x, real(0.0))
    is_negative = builder.fcmp_ordered("<", x, real(0.0))
    # Times infinity, both infinity and NaN stay what they are.
    unusual = builder.select(is_zero, real(-math.inf), builder.fmul(x, real(math.inf)))
    unusual = builder.select(is_negative, real(math.nan), unusual)
    return builder.select(is_usual, emit_log(builder, x), unusual)


@intrinsic
def exp(context: Any, x: Any = None) -> Any:
    return types.float64(types.float64), lambda _, builder, __, values: emit_exp(builder, values[0])


@intrinsic
def log(context: Any, x: Any = None) -> Any:
    return types.float64(types.float64), lambda _, builder, __, values: emit_log(builder, values[0])


@scalar
def log1p(x: float, reciprocal: float) -> float:
    """log(1 + x) for x ≥ 0, given 1 / (1 + x), which every caller needs anyway.

    The second term makes up for what was lost in rounding 1 + x.
    """
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) * reciprocal
