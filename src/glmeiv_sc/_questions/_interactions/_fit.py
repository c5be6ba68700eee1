"""Pairs of targets: their singles and their double as three targets of the default estimator."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import incidence
from ..._comparison._comparison import Comparison
from ..._comparison._controls import PairCells, Target, compare
from ..._comparison._targets import by_group
from ..._effects._depth import shifts_of_cells
from ..._effects._estimator import Answers, Blocks, answer_jobs, fit_chunk, in_population
from ..._effects._plan import DefaultPlan, control_loadings, make_default_plan, terms_of, with_depths
from ..._estimator._chunks import scan_genes
from ..._estimator._effects import Detail
from ..._estimator._widening import Widening
from ..._guides._candidates import Candidates
from ..._runtime._runner import Runner
from ..._runtime._tasks import Result
from ..._screen._gene_chunks import Chunk
from ..._screen._library import GuideSet
from ..._statistics._status import Status, has_estimate
from ..._types import Fields, Floats, Indices
from ._formulas import ThreeFits, interaction

SIDES = ("a", "b", "double")


def find_doubles(comparison: Comparison) -> list[tuple[str, str]]:
    """The pairs of targets that have enough cells together, in the library's order."""
    library, controls = comparison.controls.library, comparison.controls
    names = comparison.target_names
    groups = [library.targeting[name] for name in names]
    carried = incidence([own.called for own in comparison.call(groups)], comparison.screen.cells.n)
    carried = carried if controls.n_targets is None else carried[:, controls.n_targets == 2]
    shared = sparse.triu(carried @ carried.T, 1).tocoo()
    enough = sorted(
        zip(*(own[shared.data >= max(comparison.options.min_cells or 0, 1)] for own in shared.coords), strict=True)
    )
    return [(names[a], names[b]) for a, b in enough if set(groups[a]).isdisjoint(groups[b])]


def _three(comparison: Comparison, a: GuideSet, b: GuideSet) -> list[Target]:
    controls, call = comparison.controls, comparison.call
    one, other = call([a, b])
    cells, in_one, in_other = np.intersect1d(one.cells, other.cells, True, return_indices=True)
    both = Candidates(cells, one.posterior[in_one] * other.posterior[in_other])
    if controls.n_targets is None:
        pair_cells = PairCells(removed=np.setxor1d(one.called, other.called, True))
    else:
        pair_cells = PairCells(added=both.called[controls.n_targets[both.called] == 2])
    singles = [
        Target(own, found, compare(controls, call, own, rest, found))
        for own, rest, found in ((a, b, one), (b, a, other))
    ]
    return [*singles, Target(a, both, pair_cells)]


class _Shared(NamedTuple):
    plan: DefaultPlan
    #: Targets × terms: for a double, those of its second target. The plan takes out only the first one's.
    second: sparse.csr_matrix
    overlap: Floats
    widening: Widening | None


def _chunk(shared: _Shared, chunk: Chunk) -> Result:
    """Each field as pairs × genes."""
    plan = shared.plan

    def answer(blocks: Blocks, jobs: Indices) -> Answers:
        answers = answer_jobs(plan, blocks, jobs, Detail.BRIEF)
        of_second = np.array([shared.second @ np.log(folds[:-1]) for folds in blocks.fits.genes.folds])
        answers.effects.estimate += of_second[jobs[:, 0], jobs[:, 1]]
        return answers

    fitted = fit_chunk(plan, chunk, Detail.BRIEF, answer)
    if shared.widening is not None:
        # The scatter is no outlier, which is what a larger inflation would stand for.
        shared.widening.apply(replace(fitted, inflation=fitted.inflation.copy()), *chunk.pairs())
    named = {name: own.astype(float).reshape(len(chunk.columns), -1, 3).T for name, own in fitted.arrays().items()}
    counts = in_population(plan, chunk.counts)
    share = (plan.targets.n_perturbed / np.maximum(plan.targets.n_cells, 1)).reshape(-1, 3).T[..., None]
    with np.errstate(all="ignore"):
        variance, mean = named["std_error"] ** 2, np.exp(named["estimate"]) * np.ravel(counts.mean(axis=0))
        of_controls = np.minimum(named["null_error"] ** 2 * share, 0.99 * variance)
        effects = ThreeFits(
            named["estimate"], variance, of_controls, named["inflation"], mean / (mean + named["nb_size"])
        )
        found = interaction(effects, shared.overlap, plan.settings.quantile)
    status, is_empty = named["status"].max(axis=0), (named["status"] == Status.BOUNDARY) & (named["estimate"] < 0)
    # If a single has no UMIs left, neither has the double, whatever the other does.
    status[has_estimate(status) & is_empty[2] & is_empty[:2].any(axis=0)] = Status.UNINFORMATIVE
    found = {name: np.where(has_estimate(status), own, np.nan) for name, own in found.items()}
    for name in ("estimate", "std_error"):
        found |= {f"{name}_{side}": own for side, own in zip(SIDES, named[name], strict=True)}
    return found | {"status": status.astype(np.int8)}


def _fit(comparison: Comparison, targets: list[Target], columns: Indices, runner: Runner) -> Fields:
    plan, terms = make_default_plan(comparison, targets), terms_of(comparison)
    own, n_pairs = plan.propensities.candidates, len(targets) // 3
    if comparison.depth.panel is not None:
        # The depth has the sum of the singles' shifts, and the double may have another.
        cells = [
            plan.order[own.cells[a:b][own.chance[a:b] > 0.5]]
            for a, b in zip(own.starts[2::3], own.starts[3::3], strict=True)
        ]
        shifts = np.c_[np.zeros((n_pairs, 2)), shifts_of_cells(comparison, list(map(np.sort, cells)), runner)]
        plan = with_depths(plan, np.exp(shifts.ravel()).repeat(np.diff(own.starts)))
    n_guides, nothing = len(comparison.controls.library.guides), ()
    second = incidence([group for b in targets[1::3] for group in (nothing, nothing, b.group)], n_guides)
    second = second @ incidence(terms, n_guides).T
    second = sparse.csr_matrix(second.multiply(1 / np.maximum(second.sum(axis=1), 1)))
    loadings = control_loadings(plan).reshape(n_pairs, 3, -1)
    loadings /= np.linalg.norm(loadings, axis=2, keepdims=True) + 1e-100
    shared = _Shared(plan, second, (loadings @ loadings.swapaxes(1, 2)).T[..., None], Widening.of(comparison, targets))
    found = scan_genes(_chunk, shared, comparison.screen.inputs.genes, columns, runner, len(targets))
    sizes = plan.targets.n_perturbed.reshape(-1, 3).T[..., None]
    return found | {f"n_{side}": n.repeat(len(columns), 1) for side, n in zip(SIDES, sizes, strict=True)}


def fit_interactions(
    comparison: Comparison, doubles: list[tuple[GuideSet, GuideSet]], columns: Indices, runner: Runner
) -> Fields:
    """Each field as pairs × groups × genes."""
    targets = [target for a, b in doubles for target in _three(comparison, a, b)]
    parts = [_fit(part, own, columns, runner) for part, own in by_group(comparison, targets)]
    return {name: np.stack([own[name] for own in parts], axis=1) for name in parts[0]}
