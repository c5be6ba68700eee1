"""The one way from a screen to its effects, whatever the method, and whether the pairs are listed or all.

    choose_cells → weigh_guides → choose_controls → first_depth → check_controls → final_depth → fit → the tables

No stage before `fit` depends on the pairs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._comparison._balance import like_with_like
from .._comparison._controls import Target, choose_controls
from .._comparison._evidence import weigh_guides
from .._comparison._records import Fields, Known, Outcome, Prepared, Setting
from .._comparison._targets import by_group, find_targets
from .._effects._depth import final_depth, first_depth
from .._effects._plan import DefaultPlan
from .._estimator._chunks import cut_by_counts, map_grid, map_listed
from .._estimator._packing import UNANSWERED, n_left_out, pack, side_by_side
from .._guides._candidates import POSTERIOR_FLOOR, Priors
from .._messages import logger, some, tell
from .._options import Options
from .._replicates._estimator import over_replicates
from .._responders._estimator import among_responders
from .._responders._signatures import find_responders, scanned_genes
from .._results._columns import inseparable_marker, line_fields, line_table, listed_fields
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._gene_chunks import work_of
from .._screen._inputs import Inputs
from .._screen._pairs import UNKNOWN, Grid, Pairs, PairsLike, asks_for_all, check_size, check_symbols
from .._statistics._record import STATUS
from .._statistics._significance import adjust, p_difference, p_values
from .._statistics._status import Status
from .._types import Floats, Indices
from ._control_check._check import with_checked_controls
from ._estimators import grid_chunk, listed_chunk, make_plan

#: Posteriors are stored while they have at most this many entries, of 8 bytes each.
MAX_POSTERIOR_ENTRIES = 20_000_000


@one_blas_thread()
def prepare(setting: Setting, runner: Runner, known: Known) -> Prepared:
    runner.begin("Finding the guides")
    evidence = weigh_guides(setting, runner, known)
    screen, balance = evidence.screen, bool(evidence.options.balance) and evidence.is_default
    controls, uptake = choose_controls(screen, evidence.call, evidence.options.control, balance), None
    if balance and isinstance(evidence.call, Priors):
        controls, uptake = like_with_like(screen, evidence.call, controls)
    design, columns = screen.cells.design, screen.cells.columns
    prepared = Prepared(**vars(evidence), controls=controls, uptake=uptake, design=design, columns=columns)
    runner.begin("Measuring the depth")
    prepared = first_depth(prepared, runner, known)
    runner.begin("Checking the control guides")
    prepared = final_depth(with_checked_controls(prepared, runner, known.verdict), runner)
    logger.info(f"The depth is {prepared.reasons['size_factor']}.")
    return prepared


def resolve(inputs: Inputs, pairs: PairsLike | Pairs | Grid, options: Options) -> Pairs | Grid:
    """Check the pairs' names, before any fitting."""
    if asks_for_all(pairs):
        pairs = Grid.of(inputs.modalities.rna, inputs.library, by_guide=pairs == "guides")
    if not isinstance(pairs, Pairs | Grid):
        pairs = Pairs.resolve(pairs, inputs.modalities, inputs.library, options.on_missing)
        check_symbols(inputs.modalities.rna, pairs.gene_names)
    return pairs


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
    prepared: Prepared, names: list[str], targets: list[Target], keep_posteriors: bool, runner: Runner
) -> tuple[list[Any], Fields]:
    """A plan for each group, and what the search for responders says of each line."""
    plans: list[Any] = []
    statuses, sizes = [], []
    for k, (part, own) in enumerate(by_group(prepared, targets)):
        plan = make_plan(part, own, keep_posteriors)
        if isinstance(plan, DefaultPlan) and part.options.responders:
            found = find_responders(part, own, plan, runner.within(f"group-{k}") if prepared.groups else runner)
            statuses.append([response.status for response in found.responses])
            sizes.append([plan.facts["n_perturbed"], [own.n_responding for own in found.responses]])
            plan = replace(plan, responders=among_responders(part, own, plan, found, runner))
        if isinstance(plan, DefaultPlan) and part.options.replicate:
            plan = over_replicates(part, own, plan, runner.within(f"replicates-{k}"))
        plans.append(plan)
    if not statuses:
        return plans, {}
    signature = np.array(statuses, object).T
    if lacking := [name for name, own in zip(names, signature, strict=True) if (own != "ok").any()]:
        tell(f"{len(lacking):,} targets ({some(lacking, 3)}) have no usable signature, and keep the ordinary effect.")
    effect_in = np.where(signature == "ok", "responders", "carriers").astype(object)
    counts = dict(
        zip(("n_carriers", "n_responding"), np.array(sizes, float).transpose(1, 2, 0).reshape(2, -1), strict=True)
    )
    return plans, {"signature": signature.ravel(), "effect_in": effect_in.ravel()} | counts


