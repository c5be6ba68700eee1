"""The columns of a `var` or of a user's table that say where each row lies. They count from 0, as a BED file does."""

import re
import unicodedata

import numpy as np
import pandas as pd

from .._messages import some
from .._types import Marks
from ._chromosomes import usual_chromosomes
from ._guides import as_text

#: What `pp.set_positions` writes has this prefix. It leaves a user's own columns alone, and they are then not read.
SET_PREFIX = "locus_"
PLACE = ["chrom", "start", "end"]
GENE_PLACE = [*PLACE, "strand", "tss"]
CHROMOSOME = ("chr", "chrom", "chromosome", "seqname", "seqnames")
#: Columns that give one base, and not the start of an interval.
POINT = ("tss", "position")
#: An element's column comes before a guide's.
PREFIXES = ("intended_target_", "target_", "gene_", "guide_", "grna_", "")
_THOUSANDS = re.compile(r"\d{1,3}([,. ']\d{3})+")
_MISSING = ("", "na", "n/a", "nan", "none", "null", ".", "-")
_STRANDS = dict.fromkeys(("+", "1", "+1", "1.0", "plus", "forward"), "+")
_STRANDS |= dict.fromkeys(("-", "−", "–", "-1", "−1", "-1.0", "minus", "reverse"), "-")


def _find_column(table: pd.DataFrame, *names: str) -> pd.Series | None:
    """The column that has one of these names, in any case."""
    by_lower_case = {str(column).lower(): column for column in table}
    prefixes = (SET_PREFIX,) if f"{SET_PREFIX}chrom" in table else PREFIXES
    for prefix in prefixes:
        for name in names:
            if prefix + name in by_lower_case:
                return table[by_lower_case[prefix + name]].astype(object)
    return None


def has_position_columns(table: pd.DataFrame) -> bool:
    return _find_column(table, *CHROMOSOME) is not None and _find_column(table, *POINT, "start") is not None


def is_position_column(name: object) -> bool:
    return str(name).lower() in {prefix + word for prefix in PREFIXES for word in (*POINT, "start", "end")}


def _without_thousands_marks(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip()
    return re.sub(r"\D", "", text) if _THOUSANDS.fullmatch(text) else text


def read_positions(values: pd.Series) -> tuple[pd.Series, Marks]:
    """Numbers of bases, with or without marks between the thousands, and which values are neither that nor missing."""
    texts = pd.Series([_without_thousands_marks(text) for text in as_text(values)], index=values.index, dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    is_readable = np.isfinite(numbers) | texts.str.lower().isin(_MISSING)
    return numbers, ~is_readable.to_numpy()


def _bases(values: pd.Series, kind: str) -> pd.Series:
    numbers, unreadable = read_positions(values)
    if unreadable.any():
        raise ValueError(
            f"The {kind}s' column {values.name!r} has values that are no position: {some(values[unreadable], 3)}. "
            "Write them as numbers of bases, or leave them empty."
        )
    return numbers


def start_sites(start: pd.Series, end: pd.Series, strand: pd.Series) -> pd.Series:
    """Each gene's first base. On the minus strand that is the last of its interval."""
    return start.mask(strand == "-", end - 1)


def _strands(table: pd.DataFrame) -> pd.Series:
    column = _find_column(table, "strand")
    texts = [""] * len(table) if column is None else as_text(column)
    return pd.Series([_STRANDS.get(text.strip().lower(), np.nan) for text in texts], dtype=object)


def loci(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Each row's `chrom`, `start`, `end`, `strand` and `tss`, or NaN. `kind` is `"gene"`, or what else the rows are."""
    table = table.reset_index(drop=True)
    chromosome = _find_column(table, *CHROMOSOME)
    first = _find_column(table, *POINT, "start")
    if chromosome is None or first is None:
        return pd.DataFrame(np.nan, table.index, GENE_PLACE).astype({"chrom": object, "strand": object})
    left, right = _find_column(table, "start"), _find_column(table, "end")
    is_point = left is None or left.name != first.name

    given = _bases(first, kind)
    start, end, strand = given, given + 1, _strands(table)
    # A gene has a body beside its start site, but a guide's one base is all that counts of it.
    if left is not None and right is not None and (kind == "gene" or not is_point):
        edges = pd.DataFrame({"left": _bases(left, kind), "right": _bases(right, kind)})
        start = edges.min(axis=1).fillna(given)
        end = np.maximum(edges.max(axis=1).fillna(given), start + 1)
        # Some tables show the minus strand by giving the far end first.
        strand = strand.mask(strand.isna() & (edges["left"] > edges["right"]), "-")
        if kind == "gene" and not is_point:
            # Without its end, a gene on the minus strand has no known start site.
            given = given.mask((strand == "-") & edges["right"].isna())
    tss = given if is_point else start_sites(start, end, strand)

    places = pd.DataFrame(
        {"chrom": usual_chromosomes(chromosome), "start": start, "end": end, "strand": strand, "tss": tss}
    )
    is_placed = places["chrom"].notna() & given.notna()
    places = places[is_placed].reindex(table.index)

    # IGVF's columns for the elements may be blank where those for the guides are not.
    others = table.drop(columns=[column.name for column in (chromosome, first, right) if column is not None])
    if has_position_columns(others) and not str(chromosome.name).startswith(SET_PREFIX):
        return pd.concat([places[is_placed], loci(others, kind)[~is_placed]]).sort_index()
    return places
