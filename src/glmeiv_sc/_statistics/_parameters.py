"""Names and scales of the parameters as users see them."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Floats, Theta
from ._design import Scaling
from ._families import NB, Family

#: A covariate with one of these names gets a trailing underscore.
_RESERVED = ("intercept", "effect", "log_size", "log_variance")


def parameter_names(sides: Mapping[str, Family], covariates: Sequence[str], *, mixture: bool) -> list[str | None]:
    """A name for each place in the parameter vector, or None for a dispersion that is not estimated."""
    covariate_terms = [f"{name}_" if name in _RESERVED else name for name in covariates]
    names: list[str | None] = []
    for side, family in sides.items():
        names += [f"{side}:{term}" for term in ("intercept", *covariate_terms, "effect")]
        if family.dispersion is not None:
            names.append(None)
        elif family.code == NB:
            names.append(f"{side}:log_size")
        else:
            names.append(f"{side}:log_variance")
    if mixture:
        names.append("logit_pi")
    return names


def to_user_scale(theta: Theta, errors: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
    """Rows of parameters and of their errors, for the covariates as they were given.

    An intercept's error depends on covariances, so the solver has converted it already.
    """
    matrix = scaling.to_user_scale(theta.shape[1])
    # A parameter that a model lacks is NaN, and must not spoil the others.
    estimates = np.where(np.isnan(theta), np.nan, np.nan_to_num(theta) @ matrix.T)
    return estimates, errors * np.diag(matrix)


def from_user_scale(estimate: Floats, scaling: Scaling) -> Theta:
    """One fit's parameters, for the centred and scaled covariates that the solvers use."""
    return np.linalg.solve(scaling.to_user_scale(len(estimate)), estimate)
