"""Guides that turn up in the same cells: always, as those of one vector do, or only often."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import incidence
from .._messages import some
from .._screen._library import GuideSet, Library
from .._screen._notes import Note
from .._statistics import _rules as rules
from .._types import Indices

#: A guide's partners are looked for in about this many of its cells, and must be in this many of those.
_SAMPLED_CELLS = 32
_FEWEST_SHARED = 3
#: Two guides must share more cells than chance gives, by this many standard errors.
_BEYOND_CHANCE = 6


def _likely_pairs(calls: sparse.csc_matrix, n_cells: int) -> tuple[Indices, Indices]:
    """Pairs of columns that a few cells of the first suggest. Counting all pairs would be slow at high MOI."""
    sizes = np.diff(calls.indptr)
    columns = np.repeat(np.arange(calls.shape[1]), sizes)
    place_in_column = np.arange(calls.nnz) - calls.indptr[columns]
    strides = np.maximum(sizes // _SAMPLED_CELLS, 1)
    taken = place_in_column % strides[columns] == 0
    sample = sparse.csr_matrix((calls.data[taken], (columns[taken], calls.indices[taken])), calls.shape[::-1])
    shared = (sample @ calls.tocsr()).tocoo()
    least = (rules.OFTEN_WITH / 2 + sizes[shared.col] / n_cells) * sample.getnnz(axis=1)[shared.row]
    is_likely = (shared.row != shared.col) & (shared.data >= np.maximum(least, _FEWEST_SHARED))
    return shared.row[is_likely], shared.col[is_likely]


def _often_with(calls: sparse.csc_matrix, n_cells: int) -> dict[tuple[int, int], float]:
    """For each column that often comes with another, the share of its cells that have the other beyond chance.

    By chance, a column is in its share of `n_cells`.
    """
    first, second = _likely_pairs(calls, n_cells)
    sizes = np.diff(calls.indptr)
    n_shared = np.ravel(calls[:, first].multiply(calls[:, second]).sum(axis=0))
    chance = sizes[second] / n_cells
    excess = n_shared - chance * sizes[first]
    error = np.sqrt(chance * (1 - chance) * sizes[first])
    shares = excess / (sizes[first] * np.maximum(1 - chance, 1e-9))
    is_often = (shares > rules.OFTEN_WITH) & (excess > _BEYOND_CHANCE * error)
    pairs = zip(first[is_often].tolist(), second[is_often].tolist(), strict=True)
    return dict(zip(pairs, shares[is_often], strict=True))


def _share_a_vector(
    library: Library, calls: sparse.csc_matrix, load: Indices, pair: tuple[int, int], share: float
) -> bool:
    """Whether a cell with only one of two guides has just missed the other, and so has a guide fewer."""
    targets, other_targets = [set(library.targets_of[guide]) for guide in pair]
    differ_in_target = targets and other_targets and targets.isdisjoint(other_targets)
    if share < (rules.MISSED_APART if differ_in_target else rules.MISSED_WITHIN_TARGET):
        return False
    if share >= rules.NEVER_APART:
        return True
    cells = [calls.indices[calls.indptr[guide] : calls.indptr[guide + 1]] for guide in pair]
    with_both = np.intersect1d(*cells)
    with_one = np.setxor1d(*cells)
    return bool(load[with_both].mean() - load[with_one].mean() > 0.5)


def _with_vectors(library: Library, linked: list[tuple[int, int]]) -> Library:
    """Guides share a vector if a chain of links joins them, whether those were found or the library lists them."""
    listed = [(guide, vector[0]) for guide, vector in library.vectors.items()]
    guides, mates = np.array(linked + listed, int).T
    n_guides = len(library.guides)
    links = sparse.coo_matrix((np.ones(len(guides)), (guides, mates)), (n_guides, n_guides))
    _, labels = connected_components(links, directed=False)
    components = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return library.with_vectors([tuple(members.tolist()) for members in components if len(members) > 1])


def _companions(
    library: Library, calls: sparse.csc_matrix, n_cells: int, guide_pairs: Iterable[tuple[int, int]]
) -> dict[int, set[int]]:
    """For each guide, the targeting guides that often come with it or with its target."""
    companions: dict[int, set[int]] = {}
    for guide, other in guide_pairs:
        its_companions = companions.setdefault(guide, set())
        if not library.is_control[other]:
            its_companions.add(other)
    # Each of two targets may have several guides, no two of which are often together.
    groups: list[GuideSet] = sorted(set(library.targeting.values()))
    carried = sparse.csc_matrix(calls @ incidence(groups, len(library.guides)).T > 0, dtype=np.float32)
    for target, other in _often_with(carried, n_cells):
        if set(groups[target]).isdisjoint(groups[other]):
            for guide in groups[target]:
                companions.setdefault(guide, set()).update(groups[other])
    return companions


def find_vectors(library: Library, calls: sparse.csc_matrix) -> Library:
    """The library with the vectors and the companions that the `calls`, as cells × guides, show."""
    load = calls.getnnz(axis=1)
    # Cells that took up nothing would make all guides seem to go together. In a library of one vector, they must count.
    largest_guide = int(calls.getnnz(axis=0).max(initial=1))
    n_cells = min(max(int(np.count_nonzero(load)), 2 * largest_guide), len(load))
    shares = _often_with(calls, n_cells)
    linked = []
    for (guide, other), share in shares.items():
        mutual_share = min(share, shares.get((other, guide), 0))
        if guide < other and _share_a_vector(library, calls, load, (guide, other), mutual_share):
            linked.append((guide, other))
    if linked:
        library = _with_vectors(library, linked)
    return replace(library, companions=_companions(library, calls, n_cells, shares))


def notes_on_vectors(listed: Library, with_found: Library) -> list[Note]:
    """The remark on what `find_vectors` added to a library, if it added any vector."""
    if with_found.vectors == listed.vectors:
        return []
    vectors = sorted(set(with_found.vectors.values()))
    names = some((" + ".join(listed.guides[list(vector)]) for vector in vectors), 3)
    return [Note(f"{len(vectors):,} sets of guides share a vector, and each is tested as one: {names}.")]
