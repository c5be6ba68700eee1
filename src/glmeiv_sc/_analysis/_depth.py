"""Each cell's depth: what its genes' means are proportional to, measured so that real effects do not move it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._messages import logger, warn
from .._screen._screen import Screen
from .._screen._storage import read_params
from .._sparse import incidence
from .._threads import ordered_map
from .._types import Floats, Indices
from ..model import _rules as rules
from ..model._depth import Shares, gene_weights, joint_shifts, target_shifts
from ._candidates import Caller
from ._controls import Controls

#: A target's common shift is read off this many genes, spread over those that are best expressed.
_PANEL, _PANEL_POOL = 256, 2000


class Depth(NamedTuple):
    #: For the fitted cells, on the scale of their total UMIs.
    values: Floats
    reason: str
    #: For the robust depth: the shifts that it still leaves in some sets of cells against the last, given whether that
    #: includes the others.
    shifts: Callable[[list[Indices], bool], Floats] | None = None


def _left_by_qc(screen: Screen) -> int | None:
    """The number of genes that `pp.qc` left, if it saw them all."""
    qc = screen.inputs.modalities.data.uns.get("qc", {})
    return read_params(qc).get("n_genes_of_all") if "params" in qc else None


def _is_hand_picked(screen: Screen, n_genes: int, share: float) -> bool:
    if n_genes < rules.FEW_GENES and share < rules.FEW_GENES_SHARE:
        return True
    return (
        n_genes < rules.HAND_PICKED
        and share < rules.HAND_PICKED_SHARE
        and _left_by_qc(screen) != screen.inputs.genes.shape[1]
    )


def _spread(screen: Screen, values: Floats) -> Floats:
    """From the fitted cells to the rows of the gene matrix."""
    rows = np.zeros(screen.inputs.genes.shape[0])
    rows[screen.cells.rna_rows] = values
    return rows


class _Weights(NamedTuple):
    """A cell's depth, before any shift, is its genes' weighted sum plus `rest`."""

    genes: Floats
    dispersion: Floats
    rest: Floats
    #: Numbers the sets of cells that have levels of their own.
    strata: Indices


def _shifts(
    screen: Screen, weights: _Weights, factors: Floats | float, groups: list[list[Indices]], within_reference: bool
) -> tuple[list[Floats], Floats]:
    """Each group is some sets of cells and, last, their reference. Gives the sets' shifts, and the depth."""
    genes, cells = screen.inputs.genes, screen.cells
    pool = np.argsort(-genes.totals.column_sums, kind="stable")[: np.count_nonzero(genes.totals.column_sums)]
    pool = pool[:_PANEL_POOL]
    panel = np.unique(pool[np.linspace(0, len(pool) - 1, _PANEL).round().astype(int)])
    n_batches, numbers = int(weights.strata.max()) + 1, np.arange(cells.n)
    batches = sparse.csr_matrix((np.ones(cells.n), (weights.strata, numbers)), (n_batches, cells.n))
    members = incidence([own for sets in groups for own in sets], cells.n)
    summed = sparse.vstack([members, batches], "csr")
    rows = np.asarray(cells.rna_rows)[summed.indices]
    summed = sparse.csr_matrix((summed.data, rows, summed.indptr), (summed.shape[0], genes.shape[0]))
    whole, of_panel, sums = genes.weigh(weights.genes, panel, summed.tocsc())
    plain = whole[cells.rna_rows] + weights.rest
    depth = plain * factors
    rates = sums[-n_batches:] / (batches @ depth)[:, None]
    expected, ratio = members @ batches.multiply(depth).T @ rates, of_panel[cells.rna_rows] / plain
    unseen = max(1 - of_panel[cells.rna_rows].sum() / plain.sum(), 0.0)
    of_part = partial(
        target_shifts, within_reference=within_reference, cell_noise=float(ratio.std() / ratio.mean()), unseen=unseen
    )
    ends, sizes, shifts = np.cumsum([0, *map(len, groups)]), members.getnnz(axis=1), []
    for own in map(slice, ends[:-1], ends[1:]):
        shares = Shares(sums[own], expected[own], sizes[own], weights.dispersion[panel])
        shifts.append(np.concatenate(list(ordered_map(of_part, shares.in_parts(), genes.n_threads))))
    return shifts, depth


