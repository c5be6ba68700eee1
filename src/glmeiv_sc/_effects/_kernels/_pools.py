"""Adding cells to a `Pool`: first as if their counts were 0, and then what each count changes."""

from typing import NamedTuple

import numpy as np

from ..._jit import scalar
from ..._runtime._lanes import (
    Lanes,
)
from ..._statistics._saddlepoint import Pool


class _Powers(NamedTuple):
    """The sums of the powers 0 to 3 of some residuals."""

    n: Lanes
    first: Lanes
    second: Lanes
    third: Lanes


@scalar
def with_empty_cells(pool: Pool, n: float, weight: Lanes, square: Lanes) -> Pool:
    """Add cells whose counts are 0, so that r = −w. They have these sums of 1, w and w²."""
    return Pool(
        n=pool.n + n,
        weight=pool.weight + weight,
        first=pool.first - weight,
        second=pool.second + square,
        detected=pool.detected,
        up_0=pool.up_0,
        up_1=pool.up_1,
        up_2=pool.up_2,
        up_3=pool.up_3,
        far_0=pool.far_0,
        far_1=pool.far_1,
        far_2=pool.far_2,
        far_3=pool.far_3,
    )


@scalar
def _with_residual(sums: _Powers, mass: Lanes, residual: Lanes) -> _Powers:
    return _Powers(
        n=sums.n + mass,
        first=sums.first + mass * residual,
        second=sums.second + (mass * residual) * residual,
        third=sums.third + ((mass * residual) * residual) * residual,
    )


@scalar
def with_count(pool: Pool, mass: float, weighted_count: Lanes, weighted_mean: Lanes, edge: Lanes) -> Pool:
    """Add what a cell's count changes, where `with_empty_cells` adds the cell itself."""
    residual = weighted_count - weighted_mean
    far = _Powers(pool.far_0, pool.far_1, pool.far_2, pool.far_3)
    if np.any(residual > edge):
        far = _with_residual(far, np.where(residual > edge, mass, 0.0), residual)
    up = _Powers(pool.up_0, pool.up_1, pool.up_2, pool.up_3)
    up = _with_residual(up, np.where((residual > 0.0) & (residual <= edge), mass, 0.0), residual)
    return Pool(
        n=pool.n,
        weight=pool.weight,
        first=pool.first + mass * weighted_count,
        # r² − w² = k(r − w)
        second=pool.second + (mass * weighted_count) * (residual - weighted_mean),
        detected=pool.detected + np.where(weighted_count > 0.0, mass, 0.0),
        up_0=up.n,
        up_1=up.first,
        up_2=up.second,
        up_3=up.third,
        far_0=far.n,
        far_1=far.first,
        far_2=far.second,
        far_3=far.third,
    )
