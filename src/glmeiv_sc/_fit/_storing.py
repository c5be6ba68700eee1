"""A fit on its way into an object: its entry for `uns`, and its arrays with a row for each cell."""

from importlib.metadata import version
from typing import Any

import numpy as np

from .._arrays import place_rows
from .._comparison._comparison import Comparison
from .._comparison._verdict import Verdict
from .._results._assignments import stored_params
from .._results._entries import make_entry, method_params, option_params
from .._results._fingerprints import made_from, moments
from .._results._migrate import tool_of
from .._results._qc import qc_record
from .._results._storable import storable
from .._screen._assignments import Slots
from .._screen._inputs import Inputs
from .._screen._pairs import Pairs, gene_symbols
from .._types import Indices
from ._decisions import cells_left_out
from ._outcome import Outcome, coefficient_table, listed_table

#: The options of `pp.assign_grnas` that say when a guide is called.
_CALLING_OPTIONS = ("method", "threshold", "fraction", "min_posterior", "fdr", "min_umis")


def fit_params(comparison: Comparison) -> dict[str, Any]:
    """The options as the stages settled them, with the reason for each choice."""
    params = option_params(comparison.options, comparison.screen.inputs) | method_params(comparison.method)
    if comparison.method.name != "glmeiv":
        del params["grna_model"]
    params["design"] = comparison.columns
    params["controls"] = comparison.controls.kind
    reasons = comparison.reasons | {"controls": comparison.controls.reason}
    return params | {f"{name}_reason": reason for name, reason in reasons.items()}


def entry_of(tool: str, comparison: Comparison, params: dict[str, Any], **contents: Any) -> dict[str, Any]:
    """The entry of any tool that rests on a comparison. `params` are the tool's further options."""
    params = fit_params(comparison) | params
    return make_entry(tool, params, made_from(comparison.screen.inputs, params), **contents)


def _storable_verdict(verdict: Verdict) -> dict[str, Any]:
    stored = verdict._asdict()
    stored["guides"] = storable(verdict.guides)
    stored["set_aside"] = np.array(verdict.set_aside, str)
    return {name: value for name, value in stored.items() if value is not None}


def _calling_options(comparison: Comparison) -> dict[str, Any]:
    """How the calls of a regression were made, if they are a stored assignment's, named by its key or its layer."""
    calls = comparison.method.calls
    if comparison.method.name != "assigned_regression" or not isinstance(calls, str | None):
        return {}
    key = (calls or "").removesuffix("assigned_guides").removesuffix("_")
    params = stored_params(comparison.screen.inputs.modalities.grna, Slots(key or None))
    return {name: params[name] for name in _CALLING_OPTIONS if name in params}


def _provenance(comparison: Comparison) -> dict[str, Any]:
    """What a description of the fit needs beside its options. Earlier steps are copied, since they can be run again."""
    data = comparison.screen.inputs.modalities.data
    left_out = cells_left_out(comparison)
    provenance = {
        "version": version("glmeiv-sc"),
        "solver": comparison.solver.value,
        "n_cells": data.n_obs,
        "left_out": storable(
            {"reason": np.array(list(left_out), object), "n_cells": np.array([*left_out.values()], int)}
        ),
        "corrects_doublets": comparison.controls.diluted > 0,
    }
    if tool_of(qc := data.uns.get("qc")) == "pp.qc":
        provenance["qc"] = qc_record(qc)
    if calls := _calling_options(comparison):
        provenance["calls"] = calls
    return provenance


def fit_entry(outcome: Outcome) -> dict[str, Any]:
    """The entry of a fit: tables for listed pairs, and arrays for every target against every gene."""
    comparison = outcome.comparison
    pairs = outcome.pairs
    contents: dict[str, Any] = {"targets": storable(outcome.lines), "fingerprint": moments(comparison.screen)}
    if isinstance(pairs, Pairs):
        contents["results"] = storable(listed_table(outcome))
        contents["coefficients"] = coefficient_table(outcome)
    else:
        contents["matrices"] = outcome.effects.arrays()
        contents["genes"] = np.array(pairs.gene_names, object)
    if symbols := gene_symbols(comparison.screen.inputs.modalities.rna, pairs.gene_names):
        contents["gene_symbols"] = storable({"gene": list(symbols), "symbol": list(symbols.values())})
    contents["usual_slope"] = comparison.depth.usual_slope
    contents["provenance"] = _provenance(comparison)
    if comparison.verdict is not None:
        contents["control_check"] = _storable_verdict(comparison.verdict)
    return entry_of(f"tl.{comparison.method.name}", comparison, {}, **contents)


def global_rows(inputs: Inputs) -> Indices:
    """Where each cell of the guide modality sits in the MuData."""
    rows = inputs.modalities.global_rows
    if (rows < 0).any():
        raise ValueError("The guide modality has cells that the MuData lacks. Call `mdata.update()` first.")
    return rows


def by_cell(outcome: Outcome, rows: Indices, n_rows: int) -> dict[str, Any]:
    """The posteriors and the depth for `obsm`, where there are any to keep. `rows` are the `global_rows`."""
    screen = outcome.comparison.screen
    fitted_rows = rows[screen.cells.grna_rows]
    arrays = {}
    if outcome.effects.posteriors is not None:
        arrays["posterior"] = place_rows(outcome.effects.posteriors.T, fitted_rows, n_rows)
    if screen.depth is not screen.totals:
        arrays["depth"] = np.full((n_rows, 1), np.nan)
        arrays["depth"][fitted_rows, 0] = screen.depth
    return arrays
