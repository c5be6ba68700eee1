"""Subsets of three published screens, as the authors of sceptre distribute them."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._arrays import categorical
from .._public import public
from .._results._storable import storable
from .._screen._modalities import assemble
from ._download import Remote

_HOST = "https://raw.githubusercontent.com/Katsevich-Lab"
PAPALEXI = Remote(
    folder="papalexi_2021",
    base_url=f"{_HOST}/sceptredata/ec722d5df90dfd34ace6cc9a5745ab6a5c2a6731/data/",
    sha256={"lowmoi_example_data.rda": "e3f8ad09bb4b1d0deeeec2850a2d96f8f5062fef31a9ab1cc080e60560421b6a"},
)
GASPERINI = Remote(
    folder="gasperini_2019",
    base_url=f"{_HOST}/sceptre/80fcd0e190b2cd09a394bd4927226558b2a0ccae/data/",
    sha256={
        "covariate_data_frame_highmoi.rda": "f4bd40cbae1a052c64075f29a1d00c1b18c8e8c953808493c8d7a1eb87c5a801",
        "discovery_pairs_highmoi.rda": "8a9eefbcbbacc1acc5c1d38d3415d4c7cb32fedd5fbf9d141e920011942940d0",
        "grna_group_data_frame_highmoi.rda": "972bdf49cd47e722bfd01dd78a251bc0e6f4b62c3b6e0670615b4291498922b1",
        "grna_matrix_highmoi.rda": "3b6dcc4df237a4208219e2b0c550881db8d88e07407cf85ac949e2159fe6a1e4",
        "pc_pairs_highmoi.rda": "3f28e88be0031ee42ea946a11a45fa29a52cc6eab12f103367810a9396109485",
        "response_matrix_highmoi.rda": "d008832e096967ff540dd494f66a61e108b36296fe652391391d746233831307",
    },
)
XIE = Remote(
    folder="xie_2019",
    base_url=f"{_HOST}/sceptre/076155cb36ba2c0ce8bd26d39a412e27f4fbfa3c/data/",
    sha256={
        "covariate_matrix.rda": "c40185f1abfe32792ff2ca088a2a1bcce8a77bb9c861e51bb157d722ab00f02e",
        "gRNA_matrix.rda": "2b1cb1ef94a625698a8f1625b9b1f3483612e54ac5c581b900322ee01c438fc6",
        "gene_gRNA_pairs.rda": "545ab0c9ab0acdf564c20d4e73ecb6452e9e41a3c3e7324262c2adf1387a6451",
        "gene_matrix.rda": "e8db9c49bf8957b22901d1866733a5b40b993a62b7b7692dba01eb503322890c",
        "site_table.rda": "4d31d00e4789e59dc6aa146e558eb75507a65e43574e9543c815aef8ae07b64d",
    },
)


def _read(remote: Remote, name: str, data_dir: str | os.PathLike[str] | None) -> Any:
    """The R object in the file of the same name."""
    import rdata

    def factor(codes: Any, attributes: Any) -> Any:
        # A factor with names arrives as an xarray, which rdata would take half a minute to walk through.
        return rdata.conversion.factor_constructor(np.asanyarray(codes), attributes)

    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "factor": factor}
    path = remote.fetch(f"{name}.rda", data_dir)
    with warnings.catch_warnings():
        # rdata returns R's sparse classes as their slots, which is what we want.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        return rdata.read_rda(path, constructor_dict=constructors)[name]


def _feature_names(matrix: Any) -> list[str]:
    """The row names of one of R's sparse matrices."""
    row_names, _ = matrix.Dimnames
    return [str(name) for name in row_names]


def _modality(matrix: Any) -> AnnData:
    """The counts in one of R's features × cells matrices of triplets."""
    n_features, n_cells = matrix.Dim
    counts = sparse.csr_matrix((matrix.x.astype(np.float32), (matrix.j, matrix.i)), (n_cells, n_features))
    obs = pd.DataFrame(index=[f"cell_{cell}" for cell in range(n_cells)])
    return AnnData(counts, obs=obs, var=pd.DataFrame(index=_feature_names(matrix)))


def _factor(values: pd.Series) -> pd.Categorical:
    codes, levels = pd.factorize(values.astype(object), sort=True)
    return categorical(codes, levels)


def _guides(matrix: Any, table: pd.DataFrame, column: str) -> AnnData:
    """The guide counts, with each guide's target from a column of the table."""
    grna = _modality(matrix)
    grna.var["target"] = _factor(table.set_index("grna_id")[column].loc[grna.var_names])
    return grna


