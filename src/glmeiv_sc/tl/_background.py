from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.special import expit

from .._analysis._candidates import Candidates
from .._analysis._mixtures import Mixtures
from .._analysis._options import FitOptions, Options
from .._docs import with_shared_options
from .._engine._runner import Runner
from .._messages import check_probability, logger, near_matches, some
from .._screen import _storage as storage
from .._screen._inputs import Inputs
from .._screen._screen import guide_modality, select_cells
from ..model._guides._threshold import bayes_threshold
from ..model._record import LOGIT_PI
from ..model._solver._densities import GENERAL
from ..model._solver._modality import Modality

HARD_CALLS, JOINT_FIT = "hard calls", "glmeiv"
MAX_BIAS = 0.05
# Hard calls that miss more perturbed cells than this waste power, even where they are unbiased.
_MIN_SENSITIVITY = 0.8
_NUMBERS = ["pi", "background", "separation", "threshold", "sensitivity", "precision", "relative_bias"]


def _describe(modality: Modality, own: Candidates) -> list[float]:
    if own.guide is None or own.guide.solution is None or not own.guide.separates:
        return [np.nan] * len(_NUMBERS)
    theta, n = own.guide.solution.theta, modality.n_cells
    pi, called = expit(theta[LOGIT_PI]), own.posterior[own.posterior > 0.5]
    hits = float(called.sum(dtype=float))
    precision, missed = hits / len(called) if len(called) else 0.0, max(pi * n - hits, 0.0)
    return [
        pi,
        np.exp(-theta[modality.layout.effect]) if modality.family.log_link else np.nan,
        own.guide.separation,
        np.nan if modality.family.code == GENERAL else bayes_threshold(modality, theta),
        hits / (hits + missed),
        precision,
        min(1 - precision + missed / max(n - len(called), 1), 1.0),
    ]


def diagnose(
    mdata: MuData, targets: Iterable[str] | None, max_bias: float, options: Options, runner: Runner
) -> dict[str, Any]:
    check_probability("max_bias", max_bias)
    inputs, family = Inputs(mdata, options, needs_rna=False), options.families[1]
    library = inputs.library
    default = [*library.targeting, *library.guides[library.is_control]]
    names = [targets] if isinstance(targets, str) else list(default if targets is None else targets)
    if unknown := [name for name in names if library.group(name) is None]:
        raise ValueError(f"Unknown targets: {some(unknown)}{near_matches(unknown[0], default)}.")
    inputs.check_guides(family)
    with_rna = inputs.modalities.rna_mod is not None
    cells = select_cells(inputs, with_rna=with_rna, gene_depth=None, needs_grna_depth=family.log_link)
    modality = guide_modality(inputs, cells, family)
    fits = Mixtures(lambda: (modality, inputs.guides.columns(rows=cells.grna_rows)), runner)(
        [library.group(n) or () for n in names]
    )
    table = pd.DataFrame([_describe(modality, own) for own in fits], columns=_NUMBERS)
    table.insert(0, "target", names)
    will_do = (table["relative_bias"] <= max_bias) & (table["sensitivity"] >= _MIN_SENSITIVITY)
    table["recommendation"] = np.where(will_do, HARD_CALLS, JOINT_FIT)
    table["status"] = [own.guide.status.label for own in fits if own.guide]
    table.loc[table["status"] == "empty_guide", "recommendation"] = "none"
    logger.info(f"Hard calls will do for {will_do.sum():,} of {len(table):,} targets.")
    return storage.make_entry(options.plain().params(inputs) | {"max_bias": max_bias}, results=storage.storable(table))


@with_shared_options
def background_diagnostic(
    mdata: MuData,
    *,
    targets: Iterable[str] | None = None,
    max_bias: float = MAX_BIAS,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "background_diagnostic",
    copy: bool = False,
    **options: Unpack[FitOptions],
) -> MuData | None:
    """Judge, from the guide counts alone, whether hard calls will do or GLM-EIV is needed.

    Each target's guide mixture gives the expected errors of calling at a posterior of 1/2. They are only
    as right as that mixture.

    Parameters
    ----------
    mdata
        A screen with raw guide counts.
    targets
        Targets or guides. By default every target and each non-targeting guide.
    max_bias
        Hard calls will do if they lose at most this share of an effect and find 80% of the perturbed cells.
    {threads}
    key_added
        The name of the result in `uns`.
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` has a row per target: `pi`; `background`,
    the unperturbed mean count over the perturbed one; `separation`, the mean posterior of perturbed cells;
    the Bayes `threshold`; the `sensitivity` and `precision` of hard calls; their `relative_bias`, the share
    of a small effect that they lose; the `recommendation`; and the mixture's `status`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(background=0.6)
    >>> gs.tl.background_diagnostic(mdata, covariates=["batch"])
    >>> gs.get.table(mdata, "background_diagnostic")["recommendation"][0]
    'glmeiv'
    """
    store = storage.storer(mdata, key_added, copy)
    return store(diagnose(mdata, targets, max_bias, Options.given(options), Runner(n_jobs, progress)))
