"""Tables of counts, which may be too large to hold as text, a row at a time."""

import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import webencodings

from .._messages import some
from .._runtime._protected import note_input
from .._screen._tables import GZIP, OLD_EXCEL, PARQUET, ZIP, read_table, unguarded
from .._types import Array, Floats, Marks

Row = list[str]
#: A table's layout is told from this many rows.
_N_FIRST_ROWS = 60
#: Rows are handed on in blocks of about this many fields.
_BLOCK_FIELDS = 20_000
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"\d{1,3}\.\d{3}")
_PADDING = re.compile(r"^[\s\u200b\ufeff\x1a]+|[\s\u200b\ufeff\x1a]+$")


def clean(field: str) -> str:
    """A field without padding, and without the apostrophe that `io.write_table` puts before a formula."""
    return unguarded(_PADDING.sub("", field))


def _is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def _each(function: Callable[[str], object], fields: Array, dtype: type) -> Array:
    """The function of each field, found once for each distinct one."""
    codes, distinct = pd.factorize(fields.ravel())
    return np.array([function(field) for field in distinct], dtype)[codes].reshape(fields.shape)


def cleaned(fields: Array) -> Array:
    return _each(clean, fields, object)


def _holds_numbers(rows: Array) -> Marks:
    """Marks the columns that are mostly numbers or blank, so that one slip does not make a column of names."""
    n_filled = ((rows != "") & (rows != "NA")).sum(axis=0)
    return np.asarray(2 * _each(_is_number, rows, bool).sum(axis=0) >= n_filled)


def as_counts(fields: Array, path: Path, *, whole: bool) -> Floats:
    """The numbers that the fields spell. Those of guides must be `whole`."""
    codes, distinct = pd.factorize(fields)
    texts = np.array([clean(field) for field in distinct], object)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    is_sound = np.isfinite(numbers)
    if whole:
        is_sound &= (numbers >= 0) & (numbers == numbers.round())
        # Beside a plain 12, 1.000 may be a thousand.
        if any(text.isdigit() for text in texts):
            is_sound &= np.array([_THOUSANDS.fullmatch(text) is None for text in texts])
    if not is_sound.all():
        raise ValueError(
            f"{path} has {some(texts[~is_sound], 3)} among its UMIs. Write them as whole numbers, in digits alone."
        )
    return numbers[codes]


def _separator(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of fields. Spaces serve only where nothing else does."""

    def regularity(separator: str) -> tuple[int, int]:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            widths.update(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        return max(((n_lines, width) for width, n_lines in widths.items() if width > 1), default=(0, 0))

    scores = {separator: regularity(separator) for separator in "\t,;| "}
    best = max("\t,;|", key=scores.__getitem__)
    return " " if scores[" "][0] > 2 * scores[best][0] else best


def _text_rows(path: Path, is_zipped: bool) -> Iterator[Row]:
    with gzip.open(path) if is_zipped else path.open("rb") as file:
        _, encoding = webencodings.decode(file.read(2), webencodings.UTF8)
        file.seek(0)
        with io.TextIOWrapper(file, encoding.codec_info.name) as text:
            lines = (line.lstrip("\ufeff") for line in text if not line.isspace())
            first_lines = list(islice(lines, _N_FIRST_ROWS))
            separator = _separator(first_lines)
            yield from csv.reader(chain(first_lines, lines), delimiter=separator, skipinitialspace=True)


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    yield [str(name) for name in frame.columns]
    for row in frame.itertuples(index=False, name=None):
        yield ["" if pd.isna(value) else str(value) for value in row]


def _all_rows(path: Path) -> Iterator[Row]:
    note_input(path)
    with path.open("rb") as file:
        beginning = file.read(4)
    if beginning.startswith(PARQUET):
        frame = pd.read_parquet(path)
        yield from _frame_rows(frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True))
    elif beginning.startswith((ZIP, OLD_EXCEL)):
        yield from _frame_rows(read_table(path, {}))
    else:
        try:
            yield from _text_rows(path, beginning.startswith(GZIP))
        except UnicodeError as error:
            raise ValueError(
                f"{path} is no table in UTF-8 text. Save a table as CSV UTF-8, and an object of R or of another "
                "tool as .h5ad or as Matrix Market files."
            ) from error
        except (csv.Error, gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is cut short or has an open quote ({error}). Save it again.") from error


def _has_content(row: Row) -> bool:
    is_remark = bool(row) and row[0].startswith(("#", "```")) and not any(row[1:])
    return any(map(clean, row)) and not is_remark


def _n_filled(row: Row) -> int:
    return len(row) - row.count("")


def _skip_titles(rows: list[Row]) -> int:
    """The number of rows above the table. A title is much shorter than a row, or has a fuller row of words below."""
    fullest = max(map(_n_filled, rows))
    start = next(number for number, row in enumerate(rows) if 2 * _n_filled(row) > fullest)
    for row in rows[start + 1 :]:
        if _n_filled(row) <= _n_filled(rows[start]) or any(map(_is_number, row)):
            break
        start += 1
    return start


class Table(NamedTuple):
    """An open table. Its blocks can be gone through once."""

    path: Path
    #: Blank for a column that has no name.
    header: Row
    #: The first rows, cleaned.
    first_rows: Array
    #: Marks the columns that have numbers there.
    is_numeric: Marks
    #: All rows below the header, as they are in the file.
    blocks: Iterator[Array]


def _blocks(path: Path, rows: Iterator[Row], header: Row, width: int) -> Iterator[Array]:
    def even(row: Row) -> Row:
        if any(map(clean, row[width:])) or (len(row) < width and len(row) < len(header)):
            raise ValueError(
                f"The row of {path} that begins {some(row[:3])} has {len(row):,} fields, and the first rows have "
                f"{width:,}. Give every row a field for each column, with quotes round names that hold the separator."
            )
        return row[:width] + [""] * (width - len(row))

    # Tables that were stacked repeat their header.
    body = (row if len(row) == width else even(row) for row in rows if row != header)
    while block := list(islice(body, 1 + _BLOCK_FIELDS // width)):
        yield np.array(block, object)


def open_table(path: Path, is_data: Callable[[Row], bool] = lambda _: False) -> Table:
    """Find a table's header, of which it has none if its first row `is_data`."""
    rows = filter(_has_content, _all_rows(path))
    first = list(islice(rows, _N_FIRST_ROWS))
    if not first:
        raise ValueError(f"{path} is empty. Export the table again.")
    first = first[_skip_titles(first) :]
    header = [] if is_data([clean(field) for field in first[0]]) else first.pop(0)
    if not first:
        raise ValueError(f"{path} has a header and no rows. Export the table again.")

    [(usual_width, _)] = Counter(map(len, first)).most_common(1)
    names = [clean(name) for name in header] or [""] * usual_width
    # R's `write.table` gives the rows' names no header.
    if usual_width == len(names) + 1 and any(row[-1] for row in first):
        names.insert(0, "")
    while len(names) > 1 and not names[-1] and not any(any(row[len(names) - 1 :]) for row in first):
        names.pop()
    required = header[: len(names)]
    first_rows = cleaned(np.vstack([*_blocks(path, iter(first), required, len(names))]))
    blocks = _blocks(path, chain(first, rows), required, len(names))
    return Table(path, header=names, first_rows=first_rows, is_numeric=_holds_numbers(first_rows), blocks=blocks)
