"""The depth that the means of a cell's genes are proportional to, measured so that effects do not move it.

A row sum has two faults. One large, variable gene makes it noisy, which `first_depth` mends with weights on the genes.
And a target that changes some genes changes every other gene's share, which `final_depth` mends with a common shift for
that target's cells. `_plain/_depth.py` has the formulas.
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
from .._estimator._chunks import every_pair, scan_genes
from .._guides._candidates import Priors, from_calls
from .._messages import logger, warn
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._screen._counts import Counts
from .._screen._gene_chunks import Chunk
from .._screen._screen import Screen
from .._statistics import _rules as rules
from .._statistics._status import Status
from .._types import Floats, Indices
from ._estimator import Jobs, fit_blocks, slopes_on_depth
from ._plain import gene_weights, shift_and_slope
from ._plan import DefaultPlan, make_default_plan
from ._sizes import size_shifts

#: A target's common shift is read off this many genes, spread over the fewest that hold this share of the depth.
_PANEL = 256
_PANEL_SHARE = 0.9
#: A matrix with a smaller share of the recorded UMIs lacks some genes.
_ALL_UMIS = 0.999
#: A depth from the genes that the matrix lacks is at least this share of the cell's total.
_MIN_OF_TOTAL = 0.05
#: With fewer genes than this, effects are all but certain to distort the depth.
_HANDFUL_OF_GENES = 10
#: A larger shift distorts the slopes that it is read through, so the shifts are read again, up to so many times in all.
_LARGE_SHIFT = 0.1
_MAX_PASSES = 3
#: The median size of a standard normal number.
_NORMAL_QUARTILE = 0.6745
#: No cell's depth is in more doubt than this, so larger shifts of most targets are real.
_MOST_NOISE = 0.5
#: Settles what the cells cannot: at low MOI, a shift that is common to all targets.
_RIDGE = 0.01


def _at_depth(
    comparison: Comparison, depth: Floats, reason: str = "", panel: Callable[[], Panel] | None = None
) -> Comparison:
    """With this depth, and with the design that follows from it."""
    screen = comparison.screen.with_depth(depth)
    shifts = None if comparison.uptake is None else size_shifts(comparison, depth)
    design, columns = gene_design(screen, comparison.uptake, shifts)
    return replace(
        comparison,
        screen=screen,
        design=design,
        columns=columns,
        depth=comparison.depth._replace(panel=panel, size_shifts=shifts),
        reasons=comparison.reasons | {"size_factor": reason},
    )


def _with_usual_slope(comparison: Comparison, slope: float) -> Comparison:
    return replace(comparison, depth=comparison.depth._replace(usual_slope=slope))


# -- The first depth: a weighted sum of the genes.


def _is_hand_picked(screen: Screen, n_genes: int, share: float) -> bool:
    """Whether the matrix's genes, which have this share of the UMIs, may have been kept because they respond."""
    is_small = n_genes < rules.HAND_PICKED and share < rules.HAND_PICKED_SHARE
    return is_small and left_by_qc(screen.inputs) != screen.inputs.genes.shape[1]


def _warn_if_library_size_is_changed(screen: Screen, reason: str) -> None:
    if not screen.inputs.recorded_totals:
        return
    column = screen.inputs.recorded_totals[0]
    if column == "library_size" and "qc" not in screen.inputs.modalities.data.uns:
        logger.warning(
            f"The depth is not `library_size` itself but {reason}. That takes the column to include these genes' UMIs. "
            'If it does not, pass `library_size="library_size"` to use it as it is.'
        )


def _warn_of_few_genes(n_genes: int) -> None:
    message = (
        f"The depth comes from only {n_genes} genes, so an effect on some will look like the opposite effect on "
        "the rest. Keep all genes, or name a column of each cell's total UMIs with `library_size=`."
    )
    if n_genes < _HANDFUL_OF_GENES:
        warn(message)
    else:
        logger.warning(message)


