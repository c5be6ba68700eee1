"""The default estimator's task: some genes against their targets. A job is a block of genes and a target."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import spans
from .._comparison._records import Fields
from .._guides._candidates import POSTERIOR_FLOOR
from .._results._columns import narrow
from .._runtime._lanes import WIDTH
from .._runtime._tasks import Result, stop_if_asked
from .._screen._count_kernels import move_rows
from .._screen._gene_chunks import Chunk
from .._statistics import _rules as rules
from .._statistics._record import fields
from .._statistics._saddlepoint import Pool
from .._statistics._status import Status, has_estimate
from .._types import Array, Floats, Indices, Marks
from . import _plain as plain
from ._kernels import _pairs as pairs
from ._kernels._gene_sums import mark_targets
from ._kernels._genes import GeneFits, detections, fit_genes
from ._kernels._pair_sums import Answer, Responses, Summed
from ._plan import DefaultPlan

# So many jobs' answers stay in the processor's cache until they are put in their places.
_JOBS = 2000
_FIELDS = Answer._fields[1 : Answer._fields.index("expected_cells")]


class Blocks(NamedTuple):
    fits: GeneFits
    summed: Summed
    #: For each lane.
    nb_size: Floats
    #: Blocks × targets: whether the pair's cells have any UMI of the block's genes.
    has_umis: Marks


class Answers(NamedTuple):
    #: Each field as jobs × lanes.
    named: Fields
    #: The jobs' candidates × lanes, where they are kept.
    posteriors: Floats


def in_population(plan: DefaultPlan, matrix: sparse.csc_matrix) -> sparse.csc_matrix:
    """From the rows of the gene matrix."""
    room = np.empty_like(matrix.indptr, np.int32), np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, np.float32)
    move_rows(matrix.indptr, matrix.indices, matrix.data, plan.places, room)
    counts = sparse.csc_matrix((len(plan.order), matrix.shape[1]), dtype=np.float32)
    counts.indptr, counts.indices, counts.data = room[0], room[1][: room[0][-1]], room[2][: room[0][-1]]
    return counts


def fit_blocks(plan: DefaultPlan, counts: sparse.csc_matrix) -> Iterator[Blocks]:
    population, found = plan.population, detections(counts)
    with np.errstate(all="ignore"):
        for fits in fit_genes(population, counts):
            stop_if_asked()
            dispersion, summed = fits.fit.dispersion, pairs.sum_controls(population, fits)
            if np.isnan(population.dispersion) and (is_bound := dispersion > 0.99 * rules.MAX_DISPERSION).any():
                # The fit's own α is bounded, and the gene's is not.
                dispersion = np.maximum(dispersion, plain.free_dispersion(fits.fit, fits.sums) * is_bound)
            has_umis = np.ones((len(fits.genes.counts), len(plan.facts["status"])), bool)
            silent = np.flatnonzero(~Pool(*np.moveaxis(summed.controls.pools, 2, 0)).detected.any(axis=(1, 2)))
            mark_targets(found, fits.columns, silent, plan.targets_of, has_umis)
            yield Blocks(fits, summed, 1 / dispersion, has_umis)


def grid_jobs(plan: DefaultPlan, blocks: Blocks) -> Iterator[Indices]:
    """Runs of all the jobs that can have an estimate."""
    jobs = np.ascontiguousarray(np.argwhere(blocks.has_umis & (plan.facts["status"] == Status.OK)))
    pairs.complete_means(plan.population, blocks.fits, plan.propensities, jobs)
    return iter(np.array_split(jobs, -(-len(jobs) // _JOBS)) if len(jobs) else ())


def run_jobs(
    plan: DefaultPlan, blocks: Blocks, jobs: Indices, listed: bool, responses: Responses = pairs.ALL_RESPOND
) -> Answers:
    stop_if_asked()
    fitted, targets, status = plan.propensities, jobs[:, 1], plan.facts["status"][jobs[:, 1:]]
    found, posteriors = pairs.answer(
        blocks.summed, fitted, jobs, plan.settings, plan.keep_posteriors and listed, responses
    )
    named = {name: getattr(found, name) for name in _FIELDS} | {
        "nb_size": blocks.nb_size.reshape(-1, WIDTH)[jobs[:, 0]]
    }
    if plan.size_shifts.any():
        slopes = (blocks.fits.fit.slopes @ plan.by_depth - plan.usual_slope).reshape(-1, WIDTH)[jobs[:, 0]]
        with np.errstate(all="ignore"):
            shifts, errors = plan.size_shifts[jobs[:, 1:]], plan.size_errors[jobs[:, 1:]]
            plain.either_reading(named, slopes, shifts, errors, plan.settings.quantile)
    if listed:
        n_controls = plan.population.n_controls
        named["log_likelihood"] = pairs.pair_likelihoods(blocks.summed.genes, n_controls, fitted, jobs, found)
        named |= {"level": found.controls, "level_variance": found.level_variance}
    job, lane = np.nonzero(~has_estimate(status := np.where(status == Status.OK, found.status, status)))
    for values in named.values():
        values[job, lane] = np.nan
    named["n_perturbed"][job, lane] = plan.facts["n_perturbed"][targets[job]]
    return Answers(named | {"status": status}, posteriors)


def _refined(plan: DefaultPlan, blocks: Blocks, jobs: Indices, listed: bool) -> Answers:
    answers = run_jobs(plan, blocks, jobs, listed)
    if plan.responders is not None:
        plan.responders.refine(blocks, jobs, answers, listed)
    return answers


def _finish(plan: DefaultPlan, named: Fields, chunk: Chunk) -> None:
    """In place. The fields have a value for each of the chunk's pairs, gene by gene."""
    if plan.widening is not None:
        plan.widening.apply(named, *chunk.pairs())
    if plan.replicates is not None:
        plan.replicates.combine(named, chunk)


