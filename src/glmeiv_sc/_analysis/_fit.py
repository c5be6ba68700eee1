"""The second step: a prepared screen and its pairs in, a result to store out."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit, ndtri

from .._engine._blas import one_blas_thread
from .._engine._checkpoint import Checkpoint
from .._engine._genes import map_genes
from .._engine._runner import Runner
from .._engine._tasks import Work
from .._messages import logger
from .._screen import _storage as storage
from .._screen._genes import GeneCounts
from .._screen._inputs import Inputs
from .._screen._pairs import CHECKED, UNKNOWN, Grid, Pairs, PairsLike, asks_for_all, check_size, check_symbols
from .._screen._screen import Screen
from .._types import Floats
from ..model._record import LOGIT_PI, fields
from . import _default_plan as default
from . import _paper_task as paper
from . import _results as results
from ._candidates import POSTERIOR_FLOOR
from ._controls import Target
from ._identity import identity
from ._listed import fit_listed, genes_per_task
from ._matrices import Matrices
from ._options import FIRST_RELEASE, Method, Options
from ._paper_plan import PaperPlan, make_paper_plan
from ._pooled import PooledPriors
from ._prepare import Prepared, prepare
from ._results import Chunk, Fields, effects_table, widen
from ._widening import EmpiricalNull, control_pairs, require_control_guides

#: Posteriors are stored while they have at most this many entries, of 8 bytes each.
MAX_POSTERIOR_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Outcome:
    prepared: Prepared
    pairs: Pairs | Grid
    targets: list[Target]
    named: Fields
    #: What is stored in `uns`.
    entry: dict[str, Any]
    #: For listed pairs.
    records: Floats | None = None
    posterior: sparse.csc_matrix | None = None

    @property
    def results(self) -> pd.DataFrame:
        return self.entry["results"]

    def pair_name(self, position: int) -> str:
        if isinstance(self.pairs, Pairs):
            return "{} ~ {}".format(*self.pairs.table[["gene", "target"]].iloc[position])
        target, gene = divmod(position, len(self.pairs.genes))
        return f"{self.pairs.gene_names[gene]} ~ {self.pairs.target_names[target]}"


def _target_table(prepared: Prepared, names: list[str], targets: list[Target], facts: dict[str, Any]) -> pd.DataFrame:
    inputs = prepared.screen.inputs
    listed, totals = [inputs.library.group(name) or () for name in names], inputs.guides.totals.column_sums
    riders = [set(target.group) - set(own) for target, own in zip(targets, listed, strict=True)]
    columns = {
        "target": np.array(names, object),
        "n_grnas": np.array([len(group) for group in listed], int),
        "n_umis": np.array([totals[list(group)].sum() for group in listed]),
        "n_called": np.array([len(target.candidates.called) for target in targets], int),
        "shares_vector_with": np.array(
            [" + ".join(inputs.library.guides[g] for g in sorted(own)) for own in riders], object
        ),
    }
    return storage.storable(columns | facts)


def _posteriors_fit(pairs: Pairs, targets: list[Target], n_cells: int) -> bool:
    sizes = [
        n_cells if own.dropped is None else np.count_nonzero(own.posterior >= POSTERIOR_FLOOR)
        for own in (target.candidates for target in targets)
    ]
    entries = np.array([*sizes, 0])[pairs.targets[pairs.genes != UNKNOWN]].sum()
    if entries > MAX_POSTERIOR_ENTRIES:
        logger.info(
            f"The posteriors are not stored: they would have about {entries:,} entries, and the limit is "
            f"{MAX_POSTERIOR_ENTRIES:,}. `gs.get.posterior` computes any pair."
        )
    return bool(entries <= MAX_POSTERIOR_ENTRIES)


def _plan(prepared: Prepared, targets: list[Target], keep_posteriors: bool) -> default.DefaultPlan | PaperPlan:
    if prepared.uses_default_solver:
        return default.make_default_plan(prepared, targets, float(-ndtri(prepared.options.alpha / 2)), keep_posteriors)
    return make_paper_plan(prepared, targets, keep_posteriors)


def _guide_terms(prepared: Prepared, targets: list[Target]) -> tuple[Floats, Floats]:
    """Targets × (intercept, effect, logit of π) and their errors: the paper's terms, as the pooled posteriors imply."""
    screen, priors = prepared.screen, prepared.call
    assert isinstance(priors, PooledPriors)
    signal, noise = priors.umis()
    depth, sums = screen.inputs.grna_depth[screen.cells.grna_rows], np.zeros((len(targets), 4))
    for k, (group, own) in enumerate((list(target.group), target.candidates) for target in targets):
        sums[k, :2] = signal[group].sum(), noise[group].sum()
        sums[k, 2:] = own.posterior.sum(dtype=float), own.posterior @ depth[own.cells]
    # Half a count keeps a guide without background finite.
    on, off, carriers, exposure = sums.T + 0.5
    background, pi = off / np.maximum(depth.sum() - exposure, 1), (carriers - 0.5) / screen.cells.n
    with np.errstate(all="ignore"):
        terms = np.log(background), np.log(on / exposure / background), logit(pi)
        variances = 1 / off, 1 / off + 1 / on, 1 / (carriers * (1 - pi))
    return np.transpose(terms), np.sqrt(np.transpose(variances))


