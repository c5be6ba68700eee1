"""Writing results into an object, and reading them back, in forms that survive .h5mu and zarr."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any
from urllib.parse import unquote

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._arrays import categorical
from .._comparison._comparison import Method
from .._estimator._effects import ESTIMATOR
from .._estimator._packing import UNANSWERED
from .._messages import logger, near_matches
from .._options import CONTRAST, Options
from .._screen._counts import is_on_disk
from .._screen._design import as_list
from .._screen._inputs import Inputs
from .._screen._modalities import annotations, quiet_mudata, shallow_modality
from ._fingerprints import A_MATRIX
from ._migrate import migrate, tool_of

#: Raise this with any change that an earlier release would misread, and let `migrate` bring older entries up to it.
SCHEMA_VERSION = 6
#: The tools whose results are of one kind, so that one may take the place of another.
FITS = ("tl.glmeiv", "tl.thresholded_regression", "tl.assigned_regression")
#: HDF5 and zarr read a slash in a column's name as a group.
_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "\\": "%5C"})
#: Names that anndata, HDF5 or zarr keep for themselves.
_RESERVED = ("_index", ".", "..", "zarr.json")
#: NumPy's kinds of booleans, integers and floats.
_NUMERIC_KINDS = "biuf"
_VIEW_NOTICE = "Turned a view into an object of its own, to store the results."


# The object that is written to


def modalities_of(data: Any) -> Mapping[str | None, Any]:
    """A MuData's modalities by name, or a lone AnnData under the name None."""
    return getattr(data, "mod", {None: data})


def _has_matrix_on_disk(adata: AnnData) -> bool:
    whole = adata._adata_ref if adata.is_view else adata
    if whole.isbacked:
        return True
    matrices = whole.X, *whole.layers.values(), getattr(whole.raw, "X", None)
    return any(is_on_disk(matrix) for matrix in matrices)


def is_backed(data: Any) -> bool:
    return any(isinstance(holder, AnnData) and _has_matrix_on_disk(holder) for holder in modalities_of(data).values())


def _detached(holder: Any) -> Any:
    """A copy that shares the matrices on disk. A view of such matrices stays a view, so that they are not loaded."""
    if not is_backed(holder):
        return holder.copy()
    if isinstance(holder, MuData):
        with quiet_mudata():
            modalities = {name: _detached(adata) for name, adata in holder.mod.items()}
            return MuData(modalities, **annotations(holder, "obsmap", "varmap"))
    return holder if holder.is_view else shallow_modality(holder)


def writable(data: Any, copy: bool, *modalities: str | None) -> Any:
    """The object to write to. A view becomes an object of its own, so that its parent is left alone.

    The named `modalities` are written to as well. One of those that is a view of a file is loaded.
    """
    if copy:
        data = _detached(data)
    elif data.is_view and isinstance(data, MuData):
        logger.info(_VIEW_NOTICE)
        data._init_as_actual(_detached(data))
    for name, holder in modalities_of(data).items():
        if not holder.is_view:
            continue
        if not is_backed(holder):
            logger.info(_VIEW_NOTICE)
            holder._init_as_actual(holder.copy())
        elif name is None:
            if not copy:
                raise ValueError("Results cannot go into a view of a backed AnnData. Pass `copy=True`.")
            return shallow_modality(holder)
        elif name in modalities:
            data.mod[name] = shallow_modality(holder)
    return data


