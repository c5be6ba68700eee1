"""The runs of `cellranger count`, `aggr` and `multi`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import anndata as ad
import numpy as np
import pandas as pd
from mudata import MuData
from scipy import sparse

from .._arrays import categorical, incidence
from .._messages import logger, some
from .._public import public
from .._screen._guides import as_text
from .._screen._modalities import GENE_TYPE
from .._screen._tables import read_table
from ..pp._targets import GuideTable, set_targets
from ._features import split_features
from ._matrix_market import PathLike, annotate, first_file, need_file, read_mtx, read_text

Paths: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
# Where a matrix lies below a run's folder, or below one sample's.
_FOLDERS = ("", "outs", "count", "outs/count")
_MATRICES = [f"{prefix}filtered_feature_bc_matrix{ending}" for ending in (".h5", "") for prefix in ("", "sample_")]


def _read_matrix(path: Path) -> ad.AnnData:
    if path.is_file():
        import scanpy

        # scanpy 1.13 moved its readers.
        read_10x_h5 = getattr(scanpy, "io", scanpy).read_10x_h5
        try:
            adata = read_10x_h5(path, gex_only=False)
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(f"{path} is not a Cell Ranger matrix in HDF5 ({error}).") from error
        if "probe_ids" in adata.var:
            # scanpy takes any column `gene_id` for a sign of probes, though it may be the feature reference's own.
            own, ids = as_text(adata.var["gene_ids"]), as_text(adata.var.pop("probe_ids"))
            is_probe = (adata.var["feature_types"] == GENE_TYPE).to_numpy() & (own != "")
            adata.var = adata.var.assign(gene_ids=np.where(is_probe, own, ids), gene_id=np.where(is_probe, "", own))
        return adata
    features = read_text(need_file(path, "*features.tsv", "*genes.tsv"), sep="\t", header=None)
    var = features.iloc[:, :3].set_axis(["gene_ids", "name", "feature_types"][: features.shape[1]], axis=1)
    obs = read_text(need_file(path, "*barcodes.tsv"), sep="\t", header=None, usecols=[0], index_col=0)
    file = need_file(path, "*matrix.mtx")
    return annotate(read_mtx(file).T, file, obs, var.set_index("name" if "name" in var else "gene_ids"))


def _find_matrix(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if path.is_file() or first_file(path, "*matrix.mtx"):
        return path
    found = next((own for folder in _FOLDERS for name in _MATRICES if (own := path / folder / name).exists()), None)
    if found is None:
        raise FileNotFoundError(
            f"{path} holds no matrix.mtx and no filtered_feature_bc_matrix. Name a Cell Ranger run's folder, its "
            "`outs`, or a matrix."
        )
    return found


def _find_matrices(path: Path) -> dict[str, Path]:
    """A `multi` run's matrices by sample, or else the run's one matrix under no name."""
    # From version 10 there is also a matrix of all samples, which does not say whose a cell is.
    for folder in (path / "outs" / "per_sample_outs", path / "per_sample_outs", path):
        if folder.name == "per_sample_outs" and (
            samples := sorted(own for own in folder.glob("[!.]*") if own.is_dir())
        ):
            return {sample.name: _find_matrix(sample) for sample in samples}
    return {"": _find_matrix(path)}


def _find_beside(matrix: Path, name: str) -> Path | None:
    """A file of the same run. The search goes up to `outs`, and never beyond a folder that is not Cell Ranger's."""
    matrix = matrix.absolute()
    folders = [matrix, matrix.parent]
    while folders[-1].name in ("count", "per_sample_outs") or folders[-1].parent.name == "per_sample_outs":
        folders.append(folders[-1].parent)
    places = (folder / inner / name for folder in folders for inner in ("", "crispr_analysis", "multi/count"))
    return next((path for path in places if path.is_file()), None)


def _aggregated_samples(matrix: Path, barcodes: pd.Index) -> pd.DataFrame:
    """`aggr` numbers the barcodes by the rows of its table, whose other columns describe the samples."""
    numbers = pd.to_numeric(pd.Series(barcodes).str.extract(r"-(\d+)$")[0])
    if numbers.isna().any() or numbers.nunique() < 2:
        return pd.DataFrame(index=barcodes)
    numbers, path = numbers.to_numpy(int), _find_beside(matrix, "aggregation.csv")
    table = None if path is None else read_table(path, {"sample": ("sample_id", "library_id")})
    if table is not None and not 1 <= numbers.min() <= numbers.max() <= len(table):
        logger.warning(f"{path} lists {len(table)} samples and the barcodes have more, so they are named by number.")
        table = None
    if table is None:
        table, numbers = (
            pd.DataFrame({"sample": np.unique(numbers).astype(str)}),
            np.unique(numbers, return_inverse=True)[1] + 1,
        )
    described = table.drop(columns=["molecule_h5", "sample_outs"], errors="ignore")
    coded = {name: pd.factorize(values) for name, values in described.items()}
    columns = {name: categorical(codes[numbers - 1], levels) for name, (codes, levels) in coded.items()}
    return pd.DataFrame({name: values.remove_unused_categories() for name, values in columns.items()}, barcodes)


