"""A stored fit's summary for each line: its cells, the knock-down of its own gene, and how many genes it changes."""

from typing import Any

import numpy as np
import pandas as pd

from .._statistics._status import Status
from .._types import Indices, Marks
from ._columns import RESPONDER_COLUMNS, count_controls, whole_cells
from ._storable import restored
from ._table import StoredEffects


def _count_by_line(effects: StoredEffects, marks: Marks) -> Indices:
    """How many of each line's pairs are marked."""
    if effects.matrices:
        return marks.reshape(effects.matrices.shape).sum(axis=1)
    return np.bincount(effects.places.line[marks], minlength=len(effects.lines))


def _typical_rows(effects: StoredEffects, has_estimate: Marks) -> pd.DataFrame:
    """Each line's first pair with an estimate or, if it has none, its first pair."""
    if effects.matrices:
        n_lines, n_genes = effects.matrices.shape
        first_gene = has_estimate.reshape(n_lines, n_genes).argmax(axis=1)
        return effects.at(np.arange(n_lines) * n_genes + first_gene)
    lines = effects.places.line
    order = np.lexsort((~has_estimate, lines))
    starts = np.searchsorted(lines[order], np.arange(len(effects.lines)))
    return effects.at(order[starts])


def _own_gene_rows(effects: StoredEffects) -> pd.DataFrame:
    """Each line's pair with its own gene. The row is missing values where that pair was not tested."""
    own_places = effects.own_places()
    if effects.matrices:
        n_lines, n_genes = effects.matrices.shape
        positions = (np.arange(n_lines) * n_genes + own_places)[own_places >= 0]
    else:
        positions = np.flatnonzero(effects.places.gene == own_places[effects.places.line])
    rows = effects.at(positions).drop_duplicates(effects.keys)
    return effects.lines.merge(rows, how="left", on=effects.keys)


def _line_facts(effects: StoredEffects) -> pd.DataFrame:
    """What a fit stored of each line. The results of other tools have nothing beyond the lines' names."""
    if "targets" not in effects.entry:
        return effects.lines
    return effects.lines.merge(restored(effects.entry["targets"]), how="left", on=effects.keys)


def target_table(effects: StoredEffects, fdr: float) -> pd.DataFrame:
    """The table of `get.targets`. A gene counts as changed if its adjusted p-value is at most `fdr`."""
    has_estimate = effects.column("estimate", lambda estimate: ~np.isnan(estimate))
    is_discovery = effects.is_discovery(fdr)
    is_rise = effects.column("estimate", lambda estimate: estimate > 0)
    is_fall = effects.column("estimate", lambda estimate: estimate < 0)
    n_tested = _count_by_line(effects, has_estimate)
    typical = _typical_rows(effects, has_estimate)
    knock_down = _own_gene_rows(effects)
    facts = _line_facts(effects)
    is_ok = (n_tested > 0) & (typical["status"] != Status.SHARED_VECTOR.label)
    # Among responders, a pair's perturbed cells are only a part of the target's carriers.
    n_carriers = facts["n_carriers"] if "n_carriers" in facts else typical["n_perturbed"]

    columns: dict[str, Any] = {name: values.to_numpy(object) for name, values in effects.lines.items()}
    columns["n_grnas"] = np.nan_to_num(facts.get("n_grnas", 0)).astype(int)
    columns["n_cells"] = whole_cells(n_carriers)
    columns["own_gene"] = knock_down["gene"].to_numpy()
    for name in ("fold_change", "fold_change_low", "fold_change_high", "adj_p_value"):
        columns[name] = knock_down[name].to_numpy()
    columns["n_tested"] = n_tested
    columns["n_up"] = _count_by_line(effects, is_discovery & is_rise)
    columns["n_down"] = _count_by_line(effects, is_discovery & is_fall)
    columns["status"] = np.where(is_ok, Status.OK.label, typical["status"])
    columns["log2_fold_change"] = knock_down["log2_fold_change"].to_numpy()
    for name in (*RESPONDER_COLUMNS, "shares_vector_with", "often_with"):
        if name in facts:
            columns[name] = facts[name].to_numpy(object)
    if "n_responding" in facts:
        columns["n_responding"] = facts["n_responding"].to_numpy()
    columns["n_controls"] = count_controls(typical["n_cells"], typical["n_perturbed"])
    if "impacts" in effects.entry:
        columns |= {name: values.to_numpy() for name, values in restored(effects.entry["impacts"]).items()}
    return pd.DataFrame(columns).iloc[effects.picked_lines].reset_index(drop=True)