def check_key(key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key or "\\" in key:
        raise ValueError(f"`key_added` must be a name without slashes, not {key!r}.")


def _obstacle(data: Any, key: str, tool: str, obs: str | None) -> str | None:
    """What a tool's result would destroy, other than an earlier one of its kind."""
    if key in getattr(data, "uns", ()):
        owner = tool_of(data.uns[key])
        if owner == tool or (owner in FITS and tool in FITS):
            return None
        held = f"the result of `gs.{owner}`" if owner else "something else"
        return f"`uns[{key!r}]` holds {held}"
    if obs in getattr(data, "obs", ()) and obs != tool.removeprefix("tl."):
        return f"`obs[{obs!r}]` is in use"
    return None


def check_place(data: Any, key: str, tool: str, obs: str | None = None) -> None:
    """Refuse, before any work, a result that would destroy anything but an earlier one of its kind."""
    check_key(key)
    if obstacle := _obstacle(data, key, tool, obs):
        raise ValueError(
            f"{obstacle}, which `gs.{tool}` would destroy. Choose another `key_added`, or delete it first."
        )


def storer(data: Any, key: str, tool: str, copy: bool) -> Callable[[dict[str, Any]], Any]:
    """Check that a result can be stored, and return the function that stores it and gives a tool's return value."""
    check_place(data, key, tool)

    def store(entry: dict[str, Any]) -> Any:
        holder = writable(data, copy)
        holder.uns[key] = entry
        return holder if copy else None

    return store


def store_fit(mdata: MuData, key: str, entry: dict[str, Any], by_cell: Mapping[str, Any]) -> None:
    """Store a result, and its arrays with a row for each cell, in place of all that the key held."""
    for name in ("posterior", "depth", "score"):
        mdata.obsm.pop(f"{key}_{name}", None)
    for name, values in by_cell.items():
        mdata.obsm[f"{key}_{name}"] = values
    mdata.uns[key] = entry


# Tables that survive a file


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


# Entries


def _lowest_schema(params: Mapping[str, Any], contents: Mapping[str, Any]) -> int:
    """The first schema that could hold an entry, so that as many releases as possible can open it."""
    estimator = params.get("estimator", 0)
    if estimator >= 3:
        return 6
    if UNANSWERED in contents.get("matrices", ()):
        return 5
    if estimator == 2:
        return 4
    if params.keys() & CONTRAST:
        return 3
    return 2


def make_entry(tool: str, params: Mapping[str, Any], made_from: Mapping[str, str], **contents: Any) -> dict[str, Any]:
    """An entry for `uns`, whose tables must be `storable`. Options that are None or empty are left out."""
    kept = {name: value for name, value in params.items() if value is not None and np.size(value)}
    return {
        "schema_version": _lowest_schema(kept, contents),
        "tool": tool,
        "params": kept,
        "made_from": dict(made_from),
        **contents,
    }


def option_params(options: Options, inputs: Inputs) -> dict[str, Any]:
    """The options as plain values. Those that define the contrast are left out while they have their defaults."""
    params = {
        name: value for name, value in vars(options).items() if name not in CONTRAST or value != getattr(Options, name)
    }
    family, grna_family = options.families
    params |= family.as_options()
    params |= {f"grna_{name}": value for name, value in grna_family.as_options().items()}
    params["rna_mod"] = inputs.modalities.rna_mod
    params["grna_mod"] = inputs.modalities.grna_mod
    params["covariates"] = as_list(options.covariates)
    return params


def method_params(method: Method) -> dict[str, Any]:
    params: dict[str, Any] = {}
    if method.name == "thresholded_regression":
        params["threshold"] = method.threshold
    elif method.name == "assigned_regression":
        params["calls"] = name_of(method.calls)
    return params | {"method": method.name, "estimator": ESTIMATOR}


def name_of(calls: Any) -> str | None:
    """What stands for a `calls` argument among the stored options."""
    return calls if calls is None or isinstance(calls, str) else A_MATRIX


def check_version(entry: Mapping[str, Any], where: str) -> None:
    version = int(entry["schema_version"])
    if version > SCHEMA_VERSION:
        raise ValueError(
            f"{where} has schema version {version}, and this release reads up to {SCHEMA_VERSION}. "
            "Upgrade glmeiv-sc to open it."
        )


def find_entry(data: Any, key: str, made_by: str | None = None, needs: str = "results") -> Mapping[str, Any]:
    """The result under a key, in today's form. It must have the part that the caller `needs`."""
    entry = data.uns.get(key)
    if not made_by:
        made_by = "pp.qc" if key == "qc" else f"tl.{key}"
    if not isinstance(entry, Mapping) or "schema_version" not in entry:
        raise KeyError(f"There is no result in `uns[{key!r}]`{near_matches(key, data.uns)}. Run `gs.{made_by}` first.")
    check_version(entry, f"`uns[{key!r}]`")
    # A result of all targets against all genes has arrays in place of both tables.
    has_arrays_instead = "matrices" in entry and needs in ("results", "coefficients")
    if needs not in entry and not has_arrays_instead:
        raise KeyError(f"`uns[{key!r}]` is not a result of `gs.{made_by}`: it has no {needs!r}.")
    return migrate(entry)


def read_params(entry: Mapping[str, Any]) -> dict[str, Any]:
    """An entry's options as plain Python values."""
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in entry["params"].items()}
