"""The one way from a screen to its effects, whatever the method, and whether the pairs are listed or all.

    choose_cells → weigh_guides → choose_controls → first_depth → with_checked_controls → final_depth → fit

No stage before `fit` depends on the pairs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._comparison._balance import like_with_like
from .._comparison._comparison import Comparison, Known, Setting, Solver
from .._comparison._controls import Target, choose_controls
from .._comparison._evidence import weigh_guides
from .._comparison._targets import find_targets
from .._effects._depth import final_depth, first_depth
from .._estimator._adjustment import adjust_in_families, adjust_matrices, families_of, like_pairs
from .._estimator._chunks import as_matrices, every_pair, fit_chunks
from .._estimator._effects import Detail, Effects, briefly
from .._estimator._packing import n_left_out, pack, side_by_side
from .._guides._candidates import POSTERIOR_FLOOR, Priors
from .._messages import logger, some, tell
from .._options import Options
from .._responders._signatures import scanned_genes
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._gene_chunks import Chunk, work_of
from .._screen._inputs import Inputs
from .._screen._notes import announce
from .._screen._pairs import (
    UNKNOWN,
    Grid,
    Pairs,
    PairsLike,
    asks_for_all,
    check_size,
    check_symbols,
    own_or_marked_genes,
    positive_controls,
)
from .._statistics._significance import p_values
from .._statistics._status import Status
from .._types import Fields, Indices, Marks
from ._control_check import with_checked_controls
from ._estimators import Assembly, assemble, cut
from ._lines import Inseparable, complete_coefficients, line_fields, line_table
from ._outcome import Outcome

#: Posteriors are stored while they have at most this many entries, of 8 bytes each.
MAX_POSTERIOR_ENTRIES = 20_000_000


@one_blas_thread()
def prepare(setting: Setting, runner: Runner, known: Known) -> Comparison:
    """Settle all that the pairs share, and announce the remarks of each stage as it ends."""
    announce(setting.notes)
    runner.begin("Finding the guides")
    setting, evidence, solver = weigh_guides(setting, runner, known)
    announce(setting.notes)
    screen = setting.screen
    balances = bool(setting.options.balance) and solver == Solver.DEFAULT
    controls = choose_controls(screen, evidence.call, setting.options.control, knows_uptake=balances)
    announce(controls.notes)
    uptake = None
    if balances and isinstance(evidence.call, Priors):
        controls, uptake = like_with_like(screen, evidence.call, controls)
    comparison = Comparison.begin(setting, evidence, solver, controls, uptake)
    runner.begin("Measuring the depth")
    comparison = first_depth(comparison, runner, known)
    runner.begin("Checking the control guides")
    comparison = with_checked_controls(comparison, runner, known.verdict)
    comparison = final_depth(comparison, runner)
    logger.info(f"The depth is {comparison.reasons['size_factor']}.")
    return comparison


def resolve(inputs: Inputs, pairs: PairsLike | Pairs | Grid, options: Options) -> Pairs | Grid:
    """Check the pairs' names, before any fitting."""
    if asks_for_all(pairs):
        return Grid.of(inputs.modalities.rna, inputs.library, by_guide=pairs == "guides")
    if isinstance(pairs, Pairs | Grid):
        return pairs
    listed = Pairs.resolve(pairs, inputs.modalities, inputs.library, options.on_missing)
    check_symbols(inputs.modalities.rna, listed.gene_names)
    return listed


def _n_posteriors(target: Target, n_cells: int) -> int:
    candidates = target.candidates
    if candidates.dropped is None:
        return n_cells
    return int(np.count_nonzero(candidates.posterior >= POSTERIOR_FLOOR))


def _usual_detail(comparison: Comparison, pairs: Pairs | Grid, targets: list[Target]) -> Detail:
    """GLM-EIV keeps the posteriors of listed pairs while they are not too many."""
    if isinstance(pairs, Grid):
        return Detail.BRIEF
    if not comparison.is_glmeiv:
        return Detail.COEFFICIENTS
    sizes = np.array([_n_posteriors(target, comparison.screen.cells.n) for target in targets], int)
    n_entries = sizes[pairs.targets[known_rows(pairs)]].sum()
    if n_entries <= MAX_POSTERIOR_ENTRIES:
        return Detail.POSTERIORS
    logger.info(
        f"The posteriors are not stored: they would have about {n_entries:,} entries, and the limit is "
        f"{MAX_POSTERIOR_ENTRIES:,}. `gs.get.posterior` computes any pair."
    )
    return Detail.COEFFICIENTS


