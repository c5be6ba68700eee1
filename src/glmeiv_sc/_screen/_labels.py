"""Calls from a column that names each cell's guides or targets."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import incidence
from .._messages import logger, near_matches, some
from ._assignments import Slots
from ._guides import as_text
from ._library import GuideSet, Library
from ._modalities import Modalities, positions
from ._spellings import CLEAR_JOINER, NO_CALL, is_spelled_as_control, known_parts


def _find_column(modalities: Modalities, name: str) -> pd.Series | None:
    """The `obs` column of this name, or of `modality:column`. A matrix of the same name comes first."""
    grna = modalities.grna
    if name == "X" or name in grna.layers or Slots(name)("assigned_guides") in grna.layers:
        return None
    by_modality = getattr(modalities.data, "mod", {})
    for holder in (grna, modalities.data, *by_modality.values()):
        if name in holder.obs:
            return holder.obs[name]
    modality, _, column = name.partition(":")
    if modality in by_modality and column in by_modality[modality].obs:
        return by_modality[modality].obs[column]
    return None


def _guides_of_name(name: str, library: Library) -> GuideSet | None:
    """The guides that one name calls, or None if it is unknown."""
    guide = library.guide(name)
    if guide is not None and name not in library.targets:
        return (guide,)
    guides = library.guides_of(name)
    if guides is not None:
        return guides
    if NO_CALL.fullmatch(name):
        return ()
    joins_names = CLEAR_JOINER.search(name)
    if library.controls and not joins_names and is_spelled_as_control(name, lambda word: word in library.targets):
        return library.controls
    return None


def _guides_of_label(label: str, library: Library) -> GuideSet | None:
    """The guides of all names that a label joins, or None if one of them is unknown."""
    if not label:
        return ()
    names = known_parts(label, lambda name: _guides_of_name(name, library) is not None)
    if names is None:
        return None
    return tuple(sorted({guide for name in names for guide in _guides_of_name(name, library) or ()}))


def calls_from_labels(modalities: Modalities, library: Library, calls: Any, option: str) -> sparse.csc_matrix | None:
    """Cells × guides of 0/1, or None unless `calls` is a Series or names an `obs` column.

    A target's label calls all of its guides.
    """
    column = _find_column(modalities, calls) if isinstance(calls, str) else calls
    if not isinstance(column, pd.Series):
        return None
    codes, labels = pd.factorize(column)
    guides_by_label = {label: _guides_of_label(label.strip(), library) for label in as_text(labels)}
    unknown = [label for label, guides in guides_by_label.items() if guides is None]
    if unknown:
        raise ValueError(
            f"`{option}` has labels that are no guide or target: {some(unknown)}"
            f"{near_matches(unknown[0], [*library.targets, *library.guides])}. Correct them, or leave them empty."
        )
    rows = positions(column.index, modalities.grna.obs_names, f"`{option}`")
    if (rows < 0).all():
        raise ValueError(f"`{option}` has no label for any cell. Index it by the cells' names.")
    # A cell without a label has the code -1, and so gets the empty row at the end.
    guide_sets = [guides or () for guides in guides_by_label.values()]
    by_label = incidence([*guide_sets, ()], len(library.guides))
    by_cell = by_label[np.where(rows < 0, -1, codes[rows])]
    logger.info(f"The labels call guides in {np.count_nonzero(by_cell.getnnz(axis=1)):,} of {len(rows):,} cells.")
    return by_cell.tocsc()
