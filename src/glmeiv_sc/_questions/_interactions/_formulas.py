"""The interaction of two targets: the double's log fold change less the two singles', each against the same controls.

An estimate is nearly normal in its fold change to a power, which is a third for a Poisson count. A mean that rests on a
few outlying cells has the power 1 on the way down: without those cells it may be next to nothing, so that k of them can
be worth no more than √k errors.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Floats

#: How the two singles and the double enter the interaction.
_SIGNS = np.array([-1.0, -1.0, 1.0])
_DOWN = -1
_UP = 1


class ThreeFits(NamedTuple):
    """The first axis of each field has the two singles and then the double."""

    estimate: Floats
    variance: Floats
    #: The part of that variance which comes from the controls.
    control_variance: Floats
    #: The error over the model's.
    inflation: Floats
    #: αμ / (1 + αμ) in the target's cells.
    saturation: Floats


def interaction(fits: ThreeFits, overlap: Floats, quantile: float) -> dict[str, Floats]:
    """The estimate, its error, its interval and its normal score.

    The first two axes of `overlap` are 3 × 3: the correlations between the controls' parts, which are 1 in one batch.
    """
    signs = np.expand_dims(_SIGNS, tuple(range(1, fits.estimate.ndim)))
    estimate = (signs * fits.estimate).sum(axis=0)
    carrier_variances = fits.variance - fits.control_variance
    control_errors = signs * np.sqrt(fits.control_variance)
    control_variance = np.maximum((control_errors[:, None] * control_errors * overlap).sum(axis=(0, 1)), 0)
    error = np.sqrt(carrier_variances.sum(axis=0) + control_variance)

    model_power = (1 - 2 * fits.saturation) / 3
    share_of_outliers = 1 - 1 / np.maximum(fits.inflation, 1) ** 2
    falling_power = model_power + (1 - model_power) * share_of_outliers

    def power(direction: int) -> Floats:
        """For moving the interaction this way. The means that then fall may rest on outliers."""
        powers = np.where(signs * direction < 0, falling_power, model_power)
        return ((signs * powers * carrier_variances**2).sum(axis=0) + control_variance**2 / 3) / error**4 + 1e-9

    power_down = power(_DOWN)
    power_up = power(_UP)
    to_low_end = np.log(np.maximum(1 - power_down * quantile * error, 0)) / power_down
    to_high_end = np.log(np.maximum(1 + power_up * quantile * error, 0)) / power_up
    power_to_zero = np.where(estimate > 0, power_down, power_up)
    return {
        "estimate": estimate,
        "std_error": error,
        "ci_low": estimate + to_low_end,
        "ci_high": estimate + to_high_end,
        "z": -np.expm1(-power_to_zero * estimate) / (power_to_zero * error),
    }
