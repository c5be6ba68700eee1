"""Step 1: a cell's depth is a weighted sum of its genes, times the shift that most genes share in its targets' cells.

    depth = Σ_genes weight × y  ×  exp(Σ_targets shift)

The weights keep one large, variable gene from making the depth noisy. The shifts keep a target that changes some genes
from seeming to change all others the opposite way.
"""

import numpy as np

from ..._types import Floats

#: A gene this many errors from a target's common shift has no say in it.
OUTLYING_GENE = 3.5
#: How far, as a log, that shift may plausibly lie from the one of the genes that the matrix lacks.
NEAR_THE_REST = 0.25
#: No gene is taken to be unchanged more exactly than this. One that was would rule the shift or miss it by a hair.
NEVER_EXACT = 0.01
#: A target's cells are larger or smaller by its own doing only beyond this many errors.
CHANCE_SIZE = 2.0

_MIN_DISPERSION = 0.01
_MIN_WEIGHT = 1e-6
_MIN_POWER = 0.1
#: The error of a fold change that is not known.
_NO_INFORMATION = 1e6
#: All genes with a smaller error have an equal vote in the median.
_PRECISE = 0.2
_BIWEIGHT_STEPS = 6


def gene_weights(means: Floats, factorial_moments: Floats) -> Floats:
    """Each gene's weight 1 / (1 + αμ), given its mean of y, and its mean of y(y − 1) over the cell's relative depth.

    A gene that dominates the row sums looks steadier than it is. So none counts as steadier than the median of the
    well expressed genes: those with a UMI in the average cell, and at least the top tenth.
    """
    dispersion = factorial_moments / np.maximum(means, 1e-100) ** 2 - 1
    n_well_expressed = max(np.count_nonzero(means >= 1), np.count_nonzero(means) // 10, 10)
    well_expressed = np.argsort(-means, kind="stable")[:n_well_expressed]
    usual_dispersion = max(np.median(dispersion[well_expressed]), _MIN_DISPERSION)
    weights = 1 / (1 + np.maximum(dispersion, usual_dispersion) * means)
    return np.maximum(weights, _MIN_WEIGHT)


def _weighted_medians(values: Floats, weights: Floats) -> Floats:
    """One for each row."""
    order = np.argsort(values, axis=1, kind="stable")
    cumulative = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    middle = np.count_nonzero(cumulative < cumulative[:, -1:] / 2, axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, middle]]


def _median_shift(implied: Floats, errors: Floats, powers: Floats, unseen: float) -> Floats:
    """The weighted median of the shifts that each gene alone implies.

    The more UMIs the missing genes have, the less a gene that disagrees with them counts: it may have been kept
    because it responds.
    """
    disagreement = (implied - implied[:, -1:]) * unseen / NEAR_THE_REST
    votes = np.exp(-0.5 * disagreement**2)
    votes *= (powers / np.maximum(errors, _PRECISE)) ** 2
    # If the missing genes had all the UMIs, they would count as a tenth of the genes here.
    votes[:, -1] *= unseen * implied.shape[1] / 10
    return _weighted_medians(implied, votes)


def common_shift(folds: Floats, errors: Floats, powers: Floats, unseen: float) -> Floats:
    """The log factor on each target's depth that explains most of its fold changes.

    A gene's mean goes with the depth to a power, so a gene that the target leaves alone has

        fold change = exp(power × shift)

    The shift is fitted to this by Tukey's biweight, which starts from the median and ignores the genes that do change.
    `folds` is targets × genes. Its last column stands for the genes that the matrix lacks, which have the share
    `unseen` of the UMIs.
    """
    is_known = np.isfinite(folds + errors)
    folds = np.where(is_known, folds, 1.0)
    errors = np.where(is_known, np.hypot(errors, NEVER_EXACT), _NO_INFORMATION)
    powers = np.maximum(powers, _MIN_POWER)

    # The median of a small count lies a sixth of a UMI below its mean.
    median_bias = np.where(is_known, errors**2 / 6, 0.0)
    shift = _median_shift(np.log(folds + median_bias) / powers, errors, powers, unseen)
    for _ in range(_BIWEIGHT_STEPS):
        unexplained = folds * np.exp(-powers * shift[:, None])
        # Square roots make the residuals of small counts symmetric.
        residuals = 2 * (np.sqrt(unexplained + errors**2 / 8) - 1) / errors
        biweight = np.maximum(1 - residuals**2 / OUTLYING_GENE**2, 0) ** 2
        weights = powers * biweight / errors**2
        # One more gene, unchanged and with an error of 1, holds a target that has no usable ones.
        score = (weights * (unexplained - 1)).sum(axis=1) - shift
        information = (weights * powers).sum(axis=1) + 1
        shift += score / information
    return shift


def shift_and_slope(
    folds: Floats, errors: Floats, slopes: Floats, unseen: float, size_shifts: Floats
) -> tuple[Floats, float]:
    """The `common_shift` of each target, and the slope on depth of the genes that the shift follows.

    The genes' `slopes` do not act on a change in size that the target makes. If they did, the common shift would be
    another, and the gap between the two is the usual gene's slope times the change in size.
    """
    changes_size = np.abs(size_shifts) > NEVER_EXACT
    powers = 1 + np.where(changes_size[:, None], 0, slopes)
    shifts = common_shift(folds, errors, powers, unseen)
    if not changes_size.any():
        return shifts, 0.0
    changes = size_shifts[changes_size]
    folds_if_slopes_act = folds[changes_size] * np.exp(-slopes * changes[:, None])
    shifts_if_slopes_act = common_shift(folds_if_slopes_act, errors[changes_size], 1 + slopes, unseen)
    gaps = shifts[changes_size] - shifts_if_slopes_act
    return shifts, float(changes @ gaps / (changes @ changes))


def beyond_chance(shifts: Floats, errors: Floats) -> Floats:
    """The part of a shift in log depth that is the target's doing: none of a small one, and nearly all of a clear one.

    This is the non-negative garrote, shift × max(1 − (`CHANCE_SIZE` × error / shift)², 0).
    """
    by_chance = (CHANCE_SIZE * errors) ** 2 / (shifts**2 + 1e-100)
    return shifts * np.maximum(1 - by_chance, 0)
