"""Named tuples of lanes, field by field. A kernel cannot build a tuple in a loop, so these do that for it."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ._lanes import FUSE, convert


def _fields(builder: Any, kind: Any, record: Any) -> list[Any]:
    return [builder.extract_value(record, field) for field in range(kind.count)]


@intrinsic
def filled(context: Any, record_class: Any = None, value: Any = None) -> Any:
    """A record with the same lanes in every field."""
    kind = types.NamedUniTuple(value, len(record_class.instance_class._fields), record_class.instance_class)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_tuple(builder, kind, [values[1]] * kind.count)

    return kind(record_class, value), generate


@intrinsic
def plus(context: Any, record: Any = None, factor: Any = None, other: Any = None) -> Any:
    """record + factor × other, in the precision of `record`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        weight = convert(context, builder, factor, values[1], record.dtype)
        sums = []
        for mine, theirs in zip(_fields(builder, record, values[0]), _fields(builder, other, values[2]), strict=True):
            term = builder.fmul(weight, convert(context, builder, other.dtype, theirs, record.dtype), flags=FUSE)
            sums.append(builder.fadd(mine, term, flags=FUSE))
        return context.make_tuple(builder, record, sums)

    return record(record, factor, other), generate


@intrinsic
def write(context: Any, record: Any = None, destination: Any = None, stride: Any = None) -> Any:
    """Put a record's fields in rows of its own precision, `stride` rows apart."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = values[1]
        for field in _fields(builder, record, values[0]):
            builder.store(field, place, align=4)
            place = builder.gep(place, [values[2]])
        return context.get_dummy_value()

    return types.void(record, destination, types.int64), generate
