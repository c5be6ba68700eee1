"""Eight numbers that kernels compute with as one, so that a formula written for one gene fits eight.

`Lanes` take part in arithmetic and comparisons with each other and with plain numbers. No arithmetic mixes lanes, so
a gene's result does not depend on its neighbours. `Rows` is memory seen as a list of them, without bounds checks.
They also take a few of NumPy's functions, so that one formula serves arrays in Python and lanes in a kernel.
"""

import math
import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from .._types import Floats
from . import _elementary as elementary

#: These exist only in compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any

WIDTH = 8
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)


class _Type(types.Type):
    def __init__(self, name: str, compiled: Any) -> None:
        super().__init__(name)
        self.compiled = compiled


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, kind.compiled)


# A mask has whole integers, since vectors of single bits are slow to pass between functions.
_LANES, _MASK = _Type("Lanes", _FLOATS), _Type("Mask", _INTEGERS)
_ROWS = {
    types.float64: _Type("Rows", _FLOATS.as_pointer()),
    types.float32: _Type("SingleRows", ir.VectorType(ir.FloatType(), WIDTH).as_pointer()),
}


def _is_number(kind: Any) -> bool:
    return kind == _LANES or isinstance(kind, types.Float | types.Integer)


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _define(functions: tuple[Any, ...], result_of: Any, generate: Any, *patterns: tuple[Any, ...]) -> None:
    """Give operators a meaning. `result_of` maps the operands' types to the result's, or to None."""

    def generic(_: Any, arguments: Any, __: Any) -> Any:
        result = result_of(*arguments) if any(isinstance(kind, _Type) for kind in arguments) else None
        return result and result(*map(types.unliteral, arguments))

    for function in functions:
        infer_global(function)(type("Template", (AbstractTemplate,), {"generic": generic}))
        for pattern in patterns:
            lower_builtin(function, *pattern)(generate)


def _on_numbers(functions: tuple[Any, ...], result: _Type, apply: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return apply(builder, *(_widen(context, builder, *pair) for pair in zip(signature.args, values, strict=True)))

    patterns = (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)
    _define(functions, lambda *kinds: result if all(map(_is_number, kinds)) else None, generate, *patterns)


def _on_own_kind(functions: tuple[Any, ...], kind: _Type, n: int, apply: Any) -> None:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return apply(builder, *values)

    _define(functions, lambda *kinds: kind if kinds == (kind,) * n else None, generate, (kind,) * n)


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [value])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _on_numbers(
        (getattr(operator, _name), getattr(operator, f"i{_name}")),
        _LANES,
        lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=_FUSE),
    )
for _function, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _on_numbers(
        (_function,), _MASK, lambda builder, a, b, sign=_sign: builder.sext(builder.fcmp_ordered(sign, a, b), _INTEGERS)
    )
_on_numbers((max, np.maximum), _LANES, lambda builder, a, b: elementary.choose(builder, ">", a, b))
_on_numbers((min, np.minimum), _LANES, lambda builder, a, b: elementary.choose(builder, "<", a, b))
_on_own_kind((operator.neg,), _LANES, 1, lambda builder, a: builder.fneg(a))
_on_own_kind((abs, np.abs), _LANES, 1, lambda builder, a: _call(builder, "fabs", a))
_on_own_kind((math.sqrt, np.sqrt), _LANES, 1, lambda builder, a: _call(builder, "sqrt", a))
_on_own_kind((np.square,), _LANES, 1, lambda builder, a: builder.fmul(a, a, flags=_FUSE))
_on_own_kind((np.log,), _LANES, 1, elementary.emit_any_log)
_on_own_kind((math.exp, np.exp), _LANES, 1, elementary.emit_exp)
_on_own_kind((math.log,), _LANES, 1, elementary.emit_log)
_on_own_kind((operator.and_, operator.iand), _MASK, 2, lambda builder, a, b: builder.and_(a, b))
_on_own_kind((operator.or_, operator.ior), _MASK, 2, lambda builder, a, b: builder.or_(a, b))
_on_own_kind((operator.invert,), _MASK, 1, lambda builder, a: builder.not_(a))


