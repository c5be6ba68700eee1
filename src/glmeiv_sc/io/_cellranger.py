"""The runs of `cellranger count`, `aggr` and `multi`."""

import os
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from mudata import MuData
from scipy import sparse

from .._arrays import categorical, incidence
from .._messages import logger, some
from .._public import public
from .._runtime._protected import note_input
from .._screen._guide_table import GuideTable
from .._screen._guides import as_text
from .._screen._modalities import GENE_TYPE
from .._screen._tables import read_table
from .._types import Indices
from ..pp._targets import set_targets
from ._features import split_features
from ._matrix_market import PathLike, annotate, companion, first_file, is_mtx, need_file, read_mtx, read_text
from ._wide_table import read_text_matrix

Paths: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
# Where a matrix lies below a run's folder, or below one sample's.
_FOLDERS = ("", "outs", "count", "outs/count")
_MATRICES = [f"{prefix}filtered_feature_bc_matrix{ending}" for ending in (".h5", "") for prefix in ("", "sample_")]
_ENDING = re.compile(r"([._-]matrix)?\.(h5|h5ad|h5mu|zarr|mtx|csv|tsv|txt)(\.gz)?$")
_PER_SAMPLE = "per_sample_outs"
_TARGET_COLUMNS = ("target_gene_id", "target_gene_name")
#: The name of a run, or of a sample, that is the only one.
_UNNAMED = ""


def _read_hdf5(path: Path) -> ad.AnnData:
    import scanpy

    note_input(path)
    # scanpy 1.13 moved its readers.
    read_10x_h5 = getattr(scanpy, "io", scanpy).read_10x_h5
    try:
        adata = read_10x_h5(path, gex_only=False)
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is not a Cell Ranger matrix in HDF5 ({error}).") from error
    if "probe_ids" in adata.var:
        # scanpy takes any column `gene_id` for a sign of probes, though it may be the feature reference's own.
        gene_ids = as_text(adata.var["gene_ids"])
        feature_ids = as_text(adata.var.pop("probe_ids"))
        is_probe = (adata.var["feature_types"] == GENE_TYPE).to_numpy() & (gene_ids != "")
        adata.var = adata.var.assign(
            gene_ids=np.where(is_probe, gene_ids, feature_ids), gene_id=np.where(is_probe, "", gene_ids)
        )
    return adata


def _read_triplet(file: Path) -> ad.AnnData:
    features = read_text(companion(file, "features", "genes"), sep="\t", header=None)
    columns = ["gene_ids", "name", "feature_types"][: features.shape[1]]
    var = features.iloc[:, : len(columns)].set_axis(columns, axis=1)
    var.index = pd.Index(var.pop("name") if "name" in var else var["gene_ids"])
    obs = read_text(companion(file, "barcodes"), sep="\t", header=None, usecols=[0], index_col=0)
    matrix = read_mtx(file)
    # Cell Ranger puts the cells across, and other tools down.
    is_down = matrix.shape == (len(obs), len(var)) and len(obs) != len(var)
    return annotate(matrix if is_down else matrix.T, file, obs, var)


def is_table(path: Path) -> bool:
    return path.is_file() and not (is_mtx(path) or path.suffix == ".h5" or h5py.is_hdf5(path))


def _read_matrix(path: Path, known_cells: Collection[str]) -> ad.AnnData:
    if path.is_dir():
        return _read_triplet(need_file(path, "*matrix.mtx"))
    if is_mtx(path):
        return _read_triplet(path)
    return read_text_matrix(path, known_cells) if is_table(path) else _read_hdf5(path)


