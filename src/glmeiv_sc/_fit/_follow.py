"""A fit on its way into an object, and the options on their way back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mudata import MuData

from .._arrays import place_rows
from .._comparison._cells import choose_cells
from .._comparison._comparison import NOTHING_KNOWN, Comparison, Known, Method
from .._comparison._verdict import Verdict
from .._messages import tell
from .._options import Options
from .._results import _entries as storage
from .._results._assignments import check_calls, known_in
from .._results._fingerprints import A_MATRIX, made_from, moments
from .._results._migrate import stored_options
from .._results._stale import changes
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import Pairs, gene_symbols
from .._statistics._families import NB
from .._types import Indices
from ._driver import prepare
from ._outcome import Outcome, coefficient_table, listed_table


class Followed(NamedTuple):
    """How a tool that follows a fit sets about its work."""

    options: Options
    method: Method
    known: Known


def prepare_in(
    inputs: Inputs, options: Options, method: Method, runner: Runner, known: Known = NOTHING_KNOWN
) -> Comparison:
    """`prepare`, with the assignments that the object holds already."""
    known = known._replace(assignments=known_in(inputs).assignments)
    return prepare(choose_cells(inputs, options, method, known), runner, known)


def global_rows(inputs: Inputs) -> Indices:
    """Where each cell of the guide modality sits in the MuData."""
    rows = inputs.modalities.global_rows
    if (rows < 0).any():
        raise ValueError("The guide modality has cells that the MuData lacks. Call `mdata.update()` first.")
    return rows


def fit_params(comparison: Comparison) -> dict[str, Any]:
    params = storage.option_params(comparison.options, comparison.screen.inputs) | storage.method_params(
        comparison.method
    )
    if comparison.method.name != "glmeiv":
        del params["grna_model"]
    params |= {"design": comparison.columns, "controls": comparison.controls.kind}
    reasons = comparison.reasons | {"controls": comparison.controls.reason}
    return params | {f"{name}_reason": reason for name, reason in reasons.items()}


def entry_of(tool: str, comparison: Comparison, params: dict[str, Any], **contents: Any) -> dict[str, Any]:
    """For any tool that rests on the driver's stages. `params` are its own further options."""
    params = fit_params(comparison) | params
    return storage.make_entry(tool, params, made_from(comparison.screen.inputs, params), **contents)


def stored_method(params: dict[str, Any]) -> Method:
    if params.get("calls") == A_MATRIX:
        raise ValueError("That result was fitted on a matrix of calls. Put them in a layer, and fit it by name.")
    name = params.get("method", "")
    return Method(name, params.get("threshold"), params.get("calls")) if name.endswith("_regression") else Method()


def stored_verdict(verdict: Verdict) -> dict[str, Any]:
    stored = verdict._asdict() | {
        "guides": storage.storable(verdict.guides),
        "set_aside": np.array(verdict.set_aside, str),
    }
    return {name: value for name, value in stored.items() if value is not None}


def read_verdict(entry: Mapping[str, Any]) -> Verdict | None:
    if "control_check" not in entry:
        return None
    stored = entry["control_check"]
    calibrated = bool(stored["calibrated"]) if "calibrated" in stored else None
    guides, set_aside = storage.restored(stored["guides"]), [str(name) for name in stored["set_aside"]]
    return Verdict(calibrated, str(stored["text"]), guides, set_aside, bool(stored["is_widened"]))


def known_from(entry: Mapping[str, Any]) -> Known:
    """What a stored fit has settled."""
    params = entry["params"]
    design = {name: str(params[f"{name}_reason"]) for name in ("design", "doubt") if f"{name}_reason" in params}
    return Known(usual_slope=float(entry.get("usual_slope", 0)), design=design, verdict=read_verdict(entry))


def fit_entry(outcome: Outcome) -> dict[str, Any]:
    comparison, pairs = outcome.comparison, outcome.pairs
    contents: dict[str, Any] = {"targets": storage.storable(outcome.lines), "fingerprint": moments(comparison.screen)}
    if isinstance(pairs, Pairs):
        contents |= {"results": storage.storable(listed_table(outcome)), "coefficients": coefficient_table(outcome)}
    else:
        contents |= {"matrices": outcome.effects.arrays(), "genes": np.array(pairs.gene_names, object)}
    if symbols := gene_symbols(comparison.screen.inputs.modalities.rna, pairs.gene_names):
        contents["gene_symbols"] = storage.storable({"gene": list(symbols), "symbol": list(symbols.values())})
    contents["usual_slope"] = comparison.depth.usual_slope
    if comparison.verdict is not None:
        contents["control_check"] = stored_verdict(comparison.verdict)
    return entry_of(f"tl.{comparison.method.name}", comparison, {}, **contents)


def by_cell(outcome: Outcome, rows: Indices, n_rows: int) -> dict[str, Any]:
    """The posteriors and the depth, where there are any to keep. `rows` are the `global_rows`."""
    screen, found = outcome.comparison.screen, {}
    if outcome.effects.posteriors is not None:
        found["posterior"] = place_rows(outcome.effects.posteriors.T, rows[screen.cells.grna_rows], n_rows)
    if screen.depth is not screen.totals:
        found["depth"] = np.full((n_rows, 1), np.nan)
        found["depth"][rows[screen.cells.grna_rows], 0] = screen.depth
    return found


def follow(mdata: MuData, key: str, options: Mapping[str, Any]) -> Followed:
    """A stored fit's way, if there is one, with the given options on top. Its `alternative` was for its own pairs."""
    if key == "glmeiv" and key not in mdata.uns:
        return Followed(Options.given(options), Method(), NOTHING_KNOWN)
    entry = storage.find_entry(mdata, key, "tl.glmeiv", "coefficients")
    params, known = storage.read_params(entry), known_from(entry)
    stored = vars(stored_options(params, mdata)) | {"alternative": "two-sided"}
    if options.keys() - {"alternative", "alpha", "min_cells"} or (known.verdict and changes(mdata, entry)):
        known = known._replace(verdict=None)
    if options.keys() & {"covariates", "balance", "groupby", "replicate"}:
        known = known._replace(design=None)
    return Followed(Options.given(stored | dict(options)), stored_method(params), known)


def prepare_like(mdata: MuData, followed: Followed, runner: Runner) -> Comparison:
    """For a tool that rests on the default estimator, whichever method the options were those of."""
    options, method, known = followed
    inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    if options.families[0].code > NB:
        raise ValueError("This tool is for counts. Pass `family='nb'`.")
    if options.replicate:
        tell(f"The errors are for these cells. {options.replicate!r} is only a covariate here.")
    if method.is_on_calls:
        check_calls(inputs, method.calls)
    elif not inputs.is_labelled:
        method, options = Method(), replace(options, grna_model="pooled", grna_family="poisson")
    return prepare_in(inputs, replace(options, responders=False), method, runner, known)
