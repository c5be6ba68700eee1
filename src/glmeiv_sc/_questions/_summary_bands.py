"""Curves that summarise many pairs, genes or simulations, each with a band for its spread or its error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._statistics._significance import in_log2
from .._types import Floats

#: A 95% interval reaches this many standard errors to each side.
_Z_95 = 1.96


class Band(NamedTuple):
    x: Floats
    middle: Floats
    low: Floats
    high: Floats


def _band(*, x: pd.Series | pd.Index, middle: pd.Series, low: pd.Series, high: pd.Series) -> Band:
    return Band(x=x.to_numpy(float), middle=middle.to_numpy(float), low=low.to_numpy(float), high=high.to_numpy(float))


def margin_of_error(standard_error: pd.Series) -> pd.Series:
    """Half the width of a 95% normal interval."""
    return _Z_95 * standard_error


def log2_of(fold_change: pd.Series) -> pd.Series:
    return in_log2(np.log(fold_change))


def effect_by_background(rows: pd.DataFrame) -> Band:
    """One pair's log₂ fold change and interval, from one method's rows of `tl.contamination`."""
    return _band(
        x=rows["level"],
        middle=log2_of(rows["fold_change"]),
        low=log2_of(rows["fold_change_low"]),
        high=log2_of(rows["fold_change_high"]),
    )


def change_by_background(rows: pd.DataFrame) -> Band:
    """The median and the quartiles, over pairs, of the relative estimate change."""
    changes = rows.groupby("level")["rec"]
    median = changes.quantile(0.5)
    return _band(x=median.index, middle=median, low=changes.quantile(0.25), high=changes.quantile(0.75))


def coverage_by_background(rows: pd.DataFrame) -> Band:
    """The mean coverage over pairs, with its 95% interval."""
    coverages = rows.groupby("level")["coverage"]
    mean = coverages.mean()
    margin = margin_of_error(coverages.sem())
    return _band(x=mean.index, middle=mean, low=(mean - margin).clip(0, 1), high=(mean + margin).clip(0, 1))


def cells_needed_by_expression(genes: pd.DataFrame, most_cells: float) -> Band:
    """The median, and the 10th and 90th percentiles, of the cells needed, for each doubling of mean expression.

    `genes` are rows of `tl.power` at one fold change. A bin has no x if nine in ten of its genes need more than
    `most_cells`.
    """
    doubling = np.floor(np.log2(genes["mean_expression"]))
    # No quantile can be interpolated toward infinity, so a need that cannot be met becomes merely a very large one.
    needed = genes["cells_needed"].clip(upper=100 * most_cells).groupby(doubling)
    low = needed.quantile(0.1)
    expression = genes["mean_expression"].groupby(doubling).median()
    return _band(x=expression.where(low <= most_cells), middle=needed.quantile(0.5), low=low, high=needed.quantile(0.9))
