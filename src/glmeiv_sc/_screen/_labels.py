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
from ._spellings import is_spelled_as_control

_NO_CALL = re.compile(
    r"|\*|na|nan|none|negative|unassigned|unknown|ambiguous|no[-_ ]?(guide|call)|multiple|multiplet|doublet", re.I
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
    if (guide := library.guide(label)) is not None and label not in library.targets:
        return (guide,)
    if (group := library.group(label)) is not None:
        return group
    if _NO_CALL.fullmatch(label):
        return ()
    if len(parts := re.split(r"\s*[|,;+]\s*", label)) > 1:
        groups = [_guides_of(part, library) for part in parts]
        return None if None in groups else tuple(sorted({guide for own in groups for guide in own or ()}))
    return library.controls or None if is_spelled_as_control(label) else None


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
