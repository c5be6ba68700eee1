"""One pass of the pooled model over the non-zero counts. `_pooled` describes the model."""

from typing import NamedTuple

import numpy as np

from ..._runtime._jit import kernel, leaf
from ..._runtime._lanes import WIDTH, Rows, across, lanes, rows
from ..._types import Floats
from . import _densities as sampled
from ._densities import Shape, signal_form, signal_odds
from ._entries import Entries

# The sums per cell, and the sums per batch and guide.
NOISE, SIGNAL, FREE_SHARE, FREE_SQUARE, OWN_PAIRS, CROSS_PAIRS, LEAK, CELL_SCORE, CELL_INFORMATION = range(9)
AMBIENT_UMIS, CHIMERIC_UMIS, AMBIENT_HIDDEN, CHIMERIC_HIDDEN, CARRIERS, SIGNAL_UMIS, SCORE, INFORMATION = range(8)
# Totals over the screen.
NO_GUIDE, ONE_GUIDE, CHANGE, STRAY_ENTRIES, STRAY_UMIS, N_TOTALS = range(6)
# A guide's parameters in a batch: its shares of the two kinds of noise, its prior odds, and its signal's mean.
AMBIENT_SHARE, CHIMERIC_SHARE, RATE, MEAN = range(4)
# Scratch for each row of a block: those four, then what is derived from the cell's other entries, then its sums.
_NOISE_MEAN, _NOISE_SIZE, _OTHER_GUIDES, _OTHER_SIZES, _CHIMERIC_PART, _ODDS, _FREE, _WEIGHT, _SUMS = range(4, 13)
SCRATCH = _SUMS + 8
_THINNING = 0.25


class Parameters(NamedTuple):
    #: Batch × guide × the four above.
    by_guide: Floats
    #: Per batch, the noise profiles' products: ambient², ambient × chimeric, chimeric².
    squares: Floats
    #: Per cell: its expected ambient UMIs, and the covariates' factor on its signal.
    ambient: Floats
    signal_scale: Floats
    #: Chimeric UMIs per signal UMI, relative to the ambient ones.
    chimeric: float
    #: Squared coefficients of variation: of each kind of noise between cells, and of the noise between entries.
    ambient_dispersion: float
    chimeric_dispersion: float
    entry_dispersion: float
    #: Stray entries per unit of the prior odds, and their mean count.
    stray_rate: float
    stray_mean: float
    shape: Shape
    #: Factors on the Poisson prior of cells with no guide, and with one.
    tilt_none: float
    tilt_single: float


class Sums(NamedTuple):
    """What the parameters are estimated from."""

    #: Sum × cell, for all cells.
    by_cell: Floats
    #: Batch × guide × sum, from the batch of the first block that is swept.
    by_guide: Floats
    #: Total × lane.
    totals: Floats
    #: Likely signals from every `stride`-th block, in the rows that `_densities` names.
    sample: Floats


@leaf
def _describe(entries: Entries, block: int, p: Parameters, work: Rows) -> None:
    """Each count's noise and signal, as the cell's other counts predict them."""
    first, n = entries.starts[block], entries.starts[block + 1] - entries.starts[block]
    counts, posterior, strays = rows(entries.counts, first), rows(entries.posterior, first), rows(entries.strays, first)
    ambient, scale = rows(p.ambient)[block], rows(p.signal_scale)[block]
    noise = signal = hidden_ambient = hidden_chimeric = others = sizes = lanes(0.0)
    for k in range(n):
        at, t, y = k * SCRATCH, posterior[k], counts[k]
        work[at + MEAN] *= scale
        work[at + _FREE] = (1.0 - t) * (1.0 - strays[k]) * y
        # A count that is mostly Poisson noise tells little of the cell's level.
        work[at + _WEIGHT] = t / (work[at + MEAN] + p.shape.size)
        noise += work[at + _FREE]
        signal += t * y
        hidden_ambient += t * work[at + AMBIENT_SHARE]
        hidden_chimeric += t * work[at + CHIMERIC_SHARE]
        others += work[at + _WEIGHT] * work[at + MEAN]
        sizes += work[at + _WEIGHT] * y
    spread = p.entry_dispersion * p.squares[entries.batch[block], 0] * ambient
    for k in range(n):
        at, t, y = k * SCRATCH, posterior[k], counts[k]
        a, c, ratio = work[at + AMBIENT_SHARE], work[at + CHIMERIC_SHARE], p.chimeric * max(signal - t * y, 0.0)
        # The cell's gamma factor has this size before its other counts are seen, in units of one count's worth.
        prior_size = (1.0 + ratio) * (1.0 + ratio) / (p.ambient_dispersion + p.chimeric_dispersion * ratio * ratio)
        unit = 1.0 + spread * (1.0 + ratio)
        size = prior_size * unit + max(noise - work[at + _FREE], 0.0)
        elsewhere = 1.0 - hidden_ambient - (1.0 - t) * a + ratio * (1.0 - hidden_chimeric - (1.0 - t) * c)
        work[at + _NOISE_MEAN] = ambient * (a + ratio * c) * size / (prior_size * unit + ambient * max(elsewhere, 0.0))
        work[at + _NOISE_SIZE] = size / (unit + p.entry_dispersion * (size + unit))
        work[at + _CHIMERIC_PART] = ratio * c / (a + ratio * c)
        work[at + _OTHER_GUIDES] = max(others - work[at + _WEIGHT] * work[at + MEAN], 0.0)
        work[at + _OTHER_SIZES] = max(sizes - work[at + _WEIGHT] * y, 0.0)


