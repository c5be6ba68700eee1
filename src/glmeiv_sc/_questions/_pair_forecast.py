"""The power of some pairs' tests, from their own cells.

The fit's errors cannot serve, since a knock-down leaves fewer UMIs and so a larger error. A pair's error is taken at
its controls' level and with their scatter, for the cells that the guide counts give to its target. Whatever widens
the fit's errors then widens this one: guides that scatter, replicates that differ, and shifts in cell size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._comparison._scatter import Tests
from .._effects._estimator import Blocks, DefaultEstimator, Jobs, fit_blocks, slopes_on_depth
from .._effects._plain._pair import MIN_LEVEL
from .._effects._plan import DefaultPlan, make_default_plan
from .._estimator._chunks import cut_by_counts, map_in_order
from .._estimator._widening import Widening
from .._replicates._estimator import OverReplicates, over_replicates
from .._replicates._mean_effect import at_each_spread
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._gene_chunks import Chunk
from .._statistics import _power as formulas
from .._statistics._status import Status
from .._types import Fields, Floats, Indices


class _Noise(NamedTuple):
    """Each field has a value for each pair, which is NaN if the pair has no test."""

    #: The variance of the log fold change without an effect, if every call were sure.
    variance: Floats
    saturation: Floats
    dispersion: Floats
    #: The gene's slope on the log of the depth, beyond the usual one.
    slope: Floats


def _noise_of_jobs(plan: DefaultPlan, blocks: Blocks, jobs: Indices) -> _Noise:
    """Each field as jobs × lanes. With the weights of no effect, these sums do not rest on the carriers' counts."""
    step = plan.kernels.first_step(blocks.summed, jobs)
    # A few controls seldom show a gene's long tail, so they are not believed to be steadier than the model.
    spread = np.fmax(step.controls_spread / (1 - plan.propensities.leverage[jobs[:, 1:]]), 1)
    variance = (step.carriers_variance / step.controls + step.controls_variance) * spread
    has_umis = np.fmax(step.carriers, step.controls) > MIN_LEVEL
    return _Noise(
        variance=np.where(has_umis, variance, np.nan),
        saturation=step.saturation,
        dispersion=blocks.fits.own_dispersion[jobs[:, 0]],
        slope=slopes_on_depth(plan, blocks)[jobs[:, 0]] - plan.usual_slope,
    )


def _noise(plan: DefaultPlan, chunk: Chunk) -> _Noise:
    # One column more takes the lanes that were not asked for.
    fields = np.full((len(_Noise._fields), chunk.n_pairs + 1), np.nan)
    every_job = Jobs(plan, chunk)
    for blocks in fit_blocks(plan, chunk.counts):
        for jobs, pairs in every_job.of(blocks):
            fields[:, pairs] = _noise_of_jobs(plan, blocks, jobs)
    return _Noise(*fields[:, :-1])


def _certainty(plan: DefaultPlan) -> Floats:
    """For each target, the share of the information that doubt about its cells leaves: Σt(t − π) / Σt(1 − π)."""
    candidates = plan.propensities.candidates
    targets = np.arange(plan.n_targets).repeat(np.diff(candidates.starts))
    chance, propensity = candidates.chance, candidates.propensity
    left = np.bincount(targets, chance * (chance - propensity), plan.n_targets)
    return left / np.bincount(targets, chance * (1 - propensity), plan.n_targets)


def _of_guides(widening: Widening, chunk: Chunk, error: Floats, dispersion: Floats) -> formulas.Excess:
    genes, targets = chunk.pairs()
    scatter = widening.learnt.scatter
    tests = Tests(z=0 * error, error=error, exposure=widening.exposure[targets], dispersion=dispersion)
    return formulas.Excess(
        sizes=scatter.levels[:, None] * tests.excess(scatter.power),
        chances=softmax(scatter.log_chances[widening.learnt.rows[genes]], axis=1).T,
    )


def _of_replicates(replicates: OverReplicates, chunk: Chunk, error: Floats) -> formulas.Excess:
    """The pair's replicates scatter about their mean as they did, under the prior of a target's clear effects."""
    effects = replicates.in_replicates.fit(chunk)
    shape = chunk.n_pairs, -1
    spreads = at_each_spread(effects.estimate.reshape(shape).T, effects.std_error.reshape(shape).T)
    joint = replicates.priors[:, np.concatenate(chunk.targets), -1] * spreads.likelihood
    return formulas.Excess(sizes=(spreads.variance - spreads.variance[0]) / error**2, chances=joint / joint.sum(axis=0))


