"""Log densities and their derivatives for the compiled families.

A cell's terms are derivatives in its linear predictor and in the log dispersion: the log size of
the negative binomial, or the log variance of the Gaussian. `exponential` is exp(`predictor`), and a
component's effect is added as `shift`.
"""

import math

import numpy as np

from ..._jit import helper, kernel, leaf
from ..._runtime._elementary import exp, log1p
from ..._types import Floats
from .._design import BLOCK
from .._families import CROSS_CURVATURE, CURVATURE, DISPERSION_CURVATURE, DISPERSION_SCORE, LOG_DENSITY, NB, SCORE

#: The rows of a tally.
_COUNT, _WEIGHT = range(2)
#: Stirling's series are good to 1e-13 from here on.
_STIRLING_FROM = 16.0
#: Counts that are closer than this are cheaper to reach one by one.
_MIN_JUMP = 4.0


@leaf
def poisson_terms(y: Floats, predictor: Floats, exponential: Floats, shift: float, out: Floats) -> None:
    """The terms of y log μ − μ. `tally_counts` has the rest of the log density."""
    fold_change = exp(shift)
    for i in range(BLOCK):
        log_mean = predictor[i] + shift
        mean = exponential[i] * fold_change
        out[LOG_DENSITY, i] = y[i] * log_mean - mean
        out[SCORE, i] = y[i] - mean
        out[CURVATURE, i] = mean


@leaf
def nb_terms(y: Floats, predictor: Floats, exponential: Floats, shift: float, log_size: float, out: Floats) -> None:
    """The terms of y log μ − (y + size) log(1 + μ / size). `gamma_terms` has those that are free of the mean."""
    size = exp(log_size)
    inverse_size = exp(-log_size)
    fold_change = exp(shift)
    # Two short loops overlap their work better than one long one. They pass values on in two rows of `out`.
    for i in range(BLOCK):
        ratio = exponential[i] * (fold_change * inverse_size)
        shrink = 1.0 / (1.0 + ratio)
        out[0, i] = shrink
        out[1, i] = log1p(ratio, shrink)
    for i in range(BLOCK):
        count = y[i]
        log_mean = predictor[i] + shift
        mean = exponential[i] * fold_change
        shrink = out[0, i]
        log_term = out[1, i]
        share = mean * inverse_size * shrink
        total = count + size
        score = (count - mean) * shrink
        out[LOG_DENSITY, i] = count * log_mean - total * log_term
        out[SCORE, i] = score
        out[CURVATURE, i] = total * share * shrink
        out[DISPERSION_SCORE, i] = total * share - size * log_term
        out[DISPERSION_CURVATURE, i] = size * (log_term - 2.0 * share) + total * share * shrink
        out[CROSS_CURVATURE, i] = -score * share


@leaf
def gaussian_terms(y: Floats, predictor: Floats, shift: float, log_variance: float, out: Floats) -> None:
    """The terms of −(y − μ)² / 2σ² − log(2πσ²) / 2."""
    precision = math.exp(-log_variance)
    constant = -0.5 * (log_variance + math.log(2.0 * math.pi))
    for i in range(BLOCK):
        residual = y[i] - predictor[i] - shift
        half_square = 0.5 * residual * residual * precision
        out[LOG_DENSITY, i] = constant - half_square
        out[SCORE, i] = residual * precision
        out[CURVATURE, i] = precision
        out[DISPERSION_SCORE, i] = half_square - 0.5
        out[DISPERSION_CURVATURE, i] = half_square
        out[CROSS_CURVATURE, i] = residual * precision


@leaf
def take_expectation(family: int, out: Floats) -> None:
    """Replace observed curvatures by their means, which is what GLM software reports."""
    if family == NB:
        for i in range(BLOCK):
            out[CURVATURE, i] += out[CROSS_CURVATURE, i]
    for i in range(BLOCK):
        out[CROSS_CURVATURE, i] = 0.0


@leaf
def _stirling_tails(x: float) -> tuple[float, float, float]:
    """The series in 1 / x that end Stirling's approximations of log-gamma, digamma and trigamma."""
    inverse = 1.0 / x
    square = inverse * inverse
    log_gamma = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    digamma = -0.5 * inverse - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    trigamma = square * (0.5 + inverse * (1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30))))
    return log_gamma, digamma, trigamma


