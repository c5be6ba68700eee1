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
from ..._effects._estimator import Answers, Blocks, answer_jobs, fit_chunk
from ..._effects._plan import DefaultPlan, control_loadings, make_default_plan, terms_of, with_depths
from ..._estimator._chunks import scan_genes
from ..._estimator._effects import Detail, Effects
from ..._estimator._widening import Widening
from ..._guides._candidates import Candidates
from ..._runtime._runner import Runner
from ..._runtime._tasks import Result
from ..._screen._gene_chunks import Chunk
from ..._screen._library import GuideSet
from ..._statistics._status import Status, has_estimate
from ..._types import Array, Fields, Floats, Indices
from ._formulas import ThreeFits, interaction

#: Each pair of targets is fitted as these three, one after the other.
SIDES = ("a", "b", "double")
_SECOND_SINGLES = slice(1, None, len(SIDES))
_DOUBLES = slice(2, None, len(SIDES))


def _three_targets(comparison: Comparison, a: GuideSet, b: GuideSet) -> list[Target]:
    """Each single, without the cells of the other, and then the double."""
    controls = comparison.controls
    of_a, of_b = comparison.call([a, b])
    cells, in_a, in_b = np.intersect1d(of_a.cells, of_b.cells, assume_unique=True, return_indices=True)
    of_both = Candidates(cells, of_a.posterior[in_a] * of_b.posterior[in_b])
    if controls.n_targets is None:
        # Against all other cells, the singles are no controls for the double.
        double_cells = PairCells(removed=np.setxor1d(of_a.called, of_b.called, assume_unique=True))
    else:
        double_cells = PairCells(added=of_both.called[controls.n_targets[of_both.called] == 2])
    return [
        Target(a, of_a, compare(controls, comparison.call, a, b, of_a)),
        Target(b, of_b, compare(controls, comparison.call, b, a, of_b)),
        Target(a, of_both, double_cells),
    ]


class _Shared(NamedTuple):
    """What every chunk of genes needs."""

    plan: DefaultPlan
    #: Targets × terms: for a double, those of its second target. The plan takes out only the first one's.
    second_terms: sparse.csr_matrix
    #: Sides × sides × pairs × 1: the correlations of the errors that come from the controls.
    overlap: Floats
    widening: Widening | None


def _by_side(by_target: Array) -> Array:
    """From a value for each of the plan's targets to sides × pairs × 1."""
    return by_target.reshape(-1, len(SIDES)).T[..., None]


def _fit_sides(shared: _Shared, chunk: Chunk) -> Effects:
    def answer(blocks: Blocks, jobs: Indices) -> Answers:
        answers = answer_jobs(shared.plan, blocks, jobs, Detail.BRIEF)
        # The gene's own fit has taken the second target's effect out of the double, so it is put back.
        of_second = np.array([shared.second_terms @ np.log(folds[:-1]) for folds in blocks.fits.genes.folds])
        block = jobs[:, 0]
        target = jobs[:, 1]
        answers.effects.estimate += of_second[block, target]
        return answers

    effects = fit_chunk(shared.plan, chunk, Detail.BRIEF, answer)
    if shared.widening is not None:
        # The scatter is no outlier, which is what a larger inflation would stand for.
        shared.widening.apply(replace(effects, inflation=effects.inflation.copy()), *chunk.pairs())
    return effects


def _three_fits(plan: DefaultPlan, chunk: Chunk, sides: Fields) -> ThreeFits:
    counts = chunk.counts[plan.population.rows]
    carrier_share = _by_side(plan.targets.n_perturbed / np.maximum(plan.targets.n_cells, 1))
    variance = sides["std_error"] ** 2
    mean = np.exp(sides["estimate"]) * np.ravel(counts.mean(axis=0))
    return ThreeFits(
        estimate=sides["estimate"],
        variance=variance,
        control_variance=np.minimum(sides["null_error"] ** 2 * carrier_share, 0.99 * variance),
        inflation=sides["inflation"],
        saturation=mean / (mean + sides["nb_size"]),
    )


