"""Tables for other programs."""

import io
import json
import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any, Literal

import anndata
import h5py
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._messages import check_choice, some
from .._public import public
from .._results._storable import any_strings
from .._results._table import StoredEffects
from .._runtime._files import check_output, hdf5_file, replacing
from .._runtime._protected import Kind, note_input
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._types import GroupNames
from ..get import assignments, effect_matrix
from ._lazy import files_behind

_FORMATS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")
_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384
_CELL_LENGTH = 32_767
#: A sheet's columns are at least this many characters wide.
_LEAST_WIDTH = 14
#: Matches before text that a spreadsheet would run, and before text that already looks guarded.
_FORMULA = re.compile(r"^(?='*[=+\-@]|[\t\r])")


def check_table_path(path: str | os.PathLike[str]) -> None:
    if not str(path).endswith(_FORMATS):
        raise ValueError(
            f"A table is saved as one of {', '.join(_FORMATS)} (and a screen as .h5mu), not as {Path(path).name!r}."
        )
    check_output(path)


def _guarded(values: pd.Series) -> pd.Series:
    """The column, with an apostrophe before any text that a spreadsheet would run as a formula."""
    if pd.api.types.is_numeric_dtype(values):
        return values
    guarded = {text: f"'{text}" for text in values.unique() if isinstance(text, str) and _FORMULA.match(text)}
    if not guarded:
        return values
    return values.astype(object).map(lambda text: guarded.get(text, text))


def _as_text(cell: Any) -> Any:
    """A list as JSON, which has all of its items whatever they hold. NumPy would print only the ends of a long one."""
    if not pd.api.types.is_list_like(cell):
        return cell

    def plain(item: Any) -> Any:
        if hasattr(item, "tolist"):
            return item.tolist()
        return list(item) if pd.api.types.is_list_like(item) else str(item)

    return json.dumps(cell, default=plain, ensure_ascii=False)


def _without_lists(values: pd.Series) -> pd.Series:
    may_have_lists = values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed")
    return values.map(_as_text) if may_have_lists else values


