"""A stored result of every target against every gene: arrays of targets × genes, and rows made from them on demand."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._screen._storage import read_params, restored, storable
from .._types import Indices
from ._options import Options
from ._results import LINE_COLUMNS, Fields, effects_columns

_BLOCK = 500_000


def is_matrices(entry: Mapping[str, Any]) -> bool:
    return "matrices" in entry


class Matrices:
    def __init__(self, entry: Mapping[str, Any]) -> None:
        self.genes = np.asarray(entry["genes"], object)
        lines = restored(entry["targets"])
        #: What each row of the arrays stands for.
        self.lines = {name: lines[name].to_numpy(object) for name in LINE_COLUMNS if name in lines}
        self.targets = self.lines["target"]
        self.shape = len(self.targets), len(self.genes)
        #: A field that is the same for all of a target's genes is stored once.
        self.fields: Fields = {name: np.broadcast_to(own, self.shape) for name, own in entry["matrices"].items()}
        self._options = Options.stored(read_params(entry))

    def rows(self, targets: Indices, genes: Indices) -> pd.DataFrame:
        """The table of effects for the pairs at these positions."""
        named = {name: values[targets, genes] for name, values in self.fields.items()}
        lines = {name: values[targets] for name, values in self.lines.items()}
        columns = effects_columns(self.genes[genes], lines, named, self._options)
        return restored(storable(columns | {"type": np.full(len(genes), "trans", object)}))

    def select(self, targets: Indices | None, genes: Indices | None, fdr: float | None) -> tuple[Indices, Indices]:
        """The positions of the pairs of these targets and genes, None being all, that are discoveries at `fdr`."""
        down, across = (
            np.arange(n) if own is None else own for own, n in zip((targets, genes), self.shape, strict=True)
        )
        if fdr is None:
            return np.repeat(down, len(across)), np.tile(across, len(down))
        adjusted = self.fields["adj_p_value"]
        found = np.nonzero((adjusted if targets is None and genes is None else adjusted[np.ix_(down, across)]) <= fdr)
        return down[found[0]], across[found[1]]

    def blocks(self) -> Iterator[Indices]:
        """Runs of targets whose rows fit in memory."""
        step = max(_BLOCK // self.shape[1], 1)
        return (np.arange(start, min(start + step, self.shape[0])) for start in range(0, self.shape[0], step))
