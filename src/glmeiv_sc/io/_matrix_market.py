"""Folders of a Matrix Market file and its lists of cells and features."""

import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmread

from .._messages import some
from .._runtime._protected import note_input

PathLike: TypeAlias = str | os.PathLike[str]


def first_file(folder: Path, *patterns: str) -> Path | None:
    """The one file, gzipped or not, of the first pattern that matches any."""
    for pattern in patterns:
        matches = [*folder.glob(pattern), *folder.glob(f"{pattern}.gz")]
        # On a disk that is not its own, macOS puts `._NAME` beside each file.
        files = sorted(path for path in matches if not path.name.startswith("._"))
        if len({path.name.removesuffix(".gz") for path in files}) > 1:
            names = some(path.name for path in files)
            raise ValueError(f"{folder} holds several samples ({names}). Give each a folder, or name the .mtx files.")
        if files:
            return files[0]
    return None


def need_file(folder: Path, *patterns: str) -> Path:
    path = first_file(folder, *patterns)
    if path is None:
        raise FileNotFoundError(f"{folder} has no {patterns[0].lstrip('*')}, gzipped or not.")
    return path


def is_mtx(path: Path) -> bool:
    return path.name.removesuffix(".gz").endswith(".mtx")


def _sample_of(path: Path) -> list[str]:
    """The words of a file's name, without the last that says which of a sample's three files it is."""
    words = re.split(r"[._-]+", re.sub(r"(.*)(matrix|counts|barcodes|features|genes)", r"\1", path.name))
    return [word for word in words if word not in ("", "mtx", "tsv", "txt", "gz")]


def companion(matrix: Path, *kinds: str) -> Path:
    """The list of cells or features that goes with a matrix. GEO puts all samples' files in one folder."""
    for kind in kinds:
        lists = sorted(path for path in matrix.parent.glob(f"*{kind}*") if {".tsv", ".txt"} & set(path.suffixes))
        own = [path for path in lists if _sample_of(path) == _sample_of(matrix) and not path.name.startswith("._")]
        if own:
            return own[0]
    return need_file(matrix.parent, *(f"*{kind}.tsv" for kind in kinds))


def read_text(path: Path, **options: Any) -> pd.DataFrame:
    """Read every cell as text, so that a gene called NA is kept."""
    note_input(path)
    return pd.read_csv(path, dtype=str, keep_default_na=False, **options)


def annotate(matrix: Any, path: Path, obs: pd.DataFrame, var: pd.DataFrame) -> ad.AnnData:
    if matrix.shape != (len(obs), len(var)):
        raise ValueError(
            f"{path} has {matrix.shape[0]:,} cells and {matrix.shape[1]:,} features, but its folder lists "
            f"{len(obs):,} and {len(var):,}. The files may come from different runs."
        )
    counts = sparse.csr_matrix(matrix, dtype=np.float32)
    return ad.AnnData(counts, obs=obs.rename_axis(None), var=var.rename_axis(None))


def read_mtx(path: Path) -> Any:
    try:
        return mmread(path, spmatrix=True)
    except (ValueError, EOFError, OSError) as error:
        raise ValueError(f"{path} is not a whole Matrix Market file ({error}). Copy it again.") from error
