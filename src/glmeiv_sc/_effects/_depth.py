"""The fifth stage: the depth that a cell's genes' means are proportional to, measured so that effects do not move it.

A row sum has two faults. One large, variable gene makes it noisy, which weights on the genes mend. And a target that
changes some genes changes every other gene's share, which a common shift for that target's cells mends.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays import incidence
from .._comparison._balance import gene_design
from .._comparison._cells import left_by_qc, why_library_size_stands, within_replicates
from .._comparison._comparison import Comparison, Known, Panel
from .._comparison._controls import PairCells, Target, choose_controls, compare
from .._comparison._targets import by_group
from .._estimator._chunks import scan_genes
from .._guides._candidates import Priors, from_calls
from .._messages import logger, quiet_repeat, warn
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._counts import Counts
from .._screen._gene_chunks import Chunk
from .._screen._screen import Screen
from .._statistics import _rules as rules
from .._statistics._status import Status
from .._types import Floats, Indices
from ._estimator import fit_blocks, flat_places, in_population, jobs_of
from ._kernels._pairs import rough_folds
from ._plain import gene_weights, shift_and_slope
from ._plan import DefaultPlan, make_default_plan
from ._sizes import size_shifts

#: A target's common shift is read off this many genes, spread over the fewest that hold this share of the depth.
_PANEL, _PANEL_SHARE = 256, 0.9


def _is_hand_picked(screen: Screen, n_genes: int, share: float) -> bool:
    return (
        n_genes < rules.HAND_PICKED
        and share < rules.HAND_PICKED_SHARE
        and left_by_qc(screen.inputs) != screen.inputs.genes.shape[1]
    )


def _spread(screen: Screen, values: Floats) -> Floats:
    """From the fitted cells to the rows of the gene matrix."""
    rows = np.zeros(screen.inputs.genes.shape[0])
    rows[screen.cells.rna_rows] = values
    return rows


def _folds(plan: DefaultPlan, counts: sparse.csc_matrix) -> Result:
    """The default estimator's fold changes as targets × genes, their errors under no effect, and the depth's powers."""
    (folds, errors), powers = (
        np.full((2, counts.shape[1], len(plan.targets.status)), np.nan),
        np.empty(counts.shape[1]),
    )
    for blocks in fit_blocks(plan, counts):
        powers[blocks.fits.columns] = 1 + (blocks.fits.fit.slopes * plan.by_depth).sum(axis=1)
        for jobs in jobs_of(plan, blocks, np.ones_like(blocks.has_umis)):
            at, found = (
                flat_places(folds, blocks, jobs),
                rough_folds(blocks.summed, plan.propensities, jobs),
            )
            folds.flat[at], errors.flat[at] = found
    return {"folds": folds.T, "errors": errors.T, "powers": powers[None]}


def _chunk_folds(plan: DefaultPlan, chunk: Chunk) -> Result:
    return _folds(plan, in_population(plan, chunk.counts))


def _shifts(comparison: Comparison, targets: list[Target], runner: Runner) -> tuple[Floats, float]:
    """Each target's shift, and the usual gene's slope on depth. They always come from the default estimator."""
    options = replace(comparison.options, min_cells=rules.MIN_CELLS, family="nb", nb_size=None, variance=None)
    assert comparison.depth.panel is not None
    screen, panel = replace(comparison.screen, family=options.families[0]), comparison.depth.panel()
    # Each target against all others, since `_joint_shifts` then takes them apart.
    plan = make_default_plan(replace(comparison, screen=screen, options=options), targets, keeps_terms=False)
    if not (is_fitted := plan.targets.status == Status.OK).any():
        return np.zeros(len(targets)), 0.0
    columns = np.arange(panel.counts.shape[1])
    found = scan_genes(_chunk_folds, plan, panel.counts, columns, Runner(runner.n_jobs, False), len(targets), 4)
    of_rest = _folds(plan, sparse.csc_matrix(panel.rest[plan.order, None].astype(np.float32)))
    folds, errors, powers = (np.c_[found[name], of_rest[name]] for name in ("folds", "errors", "powers"))
    shifts, slope = shift_and_slope(folds, errors, powers - 1, panel.unseen, plan.size_shifts)
    return np.where(is_fitted, shifts, 0.0), slope


def shifts_of_cells(comparison: Comparison, sets: list[Indices], runner: Runner) -> Floats:
    """The shifts that the robust depth still leaves in some sets of cells, against the controls."""
    base = comparison.controls.base
    targets = [Target((), from_calls(own), PairCells(own[:0] if base is None else own[~base[own]])) for own in sets]
    return _shifts(comparison, targets, runner)[0]


def _joint_shifts(marginal: Floats, carried: sparse.csr_matrix) -> Floats:
    """Shifts that add up within a cell, from those of each target against all other cells.

    `carried` is targets × cells. Targets that often share cells would otherwise each be charged with the other's shift.
    """
    moved, shifts = np.flatnonzero(marginal), np.zeros(len(marginal))
    if len(moved):
        members, n_cells = carried[moved], carried.shape[1]
        sizes = members.getnnz(axis=1)
        own = sizes * (1 - sizes / n_cells)

        # The ridge settles what the cells cannot: at low MOI, a shift common to all targets.
        def product(x: Floats) -> Floats:
            return members @ (members.T @ x) - sizes * (sizes @ x) / n_cells + 0.01 * own * x

        shifts[moved] = cg(LinearOperator((len(moved),) * 2, product, dtype=float), 1.01 * own * marginal[moved])[0]
    return shifts


class _Pass(NamedTuple):
    #: On each cell's depth, from the targets that it carries, in its own group.
    factors: Floats
    largest_shift: float
    usual_slope: float


def _factors(comparison: Comparison, runner: Runner) -> _Pass:
    controls, call, n = comparison.controls, comparison.call, comparison.screen.cells.n
    groups = sorted(set(controls.library.targeting.values()))
    # The shift goes to the cells that are called, so it is read off those, without the ones that a pair leaves out.
    partners = [controls.library.partners(group) if controls.kind == "complement" else () for group in groups]
    targets = [
        Target(group, from_calls(own.called), compare(controls, call, group, others, own))
        for group, others, own in zip(groups, partners, call(groups), strict=True)
    ]
    carried = incidence([own.candidates.called for own in targets], n)
    read_off = incidence([np.setdiff1d(t.candidates.called, t.pair_cells.removed, True) for t in targets], n)
    factors, largest, slopes = np.ones(n), 0.0, []
    for k, (part, own) in enumerate(by_group(comparison, targets)):
        shifts, slope = _shifts(part, own, runner)
        slopes.append(slope)
        largest = np.abs(shifts).max(initial=largest)
        if controls.kind == "complement":
            usable = part.controls.usable
            shifts = _joint_shifts(shifts, read_off if usable is None else read_off[:, usable])
        cells = slice(None) if comparison.groups is None else comparison.groups.codes == k
        factors[cells] = np.exp(carried.T @ shifts)[cells]
    return _Pass(factors, largest, float(np.median(slopes)))


def _say_if_changed(screen: Screen, reason: str) -> str:
    recorded = screen.inputs.recorded_totals
    if recorded and recorded[0] == "library_size" and "qc" not in screen.inputs.modalities.data.uns:
        logger.warning(
            f"The depth is not `library_size` itself but {reason}. That takes the column to include these genes' UMIs. "
            'If it does not, pass `library_size="library_size"` to use it as it is.'
        )
    return reason


def _at_depth(
    comparison: Comparison, depth: Floats, reason: str = "", panel: Callable[[], Panel] | None = None
) -> Comparison:
    screen, reasons = comparison.screen.with_depth(depth), comparison.reasons | {"size_factor": reason}
    shifts = None if comparison.uptake is None else size_shifts(comparison, depth)
    design, columns = gene_design(screen, comparison.uptake, shifts)
    facts = comparison.depth._replace(panel=panel, size_shifts=shifts)
    return replace(comparison, screen=screen, design=design, columns=columns, depth=facts, reasons=reasons)


def _with_usual_slope(comparison: Comparison, slope: float) -> Comparison:
    return replace(comparison, depth=comparison.depth._replace(usual_slope=slope))


def with_all_calls(comparison: Comparison) -> Comparison:
    """For what needs every target's cells, which the paper's mixtures would be slow to call."""
    if isinstance(comparison.call, Priors) or not comparison.screen.grna_family.is_count:
        return comparison
    request = "complement" if comparison.options.control == "complement" else "auto"
    library = comparison.screen.inputs.library
    set_aside = tuple(sorted(set(library.controls) - set(comparison.controls.library.controls)))
    with quiet_repeat():
        call = comparison.evidence.pooled()
        controls = choose_controls(comparison.screen, call, request, False).without(set_aside, call)
    return replace(comparison, evidence=comparison.evidence._replace(call=call), controls=controls)


def _panel(genes: Counts, columns: Indices, rest: Floats, unseen: float) -> Callable[[], Panel]:
    return cache(
        lambda: Panel(Counts(AnnData(genes.columns(columns)), None, name="gene", option="layer"), rest, unseen)
    )


def _weighed(screen: Screen, removed: Floats) -> Result:
    """A sum of each cell's genes in which none counts for much, and the genes that shifts will be read off."""
    genes, totals = screen.inputs.genes, screen.totals
    means, factorial = (own / screen.cells.n for own in genes.moments(_spread(screen, totals.mean() / totals)))
    weights = gene_weights(means, factorial)
    # The removed genes count as the typical one of these does.
    depth = genes.weigh(weights)[screen.cells.rna_rows] + np.average(weights, weights=means * weights) * removed
    best = np.argsort(-means, kind="stable")
    n_best = np.searchsorted(np.cumsum((means * weights)[best]), _PANEL_SHARE * means @ weights) + 1
    return {"depth": depth, "panel": np.unique(best[np.linspace(0, n_best - 1, _PANEL).round().astype(int)])}


