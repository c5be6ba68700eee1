"""The statistics of a depth that real effects do not move.

A row sum has two faults. One large, variable gene makes it noisy, which weights on the genes mend. And a target that
changes some genes changes every other gene's share, which a common shift for that target's cells mends.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._types import Floats

#: Genes this many standard deviations from the common shift have no say in it.
_OUTLYING = 3.5
#: A shift within this many of its standard errors is taken as none, since removing it would only add noise.
_CHANCE = 3.0
_MIN_CELLS = 10


def gene_weights(means: Floats, factorial_moments: Floats) -> tuple[Floats, Floats]:
    """Each gene's weight in the NB estimate of a cell's depth, and its dispersion.

    `factorial_moments` are the means of y(y − 1) over the cells' relative depths. A gene that dominates the row sums
    looks steadier than it is, so none counts as steadier than the median.
    """
    dispersion = factorial_moments / np.maximum(means, 1e-100) ** 2 - 1
    best = np.argsort(-means, kind="stable")[: max(np.count_nonzero(means >= 1), np.count_nonzero(means) // 10, 10)]
    dispersion = np.maximum(dispersion, max(np.median(dispersion[best]), 0.01))
    return np.maximum(1 / (1 + dispersion * means), 1e-6), dispersion


class Shares(NamedTuple):
    """Groups × genes sums. The last group is the reference, and the others are the targets."""

    observed: Floats
    #: From the cells' depths and batches.
    expected: Floats
    n_cells: Floats
    dispersion: Floats

    def in_parts(self, size: int = 256) -> Iterator["Shares"]:
        """Runs of targets, each with the reference."""
        n_targets = len(self.n_cells) - 1
        for start in range(0, max(n_targets, 1), size):
            rows = np.r_[start : min(start + size, n_targets), -1]
            yield Shares(self.observed[rows], self.expected[rows], self.n_cells[rows], self.dispersion)


def target_shifts(shares: Shares, within_reference: bool, cell_noise: float, unseen: float) -> Floats:
    """The log factor by which most of each target's genes differ from the reference's.

    `within_reference` says that a target's cells are among the reference's, and must be taken out. `cell_noise` is how
    much these genes vary together between cells, and `unseen` is the share of the depth that comes from other genes.
    """
    observed, n = shares.observed[:-1], np.maximum(shares.n_cells[:-1], 1)[:, None]
    reference, reference_expected, n_reference = (
        whole[-1] - within_reference * own
        for whole, own in ((shares.observed, observed), (shares.expected, shares.expected[:-1]), (shares.n_cells, n))
    )
    expected = shares.expected[:-1] * np.maximum(reference, 0.5) / np.maximum(reference_expected, 0.5) + 1e-9
    both = 1 + n / np.maximum(n_reference, 1)
    variance = (1 + shares.dispersion * expected / n) * both
    # The start is the median ratio of the genes with the most counts.
    top = np.argsort(-shares.observed[-1], kind="stable")[: max(observed.shape[1] // 2, 30)]
    factor = np.median((observed[:, top] + 1 / 6) / (expected[:, top] + 1 / 6), axis=1, keepdims=True)
    # Square roots make small counts' residuals symmetric.
    root, unit, quantile = np.sqrt(observed + 0.375), 2 / np.sqrt(variance), int(0.35 * observed.shape[1])
    for step in range(6):
        squares = ((root - np.sqrt(factor * expected + 0.25)) * unit) ** 2
        if step % 3 == 0:
            # A low quantile, since the changed genes would inflate the median.
            spread = np.maximum(np.partition(squares, quantile, axis=1)[:, [quantile]] / 0.206, 1.0)
        weights = np.maximum(1 - squares / (_OUTLYING**2 * spread), 0) ** 2 / variance
        information = (weights * expected).sum(axis=1, keepdims=True) + 1e-9
        factor = ((weights * observed).sum(axis=1, keepdims=True) + 1e-9) / information
    shifts = np.log(factor)[:, 0]
    noise = np.maximum(cell_noise**2 * both / n, unseen * spread / information)[:, 0]
    kept = np.maximum(1 - (_CHANCE**2 * noise / np.maximum(shifts**2, 1e-300)) ** 2, 0)
    return np.where(np.minimum(n, n_reference)[:, 0] >= _MIN_CELLS, shifts * kept, 0.0)


def joint_shifts(marginal: Floats, carried: sparse.csr_matrix) -> Floats:
    """Shifts that add up within a cell, from those of each target against all other cells.

    `carried` is targets × cells. Targets that often share cells would otherwise each be charged with the other's shift.
    """
    moved, shifts = np.flatnonzero(marginal), np.zeros(len(marginal))
    if len(moved):
        members, n_cells = carried[moved], carried.shape[1]
        sizes = members.getnnz(axis=1)
        own = sizes * (1 - sizes / n_cells)

        # The ridge settles what the cells cannot: at low MOI, a shift common to all targets.
        def product(x: Floats) -> Floats:
            return members @ (members.T @ x) - sizes * (sizes @ x) / n_cells + 0.01 * own * x

        shifts[moved] = cg(LinearOperator((len(moved),) * 2, product, dtype=float), 1.01 * own * marginal[moved])[0]
    return shifts
