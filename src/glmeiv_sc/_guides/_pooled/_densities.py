"""The pooled model's three densities of a guide count: signal, noise and stray. Each leaves out 1 / count!.

The signal is beta negative binomial, with the beta parameters a and b:

    Γ(size + y) / Γ(size) × B(a + size, b + y) / B(a, b)
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel, leaf, scalar
from ..._runtime._lanes import WIDTH, Lanes, lanes, rows
from ..._types import Floats
from ._entries import SMALL

#: Rows of a sample of signals: the count, its noise and signal means, and what the cell's other guides say.
COUNT, NOISE_MEAN, SIGNAL_MEAN, OTHER_GUIDES, OTHER_SIZES, WEIGHT, N_SAMPLED = range(7)


class Shape(NamedTuple):
    """The signal: NB of `size` about a cell's own level, which varies with `tail` degrees of freedom."""

    size: float
    tail: float
    #: How far one guide's count tells the level of another in the same cell, from 0 to 1.
    sharing: float


@scalar
def _stirling(x: Lanes, step: Lanes) -> Lanes:
    """log Γ(x + step + 3) − log Γ(x + 3), good to 1e-5."""
    low = x + 3.0
    high = x + step + 3.0
    # One division gives both reciprocals.
    over_both = 1.0 / (low * high)
    over_low = over_both * high
    over_high = over_both * low
    high_series = over_high * (1 / 12 - over_high * over_high * (1 / 360))
    low_series = over_low * (1 / 12 - over_low * over_low * (1 / 360))
    return (low - 0.5) * math.log(high * over_low) + step * (math.log(high) - 1.0) + (high_series - low_series)


@scalar
def _rising(x: Lanes) -> Lanes:
    """Γ(x + 3) / Γ(x). Callers multiply several of these, to share one log."""
    return x * (x + 1.0) * (x + 2.0)


@scalar
def signal_form(shape: Shape, mean: Lanes, others: Lanes, sizes: Lanes, noise: Lanes) -> tuple[Lanes, Lanes]:
    """The beta parameters of a count's distribution, once the cell's other guides have told of its level.

    `others` is the weighted sum of those guides' means, and `sizes` is that of their counts.
    """
    weight = shape.sharing * shape.size
    tail = shape.tail + weight * others
    a = tail + 1.0
    b = (mean * (shape.tail + weight * sizes) + noise * tail) * (1.0 / shape.size)
    return a, b


@scalar
def _beta_part(size: float, a: Lanes, b: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """Γ(a + size) Γ(a + b) / (Γ(a) Γ(a + b + size + y)), as a log and a factor."""
    whole = a + b + size + y
    log = _stirling(a, lanes(size)) - _stirling(a + b, size + y)
    factor = _rising(a) * _rising(whole) / (_rising(a + size) * _rising(a + b))
    return log, factor


@scalar
def _log_signal(size: float, a: Lanes, b: Lanes, y: Lanes) -> Lanes:
    """The log of the beta negative binomial density."""
    log, factor = _beta_part(size, a, b, y)
    sizes = lanes(size)
    log += _stirling(sizes, y) + _stirling(b, y)
    return log + math.log(factor * _rising(sizes) * _rising(b) / (_rising(sizes + y) * _rising(b + y)))


@kernel
def seen_signal_log_density(shape: Shape, factor: float, sample: Floats, out: Floats) -> None:
    """The log density of each sampled count, given that it is not zero, with the means times `factor`."""
    for block in range(sample.shape[1] // WIDTH):
        mean = factor * rows(sample, SIGNAL_MEAN)[block]
        noise = rows(sample, NOISE_MEAN)[block]
        a, b = signal_form(shape, mean, rows(sample, OTHER_GUIDES)[block], rows(sample, OTHER_SIZES)[block], noise)
        log_of_zero, factor_of_zero = _beta_part(shape.size, a, b, lanes(0.0))
        chance_seen = max(1.0 - factor_of_zero * math.exp(log_of_zero), 1e-9)
        rows(out)[block] = _log_signal(shape.size, a, b, rows(sample, COUNT)[block]) - math.log(chance_seen)


@leaf
def _large_densities(
    size: float, a: Lanes, b: Lanes, y: Lanes, mean: Lanes, noise_size: Lanes, stray_mean: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The densities of signal, noise and stray on a common scale, and the noise's true chance of the count."""
    scale = 1.0 / (noise_size + mean)
    log_noise = _stirling(noise_size, y) + math.log(_rising(noise_size) / _rising(noise_size + y))
    log_noise += y * math.log(mean * scale) + noise_size * math.log(noise_size * scale)
    log_factorial = _stirling(lanes(1.0), y) + math.log(6.0 / _rising(y + 1.0))
    log_stray = (y - 1.0) * math.log(lanes(1.0 - 1.0 / stray_mean)) + log_factorial
    log_unit = max(log_noise, log_stray)
    signal = math.exp(_log_signal(size, a, b, y) - log_unit)
    return signal, math.exp(log_noise - log_unit), math.exp(log_stray - log_unit), math.exp(log_noise - log_factorial)


@scalar
def _small_densities(
    size: float, a: Lanes, b: Lanes, y: Lanes, mean: Lanes, noise_size: Lanes, stray_mean: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The same by recurrence from a count of 1, which needs fewer logs."""
    scale = 1.0 / (noise_size + mean)
    log, signal = _beta_part(size, a, b, y)
    signal *= math.exp(log) * size * b
    noise = math.exp(noise_size * math.log(noise_size * scale)) * noise_size * mean * scale
    stray = lanes(1.0)
    noise_chance = noise
    count = 1.0
    while np.any(y > count):
        goes_on = y > count
        noise_step = (noise_size + count) * mean * scale
        signal = np.where(goes_on, signal * (size + count) * (b + count), signal)
        noise = np.where(goes_on, noise * noise_step, noise)
        stray = np.where(goes_on, stray * ((count + 1.0) * (1.0 - 1.0 / stray_mean)), stray)
        noise_chance = np.where(goes_on, noise_chance * noise_step * (1.0 / (count + 1.0)), noise_chance)
        count += 1.0
    return signal, noise, stray, noise_chance


@scalar
def signal_odds(
    shape: Shape, a: Lanes, b: Lanes, y: Lanes, mean: Lanes, noise_size: Lanes, stray_rate: Lanes, stray_mean: float
) -> tuple[Lanes, Lanes]:
    """A count's likelihood ratio of signal to all else, and its stray share if it is not signal.

    The noise is NB of `mean` and `noise_size`. Strays are geometric from 1, and come at `stray_rate`.
    """
    scale = 1.0 / (noise_size + mean)
    if np.any(y > SMALL):
        signal, noise, stray, noise_chance = _large_densities(shape.size, a, b, y, mean, noise_size, stray_mean)
    else:
        signal, noise, stray, noise_chance = _small_densities(shape.size, a, b, y, mean, noise_size, stray_mean)
    stray = stray * stray_rate * (1.0 / stray_mean)
    over_all_else = 1.0 / (noise + stray)
    # A carrier's count includes its noise, which must not exceed it. The noise's tail is taken as geometric, with the
    # ratio above / (above + below).
    above = min((noise_size + y) * mean * scale, 0.9 * (y + 1.0))
    below = y + 1.0 - above
    ratio = signal * over_all_else * below / (below + noise_chance * above)
    return min(ratio, 1e26), stray * over_all_else
