"""The rules of quality control: which cells are broken, and which genes are too weak to test."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from .._messages import some, warn
from .._types import Floats, Indices, Marks
from ._design import CellTable
from ._inputs import Inputs
from ._modalities import GENE_ALIASES
from ._pairs import PairsLike, find_genes, own_genes, pair_vocabularies, read_pairs

#: Under the lenient preset, a gene must be detected in this many cells.
FEWEST_CELLS = 3
#: And a cell is broken if its mitochondrial share is above this,
_BROKEN_SHARE = 0.5
#: and also this many times that of its target's median cell.
_BROKEN_RATIO = 2.0
#: A matrix has all the genes if the recorded totals are less than this many times its own.
_WHOLE_MATRIX_RATIO = 1.01


@dataclass(frozen=True, kw_only=True)
class Filters:
    """The bounds that cells and genes must keep. None turns a filter off."""

    max_p_mito: float | None = None
    depth_quantiles: tuple[float, float] | None = None
    grna_depth_quantiles: tuple[float, float] | None = None
    min_detected: float | None = None
    min_mean: float | None = None

    def __post_init__(self) -> None:
        for name, bounds in self._quantiles().items():
            if not (np.shape(bounds) == (2,) and 0 <= bounds[0] < bounds[1] <= 1):
                raise ValueError(f"`{name}` must be two rising shares between 0 and 1, not {bounds!r}.")
        for name, share in (("max_p_mito", self.max_p_mito), ("min_detected", self.min_detected)):
            if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
                raise ValueError(f"`{name}` is a share between 0 and 1, not {share!r}.")

    def _quantiles(self) -> dict[str, tuple[float, float]]:
        quantiles = {"depth_quantiles": self.depth_quantiles, "grna_depth_quantiles": self.grna_depth_quantiles}
        return {name: bounds for name, bounds in quantiles.items() if bounds is not None}

    def without_silent_genes(self, n_cells: int) -> Self:
        """These filters, with the lenient `min_detected`. It is half a cell short, so that rounding cannot matter."""
        return replace(self, min_detected=(FEWEST_CELLS - 0.5) / max(n_cells, FEWEST_CELLS))

    def as_params(self) -> dict[str, Any]:
        """The filters as they are stored, with lists for tuples, which a file cannot hold."""
        return vars(self) | {name: list(bounds) for name, bounds in self._quantiles().items()}


PRESETS = {
    "lenient": Filters(),
    "paper": Filters(
        max_p_mito=0.08,
        depth_quantiles=(0.05, 0.95),
        grna_depth_quantiles=(0.05, 0.95),
        min_detected=0.1,
        min_mean=1.0,
    ),
}


def _mitochondrial_genes(var: pd.DataFrame, prefix: str) -> Indices:
    spellings = [var.index.to_series(), *(var[key] for key in GENE_ALIASES if key in var)]
    has_prefix = [names.astype(str).str.lower().str.startswith(prefix.lower(), na=False) for names in spellings]
    return np.flatnonzero(np.any(has_prefix, axis=0))


class CellMeasures:
    """What the filters look at, for each cell that is in both modalities."""

    def __init__(self, inputs: Inputs, mito_prefix: str) -> None:
        self._inputs = inputs
        self._mito_prefix = mito_prefix
        self.rna_rows, self.grna_rows = inputs.modalities.join()
        self.table = CellTable(inputs.modalities, self.rna_rows, self.grna_rows)
        #: None if there is neither such a column nor a mitochondrial gene.
        self.p_mito = self._mitochondrial_share()
        self.gene_depth = inputs.gene_depth[self.rna_rows]
        self.grna_depth = inputs.grna_depth[self.grna_rows]

    def _mitochondrial_share(self) -> Floats | None:
        if self.table.find("p_mito") is not None:
            return self.table.read("p_mito").to_numpy(float)[:, 0]
        columns = _mitochondrial_genes(self._inputs.modalities.rna.var, self._mito_prefix)
        if not len(columns):
            return None
        umis = np.asarray(self._inputs.genes.columns(columns).sum(axis=1, dtype=float))[:, 0]
        share = umis / np.maximum(self._inputs.gene_depth, 1)
        return share[self.rna_rows]

    def failing(self, filters: Filters) -> dict[str, Marks]:
        """The cells that fail each filter that is on."""
        failing = {}
        if filters.max_p_mito is not None:
            if self.p_mito is None:
                warn(
                    f"No gene's name begins with {self._mito_prefix!r}, so no cell is removed for its mitochondrial "
                    "share."
                )
            else:
                failing["max_p_mito"] = self.p_mito > filters.max_p_mito
        if filters.depth_quantiles is not None:
            failing["depth_quantiles"] = _outside_quantiles(self.gene_depth, filters.depth_quantiles)
        # A screen of labels has no guide UMIs.
        if filters.grna_depth_quantiles is not None and not self._inputs.is_labelled:
            failing["grna_depth_quantiles"] = _outside_quantiles(self.grna_depth, filters.grna_depth_quantiles)
        return failing


def _outside_quantiles(depth: Floats, quantiles: tuple[float, float]) -> Marks:
    low, high = np.quantile(depth, quantiles)
    return (depth < low) | (depth > high)


def broken_cells(p_mito: Floats, main_target: Indices) -> Marks:
    """The lenient rule. A cell is held against its target's others, so a target that raises the share keeps them."""
    usual = pd.Series(p_mito).groupby(main_target).transform("median").to_numpy()
    return (p_mito > _BROKEN_SHARE) & (p_mito > _BROKEN_RATIO * usual)


