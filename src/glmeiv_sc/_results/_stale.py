"""Whether a stored result still belongs to the object that holds it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from anndata import AnnData
from mudata import MuData

from .._limits import core_limit
from .._messages import logger, quiet_repeat
from .._public import is_first_look
from .._screen._inputs import Inputs
from .._screen._places import UnreachableError
from ._entries import find_entry, read_params
from ._fingerprints import CELLS, GENE_COUNTS, GUIDE_COUNTS, LIBRARY_SIZES, parts
from ._migrate import stored_options

#: The warnings so far, while `notices` collects them.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def _differs(take_digest: Callable[[], str] | None, stored: str) -> bool:
    """A part of the data that can no longer be read has changed too. Counts whose file is gone have not."""
    try:
        return take_digest is None or take_digest() != stored
    except UnreachableError:
        return False
    except ValueError:
        return True


def changes(data: Any, entry: Mapping[str, Any]) -> list[str]:
    """The parts of the data that are not what the entry was made from. One that names no cells cannot be checked."""
    stored = entry["made_from"]
    if CELLS not in stored or not isinstance(data, MuData | AnnData):
        return []
    params = read_params(entry)
    with_genes = GENE_COUNTS in stored
    with quiet_repeat():
        try:
            inputs = Inputs(data, stored_options(params, data), needs_rna=with_genes, n_threads=core_limit())
        except (ValueError, TypeError):
            return ["modalities or their columns"]
        present = parts(inputs, params, with_genes, stored)
        # With other cells, every other part differs too.
        if _differs(present[CELLS], stored[CELLS]):
            return [CELLS]
        changed = [name for name in stored if name != CELLS and _differs(present.get(name), stored[name])]
    if GENE_COUNTS in changed or GUIDE_COUNTS in changed:
        # Other counts make other library sizes, which goes without saying.
        return [name for name in changed if name != LIBRARY_SIZES]
    return changed


def _describe(key: str, changed: list[str], tool: str) -> str:
    return f"`uns[{key!r}]` is stale: the {' and the '.join(changed)} changed after it was made. Run `gs.{tool}` again."


def say_stale(key: str, changed: list[str], tool: str) -> None:
    message = _describe(key, changed, tool)
    logger.warning(message)
    collected = _collected.get()
    if collected is not None:
        collected.append(message)


@contextmanager
def notices() -> Iterator[list[str]]:
    """Collect what is said to be stale, for a page that must show it whatever the log's level."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def _unreported_changes(data: Any, key: str, entry: Mapping[str, Any]) -> list[str]:
    """One call of the user's checks a result once. It is known by the stored object, since `entry` is new each time."""
    return changes(data, entry) if is_first_look(data.uns[key]) else []


def read_entry(data: Any, key: str, made_by: str | None = None, needs: str = "results") -> Mapping[str, Any]:
    """A stored result, with a warning if it describes the data as they once were."""
    entry = find_entry(data, key, made_by, needs)
    if changed := _unreported_changes(data, key, entry):
        say_stale(key, changed, entry["tool"])
    return entry


def read_current(data: Any, key: str, made_by: str = "tl.glmeiv", needs: str = "coefficients") -> Mapping[str, Any]:
    """A stored result for a tool that joins it with the counts, and so must refuse a stale one."""
    entry = find_entry(data, key, made_by, needs)
    if changed := _unreported_changes(data, key, entry):
        raise ValueError(_describe(key, changed, entry["tool"]))
    return entry
