"""Gene sets in the layouts that people have them in, each turned into a row for every gene of every set."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._messages import logger, some
from .._types import Array, Floats
from ._guides import as_text
from ._table_columns import find_columns, report_column, unclear_column
from ._tables import (
    MissingColumnsError,
    as_frame,
    clean_cell,
    column_name,
    frame_of_rows,
    headed,
    is_numbers,
    missing_column,
    read_rows,
    read_text,
    source_name,
)
from ._vocabulary import Vocabulary

_WHAT = "gene sets"
#: In decoupler's tables, the source is the set and the target is the gene.
_HEADERS = {
    "set": ("source", "gene_set", "geneset", "set", "pathway", "term", "gs_name", "program"),
    "gene": ("target", "gene", "genesymbol", "gene_symbol", "symbol", "gene_name", "gene_id", "genes"),
}
_WEIGHT_HEADERS = ("weight", "mor")
#: Enrichr's `STAT1,1.0`.
_WEIGHTED = re.compile(r"([^,]+),(-?\d*\.?\d+(?:[eE][-+]?\d+)?)")
_JOINERS = re.compile(r"\s*[,;/|]\s*")
#: What R and pandas fill a short column with, and what stands for no description.
_FILLERS = ("", "NA", "na", "NaN", "nan")


def _table(sets: Iterable[str], genes: Iterable[str], weights: Any = 1.0) -> pd.DataFrame:
    return pd.DataFrame({"set": list(sets), "gene": list(genes)}, dtype=object).assign(weight=weights)


def _from_mapping(sets: Mapping[Any, Any]) -> pd.DataFrame:
    """A set is one gene, several, or a mapping from genes to their weights. An empty set keeps a blank row."""
    rows = []
    for name, members in sets.items():
        genes = [members] if isinstance(members, str) else members
        weights = genes if isinstance(genes, Mapping) else dict.fromkeys(genes, 1.0)
        rows += [(str(name), str(gene), weight) for gene, weight in (weights or {"": 1.0}).items()]
    table = pd.DataFrame(rows, columns=["set", "gene", "weight"])
    return table.assign(weight=_read_weights(table["weight"]))


def _read_weights(column: pd.Series) -> Floats:
    """The weights may have decimal commas and typographic minus signs."""
    text = column.astype(str).replace({",": ".", "−": "-"}, regex=True)
    weights = pd.to_numeric(text, errors="coerce").to_numpy(float)
    is_unreadable = ~np.isfinite(weights)
    if is_unreadable.any():
        raise ValueError(f"The gene sets' weights must be numbers, not {some(text[is_unreadable].unique())}.")
    return weights


def _members(cell: str) -> list[tuple[str, float]]:
    """The genes and weights of a cell, which may hold a gene, a gene with its weight, or a list."""
    if weighted := _WEIGHTED.fullmatch(cell):
        return [(weighted[1], float(weighted[2]))]
    parts = [part for part in _JOINERS.split(cell) if part]
    is_list = parts and not any(" " in part for part in parts)
    return [(part, 1.0) for part in parts] if is_list else [(cell, 1.0)]


def _of_cells(genes: Vocabulary) -> Vocabulary:
    """The vocabulary in which a cell is known if one of its members is."""

    def find(cells: Iterable[str]) -> Array:
        listed = list(cells)
        members = [[cell, *(gene for gene, _ in _members(cell))] for cell in listed]
        numbers = genes.find([gene for of_cell in members for gene in of_cell])
        starts = np.cumsum([0, *map(len, members)])[:-1]
        return np.maximum.reduceat(numbers, starts) if listed else numbers

    return Vocabulary(names=genes.names, find=find)


def _unpacked(table: pd.DataFrame, genes: Vocabulary) -> pd.DataFrame:
    """A row for each member of each cell that is not itself a gene's name."""
    cells = table["gene"].unique()
    packed = {cell: _members(cell) for cell in cells[genes.find(cells) < 0] if _JOINERS.search(cell)}
    if not packed:
        return table
    rows = [
        (name, gene, weight * own_weight)
        for name, cell, weight in table.itertuples(index=False)
        for gene, own_weight in packed.get(cell, [(cell, 1.0)])
    ]
    return pd.DataFrame(rows, columns=table.columns)


