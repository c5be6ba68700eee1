"""One pass of the pooled model over the non-zero counts. `_model.py` describes the model.

A block is eight cells, and each of its rows has one count of each cell.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import kernel, leaf, scalar
from ..._runtime._lanes import WIDTH, Lanes, Rows, across, lanes, rows
from ..._types import Floats
from . import _densities as sampled
from ._densities import Shape, signal_form, signal_odds
from ._entries import Entries

# The sums per cell:
# - its UMIs of noise, and of signal;
# - the share of the noise profile that no signal hides, and the sum of that part's squares;
# - its ordered pairs of noise UMIs within one guide, and across two;
# - its signal UMIs that are in doubt, weighted by the noise profile;
# - the score and the information of the log of its signal's mean.
NOISE, SIGNAL, FREE_SHARE, FREE_SQUARE, SAME_PAIRS, CROSS_PAIRS, LEAK, CELL_SCORE, CELL_INFORMATION = range(9)
N_CELL_SUMS = 9
# The sums per batch and guide, which fill one set of lanes:
# - its UMIs of each kind of noise;
# - the noise of each kind that is expected in the cells where its signal hides it;
# - its carriers, and their UMIs;
# - the score and the information of the log of its signal's mean.
AMBIENT_UMIS, CHIMERIC_UMIS, AMBIENT_HIDDEN, CHIMERIC_HIDDEN, CARRIERS, SIGNAL_UMIS, SCORE, INFORMATION = range(8)
N_GUIDE_SUMS = 8
# Totals over the screen. `CHANGE` is how far the posteriors moved.
NO_GUIDE, ONE_GUIDE, CHANGE, STRAY_ENTRIES, STRAY_UMIS, N_TOTALS = range(6)
# A guide's parameters in a batch: its shares of the two kinds of noise, its prior odds, and its signal's mean.
AMBIENT_SHARE, CHIMERIC_SHARE, RATE, MEAN, N_GUIDE_PARAMETERS = range(5)
# The products of a batch's noise profiles, summed over the guides.
AMBIENT_SQUARE, MIXED_PRODUCT, CHIMERIC_SQUARE, N_PRODUCTS = range(4)
# Scratch for each row of a block: its guide's parameters, what is derived from the cell's other entries, and its sums.
_NOISE_MEAN, _NOISE_SIZE, _OTHER_GUIDES, _OTHER_SIZES, _CHIMERIC_PART, _ODDS, _FREE, _WEIGHT, _SUMS = range(4, 13)
SCRATCH = _SUMS + N_GUIDE_SUMS
# A signal with a smaller posterior than this is sampled only in proportion to it.
_THINNING = 0.25
# One with a smaller posterior than this does not count toward its guide's sums.
_LEAST_POSTERIOR = 1e-3


class Parameters(NamedTuple):
    #: Batch × guide × parameter.
    by_guide: Floats
    #: Batch × product of the noise profiles.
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
def _describe(entries: Entries, block: int, model: Parameters, work: Rows) -> None:
    """Each count's noise and signal, as the cell's other counts predict them.

    The first loop sums over the cell's counts, and the second takes each count's own part out again.
    """
    first = entries.starts[block]
    n_rows = entries.starts[block + 1] - first
    counts = rows(entries.counts, first)
    posterior = rows(entries.posterior, first)
    strays = rows(entries.strays, first)
    ambient = rows(model.ambient)[block]
    signal_scale = rows(model.signal_scale)[block]

    noise = signal = hidden_ambient = hidden_chimeric = weighted_means = weighted_counts = lanes(0.0)
    for row in range(n_rows):
        at = row * SCRATCH
        chance = posterior[row]
        count = counts[row]
        work[at + MEAN] *= signal_scale
        work[at + _FREE] = (1.0 - chance) * (1.0 - strays[row]) * count
        # A count that is mostly Poisson noise tells little of the cell's level.
        work[at + _WEIGHT] = chance / (work[at + MEAN] + model.shape.size)
        noise += work[at + _FREE]
        signal += chance * count
        hidden_ambient += chance * work[at + AMBIENT_SHARE]
        hidden_chimeric += chance * work[at + CHIMERIC_SHARE]
        weighted_means += work[at + _WEIGHT] * work[at + MEAN]
        weighted_counts += work[at + _WEIGHT] * count

    spread = model.entry_dispersion * model.squares[entries.batch[block], AMBIENT_SQUARE] * ambient
    for row in range(n_rows):
        at = row * SCRATCH
        chance = posterior[row]
        count = counts[row]
        ambient_share = work[at + AMBIENT_SHARE]
        chimeric_share = work[at + CHIMERIC_SHARE]
        # The cell's chimeric UMIs for each ambient one.
        ratio = model.chimeric * max(signal - chance * count, 0.0)
        # The cell's gamma factor has this size before its other counts are seen, in units of one count's worth.
        variance = model.ambient_dispersion + model.chimeric_dispersion * ratio * ratio
        prior_size = (1.0 + ratio) * (1.0 + ratio) / variance
        unit = 1.0 + spread * (1.0 + ratio)
        size = prior_size * unit + max(noise - work[at + _FREE], 0.0)
        ambient_elsewhere = 1.0 - hidden_ambient - (1.0 - chance) * ambient_share
        chimeric_elsewhere = 1.0 - hidden_chimeric - (1.0 - chance) * chimeric_share
        elsewhere = ambient_elsewhere + ratio * chimeric_elsewhere
        share = ambient_share + ratio * chimeric_share
        work[at + _NOISE_MEAN] = ambient * share * size / (prior_size * unit + ambient * max(elsewhere, 0.0))
        work[at + _NOISE_SIZE] = size / (unit + model.entry_dispersion * (size + unit))
        work[at + _CHIMERIC_PART] = ratio * chimeric_share / (ambient_share + ratio * chimeric_share)
        work[at + _OTHER_GUIDES] = max(weighted_means - work[at + _WEIGHT] * work[at + MEAN], 0.0)
        work[at + _OTHER_SIZES] = max(weighted_counts - work[at + _WEIGHT] * count, 0.0)


@scalar
def _beta_parameters(shape: Shape, work: Rows, at: int) -> tuple[Lanes, Lanes]:
    others = work[at + _OTHER_GUIDES]
    return signal_form(shape, work[at + MEAN], others, work[at + _OTHER_SIZES], work[at + _NOISE_MEAN])


@leaf
def _update(entries: Entries, block: int, model: Parameters, work: Rows, totals: Rows) -> None:
    """Posteriors under a Poisson number of guides, with the chances of none and of one tilted.

    Before the tilt, a cell has no guide with the chance 1 / Π(1 + odds), and just one with Σ odds times that.
    """
    first = entries.starts[block]
    n_rows = entries.starts[block + 1] - first
    counts = rows(entries.counts, first)
    posterior = rows(entries.posterior, first)
    strays = rows(entries.strays, first)

    product = lanes(1.0)
    total_odds = lanes(0.0)
    for row in range(n_rows):
        at = row * SCRATCH
        count = counts[row]
        prior_odds = work[at + RATE]
        noise_mean = work[at + _NOISE_MEAN]
        noise_size = work[at + _NOISE_SIZE]
        stray_rate = model.stray_rate * prior_odds
        a, b = _beta_parameters(model.shape, work, at)
        ratio, stray = signal_odds(model.shape, a, b, count, noise_mean, noise_size, stray_rate, model.stray_mean)
        work[at + _ODDS] = np.where(count > 0.0, prior_odds * ratio, 0.0)
        strays[row] = np.where(count > 0.0, stray, 0.0)
        product = min(product * (1.0 + work[at + _ODDS]), 1e200)
        total_odds += work[at + _ODDS]

    none = 1.0 / product
    several = max(1.0 - none * (1.0 + total_odds), 0.0)
    scale = 1.0 / (several + none * (model.tilt_none + model.tilt_single * total_odds))
    change = lanes(0.0)
    for row in range(n_rows):
        odds = work[row * SCRATCH + _ODDS]
        with_others = max(odds / (1.0 + odds) - odds * none, 0.0)
        chance = min((with_others + model.tilt_single * odds * none) * scale, 1.0)
        change += abs(chance - posterior[row])
        # A smaller one would be denormal as a float32, and slow.
        posterior[row] = np.where(chance > 1e-30, chance, 0.0)
    is_cell = rows(entries.is_cell)[block]
    totals[NO_GUIDE] += is_cell * none * model.tilt_none * scale
    totals[ONE_GUIDE] += is_cell * none * total_odds * model.tilt_single * scale
    totals[CHANGE] += change


@leaf
def _add_up_noise(entries: Entries, block: int, work: Rows, totals: Rows, by_cell: Floats) -> None:
    """Split each count into signal, stray and noise, for its cell's sums and its guide's."""
    first = entries.starts[block]
    n_rows = entries.starts[block + 1] - first
    counts = rows(entries.counts, first)
    posterior = rows(entries.posterior, first)
    strays = rows(entries.strays, first)

    noise = signal = same_pairs = cross_pairs = stray_entries = stray_umis = lanes(0.0)
    for row in range(n_rows):
        at = row * SCRATCH
        chance = posterior[row]
        count = counts[row]
        stray = (1.0 - chance) * strays[row]
        noise_umis = (1.0 - chance - stray) * count
        same_pairs += noise_umis * (count - 1.0)
        cross_pairs += 2.0 * noise_umis * noise
        noise += noise_umis
        signal += chance * count
        stray_entries += stray
        stray_umis += stray * count
        work[at + _SUMS + CHIMERIC_UMIS] = noise_umis * work[at + _CHIMERIC_PART]
        work[at + _SUMS + AMBIENT_UMIS] = noise_umis - noise_umis * work[at + _CHIMERIC_PART]
    totals[STRAY_ENTRIES] += stray_entries
    totals[STRAY_UMIS] += stray_umis
    rows(by_cell, NOISE)[block] = noise
    rows(by_cell, SIGNAL)[block] = signal
    rows(by_cell, SAME_PAIRS)[block] = same_pairs
    rows(by_cell, CROSS_PAIRS)[block] = cross_pairs


@leaf
def _add_up_signal(entries: Entries, block: int, model: Parameters, work: Rows, by_cell: Floats) -> None:
    """What each signal says of its mean, and how much noise it hides, for its cell's sums and its guide's."""
    first = entries.starts[block]
    n_rows = entries.starts[block + 1] - first
    counts = rows(entries.counts, first)
    posterior = rows(entries.posterior, first)
    batch = entries.batch[block]
    size = model.shape.size
    ambient = rows(model.ambient)[block]
    # The cell's chimeric UMIs for each ambient one.
    ratio = model.chimeric * rows(by_cell, SIGNAL)[block]
    ambient_part = 1.0 / (1.0 + ratio)

    with_chimeric = 2.0 * model.squares[batch, MIXED_PRODUCT] + ratio * model.squares[batch, CHIMERIC_SQUARE]
    free_square = (model.squares[batch, AMBIENT_SQUARE] + ratio * with_chimeric) * ambient_part * ambient_part
    free_share = lanes(1.0)
    leak = score = information = lanes(0.0)
    for row in range(n_rows):
        at = row * SCRATCH
        chance = np.where(posterior[row] < _LEAST_POSTERIOR, 0.0, posterior[row])
        count = counts[row]
        share = (work[at + AMBIENT_SHARE] + ratio * work[at + CHIMERIC_SHARE]) * ambient_part
        free_share -= chance * share
        leak += chance * count * (1.0 - chance) * share
        free_square -= chance * share * share
        # The score and the information of the log mean, in the limit of large counts. They share one division.
        a, b = _beta_parameters(model.shape, work, at)
        common = chance / ((b + count) * (size + a + 1.0))
        sums = at + _SUMS
        work[sums + SCORE] = common * (size + a) * count * (size + a + 1.0) - chance * size
        work[sums + INFORMATION] = common * size * a * (b + count)
        work[sums + AMBIENT_HIDDEN] = chance * ambient
        work[sums + CHIMERIC_HIDDEN] = chance * ambient * ratio
        work[sums + CARRIERS] = chance
        work[sums + SIGNAL_UMIS] = chance * count
        score += work[sums + SCORE]
        information += work[sums + INFORMATION]
    rows(by_cell, FREE_SHARE)[block] = free_share
    rows(by_cell, FREE_SQUARE)[block] = free_square
    rows(by_cell, LEAK)[block] = leak
    rows(by_cell, CELL_SCORE)[block] = score
    rows(by_cell, CELL_INFORMATION)[block] = information


@kernel
def sweep(
    entries: Entries, start: int, stop: int, model: Parameters, update: bool, stride: int, scratch: Floats, out: Sums
) -> int:
    """Fill `out` from a run of blocks, after updating their posteriors if asked. Returns the size of its sample.

    `scratch` is the longest block's rows × `SCRATCH` × lanes. Indices are unsigned, to spare the check for negatives.
    """
    work = rows(scratch)
    totals = rows(out.totals)
    n_sampled = 0
    owed = 0.0
    for block in range(start, stop):
        first = entries.starts[block]
        n_rows = entries.starts[block + 1] - first
        batch = np.uint64(entries.batch[block])
        batch_in_run = np.uint64(entries.batch[block] - entries.batch[start])
        for row in range(np.uint64(n_rows)):
            for lane in range(WIDTH):
                guide = entries.guides[np.uint64(first) + row, lane]
                for parameter in range(N_GUIDE_PARAMETERS):
                    scratch[row, parameter, lane] = model.by_guide[batch, guide, parameter]

        _describe(entries, block, model, work)
        if update:
            _update(entries, block, model, work, totals)
        _add_up_noise(entries, block, work, totals, out.by_cell)
        _add_up_signal(entries, block, model, work, out.by_cell)
        for row in range(np.uint64(n_rows)):
            for lane in range(WIDTH):
                guide_sums = rows(out.by_guide, batch_in_run, entries.guides[np.uint64(first) + row, lane])
                guide_sums[0] += across(work, row * SCRATCH + _SUMS, lane)

        if block % stride:
            continue
        for row in range(n_rows):
            for lane in range(WIDTH):
                # Unlikely signals hold the low counts, so they are thinned by their posterior and not cut off.
                chance = entries.posterior[first + row, lane]
                owed += min(chance, _THINNING)
                if owed >= _THINNING and n_sampled < out.sample.shape[1]:
                    owed -= _THINNING
                    out.sample[sampled.COUNT, n_sampled] = entries.counts[first + row, lane]
                    out.sample[sampled.NOISE_MEAN, n_sampled] = scratch[row, _NOISE_MEAN, lane]
                    out.sample[sampled.SIGNAL_MEAN, n_sampled] = scratch[row, MEAN, lane]
                    out.sample[sampled.OTHER_GUIDES, n_sampled] = scratch[row, _OTHER_GUIDES, lane]
                    out.sample[sampled.OTHER_SIZES, n_sampled] = scratch[row, _OTHER_SIZES, lane]
                    out.sample[sampled.WEIGHT, n_sampled] = max(chance, _THINNING)
                    n_sampled += 1
    return n_sampled