def _weighed(screen: Screen, missing_umis: Floats) -> Result:
    """A sum of each cell's genes in which none counts for much, and the genes that shifts will be read off.

    `missing_umis` are each cell's UMIs of the genes that the matrix lacks.
    """
    genes = screen.inputs.genes
    inverse_depth = np.zeros(genes.shape[0])
    inverse_depth[screen.cells.rna_rows] = screen.totals.mean() / screen.totals
    sums, factorial_sums = genes.moments(inverse_depth)
    means = sums / screen.cells.n
    weights = gene_weights(means, factorial_sums / screen.cells.n)

    # The missing genes count as the typical one of these does.
    contributions = means * weights
    usual_weight = np.average(weights, weights=contributions)
    depth = genes.weigh(weights)[screen.cells.rna_rows] + usual_weight * missing_umis

    by_expression = np.argsort(-means, kind="stable")
    last = np.searchsorted(np.cumsum(contributions[by_expression]), _PANEL_SHARE * means @ weights)
    panel = by_expression[np.linspace(0, last, _PANEL).round().astype(int)]
    return {"depth": depth, "panel": np.unique(panel)}


def _lazy_panel(genes: Counts, columns: Indices, missing_umis: Floats, unseen: float) -> Callable[[], Panel]:
    """The panel's counts are read when they are first needed, and only once."""

    @cache
    def panel() -> Panel:
        counts = Counts(AnnData(genes.columns(columns)), None, name="gene", option="layer")
        return Panel(counts, missing_umis, unseen)

    return panel


def _measured_depth(comparison: Comparison, runner: Runner) -> Comparison:
    screen = comparison.screen
    genes = screen.inputs.genes
    recorded = screen.inputs.recorded_totals
    n_genes = int(np.count_nonzero(genes.totals.column_sums))
    row_sums = genes.totals.row_sums[screen.cells.rna_rows]
    missing_umis = np.maximum(screen.totals - row_sums, 0)
    share = float(row_sums.sum() / screen.totals.sum())

    if recorded and _is_hand_picked(screen, n_genes, share):
        reason = f"the totals in {recorded[0]!r} without these {n_genes:,} genes"
        _warn_if_library_size_is_changed(screen, reason)
        return _at_depth(comparison, np.maximum(missing_umis / (1 - share), _MIN_OF_TOTAL * screen.totals), reason)

    if n_genes < rules.FEW_GENES:
        _warn_of_few_genes(n_genes)
    weighed = runner.once("weighed", lambda: _weighed(screen, missing_umis))
    reason = f"a robust estimate from {n_genes:,} genes"
    if recorded and share < _ALL_UMIS:
        reason += f" and the rest of {recorded[0]!r}"
        _warn_if_library_size_is_changed(screen, reason)
    panel = _lazy_panel(genes, weighed["panel"], missing_umis, unseen=max(1 - share, 0))
    return _at_depth(comparison, weighed["depth"], reason, panel)


def first_depth(comparison: Comparison, runner: Runner, known: Known) -> Comparison:
    """With the depth before any target's shift, which is final for control cells. It has a `panel` if shifts follow."""
    screen = comparison.screen
    if comparison.options.size_factor != "robust":
        return _at_depth(comparison, screen.totals, comparison.reasons["size_factor"])
    if known.depth is not None:
        stored = known.depth[screen.cells.grna_rows]
        if np.isfinite(stored).all():
            return _at_depth(_with_usual_slope(comparison, known.usual_slope), stored, "as stored")
    if reason := why_library_size_stands(screen.inputs):
        return _at_depth(comparison, screen.totals, reason)
    return _measured_depth(comparison, runner)


# -- The shift that most genes share in a target's cells.


def _folds(plan: DefaultPlan, chunk: Chunk) -> Result:
    """Rough fold changes as targets × genes, their errors under no effect, and each gene's power of the depth."""
    n_genes = len(chunk.columns)
    # A last value takes the lanes that have no pair.
    folds = np.full(chunk.n_pairs + 1, np.nan)
    errors = folds.copy()
    powers = np.ones(n_genes)
    every_job = Jobs(plan, chunk)
    for blocks in fit_blocks(plan, chunk.counts):
        powers[blocks.fits.columns] = 1 + slopes_on_depth(plan, blocks).ravel()
        for jobs, pairs in every_job.of(blocks):
            folds[pairs], errors[pairs] = plan.kernels.rough_folds(blocks.summed, jobs)
    return {
        "folds": folds[:-1].reshape(n_genes, -1).T,
        "errors": errors[:-1].reshape(n_genes, -1).T,
        "powers": powers[None],
    }


