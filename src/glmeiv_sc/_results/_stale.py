"""Whether a stored result still belongs to the object that holds it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._messages import logger, quiet_repeat
from .._public import is_first_look
from .._runtime._limits import core_limit
from .._screen._inputs import Inputs
from . import _migrate as older
from ._entries import find_entry, read_params
from ._fingerprints import CELLS, GENE_COUNTS, parts

_said: ContextVar[list[str] | None] = ContextVar("said", default=None)


def _differs(take: Callable[[], str] | None, stored: str) -> bool:
    try:
        return take is None or take() != stored
    except ValueError:
        return True


def changes(data: Any, entry: Mapping[str, Any]) -> list[str]:
    """The parts of the data that are not what the entry was made from. Earlier releases recorded none."""
    stored, params = entry.get("made_from", {}), read_params(entry)
    if CELLS not in stored or not isinstance(data, MuData | AnnData):
        return []
    with_genes = GENE_COUNTS in stored
    with quiet_repeat():
        try:
            inputs = Inputs(data, older.stored_options(params, data), needs_rna=with_genes, n_threads=core_limit())
        except (ValueError, TypeError):
            return ["modalities or their columns"]
        today = parts(inputs, params, with_genes)
        if _differs(today[CELLS], stored[CELLS]):
            return [CELLS]
        found = [name for name in stored if name != CELLS and _differs(today.get(name), stored[name])]
    # Other counts make other library sizes.
    return [name for name in found if name != "library sizes" or not np.char.endswith(found, "counts").any()]


def describe(key: str, changed: list[str], tool: str) -> str:
    return f"`uns[{key!r}]` is stale: the {' and the '.join(changed)} changed after it was made. Run `gs.{tool}` again."


def say_stale(key: str, changed: list[str], tool: str) -> None:
    logger.warning(message := describe(key, changed, tool))
    if (said := _said.get()) is not None:
        said.append(message)


@contextmanager
def notices() -> Iterator[list[str]]:
    """Collects what is said to be stale, for a page that must show it whatever the log's level."""
    said: list[str] = []
    token = _said.set(said)
    try:
        yield said
    finally:
        _said.reset(token)


def read_entry(data: Any, key: str, made_by: str | None = None, needs: str = "results") -> Mapping[str, Any]:
    """The one way to a stored result, which says so if it describes the data as they once were."""
    entry = find_entry(data, key, made_by, needs)
    if "made_from" in entry and is_first_look(entry) and (changed := changes(data, entry)):
        say_stale(key, changed, older.tool_of(entry))
    return entry


def read_current(data: Any, key: str, made_by: str = "tl.glmeiv", needs: str = "coefficients") -> Mapping[str, Any]:
    """For a tool that joins a stored result with the counts, and so cannot use a stale one."""
    entry = find_entry(data, key, made_by, needs)
    if is_first_look(entry) and (changed := changes(data, entry)):
        raise ValueError(describe(key, changed, older.tool_of(entry)))
    return entry
