"""Small tables as people save them: any usual separator, encoding and header. Every cell stays text."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._messages import logger, some
from ._spellings import SPREADSHEET_ERROR

Headers = Mapping[str, Sequence[str]]
#: The most text that a table may hold, after decompression: some ten million pairs.
MAX_BYTES = 500_000_000
_MAX_TITLE_ROWS = 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = " \t\r\n\u00a0\u200b\ufeff\u2009\u202f\u3000\x1a"


def plain_header(header: object) -> str:
    return re.sub(r"[\s._-]+", "_", str(header).strip(_INVISIBLE + "#").casefold())


def match_headers(columns: Sequence[object], headers: Headers) -> dict[str, int]:
    """The position of each wanted column that is present. Earlier spellings win."""
    plain = [plain_header(column) for column in columns]
    found = {name: next((plain.index(s) for s in spellings if s in plain), None) for name, spellings in headers.items()}
    return {name: position for name, position in found.items() if position is not None}


def _describe(headers: Headers) -> str:
    return " and ".join(f"a {name} column ({', '.join(spellings)})" for name, spellings in headers.items())


def rename(frame: pd.DataFrame, headers: Headers, source: str, keep_originals: bool) -> pd.DataFrame:
    """Give the wanted columns their own names and put them first. `keep_originals` also leaves them in place."""
    found = match_headers(list(frame.columns), headers)
    if len(found) < len(headers):
        raise ValueError(f"{source} needs {_describe(headers)}. It has {some(frame.columns, 10) or 'no columns'}.")
    plain = [plain_header(column) for column in frame.columns]
    if twice := [frame.columns[at] for at in found.values() if plain.count(plain[at]) > 1]:
        raise ValueError(f"{source} has more than one column named {some(twice)}. Keep one.")
    dropped = [at for name, at in found.items() if not keep_originals or plain[at] == name]
    others = [at for at in range(frame.shape[1]) if at not in dropped]
    renamed, names = frame.iloc[:, [*found.values(), *others]].reset_index(drop=True), list(found)
    for at in others:
        name = str(frame.columns[at]) or f"column_{at + 1}"
        while name in names:
            name += "_"
        names.append(name)
    return renamed.set_axis(names, axis=1)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than {MAX_BYTES // 10**6} MB. Split it, or pass a DataFrame.")


def _read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content[:2] == b"\x1f\x8b":
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or save it again.") from error
        _check_size(path, len(content))
    if content[:4] == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or as CSV UTF-8.")
    return content


def _decode(path: Path, content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path} is not {encoding.upper()} text, and the file does not say what it is. "
            "Save it as CSV UTF-8 or as .xlsx."
        ) from error
    if "\0" in text:
        raise ValueError(f"{path} is not a text table. Save it as CSV UTF-8 or as .xlsx.")
    return text


def _split_text(path: Path, text: str) -> Iterator[Iterator[list[str]]]:
    """The rows under each separator that the file might use."""

    def rows(separator: str) -> Iterator[list[str]]:
        reader = csv.reader(io.StringIO(f"{text}\n\0", newline=None), delimiter=separator, skipinitialspace=True)
        try:
            # The mark after the last line comes back as a row of its own, unless an open quote has swallowed it.
            for row in iter(reader.__next__, ["\0"]):
                if row and row[-1].endswith("\0"):
                    raise csv.Error("a quote is never closed")
                yield row
        except csv.Error as error:
            raise ValueError(f"Cannot read line {reader.line_num} of {path}: {error}. Check its quotes.") from error

    # Spaces separate columns only where nothing else does.
    return map(rows, ",\t;|" + " " * (not re.search(r"[,\t;|]", text.rstrip().rpartition("\n")[2])))


def _split_workbook(path: Path, content: bytes) -> Iterator[Iterator[list[str]]]:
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


def _find_header(rows: Iterator[list[str]], headers: Headers) -> tuple[int, list[str]] | None:
    # Under the wrong separator, sound quotes can look broken.
    with suppress(ValueError):
        for number, row in zip(range(1, _MAX_TITLE_ROWS + 1), rows, strict=False):
            if len(match_headers(row, headers)) == len(headers) and (headers or sum(map(bool, row)) > 1):
                return number, [cell.strip(_INVISIBLE) for cell in row]
    return None


def _unguarded(cell: str) -> str:
    """Undo the apostrophe with which `io.write_table` keeps a spreadsheet from running a name."""
    return cell[1:] if cell[:1] == "'" and cell.lstrip("'")[:1] in tuple("=+-@") else cell


def _read_body(path: Path, rows: Iterator[list[str]], first: int, header: list[str]) -> pd.DataFrame:
    body, width = [], len(header)
    for number, raw in enumerate(rows, start=first + 1):
        row = [_unguarded(cell.strip(_INVISIBLE)) for cell in raw]
        if any(row[width:]):
            raise ValueError(
                f"Row {number} of {path} has {len(row)} fields and the header has {width}. "
                "Put quotes round any name that contains the separator, and give every column a header."
            )
        if any(row) and row[:width] != header and not (row[0].startswith(("#", "```")) and not any(row[1:])):
            body.append(row[:width] + [""] * (width - len(row)))
    frame = pd.DataFrame(body, columns=header, dtype=object)
    return frame.iloc[:, [at for at, name in enumerate(header) if name or frame.iloc[:, at].any()]]


def read_table(source: str | os.PathLike[str], headers: Headers, keep_originals: bool = False) -> pd.DataFrame:
    """Read CSV, TSV, either of them gzipped, xlsx or Parquet, and find the columns that `headers` describes.

    Without any, the header is the first row of several names.
    """
    path = Path(source)
    content = _read_bytes(path)
    if content[:4] == b"PAR1":
        return rename(pd.read_parquet(path), headers, str(path), keep_originals)
    is_workbook = content[:4] == b"PK\x03\x04"
    text = "" if is_workbook else _decode(path, content)
    candidates = _split_workbook(path, content) if is_workbook else _split_text(path, text)
    tables = [(rows, found) for rows in candidates if (found := _find_header(rows, headers))]
    if not tables:
        begins = f" It begins {text.strip()[:60]!r}." if text.strip() else "" if is_workbook else " It is empty."
        raise ValueError(f"{path} needs a header row with {_describe(headers) or 'two columns or more'}.{begins}")
    if is_workbook and len(tables) > 1:
        raise ValueError(f"{len(tables)} sheets of {path} could be the table. Save the right one alone.")
    rows, found = tables[0] if headers else max(tables, key=lambda table: len(table[1][1]))
    return rename(_read_body(path, rows, *found), headers, str(path), keep_originals)


def as_table(table: Any, headers: Headers, what: str, *, keep_originals: bool = False) -> pd.DataFrame:
    """A copy of a DataFrame, a file's table, or a list of tuples, with the wanted columns as text."""
    if isinstance(table, str | os.PathLike):
        frame = read_table(table, headers, keep_originals)
    elif isinstance(table, pd.DataFrame | Mapping):
        frame = pd.DataFrame(table)
        named_index = any(name is not None for name in frame.index.names)
        if named_index and len(match_headers(list(frame.columns), headers)) < len(headers):
            frame = frame.reset_index(allow_duplicates=True)
        frame = rename(frame, headers, f"The table of {what}", keep_originals)
    else:
        rows = list(table) if hasattr(table, "__iter__") else [table]
        if not all(not isinstance(row, str) and hasattr(row, "__len__") and len(row) == len(headers) for row in rows):
            raise TypeError(
                f"Give the {what} as a DataFrame, the path of a table, or a list of ({', '.join(headers)})."
            )
        frame = pd.DataFrame([tuple(row) for row in rows], columns=list(headers), dtype=object)
    if frame.empty:
        raise ValueError(f"The table of {what} has no rows.")
    for name in headers:
        if pd.api.types.infer_dtype(frame[name].to_numpy(), skipna=False) != "string" or frame[name].dtype != object:
            codes, values = pd.factorize(frame[name])
            frame[name] = pd.Series(np.array([*map(str, values), ""], object)[codes], frame.index, object)
        if failed := [text for text in frame[name].unique() if SPREADSHEET_ERROR.fullmatch(text)]:
            logger.warning(
                f"The table of {what} has a spreadsheet's error {some(failed)} as a {name}. It counts as blank."
            )
            frame[name] = frame[name].mask(frame[name].isin(failed), "")
    return frame


def typed(values: pd.Series) -> pd.Series:
    """A file's cells are text. Numbers and truth values get their types back."""
    text = values.where(values != "")
    truth = text.str.lower().map({"true": True, "false": False})
    if truth.notna().all():
        return truth.astype(bool)
    numbers = pd.to_numeric(text.where(~text.isin(["NA", "NaN", "nan"])), errors="coerce")
    return numbers if (numbers.notna() | text.isna() | text.isin(["NA", "NaN", "nan"])).all() else text


_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,2}}[-/. ]+({_MONTHS})[a-z.]*([-/. ]\d+)?|({_MONTHS})[a-z.]*[-/ ]\d{{1,4}}"
    r"|\d{4}-\d\d-\d\d([ T][\d:]+)?|\d{1,2}[/.]\d{1,2}[/.]\d{2,4}",
    re.IGNORECASE,
)


def date_hint(names: Sequence[str]) -> str:
    """A sentence on names that a spreadsheet has turned into dates, or nothing."""
    if dates := [name for name in names if _DATE.fullmatch(name)]:
        return (
            f" {some(dates)}: a spreadsheet seems to have turned a name such as SEPT2 or MARCH8 into a date. "
            "Format the column as text and type it again, or use gene ids."
        )
    return ""