def first_depth(comparison: Comparison, runner: Runner, known: Known) -> Comparison:
    """The depth before any target's shift. That is the control cells' for good. It has a `panel` if shifts follow."""
    screen, inputs, totals = comparison.screen, comparison.screen.inputs, comparison.screen.totals
    if comparison.options.size_factor != "robust":
        return _at_depth(comparison, totals, comparison.reasons["size_factor"])
    if known.depth is not None and np.isfinite(depth := known.depth[screen.cells.grna_rows]).all():
        return _at_depth(_with_usual_slope(comparison, known.usual_slope), depth, "as stored")
    genes, recorded = inputs.genes, inputs.recorded_totals
    if reason := why_library_size_stands(inputs):
        return _at_depth(comparison, totals, reason)
    sums, n_genes = genes.totals.row_sums[screen.cells.rna_rows], int(np.count_nonzero(genes.totals.column_sums))
    removed, share = np.maximum(totals - sums, 0), float(sums.sum() / totals.sum())
    if recorded and _is_hand_picked(screen, n_genes, share):
        depth = np.maximum(removed / (1 - share), 0.05 * totals)
        reason = f"the totals in {recorded[0]!r} without these {n_genes:,} genes"
        return _at_depth(comparison, depth, _say_if_changed(screen, reason))
    if n_genes < rules.FEW_GENES:
        # With a handful of genes this is all but certain, so it is more than a line in the log.
        (warn if n_genes < 10 else logger.warning)(
            f"The depth comes from only {n_genes} genes, so an effect on some will look like the opposite effect on "
            "the rest. Keep all genes, or name a column of each cell's total UMIs with `library_size=`."
        )

    found = runner.once("weighed", lambda: _weighed(screen, removed))
    panel = _panel(genes, found["panel"], removed, max(1 - share, 0))
    source = f"{n_genes:,} genes" + (f" and the rest of {recorded[0]!r}" if recorded and share < 0.999 else "")
    reason = f"a robust estimate from {source}"
    reason = _say_if_changed(screen, reason) if share < 0.999 else reason
    return _at_depth(comparison, found["depth"], reason, panel)