def place(out: Array, blocks: Blocks, jobs: Indices) -> Indices:
    """Where the jobs' lanes belong in a flat array of genes × targets."""
    return (blocks.fits.columns.reshape(-1, WIDTH)[jobs[:, 0]] * out.shape[1] + jobs[:, 1:]).ravel()


def fit_grid_chunk(plans: list[DefaultPlan], chunk: Chunk) -> Result:
    """Each field as lines × genes, given a plan for each group."""
    status, n_perturbed = (np.ravel([own.facts[name] for own in plans], "F") for name in ("status", "n_perturbed"))
    usual = dict.fromkeys((*_FIELDS, "nb_size"), np.full(len(status), np.nan)) | {"n_perturbed": n_perturbed}
    usual["status"] = np.where(status == Status.OK, Status.SILENT_GENE, status)
    out = {name: np.tile(values, (len(chunk.targets), 1)) for name, values in narrow(usual).items()}
    for k, plan in enumerate(plans):
        for blocks in fit_blocks(plan, in_population(plan, chunk.counts)):
            for jobs in grid_jobs(plan, blocks):
                at = place(out["z"][:, k :: len(plans)], blocks, jobs) * len(plans) + k
                for name, values in narrow(_refined(plan, blocks, jobs, False).named).items():
                    out[name].ravel()[at] = values.ravel()
        _finish(plan, {name: values.ravel()[k :: len(plans)] for name, values in out.items()}, chunk)
    return {name: values.T for name, values in out.items()}


def _records(plan: DefaultPlan, blocks: Blocks, named: Fields, genes: Indices, targets: Indices) -> Floats:
    """The coefficients other than the effect are the gene's own, with the level of the pair's controls."""
    design, layout, fit = plan.design, plan.design.layout, blocks.fits.fit
    records = layout.blank_records(len(targets), Status.OK)
    named = named | {"n_cells": plan.facts["n_cells"][targets], "gene_only": np.zeros(len(targets))}
    for name, column in fields(records).items():
        column[:] = named[name]
    origin, levels = design.scaling.uncentre[design.other_columns] - plan.centre, np.log(fit.levels)
    first = levels[:, 0] - (fit.slopes * plan.centre).sum(axis=1) - np.log(plan.mean_depth)
    values = np.c_[first, levels[:, 1:] - levels[:, :1], fit.slopes, np.log(blocks.nb_size)][genes]
    variances = pairs.coefficient_variances(fit, blocks.fits.sums, plan.population.ridge, origin)[genes]
    values[:, 0] += np.log(named["level"])
    variances[:, 0] += named["level_variance"]
    values[np.isnan(named["z"])] = variances[np.isnan(named["z"])] = np.nan
    theta, errors = layout.parameters(records), layout.errors(records)
    places = np.r_[design.batch_columns, design.other_columns, layout.dispersion]
    theta[:, places], errors[:, places] = values, np.sqrt(variances)
    theta[:, layout.effect], errors[:, layout.effect] = named["estimate"], named["std_error"]
    return records


def fit_listed_chunk(plan: DefaultPlan, chunk: Chunk) -> Result:
    """The records of a chunk's pairs, gene by gene, and their posteriors end to end."""
    candidates, wanted, found = plan.propensities.candidates, np.concatenate(chunk.targets), []
    starts = np.cumsum([0, *map(len, chunk.targets)])
    for blocks in fit_blocks(plan, in_population(plan, chunk.counts)):
        genes, lanes = np.unique(blocks.fits.columns, return_index=True)
        own, ends = spans(starts, genes)
        lanes = np.repeat(lanes, np.diff(ends))
        keys, job = np.unique(lanes // WIDTH * len(candidates.starts) + wanted[own], return_inverse=True)
        jobs = np.column_stack(np.divmod(keys, len(candidates.starts)))
        pairs.complete_means(plan.population, blocks.fits, plan.propensities, jobs)
        answers = _refined(plan, blocks, jobs, True)
        named = {name: values[job, lanes % WIDTH] for name, values in answers.named.items()}
        # The places of the pairs' candidates: in the plan, and among the jobs' posteriors.
        kept = np.flatnonzero(np.isfinite(named["z"]) & plan.keep_posteriors)
        places, ends = spans(candidates.starts, wanted[own[kept]])
        pair = np.repeat(kept, np.diff(ends))
        job_starts = np.r_[0, np.diff(candidates.starts)[jobs[:, 1]].cumsum()]
        values = answers.posteriors[spans(job_starts, job[kept])[0], lanes[pair] % WIDTH]
        entries = (part[values >= POSTERIOR_FLOOR] for part in (own[pair], candidates.cells[places], values))
        found.append((own, _records(plan, blocks, named, lanes, wanted[own]), *entries))
    rows, records, owners, cells, values = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    posteriors = {"cells": plan.order[cells[order]].astype(np.int32), "posterior": values[order]}
    records, layout = records[np.argsort(rows)], plan.design.layout
    named = fields(records)
    _finish(plan, named | {"nb_size": np.exp(layout.parameters(records)[:, layout.dispersion])}, chunk)
    layout.parameters(records)[:, layout.effect] = named["estimate"]
    layout.errors(records)[:, layout.effect] = named["std_error"]
    return {"records": records, "sizes": np.bincount(owners, minlength=len(wanted))} | posteriors
