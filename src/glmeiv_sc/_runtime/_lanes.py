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
#: In bytes.
_CACHE_LINE = 64
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INT32 = ir.IntType(32)
_BYTE_POINTER = ir.IntType(8).as_pointer()
_DOUBLE_POINTER = ir.DoubleType().as_pointer()
#: This flag lets a product and a sum be fused into one instruction.
_FUSE = ("contract",)


class _Type(types.Type):
    def __init__(self, name: str, compiled: Any) -> None:
        super().__init__(name)
        self.compiled = compiled


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, kind.compiled)


_LANES = _Type("Lanes", _FLOATS)
# A mask has whole integers, since vectors of single bits are slow to pass between functions.
_MASK = _Type("Mask", _INTEGERS)
_ROWS = {
    types.float64: _Type("Rows", _FLOATS.as_pointer()),
    types.float32: _Type("SingleRows", ir.VectorType(ir.FloatType(), WIDTH).as_pointer()),
}


def _is_number(kind: Any) -> bool:
    return kind == _LANES or isinstance(kind, types.Float | types.Integer)


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Lanes as they are, and a plain number in every lane."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)([0] * WIDTH))


def _define(functions: tuple[Any, ...], result_of: Any, generate: Any, *patterns: tuple[Any, ...]) -> None:
    """Give operators a meaning. `result_of` maps the operands' types to the result's, or to None."""

    def generic(_: Any, arguments: Any, __: Any) -> Any:
        if not any(isinstance(kind, _Type) for kind in arguments):
            return None
        result = result_of(*arguments)
        # Calling a type makes a signature that returns it.
        return None if result is None else result(*map(types.unliteral, arguments))

    for function in functions:
        infer_global(function)(type("Template", (AbstractTemplate,), {"generic": generic}))
        for pattern in patterns:
            lower_builtin(function, *pattern)(generate)


def _on_numbers(functions: tuple[Any, ...], result: _Type, apply: Any) -> None:
    """Define functions of two operands, of which one may be a plain number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return apply(builder, *(_widen(context, builder, *pair) for pair in zip(signature.args, values, strict=True)))

    patterns = (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)
    _define(functions, lambda *kinds: result if all(map(_is_number, kinds)) else None, generate, *patterns)


def _on_one_kind(functions: tuple[Any, ...], kind: _Type, n_operands: int, apply: Any) -> None:
    """Define functions whose operands and result are all of one kind."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return apply(builder, *values)

    pattern = (kind,) * n_operands
    _define(functions, lambda *kinds: kind if kinds == pattern else None, generate, pattern)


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
_on_one_kind((operator.neg,), _LANES, 1, lambda builder, a: builder.fneg(a))
_on_one_kind((abs, np.abs), _LANES, 1, lambda builder, a: _call(builder, "fabs", a))
_on_one_kind((math.sqrt, np.sqrt), _LANES, 1, lambda builder, a: _call(builder, "sqrt", a))
_on_one_kind((np.square,), _LANES, 1, lambda builder, a: builder.fmul(a, a, flags=_FUSE))
_on_one_kind((np.log,), _LANES, 1, elementary.emit_any_log)
_on_one_kind((math.exp, np.exp), _LANES, 1, elementary.emit_exp)
_on_one_kind((math.log,), _LANES, 1, elementary.emit_log)
_on_one_kind((operator.and_, operator.iand), _MASK, 2, lambda builder, a, b: builder.and_(a, b))
_on_one_kind((operator.or_, operator.ior), _MASK, 2, lambda builder, a, b: builder.or_(a, b))
_on_one_kind((operator.invert,), _MASK, 1, lambda builder, a: builder.not_(a))


def _load(_: Any, builder: Any, __: Any, values: Any) -> Any:
    first_row, index = values
    row = builder.load(builder.gep(first_row, [index]), align=4)
    return row if row.type == _FLOATS else builder.fpext(row, _FLOATS)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first_row, index, value = values
    _, _, value_kind = signature.args
    row = _widen(context, builder, value_kind, value)
    stored_kind = first_row.type.pointee
    if stored_kind != _FLOATS:
        row = builder.fptrunc(row, stored_kind)
    builder.store(row, builder.gep(first_row, [index]), align=4)
    return context.get_dummy_value()


_define((operator.getitem,), lambda *_: _LANES, _load, *((kind, types.Integer) for kind in _ROWS.values()))
_define(
    (operator.setitem,), lambda *_: types.void, _store, *((kind, types.Integer, types.Any) for kind in _ROWS.values())
)


