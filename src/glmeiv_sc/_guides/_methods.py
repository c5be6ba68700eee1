"""The ways of assigning guides. Each gives posteriors for the guide modality's cells, and a row per guide."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._arrays import place_rows
from .._messages import logger, warn
from .._runtime._runner import Runner
from .._screen._design import CellTable, as_list, numbered_as_levels
from .._screen._inputs import Inputs
from .._screen._notes import announce
from .._screen._screen import FittedCells, Screen, guide_modality, select_cells
from .._statistics._families import NB, Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._modality import Modality
from .._statistics._status import Status
from .._types import Marks
from ._candidates import Candidates
from ._mixture import GuideFit
from ._mixtures import Mixtures
from ._pooled._on_screen import Assignment, PooledModel
from ._threshold import bayes_threshold

ASSIGNMENT_METHODS = ("pooled", "mixture", "threshold", "fraction", "max")
DEFAULT_FRACTION = 0.25


def _by_rule(counts: sparse.csc_matrix, is_called: Marks, fits: dict[str, Any], used: dict[str, Any]) -> Assignment:
    """`is_called` has a mark for each stored count."""
    marks = (is_called & (counts.data != 0)).astype(np.float32)
    calls = sparse.csc_matrix((marks, counts.indices, counts.indptr), counts.shape).tocsr()
    calls.eliminate_zeros()
    status = np.where(counts.getnnz(axis=0) > 0, Status.OK.label, Status.EMPTY_GUIDE.label).astype(object)
    return Assignment(calls, {"status": status} | fits, used)


def mixture_model(inputs: Inputs, family: Family) -> tuple[Modality, FittedCells]:
    """The paper's design or, where detected guides would leak the answer, the library size offset."""
    inputs.check_guides(family)
    technical = family.log_link and not inputs.is_partial
    with_rna = technical and inputs.modalities.rna_mod is not None
    if with_rna:
        inputs.genes.require()
    cells = select_cells(
        inputs,
        with_rna=with_rna,
        gene_depth=inputs.gene_depth if with_rna else None,
        needs_grna_depth=family.log_link,
        technical=technical,
    )
    announce(cells.notes)
    if family.log_link and not technical:
        logger.info("The matrix is only part of the guide library, so its library size is an offset.")
        return guide_modality(inputs, cells, family), cells
    return Modality(cells.dense_design, family, np.zeros(cells.n)), cells


def _mixture_table(modality: Modality, fits: list[GuideFit], with_threshold: bool) -> dict[str, Any]:
    """A row for each guide. One whose mixture does not separate the cells has no parameters."""
    layout = modality.layout
    family = modality.family
    missing = np.full(layout.mixture_size, np.nan)
    thetas = np.array([fit.solution.theta if fit.solution and fit.separates else missing for fit in fits])
    table: dict[str, Any] = {
        "status": np.array([fit.status.label for fit in fits], object),
        "pi": expit(thetas[:, LOGIT_PI]),
        "grna_fold_change": np.exp(thetas[:, layout.effect]) if family.log_link else np.nan,
        "nb_size": np.exp(thetas[:, layout.dispersion]) if family.code == NB else np.nan,
        "separation": [fit.separation if fit.separates else np.nan for fit in fits],
        "log_likelihood": [fit.solution.value if fit.solution else np.nan for fit in fits],
    }
    if with_threshold:
        thresholds = [bayes_threshold(modality, theta) if np.isfinite(theta[0]) else np.nan for theta in thetas]
        table["threshold"] = np.array(thresholds)
    return table


def _as_matrix(by_guide: list[Candidates], n_cells: int) -> sparse.csc_matrix:
    chances = np.concatenate([candidates.posterior for candidates in by_guide])
    cells = np.concatenate([candidates.cells for candidates in by_guide])
    starts = np.cumsum([0, *(len(candidates.cells) for candidates in by_guide)])
    return sparse.csc_matrix((chances, cells, starts), (n_cells, len(by_guide)))


