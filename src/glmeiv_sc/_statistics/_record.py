"""The layout of a fit's parameters, and of the record: the row of numbers in which the paper's solver reports.

A record is one array of floats, so that compiled code can fill it. The estimator turns records into `Effects`.
"""

from typing import NamedTuple

import numpy as np

from .._jit import scalar
from .._types import Floats
from ._status import Status

#: A record is these numbers, then its parameters, then their standard errors. `Effects` describes the numbers.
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

    #: The design's columns, with the intercept.
    n_columns: int
    #: The places of the effect and of the log dispersion within a block.
    effect: int
    dispersion: int
    #: The length of a block.
    block: int
    #: The place of the guide's effect in a joint fit.
    grna_effect: int
    #: The length of a joint fit.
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
    return Layout(
        n_columns=n_columns,
        effect=n_columns,
        dispersion=n_columns + 1,
        block=block,
        grna_effect=block + n_columns,
        size=2 * block + 1,
    )


def fields_of(records: Floats) -> dict[str, Floats]:
    """Views of the records' fields, by name."""
    return {name: records[..., place] for place, name in enumerate(FIELDS)}