def _numbered_repeats(names: list[str]) -> list[str]:
    """The names, with a number after each that was used before."""
    used = set(names)
    n_seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        n_seen[name] += 1
        numbered = name if n_seen[name] == 1 else f"{name} ({n_seen[name]})"
        while numbered != name and numbered in used:
            numbered += "_"
        distinct.append(numbered)
    repeated = [name for name, count in n_seen.items() if count > 1]
    if repeated:
        logger.warning(f"Several gene sets are called {some(repeated)}. They are kept apart, with a number.")
    return distinct


def _from_lists(names: list[str], lists: list[list[str]]) -> pd.DataFrame:
    """A set that is given twice with the same genes counts once."""
    filled = ([cell for cell in cells if cell not in _FILLERS] or [""] for cells in lists)
    sets = list(dict.fromkeys(zip(names, map(tuple, filled), strict=True)))
    names = _numbered_repeats([name for name, _ in sets])
    sizes = [len(cells) for _, cells in sets]
    return _table(np.repeat(np.array(names, object), sizes), (cell for _, cells in sets for cell in cells))


def _from_lines(rows: list[list[str]], cells: Vocabulary, source: str) -> pd.DataFrame:
    """Each line has a set's name, a description unless a gene stands there, and its genes."""
    rows = [row for row in rows if any(row[1:])]
    if not all(row[0] for row in rows):
        raise ValueError(f"{source} has genes without a set. Name the set in each of its rows, or only in its first.")
    seconds = [row[1] for row in rows]
    is_gene = (cells.find(seconds) >= 0) & np.array([row[1] not in (row[0], *_FILLERS) for row in rows], bool)
    if is_gene.any():
        logger.warning(
            f"{source} has genes where a set's description belongs, such as {seconds[is_gene.argmax()]!r}. "
            "They count as members."
        )
    # Where most lines have no description, the second field of the others is a gene that the screen lacks.
    is_member = is_gene | (2 * is_gene.sum() > len(rows))
    lists = [row[1:] if counts else row[2:] for row, counts in zip(rows, is_member, strict=True)]
    return _from_lists([row[0] for row in rows], lists)


def _has_a_set_to_a_line(rows: list[list[str]], cells: Vocabulary) -> bool:
    """Whether the rows begin with the sets' names, and no header stands above their genes."""
    rows = [row for row in rows if any(row[1:])]
    names = [row[0] for row in rows]
    if not rows or not all(names) or is_numbers(names):
        return False
    if not any(row[1] for row in rows):
        # Enrichr leaves every description blank.
        return True
    begins_with_genes = bool(cells.known(rows[0][1:]))
    return begins_with_genes and 2 * len(set(names)) > len(names) > 2 * len(cells.known(names))


def _filled_down(names: Array, source: str) -> Array:
    """Merged cells leave a set's name in its first row only. A blank among repeated names belongs to no known set."""
    is_blank = names == ""
    if not is_blank.any():
        return names
    repeats_the_last = (names[1:] == names[:-1]) & ~is_blank[1:]
    if is_blank[0] or repeats_the_last.any():
        raise ValueError(f"{source} has genes without a set. Name the set in each of its rows, or only in its first.")
    return names[~is_blank][np.cumsum(~is_blank) - 1]


def _set_column(frame: pd.DataFrame, others: list[int], source: str) -> int:
    """Of several columns with a set's header, the one with the most names. The others say where a set is from."""
    named = [position for position in headed(frame.columns, _HEADERS["set"]) if position in others]
    candidates = named or [position for position in others if not is_numbers(frame.iloc[:, position])]
    if not candidates:
        raise missing_column(frame, _HEADERS, source)
    if not named and len(candidates) > 1:
        raise unclear_column(frame, candidates, "set", source)
    position = max(candidates, key=lambda own: len(set(as_text(frame.iloc[:, own])) - {""}))
    if len(named) != 1:
        report_column(frame, position, "set", source)
    return position