def _weighted(
    screen: Screen, weights: _Weights, groups: Indices, call: Caller, controls: Controls
) -> tuple[Floats, Floats]:
    """Each cell's depth before any shift, and the factor on it from the targets that it carries, in its own group."""
    carriers, base = [own.called for own in call(sorted(set(controls.library.targeting.values())))], controls.base
    carried, parts = incidence(carriers, screen.cells.n), [groups == k for k in range(groups.max() + 1)]
    if base is not None:
        carriers = [own[np.asarray(controls.n_targets)[own] == 1] for own in carriers]
    sets = [
        [*(own[part[own]] for own in carriers), np.flatnonzero(part if base is None else part & base)] for part in parts
    ]
    (shifts, depth), factors = _shifts(screen, weights, 1.0, sets, base is None), np.ones(screen.cells.n)
    if n_moved := int((np.abs(shifts) > 0.02).any(axis=0).sum()):
        logger.info(f"{n_moved:,} targets shift most genes' share of the UMIs by over 2%. Their depths allow for it.")
    for part, own in zip(parts, shifts, strict=True):
        among = carried if part.all() else carried[:, part]
        factors[part] = np.exp(among.T @ (own if base is not None else joint_shifts(own, among)))
    return depth, factors


def robust_depth(screen: Screen, evidence: Callable[[], tuple[Caller, Controls]], groups: Indices | None) -> Depth:
    """`evidence` gives the calls and the controls, and is asked only if the matrix has enough genes to use them."""
    inputs, totals = screen.inputs, screen.totals
    genes, recorded = inputs.genes, inputs.recorded_totals
    if recorded is None and "library_size" in inputs.modalities.rna.obs:
        return Depth(totals, "`library_size` as given, since it is not a total of this matrix")
    sums, n_genes = genes.totals.row_sums[screen.cells.rna_rows], int(np.count_nonzero(genes.totals.column_sums))
    removed, share = np.maximum(totals - sums, 0), float(sums.sum() / totals.sum())
    if recorded and recorded[0] == "library_size" and share < rules.SMALL_SHARE and not _left_by_qc(screen):
        return Depth(totals, f"the totals in {recorded[0]!r}, since these genes hold only {share:.1%} of them")
    if recorded and _is_hand_picked(screen, n_genes, share):
        depth = np.maximum(removed / (1 - share), 0.05 * totals)
        return Depth(depth, f"the totals in {recorded[0]!r} without these {n_genes:,} genes")
    if n_genes < rules.FEW_GENES:
        # With a handful of genes this is all but certain, so it is more than a line in the log.
        (warn if n_genes < 10 else logger.warning)(
            f"The depth comes from only {n_genes} genes, so an effect on some will look like the opposite effect on "
            "the rest. Keep all genes, or name a column of each cell's total UMIs with `library_size=`."
        )

    means, factorial = (own / screen.cells.n for own in genes.moments(_spread(screen, totals.mean() / totals)))
    weights, dispersion = gene_weights(means, factorial)
    # The removed genes count as the typical one of these does.
    rest, strata = np.average(weights, weights=means * weights) * removed, screen.cells.design.batch
    if groups is None:
        groups = np.zeros(screen.cells.n, np.int8)
    else:
        strata = np.unique(strata * (groups.max() + 2) + groups + 1, return_inverse=True)[1]
    used = _Weights(weights, dispersion, rest, strata)
    depth, factors = _weighted(screen, used, groups, *evidence())
    depth = depth * factors
    source = f"{n_genes:,} genes" + (f" and the rest of {recorded[0]!r}" if recorded and share < 0.999 else "")
    return Depth(
        depth * totals.sum() / depth.sum(),
        f"a robust estimate from {source}",
        lambda sets, within: _shifts(screen, used, factors, [sets], within)[0][0],
    )
