"""Any stored table of effects, whether its pairs were listed or it holds every target against every gene."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._limits import memory_limit
from .._messages import near_matches, quiet_repeat, some
from .._screen._inputs import Inputs
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._pairs import (
    PairsLike,
    find_genes,
    gene_symbols,
    own_or_marked_genes,
    pair_vocabularies,
    positive_controls,
    read_pairs,
)
from .._statistics._significance import adjust, in_log2, signed
from .._statistics._status import Status
from .._types import Array, GroupNames, Indices, Marks, Names
from ._columns import count_controls, whole_cells, with_log2_fold_change
from ._entries import read_params
from ._groups import pick_groups
from ._matrices import Change, Matrices, at_most
from ._migrate import stored_options
from ._stale import read_entry
from ._storable import restored

#: What one row of the table takes while it is made, and the share of the memory that a table may take.
_ROW_BYTES = 700
_MEMORY_SHARE = 0.8
#: The largest p-value whose complement still has a log.
_NEARLY_ONE = 1 - 1e-16


class Places(NamedTuple):
    """For each listed pair, its place among the lines and among the genes."""

    line: Indices
    gene: Indices


def line_names(lines: pd.DataFrame) -> pd.Index:
    """Each target, with its group if it has one."""
    names = lines["target"].astype(str)
    if "group" in lines:
        names = names + " (" + lines["group"].astype(str) + ")"
    return pd.Index(names.to_numpy())


def _with_derived_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A restored table, with the columns that follow from its others and are not stored."""
    if "p_difference" in table and "adj_p_difference" not in table:
        # That a pair's groups repeat its p-value changes nothing in the adjustment.
        adjusted = adjust(table["p_difference"].to_numpy())
        table.insert(table.columns.get_loc("p_difference") + 1, "adj_p_difference", adjusted)
    return with_log2_fold_change(table)


