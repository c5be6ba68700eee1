from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.special import expit

from .._guides._candidates import Candidates, summed_counts
from .._guides._mixtures import Mixtures
from .._guides._threshold import bayes_threshold
from .._messages import check_probability, logger
from .._options import Options
from .._public import public
from .._results import _entries as storage
from .._results._fingerprints import made_from
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._screen import guide_modality, select_cells
from .._statistics._families import GENERAL
from .._statistics._record import LOGIT_PI
from .._statistics._solver._blocks import VALUE
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Modality
from .._types import Floats, Marks

HARD_CALLS, JOINT_FIT = "hard calls", "glmeiv"
MAX_BIAS = 0.05
# Hard calls that miss more perturbed cells than this waste power, even where they are unbiased.
MIN_SENSITIVITY = 0.8
_ERRORS = ["sensitivity", "precision", "relative_bias"]
_TOOL = "tl.background_diagnostic"
_NUMBERS = ["pi", "background", "separation", "threshold", *_ERRORS, *(f"threshold_{name}" for name in _ERRORS)]


def _errors(posterior: Floats, called: Marks) -> list[float]:
    """The `_ERRORS` that the mixture expects of some calls."""
    hits, missed = float(posterior[called].sum()), float(posterior[~called].sum())
    precision = hits / max(int(called.sum()), 1)
    return [hits / (hits + missed), precision, min(1 - precision + missed / max(int((~called).sum()), 1), 1.0)]


def _describe(modality: Modality, own: Candidates, counts: Floats) -> list[float]:
    if own.guide is None or own.guide.solution is None or not own.guide.separates:
        return [np.nan] * len(_NUMBERS)
    theta, mixture = own.guide.solution.theta, modality.mixture(counts)
    expand(mixture, theta, VALUE)
    threshold = np.nan if modality.family.code == GENERAL else bayes_threshold(modality, theta)
    return [
        expit(theta[LOGIT_PI]),
        np.exp(-theta[modality.layout.effect]) if modality.family.log_link else np.nan,
        own.guide.separation,
        threshold,
        *_errors(mixture.posterior, mixture.posterior > 0.5),
        *(_errors(mixture.posterior, counts >= threshold) if np.isfinite(threshold) else [np.nan] * len(_ERRORS)),
    ]


def diagnose(
    mdata: MuData, targets: Iterable[str] | None, max_bias: float, options: Options, runner: Runner
) -> dict[str, Any]:
    check_probability("max_bias", max_bias)
    inputs, family = Inputs(mdata, options, needs_rna=False), options.families[1]
    library = inputs.library
    names = library.select(targets)
    inputs.check_guides(family)
    with_rna = inputs.modalities.rna_mod is not None
    cells = select_cells(inputs, with_rna=with_rna, gene_depth=None, needs_grna_depth=family.log_link)
    modality = guide_modality(inputs, cells, family)
    guides, groups = inputs.guides.columns(rows=cells.grna_rows), [library.group(name) or () for name in names]
    fits = Mixtures(lambda: (modality, guides), runner)(groups)
    rows = [_describe(modality, own, summed_counts(guides, group)) for own, group in zip(fits, groups, strict=True)]
    table = pd.DataFrame(rows, columns=_NUMBERS)
    table.insert(0, "target", names)
    will_do, table["threshold_will_do"] = (
        (table[f"{kind}relative_bias"] <= max_bias) & (table[f"{kind}sensitivity"] >= MIN_SENSITIVITY)
        for kind in ("", "threshold_")
    )
    table["recommendation"] = np.where(will_do, HARD_CALLS, JOINT_FIT)
    table["status"] = [own.guide.status.label for own in fits if own.guide]
    table.loc[table["status"] == "empty_guide", "recommendation"] = "none"
    logger.info(
        f"Of {len(table):,} targets, posterior calls will do for {will_do.sum():,}, and a fixed count for "
        f"{table['threshold_will_do'].sum():,}."
    )
    params = storage.option_params(options.plain(), inputs) | {"max_bias": max_bias}
    return storage.make_entry(
        _TOOL, params, made_from(inputs, params, with_genes=False), results=storage.storable(table)
    )


@public
def background_diagnostic(
    mdata: MuData,
    *,
    targets: Iterable[str] | None = None,
    max_bias: float = MAX_BIAS,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "background_diagnostic",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Predict, from the guide counts alone, how much of an effect two kinds of hard calls would lose.

    Posterior calls take a cell as perturbed when that is more likely than not, given its count and its depth. A fixed
    count is one threshold for all cells. The predictions are only as right as each target's guide mixture.

    Parameters
    ----------
    mdata
        A screen with raw guide counts.
    targets
        Targets or guides. By default every target and each non-targeting guide.
    max_bias
        Calls will do if they lose at most this share of an effect and find 80% of the perturbed cells.
    {threads}
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` has a row per target: `pi`; `background`,
    the unperturbed mean count over the perturbed one; `separation`, the mean posterior of perturbed cells;
    the `sensitivity` and `precision` of posterior calls, and their `relative_bias`, the share of a small effect that
    they lose; the `recommendation`, which is `hard calls` where posterior calls will do; the fixed count, `threshold`,
    with `threshold_sensitivity`, `threshold_precision`, `threshold_relative_bias` and `threshold_will_do`; and the
    mixture's `status`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(background=0.6)
    >>> gs.tl.background_diagnostic(mdata, covariates=["batch"])
    >>> gs.get.table(mdata, "background_diagnostic")["recommendation"][0]
    'glmeiv'
    """
    store = storage.storer(mdata, key_added, _TOOL, copy)
    return store(diagnose(mdata, targets, max_bias, Options.given(options), Runner(n_jobs, progress)))
