"""Tables for other programs."""

import math
import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._messages import check_choice, some
from .._public import public
from .._results._entries import any_strings
from .._results._table import StoredEffects
from .._runtime._files import check_output, hdf5_file, replacing
from .._screen._library import Library
from .._screen._modalities import Modalities
from ..get import assignments, effect_matrix

_FORMATS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")
_SHEET = 1_048_576, 16_384
_FORMULA = re.compile(r"^(?='*[=+\-@]|[\t\r])")


def check_table_path(path: str | os.PathLike[str]) -> None:
    if not str(path).endswith(_FORMATS):
        raise ValueError(
            f"A table is saved as one of {', '.join(_FORMATS)} (and a screen as .h5mu), not as {Path(path).name!r}."
        )
    check_output(path)


def _inert(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values
    risky = {text: f"'{text}" for text in values.unique() if isinstance(text, str) and _FORMULA.match(text)}
    return values.astype(object).map(lambda text: risky.get(text, text)) if risky else values


def _write_parquet(tables: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with ExitStack() as stack:
        writer = None
        for table in tables:
            part = pa.Table.from_pandas(table, preserve_index=False)
            if writer is None:
                # A first block without rows cannot show that its names are text.
                schema = pa.schema([f.with_type(pa.string()) if f.type == pa.null() else f for f in part.schema])
                texts = [field.name for field in schema if not pa.types.is_floating(field.type)]
                writer = stack.enter_context(
                    parquet.ParquetWriter(path, schema.with_metadata(part.schema.metadata), use_dictionary=texts)
                )
            writer.write_table(part.cast(writer.schema))


def _write_workbook(tables: Iterable[pd.DataFrame], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    blocks, n_rows = [], 1
    for table in tables:
        blocks.append(table)
        if (n_rows := n_rows + len(table)) > _SHEET[0] or table.shape[1] > _SHEET[1]:
            raise ValueError(
                f"A sheet holds {_SHEET[0]:,} rows and {_SHEET[1]:,} columns, and this table has more. Keep the "
                "discoveries with `fdr=`, or save it as .parquet or .csv."
            )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if pd.isna(value) or isinstance(value, bool | int) or (isinstance(value, float) and math.isfinite(value)):
            return None if pd.isna(value) else value
        # As text, MARCH1 does not become a date when it is edited, nor a name with "=" a formula.
        own = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        own.data_type, own.number_format = "s", "@"
        return own

    for k, name in enumerate(blocks[0].columns, 1):
        sheet.column_dimensions[get_column_letter(k)].width = max(len(str(name)) + 2, 14)
    sheet.append([cell(str(name)) for name in blocks[0].columns])
    for row in chain.from_iterable(table.itertuples(index=False) for table in blocks):
        sheet.append([cell(value.item() if isinstance(value, np.generic) else value) for value in row])
    book.save(path)


def write_blocks(tables: Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Save tables with the same columns as one."""
    check_table_path(path)
    with replacing(path) as draft:
        if draft.suffix in (".parquet", ".xlsx"):
            (_write_parquet if draft.suffix == ".parquet" else _write_workbook)(tables, draft)
            return
        separator = "\t" if draft.name.endswith((".tsv", ".tsv.gz")) else ","
        for k, table in enumerate(tables):
            text = pd.DataFrame({_FORMULA.sub("'", str(name)): _inert(values) for name, values in table.items()})
            text.to_csv(draft, sep=separator, index=False, header=not k, mode="a")


def write_anndata(matrix: AnnData, path: str | os.PathLike[str]) -> None:
    matrix.strings_to_categoricals()
    with any_strings(), replacing(path) as draft, hdf5_file(draft) as target, h5py.File(target, "w") as file:
        anndata.io.write_elem(file, "/", matrix)
        # anndata 0.10 cannot read an empty one.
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
        write_blocks(map(effects.brief, effects.blocks(fdr)) if brief else effects.blocks(fdr), path)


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
        library = Library.read(Modalities.find(data, grna_mod=grna_mod, needs_rna=False)).table
        table["grna"] = table["grna"].map(dict(zip(library["grna"], library["id"], strict=True)))
        if clashing := [name for name in table["grna"].unique() if "|" in name]:
            raise ValueError(f'Cell Ranger\'s layout joins names by "|", which {some(clashing)} contain. Use "long".')
        cells = table.astype({"umis": str}).groupby("barcode", sort=False)
        columns = {
            "num_features": cells.size(),
            "feature_call": cells["grna"].agg("|".join),
            "num_umis": cells["umis"].agg("|".join),
        }
        table = pd.DataFrame(columns).rename_axis("cell_barcode").reset_index()
    write_table(table, path)
