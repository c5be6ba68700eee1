"""Gene sets, and each cell's score for them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import logger, some
from .._types import Floats, Indices
from ._count_kernels import add_to_sets
from ._counts import Counts
from ._pairs import find_genes
from ._tables import as_table

#: As in decoupler's tables, the source is the set and the target is the gene.
_HEADERS = {
    "source": ("source", "gene_set", "geneset", "set", "pathway", "term", "gs_name", "program"),
    "target": ("target", "gene", "genesymbol", "gene_symbol", "symbol", "gene_name", "gene_id"),
}
_WEIGHT_HEADERS = ("weight", "mor")


def _read_gmt(path: Path) -> dict[str, list[str]]:
    """Each line holds a set's name, its description and its genes."""
    sets = {}
    for line in path.read_text("utf-8-sig").splitlines():
        name, *fields = line.rstrip().split("\t")
        if name:
            sets[name] = fields[1:]
    return sets


def _from_mapping(sets: Mapping[Any, Any]) -> pd.DataFrame:
    """A set is one gene, several, or a mapping from genes to their weights."""
    rows = []
    for name, members in sets.items():
        genes = [members] if isinstance(members, str) else members
        weights = genes if isinstance(genes, Mapping) else dict.fromkeys(genes, 1.0)
        rows += [(str(name), str(gene), weight) for gene, weight in weights.items()]
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


def _read_weights(table: pd.DataFrame) -> Floats:
    """The weights may have decimal commas and typographic minus signs. Without any, every gene weighs 1."""
    column = next((name for name in table if str(name).strip().lower() in _WEIGHT_HEADERS), None)
    if column is None:
        return np.ones(len(table))
    text = table[column].astype(str).replace({",": ".", "−": "-"}, regex=True)
    weights = pd.to_numeric(text, errors="coerce").to_numpy(float)
    is_unreadable = ~np.isfinite(weights)
    if is_unreadable.any():
        raise ValueError(f"The gene sets' weights must be numbers, not {some(text[is_unreadable].unique())}.")
    return weights


def _as_rows(sets: Any) -> pd.DataFrame:
    """A row for each gene of each set, with its weight."""
    if isinstance(sets, str | os.PathLike) and Path(sets).suffix.lower() == ".gmt":
        sets = _read_gmt(Path(sets))
    table = _from_mapping(sets) if isinstance(sets, Mapping) else as_table(sets, _HEADERS, "gene sets")
    weights = _read_weights(table)
    return table[["target"]].assign(source=table["source"].astype(str).str.normalize("NFKC"), weight=weights)


def read_gene_sets(sets: Any, rna: AnnData) -> tuple[list[str], sparse.csr_matrix]:
    """The names of the sets that have a gene here, and their weights as genes × sets."""
    table = _as_rows(sets)
    table["column"] = find_genes(rna, table["target"], strict=False)
    measured = table[(table["column"] >= 0) & (table["weight"] != 0)].drop_duplicates(["source", "column"])
    if measured.empty:
        raise ValueError(
            f"No gene of the sets is in the screen. They have {some(table['target'].unique(), 3) or 'none'}, and it "
            f"has {some(rna.var_names, 3)}. Use the same kind of names, for the same species."
        )
    codes, names = pd.factorize(measured["source"])
    all_names = sets if isinstance(sets, Mapping) else table["source"].unique()
    left_out = [name for name in all_names if str(name) not in names]
    if left_out:
        logger.warning(f"Left out the sets {some(left_out)}, of which the screen has no gene.")
    logger.info(f"The screen has {len(measured):,} of the sets' {len(table):,} genes.")
    weights = sparse.csr_matrix((measured["weight"], (measured["column"], codes)), shape=(rna.n_vars, len(names)))
    return list(names), weights


def set_scores(genes: Counts, weights: sparse.csr_matrix, rows: Indices, depth: Floats) -> Floats:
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
    for start, piece in genes.pieces():
        first_gene = start if genes.by_column else 0
        first_cell = 0 if genes.by_column else start
        sets = (scaled.indptr[first_gene:], scaled.indices, scaled.data)
        add_to_sets(piece.indptr, piece.indices, piece.data, genes.by_column, sets, sums[first_cell:])
    return sums[rows] * (depth.mean() / depth[:, None]).astype(np.float32)
