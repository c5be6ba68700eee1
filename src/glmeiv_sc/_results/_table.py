"""Any stored table of effects, whether its pairs were listed or it holds every target against every gene."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._messages import near_matches, quiet_repeat, some
from .._runtime._limits import memory_limit
from .._screen._inputs import Inputs
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._pairs import find_genes, gene_symbols, own_genes
from .._statistics._significance import adjust, in_log2, signed
from .._statistics._status import Status
from .._types import Array, Indices, Marks, Names
from ._entries import read_params, restored
from ._matrices import Matrices
from ._migrate import stored_options, tool_of
from ._stale import read_entry

_ROW_BYTES = 700


def _check_fdr(fdr: float | None) -> None:
    if fdr is not None and not 0 < fdr <= 1:
        raise ValueError(f"`fdr` must be above 0 and at most 1, not {fdr!r}.")


class StoredEffects:
    """Rows keep the number that they have in the whole table. A line is a target or, with groups, a target in one."""

    def __init__(self, data: Any, key: str, made_by: str | None = "tl.glmeiv") -> None:
        self.key, self.entry, self._data = key, read_entry(data, key, made_by), data
        self.params = read_params(self.entry) if "params" in self.entry else {}
        self.alternative: str = self.params.get("alternative", "two-sided")
        self.matrices = Matrices(self.entry) if "matrices" in self.entry else None
        self.table = pd.DataFrame() if self.matrices else restored(self.entry["results"])
        if "p_difference" in self.table and "adj_p_difference" not in self.table:
            # That a pair's groups repeat its p-value changes nothing in the adjustment.
            at = self.table.columns.get_loc("p_difference") + 1
            self.table.insert(at, "adj_p_difference", adjust(self.table["p_difference"].to_numpy()))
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
        targets = self.names("target") if self.matrices or "target" in self.table else ()
        return dict(stored) | gene_symbols(rna, [*self.names("gene"), *targets])

    def declared_genes(self) -> dict[str, str]:
        """Each target's gene in the pairs that are marked as positive controls."""
        declared: dict[str, str] = {}
        for table in (self._data.uns.get("pairs"), self.table):
            if isinstance(table, pd.DataFrame) and {"gene", "target", "type"} <= set(table):
                marked = table[table["type"] == "positive_control"].drop_duplicates("target")
                declared |= dict(zip(marked["target"].astype(str), marked["gene"].astype(str), strict=True))
        return declared

    def own_genes(self, modalities: Modalities, library: Library, targets: Array) -> Indices:
        """The column of the gene that each target is named after or, failing that, of its positive control."""
        columns, declared = own_genes(modalities, library, targets), self.declared_genes()
        marked = find_genes(modalities.rna, [declared.get(name, "") for name in targets], strict=False)
        return np.where(columns >= 0, columns, marked)

    def with_symbols(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self.symbols or "gene_symbol" in table or self.symbols.keys().isdisjoint(self.names("gene")):
            return table
        return table.assign(gene_symbol=table["gene"].map(self.symbols).fillna(table["gene"]).astype(str))

    def own_places(self) -> Indices:
        """For each line, its own gene's place among the result's genes, or -1."""
        params, names, genes = self.params, self.names("target"), self.names("gene")
        modalities = Modalities.find(self._data, params.get("rna_mod"), params.get("grna_mod"))
        modalities = modalities.for_layer(params.get("layer"))
        target_key = params.get("target_key") if params.get("target_key") in modalities.grna.var else None
        library, declared = Library.read(modalities, target_key), self.declared_genes()
        places = np.full(modalities.rna.n_vars + 1, -1)
        places[find_genes(modalities.rna, genes, strict=False)] = np.arange(len(genes))
        places[-1] = -1
        found = places[self.own_genes(modalities, library, names)]
        # The object may have lost the gene since.
        gone = np.setdiff1d(np.arange(len(genes)), places)
        by_name = {own: k for k in gone for own in (self.symbols.get(genes[k]), genes[k])}
        for line in np.flatnonzero(found < 0):
            name = names[line]
            found[line] = by_name.get(declared.get(name, name.removesuffix("_TSS")), by_name.get(name, -1))
        return found

    def by_line(self) -> Iterator[tuple[Indices, Marks]]:
        """For each line, where its pairs with an estimate are in a `column`, and which is of its own gene."""
        own, (down, across), n_genes = self.own_places(), self.places(), len(self.names("gene"))
        is_fitted = np.isfinite(self.column("z"))
        if down is None or across is None:
            for line, genes in enumerate(map(np.flatnonzero, is_fitted.reshape(-1, n_genes))):
                yield genes + line * n_genes, genes == own[line]
            return
        order = np.flatnonzero(is_fitted)[np.argsort(down[is_fitted], kind="stable")]
        for line, rows in enumerate(np.split(order, np.searchsorted(down[order], np.arange(1, len(own))))):
            yield rows, across[rows] == own[line]

    def best_p_values(self) -> Array:
        """For each line, its smallest two-sided p-value beyond its own gene, allowing for how many it has (Šidák)."""
        z, best, sizes = self.column("z"), [], []
        for rows, is_own in self.by_line():
            best.append(np.abs(z[rows[~is_own]]).max(initial=0))
            sizes.append(np.count_nonzero(~is_own) or np.nan)
        p = np.minimum(2 * ndtr(-np.array(best)), 1 - 1e-16)
        return -np.expm1(np.array(sizes) * np.log1p(-p))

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

    def has(self, name: str) -> bool:
        return name in (self.entry["matrices"] if self.matrices else self.table)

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

    @cached_property
    def mean_expression(self) -> pd.Series:
        """Of each gene, in UMIs a cell, from the object's counts. NaN for a gene that it has lost."""
        with quiet_repeat():
            inputs = Inputs(self._data, stored_options(self.params, self._data))
        means = np.r_[inputs.genes.totals.column_sums / inputs.genes.shape[0], np.nan]
        return pd.Series(means[find_genes(inputs.modalities.rna, self.names("gene"), strict=False)], self.names("gene"))

    def brief(self, rows: pd.DataFrame) -> pd.DataFrame:
        """What a collaborator needs of some rows, all in log₂."""
        rows, is_log = self.with_symbols(rows), self.on_log_link
        ends = {"estimate": "", "ci_low": "_low", "ci_high": "_high"}
        scaled = (
            {f"log2_fold_change{end}": in_log2(rows[name]) for name, end in ends.items()} if is_log else rows[[*ends]]
        )
        columns = {name: rows[name] for name in (*self.keys, "gene", "gene_symbol") if name in rows}
        columns |= {"mean_expression": self.mean_expression.reindex(rows["gene"]).to_numpy(), **scaled}
        if "lfsr" in rows:
            shrunk = rows["shrunk_estimate"]
            columns |= {"shrunk_log2_fold_change": in_log2(shrunk)} if is_log else {"shrunk_estimate": shrunk}
        columns |= {name: rows[name] for name in ("p_value", "adj_p_value", "lfsr") if name in rows}
        sizes = {"n_perturbed": rows["n_perturbed"], "n_controls": rows["n_cells"] - rows["n_perturbed"]}
        columns |= {name: own.fillna(0).round().clip(0).astype(int) for name, own in sizes.items()}
        return pd.DataFrame(columns | {"status": rows["status"]})

    def blocks(self, fdr: float | None = None) -> Iterator[pd.DataFrame]:
        """All rows, or the discoveries, a bounded number at a time."""
        _check_fdr(fdr)
        if self.matrices is None:
            yield self.with_symbols(self.select(fdr=fdr))
            return
        for block in self.matrices.blocks():
            down, across = self.matrices.select(block, None, fdr)
            yield self.with_symbols(self.at(down * self.matrices.shape[1] + across))


def line_names(lines: pd.DataFrame) -> pd.Index:
    """Each target, with its group if it has one."""
    names = lines["target"].astype(str) + (" (" + lines["group"].astype(str) + ")" if "group" in lines else "")
    return pd.Index(names.to_numpy())


def stored_rows(data: Any, key: str, tool: str, part: str, fdr: float | None = None, **names: Names) -> pd.DataFrame:
    """Some rows of a tool's table. Each of the `names` is looked for in all columns that begin with its word."""
    _check_fdr(fdr)
    if tool_of(entry := read_entry(data, key, tool, part)) != tool:
        raise KeyError(f"`uns[{key!r}]` is not a result of `gs.{tool}`.")
    table = restored(entry[part])
    rna = getattr(data, "mod", {}).get(entry["params"].get("rna_mod"))
    if "gene" in table and rna is not None and (symbols := gene_symbols(rna, table["gene"].unique())):
        table["gene_symbol"] = table["gene"].map(symbols).fillna(table["gene"])
    kept = np.ones(len(table), bool) if fdr is None or "adj_p_value" not in table else table["adj_p_value"] <= fdr
    for kind, given in names.items():
        if given is not None and len(columns := table.filter(regex=f"^{kind}(_[ab]|_symbol)?$").columns):
            wanted, known = [given] if isinstance(given, str) else list(given), set(table[columns].to_numpy().ravel())
            if unknown := [name for name in wanted if name not in known and tool != "tl.guide_agreement"]:
                raise KeyError(f"`uns[{key!r}]` has no {kind} {some(unknown)}{near_matches(unknown[0], known)}.")
            kept = kept & table[columns].isin(wanted).any(axis=1)
    return table[kept].reset_index(drop=True)
