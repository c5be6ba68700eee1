"""The covariates of a fit: as one dense matrix, or with the batch kept apart so that its levels cost nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from .._arrays import incidence
from .._runtime._jit import kernel
from .._types import Array, Floats, Indices, Marks
from ._record import Layout, layout_of

#: Cells that the paper's solver takes at a time. Their rows stay in the processor's cache, and the last block is padded
#: with weightless cells so that every loop has a length that the compiler knows.
BLOCK = 128


def is_indicator(column: Array) -> bool:
    return column.dtype == bool or bool(((column == 0) | (column == 1)).all())


def redundant_columns(columns: Mapping[str, Array]) -> list[str]:
    """The columns that are constant, or combinations of earlier ones."""
    if not columns:
        return []
    arrays = list(columns.values())
    n, marks = len(arrays[0]), np.array([is_indicator(values) for values in arrays])
    means, gram = np.zeros(len(arrays)), np.zeros((len(arrays), len(arrays)))
    indicators = incidence([np.flatnonzero(arrays[j]) for j in np.flatnonzero(marks)], n)
    means[marks], means[~marks] = np.diff(indicators.indptr) / n, [arrays[j].mean() for j in np.flatnonzero(~marks)]
    centred = np.array([arrays[j] - means[j] for j in np.flatnonzero(~marks)]).reshape(-1, n)
    gram[np.ix_(marks, marks)] = (indicators @ indicators.T).toarray() - n * np.outer(means[marks], means[marks])
    gram[np.ix_(marks, ~marks)] = indicators @ centred.T
    gram[np.ix_(~marks, marks)] = gram[np.ix_(marks, ~marks)].T
    gram[np.ix_(~marks, ~marks)] = centred @ centred.T
    floor, kept = 1e-9 * np.diag(gram) + 1e-20 * n * means**2, np.arange(len(arrays))
    while len(kept):
        # A pivot is what is left of a column after the earlier ones. Those beyond a failure mean nothing.
        factor, failed = dpotrf(gram[np.ix_(kept, kept)], lower=True)
        is_bad = (np.diag(factor) ** 2 <= floor[kept]) | (np.arange(1, len(kept) + 1) == failed)
        if not is_bad.any():
            break
        kept = np.delete(kept, is_bad.argmax())
    return np.delete(np.array(list(columns), object), kept).tolist()


class Scaling(NamedTuple):
    """How each column, the intercept first, was centred and scaled so that the solvers are well conditioned."""

    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, columns: Sequence[Array]) -> "Scaling":
        """Indicators stay 0/1, since the kernels skip their zeros."""
        moments = [(0.0, 1.0) if is_indicator(own) else (own.mean(), own.std() or 1.0) for own in columns]
        return cls(*np.array([(0.0, 1.0), *moments]).T.copy())

    @property
    def uncentre(self) -> Floats:
        """The combination of internal coefficients that is the intercept on the user's scale."""
        return np.r_[1.0, -self.centre[1:] / self.scale[1:]]

    def to_user_scale(self, n_parameters: int) -> Floats:
        """The matrix that takes internal parameters to those of the covariates as given."""
        matrix, layout = np.eye(n_parameters), layout_of(len(self.scale))
        for start in range(0, n_parameters - 1, layout.block):
            block = slice(start, start + layout.n_columns)
            matrix[block, block] = np.diag(1 / self.scale)
            matrix[start, block] = self.uncentre
        return matrix


