"""Eight numbers that kernels compute with as one, so that a formula written for one gene fits eight.

`Lanes` take part in arithmetic and comparisons with each other and with plain numbers. No arithmetic mixes lanes, so
a gene's result does not depend on its neighbours. `Singles` are the same in single precision, at twice the speed, and
become `Lanes` when they meet some. `Rows` is memory seen as a list of either, without bounds checks. They also take a
few of NumPy's functions, so that one formula serves arrays in Python and lanes in a kernel.
"""

import math
import operator
from collections.abc import Callable, Iterable
from itertools import product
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
Singles: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any
Items: TypeAlias = Any

WIDTH = 8
#: In bytes.
_CACHE_LINE = 64
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)
_BYTE_POINTER = ir.IntType(8).as_pointer()
_DOUBLE_POINTER = ir.DoubleType().as_pointer()
#: This flag lets a product and a sum be fused into one instruction.
FUSE = ("contract",)


class _Type(types.Type):
    def __init__(self, name: str, compiled: Any) -> None:
        super().__init__(name)
        self.compiled = compiled


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, kind.compiled)


_LANES = _Type("Lanes", _FLOATS)
_SINGLES = _Type("Singles", ir.VectorType(ir.FloatType(), WIDTH))
#: The type of one lane's number.
_NUMBERS = {_LANES: types.float64, _SINGLES: types.float32}
# A mask has whole integers, since vectors of single bits are slow to pass between functions.
_MASKS = {
    _LANES: _Type("Mask", ir.VectorType(ir.IntType(64), WIDTH)),
    _SINGLES: _Type("SingleMask", ir.VectorType(_INT32, WIDTH)),
}
#: These give `Lanes`, whichever precision the memory has.
_ROWS = {number: _Type(f"RowsOf{kind.name}", kind.compiled.as_pointer()) for kind, number in _NUMBERS.items()}
_SINGLE_ROWS = _Type("SingleRows", _SINGLES.compiled.as_pointer())
#: What each kind of rows holds.
_HELD = {_ROWS[types.float64]: _LANES, _ROWS[types.float32]: _SINGLES, _SINGLE_ROWS: _SINGLES}


def _is_number(kind: Any) -> bool:
    return kind in _NUMBERS or isinstance(kind, types.Float | types.Integer)


def _common_kind(*kinds: Any) -> _Type:
    """As in NumPy, double precision wins, and a plain number has no say."""
    return _SINGLES if _SINGLES in kinds and _LANES not in kinds else _LANES


def convert(context: Any, builder: Any, kind: Any, value: Any, wanted: _Type) -> Any:
    """Emit lanes of the `wanted` precision, from others or from a plain number."""
    if kind == wanted:
        return value
    if kind in _NUMBERS:
        change_precision = builder.fpext if wanted == _LANES else builder.fptrunc
        return change_precision(value, wanted.compiled)
    number = context.cast(builder, value, kind, _NUMBERS[wanted])
    first = builder.insert_element(wanted.compiled(ir.Undefined), number, _INT32(0))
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


def _on_numbers(functions: tuple[Any, ...], apply: Any, *, compares: bool = False) -> None:
    """Define functions of two operands, of which one may be a plain number."""

    def result_of(*kinds: Any) -> _Type | None:
        if not all(map(_is_number, kinds)):
            return None
        return _MASKS[_common_kind(*kinds)] if compares else _common_kind(*kinds)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = _common_kind(*signature.args)
        operands = [convert(context, builder, *pair, wanted) for pair in zip(signature.args, values, strict=True)]
        result = apply(builder, *operands)
        return builder.sext(result, signature.return_type.compiled) if compares else result

    patterns = [pair for pair in product([*_NUMBERS, types.Number], repeat=2) if pair != (types.Number, types.Number)]
    _define(functions, result_of, generate, *patterns)