def known_rows(pairs: Pairs) -> Indices:
    """The rows whose gene and target are both in the screen, by gene and then by target."""
    known = np.flatnonzero((pairs.genes != UNKNOWN) & (pairs.targets != UNKNOWN))
    return known[np.lexsort((pairs.targets[known], pairs.genes[known]))]


def as_chunk(pairs: Pairs | Grid) -> Chunk:
    if isinstance(pairs, Grid):
        return every_pair(pairs.genes, len(pairs.target_names))
    rows = known_rows(pairs)
    columns, firsts = np.unique(pairs.genes[rows], return_index=True)
    # The piece before the first gene is empty.
    _, *by_gene = np.split(pairs.targets[rows].astype(np.int64), firsts)
    return Chunk(columns, list(by_gene))


def _work(comparison: Comparison, wanted: Chunk, n_targets: int) -> int:
    """The work of all that `fit` will run, for the progress bar."""
    genes = comparison.screen.inputs.genes
    work = work_of(genes, wanted.columns, np.diff(wanted.starts))
    if comparison.options.responders:
        work += comparison.n_groups * work_of(genes, scanned_genes(comparison), n_targets)
    return work


def _n_left_out(comparison: Comparison, pairs: Pairs | Grid) -> int:
    """About how many pairs packing would leave out, or 0 if the result is not to be packed."""
    if isinstance(pairs, Pairs) or comparison.solver != Solver.DEFAULT:
        return 0
    detected = comparison.screen.inputs.genes.totals.column_detected[pairs.genes]
    n_controls = comparison.controls.n_base
    control_share = n_controls / comparison.screen.cells.n if n_controls else 1.0
    return n_left_out(detected, len(pairs.target_names) * comparison.n_groups, control_share)


def _in_each_group(places: Indices, n_groups: int) -> Indices:
    """From the places of pairs or targets to those of their rows, when each has a row for every group."""
    return (places[:, None] * n_groups + np.arange(n_groups)).ravel()


def _estimate(
    comparison: Comparison, targets: list[Target], assembly: Assembly, chunks: list[Chunk], runner: Runner
) -> Iterator[tuple[Chunk, Effects]]:
    inseparable = Inseparable.among(comparison, targets)
    by_chunk = fit_chunks(assembly.estimator, comparison.screen.inputs.genes, chunks, runner)
    for chunk, effects in zip(chunks, by_chunk, strict=True):
        if not inseparable.is_empty:
            inseparable.mark(effects.status, np.concatenate(chunk.targets).repeat(comparison.n_groups))
        yield chunk, effects


def _unknown(comparison: Comparison, pairs: Pairs) -> Effects:
    """A row for each pair and group, as it is if the screen lacks the pair's gene or its target."""
    status = np.where(pairs.genes == UNKNOWN, Status.UNKNOWN_GENE, Status.UNKNOWN_TARGET).repeat(comparison.n_groups)
    n_rows = len(status)
    effects = Effects.without_estimates(status, np.full(n_rows, np.nan))
    for name in ("n_cells", "pi", "grna_fold_change", "log_likelihood", "gene_only"):
        setattr(effects, name, np.full(n_rows, np.nan))
    if comparison.groups is not None:
        effects.p_difference = np.full(n_rows, np.nan)
    effects.coefficients = np.full((n_rows, comparison.design.layout.size), np.nan)
    effects.coefficient_errors = effects.coefficients.copy()
    return effects


def _in_rows(comparison: Comparison, pairs: Pairs, by_chunk: list[Effects], by_line: Fields, detail: Detail) -> Effects:
    """The effects of listed pairs, in the order of the list."""
    known = known_rows(pairs)
    rows = _in_each_group(known, comparison.n_groups)
    lines = _in_each_group(pairs.targets[known], comparison.n_groups)
    effects = _unknown(comparison, pairs)
    posteriors = sparse.coo_matrix((0, comparison.screen.cells.n), dtype=np.float32)
    if by_chunk:
        fitted = Effects.end_to_end(by_chunk)
        effects.put(rows, replace(fitted, posteriors=None))
        if fitted.posteriors is not None:
            posteriors = fitted.posteriors.tocoo()
    for name, values in by_line.items():
        getattr(effects, name)[rows] = values[lines]
    if detail == Detail.POSTERIORS:
        shape = len(effects.status), posteriors.shape[1]
        effects.posteriors = sparse.csr_matrix((posteriors.data, (rows[posteriors.row], posteriors.col)), shape)
    return effects


