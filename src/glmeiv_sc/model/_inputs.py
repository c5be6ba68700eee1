"""The arrays that a user gives, checked and put in the form that the solver takes."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._messages import some
from .._statistics._design import Design, redundant_columns
from .._statistics._families import Family
from .._statistics._solver._modality import Modality, as_floats
from .._types import Floats

_MIN_OBSERVATIONS = 10


def checked_vector(name: str, values: ArrayLike, length: int | None = None, family: Family | None = None) -> Floats:
    """The argument called `name` as finite floats, which must be counts if the family is one of counts."""
    array = as_floats(values)
    is_vector = array.ndim == 1 and len(array) >= _MIN_OBSERVATIONS
    if not is_vector or (length is not None and len(array) != length):
        expected = f"at least {_MIN_OBSERVATIONS}" if length is None else length
        raise ValueError(f"`{name}` must be a vector of {expected} values, but its shape is {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` has NaN or infinite values. Remove those observations.")
    if family is not None and family.is_count and ((array < 0) | (array % 1 != 0)).any():
        raise ValueError(f"`{name}` must hold counts for the family {family.name}. Use another, such as 'gaussian'.")
    return array


class Covariates:
    """The covariates' names and their design, which all three fits take alike."""

    def __init__(self, covariates: Any, n_observations: int) -> None:
        frame = pd.DataFrame(covariates).rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
        if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
            raise ValueError("`covariates` must be numeric. Code factors as 0/1, for example with `pd.get_dummies`.")
        columns = {
            name: checked_vector(f"covariates[{name}]", values, n_observations) for name, values in frame.items()
        }
        redundant = redundant_columns(columns)
        if redundant:
            raise ValueError(
                f"The covariates {some(redundant)} are constant, or combinations of the others. "
                "Remove them: the model has its own intercept."
            )
        self.n_observations = n_observations
        self.names = list(columns)
        self.design = Design.standardise(list(columns.values()), n_observations)

    def modality(self, family: Family, offset: ArrayLike | None, offset_name: str) -> Modality:
        """One response's GLM on these covariates."""
        if offset is None:
            offset = np.zeros(self.n_observations)
        return Modality(self.design, family, checked_vector(offset_name, offset, self.n_observations))
