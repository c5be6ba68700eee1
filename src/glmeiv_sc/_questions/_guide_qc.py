"""The quality of the guide reads and calls, lane by lane."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._comparison._found_design import find_runs
from .._messages import near_matches
from .._screen._design import MAX_LEVELS, CellTable
from .._screen._inputs import Inputs
from .._types import Indices, Marks
from ._carried import carried

#: A lane is odd if it is this many times worse than the others.
_TIMES_WORSE = 2.0
#: A share must also exceed theirs by this much, since the odds of one near 0 or 1 double easily.
_LEAST_EXCESS = 0.05
#: Its cells must also differ by this many standard errors, so that a small lane is not flagged by chance.
_BEYOND_CHANCE = 4.0
#: Of a screen's runs, these are where the guides were captured. Donors or hashtags may be finer.
_LANE = re.compile(r"lane|channel|gem|sub_?lib|barcode suffix", re.IGNORECASE)


class _Measure(NamedTuple):
    """A column of the table, and how it shows a bad lane."""

    column: str
    #: The value of each cell that the column sums up.
    of_cell: str
    fault: str
    number_format: str
    #: A share is bad when high, and anything else when low.
    is_share: bool = False
    #: A share below this spoils no calls, however much lower the other lanes' may be.
    harmless: float = 0.0

    def is_worse(self, own: float, usual: float) -> bool:
        if not self.is_share:
            return own * _TIMES_WORSE < usual
        # By the odds, since a share of 60% cannot double.
        has_higher_odds = own * (1 - usual) > _TIMES_WORSE * usual * (1 - own)
        return has_higher_odds and own > max(usual + _LEAST_EXCESS, self.harmless)


_MEASURES = (
    _Measure("median_guide_umis", "depth", "few guide UMIs", ",.0f"),
    _Measure("moi", "n_guides", "low MOI", ".2f"),
    _Measure("share_none", "has_none", "many cells without a guide", ".0%", is_share=True),
    _Measure("share_multiple", "has_several", "many cells with several guides", ".0%", is_share=True),
    _Measure("background_share", "background_share", "high background", ".1%", is_share=True, harmless=0.1),
)


def _lanes(inputs: Inputs, by: str | None) -> pd.Series:
    """Each cell's lane, under the name of its column."""
    n_cells = inputs.modalities.grna.n_obs
    if by is None:
        runs = find_runs(inputs.modalities)
        if not runs:
            return pd.Series(["all"] * n_cells, name="lane")
        by = next(filter(_LANE.search, runs), runs[0])
    table = CellTable(inputs.modalities, None, np.arange(n_cells))
    lanes = table.column(by) if isinstance(by, str) else None
    if lanes is None:
        raise ValueError(f"`by` is {by!r}, which is not an `obs` column{near_matches(str(by), table.names)}.")
    if lanes.nunique() > MAX_LEVELS:
        raise ValueError(f"`by` is {by!r}, whose {lanes.nunique():,} values are too many to be lanes.")
    return lanes


def _cells(inputs: Inputs, calls: sparse.csc_matrix) -> pd.DataFrame:
    """A row for each cell. Its UMIs are NaN if the screen has only labels or calls."""
    (units,) = carried(inputs.library, calls).matrices
    n_guides = units.getnnz(axis=1)
    cells = pd.DataFrame({"n_guides": n_guides, "has_none": n_guides == 0, "has_several": n_guides > 1}, dtype=float)
    if inputs.is_labelled or inputs.holds_calls:
        return cells.assign(depth=np.nan, umis=np.nan, background=np.nan, background_share=np.nan)
    inputs.guides.require(counts=True)
    by_cell = calls.tocsr()
    called_umis = sparse.csr_matrix((inputs.guides.at(by_cell), by_cell.indices, by_cell.indptr), by_cell.shape)
    cells["depth"] = inputs.grna_depth
    cells["umis"] = inputs.guides.totals.row_sums
    cells["background"] = cells["umis"] - np.ravel(called_umis.sum(axis=1))
    cells["background_share"] = cells["background"] / cells["umis"]
    return cells


def _differs(values: pd.Series, in_lane: Marks) -> bool:
    """Whether a lane's cells rank apart from the rest, by the larger of the two spreads."""
    ranks = values.rank()
    own = ranks[in_lane].dropna()
    rest = ranks[~in_lane].dropna()
    if min(len(own), len(rest)) < 2:
        return False
    error = max(own.std(), rest.std()) * np.sqrt(1 / len(own) + 1 / len(rest))
    return bool(abs(own.mean() - rest.mean()) > _BEYOND_CHANCE * error)


def _faults(table: pd.DataFrame, cells: pd.DataFrame, codes: Indices, lane: int) -> Iterator[str]:
    """A lane is held against the median of the others, and only on the bad side, so that two lanes are enough."""
    for measure in _MEASURES:
        values = table[measure.column].dropna()
        if lane not in values.index or len(values) < 2:
            continue
        own = values[lane]
        usual = values.drop(lane).median()
        if measure.is_worse(own, usual) and _differs(cells[measure.of_cell], codes == lane):
            yield f"{measure.fault} ({own:{measure.number_format}} against {usual:{measure.number_format}})"


def guide_qc(inputs: Inputs, calls: sparse.csc_matrix, by: str | None) -> pd.DataFrame:
    """A row for each lane. The cells that have no lane share the last."""
    lanes = _lanes(inputs, by)
    codes, names = pd.factorize(lanes, sort=True, use_na_sentinel=False)
    cells = _cells(inputs, calls)
    by_lane = cells.groupby(codes)
    table = pd.DataFrame(
        {
            "n_cells": by_lane.size(),
            "median_guide_umis": by_lane["depth"].median(),
            "moi": by_lane["n_guides"].mean(),
            "share_none": by_lane["has_none"].mean(),
            "share_multiple": by_lane["has_several"].mean(),
            "background_share": by_lane["background"].sum() / by_lane["umis"].sum(),
        }
    )
    flags = ["; ".join(_faults(table, cells, codes, lane)) or None for lane in table.index]
    table["flag"] = pd.Categorical(flags)
    table.insert(0, f"obs_{lanes.name}" if lanes.name in table else lanes.name, names)
    return table.reset_index(drop=True)
