"""The covariates of a fit: as one dense matrix, or with the batch kept apart so that its levels cost nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from .._arrays import incidence
from .._jit import kernel
from .._types import Array, Floats, Indices, Marks
from ._record import Layout, layout_of

#: Cells that the paper's solver takes at a time. Their rows stay in the processor's cache, and the last block is padded
#: with weightless cells so that every loop has a length that the compiler knows.
BLOCK = 128
#: A column is redundant if the earlier ones leave at most this share of its variance.
_REDUNDANT = 1e-9
#: A column is constant if its variance is at most this share of its squared mean, which is what rounding leaves.
_ROUNDING = 1e-20
#: A further term joins a design only if the design leaves more than this share of its variance.
_NEW_VARIANCE = 1e-4


def is_indicator(column: Array) -> bool:
    return column.dtype == bool or bool(((column == 0) | (column == 1)).all())


def _centred_products(columns: Sequence[Array]) -> tuple[Floats, Floats]:
    """The columns' means, and their inner products about those. Indicators stay sparse, since there may be many."""
    n_cells = len(columns[0])
    is_binary = np.array([is_indicator(column) for column in columns])
    binary = np.flatnonzero(is_binary).tolist()
    continuous = np.flatnonzero(~is_binary).tolist()

    indicators = incidence([np.flatnonzero(columns[j]) for j in binary], n_cells)
    shares = np.diff(indicators.indptr) / n_cells
    means = np.zeros(len(columns))
    means[binary] = shares
    means[continuous] = [columns[j].mean() for j in continuous]
    centred = np.array([columns[j] - means[j] for j in continuous]).reshape(-1, n_cells)

    mixed = indicators @ centred.T
    gram = np.zeros((len(columns), len(columns)))
    gram[np.ix_(binary, binary)] = (indicators @ indicators.T).toarray() - n_cells * np.outer(shares, shares)
    gram[np.ix_(binary, continuous)] = mixed
    gram[np.ix_(continuous, binary)] = mixed.T
    gram[np.ix_(continuous, continuous)] = centred @ centred.T
    return means, gram


def redundant_columns(columns: Mapping[str, Array]) -> list[str]:
    """The columns that are constant, or combinations of earlier ones.

    A squared pivot of the Cholesky factor is the sum of squares that is left of a column after the earlier ones.
    """
    if not columns:
        return []
    arrays = list(columns.values())
    means, gram = _centred_products(arrays)
    floor = _REDUNDANT * np.diag(gram) + _ROUNDING * len(arrays[0]) * means**2
    kept = np.arange(len(arrays))
    while len(kept):
        factor, failed_at = dpotrf(gram[np.ix_(kept, kept)], lower=True)
        is_redundant = np.diag(factor) ** 2 <= floor[kept]
        if failed_at > 0:
            # LAPACK counts from 1.
            is_redundant[failed_at - 1] = True
        if not is_redundant.any():
            break
        # The pivots beyond the first redundant column mean nothing.
        kept = np.delete(kept, is_redundant.argmax())
    return np.delete(np.array(list(columns), object), kept).tolist()


class Scaling(NamedTuple):
    """How each column, the intercept first, was centred and scaled so that the solvers are well conditioned."""

    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, columns: Sequence[Array]) -> "Scaling":
        """Each column's mean and standard deviation. Indicators stay 0/1, since the kernels skip their zeros."""
        centre = np.zeros(len(columns) + 1)
        scale = np.ones(len(columns) + 1)
        for place, column in enumerate(columns, start=1):
            if not is_indicator(column):
                centre[place] = column.mean()
                scale[place] = column.std() or 1.0
        return cls(centre, scale)

    @property
    def uncentre(self) -> Floats:
        """The combination of internal coefficients that is the intercept on the user's scale."""
        return np.r_[1.0, -self.centre[1:] / self.scale[1:]]

    def to_user_scale(self, n_parameters: int) -> Floats:
        """The matrix that takes internal parameters to those of the covariates as given."""
        layout = layout_of(len(self.scale))
        matrix = np.eye(n_parameters)
        for intercept in range(0, n_parameters - 1, layout.block):
            coefficients = slice(intercept, intercept + layout.n_columns)
            matrix[coefficients, coefficients] = np.diag(1 / self.scale)
            matrix[intercept, coefficients] = self.uncentre
        return matrix


@kernel
def find_present(design: Floats) -> Marks:
    """Block × column: whether the column has a value other than zero in that block of cells."""
    n_columns, n_cells = design.shape
    n_blocks = (n_cells + BLOCK - 1) // BLOCK
    present = np.zeros((n_blocks, n_columns), np.bool_)
    for block in range(n_blocks):
        for column in range(n_columns):
            for cell in range(block * BLOCK, min(n_cells, (block + 1) * BLOCK)):
                if design[column, cell] != 0.0:
                    present[block, column] = True
                    break
    return present


