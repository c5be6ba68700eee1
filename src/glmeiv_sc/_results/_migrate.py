"""What the results of earlier releases mean today.

Every stored result and every shard passes through `migrate` as it is read, so the readers know only today's form.
What cannot be made up for is an earlier estimator's numbers. The functions that allow for those are here too.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._estimator._effects import ESTIMATOR
from .._options import Options
from .._screen._inputs import Inputs, RecordedTotals, with_moved_counts
from ._columns import count_controls, with_log2_fold_change

#: What a fit did before there was an option for it, or a record of it.
_UNRECORDED: dict[str, Any] = {"size_factor": "total", "min_cells": 0, "balance": False, "estimator": 1}
#: The columns that the table of lines has gained. Each names other guides or targets, and is empty if none is known.
_LATER_LINE_COLUMNS = ("shares_vector_with", "often_with")
#: For entries that do not name their tool: a part or a column that only one tool's entry has.
_TOOL_BY_SIGN = {
    "fits": "pp.assign_grnas",
    "n_failing": "pp.qc",
    "control_scores": "tl.responders",
    "summary": "tl.calibration_check",
    "rec": "tl.contamination",
    "true_positives": "tl.assignment_metrics",
    "recommendation": "tl.background_diagnostic",
}
#: Each earlier estimator's release, and where it went wrong.
_FAULTS = {
    1: ("0.2", "among rare genes and between unlike cells"),
    2: ("0.3", "between runs that it was not told of, and where control guides or cell sizes differ"),
}


def migrate(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A stored result or shard of any schema, in today's form.

    The entry is not changed, and the new one shares its arrays. `schema_version` stays as it was stored.
    """
    tool = tool_of(entry)
    current = {"made_from": {}, "params": {}, **entry, "tool": tool}
    if tool == "pp.assign_grnas":
        current.setdefault("cell_digests", np.empty(0, np.uint64))
    elif "method" in current["params"]:
        current["params"] = _with_later_options(current["params"])
    if "min_detectable_effect" in current.get("results", ()):
        current["results"] = _with_later_effect_columns(current["results"])
    if _is_fit(entry):
        current.setdefault("usual_slope", 0.0)
        current.setdefault("provenance", _inferred_provenance(current))
        current["targets"] = _with_later_line_columns(current["targets"])
    return current


def _is_fit(entry: Mapping[str, Any]) -> bool:
    return "coefficients" in entry or "matrices" in entry


def _with_later_options(params: Mapping[str, Any]) -> dict[str, Any]:
    current = {**_UNRECORDED, **params}
    if params["method"] == "glmeiv":
        current.setdefault("grna_model", "paper")
    return current


def _inferred_provenance(fit: Mapping[str, Any]) -> dict[str, str]:
    """The release and the solver of a fit that recorded neither. Each is empty where the options cannot tell."""
    params = fit["params"]
    estimator = params["estimator"]
    release = _FAULTS[estimator][0] if estimator in _FAULTS and fit["schema_version"] > 1 else ""
    solver = ""
    if params.get("grna_model") == "paper":
        solver = "paper"
    elif estimator == 3 and params["balance"] and params["family"] in ("nb", "poisson"):
        solver = "default"
    return {"version": release, "solver": solver}


def _with_later_effect_columns(results: pd.DataFrame) -> pd.DataFrame:
    results = with_log2_fold_change(results)
    if "n_controls" in results:
        return results
    return results.assign(n_controls=count_controls(results["n_cells"], results["n_perturbed"]))


def _with_later_line_columns(lines: pd.DataFrame) -> pd.DataFrame:
    lacking = [name for name in _LATER_LINE_COLUMNS if name not in lines]
    return lines.assign(**dict.fromkeys(lacking, "")) if lacking else lines


def tool_of(entry: Any) -> str:
    """The function that made a value of `uns`, or an empty string if none of ours did."""
    if not isinstance(entry, Mapping) or "schema_version" not in entry:
        return ""
    if "tool" in entry:
        return str(entry["tool"])
    if _is_fit(entry):
        return f"tl.{entry['params']['method']}"
    parts_and_columns = {*entry, *entry.get("results", ())}
    for sign, tool in _TOOL_BY_SIGN.items():
        if sign in parts_and_columns:
            return tool
    return "tl.threshold_sensitivity"


def stored_options(params: dict[str, Any], data: Any = None) -> Options:
    """The options that repeat a stored result. Given `data`, they name the layers where its counts are now."""
    # A regression on calls stores no guide model. Its thresholds come from the paper's.
    options = Options.pick({"grna_model": "paper"} | params)
    if data is None:
        return options
    family, grna_family = options.families
    reads_guide_counts = grna_family.is_count and params.get("method") != "assigned_regression"
    return with_moved_counts(options, data, genes=family.is_count, guides=reads_guide_counts)


def outdated(params: Mapping[str, Any]) -> str | None:
    """What to tell the reader of a fit whose faults are known. The paper's model on total UMIs has not changed."""
    # Some tools' results rest on no estimator.
    estimator = params.get("estimator")
    used_defaults = params.get("grna_model") == "pooled" or params.get("size_factor") == "robust"
    if estimator not in _FAULTS or not used_defaults:
        return None
    release, faults = _FAULTS[estimator]
    return (
        f"This result is from glmeiv-sc {release}, which could make false discoveries {faults}. Fit it again. The "
        "manual's page on upgrading says which findings to distrust."
    )


def is_repeatable(params: Mapping[str, Any], is_glmeiv: bool) -> bool:
    """Whether today's estimator gives a stored fit's numbers again. The first had its own regression on calls."""
    return not outdated(params) and (is_glmeiv or params["estimator"] > 1)


def is_of_earlier_estimator(params: Mapping[str, Any]) -> bool:
    return bool(params["estimator"] < ESTIMATOR)


class _InputsOfFirstEstimator(Inputs):
    """The first estimator knew the cells' totals only by their column's name, and its fingerprints rest on those."""

    @cached_property
    def recorded_totals(self) -> RecordedTotals | None:
        return self.named_totals()


def inputs_of(data: Any, params: Mapping[str, Any], options: Options) -> Inputs:
    """The object's counts and library sizes, as the estimator of a stored fit saw them."""
    if params["estimator"] == 1:
        return _InputsOfFirstEstimator(data, options)
    return Inputs(data, options)
