"""`replicate=`: an estimator on all cells, the default one in each replicate, and from those the mean effect."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._comparison._cells import within_replicates
from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._comparison._targets import by_group, find_targets
from .._effects._estimator import ordinary_estimator
from .._effects._plan import DefaultPlan, make_default_plan
from .._estimator._chunks import scan_effects
from .._estimator._effects import Effects, Estimator
from .._estimator._groups import InGroups
from .._runtime._runner import Runner
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._status import Status
from .._types import Floats, Indices, Marks
from ._mean_effect import SPREADS, AtEachSpread, at_each_spread, learn_prior, mean_effect

#: The spread is learnt on the best expressed genes: as many as make this many pairs, within these limits.
_MAX_PAIRS = 1_000_000
_MIN_GENES = 200
_MAX_GENES = 2000
#: Pairs that are combined at a time, which stay in the processor's cache.
_PAIRS_AT_A_TIME = 4000
#: A class of pairs learns its prior from at most this many.
_PAIRS_OF_A_CLASS = 10_000


class _Estimates(NamedTuple):
    """The effects within replicates. Both fields have the same shape."""

    estimate: Floats
    std_error: Floats


def _clarity(replicates: AtEachSpread) -> Indices:
    """Which of the classes in `rules.EFFECT_KINDS` each pair's effect is in, from none to clear."""
    z_without_spread = np.abs(replicates.mean[0]) / np.sqrt(replicates.variance[0])
    return np.searchsorted(rules.EFFECT_KINDS, z_without_spread)


