"""Guide calls against a reference, cell by cell."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._screen._assignments import MULTIPLE, NONE, cell_labels
from .._screen._library import Library
from .._types import Indices
from ._carried import carried

SEVERAL = "several"
OTHER = "other"


class CellConfusion(NamedTuple):
    #: What is counted in a cell: `"guide"` or `"target"`.
    unit: str
    #: The cells with none, one and several. The calls are the rows, and the reference the columns.
    counts: Indices
    #: Of the cells on the diagonal, those whose guides are the very same.
    n_same: Indices


def confusion_by_cell(library: Library, called: sparse.csc_matrix, true: sparse.csc_matrix) -> CellConfusion:
    unit, (called_units, true_units) = carried(library, called, true)
    rows = np.minimum(called_units.getnnz(axis=1), 2)
    columns = np.minimum(true_units.getnnz(axis=1), 2)
    is_same = (called_units != true_units).getnnz(axis=1) == 0
    counts = np.bincount(3 * rows + columns, minlength=9).reshape(3, 3)
    return CellConfusion(unit, counts, np.bincount(rows[is_same], minlength=3))


class TargetConfusion(NamedTuple):
    #: Cells, by their called target in the rows and the reference's in the columns.
    counts: pd.DataFrame
    n_targets: int
    n_shown: int
    #: The share of all cells that have the same label in both.
    agreement: float


def confusion_by_target(
    library: Library, called: sparse.csc_matrix, true: sparse.csc_matrix, most_rows: int
) -> TargetConfusion:
    """If the rows are too few, they go to the targets with the most disputed cells, and the rest share one."""
    call, reference = (
        pd.Series(cell_labels(calls.tocsr(), library)["assigned_target"], dtype=object) for calls in (called, true)
    )
    is_disputed = call != reference
    rest = [NONE, MULTIPLE]
    n_disputed = pd.concat([is_disputed, is_disputed]).groupby(np.r_[call, reference]).sum().drop(rest, errors="ignore")
    shown = n_disputed.index
    if len(shown) + len(rest) > most_rows:
        rest = [OTHER, *rest]
        shown = n_disputed.nlargest(most_rows - len(rest)).index.sort_values()

    def places(labels: pd.Series) -> Indices:
        """`other` comes right after the shown targets."""
        place_of = dict(zip(shown, range(len(shown)), strict=True)) | {NONE: size - 2, MULTIPLE: size - 1}
        return labels.map(place_of).fillna(len(shown)).to_numpy(int)

    names = [*shown, *rest[:-1], SEVERAL]
    size = len(names)
    counts = np.bincount(size * places(call) + places(reference), minlength=size**2).reshape(size, size)
    return TargetConfusion(pd.DataFrame(counts, names, names), len(n_disputed), len(shown), 1 - is_disputed.mean())
