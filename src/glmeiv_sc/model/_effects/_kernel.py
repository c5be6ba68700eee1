"""Eight genes against any number of targets."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel, leaf
from ..._types import Floats, Indices, Marks
from .. import _rules as rules
from .._numerics._lanes import Lanes, Mask, Rows, lanes, rows, some, where
from .._status import Status
from . import _controls as controls
from . import _data as data
from . import _details as details
from ._algebra import reciprocal
from ._data import LIMIT, N_OUTPUTS, Candidates, Cells, Settings, Workspace, carve
from ._density import log_likelihood
from ._intervals import put, report
from ._permutation import permutation_score
from ._solver import Pair, State, evaluate, fit_effect, fit_null, perturbed_share, start_effect

_MAX_ROUNDS = 14


class Lists(NamedTuple):
    """Scratch for cells and batches."""

    every_batch: Indices
    batches: Indices
    touched: Marks
    cells: Indices
    cursor: Indices


class Results(NamedTuple):
    """Each has eight lanes as its last axis. The last two are empty where they are not wanted."""

    #: Target × `OUTPUTS`.
    outputs: Floats
    #: Target × the rows of `write_coefficients`.
    coefficients: Floats
    #: The targets' used candidates, end to end.
    posteriors: Floats


def make_lists(cells: Cells) -> Lists:
    every = np.arange(cells.n_batches, dtype=np.uint32)
    listed = np.empty(len(cells.batch), np.uint32)
    return Lists(every, every.copy(), np.zeros(len(every), bool), listed, np.zeros(1, np.int64))


@leaf
def _find_batches(cells: Cells, own: Indices, taken: Indices, lists: Lists) -> int:
    for b in lists.every_batch:
        lists.touched[b] = False
    for i in own:
        lists.touched[cells.batch[i]] = True
    for i in taken:
        lists.touched[cells.batch[i]] = True
    n = 0
    for b in lists.every_batch:
        lists.batches[n] = b
        n += lists.touched[b]
    return n


@leaf
def _plain_controls(cells: Cells, taken: Indices, lists: Lists) -> int:
    """List the controls other than `taken`, and count them. Both are ascending."""
    n = k = 0
    for i in cells.controls:
        if k < len(taken) and taken[k] == i:
            k += 1
        else:
            lists.cells[n] = i
            n += 1
    return n


@leaf
def _start(cells: Cells, batches: Indices, taken: Indices, counts: Rows, every: Indices, space: Workspace) -> None:
    """Set a pair up at the gene's own fit, with the cells `taken` out of the controls' sums."""
    p = cells.covariates.shape[1]
    controls.copy_summary(space.controls, space.rest, batches, p, 1.0)
    controls.copy_parameters(space.null, space.centre, every, p)
    controls.copy_parameters(space.null, space.fit, batches, p)
    if len(taken):
        for b in batches:
            controls.add_batch(space.rest, b, p, -1.0)
        controls.add_cells(cells, taken, counts, space.null, -1.0, space.rest)
        for b in batches:
            controls.add_batch(space.rest, b, p, 1.0)
    controls.make_pseudo_cells(space.rest, space.centre, batches, p, space.pseudo)


@leaf
def _is_strained(pair: Pair, p: int, state: State, strictness: float, space: Workspace) -> Mask:
    """Whether the fit has moved too far from where the controls were summed."""
    at, centre, rest = space.fit, space.centre, space.rest
    distance = longest = lanes(0.0)
    for j in range(p):
        longest = max(longest, abs(at.slopes[j] - centre.slopes[j]))
        for k in range(p):
            moves = (at.slopes[j] - centre.slopes[j]) * (at.slopes[k] - centre.slopes[k])
            distance += moves * rest.slope_information[max(j, k) * p + min(j, k)]
    # The omitted third-order term, which reaches the effect through the controls' part in its error.
    error = 0.5 * longest * math.sqrt(abs(distance) * perturbed_share(state))
    variance_change = abs(at.dispersion[0] - centre.dispersion[0]) * controls.typical_weight(rest)
    # A pseudo-cell is exact for Poisson counts. Otherwise it errs by how much its cells' saturations differ.
    drift = common_shift = lanes(0.0)
    for b in pair.batches:
        saturation = centre.dispersion[0] * space.pseudo.share[b] * rest.weight[b]
        shift = (at.level[b] - centre.level[b]) / (at.level[b] + centre.level[b])
        common_shift += 2.0 * shift * rest.weight[b]
        shift *= 0.7 * saturation * (1.0 - saturation) * space.equations.cross[b * (p + 1) + p]
        drift += shift * shift * rest.weight[b]
    error += math.sqrt(drift * reciprocal(state.complete))
    # The controls' squared residuals were judged against the variance of their means at the centre.
    is_shifted = abs(common_shift) * strictness > rules.MAX_MEAN_CHANGE * rest.totals[data.WEIGHT] + 0.5
    is_shifted |= variance_change * strictness > rules.MAX_VARIANCE_CHANGE
    return (error * strictness > rules.MAX_SHARED_ERROR) | is_shifted


@leaf
def _log_likelihood(
    cells: Cells,
    pair: Pair,
    taken: Indices,
    counts: Rows,
    value: Lanes,
    fold: Lanes,
    state: State,
    wanted: Mask,
    lists: Lists,
    space: Workspace,
) -> Lanes:
    """`value` is the plain controls' at `space.centre`. They are visited again if the dispersion has moved."""
    before = space.centre.dispersion[0]
    change = space.fit.dispersion[0] - before
    moved = wanted & (change * change * state.precision > 2.0)
    if some(moved):
        space.centre.dispersion[0] = where(moved, before + change, before)
        others = lists.cells[: _plain_controls(cells, taken, lists)]
        value = where(moved, log_likelihood(cells, others, counts, space.centre, space.table), value)
    value += details.added_log_likelihood(cells, pair, counts, fold, space)
    space.centre.dispersion[0] = before
    return value


