"""A pair's sums: its plain controls' from those of the gene by batch, and its candidates' cell by cell."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._runtime._jit import kernel, leaf, scalar
from ..._runtime._lanes import Lanes, Rows, lanes, prefetch, rows
from ..._statistics import _rules as rules
from ..._statistics._saddlepoint import Pool
from ..._statistics._status import Status
from ..._types import Floats, Indices, Values
from .._plain import WILD, Cells, Maximum, Score, expected_cells, interval, test, unmixed
from ._gene_sums import Genes, ceiling
from ._propensity import CellLists, Propensities

#: A cell with a higher chance is taken as a carrier, whatever its gene count.
SURE = 0.9999
N_POOL, _MAX_ITER = len(Pool._fields), 200


class ControlSums(NamedTuple):
    """By batch, a `Pool` and Σwx. Over all batches, Σkx, Σwx and Σwxx'."""

    pools: Floats
    location: Floats
    seen: Floats
    weight: Floats
    information: Floats


class Summed(NamedTuple):
    genes: Genes
    controls: ControlSums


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
    dispersion, edge = rows(genes.dispersion)[block], rows(genes.edge)[block]
    return Gene(rows(genes.counts, block), rows(genes.means, block), dispersion, edge, rows(genes.folds, block))


@scalar
def _pool_of(y: Lanes, w: Lanes, r: Lanes, edge: Lanes) -> Pool:
    """One cell's."""
    far, up, r2 = np.where(r > edge, 1.0, 0.0), np.where((r > 0.0) & (r <= edge), 1.0, 0.0), r * r
    r3, detected = r2 * r, np.where(y > 0.0, 1.0, 0.0)
    return Pool(lanes(1.0), w, r, r2, detected, up, up * r, up * r2, up * r3, far, far * r, far * r2, far * r3)


@scalar
def _with_powers(sums: Any, mass: Lanes, r: Lanes) -> Any:
    return sums[0] + mass, sums[1] + mass * r, sums[2] + (mass * r) * r, sums[3] + ((mass * r) * r) * r


@scalar
def _with_count(pool: Pool, mass: float, k: Lanes, w: Lanes, edge: Lanes) -> Pool:
    """What a cell's count adds, once the cell is in the pool with a count of 0."""
    r, up, far = k - w, pool[5:9], pool[9:]
    if np.any(r > edge):
        far = _with_powers(far, np.where(r > edge, mass, 0.0), r)
    up = _with_powers(up, np.where((r > 0.0) & (r <= edge), mass, 0.0), r)
    first, second = pool.first + mass * k, pool.second + (mass * k) * (r - w)
    return Pool(*((pool.n, pool.weight, first, second, pool.detected + np.where(k > 0.0, mass, 0.0)) + up + far))


@scalar
def read_pool(a: Rows) -> Pool:
    return Pool(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], a[12])


@scalar
def _plus(a: Pool, m: float, b: Pool) -> Pool:
    """a + m × b. Written out, so that it stays in the processor's registers."""
    head = a[0] + m * b[0], a[1] + m * b[1], a[2] + m * b[2], a[3] + m * b[3], a[4] + m * b[4]
    up = a[5] + m * b[5], a[6] + m * b[6], a[7] + m * b[7], a[8] + m * b[8]
    far = a[9] + m * b[9], a[10] + m * b[10], a[11] + m * b[11], a[12] + m * b[12]
    return Pool(*(head + up + far))


@kernel
def control_sums(genes: Genes, cells: Cells, n_controls: int, out: ControlSums) -> None:
    """The controls are the first cells. Only the lower triangle of the information is filled."""
    for block in range(len(genes.counts)):
        gene = gene_of(genes, block)
        for i in range(n_controls):
            b, y, mean = cells.batch[i], gene.counts[i], gene.means[i]
            shrink = 1.0 / (1.0 + gene.dispersion * mean)
            k, w = y * shrink, mean * shrink
            pool = rows(out.pools, block, b)
            for field, value in enumerate(_pool_of(y, w, k - w, gene.edge)):
                pool[field] += value
            for j in range(cells.covariates.shape[1]):
                x = cells.covariates[i, j]
                rows(out.location, block, b)[j] += x * w
                rows(out.seen, block)[j] += x * k
                rows(out.weight, block)[j] += x * w
                for other in range(j + 1):
                    rows(out.information, block, j)[other] += (x * cells.covariates[i, other]) * w


