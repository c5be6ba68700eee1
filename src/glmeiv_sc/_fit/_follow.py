"""A tool that follows a fit: it takes over the fit's options, and whatever else the object has settled already."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mudata import MuData

from .._comparison._cells import choose_cells
from .._comparison._comparison import NOTHING_KNOWN, Comparison, Known, Method
from .._comparison._verdict import Verdict
from .._messages import tell
from .._options import Options
from .._results._assignments import check_calls, known_in
from .._results._entries import find_entry, read_params
from .._results._fingerprints import A_MATRIX
from .._results._migrate import stored_options
from .._results._stale import changes
from .._results._storable import restored
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._statistics._families import NB
from ._driver import prepare

#: The options that can change without changing what the control guides say.
_KEEP_THE_VERDICT = {"alternative", "alpha", "min_cells"}
#: The options that call for a new search for the design.
_CHANGE_THE_DESIGN = {"covariates", "balance", "groupby", "replicate"}


class Followed(NamedTuple):
    """How a tool that follows a fit sets about its work."""

    options: Options
    method: Method
    known: Known


def stored_method(params: dict[str, Any]) -> Method:
    """How a stored fit decided which cells are perturbed."""
    if params.get("calls") == A_MATRIX:
        raise ValueError("That result was fitted on a matrix of calls. Put them in a layer, and fit it by name.")
    if not params["method"].endswith("_regression"):
        return Method()
    return Method(params["method"], threshold=params.get("threshold"), calls=params.get("calls"))


def _stored_verdict(entry: Mapping[str, Any]) -> Verdict | None:
    if "control_check" not in entry:
        return None
    stored = entry["control_check"]
    return Verdict(
        calibrated=bool(stored["calibrated"]) if "calibrated" in stored else None,
        text=str(stored["text"]),
        guides=restored(stored["guides"]),
        set_aside=[str(name) for name in stored["set_aside"]],
        is_widened=bool(stored["is_widened"]),
    )


def known_from(entry: Mapping[str, Any]) -> Known:
    """What a stored fit has settled."""
    params = entry["params"]
    reasons = {name: str(params[f"{name}_reason"]) for name in ("design", "doubt") if f"{name}_reason" in params}
    return Known(usual_slope=float(entry["usual_slope"]), design=reasons, verdict=_stored_verdict(entry))


def follow(mdata: MuData, key: str, options: Mapping[str, Any]) -> Followed:
    """A stored fit's options and method, with the given options on top. The default key need not hold a fit."""
    if key == "glmeiv" and key not in mdata.uns:
        return Followed(Options.given(options), Method(), NOTHING_KNOWN)
    entry = find_entry(mdata, key, "tl.glmeiv", "coefficients")
    params = read_params(entry)
    known = known_from(entry)
    # The fit's `alternative` was meant for its pairs only.
    inherited = vars(stored_options(params, mdata)) | {"alternative": "two-sided"}
    if options.keys() - _KEEP_THE_VERDICT or (known.verdict and changes(mdata, entry)):
        known = known._replace(verdict=None)
    if options.keys() & _CHANGE_THE_DESIGN:
        known = known._replace(design=None)
    return Followed(Options.given(inherited | dict(options)), stored_method(params), known)


def prepare_in(
    inputs: Inputs, options: Options, method: Method, runner: Runner, known: Known = NOTHING_KNOWN
) -> Comparison:
    """Choose the cells and `prepare` their comparison, with the guide assignments that the object holds already."""
    known = known._replace(assignments=known_in(inputs).assignments)
    return prepare(choose_cells(inputs, options, method, known), runner, known)


def prepare_like(mdata: MuData, followed: Followed, runner: Runner) -> Comparison:
    """The comparison of a tool that rests on the default estimator, whichever method the followed fit had."""
    options, method, known = followed
    inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    family, _ = options.families
    if family.code > NB:
        raise ValueError("This tool is for counts. Pass `family='nb'`.")
    if options.replicate:
        tell(f"The errors are for these cells. {options.replicate!r} is only a covariate here.")
    if method.is_on_calls:
        check_calls(inputs, method.calls)
    elif not inputs.is_labelled:
        method = Method()
        options = replace(options, grna_model="pooled", grna_family="poisson")
    return prepare_in(inputs, replace(options, responders=False), method, runner, known)