def _read_run(matrices: dict[str, Path]) -> ad.AnnData:
    samples = {name: _read_matrix(matrix) for name, matrix in matrices.items()}
    if "" in samples:
        samples[""].obs = _aggregated_samples(matrices[""], samples[""].obs_names)
        return samples[""]
    joined, barcodes = _join(samples), pd.Index([name for adata in samples.values() for name in adata.obs_names])
    # The samples of one run share a well, and keep the barcodes that its other files have.
    joined.obs_names = barcodes if barcodes.is_unique else joined.obs_names
    return joined


def _add_targets(mdata: MuData, matrices: list[Path]) -> None:
    var, paths = mdata["grna"].var, dict.fromkeys(_find_beside(own, "feature_reference.csv") for own in matrices)
    table = var.assign(id=np.asarray(var.index, object)).drop(columns="gene_ids", errors="ignore")
    keys = ["id", "target_gene_id", "target_gene_name"]
    if not set(keys[1:]) & set(var) and any(paths):
        table = pd.concat([read_table(path, {"id": ("id",)}) for path in paths if path]).fillna("").drop_duplicates()
        table = table[table["id"].isin(var["gene_ids"]) | table["id"].isin(var.index)].drop(
            columns="feature_type", errors="ignore"
        )
    else:
        table = table[[key for key in keys if key in table]].rename(columns={"id": "grna"})
    if any(as_text(table[key]).any() for key in keys[1:] if key in table):
        set_targets(mdata, table)
    else:
        logger.warning("Found no targets for the guides. Add them with `gs.pp.set_targets`, or test single guides.")


def _name_samples(paths: Sequence[PathLike]) -> dict[str, PathLike]:
    """The last part of the paths that tells them all apart, or else all parts that differ."""
    parts = [Path(path).resolve().parts for path in paths]
    for depth in range(1, min(map(len, parts), default=0) + 1):
        if len(set(names := [own[-depth].removesuffix(".h5") for own in parts])) == len(paths):
            return dict(zip(names, paths, strict=True))
    differing = [k for k in range(-min(map(len, parts), default=0), 0) if len({own[k] for own in parts}) > 1]
    if len(set(names := ["_".join(own[k].removesuffix(".h5") for k in differing) for own in parts])) == len(paths) > 0:
        return dict(zip(names, paths, strict=True))
    raise ValueError("The samples cannot be named from their paths. List each once, or pass a dict of name: path.")


def _on_all_features(samples: dict[str, ad.AnnData]) -> tuple[pd.DataFrame, list[Any]]:
    """Runs may each have a guide library of their own, but need the same genes."""
    (first, whole), *_ = samples.items()
    if all(np.array_equal(own.var["gene_ids"], whole.var["gene_ids"]) for own in samples.values()):
        return whole.var, [own.X for own in samples.values()]
    types = {name: np.asarray(own.var.get("feature_types", [GENE_TYPE] * own.n_vars)) for name, own in samples.items()}
    genes = {name: set(own.var["gene_ids"][types[name] == GENE_TYPE]) for name, own in samples.items()}
    if other := next((name for name in samples if genes[name] != genes[first]), None):
        raise ValueError(f"The sample {other!r} has other genes than {first!r}. Count all with one transcriptome.")
    var = pd.concat([own.var for own in samples.values()]).fillna("")
    var = var[~var.duplicated(list(var.columns.intersection(["gene_ids", "sequence", "target_gene_name"])))]
    if len(twice := var["gene_ids"][var["gene_ids"].duplicated()]):
        raise ValueError(f"The ids {some(twice)} stand for other guides in other runs. Give each guide its own id.")
    places = [pd.Index(var["gene_ids"]).get_indexer(own.var["gene_ids"]) for own in samples.values()]
    moves = (incidence(own[:, None], len(var)).astype(np.float32) for own in places)
    return var, [(own.X @ move).sorted_indices() for own, move in zip(samples.values(), moves, strict=True)]


def _join(samples: dict[str, ad.AnnData]) -> ad.AnnData:
    var, matrices = _on_all_features(samples)
    sizes = [adata.n_obs for adata in samples.values()]
    names = [f"{name}_{barcode}" for name, adata in samples.items() for barcode in adata.obs_names]
    obs = pd.DataFrame({"sample": categorical(np.repeat(np.arange(len(sizes)), sizes), samples)}, names)
    if all("sample" in adata.obs for adata in samples.values()):
        within = [f"{name}_{own}" for name, adata in samples.items() for own in adata.obs["sample"]]
        obs["subsample"] = categorical(*pd.factorize(np.array(within, object)))
    return ad.AnnData(sparse.vstack(matrices, format="csr"), obs, var)


def _find_runs(path: Paths) -> dict[str, dict[str, Path]]:
    is_one = isinstance(path, str | os.PathLike)
    named: Mapping[str, Any] = {"": path} if is_one else path if isinstance(path, Mapping) else _name_samples(path)  # type: ignore[arg-type]
    return {str(name): _find_matrices(Path(own)) for name, own in named.items()}


def read_features(path: Paths) -> ad.AnnData:
    """Those of all kinds, in all runs."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        runs = {name: _read_run(own) for name, own in _find_runs(path).items()}
        return runs[""] if isinstance(path, str | os.PathLike) else _join(runs)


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
        A run's folder, its `outs`, an `.h5` matrix or an mtx folder. For several samples, a list of those, or a
        dict from sample name to path.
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
        _add_targets(mdata, [matrix for own in _find_runs(path).values() for matrix in own.values()])
    return mdata