def _find_matrix(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if path.is_file() or first_file(path, "*matrix.mtx"):
        return path
    for folder in _FOLDERS:
        for name in _MATRICES:
            if (path / folder / name).exists():
                return path / folder / name
    raise FileNotFoundError(
        f"{path} holds no matrix.mtx and no filtered_feature_bc_matrix. Name a Cell Ranger run's folder, its "
        "`outs`, or a matrix."
    )


def _find_matrices(path: Path) -> dict[str, Path]:
    """A `multi` run's matrices by sample, or else the run's one matrix under no name."""
    # From version 10 there is also a matrix of all samples, which does not say whose a cell is.
    for folder in (path / "outs" / _PER_SAMPLE, path / _PER_SAMPLE, path):
        if folder.name != _PER_SAMPLE:
            continue
        samples = sorted(entry for entry in folder.glob("[!.]*") if entry.is_dir())
        if samples:
            return {sample.name: _find_matrix(sample) for sample in samples}
    return {_UNNAMED: _find_matrix(path)}


def _find_beside(matrix: Path, name: str) -> Path | None:
    """A file of the same run. The search goes up to `outs`, and never beyond a folder that is not Cell Ranger's."""
    matrix = (matrix.parent if is_mtx(matrix) else matrix).absolute()
    folders = [matrix, matrix.parent]
    while folders[-1].name in ("count", _PER_SAMPLE) or folders[-1].parent.name == _PER_SAMPLE:
        folders.append(folders[-1].parent)
    places = (folder / inner / name for folder in folders for inner in ("", "crispr_analysis", "multi/count"))
    return next((path for path in places if path.is_file()), None)


def _sample_table(matrix: Path, numbers: Indices) -> tuple[pd.DataFrame, Indices]:
    """A table of the samples, and each cell's row in it. Without `aggr`'s table, samples are named by number."""
    path = _find_beside(matrix, "aggregation.csv")
    if path is not None:
        table = read_table(path, {"sample": ("sample_id", "library_id")})
        if numbers.min() >= 1 and numbers.max() <= len(table):
            return table.drop(columns=["molecule_h5", "sample_outs"], errors="ignore"), numbers - 1
        logger.warning(f"{path} lists {len(table)} samples and the barcodes have more, so they are named by number.")
    distinct, rows = np.unique(numbers, return_inverse=True)
    return pd.DataFrame({"sample": distinct.astype(str)}), rows


def _aggregated_samples(matrix: Path, barcodes: pd.Index) -> pd.DataFrame:
    """The cells' `obs`. `aggr` numbers the barcodes by the rows of its table, whose columns describe the samples."""
    numbers = pd.to_numeric(pd.Series(barcodes).str.extract(r"-(\d+)$", expand=False))
    if numbers.isna().any() or numbers.nunique() < 2:
        return pd.DataFrame(index=barcodes)
    table, rows = _sample_table(matrix, numbers.to_numpy(int))
    columns = {}
    for name, values in table.items():
        codes, levels = pd.factorize(values)
        columns[name] = categorical(codes[rows], levels).remove_unused_categories()
    return pd.DataFrame(columns, index=barcodes)


def _read_run(matrices: dict[str, Path], known_cells: Collection[str]) -> ad.AnnData:
    if _UNNAMED in matrices:
        adata = _read_matrix(matrices[_UNNAMED], known_cells)
        samples_obs = _aggregated_samples(matrices[_UNNAMED], adata.obs_names)
        adata.obs = samples_obs.assign(**{str(name): values for name, values in adata.obs.items()})
        return adata
    samples = {name: _read_matrix(matrix, known_cells) for name, matrix in matrices.items()}
    joined = _join(samples)
    # The samples of one run share a well, and keep the barcodes that its other files have.
    barcodes = pd.Index([barcode for adata in samples.values() for barcode in adata.obs_names])
    if barcodes.is_unique:
        joined.obs_names = barcodes
    return joined


def _guide_table(var: pd.DataFrame, matrices: list[Path]) -> pd.DataFrame:
    """The guides' targets as the matrix has them or, failing that, as the runs' feature references do."""
    target_columns = [key for key in _TARGET_COLUMNS if key in var]
    beside = dict.fromkeys(_find_beside(matrix, "feature_reference.csv") for matrix in matrices)
    references = [path for path in beside if path is not None]
    if target_columns or not references:
        return var.assign(grna=np.asarray(var.index, object))[["grna", *target_columns]]
    table = pd.concat([read_table(path, {"id": ("id",)}) for path in references]).fillna("").drop_duplicates()
    is_guide = table["id"].isin(var["gene_ids"]) | table["id"].isin(var.index)
    return table[is_guide].drop(columns="feature_type", errors="ignore")


def _add_targets(mdata: MuData, matrices: list[Path]) -> None:
    table = _guide_table(mdata["grna"].var, matrices)
    if any(as_text(table[key]).any() for key in _TARGET_COLUMNS if key in table):
        set_targets(mdata, table)
    else:
        logger.warning("Found no targets for the guides. Add them with `gs.pp.set_targets`, or test single guides.")


def name_samples(paths: Sequence[PathLike]) -> dict[str, PathLike]:
    """Name each sample by the last level of the paths that tells them all apart, or else by all levels that differ."""
    from_the_end = [reversed(Path(path).resolve().parts) for path in paths]
    levels = list(zip(*from_the_end, strict=False))
    namings = [[_ENDING.sub("", entry) for entry in level] for level in levels]
    differing = [naming for naming, level in zip(namings, levels, strict=True) if len(set(level)) > 1]
    joined = ["_".join(reversed(entries)) for entries in zip(*differing, strict=True)]
    for names in (*namings, joined, [Path(path).name for path in paths]):
        if names and len(set(names)) == len(paths):
            return dict(zip(names, paths, strict=True))
    raise ValueError("The samples cannot be named from their paths. List each once, or pass a dict of name: path.")


def _gene_ids(adata: ad.AnnData) -> set[str]:
    if "feature_types" not in adata.var:
        return set(adata.var["gene_ids"])
    return set(adata.var["gene_ids"][np.asarray(adata.var["feature_types"]) == GENE_TYPE])


def _on_all_features(samples: dict[str, ad.AnnData]) -> tuple[pd.DataFrame, list[Any]]:
    """The features of all samples, and each sample's counts of them.

    Runs may each have a guide library of their own, but need the same genes.
    """
    first_name, first = next(iter(samples.items()))
    if all(np.array_equal(adata.var["gene_ids"], first.var["gene_ids"]) for adata in samples.values()):
        return first.var, [adata.X for adata in samples.values()]
    genes = _gene_ids(first)
    for name, adata in samples.items():
        if _gene_ids(adata) != genes:
            raise ValueError(
                f"The sample {name!r} has other genes than {first_name!r}. Count all with one transcriptome."
            )

    var = pd.concat([adata.var for adata in samples.values()]).fillna("")
    var = var[~var.duplicated(list(var.columns.intersection(["gene_ids", "sequence", "target_gene_name"])))]
    ids = pd.Index(var["gene_ids"])
    if not ids.is_unique:
        raise ValueError(
            f"The ids {some(ids[ids.duplicated()])} stand for other guides in other runs. Give each guide its own id."
        )
    matrices = []
    for adata in samples.values():
        places = ids.get_indexer(adata.var["gene_ids"])
        to_all_features = incidence(places[:, None], len(var)).astype(np.float32)
        matrices.append((adata.X @ to_all_features).sorted_indices())
    return var, matrices


def _join(samples: dict[str, ad.AnnData]) -> ad.AnnData:
    """Stack the samples' cells, with each sample's name before its barcodes."""
    var, matrices = _on_all_features(samples)
    cells = [f"{name}_{barcode}" for name, adata in samples.items() for barcode in adata.obs_names]
    sample_codes = np.repeat(np.arange(len(samples)), [adata.n_obs for adata in samples.values()])
    obs = pd.DataFrame({"sample": categorical(sample_codes, samples)}, index=cells)
    if all("sample" in adata.obs for adata in samples.values()):
        subsamples = [f"{name}_{inner}" for name, adata in samples.items() for inner in adata.obs["sample"]]
        obs["subsample"] = categorical(*pd.factorize(np.array(subsamples, object)))
    return ad.AnnData(sparse.vstack(matrices, format="csr"), obs=obs, var=var)


def _find_runs(path: Paths) -> dict[str, dict[str, Path]]:
    """The matrices by run, and within a run by sample."""
    if isinstance(path, str | os.PathLike):
        return {_UNNAMED: _find_matrices(Path(path))}
    runs = path if isinstance(path, Mapping) else name_samples(path)
    return {str(name): _find_matrices(Path(run)) for name, run in runs.items()}


def read_features(path: Paths, known_cells: Collection[str] = ()) -> ad.AnnData:
    """The features of all kinds, in the cells of all runs. `known_cells` tell which way a table lies."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        runs = {name: _read_run(matrices, known_cells) for name, matrices in _find_runs(path).items()}
        return runs[_UNNAMED] if isinstance(path, str | os.PathLike) else _join(runs)


@public
def read_10x(
    path: Paths,
    *,
    targets: GuideTable | None = None,
    grna_type: str | None = None,
) -> MuData:
    """Read a Cell Ranger run of `count`, `aggr` or `multi`, with a library of guides.

    Parameters
    ----------
    path
        A run's folder, its `outs`, an `.h5` matrix, an `.mtx` file or its folder, or a table of counts. For several
        samples, a list of those, or a dict from sample name to path.
    targets
        Anything that `pp.set_targets` takes. By default the targets in the `.h5` file, or else those of
        the run's `feature_reference.csv`.
    grna_type
        The feature type of the guides, if it is not `CRISPR Guide Capture`. Without it, they are the features that
        `targets` lists, or else those of the type `Custom`.

    Returns
    -------
    `rna` and `grna`. With several samples, `obs["sample"]` names each cell's. Barcodes from separate runs begin
    with that name, and `obs["subsample"]` then has the samples within each run.

    Examples
    --------
    >>> mdata = gs.io.read_10x(["lane1/outs", "lane2/outs"])  # doctest: +SKIP
    """
    mdata = split_features(read_features(path), grna_type=grna_type, targets=targets)
    if targets is None:
        _add_targets(mdata, [matrix for run in _find_runs(path).values() for matrix in run.values()])
    return mdata
