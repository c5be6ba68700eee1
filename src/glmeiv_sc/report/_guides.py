"""What the page says of a screen's guides, which needs no fit. Each generator yields the blocks of one section."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .. import get, pl, pp
from .._messages import some
from .._options import Source
from .._results._assignments import stored_params
from .._screen._assignments import Slots, has_calls, read_calls
from .._screen._guides import has_labels
from .._screen._modalities import Modalities
from ._blocks import Block, Column, Facts, Image, Paragraph, Row, Table
from ._wording import removals

_FEW_CELLS = 10
_MOST_NAMED = 20
#: The heading and the format of the columns of `get.guide_qc` that follow the lane.
_LANE_COLUMNS = {
    "n_cells": ("Cells", "{:,}"),
    "median_guide_umis": ("Guide UMIs (median)", "{:,.0f}"),
    "moi": ("MOI", "{:.2f}"),
    "share_none": ("No guide", "{:.1%}"),
    "share_multiple": ("Several guides", "{:.1%}"),
    "background_share": ("Background UMIs", "{:.1%}"),
    "flag": ("Flag", "{}"),
}


def assignment(mdata: MuData, source: Source) -> Iterator[Block]:
    """Calls that the screen lacks are made and stored here, so this takes a scratch copy."""
    grna = Modalities.find(mdata, source.rna_mod, source.grna_mod, needs_rna=False).grna
    if not has_calls(grna):
        pp.assign_grnas(mdata, **vars(source))
        yield Paragraph("The screen has no stored calls, so these were made for the report.")
    calls = read_calls(grna, None)
    guides_per_cell = calls.getnnz(axis=1)
    cells_per_guide = calls.getnnz(axis=0)
    rare_guides = grna.var_names[cells_per_guide < _FEW_CELLS]
    yield Facts(
        {
            "method": stored_params(mdata, Slots()).get("method", "the screen's own"),
            "cells with one guide": f"{np.mean(guides_per_cell == 1):.1%}",
            "with several": f"{np.mean(guides_per_cell > 1):.1%}",
            "with none": f"{np.mean(guides_per_cell == 0):.1%}",
            f"guides in under {_FEW_CELLS} cells": f"{len(rare_guides):,} of {len(cells_per_guide):,}",
        }
    )
    if len(rare_guides):
        yield Paragraph(f"In under {_FEW_CELLS} cells: {some(rare_guides, _MOST_NAMED)}.")
    plots: dict[str, Callable[..., Any]] = {
        "Guides called per cell": pl.guides_per_cell,
        "Cells called per guide": pl.cells_per_guide,
    }
    if not has_labels(grna):
        plots["The counts of a typical guide, by call"] = pl.grna_counts
    yield Row([Image.of(partial(plot, mdata), name, width=3.3, height=3.2) for name, plot in plots.items()])


def _lane_summary(names: pd.Series, flags: pd.Series) -> Paragraph:
    if len(names) == 1:
        return Paragraph("The screen records no lanes or batches, so all cells share one row.")
    if flags.isna().all():
        return Paragraph(f"None of the {len(names):,} is much worse than the others.")
    return Paragraph(f"Much worse than the others: {', '.join(map(str, names[flags.notna()]))}.", is_alert=True)


def lanes(mdata: MuData) -> Iterator[Block]:
    """The columns that are empty are left out, as those of UMIs are for a screen of labels."""
    table = get.guide_qc(mdata)
    names = table.iloc[:, 0]
    yield _lane_summary(names, table["flag"])
    columns = [Column(heading, table[name], form.format) for name, (heading, form) in _LANE_COLUMNS.items()]
    yield Table.of([Column(str(names.name), names), *(column for column in columns if any(column.texts()))])


def quality_control(qc: Mapping[str, Any] | None) -> Iterator[Block]:
    if qc is None:
        yield Paragraph("The screen records no quality control by glmeiv-sc.")
    elif removed := removals(qc):
        rows = [(f"{kind.capitalize()}s {criterion}", f"{count:,}") for kind, criterion, count in removed]
        yield Table(headings=("Removed", "Number"), rows=rows)
        yield Paragraph("A cell or a gene that fails several filters counts under each.")
    else:
        yield Paragraph("Quality control removed no cell or gene.")
