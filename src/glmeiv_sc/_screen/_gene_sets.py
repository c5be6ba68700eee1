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

_HEADERS = {
    "source": ("source", "gene_set", "geneset", "set", "pathway", "term", "gs_name", "program"),
    "target": ("target", "gene", "genesymbol", "gene_symbol", "symbol", "gene_name", "gene_id"),
}


def _as_rows(sets: Any) -> pd.DataFrame:
    if isinstance(sets, str | os.PathLike) and Path(sets).suffix.lower() == ".gmt":
        lines = (line.rstrip().split("\t") for line in Path(sets).read_text("utf-8-sig").splitlines())
        sets = {name: rest[1:] for name, *rest in lines if name}
    if isinstance(sets, Mapping):
        listed = {name: [own] if isinstance(own, str) else own for name, own in sets.items()}
        weighted = {name: own if isinstance(own, Mapping) else dict.fromkeys(own, 1.0) for name, own in listed.items()}
        rows = [(str(name), str(gene), weight) for name, own in weighted.items() for gene, weight in own.items()]
        table = pd.DataFrame(rows, columns=["source", "target", "weight"])
    else:
        table = as_table(sets, _HEADERS, "gene sets")
    given = next((name for name in table if str(name).strip().lower() in ("weight", "mor")), None)
    text = (
        pd.Series(1.0, table.index)
        if given is None
        else table[given].astype(str).replace({",": ".", "−": "-"}, regex=True)
    )
    if not np.isfinite(weights := pd.to_numeric(text, errors="coerce").to_numpy(float)).all():
        raise ValueError(f"The gene sets' weights must be numbers, not {some(text[~np.isfinite(weights)].unique())}.")
    return table[["target"]].assign(source=table["source"].astype(str).str.normalize("NFKC"), weight=weights)


def read_gene_sets(sets: Any, rna: AnnData) -> tuple[list[str], sparse.csr_matrix]:
    """The names of the sets that have a gene here, and their weights as genes × sets."""
    table = _as_rows(sets)
    table["column"] = find_genes(rna, table["target"], strict=False)
    known = table[(table["column"] >= 0) & (table["weight"] != 0)].drop_duplicates(["source", "column"])
    if known.empty:
        raise ValueError(
            f"No gene of the sets is in the screen. They have {some(table['target'].unique(), 3) or 'none'}, and it "
            f"has {some(rna.var_names, 3)}. Use the same kind of names, for the same species."
        )
    codes, names = pd.factorize(known["source"])
    if lacking := [
        name for name in (sets if isinstance(sets, Mapping) else table["source"].unique()) if str(name) not in names
    ]:
        logger.warning(f"Left out the sets {some(lacking)}, of which the screen has no gene.")
    logger.info(f"The screen has {len(known):,} of the sets' {len(table):,} genes.")
    return list(names), sparse.csr_matrix((known["weight"], (known["column"], codes)), (rna.n_vars, len(names)))


def set_scores(genes: Counts, weights: sparse.csr_matrix, rows: Indices, depth: Floats) -> Floats:
    """Cells × sets: the weighted mean of the genes' expression, each relative to its mean in all cells.

    A gene counts for less as its mean falls below one UMI, and no more as it rises. The score is linear in the counts,
    so a target that only makes cells shallower does not move it.
    """
    means = genes.totals.column_sums / genes.shape[0]
    weights = sparse.csr_matrix(sparse.diags(1 / (1 + means)) @ weights)
    weights = sparse.csr_matrix(weights @ sparse.diags(1 / np.maximum(abs(weights).T @ means, 1e-20)), dtype="f4")
    sums = np.zeros((genes.shape[0], weights.shape[1]), np.float32)
    for start, piece in genes.pieces():
        first_gene, first_row = (start, 0) if genes.by_column else (0, start)
        sets = weights.indptr[first_gene:], weights.indices, weights.data
        add_to_sets(piece.indptr, piece.indices, piece.data, genes.by_column, sets, sums[first_row:])
    return sums[rows] * (depth.mean() / depth[:, None]).astype(np.float32)