@leaf
def _fit_pair(
    cells: Cells,
    pair: Pair,
    taken: Indices,
    missed: float,
    counts: Rows,
    value: Lanes,
    settings: Settings,
    lists: Lists,
    space: Workspace,
    results: Results,
    k: int,
    position: int,
) -> None:
    """Write the results of the `k`th target, whose posteriors start at `position`."""
    out, with_details = rows(results.outputs, k * N_OUTPUTS), results.coefficients.size > 0
    coefficients = rows(results.coefficients, k * results.coefficients.shape[1])
    p, every, free = cells.covariates.shape[1], lists.every_batch, math.isnan(settings.dispersion)
    _start(cells, pair.batches, taken, counts, every, space)
    seen = lanes(0.0)
    for i in pair.cells:
        seen += counts[i]
    for b in pair.batches:
        seen += space.pseudo.count[b]
    state = fit_null(cells, pair, counts, space)
    z, null_error = permutation_score(cells, pair, counts, state, space)
    wanted = (seen > 1e-3) & (state.complete > 1e-6 * state.weight)
    out[data.STATUS] = where(seen > 1e-3, Status.NO_CONTROLS.value, Status.SILENT_GENE.value)
    put(out, data.NULL_ERROR, wanted, null_error)
    if with_details:
        value -= log_likelihood(cells, taken, counts, space.null, space.table)
    state, sums, steps = start_effect(cells, pair, counts, state, space), space.controls, lanes(0.0)
    damping, previous = lanes(1.0), lanes(0.0)
    for n_rounds in range(_MAX_ROUNDS):
        # A rare gene's size is barely determined and hardly matters, so one that will not settle is held.
        free &= n_rounds < _MAX_ROUNDS - 4
        state, fold, n_iter, failed = fit_effect(cells, pair, counts, state, wanted, free, space)
        steps += n_iter
        strained = wanted & _is_strained(pair, p, state, 100.0 if settings.exact else 1.0, space)
        if n_rounds == _MAX_ROUNDS - 1:
            failed |= _is_strained(pair, p, state, 1.0, space)
            strained &= ~strained
        # A comparison with NaN is false.
        is_sound = (fold > 0.0) & (state.information > 0.0) & (abs(z) >= 0.0) & (abs(state.misfit) >= 0.0)
        done = wanted & ~strained & ~failed & is_sound
        put(out, data.STATUS, wanted & ~strained, where(is_sound, Status.NOT_CONVERGED.value, Status.FAILED.value))
        put(out, data.N_ITER, wanted, steps)
        report(pair, p, state, fold, z, missed, settings, done, space, out)
        if with_details or some(strained):
            details.fill_other_batches(sums, lists.touched, p, space)
        if with_details:
            own_value = _log_likelihood(cells, pair, taken, counts, value, fold, state, done, lists, space)
            put(out, data.LOG_LIKELIHOOD, done, own_value)
            details.write_coefficients(cells.n_batches, settings.origin, state, done, space, coefficients)
        if results.posteriors.size:
            details.write_posteriors(cells, pair, counts, fold, done, space.fit, rows(results.posteriors, position))
        if not some(strained):
            return
        wanted, sums, others = strained, space.rest, lists.cells[: _plain_controls(cells, taken, lists)]
        change = space.fit.dispersion[0] - space.centre.dispersion[0]
        damping, previous = controls.next_damping(damping, change, previous), change
        space.fit.dispersion[0] = space.centre.dispersion[0] + damping * change
        ratio = 1.0 + damping * change * controls.typical_weight(sums)
        limit = sums.totals[LIMIT] / max(ratio, 0.05)
        controls.copy_parameters(space.fit, space.centre, every, p)
        controls.summarise(cells, others, counts, space.centre, limit, every, sums)
        controls.make_pseudo_cells(sums, space.centre, pair.batches, p, space.pseudo)
        if with_details:
            value = log_likelihood(cells, others, counts, space.centre, space.table)
        state = evaluate(cells, pair, counts, fold, perturbed_share(state), space)


@kernel
def fit_genes(
    cells: Cells,
    candidates: Candidates,
    counts: Floats,
    targets: Indices,
    settings: Settings,
    lists: Lists,
    memory: Floats,
    results: Results,
) -> None:
    """Fit cells × 8 float32 `counts` against `targets`. `results` must come filled with NaN."""
    lists.cursor[0] = 0
    space, y = carve(memory, lists.cursor, cells.n_batches, cells.covariates.shape[1]), rows(counts, 0)
    controls.fit_controls(cells, y, settings.dispersion, lists.every_batch, space.null, space.controls, space.equations)
    with_details, position = results.coefficients.size > 0, 0
    value = log_likelihood(cells, cells.controls, y, space.null, space.table) if with_details else lanes(0.0)
    for k in range(len(targets)):
        target = targets[k]
        own = slice(candidates.starts[target], candidates.starts[target + 1])
        taken = candidates.taken[candidates.taken_starts[target] : candidates.taken_starts[target + 1]]
        if own.stop > own.start:
            batches = lists.batches[: _find_batches(cells, candidates.cells[own], taken, lists)]
            pair, missed = Pair(candidates.cells[own], candidates.prior[own], batches), candidates.missed[target]
            _fit_pair(cells, pair, taken, missed, y, value, settings, lists, space, results, k, position)
        position += own.stop - own.start
