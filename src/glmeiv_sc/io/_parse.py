"""The count matrices of Parse's pipeline."""

import warnings
from pathlib import Path

import anndata as ad
from mudata import MuData

from .._public import public
from .._screen._guide_table import GuideTable
from .._screen._modalities import assemble, check_overlap
from .._screen._tables import read_table, typed
from ..pp._targets import set_targets
from ._features import make_names_unique
from ._matrix_market import PathLike, annotate, first_file, need_file, read_mtx


def is_parse_folder(path: Path) -> bool:
    return path.is_dir() and first_file(path, "cell_metadata.csv") is not None


def _read_parse_folder(folder: Path, *feature_files: str) -> ad.AnnData:
    obs = read_table(need_file(folder, "cell_metadata.csv"), {"bc_wells": ("bc_wells",)})
    obs = obs.assign(**{str(name): typed(values) for name, values in obs.items() if name != "bc_wells"})
    var = read_table(need_file(folder, *feature_files), {})
    id_column, name_column, *_ = var.columns
    var = var.rename(columns={id_column: "gene_ids"}).set_index(name_column)
    file = need_file(folder, "count_matrix.mtx", "DGE.mtx")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = annotate(read_mtx(file), file, obs.set_index("bc_wells"), var)
    make_names_unique(adata, "gene_symbols")
    adata.strings_to_categoricals()
    return adata


@public
def read_parse(genes: PathLike, guides: PathLike, *, targets: GuideTable | None = None) -> MuData:
    """Read the gene and guide outputs of Parse Biosciences' pipeline.

    Parameters
    ----------
    genes, guides
        Folders with `count_matrix.mtx`, `cell_metadata.csv`, and `all_genes.csv` or `all_guides.csv`.
    targets
        Anything that `pp.set_targets` takes. Parse's files name no targets.

    Returns
    -------
    `rna` and `grna` on the cells of `genes`, matched by `bc_wells`, with those cells' metadata in `obs`. A cell
    that `guides` lacks is left out of the guide modality.

    Examples
    --------
    >>> mdata = gs.io.read_parse("DGE_filtered", "guide_RNAs_filtered", targets="guides.csv")  # doctest: +SKIP
    """
    rna = _read_parse_folder(Path(genes), "all_genes.csv")
    grna = _read_parse_folder(Path(guides), "all_guides.csv", "all_genes.csv")
    is_shared = grna.obs_names.isin(rna.obs_names)
    if not is_shared.any():
        raise ValueError(f"{genes} and {guides} share no `bc_wells`. They may come from different sublibraries.")
    check_overlap(int(is_shared.sum()), rna.obs_names, grna.obs_names)
    grna = grna[is_shared].copy()
    # The cells' metadata move to the MuData.
    obs = rna.obs
    rna.obs = rna.obs[[]]
    grna.obs = grna.obs[[]]
    mdata = assemble({"rna": rna, "grna": grna}, dict(obs.items()))
    if targets is not None:
        set_targets(mdata, targets)
    return mdata
