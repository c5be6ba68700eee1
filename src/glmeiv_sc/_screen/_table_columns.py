"""Which column of a user's table is which, by the screen's names that it holds and then by its header."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from .._messages import logger, some, tell
from .._types import Indices
from ._guides import as_text
from ._tables import Headers, column_name, headed, missing_column
from ._vocabulary import Vocabulary


class _Column:
    """One column, as text."""

    def __init__(self, values: pd.Series) -> None:
        self._values = values

    @cached_property
    def names(self) -> list[str]:
        return [name for name in as_text(self._values.unique()) if name]

    def n_known(self, vocabulary: Vocabulary) -> int:
        return int(np.count_nonzero(vocabulary.match(self.names) >= 0))

    def numbers(self, vocabulary: Vocabulary) -> Indices:
        """What each row stands for."""
        number_of = dict(zip(self.names, vocabulary.match(self.names), strict=True))
        return np.array([number_of.get(name, -1) for name in as_text(self._values)])

    def is_one_to_one_with(self, other: "_Column") -> bool:
        pairs = set(zip(as_text(self._values), as_text(other._values), strict=True))
        return sum(all(pair) for pair in pairs) == len(self.names) == len(other.names)


def _columns_of(frame: pd.DataFrame) -> list[_Column]:
    return [_Column(values) for _, values in frame.items()]


def _near_the_best(scores: Mapping[int, float]) -> list[int]:
    """The positions with over half of the best score, the best first. A few misspelt names must not decide."""
    best = max(scores.values(), default=0)
    return sorted((position for position in scores if scores[position] > best / 2), key=lambda own: -scores[own])


def _agree(first: _Column, second: _Column, vocabulary: Vocabulary) -> bool:
    """Whether two columns name the same things, as a gene's id and its symbol do."""
    numbers = np.array([first.numbers(vocabulary), second.numbers(vocabulary)])
    both_known = numbers[:, (numbers >= 0).all(axis=0)]
    return both_known.size > 0 and np.array_equal(*both_known)


def unclear_column(frame: pd.DataFrame, positions: Sequence[int], header: str, source: str) -> ValueError:
    names = [column_name(frame, position) for position in positions]
    return ValueError(f"{source} has several columns that could be the {header}: {some(names)}. Head one `{header}`.")


def report_column(frame: pd.DataFrame, position: int, role: str, source: str) -> None:
    tell(f"{source}: the column {column_name(frame, position)!r} is read as the {role}.")


def find_key(frame: pd.DataFrame, headers: Headers, role: str, vocabulary: Vocabulary, source: str) -> int:
    """The position of the column that lists the `vocabulary`, in a table with about one row for each name."""
    columns = _columns_of(frame)
    named = headed(frame.columns, headers[role])
    taken = {position for other in headers if other != role for position in headed(frame.columns, headers[other])}
    # A column that mostly repeats itself says what the rows belong to.
    listing = [own for own, column in enumerate(columns) if own not in taken and 2 * len(column.names) > len(frame)]
    holders = _near_the_best({own: columns[own].n_known(vocabulary) for own in dict.fromkeys(named + listing)})
    if not holders:
        if not named:
            raise missing_column(frame, headers, source)
        return named[0]
    for position in named:
        if position in holders:
            return position
    best, *rivals = holders
    if not all(_agree(columns[best], columns[rival], vocabulary) for rival in rivals):
        raise unclear_column(frame, holders, role, source)
    report_column(frame, best, role, source)
    return best


def _candidates(columns: list[_Column], named: list[int], taken: set[int], vocabulary: Vocabulary) -> list[int]:
    """The columns that could have a role, the likeliest first. `named` have its headers."""
    if named and columns[named[0]].n_known(vocabulary):
        return [named[0], *(own for own in named[1:] if columns[own].n_known(vocabulary))]
    others = list(range(len(columns)))
    if named:
        # The names under the header may just be wrong, so only other names for the same things can stand in.
        others = [own for own in others if own not in taken and columns[own].is_one_to_one_with(columns[named[0]])]
    shares = {own: columns[own].n_known(vocabulary) / max(len(columns[own].names), 1) for own in others}
    return _near_the_best(shares) or named[:1]


def find_columns(
    frame: pd.DataFrame, headers: Headers, vocabularies: Mapping[str, Vocabulary], source: str
) -> dict[str, int]:
    """A column of its own for each role of `vocabularies`.

    Targets are often named after genes, so several columns may hold a role's names. Then the headers decide, or else
    the need of another role for the same column. If neither does, the table is refused.
    """
    columns = _columns_of(frame)
    named = {role: headed(frame.columns, spellings) for role, spellings in headers.items()}
    candidates = []
    for role, vocabulary in vocabularies.items():
        taken = {position for other in named if other != role for position in named[other]}
        if role != "gene" and named[role]:
            # A gene has other names, but a target's guide must not stand in for the whole target.
            taken = set(range(len(columns))) - {named[role][0]}
        candidates.append(_candidates(columns, named[role], taken, vocabulary))
    readings = [reading for reading in product(*candidates) if len(set(reading)) == len(reading)]
    if not readings:
        raise missing_column(frame, headers, source)

    positions = dict(zip(vocabularies, readings[0], strict=True))
    for place, (role, position) in enumerate(positions.items()):
        if position not in named[role]:
            rivals = {reading[place] for reading in readings} - {position}
            if not all(_agree(columns[position], columns[rival], vocabularies[role]) for rival in rivals):
                raise unclear_column(frame, [position, *sorted(rivals)], role, source)
        readings = [reading for reading in readings if reading[place] == position]
    for role, position in positions.items():
        if not named[role]:
            report_column(frame, position, role, source)
        elif position != named[role][0]:
            logger.warning(
                f"{source}: the column {column_name(frame, position)!r} is read as the {role}, in place of "
                f"{column_name(frame, named[role][0])!r}."
            )
    return positions
