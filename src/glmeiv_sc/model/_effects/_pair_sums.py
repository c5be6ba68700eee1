"""A pair's sums: its plain controls' from those of the gene by batch, and its candidates' cell by cell."""

import math
from typing import NamedTuple

from ..._jit import kernel, leaf, scalar
from ..._types import Floats, Indices
from .. import _rules as rules
from .._numerics._lanes import Lanes, Rows, lanes, prefetch, rows, some, where
from .._plain_default import WILD, Cells, Maximum, Pool, Score
from ._gene_sums import ceiling
from ._genes import Genes
from ._propensity import CellLists, Propensities

#: A cell with a higher chance is taken as a carrier, whatever its gene count.
SURE = 0.9999
N_POOL, N_SCORE, N_MAXIMUM = len(Pool._fields), len(Score._fields), len(Maximum._fields)
_N, _WEIGHT, _FIRST, _SECOND, _DETECTED, _UP = range(6)
_FAR, _MAX_ITER = _UP + 4, 200
_SEEN, _EXPECTED, _N_ITER = map(Maximum._fields.index, ("seen", "expected", "n_iter"))


class ControlSums(NamedTuple):
    """By batch, the rows of a `Pool` and Σwx. Over all batches, Σkx, Σwx and Σwxx'."""

    pools: Floats
    location: Floats
    seen: Floats
    weight: Floats
    information: Floats


class Gene(NamedTuple):
    """One block of `Genes`."""

    counts: Rows
    means: Rows
    dispersion: Lanes
    edge: Lanes
    folds: Rows


class PlainSums(NamedTuple):
    """Σπk, Σπw and Σπ²w; the first two with the batch's share for π; and a `Pool`'s first four."""

    seen: Lanes
    weight: Lanes
    square: Lanes
    batch_seen: Lanes
    batch_weight: Lanes
    n: Lanes
    pool_weight: Lanes
    first: Lanes
    second: Lanes


class Responses(NamedTuple):
    """For the candidates of each job in turn, the chance that a carrier responded. Empty if all do."""

    chances: Floats
    #: Per target, the share that responded.
    shares: Floats


@scalar
def gene_of(genes: Genes, block: int) -> Gene:
    dispersion, edge = rows(genes.dispersion, block)[0], rows(genes.edge, block)[0]
    counts, means = rows(genes.counts, block), rows(genes.means, block)
    return Gene(counts, means, dispersion, edge, rows(genes.folds, block))


@scalar
def _add_powers(out: Rows, first: int, mass: Lanes, r: Lanes) -> None:
    for row in range(first, first + 4):
        out[row] += mass
        mass *= r


@scalar
def _add_to_pool(out: Rows, mass: float, y: Lanes, w: Lanes, r: Lanes, edge: Lanes) -> None:
    out[_N] += mass
    out[_WEIGHT] += mass * w
    out[_FIRST] += mass * r
    out[_SECOND] += mass * r * r
    out[_DETECTED] += where(y > 0.0, mass, 0.0)
    up = where(r > 0.0, mass, 0.0)
    if some(r > edge):
        _add_powers(out, _FAR, where(r > edge, mass, 0.0), r)
        up = where(r > edge, 0.0, up)
    _add_powers(out, _UP, up, r)


@kernel
def control_sums(genes: Genes, cells: Cells, n_controls: int, out: ControlSums) -> None:
    """The controls are the first cells. Only the lower triangle of the information is filled."""
    p = cells.covariates.shape[1]
    for block in range(len(genes.counts)):
        gene, location, information = (
            gene_of(genes, block),
            rows(out.location, block),
            rows(out.information, block),
        )
        seen, weight = rows(out.seen, block), rows(out.weight, block)
        for i in range(n_controls):
            b, y, mean = cells.batch[i], gene.counts[i], gene.means[i]
            shrink = 1.0 / (1.0 + gene.dispersion * mean)
            k, w = y * shrink, mean * shrink
            _add_to_pool(rows(out.pools, block, b * N_POOL), 1.0, y, w, k - w, gene.edge)
            for j in range(p):
                x = cells.covariates[i, j]
                location[b * p + j] += x * w
                seen[j] += x * k
                weight[j] += x * w
                for other in range(j + 1):
                    information[j * p + other] += (x * cells.covariates[i, other]) * w