@scalar
def _all_controls(sums: ControlSums, block: int, fitted: Propensities, target: int) -> tuple[PlainSums, Pool]:
    """π is a batch's level plus slopes, so its sums follow from those by batch."""
    seen = weight = square = batch_seen = batch_weight = lanes(0.0)
    p, pool = fitted.slopes.shape[1], Pool(seen, seen, seen, seen, seen, seen, seen, seen, seen, seen, seen, seen, seen)
    for b in range(fitted.levels.shape[1]):
        own, level, share = read_pool(rows(sums.pools, block, b)), fitted.levels[target, b], fitted.shares[target, b]
        k, cross = own.first + own.weight, level * own.weight
        seen, weight = seen + level * k, weight + cross
        for j in range(p):
            cross += 2.0 * fitted.slopes[target, j] * rows(sums.location, block, b)[j]
        square += level * cross
        batch_seen, batch_weight = batch_seen + share * k, batch_weight + share * own.weight
        pool = _plus(pool, share * (1.0 - share), own)
    for j in range(p):
        slope = fitted.slopes[target, j]
        seen, weight = seen + slope * rows(sums.seen, block)[j], weight + slope * rows(sums.weight, block)[j]
        for other in range(j + 1):
            product = (2.0 if other < j else 1.0) * slope * fitted.slopes[target, other]
            square += product * rows(sums.information, block, j)[other]
    return PlainSums(seen, weight, square, batch_seen, batch_weight, pool.n, pool.weight, pool.first, pool.second), pool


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


@scalar
def _plain_controls(gene: Gene, sums: PlainSums, pool: Pool, taken: CellLists, target: int) -> tuple[PlainSums, Pool]:
    for place in range(taken.starts[target], taken.starts[target + 1]):
        look_ahead(gene, taken.cells, place)
        y, mean, share = gene.counts[taken.cells[place]], gene.means[taken.cells[place]], taken.share[place]
        shrink = 1.0 / (1.0 + gene.dispersion * mean)
        k, w = y * shrink, mean * shrink
        pool = _plus(pool, -share * (1.0 - share), _pool_of(y, w, k - w, gene.edge))
        sums = _with_cell(sums, lanes(-1.0), taken.propensity[place], share, k, w)
    return sums, pool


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


@scalar
def _score(pair: Pair, rest: PlainSums, pool: Pool) -> tuple[Score, Pool, Lanes]:
    """Adds the candidates to the pool. Also gives a first guess at their mean."""
    gene, own, zero = pair.gene, pair.own, lanes(0.0)
    signed_seen, weight, square = -rest.seen, -rest.weight, rest.square
    own_1 = own_2 = own_3 = seen = expected = own_seen = pool_weight = pool_square = zero
    n = first = second = 0.0
    for place in range(np.uint64(pair.start), np.uint64(pair.stop)):
        y, mean, share = gene.counts[own.cells[place]], own_mean(gene, own, place), own.share[place]
        shrink, chance, propensity = 1.0 / (1.0 + gene.dispersion * mean), own.chance[place], own.propensity[place]
        w, e, mass = mean * shrink, lanes(chance - propensity), share * (1.0 - share)
        if pair.is_split:
            e += chance * (1.0 - propensity) * (pair.responded[np.int64(place) - pair.start] / pair.responding - 1.0)
        positive, a = max(e, 0.0), max(1.0 - propensity, 0.0) if chance > 0.5 else 0.0
        part, own_part, pooled = e * w, positive * w, mass * w
        weight, square, expected = weight + part, square + e * part, expected + a * mean
        own_1, own_2, own_3 = own_1 + own_part, own_2 + e * own_part, own_3 + e * (e * own_part)
        first, second = first + a, second + a * a
        n, pool_weight, pool_square = n + mass, pool_weight + pooled, pool_square + pooled * w
        # So far the count was taken as 0, which in most cells it is for all eight genes.
        if np.any(y > 0.0):
            k = y * shrink
            signed_seen, own_seen, seen = signed_seen + e * k, own_seen + positive * k, seen + a * y
            pool = _with_count(pool, mass, k, w, gene.edge)
    scale = first / max(second, 1e-100)
    score = Score(signed_seen - weight, weight, square, own_1, own_2, own_3, seen * scale, expected * scale)
    pool = Pool(
        *((pool.n + n, pool.weight + pool_weight, pool.first - pool_weight, pool.second + pool_square) + pool[4:])
    )
    return score, pool, own_seen / own_1