@leaf
def _update(entries: Entries, block: int, p: Parameters, work: Rows, totals: Rows) -> None:
    """Posteriors under a Poisson number of guides, with the chances of none and of one tilted."""
    first, n = entries.starts[block], entries.starts[block + 1] - entries.starts[block]
    counts, posterior, strays = rows(entries.counts, first), rows(entries.posterior, first), rows(entries.strays, first)
    any_number, total = lanes(1.0), lanes(0.0)
    for k in range(n):
        at, y = k * SCRATCH, counts[k]
        mean, rate = work[at + _NOISE_MEAN], work[at + RATE]
        a, b = signal_form(p.shape, work[at + MEAN], work[at + _OTHER_GUIDES], work[at + _OTHER_SIZES], mean)
        ratio, stray = signal_odds(p.shape, a, b, y, mean, work[at + _NOISE_SIZE], p.stray_rate * rate, p.stray_mean)
        work[at + _ODDS], strays[k] = np.where(y > 0.0, rate * ratio, 0.0), np.where(y > 0.0, stray, 0.0)
        any_number = min(any_number * (1.0 + work[at + _ODDS]), 1e200)
        total += work[at + _ODDS]
    none, change = 1.0 / any_number, lanes(0.0)
    scale = 1.0 / (max(1.0 - none * (1.0 + total), 0.0) + none * (p.tilt_none + p.tilt_single * total))
    for k in range(n):
        odds = work[k * SCRATCH + _ODDS]
        new = min((max(odds / (1.0 + odds) - odds * none, 0.0) + p.tilt_single * odds * none) * scale, 1.0)
        change += abs(new - posterior[k])
        posterior[k] = np.where(new > 1e-30, new, 0.0)
    is_cell = rows(entries.is_cell)[block]
    totals[NO_GUIDE] += is_cell * none * p.tilt_none * scale
    totals[ONE_GUIDE] += is_cell * none * total * p.tilt_single * scale
    totals[CHANGE] += change