def _folds_of_missing_genes(plan: DefaultPlan, umis: Floats) -> Result:
    """The same for the sum of the genes that the matrix lacks, given its `umis` in the screen's cells."""
    counts = np.zeros((plan.population.n_rows, 1), np.float32)
    counts[plan.population.rows, 0] = umis[plan.order]
    return _folds(plan, replace(every_pair(np.arange(1), plan.n_targets), counts=sparse.csc_matrix(counts)))


def _shifts(comparison: Comparison, targets: list[Target], runner: Runner) -> tuple[Floats, float]:
    """Each target's shift, and the usual gene's slope on depth. They always come from the default estimator."""
    assert comparison.depth.panel is not None
    panel = comparison.depth.panel()
    options = replace(comparison.options, min_cells=rules.MIN_CELLS, family="nb", nb_size=None, variance=None)
    screen = replace(comparison.screen, family=options.families[0])
    # Each target is set against all others as they are, since `_joint_shifts` then takes them apart.
    plan = make_default_plan(replace(comparison, screen=screen, options=options), targets, keeps_terms=False)
    is_fitted = plan.targets.status == Status.OK
    if not is_fitted.any():
        return np.zeros(len(targets)), 0.0

    columns = np.arange(panel.counts.shape[1])
    of_panel = scan_genes(_folds, plan, panel.counts, columns, Runner(runner.n_jobs, False), len(targets), 4)
    of_missing = _folds_of_missing_genes(plan, panel.rest)
    shifts, usual_slope = shift_and_slope(
        folds=np.c_[of_panel["folds"], of_missing["folds"]],
        errors=np.c_[of_panel["errors"], of_missing["errors"]],
        slopes=np.c_[of_panel["powers"], of_missing["powers"]] - 1,
        unseen=panel.unseen,
        size_shifts=plan.size_shifts,
    )
    return np.where(is_fitted, shifts, 0.0), usual_slope


def shifts_of_cells(comparison: Comparison, sets: list[Indices], runner: Runner) -> Floats:
    """The shifts that the robust depth still leaves in some sets of cells, against the controls."""
    is_control = comparison.controls.base
    targets = []
    for cells in sets:
        beyond_controls = cells[:0] if is_control is None else cells[~is_control[cells]]
        targets.append(Target((), from_calls(cells), PairCells(added=beyond_controls)))
    shifts, _ = _shifts(comparison, targets, runner)
    return shifts


def _joint_shifts(marginal: Floats, carried: sparse.csr_matrix) -> Floats:
    """Shifts that add up within a cell, from those of each target against all other cells.

    Targets that often share cells would otherwise each be charged with the other's shift. With C the covariance of the
    rows of `carried`, which is targets × cells, the joint shifts solve C × joint = diag(C) × marginal.
    """
    joint = np.zeros(len(marginal))
    shifted = np.flatnonzero(marginal)
    if not len(shifted):
        return joint
    n_cells = carried.shape[1]
    carried = carried[shifted]
    sizes = carried.getnnz(axis=1)
    diagonal = sizes * (1 - sizes / n_cells)

    def times_covariance(shifts: Floats) -> Floats:
        return carried @ (carried.T @ shifts) - sizes * (sizes @ shifts) / n_cells + _RIDGE * diagonal * shifts

    covariance = LinearOperator((len(shifted), len(shifted)), times_covariance, dtype=float)
    joint[shifted], _ = cg(covariance, (1 + _RIDGE) * diagonal * marginal[shifted])
    return joint


def _called_targets(comparison: Comparison) -> list[Target]:
    """All of the library's targets, with just the cells that are called, since those are the ones that get a shift."""
    controls = comparison.controls
    guide_sets = sorted(set(controls.library.targeting.values()))
    targets = []
    for guides, candidates in zip(guide_sets, comparison.call(guide_sets), strict=True):
        partners = controls.library.partners(guides) if controls.kind == "complement" else ()
        pair_cells = compare(controls, comparison.call, guides, partners, candidates)
        targets.append(Target(guides, from_calls(candidates.called), pair_cells))
    return targets


class _Pass(NamedTuple):
    """One reading of all targets' shifts."""

    #: On each cell's depth, from the targets that it carries, in its own group.
    factors: Floats
    largest_shift: float
    usual_slope: float
    #: The error of a shift that was read off one cell. That of a target's is smaller by the root of its cells.
    noise: float


