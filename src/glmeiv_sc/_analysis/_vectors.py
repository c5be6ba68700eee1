"""Guides that share a vector, recognised by turning up in the same cells."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._messages import logger, some
from .._screen._library import Library
from ..model import _rules as rules

_SAMPLE = 24


def find_vectors(library: Library, calls: sparse.csc_matrix) -> Library:
    """`calls` is cells × guides."""
    (n_cells, n_guides), sizes = calls.shape, np.diff(calls.indptr)
    # A few of each guide's cells suggest its partners. Counting all pairs would be slow at high MOI.
    owners = np.repeat(np.arange(n_guides), sizes)
    taken = (np.arange(calls.nnz) - calls.indptr[owners]) % np.maximum(sizes // _SAMPLE, 1)[owners] == 0
    sample = sparse.csr_matrix((calls.data[taken], (owners[taken], calls.indices[taken])), (n_guides, n_cells))
    seen = (sample @ calls.tocsr()).tocoo()
    likely = (seen.row < seen.col) & (seen.data >= np.maximum(0.25 * sample.getnnz(axis=1)[seen.row], 3))
    first, second = seen.row[likely], seen.col[likely]
    if not len(first):
        return library
    shared = np.ravel(calls[:, first].multiply(calls[:, second]).sum(axis=0))
    linked = np.ones(len(first), bool)
    for own, other in ((first, second), (second, first)):
        chance = sizes[other] / n_cells
        linked &= shared / sizes[own] - chance > rules.VECTOR_AGREEMENT * (1 - chance)
    listed = np.array([(guide, own[0]) for guide, own in library.vectors.items()], int).reshape(-1, 2)
    ends = np.r_[np.c_[first, second][linked], listed].T
    links = sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (n_guides, n_guides))
    labels = connected_components(links, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    vectors = [tuple(own.tolist()) for own in np.split(order, np.cumsum(np.bincount(labels))[:-1]) if len(own) > 1]
    if not vectors:
        return library
    names = some((" + ".join(library.guides[list(vector)]) for vector in vectors), 3)
    logger.info(f"{len(vectors):,} sets of guides share a vector, and each is tested as one: {names}.")
    return library.with_vectors(vectors)
