"""A validated screen: the usable cells, their design and their counts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._arrays import stable_order
from .._messages import some
from .._statistics._design import BatchDesign, Design, longest_factor, redundant_columns
from .._statistics._families import Family
from .._statistics._solver._modality import Modality, Model, as_floats
from .._types import Array, Floats, Indices, Marks
from ._counts import Counts
from ._design import MAX_COLUMNS, CellTable, as_list, read_covariates
from ._inputs import Inputs
from ._notes import Loudness, Note, Notes

#: Stands for a library size of zero, in a cell that is kept all the same.
NO_DEPTH = 1e-100
_FEWEST_CELLS = 10
#: The cells are sorted by a column only if it is non-zero in less than this share of them.
_SPARSE_SHARE = 0.6

#: The rows of the cells that both modalities have: in the gene modality, and in the guide modality.
JoinedRows: TypeAlias = tuple[Indices, Indices]


@dataclass(frozen=True)
class FittedCells:
    """The cells of a fit, in the order in which they are fitted, and their design."""

    rna_rows: Indices | None
    grna_rows: Indices
    design: BatchDesign
    columns: list[str]
    #: Remarks on the cells and the covariates that were left out.
    notes: tuple[Note, ...] = ()

    @property
    def n(self) -> int:
        return len(self.grna_rows)

    @property
    def is_wide(self) -> bool:
        """Whether the design has too many columns for the paper's models, which treat all columns alike."""
        return len(self.columns) > MAX_COLUMNS

    @cached_property
    def dense_design(self) -> Design:
        if self.is_wide:
            raise ValueError(
                f"The design has {len(self.columns)} columns, and the paper's models take at most {MAX_COLUMNS}. Use "
                "the pooled guide model with the gene family 'nb' or 'poisson', or use fewer covariates."
            )
        return self.design.dense()


class _Side(NamedTuple):
    """A modality in which a cell needs UMIs."""

    #: "gene" or "guide".
    feature: str
    counts: Counts
    #: The library size of each of the modality's rows.
    depth: Floats
    #: The rows of the cells to choose from.
    rows: Indices


def _level_key(codes: Indices, n_indicators: int) -> Array:
    """One key that sorts the cells as all the sparse indicators of a factor would. Code 0 has no indicator."""
    ranks = np.arange(n_indicators + 1, 0, -1)
    is_dense = np.bincount(codes) >= _SPARSE_SHARE * len(codes)
    ranks[is_dense] = 0
    ranks[0] = 0
    return ranks.astype(np.uint16)[codes]


def _fitting_order(columns: list[Array], depths: list[Floats], n_cells: int) -> Indices:
    """Cells of one batch sit together, so that the kernels can skip the other batches' columns.

    Within a batch they go by depth: an even sample is then stratified, and the order that they came in does not matter.
    """
    depth_key = np.zeros(n_cells)
    for depth in depths:
        depth_key = depth + depth_key / (depth_key.max() + 1)
    order = stable_order(depth_key)
    indicators, codes = longest_factor(columns, n_cells)
    keys = []
    for place, values in enumerate(columns):
        if place in indicators[:1]:
            keys.append(_level_key(codes[order], len(indicators)))
        elif place not in indicators and np.mean(values != 0) < _SPARSE_SHARE:
            keys.append((values != 0)[order])
    return order[np.lexsort(keys[::-1])] if keys else order


def _with_umis(inputs: Inputs, sides: list[_Side], offered: Marks, keep_guide_free: bool, notes: Notes) -> Marks:
    """Marks those of the `offered` cells that have UMIs on each side."""
    kept = offered
    for side in sides:
        is_empty = kept & (side.depth[side.rows] <= 0)
        if side.feature == "guide" and keep_guide_free and inputs.has_guide_free_cells:
            notes.add(f"{is_empty.sum():,} cells with no guide UMIs count as unperturbed.")
        elif is_empty.any():
            notes.add(f"Left out {is_empty.sum():,} cells with no {side.feature} UMIs.")
            kept = kept & ~is_empty
    if kept.sum() < _FEWEST_CELLS:
        raise ValueError(
            f"Only {kept.sum()} of {len(kept):,} cells have UMIs in each modality, too few to fit. "
            "Check `layer`, `grna_layer` and the library sizes."
        )
    return kept


def _technical_columns(sides: list[_Side], kept: Marks) -> dict[str, Array]:
    columns = {}
    for side in sides:
        rows = side.rows[kept]
        columns[f"log({side.feature} UMIs)"] = np.log(side.depth[rows])
        columns[f"log({side.feature}s detected)"] = np.log(np.maximum(side.counts.totals.row_detected[rows], 1))
    return columns


def _without_redundant(columns: dict[str, Array], asked: set[str], notes: Notes) -> dict[str, Array]:
    redundant = redundant_columns(columns)
    if missed := [name for name in redundant if name in asked]:
        text = f"Dropped the covariates {some(missed)}: they are constant, or combinations of the others."
        notes.add(text, Loudness.USER_WARNING)
    return {name: values for name, values in columns.items() if name not in redundant}


def _describe_design(names: list[str], n_cells: int) -> str:
    shown = names if len(names) <= 20 else [*names[:10], f"{len(names) - 15:,} more", *names[-5:]]
    return f"Design on {n_cells:,} cells: {', '.join(['intercept', *shown])}."


