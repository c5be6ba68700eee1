"""Log densities and their derivatives for the compiled families.

A cell's terms are derivatives in its linear predictor and in the log dispersion: the log size of
the negative binomial, or the log variance of the Gaussian. `exponential` is exp(`predictor`), and a
component's effect is added as `shift`.
"""

import math

import numpy as np

from ..._runtime._elementary import exp, log1p
from ..._runtime._jit import kernel, leaf
from ..._types import Floats
from .._design import BLOCK
from .._families import CROSS_CURVATURE, CURVATURE, DISPERSION_CURVATURE, DISPERSION_SCORE, LOG_DENSITY, NB, SCORE


@leaf
def poisson_terms(y: Floats, predictor: Floats, exponential: Floats, shift: float, out: Floats) -> None:
    fold_change = exp(shift)
    for i in range(BLOCK):
        eta, mean = predictor[i] + shift, exponential[i] * fold_change
        out[LOG_DENSITY, i] = y[i] * eta - mean
        out[SCORE, i] = y[i] - mean
        out[CURVATURE, i] = mean


@leaf
def nb_terms(y: Floats, predictor: Floats, exponential: Floats, shift: float, log_size: float, out: Floats) -> None:
    size, inverse_size, fold_change = exp(log_size), exp(-log_size), exp(shift)
    # Two short loops overlap their work better than one long one. They pass values on in `out`.
    for i in range(BLOCK):
        ratio = exponential[i] * (fold_change * inverse_size)
        out[0, i] = shrink = 1.0 / (1.0 + ratio)
        out[1, i] = log1p(ratio, shrink)
    for i in range(BLOCK):
        count, eta, mean = y[i], predictor[i] + shift, exponential[i] * fold_change
        shrink, log_term = out[0, i], out[1, i]
        share = mean * inverse_size * shrink
        total = count + size
        score = (count - mean) * shrink
        out[LOG_DENSITY, i] = count * eta - total * log_term
        out[SCORE, i] = score
        out[CURVATURE, i] = total * share * shrink
        out[DISPERSION_SCORE, i] = total * share - size * log_term
        out[DISPERSION_CURVATURE, i] = size * (log_term - 2.0 * share) + total * share * shrink
        out[CROSS_CURVATURE, i] = -score * share


@leaf
def gaussian_terms(y: Floats, predictor: Floats, shift: float, log_variance: float, out: Floats) -> None:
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
    """Series parts of log-gamma, digamma and trigamma, good to 1e-13 from x = 16."""
    r = 1.0 / x
    z = r * r
    return (
        r * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z / 1680))),
        -0.5 * r - z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z / 240))),
        z * (0.5 + r * (1 / 6 - z * (1 / 30 - z * (1 / 42 - z / 30)))),
    )


@leaf
def gamma_terms(tally: Floats, log_size: float) -> tuple[float, float, float]:
    """The NB terms that are free of the mean: log density, dispersion score and curvature.

    Each distinct count extends the sums of the one before it, and is written in differences that
    keep their precision as the size grows.
    """
    size = math.exp(log_size)
    value = score = curvature = 0.0
    log_sum = digamma = trigamma = reached = 0.0
    for k in range(tally.shape[1]):
        count = tally[0, k]
        if count < reached:
            log_sum = digamma = trigamma = reached = 0.0
        while reached < count and (size + reached < 16.0 or count - reached < 4.0):
            log_sum += math.log1p(reached / size)
            digamma += 1.0 / (size + reached)
            trigamma -= 1.0 / (size + reached) ** 2
            reached += 1.0
        if reached < count:
            gap, low, high = count - reached, size + reached, size + count
            log_ratio = math.log1p(gap / low)
            low_tails, high_tails = _stirling_tails(low), _stirling_tails(high)
            log_sum += (low - 0.5) * log_ratio + gap * (math.log1p(count / size) - 1.0)
            log_sum += high_tails[0] - low_tails[0]
            digamma += log_ratio + high_tails[1] - low_tails[1]
            trigamma += high_tails[2] - low_tails[2] - gap / (low * high)
            reached = count
        value += tally[1, k] * log_sum
        score += tally[1, k] * (size * digamma - count)
        curvature -= tally[1, k] * size * (digamma + size * trigamma)
    return value, score, curvature


@kernel
def tally_counts(y: Floats, weight: Floats) -> tuple[Floats, float]:
    """Distinct positive counts above their total weights, and the weighted sum of -log(count!).

    An empty `weight` means ones. Counts too large for the histogram follow it, unmerged.
    """
    limit = 2 * len(y) + 64
    largest = n_large = 0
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
    k = 0
    for count in range(largest + 1):
        k += histogram[count] != 0.0
    tally = np.empty((2, k + n_large))
    k = 0
    for count in range(largest + 1):
        if histogram[count] != 0.0:
            tally[0, k], tally[1, k] = count, histogram[count]
            k += 1
    for i in range(len(y) if n_large else 0):
        if y[i] >= limit:
            tally[0, k], tally[1, k] = y[i], weight[i] if len(weight) else 1.0
            k += 1
    constant = 0.0
    for j in range(k):
        constant -= tally[1, j] * math.lgamma(tally[0, j] + 1.0)
    return tally, constant
