"""The array-level interface: checked inputs in, a labelled fit out."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._guides._mixture import fit_guide
from .._messages import check_choice
from .._paper._all_cells import fit_pair
from .._paper._em import fit_em
from .._paper._regression import conclude, fit_labels, no_fit
from .._statistics._families import Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._inference import make_inference
from .._statistics._solver._modality import Model
from .._types import FamilyLike, Seed
from ._inputs import Covariates, checked_vector
from ._result import Fit, labelled


def fit(
    outcome: ArrayLike,
    proxy: ArrayLike,
    *,
    covariates: Any = None,
    offset: ArrayLike | None = None,
    proxy_offset: ArrayLike | None = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    proxy_family: FamilyLike = "poisson",
    proxy_nb_size: float | None = None,
    proxy_variance: float | None = None,
    method: Literal["newton", "em", "accelerated_em"] = "newton",
    alpha: float = 0.05,
    se: Literal["louis", "sandwich"] = "louis",
    exact: bool = False,
    n_starts: int = 15,
    rng: Seed = 0,
) -> Fit:
    """Fit GLM-EIV: the effect on `outcome` of a binary cause that is seen only through `proxy`.

    Parameters
    ----------
    outcome, proxy
        One value per observation. The cause is taken to raise the proxy.
    covariates
        A numeric array or DataFrame, observations × covariates, without an intercept. Both responses use it.
    offset, proxy_offset
        Added to the linear predictors: for counts, the log library sizes.
    family, proxy_family
        `"nb"`, `"poisson"`, `"gaussian"`, or a statsmodels family with any link.
    nb_size, variance, proxy_nb_size, proxy_variance
        Known dispersions. By default they are estimated with the other parameters.
    method
        `"newton"`, or the paper's `"em"` from random starts, or its `"accelerated_em"`.
    alpha
        Intervals have coverage 1 - `alpha`.
    se
        `"louis"` for the observed information, or `"sandwich"`.
    exact
        Report the likelihood's maximum even where the proxy contradicts it. The EM methods always do.
    n_starts, rng
        The number of random starts of the EM methods, and their seed.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> cause = rng.random(5000) < 0.1
    >>> fit = gs.model.fit(rng.poisson(20 * 0.5**cause), rng.poisson(3 * 4**cause), family="poisson")
    >>> round(float(np.exp(fit.estimate)), 1)
    0.5
    """
    check_choice("method", method, ("newton", "em", "accelerated_em"))
    if n_starts < 1:
        raise ValueError(f"`n_starts` must be at least 1, not {n_starts}.")
    families = {
        "outcome": Family.resolve(family, size=nb_size, variance=variance),
        "proxy": Family.resolve(proxy_family, size=proxy_nb_size, variance=proxy_variance),
    }
    y = checked_vector("outcome", outcome, family=families["outcome"])
    counts = checked_vector("proxy", proxy, len(y), families["proxy"])
    design = Covariates(covariates, len(y))
    model = Model(
        gene=design.modality(families["outcome"], offset, "offset"),
        grna=design.modality(families["proxy"], proxy_offset, "proxy_offset"),
    )
    inference = make_inference(model.gene, alpha, se, guard=method == "newton" and not exact)
    with np.errstate(all="ignore"):
        if method == "newton":
            guide, _ = fit_guide(model.grna, counts)
            fitted = fit_pair(model, y, counts, guide, inference)
        else:
            accelerated = method == "accelerated_em"
            random = np.random.default_rng(rng)
            fitted = fit_em(model, y, counts, inference, accelerated=accelerated, n_starts=n_starts, rng=random)
    return labelled(fitted, design, inference, families, mixture=True)


def fit_mixture(
    proxy: ArrayLike,
    *,
    covariates: Any = None,
    offset: ArrayLike | None = None,
    family: FamilyLike = "poisson",
    nb_size: float | None = None,
    variance: float | None = None,
    alpha: float = 0.05,
) -> Fit:
    """Fit the proxy alone: the two-component mixture that assigns guides. The options are those of `fit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> cause = rng.random(5000) < 0.1
    >>> fit = gs.model.fit_mixture(rng.poisson(0.1 * 300**cause))
    >>> bool(((fit.posterior > 0.5) == cause).all())
    True
    """
    resolved = Family.resolve(family, size=nb_size, variance=variance)
    counts = checked_vector("proxy", proxy, family=resolved)
    design = Covariates(covariates, len(counts))
    modality = design.modality(resolved, offset, "offset")
    inference = make_inference(modality, alpha, "louis", guard=False)
    with np.errstate(all="ignore"):
        guide, posterior = fit_guide(modality, counts)
        if guide.separates and guide.solution is not None and guide.null is not None:
            problem = modality.mixture(counts)
            problem.posterior[:] = posterior
            without_effect = np.r_[guide.null, guide.solution.theta[LOGIT_PI]]
            fitted = conclude(problem, guide.solution, without_effect, inference)
        else:
            fitted = no_fit(modality, guide.status)
    return labelled(fitted, design, inference, {"proxy": resolved}, mixture=True)


def fit_regression(
    outcome: ArrayLike,
    labels: ArrayLike,
    *,
    covariates: Any = None,
    offset: ArrayLike | None = None,
    family: FamilyLike = "nb",
    nb_size: float | None = None,
    variance: float | None = None,
    alpha: float = 0.05,
    se: Literal["louis", "sandwich"] = "louis",
) -> Fit:
    """Fit the GLM of `outcome` on 0/1 `labels`, taken as the truth. The options are those of `fit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> cause = rng.random(5000) < 0.1
    >>> fit = gs.model.fit_regression(rng.poisson(20 * 0.5**cause), cause)
    >>> round(float(np.exp(fit.estimate)), 1)
    0.5
    """
    resolved = Family.resolve(family, size=nb_size, variance=variance)
    y = checked_vector("outcome", outcome, family=resolved)
    has_cause = checked_vector("labels", labels, len(y))
    if not np.isin(has_cause, (0, 1)).all():
        raise ValueError("`labels` must be 0 or 1. For counts, use `fit`, or compare them with a threshold.")
    design = Covariates(covariates, len(y))
    modality = design.modality(resolved, offset, "offset")
    inference = make_inference(modality, alpha, se, guard=False)
    with np.errstate(all="ignore"):
        fitted = fit_labels(modality, y, has_cause, inference)
    return labelled(fitted, design, inference, {"outcome": resolved}, mixture=False)
