"""A listed pair's log-likelihood, and the NB log density that only it needs."""

import math

import numpy as np

from ..._runtime._jit import kernel, leaf, scalar
from ..._runtime._lanes import Lanes, Rows, lanes, look_up, rows
from ..._types import Floats, Indices
from ._gene_sums import Genes
from ._pair_sums import SURE, Gene, gene_of, look_ahead, own_mean
from ._propensity import Propensities

N_TABULATED = 256


@scalar
def _stirling(x: Lanes) -> Lanes:
    """log Γ(x) for x of at least 3, less its constant."""
    inverse = 1.0 / x
    return (x - 0.5) * math.log(x) - x + inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))


@leaf
def tabulate(dispersion: Lanes, table: Rows) -> None:
    """The part of the density that depends on the count alone. The last row says which dispersion it is for."""
    table[0], table[N_TABULATED], size = 0.0, dispersion, 1.0 / dispersion
    for y in range(1, N_TABULATED):
        table[y] = table[y - 1] + math.log((size + (y - 1)) / y)


@leaf
def _beyond_table(y: Lanes, table: Rows) -> Lanes:
    size, last = 1.0 / table[N_TABULATED], lanes(N_TABULATED - 1.0)
    return _stirling(y + size) - _stirling(last + size) - _stirling(y + 1.0) + _stirling(last + 1.0)


@scalar
def log_constant(y: Lanes, table: Rows) -> Lanes:
    value, is_large = look_up(table, min(y, N_TABULATED - 1.0)), y >= N_TABULATED
    return value + np.where(is_large, _beyond_table(y, table), 0.0) if np.any(is_large) else value


@scalar
def log_kernel(y: Lanes, mean: Lanes, dispersion: Lanes) -> Lanes:
    """The part that depends on the mean."""
    return y * math.log(mean * dispersion) - (y + 1.0 / dispersion) * math.log(1.0 + dispersion * mean)


@scalar
def _control_terms(gene: Gene, i: int, table: Rows) -> tuple[Lanes, Lanes, Lanes]:
    """The log density at the gene's own fit, k and w."""
    y, mean = gene.counts[i], gene.means[i]
    shrink = 1.0 / (1.0 + gene.dispersion * mean)
    return log_constant(y, table) + log_kernel(y, mean, gene.dispersion), y * shrink, mean * shrink


@kernel
def log_likelihoods(
    genes: Genes, n_controls: int, fitted: Propensities, jobs: Indices, levels: Floats, memory: Floats, out: Floats
) -> None:
    """`levels` has each job's carriers' and controls' mean over μ. `memory` has room for the table."""
    table, own, taken, last = rows(memory), fitted.candidates, fitted.taken, -1
    all_value = all_seen = all_weight = lanes(0.0)
    for job in range(len(jobs)):
        block, target = jobs[job, 0], jobs[job, 1]
        gene, on, off = gene_of(genes, block), rows(levels, job)[0], rows(levels, job)[1]
        if block != last:
            tabulate(gene.dispersion, table)
            all_value = all_seen = all_weight = lanes(0.0)
            for i in range(n_controls):
                terms = _control_terms(gene, i, table)
                all_value, all_seen, all_weight = all_value + terms[0], all_seen + terms[1], all_weight + terms[2]
        value, seen, weight, last = all_value, all_seen, all_weight, block
        for place in range(taken.starts[target], taken.starts[target + 1]):
            look_ahead(gene, taken.cells, place)
            terms = _control_terms(gene, taken.cells[place], table)
            value, seen, weight = value - terms[0], seen - terms[1], weight - terms[2]
        # The controls' level is near the gene's own, so a Poisson's form carries them there.
        value += seen * math.log(off) - weight * (off - 1.0)
        for place in range(own.starts[target], own.starts[target + 1]):
            y, mean, chance = gene.counts[own.cells[place]], own_mean(gene, own, place), own.chance[place]
            density = log_kernel(y, mean * on, gene.dispersion)
            if chance <= SURE:
                other = log_kernel(y, mean * off, gene.dispersion)
                top = max(density, other)
                density = top + math.log(chance * math.exp(density - top) + (1.0 - chance) * math.exp(other - top))
            value += density + log_constant(y, table)
        rows(out, job)[0] = value