def _records(prepared: Prepared, pairs: Pairs, plans: list[Any], runner: Runner) -> tuple[Floats, Any]:
    """A record for each pair and group, and their posteriors where they are kept."""
    screen, n_groups = prepared.screen, len(plans)
    records = prepared.design.layout.blank_records(len(pairs) * n_groups, Status.UNKNOWN_TARGET)
    records[np.repeat(pairs.genes == UNKNOWN, n_groups), STATUS] = Status.UNKNOWN_GENE
    entries = [(np.empty(0, np.float32), np.empty(0, np.int32), np.empty(0, np.int32))]
    for own, result in map_listed(listed_chunk, plans, screen, pairs, runner, prepared.is_default):
        rows = (own * n_groups + np.arange(n_groups)[:, None]).ravel()
        records[rows] = result["records"]
        entries.append((result["posterior"], result["cells"], np.repeat(rows.astype(np.int32), result["sizes"])))
    values, cells, owners = map(np.concatenate, zip(*entries, strict=True))
    shape = screen.cells.n, len(records)
    return records, sparse.csc_matrix((values, (cells, owners)), shape) if plans[0].keep_posteriors else None


def _work(prepared: Prepared, pairs: Pairs | Grid) -> int:
    """Of all that `fit` will run."""
    genes, options, n_targets = prepared.screen.inputs.genes, prepared.options, len(pairs.target_names)
    columns, sizes = np.unique(pairs.genes[pairs.genes != UNKNOWN], return_counts=True)
    work = work_of(genes, columns, sizes if isinstance(pairs, Pairs) else n_targets)
    return work + options.responders * prepared.n_groups * work_of(genes, scanned_genes(prepared), n_targets)


def _n_left_out(prepared: Prepared, pairs: Pairs | Grid) -> int:
    if isinstance(pairs, Pairs) or not prepared.is_default:
        return 0
    detected, share = (
        prepared.screen.inputs.genes.totals.column_detected,
        prepared.controls.n_base / prepared.screen.cells.n,
    )
    return n_left_out(detected[pairs.genes], len(pairs.target_names) * prepared.n_groups, share or 1.0)


def _matrices(
    prepared: Prepared,
    grid: Grid,
    targets: list[Target],
    plans: list[Any],
    runner: Runner,
    finish: Callable[..., Fields],
) -> Fields:
    screen, n_groups, by_line = prepared.screen, len(plans), line_fields(prepared, targets, plans)
    starts = cut_by_counts(screen.inputs.genes, grid.genes, runner) if prepared.is_default else range(len(grid.genes))
    chunks = map_grid(grid_chunk, plans, screen.inputs.genes, grid.genes, len(targets), runner, starts)
    places = np.arange(len(targets)).repeat(n_groups)[:, None]
    parts = (finish(result, places) for _, result in chunks)
    if _n_left_out(prepared, grid):
        return pack(parts, len(grid.genes), n_groups) | by_line
    return side_by_side(parts, len(grid.genes)) | {name: own for name, own in by_line.items() if name != UNANSWERED}


@one_blas_thread()
def fit(prepared: Prepared, pairs: Pairs | Grid, runner: Runner, keep_posteriors: bool | None = None) -> Outcome:
    """By default, GLM-EIV keeps the posteriors of listed pairs while they are not too many."""
    screen, options, names, n_groups = prepared.screen, prepared.options, pairs.target_names, prepared.n_groups
    logger.info(f"{prepared.method.name}: fitting {len(pairs):,} pairs.")
    n_results = len(pairs) * n_groups - _n_left_out(prepared, pairs)
    check_size(n_results, prepared.design.layout.n_columns, listed=isinstance(pairs, Pairs))
    targets, facts = find_targets(prepared, names)
    runner.expect(_work(prepared, pairs))
    runner.begin("Fitting")
    mark_inseparable = inseparable_marker(prepared, targets)

    def finish(named: Fields, places: Indices) -> Fields:
        mark_inseparable(named["status"], places)
        if prepared.groups is not None:
            named["p_difference"] = p_difference(named["estimate"], named["std_error"], named["z"], n_groups)
        return named

    if keep_posteriors is None:
        keep_posteriors = (
            isinstance(pairs, Pairs) and prepared.is_glmeiv and _posteriors_fit(pairs, targets, screen.cells.n)
        )
    plans, signatures = _plans(prepared, names, targets, keep_posteriors, runner)
    records = posterior = None
    if isinstance(pairs, Pairs):
        records, posterior = _records(prepared, pairs, plans, runner)
        pairs = pairs.take(np.repeat(np.arange(len(pairs)), n_groups)) if prepared.groups else pairs
        named = finish(listed_fields(prepared, pairs, targets, records), pairs.targets)
    else:
        named = _matrices(prepared, pairs, targets, plans, runner, finish)
    runner.begin("Adjusting the p-values")
    named["adj_p_value"] = adjust(p_values(named["z"], options.alternative))
    lines = line_table(prepared, names, targets, facts) | signatures
    return Outcome(prepared, pairs, targets, lines, named, records, posterior)