@leaf
def _add_up(entries: Entries, block: int, p: Parameters, work: Rows, totals: Rows, by_cell: Floats) -> None:
    """The cells' sums, and each count's part in its guide's."""
    first, n = entries.starts[block], entries.starts[block + 1] - entries.starts[block]
    counts, posterior, strays = rows(entries.counts, first), rows(entries.posterior, first), rows(entries.strays, first)
    noise = signal = own = cross = stray_entries = stray_umis = scores = informations = lanes(0.0)
    for k in range(n):
        at, t, y = k * SCRATCH, posterior[k], counts[k]
        stray = (1.0 - t) * strays[k]
        free = (1.0 - t - stray) * y
        own += free * (y - 1.0)
        cross += 2.0 * free * noise
        noise += free
        signal += t * y
        stray_entries += stray
        stray_umis += stray * y
        work[at + _SUMS + CHIMERIC_UMIS] = free * work[at + _CHIMERIC_PART]
        work[at + _SUMS + AMBIENT_UMIS] = free - free * work[at + _CHIMERIC_PART]
    totals[STRAY_ENTRIES] += stray_entries
    totals[STRAY_UMIS] += stray_umis
    ratio, batch, size, ambient = p.chimeric * signal, entries.batch[block], p.shape.size, rows(p.ambient)[block]
    share, leak, whole = lanes(1.0), lanes(0.0), 1.0 / (1.0 + ratio)
    square = (p.squares[batch, 0] + ratio * (2.0 * p.squares[batch, 1] + ratio * p.squares[batch, 2])) * whole * whole
    for k in range(n):
        at, t, y = k * SCRATCH, np.where(posterior[k] < 1e-3, 0.0, posterior[k]), counts[k]
        mixed = (work[at + AMBIENT_SHARE] + ratio * work[at + CHIMERIC_SHARE]) * whole
        share -= t * mixed
        leak += t * y * (1.0 - t) * mixed
        square -= t * mixed * mixed
        a, b = signal_form(
            p.shape, work[at + MEAN], work[at + _OTHER_GUIDES], work[at + _OTHER_SIZES], work[at + _NOISE_MEAN]
        )
        # The score and information of the log mean, in the limit of large counts.
        both, sums = t / ((b + y) * (size + a + 1.0)), at + _SUMS
        work[sums + SCORE] = both * (size + a) * y * (size + a + 1.0) - t * size
        work[sums + INFORMATION] = both * size * a * (b + y)
        work[sums + AMBIENT_HIDDEN], work[sums + CHIMERIC_HIDDEN] = t * ambient, t * ambient * ratio
        work[sums + CARRIERS], work[sums + SIGNAL_UMIS] = t, t * y
        scores += work[sums + SCORE]
        informations += work[sums + INFORMATION]
    for row, value in enumerate((noise, signal, share, square, own, cross, leak, scores, informations)):
        rows(by_cell, row)[block] = value


@kernel
def sweep(
    entries: Entries, start: int, stop: int, p: Parameters, update: bool, stride: int, scratch: Floats, out: Sums
) -> int:
    """Fill `out` from a run of blocks, after updating their posteriors if asked. Returns the size of its sample.

    `scratch` is the longest block's rows × `SCRATCH` × lanes.
    """
    work, totals, n_sampled, owed = rows(scratch), rows(out.totals), 0, 0.0
    for block in range(start, stop):
        first, n = entries.starts[block], entries.starts[block + 1] - entries.starts[block]
        batch, own = np.uint64(entries.batch[block]), np.uint64(entries.batch[block] - entries.batch[start])
        for k in range(np.uint64(n)):
            for lane in range(WIDTH):
                guide = entries.guides[np.uint64(first) + k, lane]
                for column in range(4):
                    scratch[k, column, lane] = p.by_guide[batch, guide, column]
        _describe(entries, block, p, work)
        if update:
            _update(entries, block, p, work, totals)
        _add_up(entries, block, p, work, totals, out.by_cell)
        for k in range(np.uint64(n)):
            for lane in range(WIDTH):
                by_guide = rows(out.by_guide, own, entries.guides[np.uint64(first) + k, lane])
                by_guide[0] += across(work, k * SCRATCH + _SUMS, lane)
        for k in range(n if block % stride == 0 else 0):
            for lane in range(WIDTH):
                # Unlikely signals hold the low counts, so they are thinned by their posterior and not cut off.
                t = entries.posterior[first + k, lane]
                owed += min(t, _THINNING)
                if owed >= _THINNING and n_sampled < out.sample.shape[1]:
                    owed -= _THINNING
                    out.sample[sampled.COUNT, n_sampled] = entries.counts[first + k, lane]
                    out.sample[sampled.NOISE_MEAN, n_sampled] = scratch[k, _NOISE_MEAN, lane]
                    out.sample[sampled.SIGNAL_MEAN, n_sampled] = scratch[k, MEAN, lane]
                    out.sample[sampled.OTHER_GUIDES, n_sampled] = scratch[k, _OTHER_GUIDES, lane]
                    out.sample[sampled.OTHER_SIZES, n_sampled] = scratch[k, _OTHER_SIZES, lane]
                    out.sample[sampled.WEIGHT, n_sampled] = max(t, _THINNING)
                    n_sampled += 1
    return n_sampled
