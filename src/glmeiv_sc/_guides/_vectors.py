"""Guides that turn up in the same cells: always, as those of one vector do, or only often."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import incidence
from .._messages import logger, some
from .._screen._library import GuideSet, Library
from .._statistics import _rules as rules
from .._types import Floats, Indices

_SAMPLE = 32


def _often_with(calls: sparse.csc_matrix, n_cells: int) -> tuple[Indices, Indices, Floats]:
    """The columns that often come with another, those others, and the share of the first's cells beyond chance.

    By chance, a column is in its share of `n_cells`.
    """
    n_columns, sizes = calls.shape[1], np.diff(calls.indptr)
    # A few of each column's cells suggest its partners. Counting all pairs would be slow at high MOI.
    owners = np.repeat(np.arange(n_columns), sizes)
    taken = (np.arange(calls.nnz) - calls.indptr[owners]) % np.maximum(sizes // _SAMPLE, 1)[owners] == 0
    sample = sparse.csr_matrix((calls.data[taken], (owners[taken], calls.indices[taken])), calls.shape[::-1])
    seen = (sample @ calls.tocsr()).tocoo()
    least = (rules.OFTEN_WITH / 2 + sizes[seen.col] / n_cells) * sample.getnnz(axis=1)[seen.row]
    likely = (seen.row != seen.col) & (seen.data >= np.maximum(least, 3))
    first, second = seen.row[likely], seen.col[likely]
    shared, chance = np.ravel(calls[:, first].multiply(calls[:, second]).sum(axis=0)), sizes[second] / n_cells
    beyond = shared - chance * sizes[first]
    share = beyond / (sizes[first] * np.maximum(1 - chance, 1e-9))
    kept = (share > rules.OFTEN_WITH) & (beyond > 6 * np.sqrt(chance * (1 - chance) * sizes[first]))
    return first[kept], second[kept], share[kept]


def _are_one(library: Library, calls: sparse.csc_matrix, load: Indices, pair: tuple[int, int], share: float) -> bool:
    one, other = (set(library.targets_of[guide]) for guide in pair)
    if share < (rules.MISSED_APART if one and other and not one & other else rules.MISSED_WITHIN_TARGET):
        return False
    cells = [calls.indices[slice(*calls.indptr[guide : guide + 2])] for guide in pair]
    return share >= rules.NEVER_APART or load[np.intersect1d(*cells)].mean() - load[np.setxor1d(*cells)].mean() > 0.5


def _with_vectors(library: Library, linked: list[tuple[int, int]]) -> Library:
    n_guides, listed = len(library.guides), [(guide, own[0]) for guide, own in library.vectors.items()]
    ends = np.array(linked + listed, int).T
    labels = connected_components(sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (n_guides,) * 2), False)[1]
    order = np.argsort(labels, kind="stable")
    vectors = [tuple(own.tolist()) for own in np.split(order, np.cumsum(np.bincount(labels))[:-1]) if len(own) > 1]
    names = some((" + ".join(library.guides[list(vector)]) for vector in vectors), 3)
    logger.info(f"{len(vectors):,} sets of guides share a vector, and each is tested as one: {names}.")
    return library.with_vectors(vectors)


def find_vectors(library: Library, calls: sparse.csc_matrix) -> Library:
    """`calls` is cells × guides. Also finds each guide's companions."""
    load = calls.getnnz(axis=1)
    # Cells that took up nothing would make all guides seem to go together. In a library of one vector, they must count.
    n_cells = min(max(int(np.count_nonzero(load)), 2 * int(calls.getnnz(axis=0).max(initial=1))), len(load))
    first, second, shares = _often_with(calls, n_cells)
    found = dict(zip(zip(first.tolist(), second.tolist(), strict=True), shares, strict=True))
    both_ways = {(a, b): min(share, found.get((b, a), 0)) for (a, b), share in found.items() if a < b}
    if linked := [pair for pair, share in both_ways.items() if _are_one(library, calls, load, pair, share)]:
        library = _with_vectors(library, linked)
    # Each of two targets may have several guides, no two of which are often together.
    groups: list[GuideSet] = sorted(set(library.targeting.values()))
    carried = sparse.csc_matrix(calls @ incidence(groups, len(library.guides)).T > 0, dtype=np.float32)
    companions: dict[int, set[int]] = {}
    for guide, other in found:
        companions.setdefault(guide, set()).update(() if library.is_control[other] else (other,))
    for own, other in zip(*_often_with(carried, n_cells)[:2], strict=True):
        for guide in groups[own] if set(groups[own]).isdisjoint(groups[other]) else ():
            companions.setdefault(guide, set()).update(groups[other])
    return replace(library, companions=companions)
