"""A stored result of every target against every gene."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._estimator._adjustment import OTHER_GENES, OWN_GENES
from .._estimator._effects import Effects
from .._estimator._packing import Packing, filler
from .._statistics._significance import adjust
from .._types import Array, Fields, Indices, Marks
from ._columns import LINE_KEYS, RESPONDER_COLUMNS, fit_columns
from ._entries import read_params
from ._migrate import stored_options
from ._storable import restored, storable

#: A function that treats each value by itself.
Change = Callable[[Array], Array]
#: How many rows of the table are made at a time.
_BLOCK = 500_000
_EFFECT_FIELDS = frozenset(field.name for field in fields(Effects))


def at_most(limit: float) -> Change:
    return lambda values: values <= limit


class Matrices:
    """Arrays of lines × genes, which may be packed, and rows of the table that are made from them on demand.

    A pair's position is its row in the whole table, which goes line by line.
    """

    def __init__(self, entry: Mapping[str, Any]) -> None:
        lines = restored(entry["targets"])
        #: What each row of the arrays stands for.
        self.lines = {name: lines[name].to_numpy(object) for name in (*LINE_KEYS, *RESPONDER_COLUMNS) if name in lines}
        self.targets = self.lines["target"]
        self.genes = np.asarray(entry["genes"], object)
        self.shape = len(self.targets), len(self.genes)
        self._options = stored_options(read_params(entry))
        self._stored: Fields = dict(entry["matrices"])
        if "p_difference" in self._stored:
            self._stored["adj_p_difference"] = adjust(self._stored["p_difference"])
        self._discoveries: dict[float, Marks] = {}

    @cached_property
    def _packing(self) -> Packing:
        n_groups = len(set(self.lines["group"])) if "group" in self.lines else 1
        return Packing(self._stored["status"], n_groups)

    def field(self, name: str, genes: Indices | None = None, change: Change = np.asarray) -> Array:
        """One field as lines × genes, or some of those. A `change` of its values comes first, which spares memory."""
        stored = change(self._stored[name])
        if stored.ndim == 2:
            whole = np.broadcast_to(stored, self.shape)
            return whole if genes is None else whole[:, genes]
        genes = np.arange(len(self.genes)) if genes is None else genes
        return self._packing.unpacked(stored, change(filler(self._stored, name)), genes)

    def discoveries(self, fdr: float) -> Marks:
        if fdr not in self._discoveries:
            self._discoveries[fdr] = self.field("adj_p_value", change=at_most(fdr))
        return self._discoveries[fdr]

    def as_stored(self, name: str) -> Array:
        """A field that has a value for each pair, as a vector that needs no memory of its own."""
        return self._stored[name].ravel()

    def in_stored_form(self, values: Array) -> Array:
        """A value for each pair, packed if the fit's fields are."""
        values = values.reshape(self.shape)
        is_packed = self._stored["z"].ndim == 1
        return values.T[self._packing.is_kept] if is_packed else values

    def values_at(self, name: str, positions: Indices) -> Array:
        """One field's values for some pairs. A packed field is not unpacked for them."""
        return self._fields_at([name], positions)[name]

    def _fields_at(self, names: Collection[str], positions: Indices) -> Fields:
        lines, genes = np.divmod(positions, len(self.genes))
        packed = [name for name in names if self._stored[name].ndim == 1]
        picked = {name: self.field(name)[lines, genes] for name in names if name not in packed}
        if packed:
            is_answered = self._packing.is_kept[genes, lines]
            places = self._packing.places(lines[is_answered], genes[is_answered])
            for name in packed:
                picked[name] = filler(self._stored, name)[lines, 0]
                picked[name][is_answered] = self._stored[name][places]
        return {name: values.astype(float, copy=False) for name, values in picked.items()}

    def rows(self, positions: Indices) -> pd.DataFrame:
        """The table of effects for the pairs at these positions."""
        lines, genes = np.divmod(positions, len(self.genes))
        picked = self._fields_at(self._stored, positions)
        fitted: dict[str, Any] = {name: values for name, values in picked.items() if name in _EFFECT_FIELDS}
        added = {name: values for name, values in picked.items() if name not in _EFFECT_FIELDS}
        # Earlier releases had one family, and no weights.
        if "is_own_gene" in picked:
            is_tested = np.isfinite(picked["z"])
            added["adj_family"] = np.array([OTHER_GENES, OWN_GENES, "none"], object)[
                np.where(is_tested, picked["is_own_gene"] == 1, -1)
            ]
            added["adj_weight"] = np.where(is_tested, picked["adj_weight"], np.nan)
        columns = fit_columns(
            genes=self.genes[genes],
            lines={name: values[lines] for name, values in self.lines.items()},
            effects=Effects(**fitted),
            options=self._options,
            added=added,
        )
        columns["type"] = np.full(len(genes), "trans", object)
        return restored(storable(columns)).set_axis(positions)

    def select(self, lines: Indices | None, genes: Indices | None, fdr: float | None) -> Indices:
        """The positions of the pairs of these lines and genes that are discoveries at `fdr`. None stands for all."""
        n_lines, n_genes = self.shape
        is_whole = lines is None and genes is None
        if lines is None:
            lines = np.arange(n_lines)
        if genes is None:
            genes = np.arange(n_genes)
        if fdr is None:
            return (lines[:, None] * n_genes + genes).ravel()
        is_discovery = self.discoveries(fdr)
        if not is_whole:
            is_discovery = is_discovery[np.ix_(lines, genes)]
        in_lines, in_genes = np.nonzero(is_discovery)
        return lines[in_lines] * n_genes + genes[in_genes]

    def blocks(self) -> Iterator[Indices]:
        """Runs of lines whose rows fit in memory."""
        n_lines, n_genes = self.shape
        step = max(_BLOCK // n_genes, 1)
        for start in range(0, n_lines, step):
            yield np.arange(start, min(start + step, n_lines))
