from collections.abc import Iterable
from typing import Unpack

import numpy as np
from mudata import MuData

from .._fit._follow import follow
from .._messages import check_probability
from .._public import public
from .._questions._calibration import TOOL, ControlPairs, check_calibration
from .._results._holder import storer
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike
from .._types import Seed
from ._keywords import CalibrationKeywords


@public
def calibration_check(
    mdata: MuData,
    *,
    key: str = "glmeiv",
    genes: Iterable[str] | None = None,
    min_detected: float = 0.1,
    rare_genes: bool = True,
    group_size: int | None = None,
    positive_controls: PairsLike | None = None,
    fdr: float = 0.1,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
    key_added: str = "calibration_check",
    copy: bool = False,
    **options: Unpack[CalibrationKeywords],
) -> MuData | None:
    """Show what the control guides say of a fit, and warn if they do not look like no effect.

    The verdict is the one that the fit reached by testing every control guide against the others. This adds a table of
    negative controls in groups as large as a target, for `pl.calibration`, and the positive controls.

    Parameters
    ----------
    mdata
        A screen with at least two non-targeting guides, or with labels only, whose controls are then split at random.
    key
        A stored fit, whose method and options are repeated. Without one, `glmeiv` is run with `options`.
    genes, min_detected
        The genes to test. By default, those detected in more than the share `min_detected` of cells; a
        random sample of them, if that would give more than 20,000 pairs.
    rare_genes
        Without `genes`, also test a sample of the rarer genes, where one cell can make a false finding.
    group_size
        Non-targeting guides per control target. By default, as many as the median real target has.
    positive_controls
        Pairs that should show an effect. By default, those whose `type` is `"positive_control"` in the stored
        fit or in `uns["pairs"]`.
    fdr
        The level at which discoveries are counted.
    {threads}
    rng
        Seeds the grouping of guides and the sample of genes.
    {key_added}
    {copy}
    {followed_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`. Its `results` is the table of `glmeiv` with a `type` column,
    p-values being adjusted within each type, and `is_rare`. Its `summary` has `n_pairs`, `coverage`, `coverage_error`,
    `false_discoveries` and `max_abs_z`; with rare genes `n_rare_pairs` and `rare_coverage`, which `coverage` leaves
    out; with positive controls `n_positive`, `n_positive_found` and `median_positive_estimate`; and the verdict, as
    `calibrated` and in words as `verdict`. With `genes` or `group_size`, those pairs must pass as well. Its
    `control_guides` has a row for each non-targeting guide. Those that behave like perturbations are `suspect`.

    Examples
    --------
    >>> gs.tl.calibration_check(fitted)
    >>> bool(fitted.uns["calibration_check"]["summary"]["calibrated"])
    True
    """
    store = storer(mdata, key_added, TOOL, copy)
    check_probability("fdr", fdr)
    asked = ControlPairs(
        genes=genes, min_detected=min_detected, rare_genes=rare_genes, group_size=group_size, positive=positive_controls
    )
    followed = follow(mdata, key, options)
    runner = Runner(n_jobs, progress)
    return store(check_calibration(mdata, key, followed, asked, fdr, np.random.default_rng(rng), runner))