def passing(failing: Mapping[str, Marks], size: int) -> Marks:
    """Which of `size` cells or genes fail no filter."""
    passes = np.ones(size, bool)
    for fails in failing.values():
        passes &= ~fails
    return passes


def _gene_totals(inputs: Inputs, rows: Indices) -> tuple[Floats, Floats]:
    """Each gene's UMIs in the given cells, and the number of them in which it is detected."""
    counts = inputs.genes
    n_cells, n_genes = counts.shape
    is_counted = np.zeros(n_cells)
    is_counted[rows] = 1
    umis = np.zeros(n_genes)
    detections = np.zeros(n_genes)
    for piece in counts.pieces():
        weights = is_counted[piece.rows]
        umis[piece.columns] += piece.values.T @ weights
        detections[piece.columns] += (piece.values > 0).T @ weights
    return umis, detections


def weak_genes(inputs: Inputs, rows: Indices, filters: Filters, spared: Indices) -> dict[str, Marks]:
    """The genes that fail each filter in the cells of `rows`. Those that are `spared` fail none."""
    umis, detections = _gene_totals(inputs, rows)
    n_cells = max(len(rows), 1)
    failing = {
        "min_detected": detections / n_cells < (filters.min_detected or 0),
        "min_mean": umis / n_cells < (filters.min_mean or 0),
    }
    for fails in failing.values():
        fails[spared] = False
    return failing


def targeted_genes(inputs: Inputs) -> Indices:
    """The columns of the genes that are named like a target."""
    targets = np.array(list(inputs.library.targeting), object)
    columns = own_genes(inputs.modalities, inputs.library, targets)
    return columns[columns >= 0]


def _gene_names(genes: Any, inputs: Inputs) -> Any:
    """The names in a table of pairs, its file, a list of pairs, a list of names, or one name."""
    if isinstance(genes, str) and not os.path.isfile(genes):
        return [genes]
    if not isinstance(genes, pd.DataFrame | os.PathLike | str):
        genes = [] if genes is None else list(genes)
        if not genes or isinstance(genes[0], str):
            return genes
    return read_pairs(genes, pair_vocabularies(inputs.modalities, inputs.library))["gene"].unique()


def genes_to_keep(inputs: Inputs, keep_genes: PairsLike | Iterable[str] | None) -> Indices:
    """The columns of the genes that the user wants however weak they are."""
    if isinstance(keep_genes, str) and keep_genes == "targets":
        columns = targeted_genes(inputs)
        if not len(columns):
            warn('No target is named like a gene, so `keep_genes="targets"` spares none.')
        return columns
    names = _gene_names(keep_genes, inputs)
    columns = find_genes(inputs.modalities.rna, names)
    if (columns < 0).any():
        warn(f"`keep_genes` has unknown genes: {some(np.array(names, object)[columns < 0])}.")
    return columns[columns >= 0]


def has_all_genes(inputs: Inputs) -> bool:
    """Whether the matrix holds nearly all the UMIs that the cells are known to have had."""
    if inputs.modalities.in_raw:
        return False
    if inputs.recorded_totals is None:
        return True
    _, recorded = inputs.recorded_totals
    return bool(recorded.sum() < _WHOLE_MATRIX_RATIO * inputs.genes.totals.row_sums.sum())
