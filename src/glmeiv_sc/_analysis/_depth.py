"""Each cell's depth: what its genes' means are proportional to, measured so that real effects do not move it.

A row sum has two faults. One large, variable gene makes it noisy, which weights on the genes mend. And a target that
changes some genes changes every other gene's share, which a common shift for that target's cells mends.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays import incidence
from .._engine._runner import Runner
from .._engine._tasks import Result
from .._messages import logger, warn
from .._screen._inputs import Inputs
from .._screen._screen import Screen
from .._screen._storage import read_params
from .._types import Floats, Indices
from ..model import _rules as rules
from ..model._effects._pairs import rough_folds
from ..model._numerics._lanes import WIDTH
from ..model._plain_default import common_shift, gene_weights
from ..model._status import Status
from ._candidates import from_calls
from ._chunks import fit_grid
from ._controls import Comparison, Target, compare
from ._default_plan import DefaultPlan, make_default_plan
from ._default_task import all_jobs, as_grid, fit_counts
from ._prepared import Depth, Prepared
from ._results import Chunk

#: A target's common shift is read off this many genes, spread over the fewest that hold this share of the depth.
_PANEL, _PANEL_SHARE = 256, 0.9


def _left_by_qc(inputs: Inputs) -> int | None:
    """The number of genes that `pp.qc` left, if it saw them all."""
    qc = inputs.modalities.data.uns.get("qc", {})
    return read_params(qc).get("n_genes_of_all") if "params" in qc else None


def _is_hand_picked(screen: Screen, n_genes: int, share: float) -> bool:
    return (
        n_genes < rules.HAND_PICKED
        and share < rules.HAND_PICKED_SHARE
        and _left_by_qc(screen.inputs) != screen.inputs.genes.shape[1]
    )


def _spread(screen: Screen, values: Floats) -> Floats:
    """From the fitted cells to the rows of the gene matrix."""
    rows = np.zeros(screen.inputs.genes.shape[0])
    rows[screen.cells.rna_rows] = values
    return rows


def _folds(plan: DefaultPlan, counts: Floats, n_genes: int) -> Result:
    """The default estimator's fold changes as targets × genes, their errors under no effect, and the depth's powers."""
    fits = fit_counts(plan, counts)
    parts = (rough_folds(fits.genes, fits.controls, plan.propensities, jobs) for jobs in all_jobs(plan, fits))
    folds, errors = zip(*parts, strict=True)
    shape = len(plan.facts["status"]), n_genes
    powers = 1 + (fits.fit.slopes * plan.by_depth).sum(axis=1)[None, :n_genes]
    return {"folds": as_grid(folds, *shape), "errors": as_grid(errors, *shape), "powers": powers}


def _chunk_folds(plan: DefaultPlan, chunk: Chunk) -> Result:
    return _folds(plan, chunk.counts.in_lanes(plan.gene_rows), len(chunk.targets))


class _Panel(NamedTuple):
    #: Ascending.
    columns: Indices
    #: Each fitted cell's UMIs of the genes that the matrix lacks, and their share of all UMIs.
    rest: Floats
    unseen: float

    def shifts(self, prepared: Prepared, targets: list[Target]) -> Floats:
        options = replace(prepared.options, min_cells=rules.MIN_CELLS, family="nb", nb_size=None, variance=None)
        screen, runner = replace(prepared.screen, family=options.families[0]), Runner(prepared.runner.n_jobs, False)
        prepared = replace(prepared, screen=screen, options=options, runner=runner)
        plan = make_default_plan(prepared, targets, False)
        # Each target against all others, since `_joint_shifts` then takes them apart.
        plan = replace(plan, population=plan.population._replace(keeps_terms=False))
        if not (is_fitted := plan.facts["status"] == Status.OK).any():
            return np.zeros(len(targets))
        found = fit_grid(prepared, self.columns, len(targets), _chunk_folds, plan, tasks_wanted=4)
        rest = np.zeros((1, len(plan.order), WIDTH), np.float32)
        rest[0, :, 0] = self.rest[plan.order]
        of_rest = _folds(plan, rest, 1)
        folds, errors, powers = (np.c_[found[name], of_rest[name]] for name in ("folds", "errors", "powers"))
        return np.where(is_fitted, common_shift(folds, errors, powers, self.unseen), 0.0)

    def shifts_of_cells(self, prepared: Prepared, sets: list[Indices]) -> Floats:
        base = prepared.controls.base
        added = [own[:0] if base is None else own[~base[own]] for own in sets]
        return self.shifts(
            prepared, [Target((), from_calls(a), Comparison(b)) for a, b in zip(sets, added, strict=True)]
        )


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


def _factors(prepared: Prepared, panel: _Panel) -> tuple[Floats, float]:
    """The factor on each cell's depth from the targets that it carries, in its own group; and the largest shift."""
    controls, call, n = prepared.controls, prepared.call, prepared.screen.cells.n
    groups = sorted(set(controls.library.targeting.values()))
    # The shift goes to the cells that are called, so it is read off those.
    targets = [
        Target(group, from_calls(own.called), compare(controls, call, group, (), own))
        for group, own in zip(groups, call(groups), strict=True)
    ]
    carried, factors, largest = incidence([own.candidates.called for own in targets], n), np.ones(n), 0.0
    for k, (part, own) in enumerate(prepared.by_group(targets)):
        shifts, cells = panel.shifts(part, own), slice(None) if prepared.groups is None else prepared.groups.codes == k
        among, largest = carried if prepared.groups is None else carried[:, cells], np.abs(shifts).max(initial=largest)
        factors[cells] = np.exp(among.T @ (_joint_shifts(shifts, among) if controls.kind == "complement" else shifts))
    return factors, largest


