"""exp and log without branches or library calls, so that loops over cells vectorise."""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from ..._jit import scalar

LOG2_HIGH = 0.6931471803691238
LOG2_LOW = 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
ROUNDER_BITS = 0x4338000000000000
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13))
ATANH_SERIES = tuple(2.0 / k for k in range(1, 20, 2))


def _bit_cast(source: Any, result: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(source), generate


@intrinsic
def _to_bits(context: Any, value: Any = None) -> Any:
    return _bit_cast(types.float64, types.int64)


@intrinsic
def _from_bits(context: Any, value: Any = None) -> Any:
    return _bit_cast(types.int64, types.float64)


@scalar
def exp(x: float) -> float:
    """exp(x), with x clamped to ±300 so that products neither overflow nor turn subnormal."""
    x = -300.0 if x < -300.0 else x
    x = 300.0 if x > 300.0 else x
    shifted = x * 1.4426950408889634 + ROUNDER
    power = shifted - ROUNDER
    r = x - power * LOG2_HIGH - power * LOG2_LOW
    # Summed in pairs (Estrin's scheme), since Horner's rule would make each step wait for the last.
    c, r2 = EXP_SERIES, r * r
    r4 = r2 * r2
    high = (c[8] + c[9] * r) + (c[10] + c[11] * r) * r2 + c[12] * r4
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * r2
    series = (c[0] + c[1] * r) + (c[2] + c[3] * r) * r2 + (middle + high * r4) * r4
    return series * _from_bits((_to_bits(shifted) + 1023) << 52)


@scalar
def log(x: float) -> float:
    """log(x) for positive, finite, normal x."""
    bits = _to_bits(x)
    exponent = (bits - SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (exponent << 52))
    power = _from_bits(exponent + ROUNDER_BITS) - ROUNDER
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    c, z2 = ATANH_SERIES, z * z
    z4 = z2 * z2
    high = (c[4] + c[5] * z) + (c[6] + c[7] * z) * z2 + (c[8] + c[9] * z) * z4
    series = (c[0] + c[1] * z) + (c[2] + c[3] * z) * z2 + high * z4
    return power * LOG2_HIGH + (s * series + power * LOG2_LOW)


@scalar
def log1p(x: float, reciprocal: float) -> float:
    """log(1 + x) for x ≥ 0, given 1 / (1 + x), which every caller needs anyway."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) * reciprocal
