"""Tables in forms that survive .h5mu and zarr, and their way back."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any
from urllib.parse import unquote

import anndata
import numpy as np
import pandas as pd

from .._arrays import categorical

#: HDF5 and zarr read a slash in a column's name as a group.
_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "\\": "%5C"})
#: Names that anndata, HDF5 or zarr keep for themselves.
_RESERVED = ("_index", ".", "..", "zarr.json")
#: NumPy's kinds of booleans, integers and floats.
_NUMERIC_KINDS = "biuf"


def any_strings() -> AbstractContextManager[Any]:
    """Names that were saved under pandas 3 are nullable strings, which anndata under pandas 2 writes only if told."""
    return anndata.settings.override(allow_write_nullable_strings=True)


def _is_text(values: Any, skipna: bool = True) -> bool:
    return pd.api.types.infer_dtype(values, skipna=skipna) == "string"


def _storable_text(column: pd.Series) -> Any:
    """Strings or, since a file has no missing string, categories if any value is missing."""
    is_present = column.notna().to_numpy()
    if len(column) and not is_present.any():
        return np.full(len(column), np.nan)
    present = column[is_present]
    text = np.asarray(present if _is_text(column) else [str(value) for value in present], object)
    if len(column) and is_present.all() and not isinstance(column.dtype, pd.CategoricalDtype):
        return text
    codes = np.full(len(column), -1)
    codes[is_present], levels = pd.factorize(text)
    return categorical(codes, levels)


def _storable_column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and (values.dtype.kind in _NUMERIC_KINDS or _is_text(values, skipna=False)):
        return values
    column = pd.Series(values)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in _NUMERIC_KINDS:
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    return _storable_text(column)


def _storable_name(name: str) -> str:
    """The name with its troublesome characters quoted as in a URL."""
    if name in _RESERVED:
        return f"%{ord(name[0]):02X}{name[1:]}"
    return name.translate(_ESCAPES)


def storable(frame: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """A table whose names and types anndata can write. `restored` reads it back."""
    columns = {_storable_name(str(name)): _storable_column(values) for name, values in frame.items()}
    return pd.DataFrame(columns, copy=False)


def restored(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of a stored table, with its original column names and the same types whether or not it was saved."""
    table = frame.reset_index(drop=True).rename(columns=unquote)
    for name in table:
        if _is_text(table[name]):
            table[name] = table[name].astype(object).astype(str)
    return table
