"""Tables for other programs."""

import io
import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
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
from .._screen._library import Library
from .._screen._modalities import Modalities
from ..get import assignments, effect_matrix

_FORMATS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")
_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384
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


def _write_text(tables: Iterable[pd.DataFrame], path: Path) -> None:
    separator = "\t" if path.name.endswith((".tsv", ".tsv.gz")) else ","
    for number, table in enumerate(tables):
        guarded = pd.DataFrame({_FORMULA.sub("'", str(name)): _guarded(values) for name, values in table.items()})
        guarded.to_csv(path, sep=separator, index=False, header=number == 0, mode="a")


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
            block = pa.Table.from_pandas(table, preserve_index=False)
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
    table = _one_sheet(tables)
    # XlsxWriter would leave its file open after a failed write, and hide the cause in an error of its own.
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="xlsxwriter", engine_kwargs={"options": {"in_memory": True}}) as writer:
        sheet = writer.book.add_worksheet("table")
        text_format = writer.book.add_format({"num_format": "@"})

        def write_text(_: Any, row: int, column: int, text: str, *__: Any) -> int | None:
            # As text, MARCH1 does not become a date when it is edited, nor a name with "=" a formula.
            return sheet.write_string(row, column, text, text_format) if text else None

        sheet.add_write_handler(str, write_text)
        for column, name in enumerate(table.columns):
            sheet.set_column(column, column, max(len(name) + 2, _LEAST_WIDTH))
        table.to_excel(writer, sheet_name=sheet.name, index=False, freeze_panes=(1, 0))
    path.write_bytes(content.getbuffer())


def write_blocks(tables: Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Save tables with the same columns as one."""
    check_table_path(path)
    with replacing(path) as draft:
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


@public
def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a table as `.csv`, `.tsv`, either with `.gz`, `.parquet` or `.xlsx`.

    In the text formats, a name that begins with `=`, `+`, `-` or `@` gets a leading apostrophe, so that no
    spreadsheet runs it as a formula. This package's table reader takes it off again. Parquet is exact. Give
    `.xlsx` to those who use a spreadsheet: there a name stays text, and SEPT7 does not become a date.

    Parameters
    ----------
    table
        Any DataFrame. An index of names becomes its first column, and one of row numbers is left out.
    path
        Where to save it. The ending chooses the format.

    Examples
    --------
    >>> gs.io.write_table(gs.get.effects(fitted), "effects.csv")
    """
    table = pd.DataFrame(table)
    has_names = table.index.nlevels > 1 or not pd.api.types.is_integer_dtype(table.index)
    if len(table) and has_names and not set(table.index.names) <= set(table):
        table = table.reset_index(allow_duplicates=True)
    write_blocks([table], path)


@public
def write_effects(
    mdata: MuData, path: str | os.PathLike[str], *, key: str = "glmeiv", fdr: float | None = None, brief: bool = False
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
        write_anndata(effect_matrix(mdata, key), path)
    else:
        effects = StoredEffects(mdata, key)
        blocks = effects.blocks(fdr)
        write_blocks(map(effects.brief, blocks) if brief else blocks, path)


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
    write_table(table, path)