def _empirical_null(prepared: Prepared, genes: Iterable[str]) -> EmpiricalNull | None:
    if not prepared.options.calibrate:
        return None
    inputs, runner = prepared.screen.inputs, prepared.runner
    runner = replace(runner, checkpoint=runner.checkpoint and runner.checkpoint.within("controls"))
    plain = replace(prepared, options=replace(prepared.options, calibrate=False), runner=runner)
    pairs = Pairs.resolve(control_pairs(prepared.controls.library, genes), inputs.modalities, inputs.library, "skip")
    return EmpiricalNull(fit(plain, pairs, keep_posteriors=False).results, inputs)


def _fit_list(prepared: Prepared, pairs: Pairs, targets: list[Target], keep_posteriors: bool | None) -> Outcome:
    screen, options, is_glmeiv = prepared.screen, prepared.options, prepared.method.is_glmeiv
    layout = screen.cells.design.layout
    check_size(len(pairs.table), layout.n_columns)
    null = _empirical_null(prepared, pairs.table["gene"])
    if keep_posteriors is None:
        keep_posteriors = is_glmeiv and _posteriors_fit(pairs, targets, screen.cells.n)
    plan = _plan(prepared, targets, keep_posteriors)
    if prepared.uses_default_solver:
        records, posterior = fit_listed(prepared, pairs, default.fit_listed_chunk, plan)
    else:
        records, posterior = fit_listed(prepared, pairs, paper.fit_listed_chunk, plan)
        results.require_cells(records, options.min_cells or 0)
    if prepared.is_pooled:
        rows = np.flatnonzero(np.isfinite(fields(records)["z"]))
        places = rows[:, None], [layout.block, layout.grna_effect, LOGIT_PI]
        terms, errors = _guide_terms(prepared, targets)
        layout.parameters(records)[places] = terms[pairs.targets[rows]]
        layout.errors(records)[places] = errors[pairs.targets[rows]]
    named = results.record_fields(records, layout, screen.grna_family, is_glmeiv)
    if null is not None:
        widen(named, null.factors(effects_table(pairs.table.iloc[:, :2], named, screen.family, options.alpha)))
    entry = {
        "results": effects_table(pairs.table, named, screen.family, options.alpha),
        "coefficients": results.coefficients(records, screen, is_glmeiv),
    }
    return Outcome(prepared, pairs, targets, named, entry, records, posterior)