def mixture(inputs: Inputs, family: Family, runner: Runner, *, with_threshold: bool = False) -> Assignment:
    """The paper's mixture of each guide's counts."""
    modality, cells = mixture_model(inputs, family)
    counts = inputs.guides.columns(rows=cells.grna_rows)
    n_rows, n_guides = inputs.guides.shape
    mixtures = Mixtures(lambda: (modality, counts), runner, keep_floor=True)
    by_guide = mixtures([(guide,) for guide in range(n_guides)])
    fits = [candidates.guide for candidates in by_guide if candidates.guide is not None]
    return Assignment(
        posterior=place_rows(_as_matrix(by_guide, cells.n), cells.grna_rows, n_rows),
        fits=_mixture_table(modality, fits, with_threshold),
        used={"design": cells.columns, "offset": bool(modality.offset.any())},
    )


def _pooled_on_all_cells(inputs: Inputs) -> PooledModel:
    table = CellTable(inputs.modalities, None, np.arange(inputs.guides.shape[0]))
    covariates = numbered_as_levels(table, as_list(inputs.source.covariates))
    inputs.check_guides(Family.resolve("poisson"))
    return PooledModel(inputs, covariates)


def pooled(inputs: Inputs, runner: Runner, screen: Screen | None) -> Assignment:
    """The pooled model, on the cells and the design of a fit's `screen` if there is one."""
    model = _pooled_on_all_cells(inputs) if screen is None else PooledModel.of(screen)
    announce(model.notes)
    assignment = model.fit(runner)
    # This lets `tl.glmeiv` recognise the fit, and reuse it.
    assignment.used["input"] = model.digest
    if "n_sweeps" not in assignment.used and inputs.guides.totals.largest:
        warn("No guide count stands out from the background, so nothing is called. See `gs.pl.grna_histogram`.")
    return assignment


def threshold(inputs: Inputs, family: Family, runner: Runner, level: float | str) -> Assignment:
    """Call a guide from a count on: the given `level`, or for "bayes" the boundary of the guide's mixture."""
    inputs.guides.require(counts=family.is_count)
    if level == "bayes":
        fitted = mixture(inputs, family, runner, with_threshold=True)
        return at_thresholds(inputs, fitted.fits, fitted.used)
    return at_thresholds(inputs, {"threshold": np.full(inputs.guides.shape[1], level, float)}, used={})


def at_thresholds(inputs: Inputs, fits: dict[str, Any], used: dict[str, Any]) -> Assignment:
    """Call each guide from its own `fits["threshold"]` on."""
    counts = inputs.guides.columns()
    thresholds = np.repeat(fits["threshold"], np.diff(counts.indptr))
    return _by_rule(counts, counts.data >= thresholds, fits, used)


def fraction(inputs: Inputs, share: float) -> Assignment:
    """Call the guides that have at least this share of a cell's guide UMIs."""
    inputs.guides.require()
    counts = inputs.guides.columns()
    shares = counts.data / np.maximum(inputs.grna_depth, 1)[counts.indices]
    return _by_rule(counts, shares >= share, fits={}, used={})


def maximum(inputs: Inputs) -> Assignment:
    """Call each cell's guide with the most UMIs."""
    inputs.guides.require()
    counts = inputs.guides.columns()
    largest = counts.max(axis=1).toarray()[:, 0]
    tops = np.flatnonzero((counts.data == largest[counts.indices]) & (counts.data > 0))
    _, first_of_cell, n_tops = np.unique(counts.indices[tops], return_index=True, return_counts=True)
    if n_tied := np.count_nonzero(n_tops > 1):
        logger.info(f"{n_tied:,} cells have a tie for their top guide. Each gets the first in `var`.")
    is_called = np.zeros(counts.nnz, bool)
    is_called[tops[first_of_cell]] = True
    return _by_rule(counts, is_called, fits={}, used={})
