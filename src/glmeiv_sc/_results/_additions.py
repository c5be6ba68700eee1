"""What later tools add to a fit's own entry, so that a new fit leaves none of it behind."""

from collections.abc import Mapping
from typing import Any

from mudata import MuData

from .._types import Array
from ._entries import writable
from ._table import StoredEffects


def add_to_fit(mdata: MuData, key: str, copy: bool, **parts: Any) -> MuData | None:
    holder = writable(mdata, copy)
    holder.uns[key] = {**holder.uns[key], **parts}
    return holder if copy else None


def with_fields(effects: StoredEffects, fields: Mapping[str, Array]) -> dict[str, Any]:
    """The part of the entry that holds the pairs, with these `column`s."""
    if effects.matrices is None:
        return {"results": effects.entry["results"].assign(**fields)}
    packed = {name: effects.matrices.like_z(values) for name, values in fields.items()}
    return {"matrices": {**effects.entry["matrices"], **packed}}
