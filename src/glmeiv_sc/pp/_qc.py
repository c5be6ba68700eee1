import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._messages import some, tell, warn
from .._options import SOURCE, Source, takes
from .._public import public
from .._screen._design import CellTable
from .._screen._inputs import Inputs
from .._screen._modalities import GENE_ALIASES, keep_only, positions
from .._screen._pairs import PairsLike, find_genes, own_genes, read_pairs
from .._store import _entries as storage
from .._store._older import tool_of
from .._types import Floats, Indices


def _mitochondrial_share(inputs: Inputs, table: CellTable, rna_rows: Indices, prefix: str) -> Floats | None:
    if table.find("p_mito") is not None:
        return table.read("p_mito").to_numpy(float)[:, 0]
    rna = inputs.modalities.rna
    names = [rna.var_names.to_series(), *(rna.var[key] for key in GENE_ALIASES if key in rna.var)]
    marks = np.any(
        [column.astype(str).str.lower().str.startswith(prefix.lower(), na=False) for column in names], axis=0
    )
    if not marks.any():
        return None
    umis = np.asarray(inputs.genes.columns(np.flatnonzero(marks)).sum(axis=1, dtype=float))[:, 0]
    return (umis / np.maximum(inputs.gene_depth, 1))[rna_rows]


def _gene_totals(inputs: Inputs, rows: Indices) -> tuple[Floats, Floats]:
    """Each gene's UMIs and detections in the given cells."""
    genes = inputs.genes
    weight, sums = np.zeros(genes.shape[0]), np.zeros((2, genes.shape[1]))
    weight[rows] = 1
    for start, piece in genes.pieces():
        cells = weight if genes.by_column else weight[start : start + piece.shape[0]]
        columns = slice(start, start + piece.shape[1]) if genes.by_column else slice(None)
        sums[:, columns] += [piece.T @ cells, (piece > 0).T @ cells]
    return sums[0], sums[1]


def _spared(inputs: Inputs, keep: PairsLike | Iterable[str] | None) -> Indices:
    if isinstance(keep, str) and keep == "targets":
        columns = own_genes(inputs.modalities, inputs.library, np.array(list(inputs.library.targeting), object))
        if not (columns >= 0).any():
            warn('No target is named like a gene, so `keep_genes="targets"` spares none.')
        return columns[columns >= 0]
    is_table = isinstance(keep, pd.DataFrame | os.PathLike) or (isinstance(keep, str) and os.path.isfile(keep))
    items: Any = keep if is_table else [keep] if isinstance(keep, str) else list(() if keep is None else keep)  # type: ignore[arg-type]
    names = read_pairs(items)["gene"].unique() if is_table or (items and not isinstance(items[0], str)) else items
    columns = find_genes(inputs.modalities.rna, names)
    if (columns < 0).any():
        warn(f"`keep_genes` has unknown genes: {some(np.array(names, object)[columns < 0])}.")
    return columns[columns >= 0]


