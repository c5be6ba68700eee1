"""What the calls say that each cell took up: its vectors, and its targets."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import incidence
from .._guides._vectors import find_vectors
from .._screen._library import Library


def _by_target(calls: sparse.csc_matrix, library: Library) -> sparse.csr_matrix:
    """Cells × targets, with the share of the target's guides that are called. The controls are one target."""
    groups = [group for group in (*sorted(set(library.targeting.values())), library.controls) if group]
    n_called = sparse.csr_matrix(calls @ incidence(groups, len(library.guides)).T)
    n_called.data /= np.array([len(group) for group in groups])[n_called.indices]
    return n_called


class Carried(NamedTuple):
    #: `"guide"` or `"target"`.
    unit: str
    #: For each set of calls, cells × units of 0 and 1.
    matrices: list[sparse.csr_matrix]


def carried(library: Library, *all_calls: sparse.csc_matrix) -> Carried:
    """Sets of calls in the finest unit that all of them tell apart.

    The guides of one vector count as one. A label that names a target calls all of its guides, so calls that only
    ever have whole targets are counted in targets.
    """
    by_target = [_by_target(calls, library) for calls in all_calls]
    has_shared_targets = by_target[0].shape[1] < len(library.guides)
    if has_shared_targets and any(shares.nnz and (shares.data == 1).all() for shares in by_target):
        return Carried("target", [shares.sign() for shares in by_target])
    library = find_vectors(library, all_calls[0].astype(np.float32))
    vectors = incidence(library.units(tuple(range(len(library.guides)))), len(library.guides))
    return Carried("guide", [sparse.csr_matrix(calls @ vectors.T).sign() for calls in all_calls])