@leaf
def gamma_terms(tally: Floats, log_size: float) -> tuple[float, float, float]:
    """The NB terms that are free of the mean: the log density, and its score and curvature in the log size.

    For a count y, that part of the log density is log Γ(size + y) − log Γ(size) − y log(size), which is the sum of
    log(1 + j / size) over j < y. Each distinct count extends the sums of the one before it, and is written in
    differences that keep their precision as the size grows.
    """
    size = math.exp(log_size)
    value = score = curvature = 0.0
    log_sum = digamma = trigamma = reached = 0.0
    for entry in range(tally.shape[1]):
        count = tally[_COUNT, entry]
        if count < reached:
            # The largest counts are in no order.
            log_sum = digamma = trigamma = reached = 0.0
        while reached < count and (size + reached < _STIRLING_FROM or count - reached < _MIN_JUMP):
            log_sum += math.log1p(reached / size)
            digamma += 1.0 / (size + reached)
            trigamma -= 1.0 / (size + reached) ** 2
            reached += 1.0
        if reached < count:
            gap = count - reached
            low = size + reached
            high = size + count
            log_ratio = math.log1p(gap / low)
            log_gamma_low, digamma_low, trigamma_low = _stirling_tails(low)
            log_gamma_high, digamma_high, trigamma_high = _stirling_tails(high)
            log_sum += (low - 0.5) * log_ratio + gap * (math.log1p(count / size) - 1.0)
            log_sum += log_gamma_high - log_gamma_low
            digamma += log_ratio + digamma_high - digamma_low
            trigamma += trigamma_high - trigamma_low - gap / (low * high)
            reached = count
        weight = tally[_WEIGHT, entry]
        value += weight * log_sum
        score += weight * (size * digamma - count)
        curvature -= weight * size * (digamma + size * trigamma)
    return value, score, curvature


@helper
def _histogram(y: Floats, weight: Floats, limit: int) -> tuple[Floats, int]:
    """The total weight of each positive count below `limit`, and the number of cells at or above it."""
    largest = n_large = 0
    # These loops run over every cell, so they add booleans and select where they could branch.
    for i in range(len(y)):
        n_large += y[i] >= limit
        largest = max(largest, int(y[i]) if y[i] < limit else 0)
    # Neighbouring cells use different rows, so that a run of equal counts does not wait on one sum.
    partial = np.zeros((4, largest + 1))
    for i in range(len(y)):
        partial[i & 3, np.uint64(y[i] if y[i] < limit else 0.0)] += weight[i] if len(weight) else 1.0
    histogram = np.zeros(largest + 1)
    for count in range(1, largest + 1):
        histogram[count] = partial[0, count] + partial[1, count] + partial[2, count] + partial[3, count]
    return histogram, n_large


@kernel
def tally_counts(y: Floats, weight: Floats) -> tuple[Floats, float]:
    """A row of the distinct positive counts above a row of their total weights, and the weighted sum of −log(count!).

    An empty `weight` means ones. Counts that are too large for a histogram come last, one for each cell.
    """
    limit = 2 * len(y) + 64
    histogram, n_large = _histogram(y, weight, limit)
    n_distinct = 0
    for count in range(len(histogram)):
        if histogram[count] != 0.0:
            n_distinct += 1

    tally = np.empty((2, n_distinct + n_large))
    n_entries = 0
    for count in range(len(histogram)):
        if histogram[count] != 0.0:
            tally[_COUNT, n_entries] = count
            tally[_WEIGHT, n_entries] = histogram[count]
            n_entries += 1
    if n_large:
        for i in range(len(y)):
            if y[i] >= limit:
                tally[_COUNT, n_entries] = y[i]
                tally[_WEIGHT, n_entries] = weight[i] if len(weight) else 1.0
                n_entries += 1

    constant = 0.0
    for entry in range(n_entries):
        constant -= tally[_WEIGHT, entry] * math.lgamma(tally[_COUNT, entry] + 1.0)
    return tally, constant
