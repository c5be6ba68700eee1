"""All that the default estimator's pairs share, and its task: some genes against their targets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._engine._tasks import Result, stop_if_asked
from .._types import Floats, Indices, Marks
from ..model._design import BatchDesign
from ..model._effects._controls import MIN_DISPERSION
from ..model._effects._data import N_OUTPUTS, OUTPUTS, Candidates, Cells, Settings, workspace_size
from ..model._effects._kernel import Results, fit_genes, make_lists
from ..model._numerics._lanes import WIDTH, aligned_zeros
from ..model._record import fields
from ..model._solver._densities import POISSON
from ..model._status import Status
from ._candidates import POSTERIOR_FLOOR
from ._controls import Target
from ._pooled import PooledPriors
from ._prepare import Prepared
from ._results import Chunk, Fields, narrow


@dataclass(frozen=True)
class DefaultPlan:
    cells: Cells
    candidates: Candidates
    settings: Settings
    design: BatchDesign
    #: For each of `cells`, its row of the gene matrix and its place in the screen.
    gene_rows: Indices
    order: Indices
    #: Per target: `status`, which is `OK` if it is fitted, `n_perturbed` and `n_cells`.
    facts: Fields
    mean_depth: float
    keep_posteriors: bool
    #: Given the plan, a block's counts and its targets, changes the block's results in place.
    refine: Callable[["DefaultPlan", Floats, Indices, Results], None] | None = None


def _candidates(target: Target, is_control: Marks, can_compare: Marks) -> tuple[Indices, Floats, Indices]:
    """A target's used candidates with their priors, and the controls that are not plain ones for it."""
    own, comparison = target.candidates, target.comparison
    among_controls = is_control[own.cells]
    used, taken = among_controls.copy(), own.cells[among_controls]
    if len(comparison.added):
        used[np.searchsorted(own.cells, comparison.added)] = can_compare[comparison.added]
    if len(comparison.removed):
        used &= ~np.isin(own.cells, comparison.removed)
        taken = np.union1d(taken, comparison.removed)
    return own.cells[used], own.posterior[used], taken


def _missed(prepared: Prepared, targets: list[Target]) -> Floats:
    """The share of each target's plain controls that carry it unseen."""
    call, controls, n_cells = prepared.call, prepared.controls, prepared.screen.cells.n
    if not (prepared.is_pooled and isinstance(call, PooledPriors)):
        return np.zeros(len(targets))
    # A vector is missed only if all its guides are.
    hidden = [sum(call.missed[g] for g in t.group if g not in controls.library.vectors) for t in targets]
    share = np.array(hidden) / [max(n_cells - t.candidates.posterior.sum(dtype=float), 1) for t in targets]
    if controls.kind == "non-targeting":
        # A non-targeting cell has a guide already, and a second is as much rarer as second guides are.
        per_cell = call.calls.getnnz(axis=1).astype(float)
        share *= min(np.mean(per_cell * (per_cell - 1)) / max(per_cell.mean() ** 2, 1e-9), 1.0)
    return np.minimum(share, 0.2)


def make_default_plan(prepared: Prepared, targets: list[Target], keep_posteriors: bool) -> DefaultPlan:
    screen, base, least = prepared.screen, prepared.controls.base, prepared.options.min_cells or 0
    design, is_control = screen.cells.design, np.ones(screen.cells.n, bool) if base is None else base
    controls = np.flatnonzero(is_control).astype(np.uint32)
    # A cell in a batch without controls has nothing to be compared with.
    can_compare = np.bincount(design.batch[controls], minlength=design.n_batches)[design.batch] > 0
    totals = screen.inputs.guides.totals.column_sums
    lists, facts, nothing = [], np.empty((len(targets), 3)), np.empty(0, np.uint32)
    for k, target in enumerate(targets):
        cells, prior, taken = _candidates(target, is_control, can_compare)
        n_perturbed, n_cells = prior.sum(dtype=float), len(controls) - len(taken) + len(cells)
        status = Status.OK
        if not len(target.candidates.called):
            has_reads = totals[list(target.group)].any()
            pooled = Status.UNIDENTIFIED if has_reads else Status.EMPTY_GUIDE
            status = pooled if prepared.is_pooled else Status.NO_PERTURBED_CELLS
        elif not target.comparison.has_cells:
            status = Status.TOO_FEW_CELLS
        elif (
            not target.comparison.has_controls
            or n_cells - n_perturbed < 0.5
            or not can_compare[target.candidates.called].any()
        ):
            status = Status.NO_CONTROLS
        elif min(n_perturbed, n_cells - n_perturbed) < max(least - 0.5, 0.5):
            status = Status.TOO_FEW_CELLS
        facts[k] = status, n_perturbed, n_cells
        lists.append((cells, prior, taken) if status == Status.OK else (nothing,) * 3)
    starts, taken_starts = (np.cumsum([0, *(len(own[k]) for own in lists)]) for k in (0, 2))
    cells, prior, taken = (
        np.concatenate([nothing, *(own[k] for own in lists)], dtype=kind, casting="unsafe")
        for k, kind in enumerate((np.uint32, np.float64, np.uint32))
    )
    # The controls come first and each target's own cells lie together, which the processor's cache needs.
    order = pd.unique(np.concatenate([controls, cells]))
    slots = np.full(screen.cells.n, -1, np.int32)
    slots[order] = np.arange(len(order))
    own, taken, controls = (slots[part].astype(np.uint32) for part in (cells, taken, controls))
    family, exposure = screen.family, screen.depth[order] / screen.depth.mean()
    dispersion = MIN_DISPERSION / 100 if family.code == POISSON else 1 / (family.dispersion or np.nan)
    origin, exact = design.scaling.uncentre[design.other_columns], prepared.options.exact
    return DefaultPlan(
        Cells(exposure, np.ascontiguousarray(design.others.T[order]), design.batch[order], design.n_batches, controls),
        Candidates(starts, own, prior, taken_starts, taken, _missed(prepared, targets)),
        Settings(
            dispersion,
            float(-ndtri(prepared.options.alpha / 2)),
            prepared.options.se == "sandwich",
            bool(exact),
            origin,
        ),
        design,
        np.asarray(screen.cells.rna_rows)[order],
        order,
        dict(zip(("status", "n_perturbed", "n_cells"), facts.T, strict=True)),
        float(screen.depth.mean()),
        keep_posteriors,
    )