def _noise(scaled_shifts: Floats) -> float:
    """From each target's shift × the root of its cells. Few targets have a real one, so the median is chance."""
    sizes = np.abs(scaled_shifts[scaled_shifts != 0])
    return min(float(np.median(sizes)) / _NORMAL_QUARTILE, _MOST_NOISE) if len(sizes) else 0.0


def _read_shifts(comparison: Comparison, runner: Runner) -> _Pass:
    n_cells = comparison.screen.cells.n
    targets = _called_targets(comparison)
    carried = incidence([target.candidates.called for target in targets], n_cells)
    # A shift is read off the called cells that the target's pairs do not leave out.
    compared = [np.setdiff1d(target.candidates.called, target.pair_cells.removed, True) for target in targets]
    read_off = incidence(compared, n_cells)

    factors = np.ones(n_cells)
    largest_shift = 0.0
    slopes = []
    scaled_shifts = []
    for number, (group, its_targets) in enumerate(by_group(comparison, targets)):
        shifts, slope = _shifts(group, its_targets, runner)
        slopes.append(slope)
        largest_shift = np.abs(shifts).max(initial=largest_shift)
        if comparison.controls.kind == "complement":
            usable = group.controls.usable
            shifts = _joint_shifts(shifts, read_off if usable is None else read_off[:, usable])
        cells = slice(None) if comparison.groups is None else comparison.groups.codes == number
        factors[cells] = np.exp(carried.T @ shifts)[cells]
        scaled_shifts.append(shifts * np.sqrt(read_off[:, cells].getnnz(axis=1)))
    return _Pass(
        factors, largest_shift, usual_slope=float(np.median(slopes)), noise=_noise(np.concatenate(scaled_shifts))
    )


def with_all_calls(comparison: Comparison) -> Comparison:
    """With the pooled model's calls, for what needs every target's cells. The paper's mixtures would be slow at it."""
    if isinstance(comparison.call, Priors) or not comparison.screen.grna_family.is_count:
        return comparison
    request = "complement" if comparison.options.control == "complement" else "auto"
    library = comparison.screen.inputs.library
    set_aside = tuple(sorted(set(library.controls) - set(comparison.controls.library.controls)))
    call = comparison.evidence.pooled()
    controls = choose_controls(comparison.screen, call, request, False).without(set_aside, call)
    return replace(comparison, evidence=comparison.evidence._replace(call=call), controls=controls)


def _shifted(comparison: Comparison, runner: Runner) -> Result:
    called = with_all_calls(comparison)
    panel = comparison.depth.panel
    reading = _read_shifts(called, runner)
    noise = reading.noise
    depth = comparison.screen.depth * reading.factors
    if reading.largest_shift >= _LARGE_SHIFT:
        logger.info("Some targets shift most genes' share of the UMIs by over 10%. Their depths allow for it.")
    for _ in range(_MAX_PASSES - 1):
        if reading.largest_shift < _LARGE_SHIFT:
            break
        reading = _read_shifts(_at_depth(called, depth, panel=panel), runner)
        depth = depth * reading.factors

    if comparison.options.replicate:
        # A target's shift may differ between replicates as its effects do.
        replicates, _ = within_replicates(comparison)
        in_replicates = replace(_at_depth(called, depth, panel=panel), groups=replicates)
        depth = depth * _read_shifts(in_replicates, runner).factors
    return {
        "depth": depth * comparison.screen.totals.sum() / depth.sum(),
        "usual_slope": np.array(reading.usual_slope),
        "noise": np.array(noise),
    }


def final_depth(comparison: Comparison, runner: Runner) -> Comparison:
    """With the shift that most genes share in each target's cells, where the first depth left that open."""
    if comparison.depth.panel is None:
        return comparison
    shifted = runner.once("depth", lambda: _shifted(comparison, runner))
    facts = comparison.depth._replace(usual_slope=float(shifted["usual_slope"]), shift_noise=float(shifted["noise"]))
    comparison = replace(comparison, depth=facts)
    return _at_depth(comparison, shifted["depth"], comparison.reasons["size_factor"], comparison.depth.panel)