def _by_column(table: pd.DataFrame, change: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    """Change each column. They go by their positions, since names may repeat."""
    columns = {place: change(values).array for place, (_, values) in enumerate(table.items())}
    return pd.DataFrame(columns, copy=False).set_axis(table.columns, axis=1)


def _write_text(tables: Iterable[pd.DataFrame], path: Path) -> None:
    separator = "\t" if path.name.endswith((".tsv", ".tsv.gz")) else ","
    for number, table in enumerate(tables):
        guarded = _by_column(table, lambda values: _guarded(_without_lists(values)))
        guarded.columns = [_FORMULA.sub("'", str(name)) for name in table.columns]
        guarded.to_csv(path, sep=separator, index=False, header=number == 0, mode="a")


def _numbered(names: Iterable[Any]) -> list[str]:
    """Parquet needs names that differ, so a second `estimate` becomes `estimate.1`, as when pandas reads a CSV."""
    given = [str(name) for name in names]
    numbered: dict[str, None] = {}
    for name in given:
        if name in numbered:
            candidates = (f"{name}.{number}" for number in count(1))
            name = next(other for other in candidates if other not in numbered and other not in given)
        numbered[name] = None
    return list(numbered)


def _of_one_type(values: pd.Series) -> pd.Series:
    """A column as Parquet can hold it: dense, and as text if its cells are of several types."""
    import pyarrow as pa

    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if values.dtype == object:
        try:
            pa.array(values, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            return values.map(lambda cell: str(_as_text(cell)), na_action="ignore")
    return values


def _write_parquet(tables: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def open_writer(first: pa.Schema) -> parquet.ParquetWriter:
        # A first block without rows cannot show that its names are text.
        fields = [field.with_type(pa.string()) if field.type == pa.null() else field for field in first]
        repetitive = [field.name for field in fields if not pa.types.is_floating(field.type)]
        return parquet.ParquetWriter(path, pa.schema(fields, first.metadata), use_dictionary=repetitive)

    with ExitStack() as stack:
        writer = None
        for table in tables:
            storable = _by_column(table, _of_one_type).set_axis(_numbered(table.columns), axis=1)
            block = pa.Table.from_pandas(storable, preserve_index=False)
            if writer is None:
                writer = stack.enter_context(open_writer(block.schema))
            writer.write_table(block.cast(writer.schema))


def _one_sheet(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join the blocks, and stop as soon as they are too large for a sheet with a header."""
    blocks = []
    n_rows = 1
    for table in tables:
        blocks.append(table)
        n_rows += len(table)
        if n_rows > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise ValueError(
                f"A sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns, and this table has more. Keep the "
                "discoveries with `fdr=`, or save it as .parquet or .csv."
            )
    # pandas warns of empty blocks, whose types it cannot judge.
    joined = pd.concat([block for block in blocks if len(block)] or blocks[:1])
    return joined.set_axis([str(name) for name in joined.columns], axis=1)


def _write_workbook(tables: Iterable[pd.DataFrame], path: Path) -> None:
    table = _by_column(_one_sheet(tables), _without_lists)
    # XlsxWriter would leave its file open after a failed write, and hide the cause in an error of its own.
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="xlsxwriter", engine_kwargs={"options": {"in_memory": True}}) as writer:
        sheet = writer.book.add_worksheet("table")
        text_format = writer.book.add_format({"num_format": "@"})

        def write_text(_: Any, row: int, column: int, text: str, *__: Any) -> int | None:
            if len(text) > _CELL_LENGTH:
                raise ValueError(
                    f"A sheet's cell holds {_CELL_LENGTH:,} characters, and one of {table.columns[column]!r} has more. "
                    "Save the table as .parquet or .csv."
                )
            # As text, MARCH1 does not become a date when it is edited, nor a name with "=" a formula.
            return sheet.write_string(row, column, text, text_format) if text else None

        sheet.add_write_handler(str, write_text)
        for column, name in enumerate(table.columns):
            sheet.set_column(column, column, max(len(name) + 2, _LEAST_WIDTH))
        table.to_excel(writer, sheet_name=sheet.name, index=False, freeze_panes=(1, 0))
    path.write_bytes(content.getbuffer())


def write_blocks(tables: Iterable[pd.DataFrame], path: str | os.PathLike[str], kind: Kind) -> None:
    """Save tables with the same columns as one."""
    check_table_path(path)
    with replacing(path, kind) as draft:
        if draft.suffix == ".parquet":
            _write_parquet(tables, draft)
        elif draft.suffix == ".xlsx":
            _write_workbook(tables, draft)
        else:
            _write_text(tables, draft)


def write_anndata(matrix: AnnData, path: str | os.PathLike[str]) -> None:
    matrix.strings_to_categoricals()
    with any_strings(), replacing(path) as draft, hdf5_file(draft) as target, h5py.File(target, "w") as file:
        anndata.io.write_elem(file, "/", matrix)
        # anndata 0.10 cannot read an empty `raw`.
        file.pop("raw", None)


def _has_own_index(table: pd.DataFrame) -> bool:
    """Whether the index says something that no column does."""
    index = table.index
    if index.names == [None]:
        return len(table) > 0 and not pd.api.types.is_integer_dtype(index)

    def is_a_column(level: int) -> bool:
        labels = index.get_level_values(level)
        return any(name == labels.name and labels.equals(pd.Index(values)) for name, values in table.items())

    return not all(map(is_a_column, range(index.nlevels)))


@public
def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a table as `.csv`, `.tsv`, either with `.gz`, `.parquet` or `.xlsx`.

    In the text formats, a name that begins with `=`, `+`, `-` or `@` gets a leading apostrophe, so that no
    spreadsheet runs it as a formula. This package's table reader takes it off again. Parquet is exact. Give
    `.xlsx` to those who use a spreadsheet: there a name stays text, and SEPT7 does not become a date.

    Parameters
    ----------
    table
        Any DataFrame. Its index becomes the first column, unless it is row numbers without a name. A list in a cell
        is written as JSON, except in Parquet. There a second column `x` is named `x.1`.
    path
        Where to save it. The ending chooses the format.

    Examples
    --------
    >>> gs.io.write_table(gs.get.effects(fitted), "effects.csv")
    """
    table = pd.DataFrame(table)
    if table.columns.nlevels > 1:
        table = table.set_axis(["_".join(filter(None, map(str, levels))) for levels in table.columns], axis=1)
    if _has_own_index(table):
        table = table.reset_index(allow_duplicates=True)
    write_blocks([table], path, "table")


@public
def write_effects(
    mdata: MuData,
    path: str | os.PathLike[str],
    *,
    key: str = "glmeiv",
    group: GroupNames = None,
    fdr: float | None = None,
    brief: bool = False,
) -> None:
    """Save the table of effects without holding it in memory, in any format of `write_table`.

    Parameters
    ----------
    mdata
        A fitted screen.
    path
        Where to save it. Parquet is much the quickest for millions of pairs. An `.h5ad` file gets `get.effect_matrix`.
    key
        The result's name in `uns`.
    {group}
    fdr
        Only the pairs whose adjusted p-value is at most this.
    {brief}

    Examples
    --------
    >>> gs.io.write_effects(fitted, "discoveries.csv", fdr=0.05)
    """
    if Path(path).suffix == ".h5ad":
        if fdr is not None or brief:
            raise ValueError("An .h5ad file has every pair, so `fdr` and `brief` mean nothing. Write a table instead.")
        for file in files_behind(mdata):
            note_input(file, "screen")
        write_anndata(effect_matrix(mdata, key, group=group), path)
    else:
        effects = StoredEffects(mdata, key, group=group)
        blocks = effects.blocks(fdr)
        write_blocks(map(effects.brief, blocks) if brief else blocks, path, "effects")


def _by_cell(calls: pd.DataFrame, library: Library) -> pd.DataFrame:
    """The long table of calls, in the layout of Cell Ranger's `protospacer_calls_per_cell.csv`."""
    id_of_guide = dict(zip(library.table["grna"], library.table["id"], strict=True))
    calls = calls.assign(grna=calls["grna"].map(id_of_guide)).astype({"umis": str})
    clashing = [name for name in calls["grna"].unique() if "|" in name]
    if clashing:
        raise ValueError(f'Cell Ranger\'s layout joins names by "|", which {some(clashing)} contain. Use "long".')
    cells = calls.groupby("barcode", sort=False)
    columns = {
        "num_features": cells.size(),
        "feature_call": cells["grna"].agg("|".join),
        "num_umis": cells["umis"].agg("|".join),
    }
    return pd.DataFrame(columns).rename_axis("cell_barcode").reset_index()


@public
def write_calls(
    data: MuData | AnnData,
    path: str | os.PathLike[str],
    *,
    layout: Literal["long", "cellranger"] = "long",
    key: str | None = None,
    grna_mod: str | None = None,
) -> None:
    """Save the guide calls, in any format of `write_table`.

    Parameters
    ----------
    data
        A screen, or its guide modality, after `pp.assign_grnas`.
    path
        Where to save them.
    layout
        `"long"` is the table of `get.assignments`. `"cellranger"` is that of `protospacer_calls_per_cell.csv`: a
        row per cell with a call, its guides' ids and their UMIs joined by `|`.
    key, grna_mod
        As in `get.assignments`.

    Examples
    --------
    >>> gs.io.write_calls(fitted, "calls.csv", layout="cellranger")
    """
    check_choice("layout", layout, ("long", "cellranger"))
    table = assignments(data, key, grna_mod=grna_mod)
    if layout == "cellranger":
        modalities = Modalities.find(data, grna_mod=grna_mod, needs_rna=False)
        table = _by_cell(table, Library.read(modalities))
    write_blocks([table], path, "calls")