@scalar
def control_level(sums: PlainSums) -> tuple[Lanes, Lanes]:
    expected = max(sums.weight, 0.25 * sums.batch_weight)
    seen = np.where(sums.batch_seen > 1e-9, max(sums.seen, 0.25 * sums.batch_seen), 0.0)
    return max(seen / expected, 1e-12), expected


@leaf
def _step(pair: Pair, rest: PlainSums, on: Lanes, off: Lanes, posteriors: Rows, keep: bool) -> Maximum:
    """One step of EM."""
    gene, own, dispersion, log_ratio = pair.gene, pair.own, pair.gene.dispersion, math.log(on / off)
    seen = weight = weight_square = model = square = doubt = n = lanes(0.0)
    for place in range(np.uint64(pair.start), np.uint64(pair.stop)):
        y, mean, chance = gene.counts[own.cells[place]], own_mean(gene, own, place), own.chance[place]
        propensity, shrink, t = own.propensity[place], 1.0 / (1.0 + dispersion * mean * on), lanes(1.0)
        a, k, w = max(1.0 - propensity, 0.0), y * shrink, mean * on * shrink
        if chance <= SURE or pair.is_split:
            tamed, prior = min(y, ceiling(mean * max(on, off), dispersion, WILD / 2)), lanes(chance)
            if pair.is_split:
                prior *= pair.responded[np.int64(place) - pair.start]
            t = posterior(tamed, mean, on, off, log_ratio, dispersion, prior)
            k, shrink = k if chance > rules.LIKELY else tamed * shrink, 1.0 / (1.0 + dispersion * mean)
            # A carrier that did not respond is no control.
            free = (1.0 - t) * (1.0 - chance) / max(1.0 - prior, 1e-100) if pair.is_split else 1.0 - t
            rest = _with_cell(rest, free, propensity, own.share[place], y * shrink, mean * shrink)
            gap = a * (k - w) + propensity * (y - off * mean) * shrink
            doubt += t * (1.0 - t) * gap * gap
        if keep:
            posteriors[np.int64(place) - pair.start] = t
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
        n,
    )


@scalar
def _write(out: Floats, job: int, record: Any) -> None:
    for field, value in enumerate(record):
        rows(out, field, job)[0] = value


@leaf
def _solve(pair: Pair, rest: PlainSums, on: Lanes, seen: Lanes, posteriors: Rows, keep: bool) -> tuple[Maximum, Lanes]:
    """Each lane stops on its own, so that a gene's result does not depend on its neighbours."""
    off, active, previous, n_steps = control_level(rest)[0], lanes(1.0) > 0.0, lanes(0.0), lanes(0.0)
    # If every cell is a candidate, there are no plain controls to start from.
    on, off = max(on, 1e-12), np.where(rest.batch_weight > 1e-6 * rest.pool_weight + 1e-12, off, 1.0)
    for n_iter in range(1, _MAX_ITER + 1):
        found, n_steps = _step(pair, rest, on, off, posteriors, keep), np.where(active, n_iter, n_steps)
        variance = found.carriers_variance + found.controls_variance
        change = found.carriers / on * off / found.controls - 1.0
        # The variances are those before the step, so it must be small beside 1 too, unless the likelihood is flat.
        change_left, patience = change / found.certainty, max(n_iter - 20, 1)
        is_moving = change_left * change_left > patience * min(0.0004 * variance, 0.0001 * patience)
        active &= (is_moving | (abs(found.controls - off) > 0.01 * patience * off)) & (seen > 0.0)
        active &= found.controls_variance < rules.BOUNDARY_ERROR**2
        if not np.any(active):
            break
        # EM's steps are short by the share of the information that is missing, unless they go back and forth.
        stretch = np.where(change * previous < -0.5 * previous * previous, -0.5, 1.0 / max(found.certainty, 0.55) - 1.0)
        further, previous = min(max(change, -0.5), 1.0) * stretch, change
        share = found.controls_variance / variance
        # A lane that has settled keeps its starting point, and so gives the same again.
        on = np.where(active, found.carriers * (1.0 + further * (1.0 - share)), on)
        off = np.where(active, found.controls / (1.0 + further * share), off)
    return found, np.where(active, -n_steps, n_steps)