@dataclass(frozen=True)
class OverReplicates:
    on_all_cells: Estimator
    in_replicates: InGroups
    #: Marks the targets that have a fit, but in fewer than two replicates.
    is_unreplicated: Marks
    #: Spreads × targets × how clear the pair's effect is. Replicates differ more in the genes that a target changes.
    priors: Floats
    #: The genes that the priors were learnt on, whose fits need not be repeated.
    scanned_columns: Indices
    #: Their estimates and errors, each as targets × replicates × genes.
    scanned: _Estimates
    #: The normal quantile of the intervals' level.
    quantile: float

    def _of_replicates(self, chunk: Chunk) -> _Estimates:
        """Each field as pairs × replicates."""
        place = np.searchsorted(self.scanned_columns, chunk.columns).clip(max=len(self.scanned_columns) - 1)
        is_new = self.scanned_columns[place] != chunk.columns
        n_targets = np.diff(chunk.starts)
        pairs = np.s_[np.concatenate(chunk.targets), :, place.repeat(n_targets)]
        estimates = _Estimates(self.scanned.estimate[pairs], self.scanned.std_error[pairs])
        if is_new.any():
            new_genes = Chunk(chunk.columns[is_new], list(compress(chunk.targets, is_new)), chunk.counts[:, is_new])
            effects = self.in_replicates.fit(new_genes)
            is_new_pair = is_new.repeat(n_targets)
            estimates.estimate[is_new_pair] = effects.estimate.reshape(new_genes.n_pairs, -1)
            estimates.std_error[is_new_pair] = effects.std_error.reshape(new_genes.n_pairs, -1)
        return estimates

    def _combine(self, effects: Effects, rows: Indices, targets: Indices, replicates: AtEachSpread) -> None:
        """Change these rows to the mean effect."""
        of_all_cells = effects.estimate[rows].astype(float)
        clarity = _clarity(replicates)
        mean = mean_effect(
            of_all_cells,
            effects.std_error[rows].astype(float),
            effects.z[rows].astype(float),
            replicates,
            test_prior=self.priors[:, targets, clarity],
            # The interval must hold if the target does change the gene, however little of that shows.
            interval_prior=self.priors[:, targets, np.maximum(clarity, 1)],
            quantile=self.quantile,
        )
        effects.z[rows] = mean.z
        effects.estimate[rows] = mean.estimate
        effects.ci_low[rows] = effects.estimate[rows] + mean.widening * (effects.ci_low[rows] - of_all_cells)
        effects.ci_high[rows] = effects.estimate[rows] + mean.widening * (effects.ci_high[rows] - of_all_cells)
        effects.std_error[rows] *= mean.widening
        effects.inflation[rows] *= mean.widening

    def fit(self, chunk: Chunk) -> Effects:
        effects = self.on_all_cells.fit(chunk)
        targets = np.concatenate(chunk.targets)
        effects.withdraw(self.is_unreplicated[targets], Status.TOO_FEW_REPLICATES)
        estimates, errors = self._of_replicates(chunk)
        fitted = np.flatnonzero(np.isfinite(effects.z))
        for rows in np.array_split(fitted, len(fitted) // _PAIRS_AT_A_TIME + 1):
            self._combine(effects, rows, targets[rows], at_each_spread(estimates[rows].T, errors[rows].T))
        return effects


def _in_each_replicate(comparison: Comparison, targets: list[Target]) -> tuple[InGroups, Indices]:
    """The estimator, and the number of replicates in which each target has a fit."""
    replicates, _ = within_replicates(comparison.in_groups(None))
    least = min(comparison.options.min_cells or 0, rules.MIN_REPLICATE_CELLS)
    estimators = []
    n_fitted = np.zeros(len(targets), int)
    for replicate, its_targets in by_group(comparison.in_groups(replicates).with_options(min_cells=least), targets):
        plan = make_default_plan(replicate, its_targets)
        estimators.append(ordinary_estimator(replicate, its_targets, plan))
        n_fitted += plan.targets.status == Status.OK
    return InGroups(estimators), n_fitted


def _learn_priors(scanned: _Estimates, n_in_library: int, wanted: list[int]) -> Floats:
    """Spreads × the `wanted` targets × classes of pair. The library's targets are the first that were scanned.

    Each class learns a prior from the library's targets, starting from that of the class before. Each target then
    learns one from its own pairs, starting from that of the class.
    """
    # With fewer UMIs, an estimate is too far from normal to show a spread.
    information = np.nansum(scanned.std_error**-2.0, axis=1)
    target, gene = np.nonzero(information > rules.MAX_WALD_ERROR**-2)
    replicates = at_each_spread(scanned.estimate[target, :, gene].T, scanned.std_error[target, :, gene].T)
    clarity = _clarity(replicates)

    n_classes = len(rules.EFFECT_KINDS) + 1
    priors = np.empty((len(SPREADS), len(wanted), n_classes))
    flat = np.full(len(SPREADS), 1 / len(SPREADS))
    of_class = flat
    for kind in range(n_classes):
        likelihood = replicates.likelihood[:, clarity == kind]
        its_targets = target[clarity == kind]
        n_pairs = np.searchsorted(its_targets, n_in_library)
        stride = n_pairs // _PAIRS_OF_A_CLASS + 1
        sample = likelihood[:, :n_pairs:stride].copy()
        of_class = learn_prior(sample, parent=0.8 * of_class + 0.2 * flat, pull=2, n_steps=200)
        for place, number in enumerate(wanted):
            start, stop = np.searchsorted(its_targets, [number, number + 1])
            priors[:, place, kind] = learn_prior(likelihood[:, start:stop], parent=of_class, pull=10, n_steps=20)
    return priors


def _library_targets(comparison: Comparison) -> list[Target]:
    controls = comparison.controls
    targets, _ = find_targets(comparison, list(controls.library.targeting))
    if controls.kept is None:
        return targets
    return [target.within(controls.kept, controls.n_base > 0) for target in targets]


def over_replicates(
    on_all_cells: Estimator, comparison: Comparison, targets: list[Target], plan: DefaultPlan, runner: Runner
) -> OverReplicates:
    """The priors come from the library's targets and the best expressed genes, so they do not depend on the pairs."""
    genes = comparison.screen.inputs.genes
    in_replicates, n_fitted = _in_each_replicate(comparison, targets)
    in_library = {target.group: target for target in _library_targets(comparison)}
    every = in_library | {target.group: target for target in targets}
    n_genes = np.clip(_MAX_PAIRS // max(len(in_library), 1), _MIN_GENES, _MAX_GENES)
    columns = np.sort(np.argsort(-genes.totals.column_sums, kind="stable")[:n_genes])

    scanner = in_replicates
    if [target.group for target in targets] != list(every):
        scanner, _ = _in_each_replicate(comparison, list(every.values()))
    scan = runner.once("scan", lambda: scan_effects(scanner, _Estimates._fields, genes, columns, runner, len(every)))
    shape = len(every), len(scanner.groups), len(columns)
    scanned = _Estimates(scan["estimate"].reshape(shape), scan["std_error"].reshape(shape))

    places = {guides: place for place, guides in enumerate(every)}
    wanted = [places[target.group] for target in targets]
    return OverReplicates(
        on_all_cells,
        in_replicates,
        is_unreplicated=(plan.targets.status == Status.OK) & (n_fitted < 2),
        priors=_learn_priors(scanned, len(in_library), wanted),
        scanned_columns=columns,
        scanned=_Estimates(scanned.estimate[wanted], scanned.std_error[wanted]),
        quantile=plan.settings.quantile,
    )
