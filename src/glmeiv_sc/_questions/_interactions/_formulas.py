"""The interaction of two targets: the double's log fold change less the two singles', each against the same controls.

An estimate is nearly normal in its fold change to a power, which is a third for a Poisson count. A mean that rests on a
few outlying cells has the power 1 on the way down: without those cells it may be next to nothing, so that k of them can
be worth no more than √k errors.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Floats

_SIGNS = np.array([-1.0, -1.0, 1.0])


class ThreeFits(NamedTuple):
    """Each field has the two singles and then the double first."""

    estimate: Floats
    variance: Floats
    #: The part of that which is the controls'.
    shared: Floats
    #: The error over the model's.
    inflation: Floats
    #: αμ / (1 + αμ) in the target's cells.
    saturation: Floats


def interaction(found: ThreeFits, overlap: Floats, quantile: float) -> dict[str, Floats]:
    """`overlap` is 3 × 3 first: the correlations between the controls' parts, which are 1 in a single batch."""
    signs = _SIGNS.reshape(3, *[1] * (found.estimate.ndim - 1))
    estimate, own = (signs * found.estimate).sum(axis=0), found.variance - found.shared
    parts = signs * np.sqrt(found.shared)
    of_controls = np.maximum((parts[:, None] * parts * overlap).sum(axis=(0, 1)), 0)
    error = np.sqrt(own.sum(axis=0) + of_controls)
    usual, excess = (1 - 2 * found.saturation) / 3, 1 - 1 / np.maximum(found.inflation, 1) ** 2

    def power(way: float) -> Floats:
        """For moving the interaction down (−1) or up. The means that then fall may rest on outliers."""
        powers = usual + (1 - usual) * excess * (signs * way < 0)
        return ((signs * powers * own**2).sum(axis=0) + of_controls**2 / 3) / error**4 + 1e-9

    down, up = power(-1), power(1)
    toward = np.where(estimate > 0, down, up)
    low, high = (np.log(np.maximum(1 + skew * way * quantile * error, 0)) / skew for way, skew in ((-1, down), (1, up)))
    z = -np.expm1(-toward * estimate) / (toward * error)
    return {"estimate": estimate, "std_error": error, "ci_low": estimate + low, "ci_high": estimate + high, "z": z}
