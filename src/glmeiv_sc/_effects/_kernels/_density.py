"""A listed pair's log-likelihood, and the negative binomial density that nothing else needs.

    log f(y) = log Γ(y + 1/α) − log Γ(1/α) − log y!  +  y log(αμ) − (y + 1/α) log(1 + αμ)

The first three terms do not depend on the mean, and are looked up in a table for all but large counts.
"""

import math

import numpy as np

from ..._jit import leaf, leaf_kernel, scalar
from ..._runtime._lanes import (
    Lanes,
    Rows,
    lanes,
    look_up,
    rows,
)
from ..._types import Floats, Indices
from ._blocks import SEGMENT, Gene, ask_for_counts, count_of, fill_means, gene_of, weighted
from ._control_sums import Summed
from ._propensity import Propensities
from ._sure_sums import SURE, SureCarriers, fill_own_means
from ._tables import Table

N_TABULATED = 256


@scalar
def _stirling(x: Lanes) -> Lanes:
    """log Γ(x), less its constant, for x of at least 3."""
    inverse = 1.0 / x
    series = 1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260)
    return (x - 0.5) * math.log(x) - x + inverse * series


@leaf
def _tabulate(dispersion: Lanes, table: Rows) -> None:
    """Fill a row for each small count. The row after those says which dispersion the table is for."""
    size = 1.0 / dispersion
    table[N_TABULATED] = dispersion
    table[0] = 0.0
    for count in range(1, N_TABULATED):
        table[count] = table[count - 1] + math.log((size + (count - 1)) / count)


@leaf
def _beyond_table(count: Lanes, table: Rows) -> Lanes:
    """What a large count adds to the value of the table's last one."""
    size = 1.0 / table[N_TABULATED]
    last = lanes(N_TABULATED - 1.0)
    return _stirling(count + size) - _stirling(last + size) - _stirling(count + 1.0) + _stirling(last + 1.0)


@scalar
def _log_constant(count: Lanes, table: Rows) -> Lanes:
    """The terms that do not depend on the mean."""
    value = look_up(table, min(count, N_TABULATED - 1.0))
    is_large = count >= N_TABULATED
    if np.any(is_large):
        value += np.where(is_large, _beyond_table(count, table), 0.0)
    return value


@scalar
def _log_kernel(count: Lanes, mean: Lanes, dispersion: Lanes) -> Lanes:
    """The terms that depend on the mean."""
    return count * math.log(mean * dispersion) - (count + 1.0 / dispersion) * math.log(1.0 + dispersion * mean)


@leaf
def _of_controls(
    gene: Gene, by_place: Table, places: Indices, start: int, stop: int, table: Rows
) -> tuple[Lanes, Lanes, Lanes]:
    """The sums of the log density at the gene's own fit, of k and of w."""
    density = seen = weight = lanes(0.0)
    for first in range(start, stop, SEGMENT):
        ask_for_counts(gene, by_place, places, first, stop)
        for step in range(fill_means(gene, by_place, places, first, stop)):
            count = lanes(count_of(gene, by_place.rows[places[first + step]]))
            mean = lanes(gene.means[step])
            weighted_count, weighted_mean = weighted(count, mean, gene.dispersion)
            density += _log_constant(count, table) + _log_kernel(count, mean, gene.dispersion)
            seen += weighted_count
            weight += weighted_mean
    return density, seen, weight


@scalar
def _of_candidate(
    gene: Gene, count: Lanes, mean: Lanes, chance: float, carriers: Lanes, controls: Lanes, table: Rows
) -> Lanes:
    """The log of the mixture t × f(y; carriers × μ) + (1 − t) × f(y; controls × μ)."""
    as_carrier = _log_kernel(count, mean * carriers, gene.dispersion)
    mixed = as_carrier
    if chance <= SURE:
        as_control = _log_kernel(count, mean * controls, gene.dispersion)
        larger = max(as_carrier, as_control)
        relative = chance * math.exp(as_carrier - larger) + (1.0 - chance) * math.exp(as_control - larger)
        mixed = larger + math.log(relative)
    return mixed + _log_constant(count, table)


@leaf_kernel
def log_likelihoods(
    blocks: Summed,
    propensities: Propensities,
    sure: SureCarriers,
    jobs: Indices,
    carriers_levels: Floats,
    controls_levels: Floats,
    table_memory: Floats,
    out: Floats,
) -> None:
    """Fill `out`, at the two sides' levels. All three are jobs × lanes."""
    table = rows(table_memory)
    candidates = propensities.candidates
    taken = propensities.taken
    by_place = blocks.by_place
    controls = blocks.control_cells
    n_controls = len(controls.every)
    last_block = -1
    all_density = all_seen = all_weight = lanes(0.0)
    for job in range(len(jobs)):
        block = jobs[job, 0]
        target = jobs[job, 1]
        gene = gene_of(blocks.genes, block)
        carriers_level = rows(carriers_levels)[job]
        controls_level = rows(controls_levels)[job]

        # A block's jobs follow each other, and share the table and the sums over all controls.
        if block != last_block:
            last_block = block
            _tabulate(gene.dispersion, table)
            all_density, all_seen, all_weight = _of_controls(gene, controls.cells, controls.every, 0, n_controls, table)

        start = taken.starts[target]
        density, seen, weight = _of_controls(gene, by_place, taken.cells, start, taken.starts[target + 1], table)
        total = all_density - density
        # The controls' level is near the gene's own, so a Poisson's form carries them there.
        total += (all_seen - seen) * math.log(controls_level) - (all_weight - weight) * (controls_level - 1.0)

        stop = candidates.starts[target + 1]
        for first in range(candidates.starts[target], stop, SEGMENT):
            for step in range(fill_own_means(gene, by_place, sure, first, stop)):
                count = lanes(count_of(gene, sure.rows[first + step]))
                chance = candidates.chance[sure.candidates[first + step]]
                total += _of_candidate(
                    gene, count, lanes(gene.means[step]), chance, carriers_level, controls_level, table
                )
        rows(out, job)[0] = total
