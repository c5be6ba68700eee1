"""Small tables as people save them: with any usual separator and header. Every cell stays text."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import webencodings

from .._messages import logger, some
from .._runtime._protected import note_input
from ._spellings import SPREADSHEET_ERROR

#: For each wanted column, its spellings in order of preference.
Headers = Mapping[str, Sequence[str]]
Rows = Iterator[list[str]]
#: Picks out those of some cells that are names in the screen.
Recogniser = Callable[[Iterable[str]], set[str]]
#: The most text that a table may hold, after decompression: some ten million pairs.
MAX_BYTES = 500_000_000
_MAX_TITLE_ROWS = 30
_SEPARATORS = ",\t;|"
_INVISIBLE = " \t\r\n\u00a0\u200b\ufeff\u2009\u202f\u3000\x1a"
_NUMBER = re.compile(r"[-+−]?\d*[.,]?\d+([eE][-+]?\d+)?")

# The bytes that each format begins with. An .xlsx file is a zip archive.
GZIP = b"\x1f\x8b"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"


class MissingColumnsError(ValueError):
    """A table could be read, but lacks the columns that were asked for."""


def plain_header(header: object) -> str:
    """A header in lower case, with underscores between its words."""
    return re.sub(r"[\s._-]+", "_", str(header).strip(_INVISIBLE + "#").casefold())


def headed(columns: Iterable[object], spellings: Sequence[str]) -> list[int]:
    """The positions of the columns that have one of these headers, in the order of the spellings."""
    plain = [plain_header(column) for column in columns]
    return [plain.index(spelling) for spelling in spellings if spelling in plain]


def match_headers(columns: Sequence[object], headers: Headers) -> dict[str, int]:
    """The position of each wanted column that is present. Earlier spellings win."""
    return {name: found[0] for name, spellings in headers.items() if (found := headed(columns, spellings))}


def column_name(frame: pd.DataFrame, position: int) -> str:
    return str(frame.columns[position]) or f"column_{position + 1}"


def is_numbers(values: Iterable[object]) -> bool:
    """Whether all values that are not missing are numbers."""
    texts = {str(value) for value in values} - {"", "NA", "NaN", "nan"}
    return bool(texts) and all(_NUMBER.fullmatch(text) for text in texts)


def _describe(headers: Headers) -> str:
    return " and ".join(f"a {name} column ({', '.join(spellings)})" for name, spellings in headers.items())


def missing_column(frame: pd.DataFrame, headers: Headers, source: str) -> MissingColumnsError:
    present = some(filter(str, frame.columns), 10) or "no header"
    return MissingColumnsError(f"{source} needs {_describe(headers)}. It has {present}.")


def _by_headers(frame: pd.DataFrame, headers: Headers, source: str) -> dict[str, int]:
    wanted = match_headers(list(frame.columns), headers)
    if len(wanted) < len(headers):
        raise missing_column(frame, headers, source)
    return wanted


def _arranged(frame: pd.DataFrame, wanted: Mapping[str, int], source: str, keep_originals: bool) -> pd.DataFrame:
    """Give the wanted columns their usual names and put them first. `keep_originals` also leaves them in place."""
    plain = [plain_header(column) for column in frame.columns]
    repeated = [frame.columns[own] for own in wanted.values() if plain[own] and plain.count(plain[own]) > 1]
    if repeated:
        raise ValueError(f"{source} has more than one column named {some(repeated)}. Keep one.")

    moved = [position for name, position in wanted.items() if not keep_originals or plain[position] in (name, "")]
    others = [position for position in range(frame.shape[1]) if position not in moved]
    names = dict.fromkeys(wanted)
    for position in others:
        name = column_name(frame, position)
        while name in names:
            name += "_"
        names[name] = None
    return frame.iloc[:, [*wanted.values(), *others]].reset_index(drop=True).set_axis(list(names), axis=1)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than {MAX_BYTES // 10**6} MB. Split it, or pass a DataFrame.")


def _check_exists(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")


def _begins_with(path: Path, *marks: bytes) -> bool:
    _check_exists(path)
    with path.open("rb") as file:
        return file.read(max(map(len, marks))).startswith(marks)


def is_gzipped(path: Path) -> bool:
    return _begins_with(path, GZIP)


def is_text(path: Path) -> bool:
    """Whether a table is text, gzipped or not, and no workbook or Parquet file."""
    return not _begins_with(path, ZIP, PARQUET)


def _read_bytes(path: Path) -> bytes:
    _check_exists(path)
    _check_size(path, path.stat().st_size)
    note_input(path)
    content = path.read_bytes()
    if content.startswith(GZIP):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or save it again.") from error
        _check_size(path, len(content))
    if content.startswith(OLD_EXCEL):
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


def read_text(path: Path) -> str:
    return _decode(path, _read_bytes(path))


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


def unguarded(cell: str) -> str:
    """Undo the apostrophe with which `io.write_table` keeps a spreadsheet from running a name."""
    is_guarded = cell[:1] == "'" and cell.lstrip("'").startswith(("=", "+", "-", "@"))
    return cell[1:] if is_guarded else cell


def clean_cell(cell: str) -> str:
    return unguarded(cell.strip(_INVISIBLE))


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "```")) and not any(row[1:])


def _has_row_names(header: list[str], rows: list[list[str]], headers: Headers) -> bool:
    """Whether each row begins with a name of its own that has no header, as R's `write.table` leaves it."""
    if not all(len(row) == len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    first, *others = zip(*rows, strict=True)
    # Under a complete header, the spare field could as well be the last. The first must then be one that adds nothing.
    is_complete = bool(headers) and _is_header(header, headers)
    return len(set(first)) == len(first) and (not is_complete or is_numbers(first) or first in others)


def _read_body(path: Path, table: _Candidate, headers: Headers) -> pd.DataFrame:
    """The table without blank rows, comments, repeats of its header, and columns that are blank throughout."""
    header = table.header
    numbers = []
    rows = []
    for number, cells in enumerate(table.body, start=table.header_number + 1):
        row = [clean_cell(cell) for cell in cells]
        if any(row) and row[: len(header)] != header and not _is_comment(row):
            numbers.append(number)
            rows.append(row)
    if _has_row_names(header, rows, headers):
        header = ["", *header]
    width = len(header)
    for number, row in zip(numbers, rows, strict=True):
        if any(row[width:]):
            raise ValueError(
                f"Row {number} of {path} has {len(row)} fields and the header has {width}. "
                "Put quotes round any name that contains the separator, and give every column a header."
            )
        row[width:] = [""] * (width - len(row))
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


def _read_under_headers(path: Path, headers: Headers) -> pd.DataFrame:
    content = _read_bytes(path)
    if content.startswith(PARQUET):
        return _with_index(pd.read_parquet(path), headers)
    if content.startswith(ZIP):
        return _read_body(path, _table_in_workbook(path, content, headers), headers)
    return _read_body(path, _table_in_text(path, _decode(path, content), headers), headers)


def read_table(source: str | os.PathLike[str], headers: Headers, keep_originals: bool = False) -> pd.DataFrame:
    """Read CSV, TSV, either of them gzipped, xlsx or Parquet, and find the columns that `headers` describes.

    If it describes none, the header is the first row that has several names.
    """
    frame = _read_under_headers(Path(source), headers)
    return _arranged(frame, _by_headers(frame, headers, str(source)), str(source), keep_originals)


def read_rows(path: Path, known: Recogniser) -> list[list[str]]:
    """The rows of the sheet, or under the separator, that gives the most of the screen's names. None if none does."""
    content = _read_bytes(path)
    is_workbook = content.startswith(ZIP)
    readings = []
    for split in _split_workbook(path, content) if is_workbook else _split_text(path, _decode(path, content)):
        # Under the wrong separator, sound quotes can look broken.
        with suppress(ValueError):
            rows = [[clean_cell(cell) for cell in row] for row in split]
            if names := known(cell for row in rows for cell in row):
                readings.append((sum(cell in names for row in rows for cell in row), rows))
    if is_workbook and len(readings) > 1:
        raise ValueError(f"{len(readings)} sheets of {path} could be the table. Save the right one alone.")
    _, rows = max(readings, key=lambda reading: reading[0], default=(0, []))
    return rows


def frame_of_rows(path: Path, rows: list[list[str]], headers: Headers, known: Recogniser) -> pd.DataFrame:
    """The table whose header, if it has one, is the fullest row above the first of the screen's names."""
    # A header such as `Set` may be spelled like a gene.
    names = {name for name in known(cell for row in rows for cell in row) if not match_headers([name], headers)}
    first_data = next((number for number, row in enumerate(rows) if not names.isdisjoint(row)), 0)
    n_filled = [sum(map(bool, row)) for row in rows[: first_data + 1]]

    # A header may lack the field above the row names. A shorter row is a title.
    above = range(min(first_data, _MAX_TITLE_ROWS))
    full = [own for own in above if n_filled[own] >= max(n_filled[first_data] - 1, 1)]
    if full:
        number = max(
            full, key=lambda own: (len(match_headers(rows[own], headers)), len(rows[own]), any(rows[own][-1:]))
        )
        table = _Candidate(header=rows[number], header_number=number + 1, body=iter(rows[number + 1 :]))
    else:
        table = _Candidate(header=[""] * max(map(len, rows)), header_number=first_data, body=iter(rows[first_data:]))
    return _read_body(path, table, headers)


def _with_index(frame: pd.DataFrame, headers: Headers) -> pd.DataFrame:
    """An index of names becomes a column, if the headers show that one is lacking."""
    is_named = any(name is not None for name in frame.index.names)
    holds_names = is_named or not pd.api.types.is_numeric_dtype(frame.index)
    if holds_names and len(match_headers(list(frame.columns), headers)) < len(headers):
        return frame.reset_index(allow_duplicates=True)
    return frame


def _from_tuples(table: Any, headers: Headers, what: str) -> pd.DataFrame:
    rows = list(table) if hasattr(table, "__iter__") else [table]
    if not all(not isinstance(row, str) and hasattr(row, "__len__") and len(row) == len(headers) for row in rows):
        raise TypeError(f"Give the {what} as a DataFrame, the path of a table, or a list of ({', '.join(headers)}).")
    return pd.DataFrame([tuple(row) for row in rows], columns=list(headers), dtype=object)


def _as_strings(column: pd.Series, what: str) -> pd.Series:
    """A missing value and a spreadsheet's error become blank."""
    holds_text = column.dtype == object and pd.api.types.infer_dtype(column.to_numpy(), skipna=False) == "string"
    name = column.name
    if not holds_text:
        # A missing value has the code -1, and so gets the blank at the end.
        codes, values = pd.factorize(column)
        column = pd.Series(np.array([*map(str, values), ""], object)[codes], index=column.index, dtype=object)
    errors = [text for text in column.unique() if SPREADSHEET_ERROR.fullmatch(text)]
    if errors:
        logger.warning(f"The table of {what} has a spreadsheet's error {some(errors)} as a {name}. It counts as blank.")
        column = column.mask(column.isin(errors), "")
    return column


def source_name(table: Any, what: str) -> str:
    """What messages call the table."""
    return str(table) if isinstance(table, str | os.PathLike) else f"The table of {what}"


def as_frame(table: Any, headers: Headers, what: str, known: Recogniser | None = None) -> pd.DataFrame:
    """A DataFrame, a file's table or a list of tuples, under its own headers.

    With `known`, a file needs none of the `headers`: the screen's names show where its table is.
    """
    if isinstance(table, pd.DataFrame | Mapping):
        return _with_index(pd.DataFrame(table), headers)
    if not isinstance(table, str | os.PathLike):
        return _from_tuples(table, headers, what)
    path = Path(table)
    try:
        return _read_under_headers(path, headers)
    except MissingColumnsError:
        if known is None or not (rows := read_rows(path, known)):
            raise
        return frame_of_rows(path, rows, headers, known)


def with_columns(
    frame: pd.DataFrame, wanted: Mapping[str, int], source: str, what: str, *, keep_originals: bool = False
) -> pd.DataFrame:
    """A copy that has the `wanted` columns first, under their usual names and as text."""
    frame = _arranged(frame, wanted, source, keep_originals)
    if frame.empty:
        raise ValueError(f"The table of {what} has no rows.")
    for name in wanted:
        frame[name] = _as_strings(frame[name], what)
    return frame


def as_table(table: Any, headers: Headers, what: str, *, keep_originals: bool = False) -> pd.DataFrame:
    """As `with_columns`, for a table whose columns are known by their headers alone."""
    frame = as_frame(table, headers, what)
    source = source_name(table, what)
    return with_columns(frame, _by_headers(frame, headers, source), source, what, keep_originals=keep_originals)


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
