"""How much of an effect hard calls would lose, as each target's guide mixture predicts it.

A regression on calls shrinks a small effect by the share of the called cells that are not perturbed, plus the share of
the other cells that are.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.special import expit

from .._guides._candidates import Candidates, summed_counts
from .._guides._mixtures import Mixtures
from .._guides._threshold import bayes_threshold
from .._messages import logger
from .._options import Options
from .._results._entries import make_entry, option_params
from .._results._fingerprints import made_from
from .._results._storable import storable
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._notes import announce
from .._screen._screen import guide_modality, select_cells
from .._statistics._families import GENERAL
from .._statistics._record import LOGIT_PI
from .._statistics._solver._blocks import VALUE
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Modality
from .._types import Floats, Marks

TOOL = "tl.background_diagnostic"
#: The two recommendations.
HARD_CALLS = "hard calls"
JOINT_FIT = "glmeiv"
MAX_BIAS = 0.05
#: Hard calls that find fewer of the perturbed cells than this waste power, even where they are unbiased.
MIN_SENSITIVITY = 0.8

#: The columns of posterior calls have no prefix, and those of a fixed count have this one.
_FIXED_COUNT = "threshold_"
_NUMBERS = [
    *("pi", "background", "separation", "threshold"),
    *("sensitivity", "precision", "relative_bias"),
    *("threshold_sensitivity", "threshold_precision", "threshold_relative_bias"),
]


def _expected_errors(posterior: Floats, is_called: Marks, prefix: str = "") -> dict[str, float]:
    """What the mixture expects of some calls."""
    n_hits = float(posterior[is_called].sum())
    n_missed = float(posterior[~is_called].sum())
    precision = n_hits / max(int(is_called.sum()), 1)
    share_among_uncalled = n_missed / max(int((~is_called).sum()), 1)
    return {
        f"{prefix}sensitivity": n_hits / (n_hits + n_missed),
        f"{prefix}precision": precision,
        f"{prefix}relative_bias": min(1 - precision + share_among_uncalled, 1.0),
    }


def _target_row(modality: Modality, candidates: Candidates, counts: Floats) -> dict[str, float]:
    """Those of the `_NUMBERS` that the target has. It has none if its counts show no mixture."""
    fit = candidates.guide
    if fit is None or fit.solution is None or not fit.separates:
        return {}
    theta = fit.solution.theta
    mixture = modality.mixture(counts)
    expand(mixture, theta, VALUE)
    row = {"pi": expit(theta[LOGIT_PI]), "separation": fit.separation}
    row |= _expected_errors(mixture.posterior, mixture.posterior > 0.5)
    if modality.family.log_link:
        row["background"] = np.exp(-theta[modality.layout.effect])
    if modality.family.code != GENERAL:
        row["threshold"] = bayes_threshold(modality, theta)
        if np.isfinite(row["threshold"]):
            row |= _expected_errors(mixture.posterior, counts >= row["threshold"], _FIXED_COUNT)
    return row


def _mixture_table(
    inputs: Inputs, names: list[str], options: Options, runner: Runner
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each target, and the status of each one's mixture."""
    _, family = options.families
    inputs.check_guides(family)
    with_rna = inputs.modalities.rna_mod is not None
    cells = select_cells(inputs, with_rna=with_rna, gene_depth=None, needs_grna_depth=family.log_link)
    announce(cells.notes)
    modality = guide_modality(inputs, cells, family)
    counts = inputs.guides.columns(rows=cells.grna_rows)
    guide_sets = [inputs.library.guides_of(name) or () for name in names]
    fits = Mixtures(lambda: (modality, counts), runner)(guide_sets)
    rows = [
        _target_row(modality, candidates, summed_counts(counts, guides))
        for candidates, guides in zip(fits, guide_sets, strict=True)
    ]
    table = pd.DataFrame(rows, columns=_NUMBERS, dtype=float)
    table.insert(0, "target", names)
    return table, [candidates.guide.status.label for candidates in fits if candidates.guide]


def _is_adequate(table: pd.DataFrame, max_bias: float, prefix: str = "") -> pd.Series:
    return (table[f"{prefix}relative_bias"] <= max_bias) & (table[f"{prefix}sensitivity"] >= MIN_SENSITIVITY)


def diagnose(
    mdata: MuData, targets: Iterable[str] | None, max_bias: float, options: Options, runner: Runner
) -> dict[str, Any]:
    """The entry of `tl.background_diagnostic`."""
    inputs = Inputs(mdata, options, needs_rna=False)
    table, statuses = _mixture_table(inputs, inputs.library.select(targets), options, runner)
    calls_are_adequate = _is_adequate(table, max_bias)
    table["threshold_will_do"] = _is_adequate(table, max_bias, _FIXED_COUNT)
    table["recommendation"] = np.where(calls_are_adequate, HARD_CALLS, JOINT_FIT)
    table["status"] = statuses
    table.loc[table["status"] == "empty_guide", "recommendation"] = "none"
    logger.info(
        f"Posterior calls are adequate for {calls_are_adequate.sum():,} of {len(table):,} targets, and a fixed count "
        f"is adequate for {table['threshold_will_do'].sum():,}."
    )
    params = option_params(options.plain(), inputs) | {"max_bias": max_bias}
    fingerprints = made_from(inputs, params, with_genes=False)
    return make_entry(TOOL, params, fingerprints, results=storable(table))
