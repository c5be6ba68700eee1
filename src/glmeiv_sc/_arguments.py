"""Checking a public function's arguments against its annotations, so that no slip reaches another library."""

import math
import os
import reprlib
from collections.abc import Iterable, Iterator, KeysView, Mapping, Sequence, Set, ValuesView
from numbers import Real
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np

from ._messages import some


class ArgumentError(TypeError, ValueError):
    """An argument is of the wrong kind or out of range. A caller may catch either of Python's errors for that."""


class _Range(NamedTuple):
    low: float
    high: float
    words: str


_SHARE = _Range(0, 1, "a share between 0 and 1, such as 0.05 for 5%")
_NOT_NEGATIVE = _Range(0, math.inf, "0 or more")
_AT_LEAST_ONE = _Range(1, math.inf, "1 or more")
#: An argument's name means the same in every function. A function that needs a narrower range checks that itself.
_RANGES = {
    "fdr": _Range(math.ulp(0), 1, "above 0 and at most 1, such as 0.05 for 5%"),
    "min_detected": _SHARE,
    "distance": _NOT_NEGATIVE,
    "min_cells": _NOT_NEGATIVE,
    "min_mean": _NOT_NEGATIVE,
    "min_umis": _NOT_NEGATIVE,
    "n_top": _NOT_NEGATIVE,
    "rng": _NOT_NEGATIVE,
    "n_controls": _NOT_NEGATIVE,
    "n_rep": _AT_LEAST_ONE,
}
#: The one argument for which NaN is a value like any other.
_MAY_BE_NAN = "fill"

#: What a message calls each type, by the type's name.
_WORDS = {
    "NoneType": "None",
    "bool": "True or False",
    "int": "a whole number",
    "float": "one number",
    "str": "one name",
    "PathLike": "a path",
    "DataFrame": "a table",
    "Mapping": "a dict",
    "MuData": "a MuData",
    "AnnData": "an AnnData",
    "Generator": "a NumPy generator",
    "SeedSequence": "a seed sequence",
}


def _alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _name_of(kind: Any) -> str:
    """Types go by their names here, since the command line must not wait for pandas and mudata to load."""
    return getattr(get_origin(kind) or kind, "__name__", "")


def _is_list(kind: Any) -> bool:
    return get_origin(kind) in (Iterable, Sequence, list, tuple)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _fits_list(value: Any, item_kind: Any) -> bool:
    if item_kind is str and isinstance(value, str):
        return True
    if not _is_collection(value):
        return False
    if item_kind in (int, float):
        return all(_is_number(item) and not math.isnan(item) for item in value)
    if item_kind is str:
        # A number can be a label, and the readers of tables have their own words for what those hold.
        return not isinstance(value, list | tuple) or not any(map(_is_collection, value))
    return all(_fits(item, item_kind) for item in value) if os.PathLike[str] in get_args(item_kind) else True


def _fits_one(value: Any, kind: Any) -> bool:
    if get_origin(kind) is Literal:
        return not _is_collection(value) and value in get_args(kind)
    if _is_list(kind):
        return _fits_list(value, get_args(kind)[0])
    match _name_of(kind):
        case "bool":
            return isinstance(value, int | np.bool_) and value in (0, 1)
        case "int":
            return _is_number(value) and float(value).is_integer()
        case "float":
            return _is_number(value)
        case "DataFrame":
            # A Series and a list of rows are tables too.
            return _is_collection(value) and not hasattr(value, "uns")
        case "MuData" | "AnnData":
            # Whoever needs the other of the two says how to get it.
            return hasattr(value, "uns")
        case name if name in _WORDS:
            return isinstance(value, get_origin(kind) or kind)
    # Any other type is left to the code that knows it.
    return True


def _fits(value: Any, annotation: Any) -> bool:
    return any(_fits_one(value, kind) for kind in _alternatives(annotation))


def _describe(kind: Any) -> str:
    if get_origin(kind) is Literal:
        choices = get_args(kind)
        return f"one of {some(choices, len(choices))}" if len(choices) > 1 else repr(choices[0])
    if _is_list(kind):
        items = {str: " of names", int: " of numbers", float: " of numbers"}
        return "a list" + items.get(get_args(kind)[0], "")
    return _WORDS[_name_of(kind)]


def _refusal(name: str, value: Any, expected: str) -> ArgumentError:
    if isinstance(value, str | os.PathLike) and _WORDS["MuData"] in expected:
        return ArgumentError(f"`{name}` must be {expected}, not a path. Read files with `gs.io.read`.")
    is_short = isinstance(value, str | Real | list | tuple | NoneType)
    given = reprlib.repr(value) if is_short else f"an object of the type {type(value).__name__}"
    return ArgumentError(f"`{name}` must be {expected}, not {given}.")


def _settled(value: Any) -> Any:
    """A list in place of what can be read only once or has no order, and a number in place of an array of no axes."""
    if isinstance(value, Iterator | KeysView | ValuesView):
        return list(value)
    if isinstance(value, Set):
        return sorted(value, key=str)
    if isinstance(value, np.ndarray) and not value.ndim:
        return value.item()
    return value


def _checked_number(name: str, value: Any, kinds: tuple[Any, ...]) -> Any:
    if math.isnan(value) and name != _MAY_BE_NAN:
        raise _refusal(name, value, "a number")
    allowed = _RANGES.get(name)
    if allowed and not allowed.low <= value <= allowed.high:
        raise _refusal(name, value, allowed.words)
    return int(value) if int in kinds and float not in kinds else value


def checked(name: str, value: Any, annotations: Mapping[str, Any]) -> Any:
    """An argument as its function can use it. One without an annotation can be anything."""
    value = _settled(value)
    annotation = annotations.get(name, Any)
    kinds = _alternatives(annotation)
    if not _fits(value, annotation):
        raise _refusal(name, value, ", or ".join(dict.fromkeys(map(_describe, kinds))))
    return _checked_number(name, value, kinds) if _is_number(value) and {int, float} & set(kinds) else value