class Settings(NamedTuple):
    """As in `interval` and `unmixed`. `missed` has a value per target."""

    quantile: float
    errors: int
    missed: Floats
    diluted: float


class Answer(NamedTuple):
    """A pair's fields, and then what a listed one also needs."""

    status: Values
    estimate: Values
    std_error: Values
    ci_low: Values
    ci_high: Values
    inflation: Values
    profiled: Values
    z: Values
    #: The estimate's error if there is no effect.
    null_error: Values
    n_perturbed: Values
    n_iter: Values
    expected_cells: Values
    carriers: Values
    controls: Values
    #: What the effect's own error adds to that of the controls' level.
    level_variance: Values


@leaf
def _answer(pool: Pool, score: Score, found: Maximum, n_iter: Lanes, facts: Any, how: Settings) -> Answer:
    control_step, leverage, missed = facts
    own, expected = interval(score, found, leverage, how.quantile, how.errors), expected_cells(pool, score)
    (estimate, kept), z = unmixed(own.estimate, missed, how.diluted), test(pool, score, found, control_step, leverage)
    status = np.where(own.on_boundary > 0, Status.BOUNDARY.value, np.where(n_iter > 0, 0, Status.NOT_CONVERGED.value))
    status = np.where(abs(z + estimate + own.std_error) < np.inf, status, Status.FAILED.value)
    status = np.where((score.seen <= 0) & (expected < rules.NEXT_TO_NONE), Status.UNINFORMATIVE.value, status)
    status = np.where(score.own_1 > 1e-6 * pool.weight / pool.n, status, Status.NO_CONTROLS.value)
    return Answer(
        np.where(pool.detected < 1e-9, Status.SILENT_GENE.value, status),
        estimate,
        own.std_error / kept,
        unmixed(own.ci_low, missed, how.diluted)[0],
        unmixed(own.ci_high, missed, how.diluted)[0],
        own.inflation,
        own.profiled,
        z,
        np.sqrt(pool.weight / (score.square * (pool.weight + pool.first))),
        found.n_perturbed,
        abs(n_iter),
        expected,
        found.carriers,
        found.controls,
        found.controls_variance / (1 + found.carriers_variance / found.controls_variance),
    )


@kernel
def answer_pairs(
    blocks: Summed, fitted: Propensities, jobs: Indices, responses: Responses, how: Settings, out: Any
) -> None:
    """Each job is a block and a target. `out` is fields × jobs × lanes, and room for any posteriors."""
    position, own, is_split, (answers, posteriors) = 0, fitted.candidates, responses.chances.size > 0, out
    for job in range(len(jobs)):
        gene, target = gene_of(blocks.genes, jobs[job, 0]), jobs[job, 1]
        start, stop, responding = (
            own.starts[target],
            own.starts[target + 1],
            responses.shares[target] if is_split else 1.0,
        )
        pair = Pair(gene, own, start, stop, rows(responses.chances, position), is_split, responding)
        rest, pool = _all_controls(blocks.controls, jobs[job, 0], fitted, target)
        rest, pool = _plain_controls(gene, rest, pool, fitted.taken, target)
        score, pool, on = _score(pair, rest, pool)
        found, n_iter = _solve(pair, rest, on, score.seen, rows(posteriors, position), posteriors.size > 0)
        facts = lanes(fitted.control_step[target]), lanes(fitted.leverage[target]), lanes(how.missed[target])
        _write(answers, job, _answer(pool, score, found, n_iter, facts, how))
        position += stop - start


@kernel
def first_steps(blocks: Summed, fitted: Propensities, jobs: Indices, out: Floats) -> None:
    """Only the `Maximum` after one step from no effect."""
    own, one, unused = fitted.candidates, lanes(1.0), rows(out)
    for job in range(len(jobs)):
        gene, target = gene_of(blocks.genes, jobs[job, 0]), jobs[job, 1]
        rest, pool = _all_controls(blocks.controls, jobs[job, 0], fitted, target)
        pair = Pair(gene, own, own.starts[target], own.starts[target + 1], unused, False, 1.0)
        _write(
            out, job, _step(pair, _plain_controls(gene, rest, pool, fitted.taken, target)[0], one, one, unused, False)
        )
