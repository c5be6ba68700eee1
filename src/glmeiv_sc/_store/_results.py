"""Any stored table of effects, whether its pairs were listed or it holds every target against every gene."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._analysis._packing import answered, filler, unpacked
from .._analysis._records import Fields
from .._analysis._table import LINE_COLUMNS, effects_columns
from .._limits import memory_limit
from .._messages import near_matches, some
from .._screen._pairs import gene_symbols
from .._types import Array, Indices, Marks, Names
from ..model._significance import in_log2, signed
from ..model._status import Status
from ._entries import read_params, restored, storable
from ._older import stored_options
from ._stale import read_entry

_ROW_BYTES = 700
#: Rows of every target against every gene that are made at a time.
_BLOCK = 500_000


def _check_fdr(fdr: float | None) -> None:
    if fdr is not None and not 0 < fdr <= 1:
        raise ValueError(f"`fdr` must be above 0 and at most 1, not {fdr!r}.")


class Matrices:
    """A result of every target against every gene: arrays of lines × genes, and rows made from them on demand."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        self.genes = np.asarray(entry["genes"], object)
        lines = restored(entry["targets"])
        #: What each row of the arrays stands for.
        self.lines = {name: lines[name].to_numpy(object) for name in LINE_COLUMNS if name in lines}
        self.targets = self.lines["target"]
        self.shape = len(self.targets), len(self.genes)
        self._named: Fields = entry["matrices"]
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
        columns = effects_columns(self.genes[genes], lines, named, self._options)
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


