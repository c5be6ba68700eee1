"""The default estimator's task: some genes against their targets. A job is a block of genes and a target."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._engine._genes import Chunk
from .._engine._tasks import Result, stop_if_asked
from .._screen._genes import memory_like
from .._types import Array, Floats, Indices
from ..model import _plain_default as plain
from ..model import _rules as rules
from ..model._effects import _pairs as pairs
from ..model._effects._genes import Genes, fit_genes
from ..model._effects._pair_sums import ControlSums, Responses
from ..model._numerics._lanes import WIDTH
from ..model._plain_default import GeneFit, NullSums
from ..model._record import fields
from ..model._status import Status
from ._candidates import POSTERIOR_FLOOR
from ._default_plan import DefaultPlan
from ._records import Fields
from ._table import narrow

# So many jobs' sums stay in the processor's cache while the formulas go over them.
_JOBS = 800


class GeneFits(NamedTuple):
    genes: Genes
    controls: ControlSums
    fit: GeneFit
    sums: NullSums
    nb_size: Floats


class Answers(NamedTuple):
    #: Each field as jobs × lanes.
    named: Fields
    #: The jobs' candidates × lanes, where they are kept.
    posteriors: Floats


def fit_counts(plan: DefaultPlan, counts: Floats) -> GeneFits:
    """`counts` is blocks × the plan's cells × lanes."""
    stop_if_asked()
    population, n_batches = plan.population, plan.design.n_batches
    with np.errstate(all="ignore"):
        genes, fit, sums = fit_genes(population, counts, memory_like(counts), n_batches)
        # The fit's own α is bounded, and the gene's is not.
        dispersion = np.maximum(
            fit.dispersion, plain.free_dispersion(fit, sums) * (fit.dispersion > 0.99 * rules.MAX_DISPERSION)
        )
    controls = pairs.sum_controls(genes, population.cells, plan.n_controls, n_batches)
    return GeneFits(genes, controls, fit, sums, 1 / (dispersion if np.isnan(population.dispersion) else fit.dispersion))


def all_jobs(plan: DefaultPlan, fits: GeneFits) -> Iterator[Indices]:
    """Every block with every target, in runs."""
    shape = len(fits.genes.counts), len(plan.facts["status"])
    jobs = np.ascontiguousarray(np.indices(shape).reshape(2, -1).T)
    return (jobs[start : start + _JOBS] for start in range(0, max(len(jobs), 1), _JOBS))


def run_jobs(
    plan: DefaultPlan, fits: GeneFits, jobs: Indices, listed: bool, responses: Responses = pairs.ALL_RESPOND
) -> Answers:
    stop_if_asked()
    fitted, targets = plan.propensities, np.repeat(jobs[:, 1], WIDTH)
    found = pairs.sum_pairs(fits.genes, fits.controls, fitted, jobs, plan.keep_posteriors and listed, responses)
    by_pair = fitted.control_step[targets], fitted.leverage[targets], plan.facts["missed"][targets]
    named, status = pairs.answer(found, *by_pair, plan.settings), plan.facts["status"][targets]
    lacking = np.isnan(named["z"])
    named["status"] = np.where(status == Status.OK, named["status"], status)
    named["n_perturbed"] = np.where(lacking, plan.facts["n_perturbed"][targets], named["n_perturbed"])
    own = {"nb_size": fits.nb_size.reshape(-1, WIDTH)[jobs[:, 0]].ravel()}
    if listed:
        solution = found.solution
        own["log_likelihood"] = pairs.pair_likelihoods(fits.genes, plan.n_controls, fitted, jobs, solution)
        with np.errstate(all="ignore"):
            # What the effect's own error adds to that of the controls' level.
            own["level_variance"] = solution.controls_variance / (
                1 + solution.carriers_variance / solution.controls_variance
            )
            own["log_level"] = np.log(solution.controls)
    named |= {name: np.where(lacking, np.nan, values) for name, values in own.items()}
    return Answers({name: values.reshape(-1, WIDTH) for name, values in named.items()}, found.posteriors)


def _refined(plan: DefaultPlan, fits: GeneFits, jobs: Indices, listed: bool) -> Answers:
    answers = run_jobs(plan, fits, jobs, listed)
    if plan.responders is not None:
        plan.responders.refine(fits, jobs, answers, listed)
    return answers