def _status(sides: Fields) -> Floats:
    """The worst of the three sides' statuses."""
    status = sides["status"].max(axis=0)
    a_is_empty, b_is_empty, double_is_empty = (sides["status"] == Status.BOUNDARY) & (sides["estimate"] < 0)
    # If a single has no UMIs left, neither has the double, whatever the other does.
    status[has_estimate(status) & double_is_empty & (a_is_empty | b_is_empty)] = Status.UNINFORMATIVE
    return status


def _fit_genes(shared: _Shared, chunk: Chunk) -> Result:
    """Each field as pairs × genes."""
    # Each of these is sides × pairs × genes.
    sides = {
        name: values.astype(float).reshape(len(chunk.columns), -1, len(SIDES)).T
        for name, values in _fit_sides(shared, chunk).arrays().items()
    }
    with np.errstate(all="ignore"):
        fields = interaction(_three_fits(shared.plan, chunk, sides), shared.overlap, shared.plan.settings.quantile)
    status = _status(sides)
    fields = {name: np.where(has_estimate(status), values, np.nan) for name, values in fields.items()}
    for name in ("estimate", "std_error"):
        fields |= {f"{name}_{side}": values for side, values in zip(SIDES, sides[name], strict=True)}
    return fields | {"status": status.astype(np.int8)}


def _with_depths_of_doubles(comparison: Comparison, plan: DefaultPlan, runner: Runner) -> DefaultPlan:
    """The depth has the sum of the singles' shifts, and a double may have another."""
    candidates = plan.propensities.candidates
    starts = candidates.starts[:-1]
    ends = candidates.starts[1:]
    cells_of_doubles = []
    for start, end in zip(starts[_DOUBLES], ends[_DOUBLES], strict=True):
        is_called = candidates.chance[start:end] > 0.5
        cells_of_doubles.append(np.sort(plan.order[candidates.cells[start:end][is_called]]))
    shifts = np.zeros(len(starts))
    shifts[_DOUBLES] = shifts_of_cells(comparison, cells_of_doubles, runner)
    return with_depths(plan, np.exp(shifts).repeat(ends - starts))


def _second_terms(comparison: Comparison, targets: list[Target]) -> sparse.csr_matrix:
    """Targets × terms: for a double, each term's share of the guides of its second target."""
    n_guides = len(comparison.controls.library.guides)
    guide_sets: list[GuideSet] = [()] * len(targets)
    guide_sets[_DOUBLES] = [target.group for target in targets[_SECOND_SINGLES]]
    n_shared = incidence(guide_sets, n_guides) @ incidence(terms_of(comparison), n_guides).T
    return sparse.csr_matrix(n_shared.multiply(1 / np.maximum(n_shared.sum(axis=1), 1)))


def _overlap(plan: DefaultPlan, n_pairs: int) -> Floats:
    loadings = control_loadings(plan).reshape(n_pairs, len(SIDES), -1)
    loadings /= np.linalg.norm(loadings, axis=2, keepdims=True) + 1e-100
    return (loadings @ loadings.swapaxes(1, 2)).T[..., None]


def _fit_group(comparison: Comparison, targets: list[Target], columns: Indices, runner: Runner) -> Fields:
    plan = make_default_plan(comparison, targets)
    if comparison.depth.panel is not None:
        plan = _with_depths_of_doubles(comparison, plan, runner)
    shared = _Shared(
        plan=plan,
        second_terms=_second_terms(comparison, targets),
        overlap=_overlap(plan, n_pairs=len(targets) // len(SIDES)),
        widening=Widening.of(comparison, targets),
    )
    fields = scan_genes(_fit_genes, shared, comparison.screen.inputs.genes, columns, runner, len(targets))
    for side, n_cells in zip(SIDES, _by_side(plan.targets.n_perturbed), strict=True):
        fields[f"n_{side}"] = n_cells.repeat(len(columns), axis=1)
    return fields


def fit_interactions(
    comparison: Comparison, doubles: list[tuple[GuideSet, GuideSet]], columns: Indices, runner: Runner
) -> Fields:
    """Each field as pairs × groups × genes."""
    targets = [target for a, b in doubles for target in _three_targets(comparison, a, b)]
    groups = [_fit_group(group, its_targets, columns, runner) for group, its_targets in by_group(comparison, targets)]
    return {name: np.stack([group[name] for group in groups], axis=1) for name in groups[0]}
