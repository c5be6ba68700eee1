"""Calls from a column that names each cell's guides or targets."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import incidence
from .._messages import logger, near_matches, some
from ._assignments import Slots
from ._guides import as_text
from ._library import Library
from ._modalities import Modalities, positions
from ._spellings import is_spelled_as_control, known_parts

NO_CALL = re.compile(
    r"|\*|n/?a|<na>|nan|null|none|negative|unassigned|unknown|ambiguous|no[-_ ]?(guide|call)|multiplet?|doublet",
    re.I,
)


def _column(modalities: Modalities, name: str) -> pd.Series | None:
    grna, mods = modalities.grna, getattr(modalities.data, "mod", {})
    if name == "X" or name in grna.layers or Slots(name)("assigned_guides") in grna.layers:
        return None
    mod, _, key = name.partition(":")
    places = [(holder, name) for holder in (grna, modalities.data, *mods.values())]
    places += [(mods[mod], key)] if mod in mods else []
    return next((holder.obs[column] for holder, column in places if column in holder.obs), None)


def _guides_of(label: str, library: Library) -> tuple[int, ...] | None:
    def of_one(name: str) -> tuple[int, ...] | None:
        if (guide := library.guide(name)) is not None and name not in library.targets:
            return (guide,)
        if (group := library.group(name)) is not None:
            return group
        if NO_CALL.fullmatch(name):
            return ()
        is_control = not re.search("[|,;+]", name) and is_spelled_as_control(name, lambda own: own in library.targets)
        return library.controls or None if is_control else None

    parts = known_parts(label, lambda name: of_one(name) is not None) if label else []
    return None if parts is None else tuple(sorted({guide for name in parts for guide in of_one(name) or ()}))


def calls_from_labels(modalities: Modalities, library: Library, calls: Any, option: str) -> sparse.csc_matrix | None:
    """None unless `calls` is a Series or names an `obs` column. A target's label calls all of its guides."""
    column = _column(modalities, calls) if isinstance(calls, str) else calls
    if not isinstance(column, pd.Series):
        return None
    codes, labels = pd.factorize(column)
    groups = {label: _guides_of(label.strip(), library) for label in as_text(labels)}
    if unknown := [label for label, group in groups.items() if group is None]:
        raise ValueError(
            f"`{option}` has labels that are no guide or target: {some(unknown)}"
            f"{near_matches(unknown[0], [*library.targets, *library.guides])}. Correct them, or leave them empty."
        )
    rows = positions(column.index, modalities.grna.obs_names, f"`{option}`")
    if (rows < 0).all():
        raise ValueError(f"`{option}` has no label for any cell. Index it by the cells' names.")
    matrix = incidence([*(group or () for group in groups.values()), ()], len(library.guides))
    matrix = matrix[np.where(rows < 0, -1, codes[rows])]
    logger.info(f"The labels call guides in {np.count_nonzero(matrix.getnnz(axis=1)):,} of {len(rows):,} cells.")
    return matrix.tocsc()
