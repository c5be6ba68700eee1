"""`pp.set_positions`, which writes where the genes and the targets lie into a screen."""

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._public import public
from .._results._holder import writable
from .._results._storable import storable
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._placing_genes import place_genes
from .._screen._placing_targets import place_targets
from .._screen._position_columns import SET_PREFIX
from .._screen._position_tables import PositionsLike
from .._screen._positions import ELEMENTS_KEY, EXONS_KEY, PROMOTERS_KEY
from .._types import Names


def _store(modality: AnnData, places: pd.DataFrame, tables: dict[str, pd.DataFrame | None]) -> None:
    """Write the columns of `var` and the tables of `uns`, and leave nothing of an earlier call."""
    for name, column in storable(places).items():
        modality.var[f"{SET_PREFIX}{name}"] = column.values
    for key, table in tables.items():
        if table is None or table.empty:
            modality.uns.pop(key, None)
        else:
            modality.uns[key] = storable(table)


@public
def set_positions(
    mdata: MuData,
    *,
    genes: PositionsLike | None = None,
    targets: PositionsLike | None = None,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    copy: bool = False,
) -> MuData | None:
    """Say where the genes and the targets lie in the genome. Those that find no position are counted and named.

    A GTF or GFF3 file counts from 1. BED files, tables and the stored positions count from 0, and leave out the end.

    Parameters
    ----------
    mdata
        A screen. Its fits stay valid.
    genes
        A GTF or GFF3 file, gzipped or not. Or a table or its path, with the gene, `chr`, and either `tss` or `start`,
        `end` and `strand`. Genes match by id, with or without its version, or else by symbol.
    targets
        A BED file, or a table or its path with a name, `chr`, `start` and `end`. The names are those of targets or of
        guides. In a BED file without names, a target takes the row that overlaps its guides, or the interval in a name
        such as `chr1:1000-1500`.
    {rna_mod}
    {grna_mod}
    {target_key}
    {control_label}
    {copy}

    Returns
    -------
    None, or the copy. Writes `locus_chrom`, `locus_start` and `locus_end` to `var`, and for genes `locus_strand`,
    `locus_tss` and `locus_id`. These take the place of any earlier positions. The genes' `uns` gets an annotation's
    `exons` and `promoters`, and the guides' `uns` the `target_positions`.

    Examples
    --------
    >>> import pandas as pd
    >>> mdata = gs.datasets.simulate_screen(n_genes=2, n_targets=2)
    >>> genes = pd.DataFrame({"gene": ["gene_0", "gene_1"], "chr": ["1", "2"], "tss": 5000})
    >>> targets = pd.DataFrame({"target": ["target_0", "target_1"], "chr": "chr1", "start": 1000, "end": 1500})
    >>> gs.pp.set_positions(mdata, genes=genes, targets=targets)
    >>> gs.pp.cis_pairs(mdata)["distance"].tolist()
    [3750.0, 3750.0]
    """
    if genes is None and targets is None:
        raise ValueError("`set_positions` got neither `genes` nor `targets`.")
    modalities = Modalities.find(mdata, rna_mod, grna_mod)
    # The targets go first, so that a slip in their small file shows before the annotation is read.
    placed_targets = None
    if targets is not None:
        placed_targets = place_targets(modalities, Library.read(modalities, target_key, control_label), targets)
    placed_genes = None if genes is None else place_genes(modalities.rna, genes)

    mdata = writable(mdata, copy, modalities.rna_mod, modalities.grna_mod)
    if placed_targets is not None:
        _store(mdata.mod[modalities.grna_mod], placed_targets.guides, {ELEMENTS_KEY: placed_targets.elements})
    if placed_genes is not None:
        tables = {EXONS_KEY: placed_genes.exons, PROMOTERS_KEY: placed_genes.promoters}
        _store(mdata.mod[modalities.rna_mod], placed_genes.places, tables)
    return mdata if copy else None
