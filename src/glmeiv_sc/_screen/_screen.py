"""A validated screen: the usable cells, their design and their counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import stable_order
from .._messages import logger, some, warn
from .._statistics._design import BatchDesign, Design, longest_factor, redundant_columns
from .._statistics._families import Family
from .._statistics._solver._modality import Modality, Model, as_floats
from .._types import Array, Floats, Indices
from ._design import MAX_COLUMNS, CellTable, factor_columns, read_covariates
from ._inputs import Inputs

#: Stands for a library size of zero, in a cell that is kept all the same.
NO_DEPTH = 1e-100


@dataclass(frozen=True)
class FittedCells:
    """The cells of a fit, in the order in which they are fitted, and their design."""

    rna_rows: Indices | None
    grna_rows: Indices
    design: BatchDesign
    columns: list[str]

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


def _fitting_order(columns: list[Array], depths: list[Floats], n_cells: int) -> Indices:
    """Cells of one batch sit together, so that the kernels can skip the other batches' columns.

    Within a batch they go by depth: an even sample is then stratified, and the order that they came in does not matter.
    """
    key = np.zeros(n_cells)
    for depth in depths:
        key = depth + key / (key.max() + 1)
    order, (levels, codes), keys = stable_order(key), longest_factor(columns, n_cells), []
    for j, values in enumerate(columns):
        if j in levels[:1]:
            # One key that sorts as the levels' indicators would.
            ranks = np.arange(len(levels) + 1)[::-1] + 1
            ranks[0], ranks[1:][np.bincount(codes)[1:] >= 0.6 * n_cells] = 0, 0
            keys.append(ranks.astype(np.uint16)[codes[order]])
        elif j not in levels and np.mean(values != 0) < 0.6:
            keys.append((values != 0)[order])
    return order[np.lexsort(keys[::-1])] if keys else order


def select_cells(
    inputs: Inputs,
    *,
    with_rna: bool,
    gene_depth: Floats | None,
    needs_grna_depth: bool,
    keep_guide_free: bool = False,
    technical: bool = False,
    factor: str | None = None,
    only: Indices | None = None,
) -> FittedCells:
    """Join the modalities, leave out cells that have no UMIs, and build the design.

    `keep_guide_free` keeps cells without guide UMIs where they are many. `technical` adds the logs of each modality's
    total UMIs and detected features. `factor` is a further column with a level for each value. `only` lists the guide
    modality's rows to choose from.
    """
    rna_rows, grna_rows = inputs.modalities.join() if with_rna else (None, np.arange(inputs.guides.shape[0]))
    sides = [("guide", inputs.guides, inputs.grna_depth, grna_rows)] if needs_grna_depth else []
    if rna_rows is not None and gene_depth is not None:
        sides.insert(0, ("gene", inputs.genes, gene_depth, rna_rows))
    keep = np.ones(len(grna_rows), bool) if only is None else np.isin(grna_rows, only)
    for kind, _, depth, rows in sides:
        empty = keep & (depth[rows] <= 0)
        if kind == "guide" and keep_guide_free and inputs.has_guide_free_cells:
            logger.info(f"{empty.sum():,} cells with no guide UMIs count as unperturbed.")
        elif empty.any():
            logger.info(f"Left out {empty.sum():,} cells with no {kind} UMIs.")
            keep &= ~empty
    if keep.sum() < 10:
        raise ValueError(
            f"Only {keep.sum()} of {len(keep):,} cells have UMIs in each modality, too few to fit. "
            "Check `layer`, `grna_layer` and the library sizes."
        )
    table = CellTable(inputs.modalities, None if rna_rows is None else rna_rows[keep], grna_rows[keep])
    columns, asked = read_covariates(table, inputs.source.covariates)
    if factor is not None:
        columns |= factor_columns(table, factor)
    for kind, counts, depth, rows in sides if technical else ():
        columns[f"log({kind} UMIs)"] = np.log(depth[rows[keep]])
        columns[f"log({kind}s detected)"] = np.log(np.maximum(counts.totals.row_detected[rows[keep]], 1))

    dropped = redundant_columns(columns)
    if noticed := [name for name in dropped if name in asked]:
        warn(f"Dropped the covariates {some(noticed)}: they are constant, or combinations of the others.")
    names = [name for name in columns if name not in dropped]
    kept = [columns[name] for name in names]
    order = _fitting_order(kept, [depth[rows[keep]] for _, _, depth, rows in sides], table.n_cells)
    shown = names if len(names) <= 20 else [*names[:10], f"{len(names) - 15:,} more", *names[-5:]]
    logger.info(f"Design on {len(order):,} cells: {', '.join(['intercept', *shown])}.")
    chosen, design = np.flatnonzero(keep)[order], BatchDesign.standardise(kept, order)
    return FittedCells(None if rna_rows is None else rna_rows[chosen], grna_rows[chosen], design, names)


def log_offset(family: Family, depth: Floats) -> Floats:
    """The log depth on a log link. No other link has a natural offset."""
    return as_floats(np.log(np.maximum(depth, NO_DEPTH))) if family.log_link else np.zeros(len(depth))


def _guide_offset(inputs: Inputs, cells: FittedCells, family: Family) -> Floats:
    return log_offset(family, inputs.grna_depth[cells.grna_rows] if family.log_link else np.ones(cells.n))


def guide_modality(inputs: Inputs, cells: FittedCells, family: Family) -> Modality:
    """The paper's guide GLM."""
    return Modality(cells.dense_design, family, _guide_offset(inputs, cells, family))


@dataclass(frozen=True)
class Screen:
    inputs: Inputs
    cells: FittedCells
    family: Family
    grna_family: Family
    #: The fitted cells' gene UMIs, and the depth that a gene's mean is proportional to. Ones without a log link.
    totals: Floats
    depth: Floats

    def with_depth(self, depth: Floats) -> "Screen":
        changed = replace(self, depth=depth)
        vars(changed).update({name: value for name, value in vars(self).items() if name == "guides"})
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
        """As the paper's models take them."""
        y = as_floats(self.inputs.genes.columns(np.array([column])).toarray()[self.cells.rna_rows, 0])
        return np.rint(y) if self.family.is_count else y

    @property
    def log_totals(self) -> tuple[Floats, Floats]:
        """The paper's two offsets."""
        return log_offset(self.family, self.totals), _guide_offset(self.inputs, self.cells, self.grna_family)
