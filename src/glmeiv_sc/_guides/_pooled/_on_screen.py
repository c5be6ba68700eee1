"""The pooled guide model on a screen, for `pp.assign_grnas` and as the guide evidence of the effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._arrays import digest
from ..._messages import logger, quiet_repeat, warn
from ..._runtime._blas import one_blas_thread
from ..._runtime._runner import Runner
from ..._runtime._tasks import Result
from ..._screen._design import as_list
from ..._screen._inputs import Inputs
from ..._screen._screen import FittedCells, Screen, select_cells
from ..._statistics._families import Family
from ..._statistics._status import Status
from ..._types import Floats
from .._candidates import POSTERIOR_FLOOR, Priors
from ._model import Columns, fit_pooled

#: Change this with the model, so that posteriors stored by an earlier one are not taken for its own.
_REVISION = "pooled 4"
# Each group of cells has a background profile over the guides. With more entries than this, they share one.
_MAX_PROFILE_ENTRIES = 5_000_000


@dataclass(frozen=True)
class Assignment:
    #: The guide modality's cells × guides. A rule without a model gives 0 and 1.
    posterior: sparse.csr_matrix
    fits: dict[str, Any]
    #: What the method settled on, to be stored with its options.
    used: dict[str, Any]


class PooledModel:
    """All that the fit depends on."""

    def __init__(self, inputs: Inputs, screen: Screen | None = None) -> None:
        """With a `screen`, only its cells are used."""
        inputs.check_guides(Family.resolve("poisson"))
        self.inputs, source = inputs, inputs.source
        with_rna = inputs.modalities.rna_mod is not None and bool(as_list(source.covariates) or source.library_size)
        self.cells: FittedCells = select_cells(
            inputs,
            with_rna=with_rna,
            gene_depth=inputs.gene_depth if with_rna and source.library_size else None,
            needs_grna_depth=True,
            keep_guide_free=True,
            only=None if screen is None else screen.cells.grna_rows,
        )
        rows, sums, design = self.cells.grna_rows, inputs.guides.totals.row_sums, self.cells.design
        self.counts = inputs.guides.columns(rows=rows, layout="csr").astype(np.float32, copy=False)
        self.counts.eliminate_zeros()
        self.depth, extra = np.maximum(inputs.grna_depth, sums)[rows], {}
        if inputs.is_partial:
            extra["log(unseen guide UMIs)"] = np.log1p(self.depth - sums[rows])
        if with_rna and source.library_size:
            extra["log(gene UMIs)"] = np.log(inputs.gene_depth[self.cells.rna_rows])
        others = np.vstack([design.others, *(values - values.mean() for values in extra.values())])
        self.columns, self.covariates = [*self.cells.columns, *extra], Columns(design.batch, others)
        self.groups = design.groups()
        if (self.groups.max() + 1) * self.counts.shape[1] > _MAX_PROFILE_ENTRIES:
            logger.info("There are too many batches and guides for each batch to have a background of its own.")
            self.groups = np.zeros(self.cells.n, np.int64)

    @cached_property
    def digest(self) -> str:
        counts, numbers = self.counts, (part.astype(np.float32) for part in (self.depth, *self.covariates))
        places = counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False)
        return digest(_REVISION, *places, counts.data, self.groups, *numbers)

    def fit(self, runner: Runner) -> Assignment:
        counts, n_guides = self.counts, self.counts.shape[1]
        with one_blas_thread():
            fit = fit_pooled(counts, self.depth, self.covariates, self.groups, runner.n_workers)
        used: dict[str, Any] = {"design": self.columns, "n_batches": int(self.groups.max()) + 1}
        kept = np.flatnonzero(fit.posterior >= POSTERIOR_FLOOR) if fit else np.arange(0)
        chances, guides = fit.posterior[kept] if fit else np.empty(0, np.float32), counts.indices[kept]
        rows = self.cells.grna_rows[np.searchsorted(counts.indptr, kept, "right") - 1]
        posterior = sparse.csr_matrix((chances, (rows, guides)), self.inputs.guides.shape)
        seen, found = counts.getnnz(axis=0) > 0, np.bincount(guides[chances > 0.5], minlength=n_guides) > 0
        status = np.select([found, seen], [Status.OK.label, Status.UNIDENTIFIED.label], Status.EMPTY_GUIDE.label)
        fits = {"status": status.astype(object), "pi": np.bincount(guides, chances, n_guides) / self.cells.n}
        if fit is not None:
            if not fit.converged:
                warn('The pooled guide model was still moving when it stopped. Compare with method="mixture".')
            fits["signal_mean"] = np.where(found, fit.signal_mean, np.nan)
            fits["missed_share"], used["n_sweeps"] = fit.missed_share, fit.n_sweeps
        return Assignment(posterior, fits, used)


class PooledPriors(Priors):
    """The pooled model's posteriors in the screen's cells."""

    def __init__(self, screen: Screen, runner: Runner, known: Mapping[str, Assignment]) -> None:

        def fitted() -> Result:
            with quiet_repeat():
                model = PooledModel(screen.inputs, screen)
            if found := known and known.get(model.digest):
                logger.info("Reusing the stored pooled assignment.")
            found = found or model.fit(runner)
            share, own = np.asarray(found.fits.get("missed_share", 0.0)), found.posterior
            missed = np.asarray(found.fits["pi"]) * model.cells.n * share / (1 - share)
            return {"chances": own.data, "guides": own.indices, "starts": own.indptr, "missed": missed}

        found, self._rows, self._guides = (
            runner.once(f"pooled-{screen.cells.n}", fitted),
            screen.cells.grna_rows,
            screen.inputs.guides,
        )
        self._posterior = sparse.csr_matrix((found["chances"], found["guides"], found["starts"]), self._guides.shape)
        super().__init__(self._posterior[self._rows].tocsc())
        #: Per guide, the expected number of cells that carry it and have no read of it.
        self.missed = found["missed"]

    def umis(self) -> tuple[Floats, Floats]:
        """Each guide's UMIs of signal, and of noise."""
        counts, is_fitted = self._guides.columns(layout="csr"), np.zeros(self._guides.shape[0])
        is_fitted[self._rows] = 1
        signal = is_fitted @ counts.multiply(self._posterior)
        return signal, is_fitted @ counts - signal
