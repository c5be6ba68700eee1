"""The array-level interface: checked inputs in, a labelled fit out."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import expit

from .._guides._mixture import fit_guide
from .._messages import check_choice, some
from .._paper._all_cells import fit_pair
from .._paper._em import fit_em
from .._paper._regression import PairFit, conclude, fit_labels, no_fit
from .._statistics import _record as fields
from .._statistics._design import Design, redundant_columns
from .._statistics._families import Family
from .._statistics._parameters import parameter_names
from .._statistics._record import LOGIT_PI, layout_of
from .._statistics._solver._inference import Inference, make_inference
from .._statistics._solver._modality import Modality, Model, as_floats
from .._statistics._status import Status
from .._types import FamilyLike, Floats, Seed


@dataclass(frozen=True)
class Fit:
    """A fitted model. Its numbers are NaN unless `status` is `ok`, `anchored` or `boundary`."""

    status: str
    #: The effect, on the link scale, on the outcome, or for a mixture on the proxy.
    estimate: float
    std_error: float
    ci_low: float
    ci_high: float
    p_value: float
    log_likelihood: float
    n_iter: int
    #: A row per parameter, with Wald intervals and p-values.
    coefficients: pd.DataFrame
    covariance: pd.DataFrame
    #: Each observation's chance of carrying the cause.
    posterior: Floats


def _vector(name: str, values: ArrayLike, n: int | None = None, family: Family | None = None) -> Floats:
    array = as_floats(values)
    if array.ndim != 1 or len(array) != (n or len(array)) or len(array) < 10:
        expected = f"{n} values" if n else "at least 10 values"
        raise ValueError(f"`{name}` must be a vector of {expected}, but its shape is {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` has NaN or infinite values. Remove those observations.")
    if family is not None and family.is_count and ((array < 0) | (array % 1 != 0)).any():
        raise ValueError(f"`{name}` must hold counts for the family {family.name}. Use another, such as 'gaussian'.")
    return array


class _Setting:
    """The design, which all three fits take alike."""

    def __init__(self, n: int, covariates: Any) -> None:
        frame = pd.DataFrame(covariates).rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
        if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
            raise ValueError("`covariates` must be numeric. Code factors as 0/1, for example with `pd.get_dummies`.")
        columns = {name: _vector(f"covariates[{name}]", values, n) for name, values in frame.items()}
        if redundant := redundant_columns(columns):
            raise ValueError(
                f"The covariates {some(redundant)} are constant, or combinations of the others. "
                "Remove them: the model has its own intercept."
            )
        self.n, self.names, self.design = n, list(columns), Design.standardise(list(columns.values()), n)

    def modality(self, family: Family, offset: ArrayLike | None, name: str) -> Modality:
        return Modality(self.design, family, np.zeros(self.n) if offset is None else _vector(name, offset, self.n))

    def label(self, fit: PairFit, how: Inference, sides: dict[str, Family], mixture: bool) -> Fit:
        record, names = fit.record, parameter_names(sides, self.names, mixture=mixture)
        matrix = self.design.scaling.to_user_scale(len(names))[[name is not None for name in names]]
        index = pd.Index([name for name in names if name is not None])
        estimate = matrix @ layout_of(len(self.design.values)).parameters(record)[: len(names)]
        variances = np.full((len(names), len(names)), np.nan) if fit.covariance is None else fit.covariance
        with np.errstate(all="ignore"):
            covariance = matrix @ np.minimum(variances, 1e300) @ matrix.T
            error = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
        reach = how.quantile * error
        table = pd.DataFrame(
            {
                "estimate": estimate,
                "std_error": error,
                "ci_low": estimate - reach,
                "ci_high": estimate + reach,
                "p_value": 2 * stats.norm.sf(np.abs(estimate / error)),
            },
            index,
        )
        if mixture:
            # π = 0 is on the edge of the model, where a Wald test means nothing.
            table.loc["pi"] = expit(table.loc["logit_pi"])
            table.loc["pi", ["std_error", "p_value"]] = (error[-1] * expit(estimate[-1]) * expit(-estimate[-1]), np.nan)
        return Fit(
            Status(int(record[fields.STATUS])).label,
            estimate=float(record[fields.ESTIMATE]),
            std_error=float(record[fields.STD_ERROR]),
            ci_low=float(record[fields.CI_LOW]),
            ci_high=float(record[fields.CI_HIGH]),
            p_value=float(2 * stats.norm.sf(abs(record[fields.Z]))),
            log_likelihood=float(record[fields.LOG_LIKELIHOOD]),
            n_iter=int(np.nan_to_num(record[fields.N_ITER])),
            coefficients=table,
            covariance=pd.DataFrame(covariance, index, index),
            posterior=np.full(self.n, np.nan) if fit.posterior is None else fit.posterior,
        )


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
    sides = {
        "outcome": Family.resolve(family, size=nb_size, variance=variance),
        "proxy": Family.resolve(proxy_family, size=proxy_nb_size, variance=proxy_variance),
    }
    y = _vector("outcome", outcome, family=sides["outcome"])
    counts = _vector("proxy", proxy, len(y), sides["proxy"])
    setting = _Setting(len(y), covariates)
    model = Model(
        setting.modality(sides["outcome"], offset, "offset"),
        setting.modality(sides["proxy"], proxy_offset, "proxy_offset"),
    )
    how = make_inference(model.gene, alpha, se, guard=method == "newton" and not exact)
    with np.errstate(all="ignore"):
        if method == "newton":
            fitted = fit_pair(model, y, counts, fit_guide(model.grna, counts)[0], how)
        else:
            random = np.random.default_rng(rng)
            fitted = fit_em(model, y, counts, how, accelerated=method != "em", n_starts=n_starts, rng=random)
    return setting.label(fitted, how, sides, mixture=True)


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
    counts = _vector("proxy", proxy, family=resolved)
    setting = _Setting(len(counts), covariates)
    modality = setting.modality(resolved, offset, "offset")
    how = make_inference(modality, alpha, "louis", guard=False)
    with np.errstate(all="ignore"):
        guide, posterior = fit_guide(modality, counts)
        fitted = no_fit(modality, guide.status)
        if guide.separates and guide.solution is not None and guide.null is not None:
            problem = modality.mixture(counts)
            problem.posterior[:] = posterior
            fitted = conclude(problem, guide.solution, np.r_[guide.null, guide.solution.theta[LOGIT_PI]], how)
    return setting.label(fitted, how, {"proxy": resolved}, mixture=True)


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
    y = _vector("outcome", outcome, family=resolved)
    marks = _vector("labels", labels, len(y))
    if not np.isin(marks, (0, 1)).all():
        raise ValueError("`labels` must be 0 or 1. For counts, use `fit`, or compare them with a threshold.")
    setting = _Setting(len(y), covariates)
    modality = setting.modality(resolved, offset, "offset")
    how = make_inference(modality, alpha, se, guard=False)
    with np.errstate(all="ignore"):
        fitted = fit_labels(modality, y, marks, how)
    return setting.label(fitted, how, {"outcome": resolved}, mixture=False)