def select_cells(
    inputs: Inputs,
    *,
    with_rna: bool,
    gene_depth: Floats | None,
    needs_grna_depth: bool,
    keep_guide_free: bool = False,
    technical: bool = False,
    covariates: list[str] | None = None,
    factor: str | None = None,
    only: Indices | None = None,
    joined: JoinedRows | None = None,
) -> FittedCells:
    """Join the modalities, leave out cells that have no UMIs, and build the design.

    Parameters
    ----------
    gene_depth
        The genes' library sizes, if a cell needs gene UMIs.
    keep_guide_free
        Keep the cells without guide UMIs where they are many.
    technical
        Add the logs of each modality's total UMIs and detected features to the design.
    covariates
        By default, those that the `inputs` were made with.
    factor
        A further column, which gets a level for each value.
    only
        The guide modality's rows to choose from.
    joined
        The modalities' shared rows, if they have been found already.
    """
    rna_rows: Indices | None = None
    grna_rows: Indices = np.arange(inputs.guides.shape[0])
    if with_rna:
        rna_rows, grna_rows = joined or inputs.modalities.join()
    if covariates is None:
        covariates = as_list(inputs.source.covariates)
    sides = []
    if rna_rows is not None and gene_depth is not None:
        sides.append(_Side("gene", inputs.genes, gene_depth, rna_rows))
    if needs_grna_depth:
        sides.append(_Side("guide", inputs.guides, inputs.grna_depth, grna_rows))
    offered = np.ones(len(grna_rows), bool) if only is None else np.isin(grna_rows, only)

    with Notes() as notes:
        kept = _with_umis(inputs, sides, offered, keep_guide_free, notes)
        rna_rows = None if rna_rows is None else rna_rows[kept]
        grna_rows = grna_rows[kept]
        read = read_covariates(CellTable(inputs.modalities, rna_rows, grna_rows), covariates, factor)
    notes += read.notes
    columns = read.columns | _technical_columns(sides, kept) if technical else read.columns
    columns = _without_redundant(columns, read.asked, notes)
    notes.add(_describe_design(list(columns), len(grna_rows)))

    values = list(columns.values())
    order = _fitting_order(values, [side.depth[side.rows[kept]] for side in sides], len(grna_rows))
    return FittedCells(
        rna_rows=None if rna_rows is None else rna_rows[order],
        grna_rows=grna_rows[order],
        design=BatchDesign.standardise(values, order),
        columns=list(columns),
        notes=tuple(notes),
    )


def log_offset(family: Family, depth: Floats) -> Floats:
    """The log depth on a log link. No other link has a natural offset."""
    return as_floats(np.log(np.maximum(depth, NO_DEPTH))) if family.log_link else np.zeros(len(depth))


def _guide_offset(inputs: Inputs, cells: FittedCells, family: Family) -> Floats:
    return log_offset(family, inputs.grna_depth[cells.grna_rows]) if family.log_link else np.zeros(cells.n)


def guide_modality(inputs: Inputs, cells: FittedCells, family: Family) -> Modality:
    """The paper's guide GLM."""
    return Modality(cells.dense_design, family, _guide_offset(inputs, cells, family))


@dataclass(frozen=True)
class Screen:
    inputs: Inputs
    #: The cells that both modalities have, of which the fitted `cells` are some.
    joined: JoinedRows
    #: The covariates that the cells' design was read from: those given, and those found in `obs`.
    covariates: list[str]
    cells: FittedCells
    family: Family
    grna_family: Family
    #: The fitted cells' gene UMIs. Without a log link they are all 1.
    totals: Floats
    #: What a gene's mean is proportional to.
    depth: Floats

    def with_depth(self, depth: Floats) -> "Screen":
        changed = replace(self, depth=depth)
        # The guide counts are slow to gather, and do not depend on the depth.
        if "guides" in vars(self):
            vars(changed)["guides"] = self.guides
        return changed

    @cached_property
    def model(self) -> Model:
        """The paper's two GLMs."""
        gene = Modality(self.cells.dense_design, self.family, log_offset(self.family, self.depth))
        return Model(gene, guide_modality(self.inputs, self.cells, self.grna_family))

    @cached_property
    def guides(self) -> sparse.csc_matrix:
        """The guide counts of the fitted cells."""
        return self.inputs.guides.columns(rows=self.cells.grna_rows)

    @cached_property
    def gene_slots(self) -> Indices:
        """For each row of the gene matrix, its place among the fitted cells, or -1."""
        slots = np.full(self.inputs.genes.shape[0], -1, np.int32)
        slots[self.cells.rna_rows] = np.arange(self.cells.n)
        return slots

    def gene_counts(self, column: int) -> Floats:
        """One gene's counts in the fitted cells, as the paper's models take them."""
        in_all_cells = self.inputs.genes.columns(np.array([column])).toarray()
        counts = as_floats(in_all_cells[self.cells.rna_rows, 0])
        return np.rint(counts) if self.family.is_count else counts

    @property
    def log_totals(self) -> tuple[Floats, Floats]:
        """The paper's offsets, of the genes and of the guides."""
        return log_offset(self.family, self.totals), _guide_offset(self.inputs, self.cells, self.grna_family)
