"""Small tables as people save them: with any usual separator and header. Every cell stays text."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import webencodings

from .._messages import logger, some
from ._spellings import SPREADSHEET_ERROR

#: For each wanted column, its spellings in order of preference.
Headers = Mapping[str, Sequence[str]]
Rows = Iterator[list[str]]
#: The most text that a table may hold, after decompression: some ten million pairs.
MAX_BYTES = 500_000_000
_MAX_TITLE_ROWS = 30
_SEPARATORS = ",\t;|"
_INVISIBLE = " \t\r\n\u00a0\u200b\ufeff\u2009\u202f\u3000\x1a"

# The bytes that each format begins with. An .xlsx file is a zip archive.
_GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"


class MissingColumnsError(ValueError):
    """A table could be read, but lacks the columns that were asked for."""


def plain_header(header: object) -> str:
    """A header in lower case, with underscores between its words."""
    return re.sub(r"[\s._-]+", "_", str(header).strip(_INVISIBLE + "#").casefold())


def match_headers(columns: Sequence[object], headers: Headers) -> dict[str, int]:
    """The position of each wanted column that is present. Earlier spellings win."""
    plain = [plain_header(column) for column in columns]
    positions = {}
    for name, spellings in headers.items():
        present = [spelling for spelling in spellings if spelling in plain]
        if present:
            positions[name] = plain.index(present[0])
    return positions


def _describe(headers: Headers) -> str:
    return " and ".join(f"a {name} column ({', '.join(spellings)})" for name, spellings in headers.items())


def rename(frame: pd.DataFrame, headers: Headers, source: str, keep_originals: bool) -> pd.DataFrame:
    """Give the wanted columns their usual names and put them first. `keep_originals` also leaves them in place."""
    wanted = match_headers(list(frame.columns), headers)
    if len(wanted) < len(headers):
        raise MissingColumnsError(
            f"{source} needs {_describe(headers)}. It has {some(frame.columns, 10) or 'no columns'}."
        )
    plain = [plain_header(column) for column in frame.columns]
    repeated = [frame.columns[position] for position in wanted.values() if plain.count(plain[position]) > 1]
    if repeated:
        raise ValueError(f"{source} has more than one column named {some(repeated)}. Keep one.")

    moved = [position for name, position in wanted.items() if not keep_originals or plain[position] == name]
    others = [position for position in range(frame.shape[1]) if position not in moved]
    names = list(wanted)
    for position in others:
        name = str(frame.columns[position]) or f"column_{position + 1}"
        while name in names:
            name += "_"
        names.append(name)
    return frame.iloc[:, [*wanted.values(), *others]].reset_index(drop=True).set_axis(names, axis=1)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than {MAX_BYTES // 10**6} MB. Split it, or pass a DataFrame.")


def _read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(_GZIP):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or save it again.") from error
        _check_size(path, len(content))
    if content.startswith(_OLD_EXCEL):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or as CSV UTF-8.")
    return content


def _decode(path: Path, content: bytes) -> str:
    """The text is UTF-8, unless a byte-order mark says that it is UTF-16. A guess could change a name unnoticed."""
    try:
        text, _ = webencodings.decode(content, webencodings.UTF8, errors="strict")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path} is not {error.encoding.upper()} text, and the file does not say what it is. "
            "Save it as CSV UTF-8 or as .xlsx."
        ) from error
    if "\0" in text:
        raise ValueError(f"{path} is not a text table. Save it as CSV UTF-8 or as .xlsx.")
    return text


def _rows_of_text(path: Path, text: str, separator: str) -> Rows:
    # The mark after the last line comes back as a row of its own, unless an open quote has swallowed it.
    end_mark = "\0"
    reader = csv.reader(io.StringIO(f"{text}\n{end_mark}", newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if row == [end_mark]:
                return
            if row and row[-1].endswith(end_mark):
                raise csv.Error("a quote is never closed")
            yield row
    except csv.Error as error:
        raise ValueError(f"Cannot read line {reader.line_num} of {path}: {error}. Check its quotes.") from error


def _split_text(path: Path, text: str) -> Iterator[Rows]:
    """The rows under each separator that the file might use."""
    for separator in _SEPARATORS:
        yield _rows_of_text(path, text, separator)
    # Spaces separate columns only where nothing else does.
    _, _, last_line = text.rstrip().rpartition("\n")
    if not any(separator in last_line for separator in _SEPARATORS):
        yield _rows_of_text(path, text, " ")


def _split_workbook(path: Path, content: bytes) -> Iterator[Rows]:
    """The rows of each sheet."""
    import openpyxl

    try:
        _check_size(path, sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{path} is not a readable .xlsx workbook. Unpack it, or save it as CSV UTF-8.") from error
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()
        yield (["" if cell is None else str(cell) for cell in row] for row in sheet.iter_rows(values_only=True))


class _Candidate(NamedTuple):
    """One way to read a file, by sheet or by separator, that has a header."""

    header: list[str]
    #: The header's row, counted from 1.
    header_number: int
    #: The rows below the header.
    body: Rows


def _find_header(rows: Rows, headers: Headers) -> _Candidate | None:
    # Under the wrong separator, sound quotes can look broken.
    with suppress(ValueError):
        for number, row in enumerate(islice(rows, _MAX_TITLE_ROWS), start=1):
            if _is_header(row, headers):
                return _Candidate(header=[cell.strip(_INVISIBLE) for cell in row], header_number=number, body=rows)
    return None


def _is_header(row: list[str], headers: Headers) -> bool:
    if headers:
        return len(match_headers(row, headers)) == len(headers)
    return len([cell for cell in row if cell]) > 1


def _unguarded(cell: str) -> str:
    """Undo the apostrophe with which `io.write_table` keeps a spreadsheet from running a name."""
    is_guarded = cell[:1] == "'" and cell.lstrip("'").startswith(("=", "+", "-", "@"))
    return cell[1:] if is_guarded else cell


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "```")) and not any(row[1:])


def _read_body(path: Path, table: _Candidate) -> pd.DataFrame:
    """The table without blank rows, comments, repeats of its header, and columns that are blank throughout."""
    header = table.header
    width = len(header)
    rows = []
    for number, cells in enumerate(table.body, start=table.header_number + 1):
        row = [_unguarded(cell.strip(_INVISIBLE)) for cell in cells]
        if any(row[width:]):
            raise ValueError(
                f"Row {number} of {path} has {len(row)} fields and the header has {width}. "
                "Put quotes round any name that contains the separator, and give every column a header."
            )
        if any(row) and row[:width] != header and not _is_comment(row):
            rows.append(row[:width] + [""] * (width - len(row)))
    frame = pd.DataFrame(rows, columns=header, dtype=object)
    return frame.iloc[:, [position for position, name in enumerate(header) if name or frame.iloc[:, position].any()]]


def _needs_header(path: Path, headers: Headers) -> str:
    return f"{path} needs a header row with {_describe(headers) or 'two columns or more'}."


def _table_in_workbook(path: Path, content: bytes, headers: Headers) -> _Candidate:
    sheets = [table for rows in _split_workbook(path, content) if (table := _find_header(rows, headers))]
    if not sheets:
        raise MissingColumnsError(_needs_header(path, headers))
    if len(sheets) > 1:
        raise ValueError(f"{len(sheets)} sheets of {path} could be the table. Save the right one alone.")
    return sheets[0]


def _table_in_text(path: Path, text: str, headers: Headers) -> _Candidate:
    tables = [table for rows in _split_text(path, text) if (table := _find_header(rows, headers))]
    if not tables:
        beginning = text.strip()[:60]
        contents = f"It begins {beginning!r}." if beginning else "It is empty."
        raise MissingColumnsError(f"{_needs_header(path, headers)} {contents}")
    # With no columns to look for, the separator is the one that gives the most.
    return tables[0] if headers else max(tables, key=lambda table: len(table.header))


def read_table(source: str | os.PathLike[str], headers: Headers, keep_originals: bool = False) -> pd.DataFrame:
    """Read CSV, TSV, either of them gzipped, xlsx or Parquet, and find the columns that `headers` describes.

    If it describes none, the header is the first row that has several names.
    """
    path = Path(source)
    content = _read_bytes(path)
    if content.startswith(_PARQUET):
        frame = pd.read_parquet(path)
    elif content.startswith(_ZIP):
        frame = _read_body(path, _table_in_workbook(path, content, headers))
    else:
        frame = _read_body(path, _table_in_text(path, _decode(path, content), headers))
    return rename(frame, headers, str(path), keep_originals)


def _from_tuples(table: Any, headers: Headers, what: str) -> pd.DataFrame:
    rows = list(table) if hasattr(table, "__iter__") else [table]
    if not all(not isinstance(row, str) and hasattr(row, "__len__") and len(row) == len(headers) for row in rows):
        raise TypeError(f"Give the {what} as a DataFrame, the path of a table, or a list of ({', '.join(headers)}).")
    return pd.DataFrame([tuple(row) for row in rows], columns=list(headers), dtype=object)


def _as_strings(column: pd.Series, what: str) -> pd.Series:
    """A missing value and a spreadsheet's error become blank."""
    is_text = column.dtype == object and pd.api.types.infer_dtype(column.to_numpy(), skipna=False) == "string"
    name = column.name
    if not is_text:
        # A missing value has the code -1, and so gets the blank at the end.
        codes, values = pd.factorize(column)
        column = pd.Series(np.array([*map(str, values), ""], object)[codes], index=column.index, dtype=object)
    errors = [text for text in column.unique() if SPREADSHEET_ERROR.fullmatch(text)]
    if errors:
        logger.warning(f"The table of {what} has a spreadsheet's error {some(errors)} as a {name}. It counts as blank.")
        column = column.mask(column.isin(errors), "")
    return column


