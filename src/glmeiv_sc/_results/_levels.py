"""The levels of a stored fit's factors.

Their order sets the reference level, and the order of the design's columns and of the groups. It is no part of the
data: saving sorts text anew, and so does `mudata.concat`. So whatever repeats a fit first puts the levels back in that
fit's order, which the names of its design's columns record.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from mudata import MuData

from .._screen._design import as_list, variables
from .._screen._modalities import shallow_copy


def coded_levels(params: Mapping[str, Any], name: str) -> list[str]:
    """A factor's levels that have a column in the design, such as `lane[T.2]` or `C(lane)[T.2]:age`."""
    factor = rf"(?:^|:)(?:C\()?`?{re.escape(name)}`?(?:[,)].*?)?"
    # A factor that is only crossed with numbers has no reference level, and its columns no `T.`.
    for mark in (r"T\.", ""):
        pattern = re.compile(rf"{factor}\[{mark}(.*?)\](?=:|$)")
        if levels := [level for column in params.get("design", ()) for level in pattern.findall(column)]:
            return list(dict.fromkeys(levels))
    return []


def _fitted_orders(entry: Mapping[str, Any]) -> dict[str, list[str]]:
    params = entry["params"]
    names = variables(params.get("covariates")) + as_list(params.get("replicate"))
    orders = {name: levels for name in names if (levels := coded_levels(params, name))}
    if "groupby" in params:
        orders[params["groupby"]] = [str(group) for group in entry["targets"]["group"].unique()]
    return orders


def _in_order(values: pd.Series, order: list[str]) -> pd.Series | None:
    """The column with these levels in this order, after the reference level. None if it has them so already."""
    factor = values.astype("category").cat.remove_unused_categories()
    levels = {str(level): level for level in factor.cat.categories}
    named = [levels[label] for label in order if label in levels]
    others = [level for level in factor.value_counts().index if level not in named]
    present = list(factor.cat.categories)
    has_reference_first = not others or present[0] in others
    if has_reference_first and named == [level for level in present if level in named]:
        return None
    # Beside the reference, the others are levels whose columns were redundant. At the end, they are so again.
    return factor.cat.reorder_categories([*others[:1], *named, *others[1:]])


def _places(mdata: MuData, name: str) -> Iterator[tuple[str | None, str]]:
    """Each modality that has a column, or None for the MuData, with the column's name there."""
    if name in mdata.obs:
        yield None, name
    for mod, adata in mdata.mod.items():
        column = name.removeprefix(f"{mod}:")
        if column in adata.obs:
            yield mod, column


def _obs(mdata: MuData, mod: str | None) -> pd.DataFrame:
    return mdata.obs if mod is None else mdata.mod[mod].obs


def with_fitted_levels(mdata: MuData, entry: Mapping[str, Any]) -> MuData:
    """The screen with its factors as a fit saw them. It shares the counts, and is a copy only if anything differs."""
    plain_terms = as_list(entry["params"].get("covariates"))
    recoded = {}
    for name, order in _fitted_orders(entry).items():
        for mod, column in _places(mdata, name):
            values = _obs(mdata, mod)[column]
            factor = _in_order(values, order)
            if factor is not None:
                recoded[mod, column] = factor
            elif name in plain_terms and pd.api.types.is_numeric_dtype(values) and coded_levels(entry["params"], name):
                # The categories have become plain numbers, which would be fitted as a slope.
                recoded[mod, column] = values.astype("category")
    if not recoded:
        return mdata
    copy = shallow_copy(mdata)
    for (mod, column), factor in recoded.items():
        _obs(copy, mod)[column] = factor.array
    return copy