def _on_one_kind(functions: tuple[Any, ...], kinds: Iterable[_Type], n_operands: int, apply: Any) -> None:
    """Define functions whose operands and result are all of one of these kinds."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return apply(builder, *values)

    patterns = [(kind,) * n_operands for kind in kinds]
    _define(functions, lambda *given: given[0] if given in patterns else None, generate, *patterns)


def _call(builder: Any, name: str, value: Any) -> Any:
    n_bits = 64 if value.type == _FLOATS else 32
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f{n_bits}"), [value])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _on_numbers(
        (getattr(operator, _name), getattr(operator, f"i{_name}")),
        lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=FUSE),
    )
for _function, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _on_numbers((_function,), lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), compares=True)
_on_numbers((max, np.maximum), lambda builder, a, b: elementary.choose(builder, ">", a, b))
_on_numbers((min, np.minimum), lambda builder, a, b: elementary.choose(builder, "<", a, b))
_on_one_kind((operator.neg,), _NUMBERS, 1, lambda builder, a: builder.fneg(a))
_on_one_kind((abs, np.abs), _NUMBERS, 1, lambda builder, a: _call(builder, "fabs", a))
_on_one_kind((math.sqrt, np.sqrt), _NUMBERS, 1, lambda builder, a: _call(builder, "sqrt", a))
_on_one_kind((np.square,), _NUMBERS, 1, lambda builder, a: builder.fmul(a, a, flags=FUSE))
_on_one_kind((math.exp, np.exp), _NUMBERS, 1, elementary.emit_exp)
_on_one_kind((np.log,), _NUMBERS, 1, elementary.emit_any_log)
_on_one_kind((math.log,), _NUMBERS, 1, elementary.emit_log)
_on_one_kind((operator.and_, operator.iand), _MASKS.values(), 2, lambda builder, a, b: builder.and_(a, b))
_on_one_kind((operator.or_, operator.ior), _MASKS.values(), 2, lambda builder, a, b: builder.or_(a, b))
_on_one_kind((operator.invert,), _MASKS.values(), 1, lambda builder, a: builder.not_(a))


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first_row, index = values
    row = builder.load(builder.gep(first_row, [index]), align=4)
    return convert(context, builder, _HELD[signature.args[0]], row, signature.return_type)


def _kind_loaded(source: Any, _: Any) -> _Type:
    return _SINGLES if source == _SINGLE_ROWS else _LANES


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first_row, index, value = values
    rows_kind, _, value_kind = signature.args
    row = convert(context, builder, value_kind, value, _HELD[rows_kind])
    builder.store(row, builder.gep(first_row, [index]), align=4)
    return context.get_dummy_value()


_define((operator.getitem,), _kind_loaded, _load, *((kind, types.Integer) for kind in _HELD))
_define((operator.setitem,), lambda *_: types.void, _store, *((kind, types.Integer, types.Any) for kind in _HELD))


def _address_of(array: Any, n_indices: int, result: Any) -> Any:
    """The signature and the code of an intrinsic that gives the address of `array[index]`, as the type `result`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array_value, index_value = values
        structure = context.make_array(array)(context, builder, array_value)
        address = structure.data
        strides = cgutils.unpack_tuple(builder, structure.strides)
        for position, stride in zip(cgutils.unpack_tuple(builder, index_value), strides, strict=False):
            address = builder.gep(builder.bitcast(address, _BYTE_POINTER), [builder.mul(position, stride)])
        return builder.bitcast(address, context.get_value_type(result))

    if array.layout != "C":
        return None
    return result(array, types.StarArgTuple.from_types((types.int64,) * n_indices)), generate


@intrinsic
def rows(context: Any, array: Any = None, *index: Any) -> Any:
    """A contiguous array from `array[index]` on, `WIDTH` values to a row. The caller must keep the array alive."""
    return _address_of(array, len(index), _ROWS[array.dtype])


@intrinsic
def single_rows(context: Any, array: Any = None, *index: Any) -> Any:
    """The `rows` of an array in single precision, which are read as `Singles`."""
    return _address_of(array, len(index), _SINGLE_ROWS) if array.dtype == types.float32 else None


@intrinsic
def items(context: Any, array: Any = None, *index: Any) -> Any:
    """A contiguous array from `array[index]` on, as plain numbers. Unlike an array, a leaf may return these."""
    return _address_of(array, len(index), types.CPointer(array.dtype))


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


def _conversion(kind: Any, wanted: _Type) -> Any:
    return wanted(kind), lambda context, builder, _, values: convert(context, builder, kind, values[0], wanted)


@intrinsic
def lanes(context: Any, value: Any = None) -> Any:
    """A number in every lane, or `Singles` in double precision."""
    return _conversion(value, _LANES)


@intrinsic
def singles(context: Any, value: Any = None) -> Any:
    """A number in every lane, or `Lanes` in single precision."""
    return _conversion(value, _SINGLES)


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


@intrinsic
def count_bits(context: Any, word: Any = None) -> Any:
    """The number of a word's bits that are set."""
    return word(word), lambda _, builder, __, values: builder.ctpop(values[0])


def _bits(builder: Any, mask: Any) -> Any:
    return builder.icmp_signed("<", mask, mask.type([0] * WIDTH))


def _kind_of_choice(mask: _Type, *choices: Any) -> _Type:
    """Between two plain numbers, the mask decides the precision."""
    return _common_kind(*choices, _SINGLES if mask == _MASKS[_SINGLES] else None)


def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    mask, if_true, if_false = values
    _, true_kind, false_kind = signature.args
    return builder.select(
        _bits(builder, mask),
        convert(context, builder, true_kind, if_true, signature.return_type),
        convert(context, builder, false_kind, if_false, signature.return_type),
    )


def _any(_: Any, builder: Any, __: Any, values: Any) -> Any:
    packed = builder.bitcast(_bits(builder, values[0]), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


_define((np.where,), _kind_of_choice, _where, *((mask, types.Any, types.Any) for mask in _MASKS.values()))
_define((np.any,), lambda *_: types.boolean, _any, *((mask,) for mask in _MASKS.values()))


def _aligned(allocate: Callable[[int, type], Floats], shape: tuple[int, ...], kind: type) -> Floats:
    """An array that begins on a cache line, since rows that straddle two cost double."""
    size = math.prod(shape)
    memory = allocate(size + _CACHE_LINE // np.dtype(kind).itemsize, kind)
    bytes_to_next_line = -memory.__array_interface__["data"][0] % _CACHE_LINE
    start = bytes_to_next_line // memory.itemsize
    return memory[start : start + size].reshape(shape)


def aligned_zeros(*shape: int, kind: type = np.float64) -> Floats:
    return _aligned(np.zeros, shape, kind)


def aligned_empty(*shape: int, kind: type = np.float64) -> Floats:
    return _aligned(np.empty, shape, kind)