def as_grid(parts: Sequence[Array], n_targets: int, n_genes: int) -> Floats:
    """From the values of `all_jobs` to targets × genes."""
    values = np.concatenate(parts).reshape(-(-n_genes // WIDTH), n_targets, WIDTH)
    return values.swapaxes(0, 1).reshape(n_targets, len(values) * WIDTH)[:, :n_genes]


def fit_grid_chunk(plan: DefaultPlan, chunk: Chunk) -> Result:
    """Each field as targets × genes."""
    fits, shape = (
        fit_counts(plan, chunk.counts.in_lanes(plan.gene_rows)),
        (len(plan.facts["status"]), len(chunk.targets)),
    )
    parts = [narrow(_refined(plan, fits, jobs, False).named) for jobs in all_jobs(plan, fits)]
    return {name: np.ascontiguousarray(as_grid([own[name] for own in parts], *shape)) for name in parts[0]}


def _records(plan: DefaultPlan, fits: GeneFits, named: Fields, genes: Indices, targets: Indices) -> Floats:
    """The coefficients other than the effect are the gene's own, with the level of the pair's controls."""
    design, layout, fit = plan.design, plan.design.layout, fits.fit
    records = layout.blank_records(len(targets), Status.OK)
    named = named | {"n_cells": plan.facts["n_cells"][targets], "gene_only": np.zeros(len(targets))}
    for name, column in fields(records).items():
        column[:] = named[name]
    origin, levels = design.scaling.uncentre[design.other_columns] - plan.centre, np.log(fit.levels)
    first = levels[:, 0] - (fit.slopes * plan.centre).sum(axis=1) - np.log(plan.mean_depth)
    values = np.c_[first, levels[:, 1:] - levels[:, :1], fit.slopes, np.log(fits.nb_size)][genes]
    variances = pairs.coefficient_variances(fit, fits.sums, plan.population.sampled, origin)[genes]
    values[:, 0] += named["log_level"]
    variances[:, 0] += named["level_variance"]
    values[np.isnan(named["z"])] = variances[np.isnan(named["z"])] = np.nan
    theta, errors = layout.parameters(records), layout.errors(records)
    places = np.r_[design.batch_columns, design.other_columns, layout.dispersion]
    theta[:, places], errors[:, places] = values, np.sqrt(variances)
    theta[:, layout.effect], errors[:, layout.effect] = named["estimate"], named["std_error"]
    return records


def fit_listed_chunk(plan: DefaultPlan, chunk: Chunk) -> Result:
    """The records of a chunk's pairs, gene by gene, and their posteriors end to end."""
    fits, candidates = fit_counts(plan, chunk.counts.in_lanes(plan.gene_rows)), plan.propensities.candidates
    records, cells, posteriors, sizes = [], [], [], []
    for block in range(len(fits.genes.counts)):
        lists = chunk.targets[block * WIDTH : (block + 1) * WIDTH]
        wanted, lanes = np.concatenate(lists), np.repeat(np.arange(len(lists)), [len(own) for own in lists])
        targets, places = np.unique(wanted, return_inverse=True)
        answers = _refined(plan, fits, np.column_stack([np.full(len(targets), block), targets]), True)
        named = {name: values[places, lanes] for name, values in answers.named.items()}
        records.append(_records(plan, fits, named, block * WIDTH + lanes, wanted))
        lengths = np.diff(candidates.starts)[targets] * plan.keep_posteriors
        pair = np.repeat(np.arange(len(wanted)), lengths[places])
        within = np.arange(len(pair)) - (np.cumsum(lengths[places]) - lengths[places])[pair]
        values = answers.posteriors[(np.cumsum(lengths) - lengths)[places][pair] + within, lanes[pair]]
        kept = (values >= POSTERIOR_FLOOR) & np.isfinite(named["z"])[pair]
        cells.append(plan.order[candidates.cells[candidates.starts[wanted][pair] + within][kept]].astype(np.int32))
        posteriors.append(values[kept])
        sizes.append(np.bincount(pair[kept], minlength=len(wanted)))
    parts = {"records": records, "cells": cells, "posterior": posteriors, "sizes": sizes}
    return {name: np.concatenate(own) for name, own in parts.items()}