def as_table(table: Any, headers: Headers, what: str, *, keep_originals: bool = False) -> pd.DataFrame:
    """A copy of a DataFrame, a file's table, or a list of tuples, with the wanted columns as text."""
    if isinstance(table, str | os.PathLike):
        frame = read_table(table, headers, keep_originals)
    elif isinstance(table, pd.DataFrame | Mapping):
        frame = pd.DataFrame(table)
        has_named_index = any(name is not None for name in frame.index.names)
        if has_named_index and len(match_headers(list(frame.columns), headers)) < len(headers):
            frame = frame.reset_index(allow_duplicates=True)
        frame = rename(frame, headers, f"The table of {what}", keep_originals)
    else:
        frame = _from_tuples(table, headers, what)
    if frame.empty:
        raise ValueError(f"The table of {what} has no rows.")
    for name in headers:
        frame[name] = _as_strings(frame[name], what)
    return frame


def typed(values: pd.Series) -> pd.Series:
    """Give a column of a file, which is read as text, its type back if it holds truth values or numbers."""
    text = values.where(values != "")
    truths = text.str.lower().map({"true": True, "false": False})
    if truths.notna().all():
        return truths.astype(bool)
    is_missing = text.isna() | text.isin(["NA", "NaN", "nan"])
    numbers = pd.to_numeric(text.where(~is_missing), errors="coerce")
    return numbers if (numbers.notna() | is_missing).all() else text


_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,2}}[-/. ]+({_MONTHS})[a-z.]*([-/. ]\d+)?|({_MONTHS})[a-z.]*[-/ ]\d{{1,4}}"
    r"|\d{4}-\d\d-\d\d([ T][\d:]+)?|\d{1,2}[/.]\d{1,2}[/.]\d{2,4}",
    re.IGNORECASE,
)


def date_hint(names: Sequence[str]) -> str:
    """A sentence on names that a spreadsheet has turned into dates, or nothing."""
    dates = [name for name in names if _DATE.fullmatch(name)]
    if not dates:
        return ""
    return (
        f" {some(dates)}: a spreadsheet seems to have turned a name such as SEPT2 or MARCH8 into a date. "
        "Format the column as text and type it again, or use gene ids."
    )