def _say_if_changed(screen: Screen, reason: str) -> str:
    recorded = screen.inputs.recorded_totals
    if recorded and recorded[0] == "library_size" and "qc" not in screen.inputs.modalities.data.uns:
        logger.warning(
            f"The depth is not `library_size` itself but {reason}. That takes the column to include these genes' UMIs. "
            'If it does not, pass `library_size="library_size"` to use it as it is.'
        )
    return reason


def why_library_size_stands(inputs: Inputs) -> str | None:
    """The reason, if the user's own `library_size` is the depth as it is."""
    recorded = inputs.recorded_totals
    if recorded is None:
        has_own = "library_size" in inputs.modalities.rna.obs
        return "`library_size` as given, since it is not a total of this matrix" if has_own else None
    share = inputs.genes.totals.row_sums.sum() / max(recorded[1].sum(), 1)
    if recorded[0] == "library_size" and share < rules.SMALL_SHARE and not _left_by_qc(inputs):
        return f"the totals in 'library_size', since these genes hold only {share:.1%} of them"
    return None


def robust_depth(screen: Screen, evidence: Callable[[Floats], Prepared]) -> Depth:
    """`evidence` prepares the default estimator at a depth, and is asked only if the matrix has enough genes."""
    inputs, totals = screen.inputs, screen.totals
    genes, recorded = inputs.genes, inputs.recorded_totals
    if reason := why_library_size_stands(inputs):
        return Depth(totals, reason)
    sums, n_genes = genes.totals.row_sums[screen.cells.rna_rows], int(np.count_nonzero(genes.totals.column_sums))
    removed, share = np.maximum(totals - sums, 0), float(sums.sum() / totals.sum())
    if recorded and _is_hand_picked(screen, n_genes, share):
        depth = np.maximum(removed / (1 - share), 0.05 * totals)
        return Depth(depth, _say_if_changed(screen, f"the totals in {recorded[0]!r} without these {n_genes:,} genes"))
    if n_genes < rules.FEW_GENES:
        # With a handful of genes this is all but certain, so it is more than a line in the log.
        (warn if n_genes < 10 else logger.warning)(
            f"The depth comes from only {n_genes} genes, so an effect on some will look like the opposite effect on "
            "the rest. Keep all genes, or name a column of each cell's total UMIs with `library_size=`."
        )

    means, factorial = (own / screen.cells.n for own in genes.moments(_spread(screen, totals.mean() / totals)))
    weights = gene_weights(means, factorial)
    # The removed genes count as the typical one of these does.
    depth = genes.weigh(weights)[screen.cells.rna_rows] + np.average(weights, weights=means * weights) * removed
    best = np.argsort(-means, kind="stable")
    n_best = np.searchsorted(np.cumsum((means * weights)[best]), _PANEL_SHARE * means @ weights) + 1
    panel = _Panel(np.unique(best[np.linspace(0, n_best - 1, _PANEL).round().astype(int)]), removed, max(1 - share, 0))
    for n_passes in range(3):
        factors, largest = _factors(evidence(depth), panel)
        depth = depth * factors
        # A large shift distorts the slopes that it is read through, so it is read again.
        if largest < 0.1:
            break
        if not n_passes:
            logger.info("Some targets shift most genes' share of the UMIs by over 10%. Their depths allow for it.")
    source = f"{n_genes:,} genes" + (f" and the rest of {recorded[0]!r}" if recorded and share < 0.999 else "")
    reason = f"a robust estimate from {source}"
    reason = _say_if_changed(screen, reason) if share < 0.999 else reason
    return Depth(depth * totals.sum() / depth.sum(), reason, panel.shifts_of_cells)
