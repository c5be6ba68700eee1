"""A result that was computed for one figure, and is not kept in the object."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from ._table import StoredEffects


def as_if_stored(entry: Mapping[str, Any], key: str) -> StoredEffects:
    """Reads an entry as if it were `uns[key]`. Messages call it by that name."""
    return StoredEffects(SimpleNamespace(uns={key: entry}), key)