@leaf
def _all_controls(sums: ControlSums, block: int, fitted: Propensities, target: int, pool: Rows) -> PlainSums:
    """π is a batch's level plus slopes, so its sums follow from those by batch."""
    levels, shares, slopes = fitted.levels[target], fitted.shares[target], fitted.slopes[target]
    pools, location, p = rows(sums.pools, block), rows(sums.location, block), len(slopes)
    seen = weight = square = batch_seen = batch_weight = lanes(0.0)
    for b in range(len(levels)):
        w, share = pools[b * N_POOL + _WEIGHT], shares[b]
        k, cross = pools[b * N_POOL + _FIRST] + w, levels[b] * w
        seen, weight = seen + levels[b] * k, weight + cross
        for j in range(p):
            cross += 2.0 * slopes[j] * location[b * p + j]
        square += levels[b] * cross
        if share > 0.0:
            batch_seen, batch_weight = batch_seen + share * k, batch_weight + share * w
            for row in range(N_POOL):
                pool[row] += share * (1.0 - share) * pools[b * N_POOL + row]
    information = rows(sums.information, block)
    for j in range(p):
        seen += slopes[j] * rows(sums.seen, block)[j]
        weight += slopes[j] * rows(sums.weight, block)[j]
        for other in range(j + 1):
            square += (2.0 if other < j else 1.0) * slopes[j] * slopes[other] * information[j * p + other]
    return PlainSums(
        seen, weight, square, batch_seen, batch_weight, pool[_N], pool[_WEIGHT], pool[_FIRST], pool[_SECOND]
    )


@scalar
def _with_cell(sums: PlainSums, mass: Lanes, propensity: float, share: float, k: Lanes, w: Lanes) -> PlainSums:
    pooled, r = mass * (share * (1.0 - share)), k - w
    k, w, pool_weight = mass * k, mass * w, pooled * w
    return PlainSums(
        sums.seen + propensity * k,
        sums.weight + propensity * w,
        sums.square + propensity * propensity * w,
        sums.batch_seen + share * k,
        sums.batch_weight + share * w,
        sums.n + pooled,
        sums.pool_weight + pool_weight,
        sums.first + pooled * r,
        sums.second + pooled * r * r,
    )


@scalar
def look_ahead(gene: Gene, cells: Indices, place: int) -> None:
    """At high MOI a target's cells lie all over memory."""
    cell = cells[min(place + 12, len(cells) - 1)]
    prefetch(gene.counts, cell)
    prefetch(gene.means, cell)


@leaf
def _plain_controls(
    gene: Gene, sums: PlainSums, taken: CellLists, target: int, pool: Rows, with_pool: bool
) -> PlainSums:
    for place in range(taken.starts[target], taken.starts[target + 1]):
        look_ahead(gene, taken.cells, place)
        y, mean, share = gene.counts[taken.cells[place]], gene.means[taken.cells[place]], taken.share[place]
        shrink = 1.0 / (1.0 + gene.dispersion * mean)
        k, w = y * shrink, mean * shrink
        if with_pool:
            _add_to_pool(pool, -share * (1.0 - share), y, w, k - w, gene.edge)
        sums = _with_cell(sums, lanes(-1.0), taken.propensity[place], share, k, w)
    return sums


@scalar
def own_mean(gene: Gene, own: CellLists, place: int) -> Lanes:
    """A candidate's mean without its own target's term."""
    mean = gene.means[own.cells[place]] * own.stretch[place]
    return mean if own.term[place] < 0 else mean / gene.folds[own.term[place]]


@scalar
def posterior(
    y: Lanes, mean: Lanes, on: Lanes, off: Lanes, log_ratio: Lanes, dispersion: Lanes, chance: Lanes
) -> Lanes:
    """`y` must be within the ceiling."""
    spread = math.log((1.0 + dispersion * mean * on) / (1.0 + dispersion * mean * off))
    odds = chance * math.exp(y * log_ratio - (y + 1.0 / dispersion) * spread)
    return odds / (odds + (1.0 - chance))


class Pair(NamedTuple):
    gene: Gene
    own: CellLists
    start: int
    stop: int
    #: With `is_split`, each candidate's chance of having responded, from `start` on; and the share that did.
    responded: Rows
    is_split: bool
    responding: float


