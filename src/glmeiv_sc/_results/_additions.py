"""What later tools add to a fit. It goes into the fit's entry, so that a new fit leaves none of it behind."""

from collections.abc import Mapping
from typing import Any

from mudata import MuData

from .._types import Array
from ._holder import writable
from ._table import StoredEffects


def add_to_fit(mdata: MuData, key: str, copy: bool, **parts: Any) -> MuData | None:
    """Put these parts into the fit's entry, and give a tool's return value."""
    holder = writable(mdata, copy)
    holder.uns[key] = {**holder.uns[key], **parts}
    return holder if copy else None


def with_fields(effects: StoredEffects, fields: Mapping[str, Array]) -> dict[str, Any]:
    """The part of the entry that holds the pairs, with further fields. Each has a value for every pair."""
    if effects.matrices is None:
        return {"results": effects.entry["results"].assign(**fields)}
    stored = {name: effects.matrices.in_stored_form(values) for name, values in fields.items()}
    return {"matrices": {**effects.entry["matrices"], **stored}}
