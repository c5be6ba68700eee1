import os
from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from mudata import MuData

from .._comparison._found_design import MainTargets
from .._messages import check_choice, some, tell, warn
from .._options import SOURCE, Source, takes
from .._public import public
from .._results import _entries as storage
from .._results._migrate import tool_of
from .._screen._design import CellTable
from .._screen._inputs import Inputs
from .._screen._modalities import GENE_ALIASES, keep_only, positions
from .._screen._pairs import PairsLike, find_genes, own_genes, read_pairs
from .._types import Floats, Indices, Marks

#: Under the lenient preset, a gene must be in this many cells.
_FEWEST_CELLS = 3
#: And a cell is broken if its mitochondrial share is above this, and this many times that of its target's median cell.
_BROKEN_SHARE, _BROKEN_RATIO = 0.5, 2.0


class _Filters(NamedTuple):
    """None is off."""

    max_p_mito: Any
    depth_quantiles: Any
    grna_depth_quantiles: Any
    min_detected: Any
    min_mean: Any

    def check(self) -> None:
        for name in ("depth_quantiles", "grna_depth_quantiles"):
            bounds = getattr(self, name)
            if bounds is not None and not (np.shape(bounds) == (2,) and 0 <= bounds[0] < bounds[1] <= 1):
                raise ValueError(f"`{name}` must be two rising shares between 0 and 1, not {bounds!r}.")
        for name in ("max_p_mito", "min_detected"):
            share = getattr(self, name)
            if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
                raise ValueError(f"`{name}` is a share between 0 and 1, not {share!r}.")


_PRESETS = {
    "lenient": _Filters(None, None, None, None, None),
    "paper": _Filters(0.08, (0.05, 0.95), (0.05, 0.95), 0.1, 1.0),
}


def _is_preset(value: Any) -> bool:
    return isinstance(value, str) and value == "preset"


def _broken_cells(inputs: Inputs, grna_rows: Indices, p_mito: Floats) -> Marks:
    """A cell is held against its own target's, so that a target which raises the share keeps its cells."""
    usual = pd.Series(p_mito).groupby(MainTargets(inputs, grna_rows).codes).transform("median").to_numpy()
    return (p_mito > _BROKEN_SHARE) & (p_mito > _BROKEN_RATIO * usual)


def _targeted_genes(inputs: Inputs) -> Indices:
    columns = own_genes(inputs.modalities, inputs.library, np.array(list(inputs.library.targeting), object))
    return columns[columns >= 0]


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
        if not len(columns := _targeted_genes(inputs)):
            warn('No target is named like a gene, so `keep_genes="targets"` spares none.')
        return columns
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
    preset: Literal["lenient", "paper"] = "lenient",
    max_p_mito: float | Literal["preset"] | None = "preset",
    depth_quantiles: tuple[float, float] | Literal["preset"] | None = "preset",
    grna_depth_quantiles: tuple[float, float] | Literal["preset"] | None = "preset",
    min_detected: float | Literal["preset"] | None = "preset",
    min_mean: float | Literal["preset"] | None = "preset",
    keep_genes: PairsLike | Iterable[str] | None = None,
    mito_prefix: str = "MT-",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Remove broken cells and all but silent genes. A filter's own value replaces the preset's, and None turns it off.

    Parameters
    ----------
    mdata
        A screen with raw counts, in memory.
    preset
        `"lenient"` loses no finding. It removes the genes that are in under three cells, and the cells whose
        mitochondrial share is over a half and twice that of their target's other cells. It keeps the targets' own genes
        whatever the other filters say. `"paper"` has the paper's filters: `max_p_mito=0.08`, both quantiles at 0.05
        and 0.95, `min_detected=0.1` and `min_mean=1`. Those remove cells for what a target may have done to them.
    max_p_mito
        The largest mitochondrial share of a cell's UMIs. An existing `p_mito` column is used as it is.
    depth_quantiles, grna_depth_quantiles
        Cells outside these quantiles of gene, or of guide, library size are removed.
    min_detected, min_mean
        Genes are removed that are detected in a smaller share of the remaining cells, or have a lower mean.
    keep_genes
        Genes to keep however weakly they are expressed: their names or ids, a table of pairs, or `"targets"` for the
        genes that the guides target.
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
    check_choice("preset", preset, list(_PRESETS))
    given = _Filters(max_p_mito, depth_quantiles, grna_depth_quantiles, min_detected, min_mean)
    filters = _PRESETS[preset]._replace(**{name: own for name, own in given._asdict().items() if not _is_preset(own)})
    filters.check()
    is_lenient = preset == "lenient"
    ranges = {name: getattr(filters, name) for name in ("depth_quantiles", "grna_depth_quantiles")}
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
    if is_lenient and _is_preset(max_p_mito) and p_mito is not None:
        failing["max_p_mito"] = _broken_cells(inputs, grna_rows, p_mito)
    elif filters.max_p_mito is not None and p_mito is not None:
        failing["max_p_mito"] = p_mito > filters.max_p_mito
    elif filters.max_p_mito is not None:
        warn(f"No gene's name begins with {mito_prefix!r}, so no cell is removed for its mitochondrial share.")
    depths = inputs.gene_depth[rna_rows], inputs.grna_depth[grna_rows]
    for (name, bounds), depth in zip(ranges.items(), depths, strict=True):
        if bounds is not None and not (inputs.is_labelled and name.startswith("grna")):
            low, high = np.quantile(depth, bounds)
            failing[name] = (depth < low) | (depth > high)
    cells = ~np.any([np.zeros(len(rna_rows), bool), *failing.values()], axis=0)
    umis, detected = (total / max(int(cells.sum()), 1) for total in _gene_totals(inputs, rna_rows[cells]))
    if is_lenient and _is_preset(min_detected):
        filters = filters._replace(min_detected=(_FEWEST_CELLS - 0.5) / max(int(cells.sum()), _FEWEST_CELLS))
    weak = {"min_detected": detected < (filters.min_detected or 0), "min_mean": umis < (filters.min_mean or 0)}
    spared = _spared(inputs, keep_genes)
    if is_lenient:
        spared = np.r_[spared, _targeted_genes(inputs)].astype(int)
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
    params = filters._asdict() | {name: list(bounds) for name, bounds in ranges.items() if bounds is not None}
    params["preset"] = preset
    totals = inputs.recorded_totals
    if not modalities.in_raw and (totals is None or totals[1].sum() < 1.01 * inputs.genes.totals.row_sums.sum()):
        # Tells the robust depth that these genes were kept for their expression, and not picked by hand.
        params["n_genes_of_all"] = int(genes.sum())
    var, earlier = modalities.rna.var[~genes], mdata.uns.get("qc", {}).get("removed_genes", ())
    spellings = [earlier, var.index, *(var[key].dropna() for key in GENE_ALIASES if key in var)]
    removed = {"removed_genes": pd.unique(np.array([str(name) for own in spellings for name in own], object))}
    removed = removed if len(removed["removed_genes"]) else {}
    # It tells what was removed, which no later change makes untrue.
    kept.uns["qc"] = storage.make_entry("pp.qc", params, {}, results=storage.storable(report), **removed)
    tell(f"qc: kept {cells.sum():,} of {mdata.n_obs:,} cells and {genes.sum():,} of {len(genes):,} genes. {summary}")
    if copy:
        return kept
    mdata._init_as_actual(kept)
    return None
