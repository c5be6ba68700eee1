"""The sections on what a fit found. Each function yields the blocks of one."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .. import get, pl
from .._results._table import StoredEffects
from .._statistics._significance import in_log2
from ._blocks import Block, Column, Image, LiveTable, Paragraph, Row, Table
from ._wording import in_plain_words

_N_IN_FOREST = 12
_N_TARGETS_WITH_GUIDES = 10
_LONGEST_OPTION = 300


def p_text(p: float) -> str:
    return f"{p:.2g}" if p else "< 1e-300"


#: The heading and the format of each column that the table of targets may have.
_TARGET_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "name": ("Target", str),
    "n_grnas": ("Guides", str),
    "n_cells": ("Cells", "{:,}".format),
    "fold_change": ("Own gene, fold change", "{:.2f}".format),
    "adj_p_value": ("Own gene, adjusted p", p_text),
    "impact": ("Impact", "{:.2g}".format),
    "others_adj_p_value": ("Other genes, adjusted p", p_text),
    "acts_in": ("Acts in", str),
    "adj_p_difference": ("Groups differ, adjusted p", p_text),
    "n_up": ("Genes up", "{:,}".format),
    "n_down": ("Genes down", "{:,}".format),
    "status": ("Status", str),
    "shares_vector_with": ("On a vector with", str),
    "often_with": ("Often with", str),
}


def targets(mdata: MuData, key: str, table: pd.DataFrame) -> Iterator[Block]:
    """`table` is the `target_table`. Its empty columns are left out."""
    columns = [
        Column(heading, table[name], as_text) for name, (heading, as_text) in _TARGET_COLUMNS.items() if name in table
    ]
    if "group" in table:
        yield Paragraph(
            "A target's cells are those of all groups. Its own gene is from the group where that change is clearest, "
            "and its other genes are from the group where it acts most clearly, which is named first."
        )
    yield LiveTable.of([column for column in columns if any(column.texts())])
    if "impact" in table and np.isfinite(table["impact"]).any():
        yield Row([Image.of(partial(pl.target_test, mdata, key), "Each target's impact", width=5.4, height=3.9)])


def top_effects(mdata: MuData, key: str, n_top: int) -> Iterator[Block]:
    effects = StoredEffects(mdata, key)
    volcano = Image.of(partial(pl.volcano, mdata, key), "Volcano plot of all pairs", width=4.8, height=3.9)
    forest = Image.of(partial(pl.forest, mdata, key, n_top=_N_IN_FOREST), "The top effects", width=5.2, height=3.9)
    yield Row([volcano, forest])
    if effects.matrices is not None:
        yield Row([Image.of(partial(pl.heatmap, mdata, key), "The clustered effects", width=10.0, height=7.0)])
    if "group" in effects.keys:
        plot = partial(pl.group_effects, mdata, key)
        images = [Image.of(plot, "The pairs whose groups differ", width=5.6, height=4.9)]
        if len(effects.groups) == 2:
            plot = partial(pl.compare_groups, mdata, key)
            images.append(Image.of(plot, "One group against the other", width=4.4, height=4.9))
        yield Row(images)
    yield _strongest_pairs(effects, n_top)


def _strongest_pairs(effects: StoredEffects, n_top: int) -> Table:
    pairs = effects.strongest(n_top)
    shown = pairs[["estimate", "ci_low", "ci_high"]]
    if effects.on_log_link:
        shown = in_log2(shown)
    intervals = [
        None if pd.isna(low) or pd.isna(high) else f"{low:.2f} to {high:.2f}"
        for low, high in zip(shown["ci_low"], shown["ci_high"], strict=True)
    ]
    columns = [
        Column("Target → gene", pd.Series(effects.pair_names(pairs))),
        Column("log₂ fold change" if effects.on_log_link else "Effect", shown["estimate"], "{:.2f}".format),
        Column(f"{1 - effects.params['alpha']:.0%} interval", pd.Series(intervals)),
        Column("Adjusted p", pairs["adj_p_value"], p_text),
        Column("Cells", pairs["n_perturbed"], "{:,.0f}".format),
    ]
    if "effect_in" in pairs:
        columns.append(Column("Effect in", pairs["effect_in"]))
    columns.append(Column("Status", pairs["status"]))
    return Table.of(columns)


def efficacy(mdata: MuData, key: str) -> Iterator[Block]:
    """`key` names a result of `tl.responders`."""
    targeting = get.table(mdata, key).query("not is_control")
    split = targeting.query("status == 'ok'")
    guides = get.guide_efficacy(mdata, key).dropna()
    yield Paragraph(
        f"{len(split):,} of {len(targeting):,} targets change enough genes for their responding cells to be told from "
        "the rest. Nothing can be said of the other targets' guides."
    )
    if guides.empty:
        return
    strongest = split.nlargest(_N_TARGETS_WITH_GUIDES, "n_changed")
    n_guides = guides["target"].isin(strongest["target"]).sum()
    shares = Image.of(
        partial(pl.guide_efficacy, mdata, key, n_top=_N_TARGETS_WITH_GUIDES),
        "Each guide's responding share",
        width=4.8,
        height=1.2 + 0.17 * max(n_guides, 6),
    )
    cells = Image.of(partial(pl.responders, mdata, key=key), "The cells of the strongest target", width=4.8)
    yield Row([shares, cells])


def options(params: Mapping[str, Any]) -> Iterator[Block]:
    rows = []
    for name, value in params.items():
        text = ", ".join(map(str, np.ravel(value)))
        rows.append((name, shorten(in_plain_words(text), _LONGEST_OPTION)))
    yield Table(headings=("Option", "Value"), rows=rows)
