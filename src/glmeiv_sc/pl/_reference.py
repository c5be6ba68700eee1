"""The calls and the reference that a figure compares."""

from typing import Any, NamedTuple

import pandas as pd
from scipy import sparse

from .._options import Source
from .._questions._metrics import COUNTS, confusion_by_guide, is_rule, read_both, rule_applies
from .._results._assignments import source_of
from .._results._entries import find_entry, read_params
from .._results._fingerprints import A_MATRIX
from .._results._stale import read_entry
from .._results._storable import restored
from .._screen._assignments import Slots
from .._screen._inputs import Inputs, with_moved_counts
from .._screen._library import Library
from . import _style as style

#: A rate from fewer reference cells than this says nothing.
FEWEST_CELLS = 20


class Compared(NamedTuple):
    library: Library
    #: Each guide's confusion counts and rates.
    table: pd.DataFrame
    #: The calls and the reference, as cells × guides. None if only the table was kept.
    calls: tuple[sparse.csc_matrix, sparse.csc_matrix] | None
    reference_name: str


def compared(data: Any, reference: Any, key: str | None, grna_layer: str | None) -> Compared:
    inputs = Inputs(data, source_of(data, Slots(key), grna_layer=grna_layer), needs_rna=False)
    if reference is None and key is None and "assignment_metrics" in data.uns:
        return _as_stored(data, grna_layer)
    return _compare(inputs, key, "fraction" if reference is None else reference)


def _compare(inputs: Inputs, calls: Any, reference: Any) -> Compared:
    both = read_both(inputs, calls, reference)
    table = confusion_by_guide(inputs.library.guides, *both)
    return Compared(inputs.library, table, both, _reference_name(inputs, reference))


def _as_stored(data: Any, grna_layer: str | None) -> Compared:
    """Repeats the comparison that `tl.assignment_metrics` made."""
    entry = find_entry(data, "assignment_metrics")
    params = read_params(entry)
    if grna_layer:
        params = params | {"grna_layer": grna_layer}
    inputs = Inputs(data, with_moved_counts(Source.pick(params), data), needs_rna=False)
    reference = params["reference"] or "fraction"
    calls = params.get("calls")
    if A_MATRIX not in (reference, calls):
        return _compare(inputs, calls, reference)

    # A matrix that was passed to the tool is not kept, so only the stored table can be shown.
    stored = restored(entry["results"])
    grna = inputs.modalities.grna
    has_same_cells = stored[COUNTS].iloc[0].sum() == grna.n_obs
    has_same_guides = set(stored["grna"]) == set(grna.var_names)
    if not (has_same_cells and has_same_guides):
        raise ValueError("The stored metrics no longer fit the object. Run `gs.tl.assignment_metrics` again.")
    return Compared(inputs.library, restored(read_entry(data, "assignment_metrics")["results"]), None, "reference")


def _reference_name(inputs: Inputs, reference: Any) -> str:
    if not isinstance(reference, str):
        return "reference"
    if reference != "fraction":
        return f"reference ({style.literal(reference)})"
    if is_rule(inputs, reference) and not rule_applies(inputs):
        return "reference (25% rule)\nThis rule fails at high MOI or background"
    return "reference (25% rule)"
