"""What a fit decided, in a few lines."""

import numpy as np

from .._comparison._comparison import Comparison
from .._screen._design import as_list, column_of


def _design(comparison: Comparison) -> str:
    options = comparison.options
    terms = [column_of(term) or term for term in as_list(options.covariates)]
    if options.replicate:
        terms.append(options.replicate)
    n_given = len(comparison.screen.cells.columns)
    terms += comparison.columns[n_given:]
    listed = ", ".join(terms) or "no covariates"
    reason = comparison.reasons.get("design")
    return f"{listed} ({reason})" if reason else listed


def _controls(comparison: Comparison) -> str:
    controls = comparison.controls
    cells = "non-targeting cells" if controls.kind == "non-targeting" else "all other cells"
    return f"{cells} ({controls.reason}). {comparison.screen.inputs.library.describe_controls()}"


def cells_left_out(comparison: Comparison) -> dict[str, int]:
    """How many cells are in no pair, for each reason."""
    inputs = comparison.screen.inputs
    controls = comparison.controls
    n_cells = comparison.screen.cells.n
    lacking = "without a label or UMIs" if inputs.is_labelled else "without UMIs of genes or of guides"
    counts = {lacking: inputs.modalities.data.n_obs - n_cells} | controls.left_out
    if controls.n_targets is not None and controls.base is not None:
        is_kept = np.ones(n_cells, bool) if controls.kept is None else controls.kept
        counts["with several targets"] = np.count_nonzero(is_kept & (controls.n_targets > 1))
        counts["with no guide called"] = np.count_nonzero(is_kept & (controls.n_targets <= 0) & ~controls.base)
        batch = comparison.design.batch
        has_controls = np.bincount(batch[controls.base], minlength=comparison.design.n_batches) > 0
        counts["in a batch without controls"] = np.count_nonzero(np.asarray(controls.usable) & ~has_controls[batch])
    return {reason: int(count) for reason, count in counts.items() if count}


def describe(comparison: Comparison) -> str:
    inputs = comparison.screen.inputs
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in cells_left_out(comparison).items())
    labels = ", whose labels are taken as certain" if inputs.is_labelled else ""
    check = comparison.verdict.text if comparison.verdict else "none, since `calibrate` is off."
    lines = [
        f"{comparison.method.name}: {inputs.modalities.data.n_obs:,} cells{labels}.",
        f"Design: {_design(comparison)}.",
        f"Controls: {_controls(comparison)}",
        f"Cells left out: {left_out or 'none'}.",
        f"Check: {check}",
    ]
    return "\n  ".join(lines)
