"""Gene sets, and each cell's score for them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import logger, some, tell
from .._types import Floats, Indices, Marks
from ._count_kernels import add_to_sets
from ._counts import Counts
from ._gene_set_tables import read_members
from ._modalities import Modalities
from ._pairs import gene_vocabulary
from ._tables import date_hint
from ._vocabulary import report_renamings

#: A set that lacks most of its genes is still scored from this many, since a screen may measure only a panel.
_ENOUGH_GENES = 5


class GeneSets(NamedTuple):
    names: list[str]
    #: Genes × sets. A set that is not scored has no weights.
    weights: sparse.csc_matrix
    #: How many genes each set lists, and how many of those the screen has.
    n_genes: Indices
    n_found: Indices
    is_scored: Marks


def _report(sets: GeneSets, absent: list[str], n_listed: int) -> None:
    if absent:
        tell(f"The screen lacks {len(absent):,} of the sets' {n_listed:,} genes: {some(absent, 3)}.{date_hint(absent)}")
    if not sets.is_scored.all():
        unscored = np.array(sets.names, object)[~sets.is_scored]
        logger.warning(
            f"The sets {some(unscored)} have the status 'too_few_genes': the screen has under half of their genes, "
            f"and under {_ENOUGH_GENES}."
        )


def read_gene_sets(sets: Any, modalities: Modalities) -> GeneSets:
    """Find the sets' genes in the screen. A set is scored if half of its genes are there, or `_ENOUGH_GENES`."""
    rna = modalities.rna
    genes = gene_vocabulary(modalities)
    table = read_members(sets, genes)
    table["number"], names = pd.factorize(table["set"].astype(str).str.normalize("NFKC"))
    table = table[(table["gene"] != "") & (table["weight"] != 0)].drop_duplicates(["number", "gene"])
    codes, listed = pd.factorize(table["gene"].to_numpy())
    renamed = genes.renamings(listed)
    columns = genes.find([renamed.get(name, name) for name in listed])
    if not (columns >= 0).any():
        raise ValueError(
            f"No gene of the sets is in the screen. They have {some(listed, 3) or 'none'}, and it "
            f"has {some(rna.var_names, 3)}. Use the same kind of names, for the same species."
        )
    report_renamings(renamed, "sets' genes")

    table = table.assign(column=columns[codes])
    found = table[table["column"] >= 0].drop_duplicates(["number", "column"])
    n_found = np.bincount(found["number"], minlength=len(names))
    n_genes = n_found + np.bincount(table["number"][table["column"] < 0], minlength=len(names))
    is_scored = n_found >= np.clip(n_genes / 2, 1, _ENOUGH_GENES)
    used = found[is_scored[found["number"]]]
    weights = sparse.csc_matrix((used["weight"], (used["column"], used["number"])), shape=(rna.n_vars, len(names)))
    gene_sets = GeneSets(names=list(names), weights=weights, n_genes=n_genes, n_found=n_found, is_scored=is_scored)
    _report(gene_sets, absent=list(listed[columns < 0]), n_listed=len(listed))
    return gene_sets


def set_scores(genes: Counts, weights: sparse.csc_matrix, rows: Indices, depth: Floats) -> Floats:
    """Cells × sets: the weighted mean of the genes' expression, each relative to its mean in all cells.

    With counts y, means μ and weights w, a cell's score is

        Σ w y / (1 + μ)  ÷  Σ |w| μ / (1 + μ)  ×  mean depth / depth.

    A gene counts for less as its mean falls below one UMI, and no more as it rises. The score is linear in the counts,
    so a target that only makes cells shallower does not move it.
    """
    n_cells = genes.shape[0]
    means = genes.totals.column_sums / n_cells
    damped = sparse.csr_matrix(sparse.diags(1 / (1 + means)) @ weights)
    typical_sums = np.maximum(abs(damped).T @ means, 1e-20)
    scaled = sparse.csr_matrix(damped @ sparse.diags(1 / typical_sums), dtype=np.float32)

    sums = np.zeros((n_cells, scaled.shape[1]), np.float32)
    for piece in genes.pieces():
        values = piece.values
        members = scaled[piece.columns]
        sets = (members.indptr, members.indices, members.data)
        piece_sums = sums[piece.rows]
        add_to_sets(values.indptr, values.indices, values.data, piece.by_column, sets, piece_sums)
        sums[piece.rows] = piece_sums
    scores = sums[rows]
    scores *= (depth.mean() / depth[:, None]).astype(np.float32)
    return scores