def _from_weights(frame: pd.DataFrame, genes: Array, positions: list[int]) -> pd.DataFrame:
    """A row for each gene, and a column of weights or of 0 and 1 for each set."""
    names = _numbered_repeats([column_name(frame, position) for position in positions])
    tables = []
    for name, position in zip(names, positions, strict=True):
        text = pd.Series(as_text(frame.iloc[:, position]))
        tables.append(_table([name] * len(genes), genes, _read_weights(text.mask(text.isin(_FILLERS), "0"))))
    return pd.concat(tables, ignore_index=True)


def _has_a_set_to_a_column(frame: pd.DataFrame, cells: Vocabulary) -> bool:
    """Whether each column has a name, and under it a list of names without repeats, and most lists have genes."""
    if headed(frame.columns, _HEADERS["gene"]) or not all(map(str, frame.columns)):
        return False
    lists = [[cell for cell in as_text(column) if cell not in _FILLERS] for _, column in frame.items()]
    if any(is_numbers(own) or 2 * len(set(own)) <= len(own) for own in lists if own):
        return False
    known = cells.known(cell for own in lists for cell in own)
    has_genes = [not known.isdisjoint(own) for own in lists]
    return has_genes[0] and 2 * sum(has_genes) > len(lists)


def _without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    has_row_numbers = frame.shape[1] > 1 and frame.columns[0] in ("", "Unnamed: 0") and is_numbers(frame.iloc[:, 0])
    is_numbered = has_row_numbers and frame.iloc[:, 0].is_unique
    return frame.iloc[:, 1:] if is_numbered else frame


def _from_frame(frame: pd.DataFrame, cells: Vocabulary, source: str) -> pd.DataFrame:
    frame = _without_row_numbers(frame)
    if _has_a_set_to_a_column(frame, cells):
        return _from_lists(list(map(str, frame.columns)), [list(as_text(column)) for _, column in frame.items()])

    gene_position = find_columns(frame, _HEADERS, {"gene": cells}, source)["gene"]
    genes = as_text(frame.iloc[:, gene_position])
    weight_positions = headed(frame.columns, _WEIGHT_HEADERS)[:1]
    others = [position for position in range(frame.shape[1]) if position not in (gene_position, *weight_positions)]
    has_set_header = bool(headed(frame.columns, _HEADERS["set"]))
    if len(others) > 1 and not has_set_header and all(is_numbers(frame.iloc[:, position]) for position in others):
        if not pd.Index(genes).is_unique:
            raise unclear_column(frame, others, "set", source)
        return _from_weights(frame, genes, others)
    names = _filled_down(as_text(frame.iloc[:, _set_column(frame, others, source)]), source)
    weights = _read_weights(frame.iloc[:, weight_positions[0]]) if weight_positions else 1.0
    return _table(names, genes, weights)


def _gmt_rows(path: Path, cells: Vocabulary) -> list[list[str]]:
    """The format has no quoting, so a quote in a description must not join fields. R's quotes round a field go."""
    text = read_text(path)
    if "\t" not in text:
        return read_rows(path, cells.known)
    lines = [line for line in text.splitlines() if not line.startswith("#")]
    return [[clean_cell(field).strip('"') for field in line.split("\t")] for line in lines]


def _from_file(path: Path, cells: Vocabulary) -> pd.DataFrame:
    source = str(path)
    if ".gmt" in map(str.lower, path.suffixes):
        return _from_lines(_gmt_rows(path, cells), cells, source)
    try:
        frame = as_frame(path, _HEADERS, _WHAT)
    except MissingColumnsError:
        rows = read_rows(path, cells.known)
        if not rows:
            raise
        if _has_a_set_to_a_line(rows, cells):
            return _from_lines(rows, cells, source)
        frame = frame_of_rows(path, rows, _HEADERS, cells.known)
    return _from_frame(frame, cells, source)


def read_members(sets: Any, genes: Vocabulary) -> pd.DataFrame:
    """The columns `set`, `gene` and `weight`, with the names as they were given."""
    if isinstance(sets, Mapping):
        return _from_mapping(sets)
    cells = _of_cells(genes)
    if isinstance(sets, str | os.PathLike):
        table = _from_file(Path(sets), cells)
    else:
        table = _from_frame(as_frame(sets, _HEADERS, _WHAT), cells, source_name(sets, _WHAT))
    return _unpacked(table, genes)