@intrinsic
def rows(context: Any, array: Any = None, *index: Any) -> Any:
    """A contiguous array from `array[index]` on, `WIDTH` values to a row. The caller must keep the array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, index_value = values
        structure = context.make_array(array)(context, builder, array_value)
        address = structure.data
        strides = cgutils.unpack_tuple(builder, structure.strides)
        for position, stride in zip(cgutils.unpack_tuple(builder, index_value), strides, strict=False):
            address = builder.gep(builder.bitcast(address, _BYTE_POINTER), [builder.mul(position, stride)])
        return builder.bitcast(address, signature.return_type.compiled)

    if array.layout != "C":
        return None
    indices = types.StarArgTuple.from_types((types.int64,) * len(index))
    return _ROWS[array.dtype](array, indices), generate


@intrinsic
def total(context: Any, value: Any = None) -> Any:
    """The sum of the lanes, in an order that is the same on every machine."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        (sums,) = values
        while sums.type.count > 1:
            half = sums.type.count // 2
            selection = ir.VectorType(_INT32, half)
            lower = builder.shuffle_vector(sums, sums, selection(list(range(half))))
            upper = builder.shuffle_vector(sums, sums, selection(list(range(half, 2 * half))))
            sums = builder.fadd(lower, upper)
        return builder.extract_element(sums, _INT32(0))

    return types.float64(_LANES), generate


@intrinsic
def lanes(context: Any, value: Any = None) -> Any:
    """The same number in every lane."""
    return _LANES(types.float64), lambda context, builder, _, values: _widen(context, builder, types.float64, values[0])


@intrinsic
def across(context: Any, source: Any = None, start: Any = None, lane: Any = None) -> Any:
    """One lane of `WIDTH` successive rows, as a row."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        source, start, lane = values
        first = builder.bitcast(builder.gep(source, [start]), _DOUBLE_POINTER)
        row = _FLOATS(None)
        for step in range(WIDTH):
            value = builder.load(builder.gep(first, [builder.add(lane, lane.type(step * WIDTH))]))
            row = builder.insert_element(row, value, _INT32(step))
        return row

    return _LANES(_ROWS[types.float64], types.int64, types.int64), generate


@intrinsic
def look_up(context: Any, table: Any = None, index: Any = None) -> Any:
    """For each lane, its own value in the row of `table` that its `index` names."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        table, index = values
        first = builder.bitcast(table, _DOUBLE_POINTER)
        row_numbers = builder.fptosi(index, ir.VectorType(_INT32, WIDTH))
        row = _FLOATS(None)
        for lane in map(_INT32, range(WIDTH)):
            row_start = builder.mul(builder.extract_element(row_numbers, lane), _INT32(WIDTH))
            value = builder.load(builder.gep(first, [builder.add(row_start, lane)]))
            row = builder.insert_element(row, value, lane)
        return row

    return _LANES(_ROWS[types.float64], _LANES), generate


@intrinsic
def prefetch(context: Any, array: Any = None, index: Any = None) -> Any:
    """Ask for the memory of an element, or of a row. It is a hint, so an index past either end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory, position = values
        first = memory if isinstance(array, _Type) else context.make_array(array)(context, builder, memory).data
        address = builder.bitcast(builder.gep(first, [position]), _BYTE_POINTER)
        kind = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, _INT32, _INT32, _INT32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [_BYTE_POINTER], kind)
        # The numbers mean: for reading, into the second level of the cache, and as data.
        builder.call(hint, [address, _INT32(0), _INT32(2), _INT32(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _bits(builder: Any, mask: Any) -> Any:
    return builder.icmp_signed("<", mask, _INTEGERS([0] * WIDTH))


def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    mask, if_true, if_false = values
    _, true_kind, false_kind = signature.args
    return builder.select(
        _bits(builder, mask),
        _widen(context, builder, true_kind, if_true),
        _widen(context, builder, false_kind, if_false),
    )


def _any(_: Any, builder: Any, __: Any, values: Any) -> Any:
    packed = builder.bitcast(_bits(builder, values[0]), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


_define((np.where,), lambda *_: _LANES, _where, (_MASK, types.Any, types.Any))
_define((np.any,), lambda *_: types.boolean, _any, (_MASK,))


def aligned_zeros(*shape: int, kind: type = np.float64) -> Floats:
    """Zeros that begin on a cache line, since rows that straddle two cost double."""
    size = math.prod(shape)
    memory: Floats = np.zeros(size + _CACHE_LINE // np.dtype(kind).itemsize, kind)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE
    start = bytes_to_next_line // memory.itemsize
    return memory[start : start + size].reshape(shape)
