"""The names that a screen has for its genes, guides or targets, and how other programs rewrite them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from .._messages import logger
from .._types import Indices

Rewriting = Callable[[str], str]


def _as_in_seurat(name: str) -> str:
    return name.replace("_", "-").replace("|", "-")


def _as_in_r(name: str) -> str:
    """What R's `make.names` gives."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return prefix + re.sub(r"[^\w.]", ".", name)


def _as_in_seurat_and_r(name: str) -> str:
    return _as_in_r(_as_in_seurat(name))


def _unchanged(name: str) -> str:
    return name


def _composed(name: str) -> str:
    """An accent may be stored with its letter or after it."""
    return unicodedata.normalize("NFKC", name)


def _caseless(name: str) -> str:
    return _composed(name).casefold()


# Only one side was rewritten. Rewriting both would make `BCL11A+58` the same as `BCL11A-58`.
_REWRITINGS: list[tuple[Rewriting, Rewriting]] = [(_unchanged, _unchanged)]
for _rewriting in (_as_in_seurat, _as_in_r, _as_in_seurat_and_r):
    _REWRITINGS += [(_rewriting, _unchanged), (_unchanged, _rewriting)]


def _by_unshared_key(names: Collection[str], rewrite: Rewriting, fold: Rewriting) -> dict[str, str]:
    keys = [fold(rewrite(name)) for name in names]
    n_names = Counter(keys)
    return {key: name for key, name in zip(keys, names, strict=True) if n_names[key] == 1}


@dataclass(frozen=True)
class Vocabulary:
    """All names of one kind."""

    #: Lists the names. It is called only if some name is not found as it stands.
    names: Callable[[], Iterable[str]]
    #: A number for what each name stands for, which is negative if it is unknown.
    find: Callable[[Collection[str]], Indices]

    @classmethod
    def of(cls, numbers: Mapping[str, int]) -> Self:
        return cls(names=numbers.keys, find=lambda names: np.array([numbers.get(name, -1) for name in names], np.int64))

    def renamings(self, names: Iterable[str]) -> dict[str, str]:
        """The screen's name for each unknown one that it matches, one to one, after a rewriting or in another case."""
        given = dict.fromkeys(names)
        unknown = {name for name, number in zip(given, self.find(given), strict=True) if number < 0} - {""}
        if not unknown:
            return {}
        own = set(self.names())
        unknown -= own
        unclaimed = own - set(given)
        # Where case tells two names apart, as it does the fly's genes `dl` and `Dl`, it may tell others apart too.
        case_matters = len({name.casefold() for name in own}) < len(own)
        folds = [_composed] if case_matters else [_composed, _caseless]

        renamed = {}
        for fold, (rewrite_given, rewrite_own) in product(folds, _REWRITINGS):
            if not unknown or not unclaimed:
                break
            own_by_key = _by_unshared_key(own, rewrite_own, fold)
            for key, name in _by_unshared_key(given, rewrite_given, fold).items():
                if name in unknown and own_by_key.get(key) in unclaimed:
                    renamed[name] = own_by_key[key]
                    unknown.remove(name)
                    unclaimed.remove(own_by_key[key])
        return {name: renamed[name] for name in given if name in renamed}

    def match(self, names: Collection[str]) -> Indices:
        """As `find`, for renamed names too."""
        renamed = self.renamings(names)
        return self.find([renamed.get(name, name) for name in names])

    def known(self, names: Iterable[str]) -> set[str]:
        """Those of `names` that match."""
        distinct = list(dict.fromkeys(names))
        return {name for name, number in zip(distinct, self.match(distinct), strict=True) if number >= 0}


def report_renamings(renamed: Mapping[str, str], what: str) -> None:
    if renamed:
        given, own = next(iter(renamed.items()))
        logger.warning(
            f"The screen spells {len(renamed):,} of the {what} in another way: {given!r} is read as {own!r}."
        )
