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
from ._migrate import tool_of

#: Raise this with any change that an earlier release would misread, and keep older entries readable.
SCHEMA_VERSION = 6
#: The tools whose results are of one kind, so that one may take the place of another.
FITS = ("tl.glmeiv", "tl.thresholded_regression", "tl.assigned_regression")
# HDF5 and zarr read a slash in a column's name as a group.
_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "\\": "%5C"})


def any_strings() -> AbstractContextManager[Any]:
    """Names that were saved under pandas 3 are nullable strings, which anndata under pandas 2 writes only if told."""
    return anndata.settings.override(allow_write_nullable_strings=True)


def check_key(key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key or "\\" in key:
        raise ValueError(f"`key_added` must be a name without slashes, not {key!r}.")


def is_backed(data: Any) -> bool:
    holders = [holder for holder in getattr(data, "mod", {None: data}).values() if isinstance(holder, AnnData)]
    wholes = (holder._adata_ref if holder.is_view else holder for holder in holders)
    return any(
        own.isbacked or any(map(is_on_disk, (own.X, *own.layers.values(), getattr(own.raw, "X", None))))
        for own in wholes
    )


def _detached(holder: Any) -> Any:
    """A copy that shares the matrices on disk. A view of such stays one, so that they are not loaded."""
    if not is_backed(holder):
        return holder.copy()
    if isinstance(holder, MuData):
        with quiet_mudata():
            modalities = {name: _detached(own) for name, own in holder.mod.items()}
            return MuData(modalities, **annotations(holder, "obsmap", "varmap"))
    return holder if holder.is_view else shallow_modality(holder)


def writable(data: Any, copy: bool, *modalities: str | None) -> Any:
    """The object to write to. A view becomes an object of its own, so that its parent is left alone.

    The named `modalities` are written to as well. One of those that is a view of a file is loaded.
    """
    if copy:
        data = _detached(data)
    elif data.is_view and isinstance(data, MuData):
        logger.info("Turned a view into an object of its own, to store the results.")
        data._init_as_actual(_detached(data))
    for name, holder in getattr(data, "mod", {None: data}).items():
        if holder.is_view and not is_backed(holder):
            logger.info("Turned a view into an object of its own, to store the results.")
            holder._init_as_actual(holder.copy())
        elif holder.is_view and name is None:
            if not copy:
                raise ValueError("Results cannot go into a view of a backed AnnData. Pass `copy=True`.")
            return shallow_modality(holder)
        elif holder.is_view and name in modalities:
            data.mod[name] = shallow_modality(holder)
    return data


def check_place(data: Any, key: str, tool: str, obs: str | None = None) -> None:
    """Refuse before any work a result that would destroy anything but its own like."""
    check_key(key)
    if key in getattr(data, "uns", ()):
        owner = tool_of(data.uns[key])
        if owner == tool or {owner, tool} <= set(FITS):
            return
        taken = f"`uns[{key!r}]` holds " + (f"the result of `gs.{owner}`" if owner else "something else")
    elif obs in getattr(data, "obs", ()) and obs != tool.removeprefix("tl."):
        taken = f"`obs[{obs!r}]` is in use"
    else:
        return
    raise ValueError(f"{taken}, which `gs.{tool}` would destroy. Choose another `key_added`, or delete it first.")


def storer(data: Any, key: str, tool: str, copy: bool) -> Callable[[dict[str, Any]], Any]:
    """Check that a result can be stored, and return the function that stores it and gives a tool's return value."""
    check_place(data, key, tool)

    def store(entry: dict[str, Any]) -> Any:
        holder = writable(data, copy)
        holder.uns[key] = entry
        return holder if copy else None

    return store


def store_fit(mdata: MuData, key: str, entry: dict[str, Any], by_cell: Mapping[str, Any]) -> None:
    """Store effects, with their `posterior` and `depth` if they have them, in place of all that the key held."""
    for name in ("posterior", "depth", "score"):
        mdata.obsm.pop(f"{key}_{name}", None)
    for name, values in by_cell.items():
        mdata.obsm[f"{key}_{name}"] = values
    mdata.uns[key] = entry


def _storable_column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and (values.dtype.kind in "biuf" or _is_text(values, skipna=False)):
        return values
    values = pd.Series(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy()
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    present = values.notna().to_numpy()
    if len(values) and not present.any():
        return np.full(len(values), np.nan)
    text = np.array([str(value) for value in values[present]], object) if not _is_text(values) else values[present]
    if present.all() and len(values) and not isinstance(values.dtype, pd.CategoricalDtype):
        return np.asarray(text, object)
    codes = np.full(len(values), -1)
    codes[present], levels = pd.factorize(np.asarray(text, object))
    return categorical(codes, levels)


def _is_text(values: Any, skipna: bool = True) -> bool:
    return pd.api.types.infer_dtype(values, skipna=skipna) == "string"


def storable(frame: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    def escape(name: str) -> str:
        escaped = name.translate(_ESCAPES)
        return f"%{ord(escaped[0]):02X}{escaped[1:]}" if escaped in ("_index", ".", "..", "zarr.json") else escaped

    return pd.DataFrame({escape(str(name)): _storable_column(values) for name, values in frame.items()}, copy=False)


def restored(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of a stored table, with its own column names and the same types whether or not it was saved."""
    table = frame.reset_index(drop=True).rename(columns=unquote)
    for name in table:
        if _is_text(table[name]):
            table[name] = table[name].astype(object).astype(str)
    return table


def make_entry(tool: str, params: Mapping[str, Any], made_from: Mapping[str, str], **contents: Any) -> dict[str, Any]:
    """An entry for `uns`, whose tables must be `storable`. Options that are None or empty are left out."""
    kept = {name: value for name, value in params.items() if value is not None and np.size(value)}
    # An entry has the lowest schema that can hold it.
    needs = {
        6: kept.get("estimator", 1) >= 3,
        5: UNANSWERED in contents.get("matrices", ()),
        4: "estimator" in kept,
        3: kept.keys() & CONTRAST,
        2: True,
    }
    version = max(version for version, is_needed in needs.items() if is_needed)
    return {"schema_version": version, "tool": tool, "params": kept, "made_from": dict(made_from), **contents}


def option_params(options: Options, inputs: Inputs) -> dict[str, Any]:
    params = {name: own for name, own in vars(options).items() if name not in CONTRAST or own != getattr(Options, name)}
    for prefix, family in zip(("", "grna_"), options.families, strict=True):
        params |= {f"{prefix}{name}": value for name, value in family.as_options().items()}
    modalities = {"rna_mod": inputs.modalities.rna_mod, "grna_mod": inputs.modalities.grna_mod}
    return params | modalities | {"covariates": as_list(options.covariates)}


def method_params(method: Method) -> dict[str, Any]:
    own: dict[str, Any] = {
        "thresholded_regression": {"threshold": method.threshold},
        "assigned_regression": {"calls": name_of(method.calls)},
    }
    return own.get(method.name, {}) | {"method": method.name, "estimator": ESTIMATOR}


def name_of(calls: Any) -> str | None:
    return calls if calls is None or isinstance(calls, str) else A_MATRIX


def check_version(entry: Mapping[str, Any], where: str) -> None:
    if int(entry["schema_version"]) > SCHEMA_VERSION:
        raise ValueError(
            f"{where} has schema version {int(entry['schema_version'])}, and this release reads up to "
            f"{SCHEMA_VERSION}. Upgrade glmeiv-sc to open it."
        )


def find_entry(data: Any, key: str, made_by: str | None = None, needs: str = "results") -> Mapping[str, Any]:
    entry = data.uns.get(key)
    made_by = made_by or ("pp.qc" if key == "qc" else f"tl.{key}")
    if not isinstance(entry, Mapping) or "schema_version" not in entry:
        raise KeyError(f"There is no result in `uns[{key!r}]`{near_matches(key, data.uns)}. Run `gs.{made_by}` first.")
    check_version(entry, f"`uns[{key!r}]`")
    # A result of all targets against all genes has arrays in place of both tables.
    if needs not in entry and not ("matrices" in entry and needs in ("results", "coefficients")):
        raise KeyError(f"`uns[{key!r}]` is not a result of `gs.{made_by}`: it has no {needs!r}.")
    return entry


def read_params(entry: Mapping[str, Any]) -> dict[str, Any]:
    """An entry's options as plain Python values."""
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in entry["params"].items()}
