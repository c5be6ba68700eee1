"""Where the pooled model starts: the counts that are far above what the depth and the guide's abundance predict.

A count y of the expected size μ has the surprise y log(y / μ) − (y − μ), which is its Poisson log-likelihood ratio.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._runtime._threads import ordered_map
from ..._types import Floats, Indices

_LEAST_SURPRISE = 5
# Two guides with this share of the UMIs each need a second look.
_ABUNDANT = 0.1
# Counts whose temporary arrays stay in the processor's cache.
_SLAB = 200_000


@dataclass(frozen=True)
class _Search:
    counts: sparse.csr_matrix
    depth: Floats
    #: Each guide's share of the UMIs.
    shares: Floats
    n_threads: int

    def _in_slab(self, least: float, noise_share: float, rows: tuple[int, int]) -> tuple[Indices, Indices, float]:
        """The places and the cells of the surprising counts in a run of cells, and the largest surprise."""
        counts = self.counts
        start, stop = rows
        ends = counts.indptr[start : stop + 1]
        in_slab = np.flatnonzero(counts.data[ends[0] : ends[-1]] >= least)
        cells = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(ends))[in_slab]
        places = in_slab + ends[0]
        umis = counts.data[places]
        mean = noise_share * self.depth[cells] * self.shares[counts.indices[places]]
        surprise = np.where(umis > mean, umis * np.log(umis / mean) - (umis - mean), 0.0)
        stands_out = surprise > _LEAST_SURPRISE
        return places[stands_out], cells[stands_out], surprise.max(initial=0)

    def surprising(self, least: float, noise_share: float) -> tuple[Indices, Indices]:
        """The places and the cells of the counts from `least` up that surprise, if this share of the depth is noise."""
        slabs = pairwise(np.linspace(0, len(self.depth), self.counts.nnz // _SLAB + 2).astype(int))
        by_slab = ordered_map(partial(self._in_slab, least, noise_share), slabs, self.n_threads)
        places, cells, largest = zip(*by_slab, strict=True)
        # If chance explains even the most surprising count, a fit would split the noise in two.
        if not max(largest) > np.log(self.counts.nnz + 1) + 2:
            return np.arange(0), np.arange(0)
        return np.concatenate(places), np.concatenate(cells)


def _depth_beside_one_guide(depth: Floats) -> Floats:
    """A guide that is most of the library would be measured against itself, so all cells get one depth.

    If it is in most cells, the few that lack it show the background.
    """
    low, middle = np.quantile(depth, [0.02, 0.5])
    is_in_most_cells = middle > 8 * (low + 1)
    return np.full(len(depth), low + 1 if is_in_most_cells else depth.mean())


def first_guess(counts: sparse.csr_matrix, depth: Floats, n_threads: int) -> tuple[Indices, Indices]:
    """The places of the likely signals among the stored counts, and their cells."""
    shares = np.bincount(counts.indices, counts.data, counts.shape[1]) / max(depth.sum(), 1)
    if shares.max() > 0.5:
        depth = _depth_beside_one_guide(depth)
    search = _Search(counts, depth, shares, n_threads)
    places, cells = search.surprising(least=2, noise_share=1.0)
    second_largest_share = np.sort(shares)[-2:].min()
    if not len(places) or second_largest_share < _ABUNDANT:
        return places, cells

    # Half of a cell's UMIs are no surprise for an abundant guide, so cells with two would pass for noise. The cells
    # with a signal show how little of the depth is noise.
    signal = np.bincount(cells, counts.data[places], len(depth))
    has_signal = signal > 0
    noise_shares = 1 - signal[has_signal] / np.maximum(depth, signal)[has_signal]
    noise_share = max(float(np.median(noise_shares)), 0.05)
    more_places, _ = search.surprising(least=np.median(counts.data[places]) / 4, noise_share=noise_share)
    places = np.union1d(places, more_places)
    return places, np.searchsorted(counts.indptr, places, "right") - 1
