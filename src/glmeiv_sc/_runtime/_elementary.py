"""exp and log without branches or library calls, for one number or for `Lanes`, so that loops over cells vectorise."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._jit import scalar

_INDEX = ir.IntType(32)


class _Precision(NamedTuple):
    """What exp and log need to know of a kind of float."""

    n_bits: int
    mantissa_bits: int
    #: An argument is clamped to ± this, so that products neither overflow nor turn subnormal.
    largest_argument: float
    #: Parts that add up to log 2. All but the last have so few digits that their multiples are exact.
    log2: tuple[float, ...]
    n_terms: int
    n_log_terms: int
    bits_of_sqrt_half: int

    @property
    def rounder(self) -> float:
        """Adding this leaves the nearest integer in the low bits."""
        return 1.5 * 2.0**self.mantissa_bits


_DOUBLE = _Precision(
    n_bits=64,
    mantissa_bits=52,
    largest_argument=300.0,
    log2=(0.6931471803691238, 1.9082149292705877e-10),
    n_terms=13,
    n_log_terms=10,
    bits_of_sqrt_half=0x3FE6A09E667F3BCD,
)
#: Good to five digits, which is more than a gene's mean is ever known to.
_SINGLE = _Precision(
    n_bits=32,
    mantissa_bits=23,
    largest_argument=20.0,
    log2=(math.log(2),),
    n_terms=6,
    n_log_terms=4,
    bits_of_sqrt_half=0x3F3504F3,
)


def _precision(floats: Any) -> _Precision:
    return _SINGLE if getattr(floats, "element", floats) == ir.FloatType() else _DOUBLE


def _integers(floats: Any) -> Any:
    integer = ir.IntType(_precision(floats).n_bits)
    return ir.VectorType(integer, floats.count) if isinstance(floats, ir.VectorType) else integer


def _constants(builder: Any, kind: Any, name: str, values: Sequence[float]) -> list[Any]:
    """Numbers that are read from one table. LLVM would otherwise spend two instructions on each use of each."""
    if not isinstance(kind, ir.VectorType):
        return [kind(value) for value in values]
    # The name tells the contents, since kernels that were compiled at different times share a table by its name.
    symbol = f"glmeiv_sc.{name}.{zlib.crc32(repr((str(kind), values)).encode())}"
    table = builder.module.globals.get(symbol)
    if table is None:
        table = ir.GlobalVariable(builder.module, ir.ArrayType(kind, len(values)), symbol)
        table.initializer = table.value_type([kind(value) for value in values])
        table.linkage = "linkonce_odr"
    loads = [builder.load(builder.gep(table, [_INDEX(0), _INDEX(place)])) for place in range(len(values))]
    for load in loads:
        load.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loads


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


def _polynomial(builder: Any, terms: list[Any], x: Any) -> Any:
    """Sum the terms in pairs (Estrin's scheme), since Horner's rule would make each step wait for the last."""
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
    """exp(x) = 2ⁿ exp(r), where n is the integer nearest to x / log 2, and r = x − n log 2 is small."""
    real = x.type
    whole = _integers(real)
    precision = _precision(real)
    limit = precision.largest_argument
    values = [-limit, limit, precision.rounder, 1 / math.log(2)]
    values += [-part for part in precision.log2] + [1 / math.factorial(k) for k in range(precision.n_terms)]
    least, most, rounder, per_log2, *rest = _constants(builder, real, "exp", values)
    minus_log2 = rest[: len(precision.log2)]
    coefficients = rest[len(precision.log2) :]

    x = choose(builder, "<", choose(builder, ">", x, least), most)
    shifted = _multiply_add(builder, x, per_log2, rounder)
    power = builder.fsub(shifted, rounder)
    remainder = x
    for part in minus_log2:
        remainder = _multiply_add(builder, power, part, remainder)
    series = _polynomial(builder, coefficients, remainder)

    # Adding n to the exponent's bits multiplies by 2ⁿ. The low bits of a NaN are 0, so it stays one.
    power_bits = builder.shl(builder.bitcast(shifted, whole), whole(precision.mantissa_bits))
    return builder.bitcast(builder.add(builder.bitcast(series, whole), power_bits), real)


def emit_log(builder: Any, x: Any) -> Any:
    """log(x) = n log 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and √½ ≤ m < √2.

    x must be positive, finite and normal.
    """
    real = x.type
    whole = _integers(real)
    precision = _precision(real)
    values = [precision.rounder, 1.0, math.log(2)] + [2 / (2 * k + 1) for k in range(precision.n_log_terms)]
    rounder, one, log2, *coefficients = _constants(builder, real, "log", values)
    bits = builder.bitcast(x, whole)
    exponent = builder.ashr(builder.sub(bits, whole(precision.bits_of_sqrt_half)), whole(precision.mantissa_bits))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, whole(precision.mantissa_bits))), real)
    power = builder.fsub(builder.bitcast(builder.add(exponent, builder.bitcast(rounder, whole)), real), rounder)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = builder.fmul(ratio, _polynomial(builder, coefficients, builder.fmul(ratio, ratio)))
    return _multiply_add(builder, power, log2, series)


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