def run_kernel(plan: DefaultPlan, dense: Floats, targets: Indices, listed: bool) -> Results:
    """`dense` is cells × lanes, with a gene in each lane."""
    cells, starts, n_slopes = plan.cells, plan.candidates.starts, plan.cells.covariates.shape[1]
    n_posteriors = (starts[targets + 1] - starts[targets]).sum() if plan.keep_posteriors else 0
    results = Results(
        np.full((len(targets), N_OUTPUTS, WIDTH), np.nan),
        np.full((len(targets) * listed, 2 * (cells.n_batches + n_slopes + 1), WIDTH), np.nan),
        np.zeros((n_posteriors, WIDTH), np.float32),
    )
    stop_if_asked()
    memory = aligned_zeros(workspace_size(cells.n_batches, n_slopes))
    fit_genes(cells, plan.candidates, dense, targets, plan.settings, make_lists(cells), memory, results)
    return results


def _fit_block(plan: DefaultPlan, dense: Floats, targets: Indices, listed: bool) -> Results:
    results = run_kernel(plan, dense, targets, listed)
    if plan.refine is not None:
        plan.refine(plan, dense, targets, results)
    return results


def _named(plan: DefaultPlan, outputs: Floats, targets: Indices) -> Fields:
    """`outputs` is `OUTPUTS` × pairs, in any shape that `targets` broadcasts to."""
    named = dict(zip(OUTPUTS, outputs, strict=True))
    for name in ("status", "n_perturbed"):
        named[name] = np.where(np.isnan(named[name]), plan.facts[name][targets], named[name])
    return named | {"nb_size": 1 / named.pop("dispersion")}


def fit_grid_chunk(plan: DefaultPlan, chunk: Chunk) -> Result:
    """Each field as targets × genes."""
    targets, n_genes = np.arange(len(plan.facts["status"])), len(chunk.targets)
    blocks = [_fit_block(plan, dense, targets, False).outputs for dense in chunk.counts.in_lanes(plan.gene_rows)]
    named = _named(plan, np.concatenate(blocks, axis=2)[..., :n_genes].swapaxes(0, 1), targets[:, None])
    del named["log_likelihood"]
    return narrow(named)


def _records(plan: DefaultPlan, outputs: Floats, coefficients: Floats, targets: Indices) -> Floats:
    """From pairs × rows, as the kernel wrote them."""
    design, layout = plan.design, plan.design.layout
    records, named = layout.blank_records(len(targets), Status.OK), _named(plan, outputs.T, targets)
    named |= {"n_cells": plan.facts["n_cells"][targets], "gene_only": np.zeros(len(targets))}
    for name, column in fields(records).items():
        column[:] = named[name]
    theta, errors, size = layout.parameters(records), layout.errors(records), coefficients.shape[1] // 2
    places = np.r_[design.batch_columns, design.other_columns, layout.dispersion]
    theta[:, places], errors[:, places] = coefficients[:, :size], np.sqrt(coefficients[:, size:])
    theta[:, layout.dispersion] = np.log(named["nb_size"])
    theta[:, 0] -= np.log(plan.mean_depth)
    theta[:, layout.effect], errors[:, layout.effect] = named["estimate"], named["std_error"]
    return records


def fit_listed_chunk(plan: DefaultPlan, chunk: Chunk) -> Result:
    """The records of a chunk's pairs, gene by gene, and their posteriors end to end."""
    records, cells, posteriors, sizes, candidates = [], [], [], [], plan.candidates
    for block, dense in enumerate(chunk.counts.in_lanes(plan.gene_rows)):
        lists = chunk.targets[block * WIDTH : (block + 1) * WIDTH]
        wanted, lanes = np.concatenate(lists), np.repeat(np.arange(len(lists)), [len(own) for own in lists])
        targets, places = np.unique(wanted, return_inverse=True)
        results = _fit_block(plan, dense, targets, True)
        records.append(
            _records(plan, results.outputs[places, :, lanes], results.coefficients[places, :, lanes], wanted)
        )
        lengths = np.diff(candidates.starts)[targets] * plan.keep_posteriors
        pair = np.repeat(np.arange(len(wanted)), lengths[places])
        within = np.arange(len(pair)) - (np.cumsum(lengths[places]) - lengths[places])[pair]
        values = results.posteriors[(np.cumsum(lengths) - lengths)[places][pair] + within, lanes[pair]]
        kept = values >= POSTERIOR_FLOOR
        cells.append(plan.order[candidates.cells[candidates.starts[wanted][pair] + within][kept]].astype(np.int32))
        posteriors.append(values[kept])
        sizes.append(np.bincount(pair[kept], minlength=len(wanted)))
    parts = {"records": records, "cells": cells, "posterior": posteriors, "sizes": sizes}
    return {name: np.concatenate(own) for name, own in parts.items()}
