"""The second step: a prepared screen and its pairs in, a result to store out."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit

from .._engine._blas import one_blas_thread
from .._engine._checkpoint import Checkpoint, Unfinished
from .._engine._runner import Runner
from .._engine._tasks import Work
from .._messages import logger, some, tell
from .._screen import _storage as storage
from .._screen._inputs import Inputs
from .._screen._pairs import (
    CHECKED,
    UNKNOWN,
    Grid,
    Pairs,
    PairsLike,
    asks_for_all,
    check_size,
    check_symbols,
    gene_symbols,
)
from .._screen._screen import Screen
from .._types import Array, Floats
from ..model._record import LOGIT_PI, fields
from . import _default_task as default
from . import _groups as groups
from . import _paper_task as paper
from . import _results as results
from ._candidates import POSTERIOR_FLOOR
from ._chunks import fit_grid, fit_listed
from ._controls import Target
from ._default_plan import make_default_plan
from ._identity import identity
from ._matrices import Matrices
from ._options import FIRST_RELEASE, Method, Options
from ._paper_plan import make_paper_plan
from ._pooled import PooledPriors
from ._prepare import prepare
from ._prepared import Prepared
from ._responder_effects import among_responders
from ._results import Fields, effects_table, widen
from ._signatures import find_responders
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
    #: What `groupby` and `responders` say of each target in each group.
    lines: dict[str, Array]
    #: For listed pairs.
    records: Floats | None = None
    posterior: sparse.csc_matrix | None = None

    @property
    def results(self) -> pd.DataFrame:
        return self.entry["results"]

    def pair_name(self, position: int) -> str:
        if isinstance(self.pairs, Pairs):
            return "{} ~ {}".format(*self.pairs.table[["gene", "target"]].iloc[position])
        line, gene = divmod(position, len(self.pairs.genes))
        return f"{self.pairs.gene_names[gene]} ~ {self.pairs.target_names[line // self.prepared.n_groups]}"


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


def _plans(
    prepared: Prepared, names: list[str], targets: list[Target], keep_posteriors: bool
) -> tuple[list[Any], dict[str, Array]]:
    """A plan for each group, and the `LINE_COLUMNS` that they add, as targets × groups."""
    plans: list[Any] = []
    statuses = []
    for part, own in prepared.by_group(targets):
        if not part.uses_default_solver:
            plans.append(make_paper_plan(part, own, keep_posteriors))
            continue
        plan = make_default_plan(part, own, keep_posteriors)
        if part.options.responders:
            found = find_responders(part, own, plan)
            statuses.append([response.status for response in found.responses])
            plan = replace(plan, refine=among_responders(part, own, plan, found))
        plans.append(plan)
    lines = {}
    if prepared.groups is not None:
        lines["group"] = np.tile(np.array(prepared.groups.names, object), (len(names), 1))
    if statuses:
        lines["signature"] = np.array(statuses, object).T
        lines["effect_in"] = np.where(lines["signature"] == "ok", "responders", "carriers").astype(object)
        if lacking := [name for name, own in zip(names, lines["signature"], strict=True) if (own != "ok").any()]:
            tell(
                f"{len(lacking):,} targets ({some(lacking, 3)}) have no usable signature, and keep the ordinary effect."
            )
    return plans, lines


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
    inputs, options = prepared.screen.inputs, replace(prepared.options, calibrate=False, responders=False)
    plain = replace(prepared, options=options, runner=prepared.runner.within("controls"))
    pairs = Pairs.resolve(control_pairs(prepared.controls.library, genes), inputs.modalities, inputs.library, "skip")
    return EmpiricalNull(fit(plain, pairs, keep_posteriors=False).results, inputs)


def _add_difference(prepared: Prepared, named: Fields) -> None:
    if prepared.groups is not None:
        named["p_difference"] = groups.p_difference(named["estimate"], named["std_error"], len(prepared.groups.names))


def _fit_list(prepared: Prepared, pairs: Pairs, targets: list[Target], keep_posteriors: bool | None) -> Outcome:
    screen, options, is_glmeiv = prepared.screen, prepared.options, prepared.method.is_glmeiv
    layout, n_groups = prepared.design.layout, prepared.n_groups
    check_size(len(pairs.table) * n_groups, layout.n_columns)
    null = _empirical_null(prepared, pairs.table["gene"])
    if keep_posteriors is None:
        keep_posteriors = is_glmeiv and _posteriors_fit(pairs, targets, screen.cells.n)
    plans, lines = _plans(prepared, pairs.target_names, targets, keep_posteriors)
    function: Work = default.fit_listed_chunk if prepared.uses_default_solver else paper.fit_listed_chunk
    records, posterior = fit_listed(prepared, pairs, groups.Plans(function, plans))
    if not prepared.uses_default_solver:
        results.require_cells(records, options.min_cells or 0)
    # An unknown target has the last place.
    columns = {name: np.vstack([own, np.full(n_groups, "none")])[pairs.targets].ravel() for name, own in lines.items()}
    if prepared.groups is not None:
        columns["group"] = np.tile(np.array(prepared.groups.names, object), len(pairs.table))
        pairs = pairs.repeated(n_groups)
    if prepared.is_pooled:
        rows = np.flatnonzero(np.isfinite(fields(records)["z"]))
        places = rows[:, None], [layout.block, layout.grna_effect, LOGIT_PI]
        terms, errors = _guide_terms(prepared, targets)
        layout.parameters(records)[places] = terms[pairs.targets[rows]]
        layout.errors(records)[places] = errors[pairs.targets[rows]]
    named = results.record_fields(records, layout, screen.grna_family, is_glmeiv)
    columns["target"] = pairs.table["target"].to_numpy()
    if null is not None:
        widen(named, null.factors(effects_table(pairs.table.iloc[:, :2], columns, named, options)))
    _add_difference(prepared, named)
    entry = {
        "results": effects_table(pairs.table, columns, named, options),
        "coefficients": results.coefficients(records, screen, prepared.design, prepared.columns, is_glmeiv),
    }
    return Outcome(prepared, pairs, targets, named, entry, lines, records, posterior)


def _fit_grid(prepared: Prepared, grid: Grid, targets: list[Target]) -> Outcome:
    null, n_groups = _empirical_null(prepared, grid.gene_names), prepared.n_groups
    check_size(len(grid.genes) * len(targets) * n_groups, listed=False)
    plans, lines = _plans(prepared, grid.target_names, targets, False)
    function: Work = default.fit_grid_chunk if prepared.uses_default_solver else paper.fit_grid_chunk
    named = fit_grid(prepared, grid.genes, len(targets), groups.fit_grid_chunk, groups.Plans(function, plans))
    by_line, missing = {}, np.full(len(targets) * n_groups, np.nan)
    if prepared.uses_default_solver:
        facts = {name: np.ravel([plan.facts[name] for plan in plans], "F") for name in ("n_cells", "n_perturbed")}
        by_line = {"n_cells": facts["n_cells"], "pi": facts["n_perturbed"] / np.maximum(facts["n_cells"], 1)}
        by_line |= {"grna_fold_change": missing, "log_likelihood": missing, "gene_only": missing}
    if prepared.is_pooled:
        _, effect, logit_pi = np.repeat(_guide_terms(prepared, targets)[0], n_groups, axis=0).T
        by_line |= {"pi": expit(logit_pi), "grna_fold_change": np.exp(effect)}
    named |= results.narrow({field: values[:, None] for field, values in by_line.items()})
    entry = {"matrices": named, "genes": np.array(grid.gene_names, object)}
    if null is not None:
        named["adj_p_value"], names = missing[:, None], pd.DataFrame({"target": np.repeat(grid.target_names, n_groups)})
        stored = Matrices(entry | {"targets": names, "params": prepared.params()})
        for block in stored.blocks():
            rows, span = stored.rows(*stored.select(block, None, None)), slice(block[0], block[-1] + 1)
            widen({field: values[span] for field, values in named.items()}, null.factors(rows).reshape(len(block), -1))
    named["adj_p_value"] = results.adjust(results.p_values(named["z"], prepared.options.alternative))
    _add_difference(prepared, named)
    return Outcome(prepared, grid, targets, named, entry, lines)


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
    table = _target_table(prepared, pairs.target_names, targets, facts)
    table = table.loc[table.index.repeat(prepared.n_groups)].reset_index(drop=True)
    contents = {
        "targets": storage.storable(table.assign(**{name: own.ravel() for name, own in outcome.lines.items()})),
        "fingerprint": prepared.screen.fingerprint(),
    }
    genes = pairs.gene_names if isinstance(pairs, Grid) else pairs.table["gene"].unique()
    if symbols := gene_symbols(prepared.screen.inputs.modalities.rna, genes):
        contents["gene_symbols"] = storage.storable({"gene": list(symbols), "symbol": list(symbols.values())})
    return replace(outcome, entry=storage.make_entry(prepared.params(), **outcome.entry, **contents))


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


def _with_checkpoint(
    inputs: Inputs, pairs: Pairs | Grid, options: Options, method: Method, runner: Runner, folder: Path
) -> Prepared:
    return prepare(
        inputs, options, method, runner, checkpoint=partial(_open_checkpoint, folder, pairs, options, method)
    )


def _resume(
    inputs: Inputs, pairs: Pairs | Grid, options: Options, method: Method, runner: Runner, folder: Path
) -> Outcome:
    """Chunks of two estimators never meet: an earlier release's folder is read whole, or begun again beside them."""
    version, inner = Checkpoint.format_of(folder), folder / f"estimator-{storage.ESTIMATOR}"
    if version == 1:
        logger.warning(
            f"The checkpoint {folder} is from a release with the paper's guide model and library sizes, so the run "
            "is finished with those. Delete the folder to start again with today's defaults."
        )
        unset = {name: value for name, value in FIRST_RELEASE.items() if getattr(options, name) in ("auto", None)}
        options, method = replace(options, **unset), replace(method, is_first_release=True, estimator=1)
        pairs = resolve(inputs, pairs.table(), options) if isinstance(pairs, Grid) else pairs
    elif version == 2 and not inner.exists() and not options.balance:
        prepared = _with_checkpoint(
            inputs, pairs, replace(options, balance=False), replace(method, estimator=1), runner, folder
        )
        assert prepared.runner.checkpoint is not None
        prepared.runner.checkpoint.is_closed = prepared.uses_default_solver or prepared.options.size_factor == "robust"
        with suppress(Unfinished):
            outcome = fit(prepared, pairs)
            if prepared.runner.checkpoint.is_closed:
                logger.warning(
                    f"The checkpoint {folder} holds a finished run of glmeiv-sc 0.2, and these are its results. "
                    "Name another folder to fit again."
                )
            return outcome
    if version == 2:
        logger.warning(f"The chunks in {folder} are from an earlier estimator. All pairs are fitted anew, in {inner}.")
        folder = inner
    return fit(_with_checkpoint(inputs, pairs, options, method, runner, folder), pairs)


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
    if checkpoint is not None:
        return _resume(inputs, pairs, options, method, runner, Path(checkpoint))
    return fit(prepare(inputs, options, method, runner), pairs)
