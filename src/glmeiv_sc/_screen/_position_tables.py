"""Named intervals from a BED file or from a user's table."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ._guides import as_text
from ._modalities import GENE_SYMBOL_KEYS
from ._position_columns import CHROMOSOME, POINT, PREFIXES, has_position_columns, loci
from ._table_columns import find_key
from ._tables import as_frame, clean_cell, headed, is_text, missing_column, plain_header, read_text, source_name
from ._vocabulary import Vocabulary

PositionsLike: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_BED_PREAMBLE = re.compile(r"#|(track|browser)(\s|$)|\s*$")
_BED_ROW = re.compile(r"[^\s,;]+\s+\d+\s+\d+(\s|$)")
#: BioMart's headers, on its site and in R. It counts from 1.
_BIOMART_STARTS = {"gene_start_(bp)": "start", "start_position": "start", "transcription_start_site_(tss)": "tss"}
_OTHER_HEADERS = _BIOMART_STARTS | {
    "gene_end_(bp)": "end",
    "end_position": "end",
    "chromosome/scaffold_name": "chrom",
    "chromosome_name": "chrom",
    "chromstart": "start",
    "chromend": "end",
    "txstart": "start",
    "txend": "end",
    "stop": "end",
}


def _spellings(*names: str) -> list[str]:
    others = [header for header, name in _OTHER_HEADERS.items() if name in names]
    return [*(prefix + name for prefix in reversed(PREFIXES) for name in names), *others]


def _read_bed(path: Path) -> pd.DataFrame | None:
    """A BED file's first six columns. None if the file's first row is no interval, but a table's header."""
    lines = read_text(path).splitlines() if is_text(path) else []
    rows = [line for line in lines if not _BED_PREAMBLE.match(line)]
    if not rows or not _BED_ROW.match(rows[0]):
        return None
    import bioframe

    separator = "\t" if "\t" in rows[0] else r"\s+"
    width = max(len(re.split(separator, row)) for row in rows)
    columns = [*bioframe.SCHEMAS["bed6"], *map(str, range(6, width))]
    text = io.StringIO("\n".join(rows))
    return bioframe.read_table(
        text, schema=columns, sep=separator, dtype=object, na_filter=False, quoting=csv.QUOTE_NONE
    )


def _read_table(table: PositionsLike, kind: str, spellings: Sequence[str], vocabulary: Vocabulary) -> pd.DataFrame:
    headers = {kind: spellings, "chromosome": _spellings(*CHROMOSOME), "start": _spellings("start", *POINT)}
    what = f"{kind}s' positions"
    source = source_name(table, what)
    frame = as_frame(table, headers, what, vocabulary.known).reset_index(drop=True)
    plain = [plain_header(column) for column in frame]
    columns = frame.set_axis([_OTHER_HEADERS.get(header, header) for header in plain], axis=1)
    repeated = columns.columns[columns.columns.duplicated()].intersection(
        _spellings(*CHROMOSOME, *POINT, "start", "end")
    )
    if len(repeated):
        raise ValueError(f"{source} has more than one column for {repeated[0]!r}. Keep one.")
    if not has_position_columns(columns):
        raise missing_column(frame, headers, source)

    places = loci(columns, kind)
    if "gene_start_(bp)" in plain or {"start_position", "chromosome_name"} <= set(plain):
        places["start"] -= 1
        is_from_end = (places["strand"] == "-") & ("tss" not in columns)
        places["tss"] -= ~is_from_end
    elif "transcription_start_site_(tss)" in plain:
        places[["start", "end", "tss"]] -= 1
    places["name"] = as_text(frame.iloc[:, find_key(frame, headers, kind, vocabulary, source)])
    symbols = headed(frame.columns, GENE_SYMBOL_KEYS)
    places["symbol"] = as_text(frame.iloc[:, symbols[0]]) if symbols else ""
    places["has_tss"] = bool(headed(frame.columns, _spellings(*POINT)))
    return places


def read_places(table: PositionsLike, kind: str, spellings: Sequence[str], vocabulary: Vocabulary) -> pd.DataFrame:
    """What `loci` gives for each row that has a place, with its `name` and `symbol`, which may be blank.

    `has_tss` says whether the start site was given as such. The names are those of the `vocabulary`, under a header
    that may be one of the `spellings`.
    """
    bed = _read_bed(Path(table)) if isinstance(table, str | os.PathLike) else None
    if bed is None:
        places = _read_table(table, kind, spellings, vocabulary)
    else:
        names = bed["name"].map(clean_cell).replace(".", "")
        places = loci(bed, kind).assign(name=names, symbol="", has_tss=False)
    return places.dropna(subset="chrom").reset_index(drop=True)
