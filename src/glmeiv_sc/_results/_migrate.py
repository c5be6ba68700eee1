"""What the stored things of earlier releases mean today."""

from collections.abc import Mapping
from typing import Any

from .._estimator._effects import ESTIMATOR
from .._options import Options
from .._screen._inputs import Inputs, following

#: What results and checkpoints mean that were stored before these options existed.
FIRST_RELEASE: dict[str, Any] = {"grna_model": "paper", "size_factor": "total", "min_cells": 0, "balance": False}
#: Each earlier estimator's release, and where it went wrong.
_FAULTS = {
    1: ("0.2", "among rare genes and between unlike cells"),
    2: ("0.3", "between runs that it was not told of, and where control guides or cell sizes differ"),
}
#: A part or a column that only one tool's entry has.
_SIGNS = {
    "fits": "pp.assign_grnas",
    "n_failing": "pp.qc",
    "control_scores": "tl.responders",
    "summary": "tl.calibration_check",
    "rec": "tl.contamination",
    "true_positives": "tl.assignment_metrics",
    "recommendation": "tl.background_diagnostic",
}


def estimator_of(params: Mapping[str, Any]) -> int:
    return int(params.get("estimator", 1))


def tool_of(entry: Any) -> str:
    """The function that made an entry of `uns`, or nothing if none of ours did. Earlier releases did not record it."""
    if not isinstance(entry, Mapping) or "schema_version" not in entry:
        return ""
    if "tool" in entry:
        return str(entry["tool"])
    if "coefficients" in entry or "matrices" in entry:
        return f"tl.{entry['params'].get('method', 'glmeiv')}"
    held = {*entry, *entry.get("results", ())}
    return next((tool for sign, tool in _SIGNS.items() if sign in held), "tl.threshold_sensitivity")


def outdated(params: Mapping[str, Any]) -> str | None:
    """What to tell the reader of a fit whose faults are known. The paper's model on total UMIs has not changed."""
    is_default = params.get("grna_model") == "pooled" or params.get("size_factor") == "robust"
    if estimator_of(params) == ESTIMATOR or not is_default:
        return None
    release, faults = _FAULTS[estimator_of(params)]
    return (
        f"This result is from glmeiv-sc {release}, which could make false discoveries {faults}. Fit it again. The "
        "manual's page on upgrading says which findings to distrust."
    )


def stored_options(params: dict[str, Any], data: Any = None) -> Options:
    """The options that repeat a stored result, on the counts of `data` wherever they are now."""
    options = Options.pick(FIRST_RELEASE | params)
    genes, guides = (family.is_count for family in options.families)
    guides &= params.get("method") != "assigned_regression"
    return options if data is None else following(options, data, genes=genes, guides=guides)


def inputs_of(data: Any, params: Mapping[str, Any], options: Options) -> Inputs:
    """The first estimator knew totals only by name, and its results' fingerprints rest on that."""
    inputs = Inputs(data, options)
    if estimator_of(params) == 1:
        inputs.recorded_totals = inputs.named_totals()
    return inputs
