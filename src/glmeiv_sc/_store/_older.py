"""What the stored things of earlier releases mean today."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._analysis._evidence import given_calls
from .._analysis._records import ESTIMATOR, Prepared, Setting
from .._arrays import digest
from .._options import Options
from .._screen._inputs import Inputs, following
from ..model._families import NB

#: What results and checkpoints mean that were stored before these options existed.
FIRST_RELEASE: dict[str, Any] = {"grna_model": "paper", "size_factor": "total", "min_cells": 0, "balance": False}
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
    if estimator_of(params) == ESTIMATOR or not (
        params.get("grna_model") == "pooled" or params.get("size_factor") == "robust"
    ):
        return None
    return (
        "This result is from glmeiv-sc 0.2, which made false discoveries among rare genes and between unlike cells. "
        "Fit it again. The manual's page on upgrading says which findings to distrust."
    )


def stored_options(params: dict[str, Any], data: Any = None) -> Options:
    """The options that repeat a stored result, on the counts of `data` wherever they are now."""
    options = Options.pick(FIRST_RELEASE | params)
    genes, guides = (family.is_count for family in options.families)
    guides &= params.get("method") != "assigned_regression"
    return options if data is None else following(options, data, genes=genes, guides=guides)


def as_first_read(inputs: Inputs) -> Inputs:
    """The first estimator knew totals only by name, and its fingerprints rest on that."""
    older = copy.copy(inputs)
    older.recorded_totals = inputs.named_totals
    return older


def first_identity(identity: dict[str, str], setting: Setting) -> dict[str, str]:
    """Checkpoints of formats 1 and 2 had the groups among the options, and the calls in the guide counts."""
    kept, inputs = (
        {name: own for name, own in identity.items() if name not in ("estimator", "calls")},
        setting.screen.inputs,
    )
    if "groups" in kept:
        kept["groupby"] = kept.pop("groups")
    if "calls" in identity:
        guides = inputs.library.guides.tolist()
        cells = (own.cells for own in given_calls(setting)([(guide,) for guide in range(len(guides))]))
        kept["guide counts"] = digest(inputs.guides.totals.checksum, guides, *cells)
    return kept


def as_first_fitted(prepared: Prepared, version: int) -> tuple[Prepared, bool]:
    """What reads the chunks of a checkpoint of format 1 or 2, and whether today's chunks would be the same."""
    screen, options, controls = prepared.screen, prepared.options, prepared.controls
    if version == 2 and not (prepared.is_glmeiv or options.exact) and screen.cells.design.n_batches > 16:
        prepared = replace(prepared, is_default=screen.family.code <= NB)
    # The first release knew no vectors, and both took non-targeting cells up to a higher MOI than we do.
    differs = (version == 1 and controls.library.vectors) or controls.reason.endswith("carry no other")
    return prepared, not (prepared.is_default or options.size_factor == "robust" or differs)