class Design(NamedTuple):
    """An intercept, and then the scaled covariates."""

    #: Columns × cells.
    values: Floats
    #: See `find_present`.
    present: Marks
    scaling: Scaling

    @classmethod
    def standardise(cls, columns: Sequence[Array], n_cells: int) -> "Design":
        return BatchDesign.standardise(columns, np.arange(n_cells)).dense()

    def take(self, cells: Indices) -> "Design":
        values = self.values.take(cells, axis=1)
        return Design(values, find_present(values), self.scaling)


def longest_factor(columns: Sequence[Array], n_cells: int) -> tuple[Indices, Indices]:
    """The longest run of indicators of which no cell has two, and each cell's place in it from 1, or 0 for none."""
    longest_run = np.arange(0)
    longest_codes = np.zeros(n_cells, np.uint32)
    run_start = 0
    codes = np.zeros(n_cells, np.uint32)
    for place, column in enumerate(columns):
        if not is_indicator(column):
            run_start = place + 1
            codes = np.zeros(n_cells, np.uint32)
            continue
        cells = np.flatnonzero(column)
        if codes[cells].any():
            run_start = place
            codes = np.zeros(n_cells, np.uint32)
        run_length = place - run_start + 1
        codes[cells] = run_length
        if run_length > len(longest_run):
            longest_run = np.arange(run_start, place + 1)
            longest_codes = codes
    return longest_run, longest_codes


@dataclass(frozen=True)
class BatchDesign:
    """The same columns as a `Design`. The factor with the most levels is the batch, and is kept as codes."""

    #: Each cell's level, with 0 for the reference level.
    batch: Indices
    #: The other columns × cells, scaled.
    others: Floats
    #: Where the batch's levels sit among all columns. The intercept stands for the reference level.
    batch_columns: Indices
    #: Where the other columns sit.
    other_columns: Indices
    scaling: Scaling

    @classmethod
    def standardise(cls, columns: Sequence[Array], order: Indices) -> "BatchDesign":
        """The design of the cells in the given order."""
        levels, codes = longest_factor(columns, len(order))
        rest = np.setdiff1d(np.arange(len(columns)), levels)
        ordered = {j: columns[j][order] for j in rest}
        # The batch's columns are not scaled, so an empty indicator can stand for each.
        level_stand_in = np.ones(0, bool)
        scaling = Scaling.of([ordered.get(j, level_stand_in) for j in range(len(columns))])
        others = np.array([(ordered[j] - scaling.centre[j + 1]) / scaling.scale[j + 1] for j in rest], float)
        return cls(
            batch=codes[order],
            others=others.reshape(-1, len(order)),
            batch_columns=np.r_[0, levels + 1],
            other_columns=rest + 1,
            scaling=scaling,
        )

    @property
    def n_batches(self) -> int:
        return len(self.batch_columns)

    @property
    def layout(self) -> Layout:
        return layout_of(len(self.scaling.centre))

    def extended(self, terms: Mapping[str, Floats]) -> tuple["BatchDesign", list[str]]:
        """The design with those of the terms that it does not already explain, and their names.

        The terms are measured from their means, so the intercept stays that of a typical cell.
        """
        design = self
        added = []
        for name, values in terms.items():
            if design._residual(values).var() > _NEW_VARIANCE * values.var() + 1e-12:
                design = design._with_column(values)
                added.append(name)
        return design, added

    def _residual(self, values: Floats) -> Floats:
        """What least squares on the design leaves of the values."""
        batch_sizes = np.maximum(np.bincount(self.batch), 1)

        def within_batches(column: Floats) -> Floats:
            batch_means = np.bincount(self.batch, column) / batch_sizes
            return column - batch_means[self.batch]

        others = np.reshape([within_batches(column) for column in self.others], (-1, len(values)))
        residual = within_batches(values)
        coefficients, *_ = np.linalg.lstsq(others @ others.T, others @ residual)
        residual -= coefficients @ others
        return residual

    def _with_column(self, values: Floats) -> "BatchDesign":
        deviation = values.std()
        return replace(
            self,
            others=np.vstack([self.others, (values - values.mean()) / deviation]),
            other_columns=np.r_[self.other_columns, len(self.scaling.scale)],
            scaling=Scaling(centre=np.r_[self.scaling.centre, 0], scale=np.r_[self.scaling.scale, deviation]),
        )

    def dense(self) -> Design:
        n_cells = len(self.batch)
        values = np.zeros((self.layout.n_columns, n_cells))
        values[self.batch_columns[self.batch], np.arange(n_cells)] = 1.0
        values[0] = 1.0
        values[self.other_columns] = self.others
        return Design(values, find_present(values), self.scaling)

    def products(self, values: Floats) -> Floats:
        """Each column's inner product with `values`."""
        products = np.empty(self.layout.n_columns)
        products[self.batch_columns] = np.bincount(self.batch, values, self.n_batches)
        products[0] = values.sum()
        products[self.other_columns] = self.others @ values
        return products

    def groups(self) -> Indices:
        """A code for each group of cells that agree in all 0/1 columns."""
        codes = self.batch.astype(np.int64)
        for column in filter(is_indicator, self.others):
            # The indicator becomes the lowest bit, and the codes are numbered afresh so that they stay small.
            _, codes = np.unique(2 * codes + (column > 0), return_inverse=True)
        return codes
