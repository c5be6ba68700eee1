"""`pp.call_grnas`, and the storing of calls that it shares with `pp.assign_grnas`."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._comparison._controls import note_of_no_controls
from .._guides._calling import CallingRule, Calls
from .._guides._pooled._on_screen import Assignment
from .._guides._vectors import find_vectors, notes_on_vectors
from .._messages import logger, some
from .._public import public
from .._results._assignments import (
    assignment_changes,
    assignment_entry,
    read_assignment,
    read_posterior,
    source_of,
    write_assignment,
)
from .._results._entries import read_params
from .._results._fingerprints import GUIDE_COUNTS
from .._results._holder import check_key, writable
from .._results._storable import restored
from .._screen._assignments import Slots, cell_labels
from .._screen._inputs import Inputs
from .._screen._library import Library
from .._screen._notes import announce
from .._statistics._families import Family


def _guide_table(library: Library, assignment: Assignment, calls: Calls) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "grna": np.asarray(library.guides, object),
            **assignment.fits,
            "n_called": calls.matrix.getnnz(axis=0),
            "min_umis_called": calls.fewest_umis,
        }
    )


def _warn_of_failed_guides(table: pd.DataFrame) -> None:
    failed = table[(table["status"] != "ok") & (table["n_called"] == 0)]
    for status, names in failed.groupby("status")["grna"]:
        logger.warning(f"{len(names):,} guides ({some(names, 3)}) have the status {status!r} and no calls.")


def _report_cells(inputs: Inputs, labels: dict[str, Any]) -> None:
    library = inputs.library
    n_none, n_single, n_multiple = np.bincount(labels["assignment"].codes, minlength=3)
    logger.info(f"assign_grnas: {n_single:,} cells have one guide, {n_multiple:,} several and {n_none:,} none.")
    if not library.controls and library.targets and n_single > 2 * n_multiple and not inputs.is_partial:
        announce([note_of_no_controls(library)])


def store_calls(
    inputs: Inputs, assignment: Assignment, rule: CallingRule, params: dict[str, Any], slots: Slots, copy: bool
) -> MuData | AnnData | None:
    """Call the guides by the `rule`, and write the calls, the posteriors and the cells' labels."""
    calls = rule.apply(assignment.posterior, inputs.guides, are_counts=Family.resolve(params["family"]).is_count)
    table = _guide_table(inputs.library, assignment, calls)
    _warn_of_failed_guides(table)
    with_vectors = find_vectors(inputs.library, calls.matrix.tocsc().astype(np.float32))
    announce(notes_on_vectors(inputs.library, with_vectors))
    labels = cell_labels(calls.matrix, with_vectors)

    params = params | vars(rule) | {"posterior_cutoff": calls.cutoff}
    entry = assignment_entry(inputs, params, assignment.posterior, table)
    mod = inputs.modalities.grna_mod
    data = writable(inputs.modalities.data, copy, mod)
    write_assignment(data, mod, slots, calls.matrix, assignment.posterior, labels, entry)
    _report_cells(inputs, labels)
    return data if copy else None


@public
def call_grnas(
    data: MuData | AnnData,
    *,
    min_posterior: float = 0.5,
    fdr: float | None = None,
    min_umis: float | None = None,
    key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> MuData | AnnData | None:
    """Make new calls from the stored posteriors, without a refit.

    Parameters
    ----------
    data
        A screen, or its guide modality, after `assign_grnas`.
    {calling}
    key
        The `key_added` of that call.
    key_added
        A prefix for the new calls. By default they replace the old.
    {copy}

    Returns
    -------
    None, or the copy. Writes what `assign_grnas` does.

    Examples
    --------
    >>> gs.pp.call_grnas(fitted, fdr=0.01, key_added="strict")
    """
    slots = Slots(key)
    rule = CallingRule(min_posterior=min_posterior, fdr=fdr, min_umis=min_umis)
    inputs = Inputs(data, source_of(data, slots), needs_rna=False)
    entry = read_assignment(inputs.modalities.grna, slots)
    params = read_params(entry)
    posterior = read_posterior(inputs.modalities.grna, slots)
    rule.check(params["method"])
    if key_added is not None:
        check_key(key_added)
    has_same_guides = list(entry["grnas"]) == list(inputs.library.guides)
    if has_same_guides and GUIDE_COUNTS in assignment_changes(inputs, slots, entry):
        raise ValueError("The stored posteriors are those of other guide counts. Run `gs.pp.assign_grnas` again.")
    posterior.sort_indices()
    table = restored(entry["fits"]).set_index("grna").loc[inputs.library.guides]
    assignment = Assignment(posterior, fits={name: values.to_numpy() for name, values in table.items()}, used={})
    return store_calls(inputs, assignment, rule, params, Slots(key_added or key), copy)
