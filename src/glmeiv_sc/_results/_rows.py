"""Selecting rows from the stored table of a further question, such as interactions or power."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import near_matches, some
from .._screen._pairs import gene_symbols
from .._types import GroupNames, Names
from ._groups import pick_groups
from ._stale import read_entry
from ._storable import restored


def _with_symbols(table: pd.DataFrame, rna: Any) -> pd.DataFrame:
    if "gene" not in table or rna is None:
        return table
    symbols = gene_symbols(rna, table["gene"].unique())
    if symbols:
        table["gene_symbol"] = table["gene"].map(symbols).fillna(table["gene"])
    return table


def stored_rows(
    data: Any, key: str, tool: str, part: str, fdr: float | None = None, group: GroupNames = None, **names: Names
) -> pd.DataFrame:
    """Some rows of one `part` of a tool's result.

    Each keyword selects by name. `target=`, for example, looks in `target`, `target_a`, `target_b` and `target_symbol`.
    """
    entry = read_entry(data, key, tool, part)
    if entry["tool"] != tool:
        raise KeyError(f"`uns[{key!r}]` is not a result of `gs.{tool}`.")
    rna = getattr(data, "mod", {}).get(entry["params"].get("rna_mod"))
    table = _with_symbols(restored(entry[part]), rna)

    is_kept = np.ones(len(table), bool)
    if group is not None:
        groups = pick_groups(table, group, key)
        is_kept &= table["group"].isin(groups).to_numpy()
    if fdr is not None and "adj_p_value" in table:
        is_kept &= (table["adj_p_value"] <= fdr).to_numpy()
    # That table has only the discoveries, so a name that it lacks need not be a mistake.
    may_lack_names = tool == "tl.guide_agreement"
    for kind, given in names.items():
        if given is None:
            continue
        columns = table.filter(regex=f"^{kind}(_[ab]|_symbol)?$")
        if columns.columns.empty:
            continue
        wanted = [given] if isinstance(given, str) else list(given)
        known = set(columns.to_numpy().ravel())
        unknown = [name for name in wanted if name not in known]
        if unknown and not may_lack_names:
            raise KeyError(f"`uns[{key!r}]` has no {kind} {some(unknown)}{near_matches(unknown[0], known)}.")
        is_kept &= columns.isin(wanted).any(axis=1).to_numpy(bool)
    return table[is_kept].reset_index(drop=True)
