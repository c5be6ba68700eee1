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
#: Half of a doublet with a guide-free cell is unperturbed, and the droplet weighs between one cell and two.
_UNPERTURBED_PER_DOUBLET = 0.75


def _n_vectors(calls: sparse.csc_matrix, library: Library, guides: Indices) -> Indices:
    """How many vectors of these guides each cell has. A vector's first guide stands for it."""
    vectors = [library.vectors.get(guide, (guide,))[0] for guide in guides.tolist()]
    n_guides = calls.shape[1]
    vector_of_guide = sparse.csr_matrix((np.ones(len(guides)), (guides, vectors)), (n_guides, n_guides))
    return (calls @ vector_of_guide).getnnz(axis=1)


def _mode(values: Indices) -> int:
    return int(np.bincount(values, minlength=1).argmax())


def _dilution(screen: Screen, has_guide: Marks, has_several: Marks) -> float:
    """The share of a target's cells' UMIs that come from guide-free cells in the same droplets.

    Such a doublet has no guide too many, so it cannot be seen. But cells pair at random, so that

        hidden doublets = 2 × seen doublets × cells without a guide / cells with one
    """
    umis = screen.inputs.genes.totals.row_sums
    rows = np.asarray(screen.cells.rna_rows)
    with_none = np.delete(umis, rows[has_guide])
    with_one = umis[rows[has_guide & ~has_several]]
    with_several = umis[rows[has_several]]
    if not (with_none.any() and with_one.any() and with_several.any()):
        return 0.0
    # Doublets are twice as deep. If large cells just take up more guides, one guide goes with more depth than none too.
    usual_depth = np.median(with_one)
    depth_ratio = np.median(with_several) * min(np.median(with_none), usual_depth) / max(usual_depth, 1) ** 2
    n_seen = len(with_several) * min(depth_ratio - 1, 1) if depth_ratio > rules.DOUBLET_DEPTH else 0
    # Cells are counted by their UMIs, so that a doublet is two.
    n_with_guide = (with_one.sum() + with_several.sum()) / with_one.mean()
    n_without = with_none.sum() / with_one.mean()
    n_hidden = 0.0
    for _ in range(3):
        n_hidden = min(2 * n_seen * (n_without + n_hidden) / (n_with_guide - n_hidden), len(with_one) / 4)
    return float(_UNPERTURBED_PER_DOUBLET * n_hidden / len(with_one))


def _other_guide_umis(screen: Screen) -> Floats:
    """Each cell's UMIs of the guides that the matrix lacks.

    The guides that it has would say little of the uptake, and mostly whether the cell has the tested target.
    """
    rows = screen.cells.grna_rows
    total = screen.inputs.grna_depth[rows]
    seen = screen.inputs.guides.totals.row_sums[rows]
    # A total that does not rise with these guides' UMIs does not include them.
    includes_seen = np.cov(total - seen, seen)[0, 1] >= 0
    return np.maximum(total - seen, 0) if includes_seen else total


def _with_spare_control(calls: sparse.csc_matrix, controls: Controls) -> Marks:
    """Marks the cells that have more control guides, and more guides, than is usual on their side.

    The usual number is the library's: it may put a control guide beside every targeting one, or two together.
    """
    library = controls.library
    n_controls = _n_vectors(calls, library, np.flatnonzero(library.is_control))
    n_guides = calls.getnnz(axis=1)
    is_doublet = np.zeros(calls.shape[0], bool)
    for side in (np.asarray(controls.base), controls.n_targets == 1):
        is_doublet |= side & (n_controls > _mode(n_controls[side])) & (n_guides > _mode(n_guides[side]))
    return is_doublet


def _deep_with_several(load: Indices, totals: Floats) -> Marks:
    """Marks the cells with several guides, if they are as deep as doublets.

    Against the complement a second guide is no fault in itself, since the controls have them too.
    """
    has_one = load == 1
    has_several = load > 1
    can_compare = has_one.any() and has_several.any()
    if can_compare and np.median(totals[has_several]) > rules.DOUBLET_DEPTH * np.median(totals[has_one]):
        return has_several
    return np.zeros(len(load), bool)


def _without_doublets(screen: Screen, controls: Controls, is_doublet: Marks, has_guide: Marks) -> Controls:
    if not is_doublet.any():
        return controls
    has_several = is_doublet if controls.n_targets is None else is_doublet | (controls.n_targets > 1)
    diluted = 0.0 if screen.inputs.is_subset else _dilution(screen, has_guide, has_several)
    return replace(controls.leaving_out(is_doublet, "with a guide too many"), diluted=diluted)


def like_with_like(screen: Screen, call: Priors, controls: Controls) -> tuple[Controls, dict[str, Floats]]:
    """The controls without doublets, and the covariates that say how many guides a cell took up."""
    library = controls.library
    load = _n_vectors(call.calls, library, np.arange(len(library.guides)))
    if controls.n_targets is not None:
        return _without_doublets(screen, controls, _with_spare_control(call.calls, controls), load > 0), {}
    if screen.inputs.is_subset:
        if not screen.inputs.is_partial:
            return controls, {}
        return controls, {"log(other guide UMIs)": np.log1p(_other_guide_umis(screen))}
    if load.sum() > rules.MAX_LOW_MOI * np.count_nonzero(load):
        if not load.all():
            # A cell without any guide could not have been a carrier.
            controls = controls.leaving_out(load == 0, "with no guide called")
        return controls, {"number of guides": load.astype(float)}
    return _without_doublets(screen, controls, _deep_with_several(load, screen.totals), load > 0), {}


def gene_design(
    screen: Screen, uptake: dict[str, Floats] | None, size_shifts: Floats | None
) -> tuple[BatchDesign, list[str]]:
    """The user's design, with the terms that compare like with like, and its columns' names."""
    if uptake is None:
        return screen.cells.design, screen.cells.columns
    log_size = np.log(screen.depth)
    if size_shifts is not None:
        log_size = log_size - size_shifts
    design, added = screen.cells.design.extended({DEPTH_TERM: log_size, **uptake})
    return design, screen.cells.columns + added
