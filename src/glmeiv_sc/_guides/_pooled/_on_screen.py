"""The pooled guide model on a screen, for `pp.assign_grnas` and as the guide evidence of the effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._arrays import digest
from ..._messages import logger, warn
from ..._runtime._blas import one_blas_thread
from ..._runtime._runner import Runner
from ..._runtime._tasks import Result
from ..._screen._inputs import Inputs
from ..._screen._notes import Notes
from ..._screen._screen import JoinedRows, Screen, select_cells
from ..._statistics._status import Status
from ..._types import Floats, Indices
from .._candidates import POSTERIOR_FLOOR, Priors
from ._columns import Columns
from ._model import PooledFit, fit_pooled

#: Change this with the model, so that posteriors stored by an earlier one are not taken for its own.
_REVISION = "pooled 4"
# Each group of cells has a background profile over the guides. With more entries than this, they share one.
_MAX_PROFILE_ENTRIES = 5_000_000


@dataclass(frozen=True)
class Assignment:
    #: The guide modality's cells × guides. A rule without a model gives 0 and 1.
    posterior: sparse.csr_matrix
    #: The columns of a table with a row for each guide.
    fits: dict[str, Any]
    #: What the method settled on, to be stored with its options.
    used: dict[str, Any]


class PooledModel:
    """All that the fit depends on, from guide counts that have been checked."""

    def __init__(
        self, inputs: Inputs, covariates: list[str], only: Indices | None = None, joined: JoinedRows | None = None
    ) -> None:
        """`only` and `joined` are as for `select_cells`."""
        self.inputs = inputs
        has_genes = inputs.modalities.rna_mod is not None
        uses_gene_depth = has_genes and bool(inputs.source.library_size)
        self.cells = select_cells(
            inputs,
            with_rna=uses_gene_depth or (has_genes and bool(covariates)),
            gene_depth=inputs.gene_depth if uses_gene_depth else None,
            needs_grna_depth=True,
            keep_guide_free=True,
            covariates=covariates,
            only=only,
            joined=joined,
        )
        self.notes = Notes(self.cells.notes)
        rows = self.cells.grna_rows
        self.counts = inputs.guides.columns(rows=rows, layout="csr").astype(np.float32, copy=False)
        self.counts.eliminate_zeros()
        self.depth = np.maximum(inputs.grna_depth, inputs.guides.totals.row_sums)[rows]

        design = self.cells.design
        depth_columns = self._depth_columns(uses_gene_depth)
        centred = [values - values.mean() for values in depth_columns.values()]
        self.columns = [*self.cells.columns, *depth_columns]
        self.covariates = Columns(design.batch, np.vstack([design.others, *centred]))
        self.groups = design.groups()
        if (self.groups.max() + 1) * self.counts.shape[1] > _MAX_PROFILE_ENTRIES:
            self.notes.add("There are too many batches and guides for each batch to have a background of its own.")
            self.groups = np.zeros(self.cells.n, np.int64)

    @classmethod
    def of(cls, screen: Screen) -> "PooledModel":
        """On the cells and the covariates of a fit."""
        return cls(screen.inputs, screen.covariates, only=screen.cells.grna_rows, joined=screen.joined)

    def _depth_columns(self, uses_gene_depth: bool) -> dict[str, Floats]:
        """Measures of a cell's size that its own guide counts do not make up."""
        columns = {}
        if self.inputs.is_partial:
            seen = self.inputs.guides.totals.row_sums[self.cells.grna_rows]
            columns["log(unseen guide UMIs)"] = np.log1p(self.depth - seen)
        if uses_gene_depth:
            columns["log(gene UMIs)"] = np.log(self.inputs.gene_depth[self.cells.rna_rows])
        return columns

    @cached_property
    def digest(self) -> str:
        """The same for the same input, whatever types it came in."""
        counts = self.counts
        places = [counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False)]
        by_cell = [values.astype(np.float32) for values in (self.depth, *self.covariates)]
        return digest(_REVISION, *places, counts.data, self.groups, *by_cell)

    def _above_floor(self, fit: PooledFit | None) -> tuple[Floats, Indices]:
        """The posteriors that are worth storing, and their places among the counts."""
        if fit is None:
            return np.empty(0, np.float32), np.arange(0)
        places = np.flatnonzero(fit.posterior >= POSTERIOR_FLOOR)
        return fit.posterior[places], places

    def fit(self, runner: Runner) -> Assignment:
        counts = self.counts
        with one_blas_thread():
            fit = fit_pooled(counts, self.depth, self.covariates, self.groups, runner.n_workers)
        chances, places = self._above_floor(fit)
        guides = counts.indices[places]
        rows = self.cells.grna_rows[np.searchsorted(counts.indptr, places, "right") - 1]
        posterior = sparse.csr_matrix((chances, (rows, guides)), self.inputs.guides.shape)

        n_guides = counts.shape[1]
        has_calls = np.bincount(guides[chances > 0.5], minlength=n_guides) > 0
        has_umis = counts.getnnz(axis=0) > 0
        status = np.select(
            [has_calls, has_umis], [Status.OK.label, Status.UNIDENTIFIED.label], Status.EMPTY_GUIDE.label
        )
        fits = {"status": status.astype(object), "pi": np.bincount(guides, chances, n_guides) / self.cells.n}
        used: dict[str, Any] = {"design": self.columns, "n_batches": int(self.groups.max()) + 1}
        if fit is not None:
            if not fit.converged:
                warn('The pooled guide model was still moving when it stopped. Compare with method="mixture".')
            fits["signal_mean"] = np.where(has_calls, fit.signal_mean, np.nan)
            fits["missed_share"] = fit.missed_share
            used["n_sweeps"] = fit.n_sweeps
        return Assignment(posterior, fits, used)


