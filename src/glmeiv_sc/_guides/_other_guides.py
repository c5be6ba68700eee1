"""The methods that weigh a guide against the cell's others, on counts that are drawn again for several targets."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from .._screen._library import GuideSet
from .._statistics import _rules as rules
from .._types import Floats, Indices, Marks
from ._methods import DEFAULT_FRACTION
from ._pooled._model import fit_pooled
from ._pooled._on_screen import PooledModel

#: A heavy background leaves no zeros, so the counts of a large library could not all be drawn.
_MOST_DRAWN = 30


class OtherGuides:
    """All guides but one target's, in some cells.

    The commonest other targets are drawn as that one is, each as one guide. The rest keep their real counts.
    """

    METHODS = ("pooled", "fraction", "max")

    def __init__(self, model: PooledModel, posterior: sparse.csr_matrix, group: GuideSet, grna_rows: Indices) -> None:
        cells = pd.Index(model.cells.grna_rows).get_indexer(grna_rows)
        counts = model.counts[cells]
        calls = (posterior[grna_rows] >= 0.5).tocsc()
        n_called = calls.getnnz(axis=0)
        library = model.inputs.library
        others = [sorted(set(guides) - set(group)) for guides in (*library.targeting.values(), library.controls)]
        carried = [guides for guides in others if n_called[guides].sum() >= rules.MIN_CELLS]
        drawn = sorted(carried, key=lambda guides: -n_called[guides].sum())[:_MOST_DRAWN]
        self._carriers = [calls[:, guides].getnnz(axis=1) > 0 for guides in drawn]
        self._kept = counts[:, np.setdiff1d(np.arange(counts.shape[1]), np.concatenate([group, *drawn]))]
        self._unseen_umis = model.depth[cells] - np.ravel(counts.sum(axis=1))
        self._covariates = model.covariates.take(cells)
        _, self._batch = np.unique(model.groups[cells], return_inverse=True)
        #: The target's column, among those that are drawn. They keep their order, which settles a tie.
        self._place = sum(guides[0] < min(group) for guides in drawn)

    def beside(self, counts: Floats, draw: Callable[[Marks], Floats]) -> sparse.csr_matrix:
        """Cells × guides, with the target's `counts`. `draw` gives a target's counts from its carriers."""
        columns = [draw(is_carrier) for is_carrier in self._carriers]
        columns.insert(self._place, counts)
        matrix = sparse.hstack([sparse.csr_matrix(np.transpose(columns)), self._kept], format="csr", dtype=np.float32)
        matrix.sort_indices()
        return matrix

    def call(self, method: str, matrix: sparse.csr_matrix) -> Marks:
        """The cells in which one of the `METHODS` calls the target, in a matrix from `beside`."""
        counts = matrix[:, self._place].toarray()[:, 0]
        has_umis = counts > 0
        depth = self._unseen_umis + np.ravel(matrix.sum(axis=1))
        if method == "fraction":
            return has_umis & (counts >= DEFAULT_FRACTION * depth)
        if method == "max":
            return has_umis & (np.ravel(matrix.argmax(axis=1)) == self._place)
        fit = fit_pooled(matrix, depth, self._covariates, self._batch)
        is_called = np.zeros(len(counts), bool)
        if fit is not None:
            is_called[has_umis] = fit.posterior[matrix.indices == self._place] >= 0.5
        return is_called