@public
def papalexi_2021(*, data_dir: str | os.PathLike[str] | None = None) -> MuData:
    """A low-MOI knockout screen of THP-1 cells: 20,729 cells, 110 guides and 299 genes.

    The study is Papalexi et al. (2021), Nature Genetics. The subset was made by the authors of
    sceptre and is downloaded from their `sceptredata` repository (MIT licence).

    Parameters
    ----------
    data_dir
        Where files are cached. By default `GLMEIV_SC_DATA_DIR`, or else the user's cache folder.

    Returns
    -------
    `rna` and `grna`, with `obs["bio_rep"]` and `grna.var["target"]`. `uns["pairs"]` pairs each target
    with its own gene, where that gene is in the subset.

    Examples
    --------
    >>> mdata = gs.datasets.papalexi_2021()  # doctest: +SKIP
    """
    screen = _read(PAPALEXI, "lowmoi_example_data", data_dir)
    rna = _modality(screen["response_matrix"])
    grna = _guides(screen["grna_matrix"], screen["grna_target_data_frame"], "grna_target")
    measured = [target for target in grna.var["target"].cat.categories if target in rna.var_names]
    mdata = assemble({"rna": rna, "grna": grna}, {"bio_rep": _factor(screen["extra_covariates"]["bio_rep"])})
    mdata.uns["pairs"] = storable(pd.DataFrame({"gene": measured, "target": measured, "type": "positive_control"}))
    return mdata


@public
def gasperini_2019(*, data_dir: str | os.PathLike[str] | None = None) -> MuData:
    """A high-MOI CRISPRi screen of K562 cells: 40,002 cells, 79 guides and 366 genes.

    The study is Gasperini et al. (2019), Cell (GSE120861). The subset was made by the authors of
    sceptre and is downloaded from their repository (GPL-3). Its matrices hold a small part of each
    cell's UMIs, so each modality's `obs["library_size"]` has the whole library's.

    Parameters
    ----------
    data_dir
        Where files are cached. By default `GLMEIV_SC_DATA_DIR`, or else the user's cache folder.

    Returns
    -------
    `rna` and `grna`, with `obs["batch"]`, `obs["p_mito"]` and `grna.var["target"]`. `uns["pairs"]` has
    358 pairs of `type` `"cis"` and 10 of `"positive_control"`.

    Examples
    --------
    >>> mdata = gs.datasets.gasperini_2019()  # doctest: +SKIP
    """

    def read(name: str) -> Any:
        return _read(GASPERINI, f"{name}_highmoi", data_dir)

    cells = read("covariate_data_frame")
    rna = _modality(read("response_matrix"))
    grna = _guides(read("grna_matrix"), read("grna_group_data_frame"), "grna_group")
    rna.obs["library_size"] = cells["gene_n_umis"].to_numpy(np.int64)
    grna.obs["library_size"] = cells["grna_n_umis"].to_numpy(np.int64)
    obs = {"batch": _factor(cells["batch"]), "p_mito": cells["p_mito"].to_numpy(float)}
    mdata = assemble({"rna": rna, "grna": grna}, obs)
    pairs = pd.concat([read("discovery_pairs").assign(type="cis"), read("pc_pairs").assign(type="positive_control")])
    mdata.uns["pairs"] = storable(pairs.rename(columns={"response_id": "gene", "grna_group": "target"}))
    return mdata


@public
def xie_2019(*, data_dir: str | os.PathLike[str] | None = None) -> MuData:
    """A high-MOI CRISPRi screen of enhancers in K562 cells: 106,660 cells, 50 guides at 5 sites, and 5 genes.

    The study is Xie et al. (2019), Cell Reports. The subset was made by the authors of sceptre and is downloaded from
    their repository (MIT licence at that commit). It has no control guides. Each modality's `obs["library_size"]` has
    the UMIs of the whole library.

    Parameters
    ----------
    data_dir
        Where files are cached. By default `GLMEIV_SC_DATA_DIR`, or else the user's cache folder.

    Returns
    -------
    `rna` and `grna`, with `obs["batch"]`, `obs["p_mito"]` and `grna.var["target"]`, which names each guide's site.
    `uns["pairs"]` has the subset's 23 pairs of a gene and a site.

    Examples
    --------
    >>> mdata = gs.datasets.xie_2019()  # doctest: +SKIP
    """
    cells = _read(XIE, "covariate_matrix", data_dir)
    genes = _read(XIE, "gene_matrix", data_dir)
    guides = _read(XIE, "gRNA_matrix", data_dir)
    sites = _read(XIE, "site_table", data_dir)
    pairs = _read(XIE, "gene_gRNA_pairs", data_dir)

    def modality(features_by_cells: Any, feature_names: list[str], log_size_column: str) -> AnnData:
        counts = sparse.csr_matrix(features_by_cells.T, dtype=np.float32)
        library_size = np.exp(cells[log_size_column].to_numpy()).round()
        obs = pd.DataFrame({"library_size": library_size}, index=[str(cell) for cell in cells.index])
        return AnnData(counts, obs=obs, var=pd.DataFrame(index=feature_names))

    gene_names = [str(name) for name in genes["dim_0"].to_numpy()]
    rna = modality(genes.to_numpy(), gene_names, "lg_gene_lib_size")
    guides_by_cells = sparse.csr_matrix((guides.x, guides.j, guides.p), tuple(guides.Dim))
    grna = modality(guides_by_cells, _feature_names(guides), "lg_gRNA_lib_size")
    grna.var["target"] = _factor(sites.set_index("gRNA_id")["site"].loc[grna.var_names])
    obs = {"batch": _factor(cells["batch"]), "p_mito": cells["p_mito"].to_numpy(float)}
    mdata = assemble({"rna": rna, "grna": grna}, obs)
    mdata.uns["pairs"] = storable(pairs.rename(columns={"gene_id": "gene", "gRNA_id": "target"}))
    return mdata
