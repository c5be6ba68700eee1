"""The groups that a user picks from a result with `groupby`."""

from collections.abc import Iterable
from contextlib import suppress

import pandas as pd

from .._messages import some
from .._types import GroupNames


def _stored_name(given: str | float, known: list[str]) -> str:
    """Groups are stored as text, so the number 24 stands for "24" or for "24.0"."""
    if str(given) not in known and not isinstance(given, str):
        for name in known:
            with suppress(ValueError):
                if float(name) == given:
                    return name
    return str(given)


def pick_groups(table: pd.DataFrame, group: GroupNames, key: str) -> list[str]:
    """The stored names of some of a table's groups, in the order given. None stands for all."""
    if "group" not in table:
        raise ValueError(f"`uns[{key!r}]` has no groups. Fit it with `groupby=`.")
    known = [str(name) for name in table["group"].unique()]
    if group is None:
        return known
    given = list(group) if isinstance(group, Iterable) and not isinstance(group, str) else [group]
    if not given:
        raise ValueError(f"`group` is empty. `uns[{key!r}]` has {some(known)}.")
    names = list(dict.fromkeys(_stored_name(name, known) for name in given))
    if unknown := [name for name in names if name not in known]:
        raise KeyError(f"`uns[{key!r}]` has no group {some(unknown)}. It has {some(known)}.")
    return names