@dataclass(frozen=True)
class _Forecaster:
    plan: DefaultPlan
    widening: Widening | None
    replicates: OverReplicates | None
    certainty: Floats
    alternative: str
    #: A column of fold changes.
    fold_changes: Floats
    #: For each gene's column, the thresholds of its pairs.
    alpha: dict[int, Floats]

    def _seen_folds(self, targets: Indices, slope: Floats) -> Floats:
        """Fold changes × pairs: what the test would see of each. See `unmixed` and `either_reading`."""
        missed = self.plan.settings.missed[targets]
        diluted = self.plan.settings.diluted
        folds = (diluted + (1 - diluted) * self.fold_changes) / (1 - missed + missed * self.fold_changes)
        if not self.plan.size_shifts.any():
            return folds
        return folds ** np.clip(1 - slope * self.plan.size_shifts[targets] / np.log(folds), 0, 1)

    def _precision(self, targets: Indices, noise: _Noise) -> formulas.Precision:
        plan = self.plan
        of_size = noise.slope * np.minimum(plan.size_errors, np.abs(plan.size_shifts))[targets]
        n_cells = plan.targets.n_cells[targets]
        return formulas.Precision(
            error=np.sqrt(noise.variance / self.certainty[targets] + of_size**2),
            share=plan.targets.n_perturbed[targets] / n_cells,
            saturation=noise.saturation,
            n_cells=n_cells,
        )

    def _status(self, targets: Indices, error: Floats) -> Floats:
        status = self.plan.targets.status[targets]
        status[(status == Status.OK) & np.isnan(error)] = Status.SILENT_GENE
        if self.replicates:
            status[self.replicates.is_unreplicated[targets]] = Status.TOO_FEW_REPLICATES
        return status

    def forecast(self, chunk: Chunk) -> Result:
        targets = np.concatenate(chunk.targets)
        noise = _noise(self.plan, chunk)
        precision = self._precision(targets, noise)
        excess = formulas.NO_EXCESS
        if self.widening:
            excess = excess.plus(_of_guides(self.widening, chunk, precision.error, noise.dispersion))
        if self.replicates:
            excess = excess.plus(_of_replicates(self.replicates, chunk, precision.error))

        alpha = np.concatenate([self.alpha[column] for column in chunk.columns])
        level = alpha / formulas.n_sides(self.alternative)
        power = formulas.power(self._seen_folds(targets, noise.slope), precision, level, excess)
        return {
            "power": (power * formulas.is_sought(self.fold_changes, self.alternative)).T,
            "status": self._status(targets, precision.error),
            "n_perturbed": self.plan.targets.n_perturbed[targets],
            "n_cells": precision.n_cells,
        }


def _forecast_chunk(forecaster: _Forecaster, chunk: Chunk) -> Result:
    # A pair without a test has NaN throughout.
    with np.errstate(all="ignore"):
        return forecaster.forecast(chunk)


def forecast_pairs(
    comparison: Comparison, targets: list[Target], wanted: Chunk, fold_changes: Floats, alpha: Floats, runner: Runner
) -> Fields:
    """Each wanted pair's `power` at its `alpha` and each fold change, `status`, `n_perturbed` and `n_cells`."""
    plan = make_default_plan(comparison, targets)
    replicates = None
    if comparison.options.replicate:
        replicates = over_replicates(DefaultEstimator(plan), comparison, targets, plan, runner.within("replicates"))
    with np.errstate(invalid="ignore"):
        certainty = _certainty(plan)
    forecaster = _Forecaster(
        plan=plan,
        widening=Widening.of(comparison, targets),
        replicates=replicates,
        certainty=certainty,
        alternative=comparison.options.alternative,
        fold_changes=fold_changes[:, None],
        alpha=dict(zip(wanted.columns, np.split(alpha, wanted.starts[1:-1]), strict=True)),
    )
    genes = comparison.screen.inputs.genes
    chunks = cut_by_counts(wanted, genes, runner)
    parts = list(map_in_order(_forecast_chunk, forecaster, genes, chunks, runner))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
