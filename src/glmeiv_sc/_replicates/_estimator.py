"""`replicate=`: an estimator on all cells, the default one in each replicate, and from those the mean effect."""

from dataclasses import dataclass
from itertools import compress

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
_STEP = 4000


def _clarity(found: AtEachSpread) -> Indices:
    """Which of the classes in `rules.EFFECT_KINDS` each pair's effect is in, from none to plain."""
    return np.searchsorted(rules.EFFECT_KINDS, np.abs(found.mean[0]) / np.sqrt(found.variance[0]))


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
    scanned: Floats
    #: Of the intervals.
    quantile: float

    def _of_replicates(self, chunk: Chunk) -> Floats:
        """The estimates and the errors, each as replicates × pairs."""
        place = np.searchsorted(self.scanned_columns, chunk.columns).clip(max=len(self.scanned_columns) - 1)
        is_new = self.scanned_columns[place] != chunk.columns
        n_targets = np.diff(chunk.starts)
        found = self.scanned[:, np.concatenate(chunk.targets), :, place.repeat(n_targets)]
        if is_new.any():
            new_genes = Chunk(chunk.columns[is_new], list(compress(chunk.targets, is_new)), chunk.counts[:, is_new])
            effects = self.in_replicates.fit(new_genes)
            is_new_pair = is_new.repeat(n_targets)
            found[is_new_pair, 0] = effects.estimate.reshape(new_genes.n_pairs, -1)
            found[is_new_pair, 1] = effects.std_error.reshape(new_genes.n_pairs, -1)
        return found.transpose(1, 2, 0)

    def _combine(self, effects: Effects, rows: Indices, targets: Indices, of_replicates: Floats) -> None:
        """Change these rows to the mean effect."""
        estimate = effects.estimate[rows].astype(float)
        found = at_each_spread(*of_replicates)
        clarity = _clarity(found)
        # The interval must hold if the target does change the gene, however little of that shows.
        priors = self.priors[:, targets, clarity], self.priors[:, targets, np.maximum(clarity, 1)]
        error, z = effects.std_error[rows].astype(float), effects.z[rows].astype(float)
        mean, factor, effects.z[rows] = mean_effect(estimate, error, z, found, priors, self.quantile)
        effects.estimate[rows] = mean
        effects.ci_low[rows] = effects.estimate[rows] + factor * (effects.ci_low[rows] - estimate)
        effects.ci_high[rows] = effects.estimate[rows] + factor * (effects.ci_high[rows] - estimate)
        effects.std_error[rows] *= factor
        effects.inflation[rows] *= factor

    def fit(self, chunk: Chunk) -> Effects:
        effects = self.on_all_cells.fit(chunk)
        targets = np.concatenate(chunk.targets)
        effects.withdraw(self.is_unreplicated[targets], Status.TOO_FEW_REPLICATES)
        of_replicates = self._of_replicates(chunk)
        fitted = np.flatnonzero(np.isfinite(effects.z))
        for rows in np.array_split(fitted, len(fitted) // _STEP + 1):
            self._combine(effects, rows, targets[rows], of_replicates[..., rows])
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


def _learn_priors(scanned: Floats, n_in_library: int, wanted: list[int]) -> Floats:
    """Each class of pair has a prior from the library's targets, and then each target one from its own pairs."""
    # With fewer UMIs, an estimate is too far from normal to show a spread.
    target, gene = np.nonzero(np.nansum(scanned[1] ** -2.0, axis=1) > rules.MAX_WALD_ERROR**-2)
    found = at_each_spread(*scanned[:, target, :, gene].transpose(1, 2, 0))
    clarity = _clarity(found)
    flat = np.full(len(SPREADS), 1 / len(SPREADS))
    of_class = flat
    priors = np.empty((len(SPREADS), len(wanted), len(rules.EFFECT_KINDS) + 1))
    for kind in range(priors.shape[2]):
        likelihood = found.likelihood[:, clarity == kind]
        owner = target[clarity == kind]
        n_pairs = np.searchsorted(owner, n_in_library)
        sample = likelihood[:, : n_pairs : n_pairs // 10_000 + 1].copy()
        of_class = learn_prior(sample, 0.8 * of_class + 0.2 * flat, 2, 200)
        for place, its_number in enumerate(wanted):
            start, stop = np.searchsorted(owner, [its_number, its_number + 1])
            priors[:, place, kind] = learn_prior(likelihood[:, start:stop], of_class, 10, 20)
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
    names = "estimate", "std_error"
    found = runner.once("scan", lambda: scan_effects(scanner, names, genes, columns, runner, len(every)))
    scanned = np.reshape([found[name] for name in names], (len(names), len(every), len(scanner.groups), -1))

    places = {guides: place for place, guides in enumerate(every)}
    wanted = [places[target.group] for target in targets]
    return OverReplicates(
        on_all_cells,
        in_replicates,
        is_unreplicated=(plan.targets.status == Status.OK) & (n_fitted < 2),
        priors=_learn_priors(scanned, len(in_library), wanted),
        scanned_columns=columns,
        scanned=scanned[:, wanted],
        quantile=plan.settings.quantile,
    )