@leaf
def _score(pair: Pair, rest: PlainSums, pool: Rows) -> tuple[Score, Lanes, Lanes, Lanes]:
    """Adds the candidates to the pool. Also gives Σy and Σμ of the called ones, and a first guess at their mean."""
    gene, own, zero = pair.gene, pair.own, lanes(0.0)
    residual, weight, square = rest.weight - rest.seen, -rest.weight, rest.square
    own_1 = own_2 = own_3 = seen = expected = first = second = own_seen = zero
    for place in range(pair.start, pair.stop):
        y, mean, share = gene.counts[own.cells[place]], own_mean(gene, own, place), own.share[place]
        shrink, chance, propensity = 1.0 / (1.0 + gene.dispersion * mean), own.chance[place], own.propensity[place]
        k, w = y * shrink, mean * shrink
        _add_to_pool(pool, share * (1.0 - share), y, w, k - w, gene.edge)
        e = lanes(chance - propensity)
        if pair.is_split:
            e += chance * (1.0 - propensity) * (pair.responded[place - pair.start] / pair.responding - 1.0)
        positive = max(e, 0.0)
        residual, weight, square = residual + e * (k - w), weight + e * w, square + e * e * w
        own_seen += positive * k
        own_1, own_2, own_3 = own_1 + positive * w, own_2 + positive * positive * w, own_3 + positive * positive * e * w
        if chance > 0.5:
            a = max(1.0 - propensity, 0.0)
            seen, expected, first, second = seen + a * y, expected + a * mean, first + a, second + a * a
    scale = first / max(second, 1e-100)
    return Score(residual, weight, square, own_1, own_2, own_3), seen * scale, expected * scale, own_seen / own_1


@scalar
def control_level(sums: PlainSums) -> tuple[Lanes, Lanes]:
    expected = max(sums.weight, 0.25 * sums.batch_weight)
    seen = where(sums.batch_seen > 1e-9, max(sums.seen, 0.25 * sums.batch_seen), 0.0)
    return max(seen / expected, 1e-12), expected


@leaf
def _step(pair: Pair, rest: PlainSums, on: Lanes, off: Lanes, posteriors: Rows, keep: bool, n_iter: int) -> Maximum:
    """One step of EM."""
    gene, own, dispersion, log_ratio = pair.gene, pair.own, pair.gene.dispersion, math.log(on / off)
    seen = weight = weight_square = model = square = doubt = n = lanes(0.0)
    for place in range(pair.start, pair.stop):
        y, mean, chance = gene.counts[own.cells[place]], own_mean(gene, own, place), own.chance[place]
        propensity, shrink, t = own.propensity[place], 1.0 / (1.0 + dispersion * mean * on), lanes(1.0)
        a, k, w = max(1.0 - propensity, 0.0), y * shrink, mean * on * shrink
        if chance <= SURE or pair.is_split:
            tamed, prior = min(y, ceiling(mean * max(on, off), dispersion, WILD / 2)), lanes(chance)
            if pair.is_split:
                prior *= pair.responded[place - pair.start]
            t = posterior(tamed, mean, on, off, log_ratio, dispersion, prior)
            k, shrink = k if chance > rules.LIKELY else tamed * shrink, 1.0 / (1.0 + dispersion * mean)
            # A carrier that did not respond is no control.
            free = (1.0 - t) * (1.0 - chance) / max(1.0 - prior, 1e-100) if pair.is_split else 1.0 - t
            rest = _with_cell(rest, free, propensity, own.share[place], y * shrink, mean * shrink)
            gap = a * (k - w) + propensity * (y - off * mean) * shrink
            doubt += t * (1.0 - t) * gap * gap
        if keep:
            posteriors[place - pair.start] = t
        n, t = n + t, a * t
        seen, weight, weight_square = seen + t * k, weight + t * w, weight_square + t * w * w
        model, square = model + a * t * w, square + a * t * (k - w) * (k - w)
    off, expected = control_level(rest)
    other = max(rest.square, 0.0) * off
    return Maximum(
        max(on * seen / weight, 1e-12),
        off,
        model / (weight * weight),
        other / (off * off * expected * expected),
        square / model,
        (rest.second - rest.first * rest.first / rest.n) / (max(rest.first + rest.pool_weight, 0.0) + 1e-100),
        max(1.0 - doubt / (model + other), 0.1),
        dispersion * weight_square / weight,
        seen,
        weight,
        n,
        lanes(n_iter),
    )