def _fit_grid(prepared: Prepared, grid: Grid, targets: list[Target]) -> Outcome:
    screen, shape = prepared.screen, (len(targets), len(grid.genes))
    null, plan = _empirical_null(prepared, grid.gene_names), _plan(prepared, targets, False)
    genes, runner, in_lanes = screen.inputs.genes, prepared.runner, prepared.uses_default_solver
    function: Work = default.fit_grid_chunk if in_lanes else paper.fit_grid_chunk
    step = genes_per_task(shape[1], screen.cells.n) if in_lanes else 1
    spans = {f"genes-{start:06d}": slice(start, start + step) for start in range(0, shape[1], step)}
    columns = {name: grid.genes[span] for name, span in spans.items()}
    sizes, named = {name: len(own) * shape[0] for name, own in columns.items()}, {}

    def payload(_: str, counts: GeneCounts) -> Chunk:
        return Chunk(counts, [np.arange(shape[0])] * len(counts.columns))

    for name, result in map_genes(function, plan, genes, columns, sizes, payload, runner, reads_rows=in_lanes):
        for field, values in result.items():
            if field not in named:
                named[field] = np.empty(shape, values.dtype)
            named[field][:, spans[name]] = values
    by_target = {}
    if isinstance(plan, default.DefaultPlan):
        missing, facts = np.full(shape[0], np.nan), plan.facts
        by_target = {"n_cells": facts["n_cells"], "pi": facts["n_perturbed"] / facts["n_cells"]}
        by_target |= {"grna_fold_change": missing, "log_likelihood": missing, "gene_only": missing}
    if prepared.is_pooled:
        _, effect, logit_pi = _guide_terms(prepared, targets)[0].T
        by_target |= {"pi": expit(logit_pi), "grna_fold_change": np.exp(effect)}
    named |= results.narrow({field: values[:, None] for field, values in by_target.items()})
    entry = {"matrices": named, "genes": np.array(grid.gene_names, object)}
    if null is not None:
        named["adj_p_value"] = np.full((shape[0], 1), np.nan)
        stored = Matrices(entry | {"targets": pd.DataFrame({"target": grid.target_names}), "params": prepared.params()})
        for block in stored.blocks():
            rows, span = stored.rows(*stored.select(block, None, None)), slice(block[0], block[-1] + 1)
            widen({field: values[span] for field, values in named.items()}, null.factors(rows).reshape(len(block), -1))
    named["adj_p_value"] = results.adjust(results.p_values(named["z"]))
    return Outcome(prepared, grid, targets, named, entry)


@one_blas_thread()
def fit(prepared: Prepared, pairs: Pairs | Grid, *, keep_posteriors: bool | None = None) -> Outcome:
    """By default, GLM-EIV keeps the posteriors of listed pairs while they are not too many."""
    n_pairs = len(pairs.table) if isinstance(pairs, Pairs) else len(pairs.genes) * len(pairs.target_names)
    logger.info(f"{prepared.method.name}: fitting {n_pairs:,} pairs.")
    targets, facts = prepared.targets(pairs.target_names)
    if isinstance(pairs, Pairs):
        outcome = _fit_list(prepared, pairs, targets, keep_posteriors)
    else:
        outcome = _fit_grid(prepared, pairs, targets)
    table, fingerprint = _target_table(prepared, pairs.target_names, targets, facts), prepared.screen.fingerprint()
    return replace(
        outcome, entry=storage.make_entry(prepared.params(), **outcome.entry, targets=table, fingerprint=fingerprint)
    )


def resolve(inputs: Inputs, pairs: PairsLike | Grid, options: Options) -> Pairs | Grid:
    """Check the pairs' names and their number, before any fitting."""
    rna, library = inputs.modalities.rna, inputs.library
    if asks_for_all(pairs):
        pairs = Grid.of(rna, library)
    if not isinstance(pairs, Grid):
        return Pairs.resolve(pairs, inputs.modalities, library, options.on_missing)
    check_size(len(pairs.genes) * len(pairs.target_names), listed=False)
    return pairs


def _open_checkpoint(folder: Path, pairs: Pairs | Grid, options: Options, method: Method, screen: Screen) -> Checkpoint:
    return Checkpoint(folder, identity(screen, pairs, options, method))


def estimate(
    inputs: Inputs,
    pairs_like: PairsLike | Grid,
    options: Options,
    method: Method,
    runner: Runner,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Outcome:
    """Both steps."""
    pairs = resolve(inputs, pairs_like, options)
    if isinstance(pairs, Pairs) and not getattr(pairs_like, "attrs", {}).get(CHECKED):
        check_symbols(inputs.modalities.rna, pairs.table["gene"].unique())
    if options.calibrate:
        require_control_guides(inputs.library)
    if checkpoint is not None and Checkpoint.format_of(checkpoint) == 1:
        logger.warning(
            f"The checkpoint {checkpoint} is from a release with the paper's guide model and library sizes, so the run "
            "is finished with those. Delete the folder to start again with today's defaults."
        )
        unset = {name: value for name, value in FIRST_RELEASE.items() if getattr(options, name) in ("auto", None)}
        options, method = replace(options, **unset), replace(method, is_first_release=True)
        pairs = resolve(inputs, pairs.table(), options) if isinstance(pairs, Grid) else pairs
    opener = None if checkpoint is None else partial(_open_checkpoint, Path(checkpoint), pairs, options, method)
    return fit(prepare(inputs, options, method, runner, checkpoint=opener), pairs)