class StoredEffects:
    """A stored result, which is read from `table` if its pairs were listed and from `matrices` if not.

    A pair's position is its row in the whole table, and selected rows keep theirs as the index. A line is a target or,
    with `groupby`, a target in one group. In the table of `tl.phenotypes`, the phenotypes take the place of genes.

    `group` narrows whatever selects rows or lines. Whole columns and matrices keep all groups.
    """

    def __init__(self, data: Any, key: str, made_by: str | None = "tl.glmeiv", *, group: GroupNames = None) -> None:
        self._data = data
        self.key = key
        self.entry = read_entry(data, key, made_by)
        self.params = read_params(self.entry)
        self.alternative: str = self.params.get("alternative", "two-sided")
        self.matrices = Matrices(self.entry) if "matrices" in self.entry else None
        self.table = pd.DataFrame() if self.matrices else _with_derived_columns(restored(self.entry["results"]))
        #: The column that names what a target acts on.
        self.outcome = "phenotype" if self.entry.get("tool") == "tl.phenotypes" else "gene"
        self._picked = None if group is None else pick_groups(self.lines, group, key)

    def __len__(self) -> int:
        return math.prod(self.matrices.shape) if self.matrices else len(self.table)

    @property
    def on_log_link(self) -> bool:
        family, _ = stored_options(self.params).families
        return family.log_link

    def scales(self, positions: Indices | pd.Index | slice) -> Array:
        """What these pairs' estimates are, such as "log_odds_ratio". Genes share a scale, which is given once."""
        if self.outcome == "phenotype":
            return np.asarray(self.table["scale"], object)[positions]
        return np.array(["log_fold_change" if self.on_log_link else "effect"], object)

    # Groups

    @property
    def groups(self) -> list[str]:
        """The picked groups, or else all. A result without groups is refused."""
        return self._picked or pick_groups(self.lines, None, self.key)

    @property
    def has_several_groups(self) -> bool:
        return "group" in self.keys and len(self.groups) > 1

    def in_group(self, label: str) -> str:
        """A figure's label, with the group if there is only one. The names of pairs and lines then leave it out."""
        if "group" not in self.keys or self.has_several_groups:
            return label
        return f"{label}, {self.params['groupby']}: {self.groups[0]}"

    def find_lines(self, target: Names = None) -> Indices | None:
        """The places of these targets' lines in the picked groups. None stands for all."""
        lines = self.find("target", target)
        if self._picked is None:
            return lines
        in_groups = np.flatnonzero(self.lines["group"].isin(self._picked))
        return in_groups if lines is None else np.intersect1d(lines, in_groups)

    @property
    def picked_lines(self) -> Indices | slice:
        lines = self.find_lines()
        return slice(None) if lines is None else lines

    # Lines, genes and their names

    @property
    def keys(self) -> list[str]:
        """The columns that tell the lines apart."""
        return ["target", "group"] if "groupby" in self.params else ["target"]

    @cached_property
    def lines(self) -> pd.DataFrame:
        table = pd.DataFrame(self.matrices.lines) if self.matrices else self.table
        return table[self.keys].drop_duplicates().reset_index(drop=True)

    def names(self, kind: str) -> Array:
        """The genes if `kind` is "gene", and each line's target if it is "target"."""
        if self.matrices:
            return self.matrices.genes if kind == "gene" else self.matrices.targets
        names = self.table[self.outcome].unique() if kind == "gene" else self.lines["target"]
        return np.asarray(names, object)

    @cached_property
    def places(self) -> Places:
        """Only for listed pairs."""
        genes, _ = pd.factorize(self.table[self.outcome])
        return Places(line=self.table.groupby(self.keys, sort=False).ngroup().to_numpy(), gene=genes)

    @property
    def _rna(self) -> Any:
        """None if the object has no gene modality."""
        return getattr(self._data, "mod", {}).get(self.params.get("rna_mod"))

    @cached_property
    def symbols(self) -> dict[str, str]:
        """The symbols of the genes and targets that go by a gene's id: the object's, or else the stored ones."""
        symbols = dict(restored(self.entry["gene_symbols"]).to_numpy()) if "gene_symbols" in self.entry else {}
        if self._rna is None or not (self.matrices or self.outcome in self.table):
            return symbols
        names = list(self.names("gene"))
        if self.matrices or "target" in self.table:
            names.extend(self.names("target"))
        return symbols | gene_symbols(self._rna, names)

    def _symbol(self, name: str) -> str:
        return self.symbols.get(name, name)

    def as_symbols(self, names: Iterable[str]) -> list[str]:
        """Any names, with its symbol for each that is a gene's id."""
        names = list(names)
        symbols = self.symbols if self._rna is None else self.symbols | gene_symbols(self._rna, names)
        return [symbols.get(name, name) for name in names]

    def with_symbols(self, table: pd.DataFrame) -> pd.DataFrame:
        """Some rows, with a column `gene_symbol` if the result's genes go by their ids."""
        if self.outcome != "gene":
            return table
        if not self.symbols or "gene_symbol" in table or self.symbols.keys().isdisjoint(self.names("gene")):
            return table
        return table.assign(gene_symbol=table["gene"].map(self.symbols).fillna(table["gene"]).astype(str))

    def pair_names(self, rows: pd.DataFrame, *, with_group: bool = True) -> list[str]:
        """The names of some pairs, for a figure. Where scales are mixed, a difference says that it is one."""
        pairs = zip(rows["target"], rows[self.outcome], strict=True)
        names = [f"{self._symbol(target)} → {self._symbol(gene)}" for target, gene in pairs]
        if len(set(self.scales(slice(None)))) > 1:
            names = [
                f"{name} ({scale})" if scale == "difference" else name
                for name, scale in zip(names, rows["scale"], strict=True)
            ]
        if with_group and self.has_several_groups:
            names = [f"{name} ({group})" for name, group in zip(names, rows["group"], strict=True)]
        return names

    def shown(self, kind: str) -> Array:
        """The names of the genes, or of the lines, for a figure."""
        names = [self._symbol(name) for name in self.names(kind)]
        if kind == "target" and self.has_several_groups:
            names = [f"{name} ({group})" for name, group in zip(names, self.lines["group"], strict=True)]
        return np.array(names, object)

    def find(self, kind: str, names: Names) -> Indices | None:
        """The places of some genes or targets among `names(kind)`. A symbol finds all that have it."""
        if names is None:
            return None
        wanted = [names] if isinstance(names, str) else list(names)
        known = self.names(kind)
        aliases = {self.symbols[name] for name in known if name in self.symbols} if self.symbols else set()
        present = aliases.union(known)
        if unknown := [name for name in wanted if name not in present]:
            hint = near_matches(str(unknown[0]), [*known, *aliases])
            noun = self.outcome if kind == "gene" else kind
            raise KeyError(f"`uns[{self.key!r}]` has no {noun} {some(unknown)}{hint}.")
        wanted_symbols = aliases.intersection(wanted)
        wanted += [name for name, symbol in self.symbols.items() if symbol in wanted_symbols]
        return np.flatnonzero(pd.Index(known).isin(wanted))

    # Each target's own gene

    def _positive_controls(self) -> dict[str, str]:
        return positive_controls(self._data.uns.get("pairs"), self.table)

    def own_genes(self, modalities: Modalities, library: Library, targets: Array) -> Indices:
        return own_or_marked_genes(modalities, library, targets, self._positive_controls())

    def modalities_and_library(self) -> tuple[Modalities, Library]:
        modalities = Modalities.find(self._data, self.params.get("rna_mod"), self.params.get("grna_mod"))
        modalities = modalities.for_layer(self.params.get("layer"))
        target_key = self.params.get("target_key")
        if target_key not in modalities.grna.var:
            target_key = None
        return modalities, Library.read(modalities, target_key)

    def own_places(self) -> Indices:
        """For each line, its own gene's place among the result's genes, or -1."""
        if self.outcome != "gene":
            raise ValueError(f"`uns[{self.key!r}]` has effects on phenotypes, and this needs effects on genes.")
        targets = self.names("target")
        genes = self.names("gene")
        modalities, library = self.modalities_and_library()
        # The extra last element is what the column -1, of an unknown gene, finds.
        place_of_column = np.full(modalities.rna.n_vars + 1, -1)
        place_of_column[find_genes(modalities.rna, genes, strict=False)] = np.arange(len(genes))
        place_of_column[-1] = -1
        places = place_of_column[self.own_genes(modalities, library, targets)]

        # A gene that the object has lost since the fit is still known by its name or its symbol.
        lost = np.setdiff1d(np.arange(len(genes)), place_of_column)
        place_of_lost = {name: place for place in lost for name in (self._symbol(genes[place]), genes[place])}
        controls = self._positive_controls()
        for line in np.flatnonzero(places < 0):
            target = targets[line]
            gene = controls.get(target, target.removesuffix("_TSS"))
            places[line] = place_of_lost.get(gene, place_of_lost.get(target, -1))
        return places

    def by_line(self) -> Iterator[tuple[Indices, Marks]]:
        """For each line, the positions of its pairs with an estimate, and which of them is of its own gene."""
        own_places = self.own_places()
        is_fitted = self.has_estimate()
        if self.matrices:
            n_genes = len(self.matrices.genes)
            for line, marks in enumerate(is_fitted.reshape(-1, n_genes)):
                genes = np.flatnonzero(marks)
                yield line * n_genes + genes, genes == own_places[line]
            return
        places = self.places
        order = np.flatnonzero(is_fitted)[np.argsort(places.line[is_fitted], kind="stable")]
        starts = np.searchsorted(places.line[order], np.arange(1, len(own_places)))
        for line, positions in enumerate(np.split(order, starts)):
            yield positions, places.gene[positions] == own_places[line]

    def best_p_values(self) -> Array:
        """For each line, its smallest two-sided p-value beyond its own gene, allowing for its n genes.

        That is Šidák's 1 − (1 − p)ⁿ. A line without such a gene has NaN.
        """
        z = self.column("z")
        largest = []
        n_genes = []
        for positions, is_own_gene in self.by_line():
            others = positions[~is_own_gene]
            largest.append(np.abs(z[others]).max(initial=0))
            n_genes.append(len(others) or np.nan)
        p = np.minimum(2 * ndtr(-np.array(largest)), _NEARLY_ONE)
        return -np.expm1(np.array(n_genes) * np.log1p(-p))

    # Whole columns

    def has(self, name: str) -> bool:
        return name in (self.entry["matrices"] if self.matrices else self.table)

    def column(self, name: str, change: Change = np.asarray) -> Array:
        """A field of every pair, such as `estimate`, `std_error`, `z` or `adj_p_value`, after any `change`."""
        if self.matrices:
            return self.matrices.field(name, change=change).ravel()
        return change(self.table[name].to_numpy())

    def has_estimate(self) -> Marks:
        return self.column("z", np.isfinite)

    def is_discovery(self, fdr: float) -> Marks:
        return self.column("adj_p_value", at_most(fdr))

    def discovery_matrix(self, fdr: float) -> Marks:
        return self.matrix("adj_p_value", change=at_most(fdr))

    def unordered(self, name: str, positions: Indices | slice = slice(None)) -> Array:
        """The values of a `column` at these `positions`, for counting or drawing.

        They may come in another order, and without the pairs that have no estimate. All fields agree in that.
        """
        if self.matrices and isinstance(positions, slice):
            return self.matrices.as_stored(name)
        return self._values_at(name, positions)

    def _values_at(self, name: str, positions: Indices | slice) -> Array:
        if self.matrices is None or isinstance(positions, slice):
            return self.column(name)[positions]
        return self.matrices.values_at(name, positions)

    def matrix(self, name: str, genes: Indices | None = None, change: Change = np.asarray) -> Array:
        """A `column` as lines × genes, or some of those, with NaN for the pairs that were not asked for."""
        if self.matrices:
            return self.matrices.field(name, genes, change)
        if self.table.duplicated([self.outcome, *self.keys]).any():
            raise ValueError(f"`uns[{self.key!r}]` has several rows for a pair, so it makes no matrix.")
        values = np.full((len(self.names("target")), len(self.names("gene"))), np.nan)
        values[self.places.line, self.places.gene] = self.column(name)
        return change(values if genes is None else values[:, genes])

    def statuses(self) -> pd.Series:
        """How many pairs have each status."""
        if self.matrices is None:
            return self.table["status"].value_counts()
        codes = self.matrices.field("status")
        counts = pd.Series({status.label: np.count_nonzero(codes == status.value) for status in Status})
        return counts[counts > 0].sort_values(ascending=False)

    # Rows

    def at(self, positions: Indices) -> pd.DataFrame:
        if self.matrices is None:
            return self.table.iloc[positions]
        if len(positions) * _ROW_BYTES > _MEMORY_SHARE * memory_limit():
            raise ValueError(
                f"A table of {len(positions):,} pairs would not fit in memory. Select rows with `gene=`, `target=` or "
                "`fdr=`, use `gs.get.effect_matrix`, or save them all with `gs.io.write_effects`."
            )
        return self.matrices.rows(positions)

    def select(self, gene: Names = None, target: Names = None, fdr: float | None = None) -> pd.DataFrame:
        """The rows of these genes and targets whose adjusted p-value is at most `fdr`. None stands for all."""
        genes = self.find("gene", gene)
        lines = self.find_lines(target)
        if self.matrices is not None:
            return self.at(self.matrices.select(lines, genes, fdr))
        table = self.table
        if fdr is not None:
            table = table[table["adj_p_value"] <= fdr]
        if genes is not None:
            table = table[table[self.outcome].isin(self.names("gene")[genes])]
        if lines is not None:
            table = table[table["target"].isin(self.names("target")[lines])]
        if self._picked is not None:
            table = table[table["group"].isin(self._picked)]
        return table

    def pair(self, gene: str, target: str) -> pd.DataFrame:
        """One pair's row, or its row in each group."""
        with suppress(KeyError):
            rows = self.select(gene, target)
            if len(rows):
                return rows
        gene_hint = near_matches(gene, self.names("gene"))
        target_hint = near_matches(target, self.names("target"))
        raise KeyError(f"`uns[{self.key!r}]` has no pair of {gene!r}{gene_hint} and {target!r}{target_hint}.")

    def read_pairs(self, pairs: PairsLike) -> pd.DataFrame:
        """A user's table of pairs, read as a fit reads it."""
        if self.outcome == "phenotype":
            return read_pairs(pairs.rename(columns={"phenotype": "gene"}) if isinstance(pairs, pd.DataFrame) else pairs)
        return read_pairs(pairs, None if self._rna is None else pair_vocabularies(*self.modalities_and_library()))

    def of_pairs(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """The rows of those of the pairs that the result has, in every group. Listed pairs give their whole table."""
        if self.matrices is None:
            return self.table
        wanted = pairs[["gene", "target"]].drop_duplicates().merge(self.lines.reset_index(names="line"), on="target")
        genes = pd.Index(self.matrices.genes).get_indexer(wanted["gene"])
        positions = wanted["line"].to_numpy() * len(self.matrices.genes) + genes
        return self.at(positions[genes >= 0])

    def positions(self, gene: Names = None, target: Names = None) -> Indices | slice:
        """Where the selected rows are in a `column`."""
        if gene is None and target is None and self._picked is None:
            return slice(None)
        if self.matrices is None:
            return self.select(gene, target).index.to_numpy()
        return self.matrices.select(self.find_lines(target), self.find("gene", gene), fdr=None)

    def n_selected(self, gene: Names = None, target: Names = None) -> int:
        selected = self.positions(gene, target)
        return len(self if isinstance(selected, slice) else selected)

    def strongest(self, n: int, gene: Names = None, target: Names = None) -> pd.DataFrame:
        """The `n` most significant of the selected rows, in that order."""
        selected = self.positions(gene, target)
        strength = signed(self.unordered("z", selected), self.alternative)
        strength = strength[~np.isnan(strength)]
        if n < len(strength):
            strength.partition(-n - 1)
            runner_up = strength[-n - 1]
            is_strong = self.column("z", lambda z: signed(z, self.alternative) >= runner_up)
            is_top = is_strong[selected]
        else:
            is_top = np.ones(self.n_selected(gene, target), bool)
        top = np.flatnonzero(is_top) if isinstance(selected, slice) else selected[is_top]
        # A missing value is sorted last.
        order = np.argsort(-signed(self._values_at("z", top), self.alternative), kind="stable")
        return self.at(top[order[:n]])

    def blocks(self, fdr: float | None = None) -> Iterator[pd.DataFrame]:
        """All rows, or the discoveries, a bounded number at a time."""
        if self.matrices is None:
            yield self.with_symbols(self.select(fdr=fdr))
            return
        picked = self.find_lines()
        for block in self.matrices.blocks():
            lines = block if picked is None else np.intersect1d(block, picked)
            yield self.with_symbols(self.at(self.matrices.select(lines, None, fdr)))

    # The brief table

    @cached_property
    def _mean_expression(self) -> pd.Series:
        """Each gene's UMIs a cell, from the object's counts. It is NaN for a gene that the object has lost."""
        with quiet_repeat():
            inputs = Inputs(self._data, stored_options(self.params, self._data))
        genes = self.names("gene")
        # A lost gene has the column -1, and so the NaN.
        means = np.append(inputs.genes.totals.column_sums / inputs.genes.shape[0], np.nan)
        return pd.Series(means[find_genes(inputs.modalities.rna, genes, strict=False)], genes)

    def _brief_effects(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        """The estimate, its interval and any shrunken estimate, in log₂ if they are logs."""
        in_log2_as = {
            "estimate": "log2_fold_change",
            "ci_low": "log2_fold_change_low",
            "ci_high": "log2_fold_change_high",
        }
        if "lfsr" in rows:
            in_log2_as["shrunk_estimate"] = "shrunk_log2_fold_change"
        if self.on_log_link:
            return {new_name: in_log2(rows[name]) for name, new_name in in_log2_as.items()}
        return {name: rows[name] for name in in_log2_as}

    def brief(self, rows: pd.DataFrame) -> pd.DataFrame:
        """What a collaborator needs of some rows."""
        rows = self.with_symbols(rows)
        return pd.DataFrame(
            {
                **{name: rows[name] for name in (*self.keys, "gene", "gene_symbol") if name in rows},
                **{name: rows[name] for name in ("type", "distance") if name in rows},
                "mean_expression": self._mean_expression.reindex(rows["gene"]).to_numpy(),
                **self._brief_effects(rows),
                **{name: rows[name] for name in ("p_value", "adj_p_value", "lfsr") if name in rows},
                "n_perturbed": whole_cells(rows["n_perturbed"]),
                "n_controls": count_controls(rows["n_cells"], rows["n_perturbed"]),
                "status": rows["status"],
            }
        )
