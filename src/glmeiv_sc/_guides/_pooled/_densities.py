"""The pooled model's three densities of a guide count: signal, noise and stray. Each leaves out 1 / count!."""

import math
from typing import NamedTuple

import numpy as np

from ..._runtime._jit import kernel, leaf, scalar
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
    low, high = x + 3.0, x + step + 3.0
    both = 1.0 / (low * high)
    r, s = both * high, both * low
    tails = s * (1 / 12 - s * s * (1 / 360)) - r * (1 / 12 - r * r * (1 / 360))
    return (low - 0.5) * math.log(high * r) + step * (math.log(high) - 1.0) + tails


@scalar
def _rising(x: Lanes) -> Lanes:
    """Γ(x + 3) / Γ(x). Callers multiply several of these, to share one log."""
    return x * (x + 1.0) * (x + 2.0)


@scalar
def signal_form(shape: Shape, mean: Lanes, others: Lanes, sizes: Lanes, noise: Lanes) -> tuple[Lanes, Lanes]:
    """The beta parameters of a count's distribution, once the cell's other guides have told of its level."""
    weight = shape.sharing * shape.size
    tail = shape.tail + weight * others
    return tail + 1.0, (mean * (shape.tail + weight * sizes) + noise * tail) * (1.0 / shape.size)


@scalar
def _beta_part(size: float, a: Lanes, b: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """Γ(a + size) Γ(a + b) / (Γ(a) Γ(a + b + size + y)), as a log and a factor."""
    whole = a + b + size + y
    log = _stirling(a, lanes(size)) - _stirling(a + b, size + y)
    return log, _rising(a) * _rising(whole) / (_rising(a + size) * _rising(a + b))


@scalar
def _log_signal(size: float, a: Lanes, b: Lanes, y: Lanes) -> Lanes:
    """The beta negative binomial's."""
    (log, factor), own = _beta_part(size, a, b, y), lanes(size)
    log += _stirling(own, y) + _stirling(b, y)
    return log + math.log(factor * _rising(own) * _rising(b) / (_rising(own + y) * _rising(b + y)))


@kernel
def seen_signal_log_density(shape: Shape, factor: float, sample: Floats, out: Floats) -> None:
    """Of each sampled count, given that it is not zero, with the means times `factor`."""
    for k in range(sample.shape[1] // WIDTH):
        mean, noise = factor * rows(sample, SIGNAL_MEAN)[k], rows(sample, NOISE_MEAN)[k]
        a, b = signal_form(shape, mean, rows(sample, OTHER_GUIDES)[k], rows(sample, OTHER_SIZES)[k], noise)
        log_zero, zero = _beta_part(shape.size, a, b, lanes(0.0))
        seen = max(1.0 - zero * math.exp(log_zero), 1e-9)
        rows(out)[k] = _log_signal(shape.size, a, b, rows(sample, COUNT)[k]) - math.log(seen)


@leaf
def _large_densities(
    size: float, a: Lanes, b: Lanes, y: Lanes, mean: Lanes, noise_size: Lanes, stray_mean: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The three densities on a common scale, and the noise's true one."""
    scale = 1.0 / (noise_size + mean)
    noise = _stirling(noise_size, y) + math.log(_rising(noise_size) / _rising(noise_size + y))
    noise += y * math.log(mean * scale) + noise_size * math.log(noise_size * scale)
    log_factorial = _stirling(lanes(1.0), y) + math.log(6.0 / _rising(y + 1.0))
    stray = (y - 1.0) * math.log(lanes(1.0 - 1.0 / stray_mean)) + log_factorial
    top = max(noise, stray)
    signal = math.exp(_log_signal(size, a, b, y) - top)
    return signal, math.exp(noise - top), math.exp(stray - top), math.exp(noise - log_factorial)


@scalar
def signal_odds(
    shape: Shape, a: Lanes, b: Lanes, y: Lanes, mean: Lanes, noise_size: Lanes, stray_rate: Lanes, stray_mean: float
) -> tuple[Lanes, Lanes]:
    """A count's likelihood ratio of signal to all else, and its stray share if it is not signal.

    The noise is NB of `mean` and `noise_size`. Strays are geometric from 1, and come at `stray_rate`.
    """
    scale = 1.0 / (noise_size + mean)
    if np.any(y > SMALL):
        signal, noise, stray, chance = _large_densities(shape.size, a, b, y, mean, noise_size, stray_mean)
    else:
        log, signal = _beta_part(shape.size, a, b, y)
        signal *= math.exp(log) * shape.size * b
        noise = math.exp(noise_size * math.log(noise_size * scale)) * noise_size * mean * scale
        stray, chance, j = lanes(1.0), noise, 1.0
        while np.any(y > j):
            more, step = y > j, (noise_size + j) * mean * scale
            signal, noise = (
                np.where(more, signal * (shape.size + j) * (b + j), signal),
                np.where(more, noise * step, noise),
            )
            stray = np.where(more, stray * ((j + 1.0) * (1.0 - 1.0 / stray_mean)), stray)
            chance, j = np.where(more, chance * step * (1.0 / (j + 1.0)), chance), j + 1.0
    # A carrier's count includes its noise, which must not exceed it. The noise's tail is taken as geometric.
    above = min((noise_size + y) * mean * scale, 0.9 * (y + 1.0))
    below, stray = y + 1.0 - above, stray * stray_rate * (1.0 / stray_mean)
    inverse = 1.0 / (noise + stray)
    return min(signal * inverse * below / (below + chance * above), 1e26), stray * inverse