def _shifted(comparison: Comparison, runner: Runner) -> Result:
    called, depth = with_all_calls(comparison), comparison.screen.depth
    for n_passes in range(3):
        factors, largest, slope = _factors(
            _at_depth(called, depth, panel=comparison.depth.panel) if n_passes else called, runner
        )
        depth = depth * factors
        # A large shift distorts the slopes that it is read through, so it is read again.
        if largest < 0.1:
            break
        if not n_passes:
            logger.info("Some targets shift most genes' share of the UMIs by over 10%. Their depths allow for it.")
    if comparison.options.replicate:
        # A target's shift may differ between replicates as its effects do.
        crossed = replace(
            _at_depth(called, depth, panel=comparison.depth.panel), groups=within_replicates(comparison)[0]
        )
        depth = depth * _factors(crossed, runner).factors
    return {"depth": depth * comparison.screen.totals.sum() / depth.sum(), "usual_slope": np.array(slope)}


def final_depth(comparison: Comparison, runner: Runner) -> Comparison:
    """With the shift that most genes share in each target's cells, where the first depth left that open."""
    if comparison.depth.panel is None:
        return comparison
    found = runner.once("depth", lambda: _shifted(comparison, runner))
    comparison = _with_usual_slope(comparison, float(found["usual_slope"]))
    return _at_depth(comparison, found["depth"], comparison.reasons["size_factor"], comparison.depth.panel)
