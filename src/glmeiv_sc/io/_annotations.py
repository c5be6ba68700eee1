"""Stacking the `obs` or `var` tables of several files, whose columns may differ in kind or be absent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import categorical
from .._messages import logger
from .._screen._guides import as_text

#: These stand in for what is otherwise worked out from the counts, so they must cover every cell.
_ALL_OR_NONE = ("library_size", "p_mito")


def _as_levels(columns: Sequence[pd.Series]) -> pd.Categorical:
    """Lane 2 is the same level as a number and as text."""
    numbers: dict[str, int] = {}
    all_codes = []
    for column in columns:
        codes, levels = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
        renumbered = [numbers.setdefault(level, len(numbers)) for level in as_text(levels)]
        # A missing value has the code -1, and keeps it.
        all_codes.append(np.array([*renumbered, -1])[codes])
    return categorical(np.concatenate(all_codes), numbers)


def _stack_column(columns: Sequence[pd.Series]) -> Any:
    """In a type that holds all the values, and that can be saved."""
    dtypes = [column.dtype for column in columns]
    if all(dtype == dtypes[0] for dtype in dtypes):
        return pd.concat(columns).array
    kinds = {column.dtype.kind for column in columns if column.notna().any()}
    if kinds == {"b"}:
        return pd.concat([column.astype(object).astype("boolean") for column in columns]).array
    if kinds <= set("iuf"):
        is_whole = "f" not in kinds and not any(column.hasnans for column in columns)
        numbers = np.concatenate([column.to_numpy(float, na_value=np.nan) for column in columns])
        return numbers.astype(np.int64) if is_whole else numbers
    return _as_levels(columns)


def stack_tables(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """All columns of all tables. One that a table lacks is missing in its rows."""
    names = dict.fromkeys(name for table in tables for name in table)
    columns = {
        name: _stack_column([table[name] if name in table else pd.Series(np.nan, table.index) for table in tables])
        for name in names
    }
    first, *others = (table.index for table in tables)
    return pd.DataFrame(columns, index=first.append(others))


def _of_sample(name: str, obs: pd.DataFrame) -> pd.DataFrame:
    """The cells under names that begin with their sample's. Samples within the file become subsamples."""
    obs = obs.set_axis(f"{name}_" + obs.index.astype(str)).rename_axis(None)
    if "sample" in obs:
        codes, inner = pd.factorize(obs["subsample" if "subsample" in obs else "sample"], use_na_sentinel=False)
        obs["subsample"] = categorical(codes, (f"{name}_{level}" for level in inner))
        obs["sample_in_file"] = obs["sample"]
    obs["sample"] = categorical(np.zeros(len(obs), int), [name])
    return obs


def stack_cells(by_sample: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The `obs` of all samples, with a column `sample`."""
    tables = [_of_sample(name, obs) for name, obs in by_sample.items()]
    if any("subsample" in table for table in tables):
        tables = [table if "subsample" in table else table.assign(subsample=table["sample"]) for table in tables]
    obs = stack_tables(tables)
    for name in _ALL_OR_NONE:
        if name in obs and not all(name in table for table in tables):
            logger.warning(f"Left out the column {name!r}, which only some of the files have.")
            del obs[name]
    return obs
