"""The one layout of a fit's parameters, and of the row of numbers that holds its result."""

from typing import NamedTuple

import numpy as np

from .._runtime._jit import scalar
from .._types import Floats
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
#: A mixture's parameters end with the logit of π, whether it has one response or two.
LOGIT_PI = -1


class Layout(NamedTuple):
    """A block of parameters for each response: the coefficients, the effect and the log dispersion.

    A joint fit has the gene's block, the guide's, and the logit of π. A fit of one response starts with its own.
    """

    #: With the intercept.
    n_columns: int
    #: Places within a block, and its length.
    effect: int
    dispersion: int
    block: int
    #: A place in a joint fit, and its length.
    grna_effect: int
    size: int

    @property
    def mixture_size(self) -> int:
        """The length of a mixture of one response."""
        return self.block + 1

    def blank_records(self, n: int, status: Status) -> Floats:
        records = np.full((n, N_FIELDS + 2 * self.size), np.nan)
        records[:, STATUS] = status
        return records

    def parameters(self, records: Floats) -> Floats:
        return records[..., N_FIELDS : N_FIELDS + self.size]

    def errors(self, records: Floats) -> Floats:
        return records[..., N_FIELDS + self.size :]


@scalar
def layout_of(n_columns: int) -> Layout:
    block = n_columns + 2
    return Layout(n_columns, n_columns, n_columns + 1, block, block + n_columns, 2 * block + 1)


def fields(records: Floats) -> dict[str, Floats]:
    """Views of the records' fields, by name."""
    return {name: records[..., k] for k, name in enumerate(FIELDS)}
