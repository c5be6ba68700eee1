"""Comparing like with like: what the default adds to the design, and which cells it leaves out as doublets."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._guides._candidates import Priors
from .._screen._library import Library
from .._screen._screen import Screen
from .._statistics import _rules as rules
from .._statistics._design import BatchDesign
from .._types import Floats, Indices, Marks
from ._controls import Controls

DEPTH_TERM = "log(depth)"


def _count(calls: sparse.csc_matrix, library: Library, guides: Indices) -> Indices:
    """How many vectors of these guides each cell has."""
    vectors = [library.vectors.get(guide, (guide,))[0] for guide in guides.tolist()]
    return (calls @ sparse.csr_matrix((np.ones(len(guides)), (guides, vectors)), (calls.shape[1],) * 2)).getnnz(axis=1)


def _usual(values: Indices) -> int:
    return int(np.bincount(values, minlength=1).argmax())


def _dilution(screen: Screen, has_guide: Marks, has_several: Marks) -> float:
    """A doublet with a guide-free cell has no guide too many. Such doublets are as common as the others imply."""
    sums, rows = screen.inputs.genes.totals.row_sums, np.asarray(screen.cells.rna_rows)
    free, one, several = np.delete(sums, rows[has_guide]), sums[rows[has_guide & ~has_several]], sums[rows[has_several]]
    if not (free.any() and one.any() and several.any()):
        return 0.0
    # Doublets are twice as deep. If large cells just take up more guides, one guide goes with more depth than none too.
    excess = np.median(several) * min(np.median(free), np.median(one)) / max(np.median(one), 1) ** 2
    n_seen = len(several) * min(excess - 1, 1) if excess > rules.DOUBLET_DEPTH else 0
    # Cells are counted by their UMIs, so that a doublet is two.
    with_guide, without, n_hidden = (one.sum() + several.sum()) / one.mean(), free.sum() / one.mean(), 0.0
    for _ in range(3):
        n_hidden = min(2 * n_seen * (without + n_hidden) / (with_guide - n_hidden), len(one) / 4)
    # Half of such a droplet is unperturbed, and it weighs between one cell and two.
    return float(0.75 * n_hidden / len(one))


def _other_guide_umis(screen: Screen) -> Floats:
    """The guides that a part of a library has would say little, and mostly whether the cell has the tested target."""
    total, seen = (
        own[screen.cells.grna_rows] for own in (screen.inputs.grna_depth, screen.inputs.guides.totals.row_sums)
    )
    # A total that does not rise with these guides' UMIs does not include them.
    return np.maximum(total - seen, 0) if np.cov(total - seen, seen)[0, 1] >= 0 else total


def like_with_like(screen: Screen, call: Priors, controls: Controls) -> tuple[Controls, dict[str, Floats]]:
    """The controls without doublets, and the covariates that say how many guides a cell took up."""
    library, totals = controls.library, screen.totals
    load, doublets = _count(call.calls, library, np.arange(len(library.guides))), np.zeros(screen.cells.n, bool)
    if controls.n_targets is not None:
        # A library may put a control guide beside every targeting one, or two together, or in a recombined vector.
        n_controls, n_guides = (
            _count(call.calls, library, np.flatnonzero(library.is_control)),
            call.calls.getnnz(axis=1),
        )
        for cells in (np.asarray(controls.base), controls.n_targets == 1):
            doublets |= cells & (n_controls > _usual(n_controls[cells])) & (n_guides > _usual(n_guides[cells]))
    elif screen.inputs.is_subset:
        is_known = screen.inputs.is_partial
        return controls, {"log(other guide UMIs)": np.log1p(_other_guide_umis(screen))} if is_known else {}
    elif load.sum() > rules.MAX_LOW_MOI * np.count_nonzero(load):
        # A cell without any guide could not have been a carrier.
        controls = controls if load.all() else controls.leaving_out(load == 0, "with no guide called")
        return controls, {"number of guides": load.astype(float)}
    elif (load == 1).any() and (load > 1).any():
        # Here a second guide is no fault in itself, since the controls have them too.
        doublets = (load > 1) & (np.median(totals[load > 1]) > rules.DOUBLET_DEPTH * np.median(totals[load == 1]))
    if not doublets.any():
        return controls, {}
    several = doublets if controls.n_targets is None else doublets | (controls.n_targets > 1)
    diluted = 0.0 if screen.inputs.is_subset else _dilution(screen, load > 0, several)
    return replace(controls.leaving_out(doublets, "with a guide too many"), diluted=diluted), {}


def gene_design(
    screen: Screen, uptake: dict[str, Floats] | None, size_shifts: Floats | None
) -> tuple[BatchDesign, list[str]]:
    """The user's design, with the terms that compare like with like, and its columns' names."""
    if uptake is None:
        return screen.cells.design, screen.cells.columns
    size = np.log(screen.depth) if size_shifts is None else np.log(screen.depth) - size_shifts
    design, added = screen.cells.design.extended({DEPTH_TERM: size, **uptake})
    return design, screen.cells.columns + added
