"""A stored result of every target against every gene."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._estimator._packing import answered, filler, unpacked
from .._statistics._significance import adjust
from .._types import Array, Fields, Indices, Marks
from ._columns import LINE_COLUMNS, fit_columns
from ._entries import read_params, restored, storable
from ._migrate import stored_options

#: Rows that are made at a time.
_BLOCK = 500_000


class Matrices:
    """Arrays of lines × genes, and rows made from them on demand."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        self.genes = np.asarray(entry["genes"], object)
        lines = restored(entry["targets"])
        #: What each row of the arrays stands for.
        self.lines = {name: lines[name].to_numpy(object) for name in LINE_COLUMNS if name in lines}
        self.targets = self.lines["target"]
        self.shape = len(self.targets), len(self.genes)
        self._named: Fields = dict(entry["matrices"])
        if "p_difference" in self._named:
            self._named["adj_p_difference"] = adjust(self._named["p_difference"])
        self._options, self._whole = stored_options(read_params(entry)), dict[str, Array]()

    @cached_property
    def _kept(self) -> Marks:
        return answered(self._named["status"], len(set(self.lines.get("group", [""]))))

    @cached_property
    def _places(self) -> Indices:
        """Genes × lines: where a pair is in the packed fields, from 1."""
        return np.cumsum(self._kept, dtype=np.min_scalar_type(self._kept.size)).reshape(self._kept.shape)

    def field(self, name: str) -> Array:
        """Lines × genes."""
        if name not in self._whole:
            self._whole[name] = unpacked(self._named, name, self._kept)
        return self._whole[name]

    def like_z(self, values: Array) -> Array:
        """A value for each pair, in the form that `z` is stored in."""
        values = values.reshape(self.shape)
        return values if self._named["z"].ndim == 2 else values.T[self._kept]

    def rows(self, targets: Indices, genes: Indices) -> pd.DataFrame:
        """The table of effects for the pairs at these positions."""
        named = {name: self.field(name)[targets, genes] for name, own in self._named.items() if own.ndim == 2}
        if packed := [name for name in self._named if name not in named]:
            kept = self._kept[genes, targets]
            places = self._places[genes[kept], targets[kept]] - 1
            for name in packed:
                named[name] = filler(self._named, name)[targets, 0]
                named[name][kept] = self._named[name][places]
        lines = {name: values[targets] for name, values in self.lines.items()}
        columns = fit_columns(self.genes[genes], lines, named, self._options)
        return restored(storable(columns | {"type": np.full(len(genes), "trans", object)}))

    def select(self, targets: Indices | None, genes: Indices | None, fdr: float | None) -> tuple[Indices, Indices]:
        """The positions of the pairs of these targets and genes, None being all, that are discoveries at `fdr`."""
        down, across = (
            np.arange(n) if own is None else own for own, n in zip((targets, genes), self.shape, strict=True)
        )
        if fdr is None:
            return np.repeat(down, len(across)), np.tile(across, len(down))
        adjusted = self.field("adj_p_value")
        found = np.nonzero((adjusted if targets is None and genes is None else adjusted[np.ix_(down, across)]) <= fdr)
        return down[found[0]], across[found[1]]

    def blocks(self) -> Iterator[Indices]:
        """Runs of targets whose rows fit in memory."""
        step = max(_BLOCK // self.shape[1], 1)
        return (np.arange(start, min(start + step, self.shape[0])) for start in range(0, self.shape[0], step))
