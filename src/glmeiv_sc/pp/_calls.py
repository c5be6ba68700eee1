"""From posteriors to calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._comparison._controls import warn_of_no_controls
from .._guides._candidates import POSTERIOR_FLOOR
from .._guides._pooled._on_screen import Assignment
from .._messages import check_probability, logger, some
from .._public import public
from .._results import _entries as storage
from .._results._assignments import (
    assignment_changes,
    assignment_entry,
    labels_of,
    read_assignment,
    read_posterior,
    source_of,
    write_assignment,
)
from .._results._fingerprints import GUIDE_COUNTS
from .._screen._assignments import Slots
from .._screen._inputs import Inputs
from .._statistics._families import Family


@dataclass(frozen=True)
class CallingRule:
    min_posterior: float
    fdr: float | None
    min_umis: float | None

    def check(self, method: str) -> None:
        if not POSTERIOR_FLOOR <= self.min_posterior <= 1:
            raise ValueError(f"`min_posterior` must lie between {POSTERIOR_FLOOR} and 1, not {self.min_posterior!r}.")
        if self.fdr is not None:
            check_probability("fdr", self.fdr)
            if method not in ("pooled", "mixture"):
                raise ValueError(f"`fdr` needs posteriors, which method={method!r} lacks. Use 'pooled' or 'mixture'.")
            if self.min_posterior != 0.5:
                raise ValueError("Give `min_posterior` or `fdr`, not both.")

    def cutoff(self, posteriors: Any) -> float:
        """The least posterior that is called. Tied entries are called together or not at all."""
        if self.fdr is None:
            return self.min_posterior
        levels, sizes = (values[::-1] for values in np.unique(posteriors.astype(float), return_counts=True))
        allowed = levels[np.cumsum(sizes * (1 - levels)) <= self.fdr * np.cumsum(sizes)]
        return float(allowed[-1]) if len(allowed) else np.inf


def store_calls(
    inputs: Inputs, assignment: Assignment, rule: CallingRule, params: dict[str, Any], slots: Slots, copy: bool
) -> Any:
    library, entries = inputs.library, assignment.posterior.tocoo()
    umis = inputs.guides.at(assignment.posterior)
    least = rule.min_umis if rule.min_umis is not None else 1 if Family.resolve(params["family"]).is_count else -np.inf
    cutoff = rule.cutoff(entries.data[umis >= least])
    kept = (umis >= least) & (entries.data >= cutoff)
    params = params | vars(rule) | {"posterior_cutoff": cutoff}
    rows, columns = entries.row[kept], entries.col[kept]
    calls = sparse.csr_matrix((np.ones(len(rows), np.int8), (rows, columns)), entries.shape)
    smallest = np.full(calls.shape[1], np.nan)
    np.fmin.at(smallest, columns, umis[kept])
    guides = np.asarray(library.guides, object)
    fits = pd.DataFrame(
        {"grna": guides, **assignment.fits, "n_called": calls.getnnz(axis=0), "min_umis_called": smallest}
    )
    for status, names in fits[(fits["status"] != "ok") & (fits["n_called"] == 0)].groupby("status")["grna"]:
        logger.warning(f"{len(names):,} guides ({some(names, 3)}) have the status {status!r} and no calls.")
    labels, entry = labels_of(calls, library), assignment_entry(inputs, params, assignment.posterior, fits)

    mod = inputs.modalities.grna_mod
    data = storage.writable(inputs.modalities.data, copy, mod)
    write_assignment(data, mod, slots, calls, assignment.posterior, labels, entry)
    none, single, multiple = np.bincount(labels["assignment"].codes, minlength=3)
    logger.info(f"assign_grnas: {single:,} cells have one guide, {multiple:,} several and {none:,} none.")
    if not library.controls and library.targets and single > 2 * multiple and not inputs.is_partial:
        warn_of_no_controls(library)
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
    slots, rule = Slots(key), CallingRule(min_posterior, fdr, min_umis)
    inputs = Inputs(data, source_of(data, slots), needs_rna=False)
    entry = read_assignment(inputs.modalities.grna, slots)
    params, posterior = storage.read_params(entry), read_posterior(inputs.modalities.grna, slots)
    rule.check(params["method"])
    if key_added is not None:
        storage.check_key(key_added)
    if list(entry["grnas"]) == list(inputs.library.guides) and GUIDE_COUNTS in assignment_changes(inputs, slots, entry):
        raise ValueError("The stored posteriors are those of other guide counts. Run `gs.pp.assign_grnas` again.")
    posterior.sort_indices()
    fits = storage.restored(entry["fits"]).set_index("grna").loc[inputs.library.guides]
    assignment = Assignment(posterior, {name: values.to_numpy() for name, values in fits.items()}, {})
    return store_calls(inputs, assignment, rule, params, Slots(key_added or key), copy)
