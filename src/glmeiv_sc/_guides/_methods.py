"""The ways of assigning guides. Each gives posteriors for the guide modality's cells, and a row per guide."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._arrays import place_rows
from .._messages import logger, warn
from .._runtime._runner import Runner
from .._screen._design import CellTable, as_list, numbered_as_levels
from .._screen._inputs import Inputs
from .._screen._screen import FittedCells, Screen, guide_modality, select_cells
from .._statistics._families import NB, Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._modality import Modality
from .._statistics._status import Status
from .._types import Marks
from ._mixtures import Mixtures
from ._pooled._on_screen import Assignment, PooledModel
from ._threshold import bayes_threshold

DEFAULT_FRACTION = 0.25


def _by_rule(counts: sparse.csc_matrix, called: Marks, fits: dict[str, Any], used: dict[str, Any]) -> Assignment:
    calls = sparse.csc_matrix(
        ((called & (counts.data != 0)).astype(np.float32), counts.indices, counts.indptr), counts.shape
    )
    calls = calls.tocsr()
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
    has_offset = family.log_link and not technical
    if has_offset:
        logger.info("The matrix is only part of the guide library, so its library size is an offset.")
        return guide_modality(inputs, cells, family), cells
    return Modality(cells.dense_design, family, np.zeros(cells.n)), cells


def mixture(inputs: Inputs, family: Family, runner: Runner, *, with_threshold: bool = False) -> Assignment:
    modality, cells = mixture_model(inputs, family)
    guides = inputs.guides.columns(rows=cells.grna_rows)
    found = Mixtures(lambda: (modality, guides), runner, keep_floor=True)([(g,) for g in range(guides.shape[1])])

    fits = [own.guide for own in found if own.guide is not None]
    layout, missing = modality.layout, np.full(modality.layout.mixture_size, np.nan)
    theta = np.array([fit.solution.theta if fit.solution and fit.separates else missing for fit in fits])
    table: dict[str, Any] = {
        "status": np.array([fit.status.label for fit in fits], object),
        "pi": expit(theta[:, LOGIT_PI]),
        "grna_fold_change": np.exp(theta[:, layout.effect]) if family.log_link else np.nan,
        "nb_size": np.exp(theta[:, layout.dispersion]) if family.code == NB else np.nan,
        "separation": [fit.separation if fit.separates else np.nan for fit in fits],
        "log_likelihood": [fit.solution.value if fit.solution else np.nan for fit in fits],
    }
    if with_threshold:
        table["threshold"] = np.array(
            [bayes_threshold(modality, row) if np.isfinite(row[0]) else np.nan for row in theta]
        )
    ends = np.cumsum([0, *(len(own.cells) for own in found)])
    entries = (np.concatenate([own.posterior for own in found]), np.concatenate([own.cells for own in found]), ends)
    posterior = place_rows(sparse.csc_matrix(entries, guides.shape), cells.grna_rows, inputs.guides.shape[0])
    return Assignment(posterior, table, {"design": cells.columns, "offset": bool(modality.offset.any())})


def pooled(inputs: Inputs, runner: Runner, screen: Screen | None) -> Assignment:
    """On the cells and the design of a fit's `screen`, if there is one."""
    if screen is None:
        table = CellTable(inputs.modalities, None, np.arange(inputs.guides.shape[0]))
        inputs.source = replace(inputs.source, covariates=numbered_as_levels(table, as_list(inputs.source.covariates)))
    model = PooledModel(inputs, screen)
    assignment = model.fit(runner)
    # Lets `tl.glmeiv` recognise this fit, and reuse it.
    assignment.used["input"] = model.digest
    if "n_sweeps" not in assignment.used and inputs.guides.totals.largest:
        warn("No guide count stands out from the background, so nothing is called. See `gs.pl.grna_histogram`.")
    return assignment


def threshold(inputs: Inputs, family: Family, runner: Runner, level: float | str) -> Assignment:
    inputs.guides.require(counts=family.is_count)
    counts = inputs.guides.columns()
    fits: dict[str, Any] = {"threshold": np.full(counts.shape[1], np.nan if level == "bayes" else level, float)}
    used: dict[str, Any] = {}
    if level == "bayes":
        fitted = mixture(inputs, family, runner, with_threshold=True)
        fits, used = fitted.fits, fitted.used
    return _by_rule(counts, counts.data >= np.repeat(fits["threshold"], np.diff(counts.indptr)), fits, used)


def fraction(inputs: Inputs, share: float) -> Assignment:
    inputs.guides.require()
    counts = inputs.guides.columns()
    return _by_rule(counts, counts.data / np.maximum(inputs.grna_depth, 1)[counts.indices] >= share, {}, {})


def maximum(inputs: Inputs) -> Assignment:
    inputs.guides.require()
    counts = inputs.guides.columns()
    largest = counts.max(axis=1).toarray()[:, 0]
    tops = np.flatnonzero((counts.data == largest[counts.indices]) & (counts.data > 0))
    _, first, n_tops = np.unique(counts.indices[tops], return_index=True, return_counts=True)
    if n_tied := int((n_tops > 1).sum()):
        logger.info(f"{n_tied:,} cells have a tie for their top guide. Each gets the first in `var`.")
    called = np.zeros(counts.nnz, bool)
    called[tops[first]] = True
    return _by_rule(counts, called, {}, {})