def _in_matrices(
    comparison: Comparison, grid: Grid, by_chunk: Iterator[tuple[Chunk, Effects]], by_line: Fields, assembly: Assembly
) -> Effects:
    """The effects of every target on every gene. What is the same along a line is held once."""
    matrices = (as_matrices(effects, len(chunk.columns)) for chunk, effects in by_chunk)
    if _n_left_out(comparison, grid):
        by_line = by_line | {"n_perturbed_unanswered": assembly.sizes["n_perturbed"]}
        by_pair = pack(matrices, len(grid.genes), comparison.n_groups)
    else:
        by_pair = side_by_side(matrices, len(grid.genes))
    if "log_likelihood" not in by_pair:
        by_line = by_line | {"log_likelihood": np.full(len(by_pair["status"]), np.nan)}
    return Effects(**by_pair | {name: briefly(name, values[:, None]) for name, values in by_line.items()})


def _is_own_gene(comparison: Comparison, grid: Grid) -> Marks:
    """Lines × genes."""
    inputs = comparison.screen.inputs
    marked = positive_controls(inputs.modalities.data.uns.get("pairs"))
    columns = own_or_marked_genes(inputs.modalities, inputs.library, np.array(grid.target_names, object), marked)
    return columns.repeat(comparison.n_groups)[:, None] == grid.genes


def _adjusted(comparison: Comparison, pairs: Pairs | Grid, effects: Effects) -> Effects:
    alternative = comparison.options.alternative
    if isinstance(pairs, Pairs):
        adjusted = adjust_in_families(p_values(effects.z, alternative), families_of(pairs.table))
        return replace(effects, adj_p_value=adjusted)
    matrices = effects.arrays()
    is_own_gene = like_pairs(_is_own_gene(comparison, pairs), matrices, comparison.n_groups)
    found = adjust_matrices(matrices, is_own_gene, comparison.n_groups, alternative)
    return replace(
        effects, adj_p_value=found["adj_p_value"], adj_weight=found["adj_weight"], is_own_gene=is_own_gene.view(np.int8)
    )


def _say_which_lack_a_signature(names: list[str], signatures: Fields) -> None:
    has_signature = (signatures["signature"] == "ok").reshape(len(names), -1).all(axis=1)
    if lacking := [name for name, has_one in zip(names, has_signature, strict=True) if not has_one]:
        tell(f"{len(lacking):,} targets ({some(lacking, 3)}) have no usable signature, and keep the ordinary effect.")


@one_blas_thread()
def fit(comparison: Comparison, pairs: Pairs | Grid, runner: Runner, detail: Detail | None = None) -> Outcome:
    """Estimate the pairs' effects. `detail` is for listed pairs, and by default is as much as there is room for."""
    names = pairs.target_names
    n_groups = comparison.n_groups
    logger.info(f"{comparison.method.name}: fitting {len(pairs):,} pairs.")
    n_results = len(pairs) * n_groups - _n_left_out(comparison, pairs)
    check_size(n_results, comparison.design.layout.n_columns, listed=isinstance(pairs, Pairs))

    targets, facts = find_targets(comparison, names)
    wanted = as_chunk(pairs)
    if detail is None:
        detail = _usual_detail(comparison, pairs, targets)
    runner.expect(_work(comparison, wanted, len(names)))
    runner.begin("Fitting")
    assembly = assemble(comparison, targets, detail, runner)
    if assembly.signatures and names:
        _say_which_lack_a_signature(names, assembly.signatures)
    by_chunk = _estimate(comparison, targets, assembly, cut(comparison, wanted, detail, runner), runner)

    by_line = line_fields(comparison, targets, assembly.sizes)
    if isinstance(pairs, Grid):
        effects = _in_matrices(comparison, pairs, by_chunk, by_line, assembly)
    else:
        effects = _in_rows(comparison, pairs, [fitted for _, fitted in by_chunk], by_line, detail)
        if comparison.groups is not None:
            pairs = pairs.take(np.arange(len(pairs)).repeat(n_groups))
        complete_coefficients(comparison, targets, pairs.targets, effects)
    runner.begin("Adjusting the p-values")
    effects = _adjusted(comparison, pairs, effects)
    lines = line_table(comparison, names, targets, facts) | assembly.signatures
    return Outcome(comparison, pairs, targets, lines, effects)