class Effects:
    """Rows keep the number that they have in the whole table. A line is a target or, with groups, a target in one."""

    def __init__(self, data: Any, key: str, made_by: str | None = "tl.glmeiv") -> None:
        self.key, self.entry, self._data = key, read_entry(data, key, made_by), data
        self.params = read_params(self.entry) if "params" in self.entry else {}
        self.alternative: str = self.params.get("alternative", "two-sided")
        self.matrices = Matrices(self.entry) if "matrices" in self.entry else None
        self.table = pd.DataFrame() if self.matrices else restored(self.entry["results"])
        if "fold_change" in self.table and "log2_fold_change" not in self.table:
            # The first release did not store it.
            self.table["log2_fold_change"] = in_log2(
                np.log(self.table["fold_change"].mask(self.table["fold_change"] == 0))
            )

    def __len__(self) -> int:
        return math.prod(self.matrices.shape) if self.matrices else len(self.table)

    @property
    def on_log_link(self) -> bool:
        return stored_options(self.params).families[0].log_link

    @property
    def keys(self) -> list[str]:
        """The columns that tell the lines apart."""
        return ["target", "group"] if "groupby" in self.params else ["target"]

    @cached_property
    def lines(self) -> pd.DataFrame:
        table = pd.DataFrame(self.matrices.lines) if self.matrices else self.table
        return table[self.keys].drop_duplicates().reset_index(drop=True)

    @cached_property
    def symbols(self) -> dict[str, str]:
        """The symbols of the genes and targets that go by a gene's id: the object's, or else the stored ones."""
        stored = restored(self.entry["gene_symbols"]).to_numpy() if "gene_symbols" in self.entry else ()
        rna = getattr(self._data, "mod", {}).get(self.params.get("rna_mod"))
        if rna is None or not (self.matrices or "gene" in self.table):
            return dict(stored)
        return dict(stored) | gene_symbols(rna, [*self.names("gene"), *self.names("target")])

    def with_symbols(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self.symbols or "gene_symbol" in table or self.symbols.keys().isdisjoint(self.names("gene")):
            return table
        return table.assign(gene_symbol=table["gene"].map(self.symbols).fillna(table["gene"]).astype(str))

    def pair_names(self, rows: pd.DataFrame) -> list[str]:
        """For a figure."""
        targets, genes = (rows[kind].map(lambda name: self.symbols.get(name, name)) for kind in ("target", "gene"))
        groups = [f" ({group})" for group in rows["group"]] if "group" in self.keys else [""] * len(rows)
        return [f"{target} → {gene}{group}" for target, gene, group in zip(targets, genes, groups, strict=True)]

    def shown(self, kind: str) -> Array:
        """The names of the genes, or of the lines, for a figure."""
        names = [self.symbols.get(name, name) for name in self.names(kind)]
        if kind == "target" and "group" in self.keys:
            names = [f"{name} ({group})" for name, group in zip(names, self.lines["group"], strict=True)]
        return np.array(names, object)

    def column(self, name: str) -> Array:
        """`estimate`, `std_error`, `z` or `adj_p_value` of every pair."""
        return self.matrices.field(name).ravel() if self.matrices else self.table[name].to_numpy()

    def names(self, kind: str) -> Array:
        """The genes, or each line's target."""
        if self.matrices:
            return self.matrices.genes if kind == "gene" else self.matrices.targets
        return np.asarray(self.table["gene"].unique() if kind == "gene" else self.lines["target"], object)

    def places(self) -> tuple[Indices, Indices] | tuple[None, None]:
        """Each listed pair's place among the lines and the genes."""
        if self.matrices:
            return None, None
        return self.table.groupby(self.keys, sort=False).ngroup().to_numpy(), pd.factorize(self.table["gene"])[0]

    def matrix(self, name: str) -> Array:
        """A `column` as targets × genes, with NaN for the pairs that were not asked for."""
        if self.matrices:
            return self.matrices.field(name)
        if self.table.duplicated(["gene", *self.keys]).any():
            raise ValueError(f"`uns[{self.key!r}]` has several rows for a pair, so it makes no matrix.")
        values = np.full((len(self.names("target")), len(self.names("gene"))), np.nan)
        values[self.places()] = self.column(name)
        return values

    def statuses(self) -> pd.Series:
        """How many pairs have each status."""
        if self.matrices is None:
            return self.table["status"].value_counts()
        codes, counts = np.unique(self.matrices.field("status"), return_counts=True)
        return pd.Series(counts, [Status(code).label for code in codes]).sort_values(ascending=False)

    def find(self, kind: str, names: Names) -> Indices | None:
        """The places of some genes or targets among `names(kind)`."""
        if names is None:
            return None
        wanted, known = [names] if isinstance(names, str) else list(names), self.names(kind)
        aliases = {self.symbols[name] for name in known if name in self.symbols} if self.symbols else set()
        present = aliases.union(known)
        if unknown := [name for name in wanted if name not in present]:
            hint = near_matches(str(unknown[0]), [*known, *aliases])
            raise KeyError(f"`uns[{self.key!r}]` has no {kind} {some(unknown)}{hint}.")
        by_symbol = aliases.intersection(wanted)
        wanted += [name for name, symbol in self.symbols.items() if symbol in by_symbol]
        return np.flatnonzero(pd.Index(known).isin(wanted))

    def at(self, positions: Indices) -> pd.DataFrame:
        if self.matrices is None:
            return self.table.iloc[positions]
        if len(positions) * _ROW_BYTES > 0.8 * memory_limit():
            raise ValueError(
                f"A table of {len(positions):,} pairs would not fit in memory. Select rows with `gene=`, `target=` or "
                "`fdr=`, use `gs.get.effect_matrix`, or save them all with `gs.io.write_effects`."
            )
        return self.matrices.rows(*np.divmod(positions, self.matrices.shape[1])).set_axis(positions)

    def select(self, gene: Names = None, target: Names = None, fdr: float | None = None) -> pd.DataFrame:
        _check_fdr(fdr)
        genes, targets = self.find("gene", gene), self.find("target", target)
        if self.matrices is not None:
            down, across = self.matrices.select(targets, genes, fdr)
            return self.at(down * self.matrices.shape[1] + across)
        table = self.table if fdr is None else self.table[self.table["adj_p_value"] <= fdr]
        for kind, places in (("gene", genes), ("target", targets)):
            table = table if places is None else table[table[kind].isin(self.names(kind)[places])]
        return table

    def pair(self, gene: str, target: str) -> pd.DataFrame:
        """Its row, or one for each group."""
        with suppress(KeyError):
            if len(rows := self.select(gene, target)):
                return rows
        hints = [near_matches(name, self.names(kind)) for kind, name in (("gene", gene), ("target", target))]
        raise KeyError(f"`uns[{self.key!r}]` has no pair of {gene!r}{hints[0]} and {target!r}{hints[1]}.")

    def of_pairs(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """The rows of those of the pairs that there are. A list gives all of its own."""
        if self.matrices is None:
            return self.table
        found = pairs[["gene", "target"]].drop_duplicates().merge(self.lines.reset_index(), on="target")
        across = pd.Index(self.names("gene")).get_indexer(found["gene"])
        return self.at((found["index"].to_numpy() * self.matrices.shape[1] + across)[across >= 0])

    def positions(self, gene: Names = None, target: Names = None) -> Indices | slice:
        """Where the selected rows are in a `column`."""
        if gene is None and target is None:
            return slice(None)
        if self.matrices is None:
            return self.select(gene, target).index.to_numpy()
        down, across = self.matrices.select(self.find("target", target), self.find("gene", gene), None)
        return down * self.matrices.shape[1] + across

    def strongest(self, n: int, gene: Names = None, target: Names = None) -> pd.DataFrame:
        """The `n` most significant of the selected rows, in that order."""
        chosen = self.positions(gene, target)
        size = np.nan_to_num(signed(self.column("z")[chosen], self.alternative), nan=-np.inf)
        top = np.argpartition(-size, n)[:n] if n < len(size) else np.arange(len(size))
        top = top[np.lexsort((top, -size[top]))]
        return self.at(top if isinstance(chosen, slice) else chosen[top])

    def blocks(self, fdr: float | None = None) -> Iterator[pd.DataFrame]:
        """All rows, or the discoveries, a bounded number at a time."""
        _check_fdr(fdr)
        if self.matrices is None:
            yield self.with_symbols(self.select(fdr=fdr))
            return
        for block in self.matrices.blocks():
            down, across = self.matrices.select(block, None, fdr)
            yield self.with_symbols(self.at(down * self.matrices.shape[1] + across))
