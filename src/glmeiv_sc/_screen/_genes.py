"""Some genes' counts, as a task gets them."""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..model._numerics._lanes import WIDTH
from ._count_kernels import lanes_from_columns, lanes_from_rows

_thread = threading.local()


def _memory(name: str, shape: tuple[int, ...]) -> Floats:
    """Fresh memory costs more than filling it."""
    size = math.prod(shape)
    if len(getattr(_thread, name, ())) < size:
        setattr(_thread, name, np.empty(size, np.float32))
    return getattr(_thread, name)[:size].reshape(shape)


def memory_like(counts: Floats) -> Floats:
    """Room for the counts' means. The thread's next call gives the same."""
    return _memory("means", counts.shape)


class GeneCounts(NamedTuple):
    """Either a CSC matrix of just these genes, or the whole CSR matrix, which a thread can read where it lies."""

    matrix: Any
    #: The genes' columns in the screen, ascending.
    columns: Indices
    #: For a CSR matrix, the share of its counts that lie left of them.
    before: float = 0.0

    def in_lanes(self, chosen: Indices) -> Floats:
        """Blocks of eight genes × the `chosen` rows × lanes. The thread's next call overwrites it."""
        matrix, n_blocks = self.matrix, -(-len(self.columns) // WIDTH)
        out, arrays = (
            _memory("counts", (n_blocks + 1, len(chosen), WIDTH)),
            (matrix.indptr, matrix.indices, matrix.data),
        )
        if matrix.format == "csr":
            slots = np.full(self.columns[-1] - self.columns[0] + 1, n_blocks * WIDTH, np.uint32)
            slots[self.columns - self.columns[0]] = np.arange(len(self.columns))
            lanes_from_rows(*arrays, chosen, self.columns[0], slots, self.before, out)
        else:
            places = np.full(matrix.shape[0], -1, np.int32)
            places[chosen], out[:-1] = np.arange(len(chosen)), 0
            lanes_from_columns(*arrays, places, out)
        return out[:-1]


def release_memory() -> None:
    """Of this thread, which outlives a run."""
    vars(_thread).clear()
