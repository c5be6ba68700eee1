"""Arrays and seeds, as the whole package takes them."""

from collections.abc import Iterable
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Counts and other measurements.
Floats: TypeAlias = NDArray[np.floating[Any]]
#: Positions and codes.
Indices: TypeAlias = NDArray[np.integer[Any]]
#: A yes or no for each element.
Marks: TypeAlias = NDArray[np.bool_]
#: Arrays by name.
Fields: TypeAlias = "dict[str, Array]"
#: A fit's parameters, laid out by `Layout`.
Theta: TypeAlias = Floats
#: One number, or one for each of many pairs.
Values: TypeAlias = Any
#: An array whose kind is the caller's to choose.
Array: TypeAlias = NDArray[Any]
#: One name, several, or None for the default.
Names: TypeAlias = str | Iterable[str] | None
#: Values of a column of labels, which may be numbers.
Labels: TypeAlias = str | float | Iterable[str | float] | None
#: Values of a `groupby` column, which may be numbers or booleans.
GroupNames: TypeAlias = str | float | bool | Iterable[str | float] | None
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


class StatsmodelsFamily(Protocol):
    link: Any


FamilyLike: TypeAlias = Literal["nb", "poisson", "gaussian"] | StatsmodelsFamily


def entropy(rng: Seed) -> int:
    """One integer from which independent streams can be seeded, whatever the order of the work."""
    return int(np.random.default_rng(rng).integers(2**62))