def _fit_or_reuse(screen: Screen, runner: Runner, known: Mapping[str, Assignment]) -> Result:
    """The posteriors as plain arrays, which a checkpoint can hold. The screen has made the remarks on its cells."""
    model = PooledModel.of(screen)
    # The digest reads all the counts, so it is taken only if there is something to match.
    if known and model.digest in known:
        logger.info("Reusing the stored pooled assignment.")
        assignment = known[model.digest]
    else:
        assignment = model.fit(runner)
    n_seen = np.asarray(assignment.fits["pi"]) * model.cells.n
    missed_share = np.asarray(assignment.fits.get("missed_share", 0.0))
    return {
        "chances": assignment.posterior.data,
        "guides": assignment.posterior.indices,
        "starts": assignment.posterior.indptr,
        "missed": n_seen * missed_share / (1 - missed_share),
    }


class PooledPriors(Priors):
    """The pooled model's posteriors in the screen's cells."""

    def __init__(self, screen: Screen, runner: Runner, known: Mapping[str, Assignment]) -> None:
        """`known` has earlier fits, by the digest of their input."""
        fit = runner.once(f"pooled-{screen.cells.n}", partial(_fit_or_reuse, screen, runner, known))
        self._rows = screen.cells.grna_rows
        self._guides = screen.inputs.guides
        self._posterior = sparse.csr_matrix((fit["chances"], fit["guides"], fit["starts"]), self._guides.shape)
        super().__init__(self._posterior[self._rows].tocsc())
        #: Per guide, the expected number of cells that carry it and have no read of it.
        self.missed = fit["missed"]

    def umis(self) -> tuple[Floats, Floats]:
        """Each guide's UMIs of signal, and of noise."""
        counts = self._guides.columns(layout="csr")
        is_fitted = np.zeros(self._guides.shape[0])
        is_fitted[self._rows] = 1
        signal = is_fitted @ counts.multiply(self._posterior)
        return signal, is_fitted @ counts - signal
