"""Folders of a Matrix Market file and its lists of cells and features."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmread

from .._messages import some

PathLike: TypeAlias = str | os.PathLike[str]


def first_file(folder: Path, *patterns: str) -> Path | None:
    """The one file that matches the first pattern to match any, gzipped or not."""
    for pattern in patterns:
        # On a disk that is not its own, macOS puts `._NAME` beside each file.
        matches = [*folder.glob(pattern), *folder.glob(f"{pattern}.gz")]
        if found := sorted(path for path in matches if not path.name.startswith("._")):
            if len({path.name.removesuffix(".gz") for path in found}) > 1:
                raise ValueError(f"{folder} holds several samples ({some(p.name for p in found)}). Give each a folder.")
            return found[0]
    return None


def need_file(folder: Path, *patterns: str) -> Path:
    if (path := first_file(folder, *patterns)) is None:
        raise FileNotFoundError(f"{folder} has no {patterns[0].lstrip('*')}, gzipped or not.")
    return path


def read_text(path: Path, **options: Any) -> pd.DataFrame:
    """A gene called NA stays text."""
    return pd.read_csv(path, dtype=str, keep_default_na=False, **options)


def annotate(matrix: Any, path: Path, obs: pd.DataFrame, var: pd.DataFrame) -> ad.AnnData:
    if matrix.shape != (len(obs), len(var)):
        raise ValueError(
            f"{path} has {matrix.shape[0]:,} cells and {matrix.shape[1]:,} features, but its folder lists "
            f"{len(obs):,} and {len(var):,}. The files may come from different runs."
        )
    return ad.AnnData(sparse.csr_matrix(matrix, dtype=np.float32), obs.rename_axis(None), var.rename_axis(None))


def read_mtx(path: Path) -> Any:
    try:
        return mmread(path, spmatrix=True)
    except (ValueError, EOFError, OSError) as error:
        raise ValueError(f"{path} is not a whole Matrix Market file ({error}). Copy it again.") from error