@public
@takes(*SOURCE, but=("covariates", "target_key", "control_label"))
def qc(
    mdata: MuData,
    *,
    max_p_mito: float | None = 0.08,
    depth_quantiles: tuple[float, float] | None = (0.05, 0.95),
    grna_depth_quantiles: tuple[float, float] | None = (0.05, 0.95),
    min_detected: float | None = 0.1,
    min_mean: float | None = 1.0,
    keep_genes: PairsLike | Iterable[str] | None = None,
    mito_prefix: str = "MT-",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Remove poor cells and weakly expressed genes, by the paper's filters. None turns a filter off.

    Parameters
    ----------
    mdata
        A screen with raw counts, in memory.
    max_p_mito
        The largest mitochondrial share of a cell's UMIs. An existing `p_mito` column is used as it is.
    depth_quantiles, grna_depth_quantiles
        Cells outside these quantiles of gene, or of guide, library size are removed.
    min_detected, min_mean
        Genes are removed that are detected in a smaller share of the remaining cells, or have a lower mean.
    keep_genes
        Genes to keep however weakly they are expressed: their names or ids, a table of pairs, or `"targets"` for the
        genes that the guides target. A CRISPRa screen needs this, since its genes are off in most cells.
    mito_prefix
        How the names or symbols of mitochondrial genes begin, in any case.
    {options}
    {copy}

    Returns
    -------
    None, or the copy. Before anything is removed, writes each modality's `obs["library_size"]` and the
    genes' `obs["p_mito"]`. `uns["qc"]["results"]` says how many cells or genes fail each filter.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.pp.qc(mdata, min_mean=0.5)
    """
    params = {"max_p_mito": max_p_mito, "min_detected": min_detected, "min_mean": min_mean}
    ranges = {"depth_quantiles": depth_quantiles, "grna_depth_quantiles": grna_depth_quantiles}
    for name, bounds in ranges.items():
        if bounds is not None and not (np.shape(bounds) == (2,) and 0 <= bounds[0] < bounds[1] <= 1):
            raise ValueError(f"`{name}` must be two rising shares between 0 and 1, not {bounds!r}.")
    for name in ("max_p_mito", "min_detected"):
        if not 0 <= (params[name] or 0) <= 1:
            raise ValueError(f"`{name}` is a share between 0 and 1, not {params[name]!r}.")
    inputs = Inputs(mdata, Source(**options))
    if tool_of(mdata.uns.get("qc")):
        storage.check_place(mdata, "qc", "pp.qc")
    if storage.is_backed(mdata):
        raise ValueError("`qc` removes cells and genes, which a backed object cannot do. Load it into memory.")
    inputs.genes.require()
    inputs.guides.require()
    modalities = inputs.modalities
    rna_rows, grna_rows = modalities.join()
    table = CellTable(modalities, rna_rows, grna_rows)
    p_mito = _mitochondrial_share(inputs, table, rna_rows, mito_prefix)

    failing = {}
    if max_p_mito is not None and p_mito is not None:
        failing["max_p_mito"] = p_mito > max_p_mito
    elif max_p_mito is not None:
        warn(f"No gene's name begins with {mito_prefix!r}, so no cell is removed for its mitochondrial share.")
    depths = inputs.gene_depth[rna_rows], inputs.grna_depth[grna_rows]
    for (name, bounds), depth in zip(ranges.items(), depths, strict=True):
        if bounds is not None and not (inputs.is_labelled and name.startswith("grna")):
            low, high = np.quantile(depth, bounds)
            failing[name] = (depth < low) | (depth > high)
    cells = ~np.any([np.zeros(len(rna_rows), bool), *failing.values()], axis=0)
    umis, detected = (total / max(int(cells.sum()), 1) for total in _gene_totals(inputs, rna_rows[cells]))
    weak = {"min_detected": detected < (min_detected or 0), "min_mean": umis < (min_mean or 0)}
    spared = _spared(inputs, keep_genes)
    for marks in weak.values():
        marks[spared] = False
    genes = ~(weak["min_detected"] | weak["min_mean"])
    report = pd.DataFrame(
        [("cells", "in both modalities", mdata.n_obs - len(rna_rows))]
        + [
            (kind, name, marks.sum())
            for kind, own in (("cells", failing), ("genes", weak))
            for name, marks in own.items()
        ],
        columns=["removes", "filter", "n_failing"],
    )
    summary = "; ".join(f"{n:,} {kind} fail {name}" for kind, name, n in report.to_numpy() if n)
    if not cells.any() or not genes.any():
        raise ValueError(f"The filters would leave nothing: {summary}. Loosen them, or turn one off with None.")

    kept = keep_only(modalities, table.rows(None)[cells], genes)
    rna, grna = kept.mod[modalities.rna_mod], kept.mod[modalities.grna_mod]
    names = modalities.grna.obs_names[grna_rows[cells]]
    for adata, columns in ((rna, {"library_size": depths[0], "p_mito": p_mito}), (grna, {"library_size": depths[1]})):
        rows = positions(names, adata.obs_names, "the modalities")
        for name, values in columns.items():
            if values is not None:
                adata.obs[name] = values[cells][rows]
    shares: dict[str, Any] = {name: list(bounds) for name, bounds in ranges.items() if bounds is not None}
    totals = inputs.recorded_totals
    if not modalities.in_raw and (totals is None or totals[1].sum() < 1.01 * inputs.genes.totals.row_sums.sum()):
        # Tells the robust depth that these genes were kept for their expression, and not picked by hand.
        shares["n_genes_of_all"] = int(genes.sum())
    var, earlier = modalities.rna.var[~genes], mdata.uns.get("qc", {}).get("removed_genes", ())
    spellings = [earlier, var.index, *(var[key].dropna() for key in GENE_ALIASES if key in var)]
    removed = {"removed_genes": pd.unique(np.array([str(name) for own in spellings for name in own], object))}
    removed = removed if len(removed["removed_genes"]) else {}
    # It tells what was removed, which no later change makes untrue.
    kept.uns["qc"] = storage.make_entry("pp.qc", params | shares, {}, results=storage.storable(report), **removed)
    tell(f"qc: kept {cells.sum():,} of {mdata.n_obs:,} cells and {genes.sum():,} of {len(genes):,} genes. {summary}")
    if copy:
        return kept
    mdata._init_as_actual(kept)
    return None
