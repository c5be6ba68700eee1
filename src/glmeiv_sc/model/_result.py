"""A fit as the user sees it: named parameters, on the scale of the covariates as they were given."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from .._paper._regression import PairFit
from .._statistics._families import Family
from .._statistics._parameters import parameter_names
from .._statistics._record import fields_of, layout_of
from .._statistics._solver._inference import Inference
from .._statistics._status import Status
from .._types import Floats
from ._inputs import Covariates

#: Stands for an infinite variance in a matrix product, where infinity times zero would spoil the other entries.
_HUGE_VARIANCE = 1e300


@dataclass(frozen=True)
class Fit:
    """A fitted model. Its numbers are NaN unless `status` is `ok`, `anchored` or `boundary`."""

    status: str
    #: The effect on the outcome, or for a mixture on the proxy. It is on the scale of the link.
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


def _wald_table(estimate: Floats, covariance: Floats, quantile: float, names: pd.Index) -> pd.DataFrame:
    variance = np.diag(covariance)
    error = np.sqrt(np.where(variance > 0, variance, np.nan))
    columns = {
        "estimate": estimate,
        "std_error": error,
        "ci_low": estimate - quantile * error,
        "ci_high": estimate + quantile * error,
        "p_value": 2 * stats.norm.sf(np.abs(estimate / error)),
    }
    return pd.DataFrame(columns, names)


def _pi_row(logit_row: pd.Series) -> pd.Series:
    """The row of π, from that of its logit. Its error is π(1 − π) times the logit's."""
    logit_pi = logit_row["estimate"]
    row = expit(logit_row)
    row["std_error"] = logit_row["std_error"] * expit(logit_pi) * expit(-logit_pi)
    # π = 0 is on the edge of the model, where a Wald test means nothing.
    row["p_value"] = np.nan
    return row


def labelled(
    fit: PairFit, covariates: Covariates, inference: Inference, families: dict[str, Family], *, mixture: bool
) -> Fit:
    """The solver's fit as a `Fit`. `families` has each response's family, under the name that its parameters get."""
    names = parameter_names(families, covariates.names, mixture=mixture)
    size = len(names)
    estimated = pd.Index([name for name in names if name is not None])
    to_user_scale = covariates.design.scaling.to_user_scale(size)[[name is not None for name in names]]

    theta = layout_of(len(covariates.design.values)).parameters(fit.record)[:size]
    internal_covariance = np.full((size, size), np.nan) if fit.covariance is None else fit.covariance
    with np.errstate(all="ignore"):
        covariance = to_user_scale @ np.minimum(internal_covariance, _HUGE_VARIANCE) @ to_user_scale.T
    coefficients = _wald_table(to_user_scale @ theta, covariance, inference.quantile, estimated)
    if mixture:
        coefficients.loc["pi"] = _pi_row(coefficients.loc["logit_pi"])

    fields = fields_of(fit.record)
    return Fit(
        status=Status(int(fields["status"])).label,
        estimate=float(fields["estimate"]),
        std_error=float(fields["std_error"]),
        ci_low=float(fields["ci_low"]),
        ci_high=float(fields["ci_high"]),
        p_value=float(2 * stats.norm.sf(abs(fields["z"]))),
        log_likelihood=float(fields["log_likelihood"]),
        n_iter=int(np.nan_to_num(fields["n_iter"])),
        coefficients=coefficients,
        covariance=pd.DataFrame(covariance, index=estimated, columns=estimated),
        posterior=np.full(covariates.n_observations, np.nan) if fit.posterior is None else fit.posterior,
    )