def _load(_: Any, builder: Any, __: Any, values: Any) -> Any:
    row = builder.load(builder.gep(values[0], [values[1]]), align=4)
    return row if row.type == _FLOATS else builder.fpext(row, _FLOATS)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row, kind = _widen(context, builder, signature.args[2], values[2]), values[0].type.pointee
    builder.store(row if kind == _FLOATS else builder.fptrunc(row, kind), builder.gep(values[0], [values[1]]), align=4)
    return context.get_dummy_value()


_define((operator.getitem,), lambda *_: _LANES, _load, *((kind, types.Integer) for kind in _ROWS.values()))
_define(
    (operator.setitem,), lambda *_: types.void, _store, *((kind, types.Integer, types.Any) for kind in _ROWS.values())
)


@intrinsic
def rows(context: Any, array: Any = None, *index: Any) -> Any:
    """A contiguous array from `array[index]` on, `WIDTH` values to a row. The caller must keep the array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = context.make_array(array)(context, builder, values[0])
        place, strides = own.data, cgutils.unpack_tuple(builder, own.strides)
        for value, stride in zip(cgutils.unpack_tuple(builder, values[1]), strides, strict=False):
            place = builder.gep(builder.bitcast(place, ir.IntType(8).as_pointer()), [builder.mul(value, stride)])
        return builder.bitcast(place, signature.return_type.compiled)

    indices = types.StarArgTuple.from_types((types.int64,) * len(index))
    return (_ROWS[array.dtype](array, indices), generate) if array.layout == "C" else None


@intrinsic
def total(context: Any, value: Any = None) -> Any:
    """The sum of the lanes, in an order that is the same on every machine."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        sums = values[0]
        while half := sums.type.count // 2:
            halves = (ir.VectorType(ir.IntType(32), half)(list(range(k, k + half))) for k in (0, half))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, own) for own in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_LANES), generate


@intrinsic
def lanes(context: Any, value: Any = None) -> Any:
    """The same number in every lane."""
    return _LANES(types.float64), lambda context, builder, _, values: _widen(context, builder, types.float64, values[0])


@intrinsic
def across(context: Any, source: Any = None, start: Any = None, lane: Any = None) -> Any:
    """One lane of `WIDTH` successive rows, as a row."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        first, row = builder.bitcast(builder.gep(values[0], [values[1]]), ir.DoubleType().as_pointer()), _FLOATS(None)
        for k in range(WIDTH):
            value = builder.load(builder.gep(first, [builder.add(values[2], values[2].type(k * WIDTH))]))
            row = builder.insert_element(row, value, ir.IntType(32)(k))
        return row

    return _LANES(_ROWS[types.float64], types.int64, types.int64), generate


@intrinsic
def look_up(context: Any, table: Any = None, index: Any = None) -> Any:
    """For each lane, its own value in the row of `table` that its `index` names."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        first, row = builder.bitcast(values[0], ir.DoubleType().as_pointer()), _FLOATS(None)
        places = builder.fptosi(values[1], ir.VectorType(ir.IntType(32), WIDTH))
        for k in map(ir.IntType(32), range(WIDTH)):
            place = builder.add(builder.mul(builder.extract_element(places, k), k.type(WIDTH)), k)
            row = builder.insert_element(row, builder.load(builder.gep(first, [place])), k)
        return row

    return _LANES(_ROWS[types.float64], _LANES), generate


@intrinsic
def prefetch(context: Any, array: Any = None, index: Any = None) -> Any:
    """Ask for the memory of an element, or of a row. It is a hint, so an index past either end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        first = values[0] if isinstance(array, _Type) else context.make_array(array)(context, builder, values[0]).data
        place = builder.gep(first, [values[1]])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(hint, [builder.bitcast(place, byte), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _bits(builder: Any, mask: Any) -> Any:
    return builder.icmp_signed("<", mask, _INTEGERS([0] * WIDTH))


def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    options = (_widen(context, builder, *pair) for pair in zip(signature.args[1:], values[1:], strict=True))
    return builder.select(_bits(builder, values[0]), *options)


def _any(_: Any, builder: Any, __: Any, values: Any) -> Any:
    packed = builder.bitcast(_bits(builder, values[0]), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


_define((np.where,), lambda *_: _LANES, _where, (_MASK, types.Any, types.Any))
_define((np.any,), lambda *_: types.boolean, _any, (_MASK,))


def aligned_zeros(*shape: int, kind: type = np.float64) -> Floats:
    """Rows that straddle cache lines cost double."""
    memory: Floats = np.zeros(math.prod(shape) + 16, kind)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)
