"""A stored result of every target against every gene."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._estimator._adjustment import OTHER_GENES, OWN_GENES
from .._estimator._effects import Effects
from .._estimator._packing import answered, filler, unpacked
from .._statistics._significance import adjust
from .._types import Array, Fields, Indices, Marks
from ._columns import LINE_KEYS, RESPONDER_COLUMNS, fit_columns
from ._entries import read_params
from ._migrate import stored_options
from ._storable import restored, storable

#: How many rows of the table are made at a time.
_BLOCK = 500_000
_EFFECT_FIELDS = frozenset(field.name for field in fields(Effects))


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
        self._unpacked: Fields = {}

    @cached_property
    def _is_answered(self) -> Marks:
        """Genes × lines: the pairs that a packed field holds."""
        n_groups = len(set(self.lines["group"])) if "group" in self.lines else 1
        return answered(self._stored["status"], n_groups)

    @cached_property
    def _n_answered_so_far(self) -> Indices:
        """Genes × lines. For an answered pair, this is one more than its place in a packed field."""
        is_answered = self._is_answered
        return np.cumsum(is_answered, dtype=np.min_scalar_type(is_answered.size)).reshape(is_answered.shape)

    def field(self, name: str) -> Array:
        """One field as lines × genes."""
        if name not in self._unpacked:
            self._unpacked[name] = unpacked(self._stored, name, self._is_answered)
        return self._unpacked[name]

    def in_stored_form(self, values: Array) -> Array:
        """A value for each pair, packed if the fit's fields are."""
        values = values.reshape(self.shape)
        is_packed = self._stored["z"].ndim == 1
        return values.T[self._is_answered] if is_packed else values

    def _fields_at(self, lines: Indices, genes: Indices) -> Fields:
        """Every field's values for some pairs. No packed field is unpacked for them."""
        packed = [name for name, values in self._stored.items() if values.ndim == 1]
        picked = {name: self.field(name)[lines, genes] for name in self._stored if name not in packed}
        if packed:
            is_answered = self._is_answered[genes, lines]
            places = self._n_answered_so_far[genes[is_answered], lines[is_answered]] - 1
            for name in packed:
                picked[name] = filler(self._stored, name)[lines, 0]
                picked[name][is_answered] = self._stored[name][places]
        return {name: values.astype(float, copy=False) for name, values in picked.items()}

    def rows(self, positions: Indices) -> pd.DataFrame:
        """The table of effects for the pairs at these positions."""
        lines, genes = np.divmod(positions, len(self.genes))
        picked = self._fields_at(lines, genes)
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
        adjusted = self.field("adj_p_value")
        if not is_whole:
            adjusted = adjusted[np.ix_(lines, genes)]
        in_lines, in_genes = np.nonzero(adjusted <= fdr)
        return lines[in_lines] * n_genes + genes[in_genes]

    def blocks(self) -> Iterator[Indices]:
        """Runs of lines whose rows fit in memory."""
        n_lines, n_genes = self.shape
        step = max(_BLOCK // n_genes, 1)
        for start in range(0, n_lines, step):
            yield np.arange(start, min(start + step, n_lines))
