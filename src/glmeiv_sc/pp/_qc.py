"""`pp.qc`, which applies the rules of `_screen/_quality.py` and records what they removed."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from mudata import MuData

from .._comparison._cells import left_by_qc
from .._comparison._found_design import MainTargets
from .._messages import check_choice, tell
from .._options import Source
from .._public import public
from .._results._entries import make_entry
from .._results._holder import check_place, is_backed
from .._results._migrate import tool_of
from .._results._qc import qc_record
from .._results._storable import storable
from .._screen import _quality as quality
from .._screen._inputs import Inputs
from .._screen._modalities import GENE_ALIASES, Modalities, keep_only, positions
from .._screen._pairs import PairsLike
from .._types import Array, Marks


def _is_preset(value: object) -> bool:
    return isinstance(value, str) and value == "preset"


def _check_screen(mdata: MuData, inputs: Inputs) -> None:
    if tool_of(mdata.uns.get("qc")):
        check_place(mdata, "qc", "pp.qc")
    inputs.genes.require()
    inputs.guides.require()


def _count_failures(n_unmatched: int, cells: Mapping[str, Marks], genes: Mapping[str, Marks]) -> pd.DataFrame:
    """A row for each filter. `n_unmatched` cells are missing from one of the modalities."""
    rows = [("cells", "in both modalities", n_unmatched)]
    rows += [("cells", name, fails.sum()) for name, fails in cells.items()]
    rows += [("genes", name, fails.sum()) for name, fails in genes.items()]
    return pd.DataFrame(rows, columns=["removes", "filter", "n_failing"])


def _filtered(modalities: Modalities, measures: quality.CellMeasures, cells: Marks, genes: Marks) -> MuData:
    """A screen of these cells and genes, whose `obs` keep what was measured before any gene was removed."""
    filtered = keep_only(modalities, measures.table.rows(None)[cells], genes, on_disk=is_backed(modalities.data))
    rna = filtered.mod[modalities.rna_mod]
    grna = filtered.mod[modalities.grna_mod]
    names = modalities.grna.obs_names[measures.grna_rows[cells]]
    rna_order = positions(names, rna.obs_names, "the modalities")
    grna_order = positions(names, grna.obs_names, "the modalities")
    rna.obs["library_size"] = measures.gene_depth[cells][rna_order]
    if measures.p_mito is not None:
        rna.obs["p_mito"] = measures.p_mito[cells][rna_order]
    grna.obs["library_size"] = measures.grna_depth[cells][grna_order]
    return filtered


def _removed_names(mdata: MuData, removed: pd.DataFrame) -> Array:
    """Every name and id of the genes that this call, or an earlier one, removed."""
    earlier = mdata.uns.get("qc", {}).get("removed_genes", ())
    aliases = [removed[key].dropna() for key in GENE_ALIASES if key in removed]
    names = [str(name) for spelling in (earlier, removed.index, *aliases) for name in spelling]
    return pd.unique(np.array(names, object))


def _entry(mdata: MuData, inputs: Inputs, params: dict[str, Any], genes: Marks, failures: pd.DataFrame) -> Any:
    """The record in `uns["qc"]`. It has no fingerprints, since no later change makes it untrue."""
    if quality.has_all_genes(inputs) or left_by_qc(inputs) == len(genes):
        # This tells the robust depth that the genes were kept for their expression, and not picked by hand.
        params = params | {"n_genes_of_all": int(genes.sum())}
    contents: dict[str, Any] = {"results": storable(failures)}
    if tool_of(mdata.uns.get("qc")) == "pp.qc":
        contents["earlier"] = qc_record(mdata.uns["qc"])
    removed_names = _removed_names(mdata, inputs.modalities.rna.var[~genes])
    if len(removed_names):
        contents["removed_genes"] = removed_names
    return make_entry("pp.qc", params, {}, **contents)


@public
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
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    copy: bool = False,
) -> MuData | None:
    """Remove broken cells and all but silent genes. A filter's own value replaces the preset's, and None turns it off.

    Parameters
    ----------
    mdata
        A screen with raw counts. Counts that are on disk stay there, and their files are not changed.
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
    {rna_mod}
    {grna_mod}
    {layer}
    {grna_layer}
    {library_size}
    {grna_library_size}
    {copy}

    Returns
    -------
    None, or the copy. Before anything is removed, writes each modality's `obs["library_size"]` and the
    genes' `obs["p_mito"]`. `uns["qc"]["results"]` says how many cells or genes fail each filter. A second call
    keeps the first one's record, and `get.table` then gives both, numbered by `run`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.pp.qc(mdata, min_mean=0.5)
    """
    check_choice("preset", preset, list(quality.PRESETS))
    is_lenient = preset == "lenient"
    bounds: dict[str, Any] = {
        "max_p_mito": max_p_mito,
        "depth_quantiles": depth_quantiles,
        "grna_depth_quantiles": grna_depth_quantiles,
        "min_detected": min_detected,
        "min_mean": min_mean,
    }
    given = {name: bound for name, bound in bounds.items() if not _is_preset(bound)}
    filters = replace(quality.PRESETS[preset], **given)
    source = Source(
        rna_mod=rna_mod,
        grna_mod=grna_mod,
        layer=layer,
        grna_layer=grna_layer,
        library_size=library_size,
        grna_library_size=grna_library_size,
    )
    inputs = Inputs(mdata, source)
    _check_screen(mdata, inputs)

    measures = quality.CellMeasures(inputs, mito_prefix)
    failing_cells = {}
    if is_lenient and "max_p_mito" not in given and measures.p_mito is not None:
        main_target = MainTargets(inputs, measures.grna_rows).codes
        failing_cells["max_p_mito"] = quality.broken_cells(measures.p_mito, main_target)
    failing_cells |= measures.failing(filters)
    cells = quality.passing(failing_cells, len(measures.rna_rows))

    recorded: dict[str, Any] = {"preset": preset}
    if is_lenient and "min_detected" not in given:
        recorded["min_cells_detected"] = quality.FEWEST_CELLS
        filters = filters.without_silent_genes(int(cells.sum()))
    spared = quality.genes_to_keep(inputs, keep_genes)
    if is_lenient:
        spared = np.concatenate([spared, quality.targeted_genes(inputs)]).astype(int)
    failing_genes = quality.weak_genes(inputs, measures.rna_rows[cells], filters, spared)
    genes = quality.passing(failing_genes, inputs.genes.shape[1])

    failures = _count_failures(mdata.n_obs - len(cells), failing_cells, failing_genes)
    summary = "; ".join(f"{count:,} {kind} fail {name}" for kind, name, count in failures.to_numpy() if count)
    if not cells.any() or not genes.any():
        raise ValueError(f"The filters would leave nothing: {summary}. Loosen them, or turn one off with None.")

    filtered = _filtered(inputs.modalities, measures, cells, genes)
    filtered.uns["qc"] = _entry(mdata, inputs, filters.as_params() | recorded, genes, failures)
    tell(f"qc: kept {cells.sum():,} of {mdata.n_obs:,} cells and {genes.sum():,} of {len(genes):,} genes. {summary}")
    if copy:
        return filtered
    mdata._init_as_actual(filtered)
    return None
