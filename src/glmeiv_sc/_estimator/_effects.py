"""The one shape of a result, and the interface of whatever makes one."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from enum import IntEnum
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from .._screen._gene_chunks import Chunk
from .._statistics._status import Status
from .._types import Array, Fields, Floats, Indices, Marks

#: Raise this when a fit of the same data gives other numbers. Results that do not record it are from the first.
ESTIMATOR = 4

#: How brief effects are held. The other fields are float32.
_BRIEF_TYPES = {
    "status": np.int8,
    "profiled": np.int8,
    "gene_only": np.int8,
    "n_iter": np.int16,
    "n_cells": np.int32,
    "z": np.float64,
    "log_likelihood": np.float64,
}


class Detail(IntEnum):
    """How much is kept of each pair. Each level includes those before it."""

    #: The effect and its test, in small types. That is all there is room for with every target against every gene.
    BRIEF = 0
    COEFFICIENTS = 1
    POSTERIORS = 2


def briefly(name: str, values: Array) -> Array:
    """A field in the type that `Detail.BRIEF` holds it in. A count that is unknown becomes 0."""
    kind = _BRIEF_TYPES.get(name, np.float32)
    if np.issubdtype(kind, np.integer):
        values = np.fmax(values, 0)
    return values.astype(kind, order="C")


@dataclass
class Effects:
    """The effects of some pairs. Each field has a value for each pair, which is NaN without an estimate."""

    status: Array
    #: On the scale of the link: for counts, the natural log of the fold change.
    estimate: Floats
    std_error: Floats
    ci_low: Floats
    ci_high: Floats
    #: How many times the model's own error `std_error` is.
    inflation: Floats
    #: 1 where the interval is the profile likelihood's.
    profiled: Array
    #: The test's normal score.
    z: Floats
    #: The error that the estimate would have if there were no effect.
    null_error: Floats
    n_perturbed: Floats
    n_iter: Array
    #: The gene's negative binomial size.
    nb_size: Floats

    # An estimator leaves these out if they are the same for all of a target's genes.
    n_cells: Array | None = None
    #: The share of the cells that carry the target.
    pi: Floats | None = None
    grna_fold_change: Floats | None = None
    log_likelihood: Floats | None = None
    #: 1 where the gene's counts, and not the guide's, tell the cells apart.
    gene_only: Array | None = None

    #: With groups: the test that a pair's effect is the same in all of them.
    p_difference: Floats | None = None
    #: Known only once all pairs are.
    adj_p_value: Floats | None = None
    #: With every target against every gene: each pair's weight there, and 1 where the gene is the target's own.
    adj_weight: Floats | None = None
    is_own_gene: Array | None = None
    #: Where the fields are packed: what `n_perturbed` is for each line's pairs that were left out.
    n_perturbed_unanswered: Floats | None = None

    #: Pairs × parameters, laid out by `Layout`.
    coefficients: Floats | None = None
    coefficient_errors: Floats | None = None
    #: Pairs × the fitted cells.
    posteriors: sparse.csr_matrix | None = None

    @classmethod
    def without_estimates(cls, status: Array, n_perturbed: Floats) -> Self:
        unknown = {field.name: np.full(len(status), np.nan) for field in fields(cls) if field.default is MISSING}
        return cls(**unknown | {"status": status.astype(float), "n_perturbed": n_perturbed})

    def arrays(self) -> Fields:
        """The fields that are present, by name. They are no copies."""
        return {field.name: values for field in fields(self) if (values := getattr(self, field.name)) is not None}

    def take(self, pairs: Indices | Marks | slice) -> Self:
        return type(self)(**{name: values[pairs] for name, values in self.arrays().items()})

    def repeated(self, pairs: Indices) -> Self:
        """As `take`, but quicker where a few pairs that mostly agree are taken many times."""
        taken: dict[str, Any] = {}
        for name, values in self.arrays().items():
            is_constant = len(np.unique(values)) == 1
            taken[name] = np.full(len(pairs), values[0]) if is_constant else values.take(pairs)
        return type(self)(**taken)

    def put(self, pairs: Indices | Marks, other: "Effects") -> None:
        """Replace some pairs' values by those of `other`."""
        for name, values in other.arrays().items():
            getattr(self, name)[pairs] = values

    def withdraw(self, pairs: Marks, status: Status) -> None:
        """Take the estimates from these pairs, and give them a status that says why. They keep their sizes."""
        for name, values in self.arrays().items():
            if name not in ("n_perturbed", "n_cells", "posteriors"):
                values[pairs] = np.nan if values.dtype.kind == "f" else 0
        self.status[pairs] = status
        if self.posteriors is not None:
            self.posteriors.data[pairs.repeat(np.diff(self.posteriors.indptr))] = 0
            self.posteriors.eliminate_zeros()

    def brief(self) -> Self:
        return type(self)(**{name: briefly(name, values) for name, values in self.arrays().items()})

    def widen(self, factor: Floats) -> None:
        """Stretch each pair's error, and its interval about the estimate. The test is the caller's to change."""
        self.ci_low[:] = self.estimate + factor * (self.ci_low - self.estimate)
        self.ci_high[:] = self.estimate + factor * (self.ci_high - self.estimate)
        self.std_error *= factor
        self.inflation *= factor

    @classmethod
    def end_to_end(cls, parts: Sequence["Effects"]) -> Self:
        joined: dict[str, Any] = {}
        for name in parts[0].arrays():
            pieces = [getattr(part, name) for part in parts]
            joined[name] = sparse.vstack(pieces, "csr") if name == "posteriors" else np.concatenate(pieces)
        return cls(**joined)

    def saved(self) -> Fields:
        """As plain arrays, which a checkpoint can hold."""
        arrays = self.arrays()
        if self.posteriors is not None:
            arrays["posteriors"] = self.posteriors.data
            arrays["posterior_cells"] = self.posteriors.indices
            arrays["posterior_starts"] = self.posteriors.indptr
            arrays["posterior_shape"] = np.array(self.posteriors.shape)
        return arrays

    @classmethod
    def loaded(cls, saved: Mapping[str, Array]) -> Self:
        arrays: dict[str, Any] = dict(saved)
        if "posteriors" in arrays:
            entries = arrays["posteriors"], arrays.pop("posterior_cells"), arrays.pop("posterior_starts")
            arrays["posteriors"] = sparse.csr_matrix(entries, tuple(arrays.pop("posterior_shape")))
        return cls(**arrays)


class Estimator(Protocol):
    """Is made for some targets. One estimator may wrap others, which do not know of it."""

    def fit(self, chunk: Chunk) -> Effects:
        """The effects of the chunk's pairs, gene by gene. With groups, a pair has a row for each."""
