"""Names and scales of the parameters as users see them."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Floats, Theta
from ._design import Scaling
from ._families import NB, Family


def parameter_names(sides: Mapping[str, Family], covariates: Sequence[str], *, mixture: bool) -> list[str | None]:
    """A name for each place in the parameter vector; None for a dispersion that is not estimated."""
    names: list[str | None] = []
    for side, family in sides.items():
        dispersion = f"{side}:log_size" if family.code == NB else f"{side}:log_variance"
        reserved = ("intercept", "effect", "log_size", "log_variance")
        terms = ["intercept", *(f"{name}_" if name in reserved else name for name in covariates), "effect"]
        names += [*(f"{side}:{term}" for term in terms), dispersion if family.dispersion is None else None]
    return [*names, "logit_pi"] if mixture else names


def to_user_scale(theta: Theta, errors: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
    """Convert rows of records' parameters and errors, whose intercepts' errors are converted already."""
    matrix = scaling.to_user_scale(theta.shape[1])
    # A parameter that a model lacks is NaN, and must not spoil the others.
    return np.where(np.isnan(theta), np.nan, np.nan_to_num(theta) @ matrix.T), errors * np.diag(matrix)


def from_user_scale(estimate: Floats, scaling: Scaling) -> Theta:
    return np.linalg.solve(scaling.to_user_scale(len(estimate)), estimate)
