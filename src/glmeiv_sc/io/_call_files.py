"""Another tool's guide calls, from a file or from one for each lane."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._messages import some
from ._barcodes import Cells
from ._guide_files import Guides, join_lanes, read_guide_table


def _as_labels(guides: Guides) -> pd.Series:
    """Every guide that a file lists for a cell is a call, whatever its UMIs."""
    if isinstance(guides, pd.Series):
        return guides
    rows, columns = guides.X.nonzero()
    names = pd.Series(np.asarray(guides.var_names, object)[columns], index=guides.obs_names[rows])
    return names.groupby(level=0).agg("|".join).reindex(guides.obs_names)


def _lanes(obs: pd.DataFrame, n_files: int) -> list[str]:
    """The lane that each file was given for: the sample in its place, or its number."""
    if n_files == 1:
        return [""]
    samples = obs["sample"].unique() if "sample" in obs else []
    return [str(name) for name in (samples if len(samples) == n_files else range(1, n_files + 1))]


def read_call_files(paths: Sequence[Path], obs: pd.DataFrame, guides: Collection[str]) -> pd.Series:
    """The guides that are called in each cell of `obs`, joined by `|`."""
    cells = Cells(obs)
    parts = [
        _as_labels(read_guide_table(path, cells, guides, lane))
        for path, lane in zip(paths, _lanes(obs, len(paths)), strict=True)
    ]
    covered = cells.lanes[np.concatenate([cells.names.get_indexer(part.index) for part in parts])]
    lacking = cells.names[~np.isin(cells.lanes, covered)]
    if len(lacking):
        raise ValueError(
            f"The calls of {some(map(str, paths), 3)} lack the lanes of {len(lacking):,} cells, such as "
            f"{lacking[0]!r}. List a file of calls for each lane, or compare on the other cells alone."
        )
    return join_lanes(parts, cells)