@kernel
def find_present(design: Floats) -> Marks:
    n_columns, n = design.shape
    present = np.zeros(((n + BLOCK - 1) // BLOCK, n_columns), np.bool_)
    for block in range(len(present)):
        for j in range(n_columns):
            for i in range(block * BLOCK, min(n, (block + 1) * BLOCK)):
                if design[j, i] != 0.0:
                    present[block, j] = True
                    break
    return present


class Design(NamedTuple):
    """Scaled covariates behind an intercept."""

    #: Columns × cells.
    values: Floats
    present: Marks
    scaling: Scaling

    @classmethod
    def standardise(cls, columns: Sequence[Array], n_cells: int) -> "Design":
        return BatchDesign.standardise(columns, np.arange(n_cells)).dense()

    def take(self, cells: Indices) -> "Design":
        values = self.values.take(cells, axis=1)
        return Design(values, find_present(values), self.scaling)


def longest_factor(columns: Sequence[Array], n_cells: int) -> tuple[Indices, Indices]:
    """The longest run of indicators of which no cell has two, and each cell's place in it from 1, or 0."""
    best, codes, start = (np.arange(0), np.zeros(n_cells, np.uint32)), np.zeros(n_cells, np.uint32), 0
    for j, column in enumerate(columns):
        cells = np.flatnonzero(column) if is_indicator(column) else None
        if cells is None or codes[cells].any():
            codes, start = np.zeros(n_cells, np.uint32), j + (cells is None)
        if cells is not None:
            codes[cells] = j - start + 1
            best = (np.arange(start, j + 1), codes) if j - start + 1 > len(best[0]) else best
    return best


@dataclass(frozen=True)
class BatchDesign:
    """The same columns as a `Design`. The factor with the most levels is the batch, and is kept as codes."""

    #: 0 for the reference level.
    batch: Indices
    #: The other columns × cells, scaled.
    others: Floats
    #: Where the batch's levels, the intercept standing for the first, and the other columns sit among all columns.
    batch_columns: Indices
    other_columns: Indices
    scaling: Scaling

    @classmethod
    def standardise(cls, columns: Sequence[Array], order: Indices) -> "BatchDesign":
        """The design of the cells in the given order."""
        levels, codes = longest_factor(columns, len(order))
        rest = np.setdiff1d(np.arange(len(columns)), levels)
        ordered = {j: columns[j][order] for j in rest}
        scaling = Scaling.of([ordered.get(j, np.ones(0, bool)) for j in range(len(columns))])
        others = np.array([(ordered[j] - scaling.centre[j + 1]) / scaling.scale[j + 1] for j in rest], float)
        return cls(codes[order], others.reshape(-1, len(order)), np.r_[0, levels + 1], rest + 1, scaling)

    @property
    def n_batches(self) -> int:
        return len(self.batch_columns)

    @property
    def layout(self) -> Layout:
        return layout_of(len(self.scaling.centre))

    def extended(self, terms: Mapping[str, Floats]) -> tuple["BatchDesign", list[str]]:
        """With further columns, less those that it all but has, and the names of the ones that it took.

        They count from their means, so the intercept stays that of a typical cell.
        """
        design, names = self, []
        for name, values in terms.items():
            sizes = np.maximum(np.bincount(self.batch), 1)
            *before, own = (v - (np.bincount(self.batch, v) / sizes)[self.batch] for v in (*design.others, values))
            known = np.reshape(before, (-1, len(own)))
            own -= np.linalg.lstsq(known @ known.T, known @ own)[0] @ known
            if own.var() > 1e-4 * values.var() + 1e-12:
                scaling = Scaling(np.r_[design.scaling.centre, 0], np.r_[design.scaling.scale, values.std()])
                others = np.vstack([design.others, (values - values.mean()) / values.std()])
                place = len(scaling.scale) - 1
                design = replace(
                    design, others=others, other_columns=np.r_[design.other_columns, place], scaling=scaling
                )
                names.append(name)
        return design, names

    def dense(self) -> Design:
        values = np.zeros((self.layout.n_columns, len(self.batch)))
        values[self.batch_columns[self.batch], np.arange(len(self.batch))] = 1.0
        values[0], values[self.other_columns] = 1.0, self.others
        return Design(values, find_present(values), self.scaling)

    def products(self, values: Floats) -> Floats:
        """Each column's inner product with `values`."""
        products = np.empty(self.layout.n_columns)
        products[self.batch_columns] = np.bincount(self.batch, values, self.n_batches)
        products[0], products[self.other_columns] = values.sum(), self.others @ values
        return products

    def groups(self) -> Indices:
        """A code for each group of cells that agree in all 0/1 columns."""
        codes = self.batch.astype(np.int64)
        for column in filter(is_indicator, self.others):
            codes = np.unique(2 * codes + (column > 0), return_inverse=True)[1]
        return codes