@leaf
def _solve(pair: Pair, rest: PlainSums, on: Lanes, seen: Lanes, out: Rows, posteriors: Rows, keep: bool) -> None:
    """Write a `Maximum`. Each lane stops on its own, so that a gene's result does not depend on its neighbours."""
    off, active, previous = control_level(rest)[0], lanes(1.0) > 0.0, lanes(0.0)
    # If every cell is a candidate, there are no plain controls to start from.
    on, off = max(on, 1e-12), where(rest.batch_weight > 1e-6 * rest.pool_weight + 1e-12, off, 1.0)
    for n_iter in range(1, _MAX_ITER + 1):
        found = _step(pair, rest, on, off, posteriors, keep, n_iter)
        for row in range(N_MAXIMUM):
            out[row] = where(active, found[row], out[row])
        variance = found.carriers_variance + found.controls_variance
        change = found.carriers / on * off / found.controls - 1.0
        # The variances are those before the step, so it must be small beside 1 too, unless the likelihood is flat.
        change_left, patience = change / found.certainty, max(n_iter - 20, 1)
        active &= (change_left * change_left > patience * min(0.0004 * variance, 0.0001 * patience)) & (seen > 0.0)
        active &= found.controls_variance < rules.BOUNDARY_ERROR**2
        if not some(active):
            break
        # EM's steps are short by the share of the information that is missing, unless they go back and forth.
        stretch = where(change * previous < -0.5 * previous * previous, -0.5, 1.0 / max(found.certainty, 0.55) - 1.0)
        further, previous = min(max(change, -0.5), 1.0) * stretch, change
        share = found.controls_variance / variance
        on = where(active, found.carriers * (1.0 + further * (1.0 - share)), on)
        off = where(active, found.controls / (1.0 + further * share), off)
    out[_N_ITER] *= where(active, -1.0, 1.0)


@kernel
def pair_sums(
    genes: Genes,
    controls: ControlSums,
    fitted: Propensities,
    jobs: Indices,
    responses: Responses,
    out: Floats,
    posteriors: Floats,
) -> None:
    """Each job is a block and a target, and adds a `Pool`, a `Score` and a `Maximum` to its rows of `out`.

    The jobs' posteriors go end to end, if there is room for them.
    """
    position, own = 0, fitted.candidates
    for job in range(len(jobs)):
        block, target = jobs[job, 0], jobs[job, 1]
        gene, pool, is_split = gene_of(genes, block), rows(out, job), responses.chances.size > 0
        start, stop, responded = own.starts[target], own.starts[target + 1], rows(responses.chances, position)
        pair = Pair(gene, own, start, stop, responded, is_split, responses.shares[target] if is_split else 1.0)
        rest = _plain_controls(
            gene, _all_controls(controls, block, fitted, target, pool), fitted.taken, target, pool, True
        )
        score, seen, expected, on = _score(pair, rest, pool)
        for row in range(N_SCORE):
            pool[N_POOL + row] = score[row]
        solution = rows(out, job, N_POOL + N_SCORE)
        _solve(pair, rest, on, seen, solution, rows(posteriors, position), posteriors.size > 0)
        solution[_SEEN], solution[_EXPECTED] = seen, expected
        position += stop - start


@kernel
def first_steps(
    genes: Genes, controls: ControlSums, fitted: Propensities, jobs: Indices, memory: Floats, out: Floats
) -> None:
    """Only the `Maximum` after one step from no effect. `memory` has room for a `Pool`."""
    own, spare, one = fitted.candidates, rows(memory), lanes(1.0)
    for job in range(len(jobs)):
        block, target = jobs[job, 0], jobs[job, 1]
        gene = gene_of(genes, block)
        for row in range(N_POOL):
            spare[row] = 0.0
        rest = _plain_controls(
            gene, _all_controls(controls, block, fitted, target, spare), fitted.taken, target, spare, False
        )
        found = _step(
            Pair(gene, own, own.starts[target], own.starts[target + 1], spare, False, 1.0),
            rest,
            one,
            one,
            spare,
            False,
            1,
        )
        for row in range(N_MAXIMUM):
            rows(out, job)[row] = found[row]
