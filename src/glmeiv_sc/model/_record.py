"""The one layout of a fit's parameters, and of the row of numbers that holds its result."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ._status import Status

#: A record is these numbers, then its parameters, then their standard errors. Checkpoints store records.
FIELDS = (
    "status",
    "estimate",
    "std_error",
    "ci_low",
    "ci_high",
    "z",
    "null_error",
    "n_perturbed",
    "n_cells",
    "log_likelihood",
    "n_iter",
    "profiled",
    "gene_only",
    "inflation",
)
STATUS, ESTIMATE, STD_ERROR, CI_LOW, CI_HIGH, Z, NULL_ERROR = range(7)
N_PERTURBED, N_CELLS, LOG_LIKELIHOOD, N_ITER, PROFILED, GENE_ONLY, INFLATION, N_FIELDS = range(7, 15)


class Layout(NamedTuple):
    """The gene's coefficients, effect and log dispersion; the same three for the guide; and the logit of π."""

    #: With the intercept.
    n_columns: int

    @property
    def gene_effect(self) -> int:
        return self.n_columns

    @property
    def gene_dispersion(self) -> int:
        return self.n_columns + 1

    @property
    def grna_start(self) -> int:
        return self.n_columns + 2

    @property
    def grna_effect(self) -> int:
        return 2 * self.n_columns + 2

    @property
    def logit_pi(self) -> int:
        return 2 * self.n_columns + 4

    @property
    def size(self) -> int:
        return 2 * self.n_columns + 5

    def blank_records(self, n: int, status: Status) -> Array:
        records = np.full((n, N_FIELDS + 2 * self.size), np.nan)
        records[:, STATUS] = status
        return records

    def parameters(self, records: Array) -> Array:
        return records[..., N_FIELDS : N_FIELDS + self.size]

    def errors(self, records: Array) -> Array:
        return records[..., N_FIELDS + self.size :]


def fields(records: Array) -> dict[str, Array]:
    """Views of the records' fields, by name."""
    return {name: records[..., k] for k, name in enumerate(FIELDS)}
