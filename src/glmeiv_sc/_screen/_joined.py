"""One count matrix made of parts of others, which stay where they are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData
from anndata._core import views
from anndata._core.file_backing import to_memory
from anndata._core.index import _subset
from anndata.abc import CSRDataset
from scipy import sparse

from .._types import Indices
from ._by_gene import gather
from ._containers import is_on_disk
from ._parts import Part, Piece, stacked


class Joined(CSRDataset):
    """Cells × features, in which each row is in one of the `parts`. It never changes.

    To anndata it is a sparse matrix on disk: indexing loads values, and a view or a copy of its AnnData loads none.
    """

    def __init__(self, parts: Sequence[Part], n_columns: int, dtype: Any) -> None:
        self.parts = [part for part in parts if len(part.rows)]
        self.shape = (sum(len(part.rows) for part in parts), n_columns)
        self.dtype = np.dtype(dtype)
        self.ndim = 2

    @classmethod
    def of(cls, matrix: Any) -> "Joined":
        """All of one matrix, in any container."""
        if isinstance(matrix, Joined):
            return matrix
        n_rows, n_columns = matrix.shape
        rows = np.arange(n_rows)
        return cls([Part(matrix, rows, rows, np.arange(n_columns))], n_columns, _type_of_values([matrix.dtype]))

    @classmethod
    def stack(cls, matrices: Sequence["Joined"]) -> "Joined":
        """Each below the one before. They have the same columns."""
        parts = []
        first_row = 0
        for matrix in matrices:
            parts += [replace(part, places=part.places + first_row) for part in matrix.parts]
            first_row += matrix.shape[0]
        return cls(parts, matrices[0].shape[1], _type_of_values([matrix.dtype for matrix in matrices]))

    def __repr__(self) -> str:
        return f"Counts on disk: {self.shape[0]:,} × {self.shape[1]:,}, from {len(self.parts)} matrices"

    @cached_property
    def _origins(self) -> tuple[Indices, Indices]:
        """Each row's part, and its row in that part's matrix."""
        numbers = np.empty(self.shape[0], np.int32)
        rows = np.empty(self.shape[0], np.int64)
        for number, part in enumerate(self.parts):
            numbers[part.places] = number
            rows[part.places] = part.rows
        return numbers, rows

    def select(self, rows: Any = None, columns: Any = None) -> "Joined":
        """Some rows and columns, in any order, without reading them. None means all."""
        parts = self.parts if rows is None else list(self._parts_of(rows))
        if columns is None:
            return Joined(parts, self.shape[1], self.dtype)
        wanted = np.ravel(np.arange(self.shape[1])[columns])
        return Joined([replace(part, columns=part.columns[wanted]) for part in parts], len(wanted), self.dtype)

    def _parts_of(self, rows: Any) -> Iterator[Part]:
        numbers, origins = (np.ravel(of_all[rows]) for of_all in self._origins)
        order = np.lexsort((origins, numbers))
        bounds = np.searchsorted(numbers[order], np.arange(len(self.parts) + 1))
        for number, part in enumerate(self.parts):
            places = order[bounds[number] : bounds[number + 1]]
            yield replace(part, rows=origins[places], places=places)

    def pieces(self) -> Iterator[Piece]:
        """Tiles that hold every value once. Each part is read in its own order."""
        for part in self.parts:
            for piece in part.pieces():
                yield piece._replace(values=piece.values.astype(self.dtype, copy=False))

    @cached_property
    def row_order(self) -> Indices | None:
        """Where each row is when the parts lie one below another, or None if that is its own place."""
        places = np.concatenate([part.places for part in self.parts])
        return np.argsort(places) if (np.diff(places) < 0).any() else None

    def put_together(self, tiles: list[Any], layout: str) -> Any:
        """One matrix of tiles that have the parts' rows in turn."""
        tiles = [tile.asformat(layout).astype(self.dtype, copy=False) for tile in tiles]
        whole = stacked(tiles, side_by_side=False, layout=layout)
        if self.row_order is not None:
            whole = whole[self.row_order]
            whole.sort_indices()
        return whole

    def to_memory(self, layout: str = "csr") -> Any:
        if not all(self.shape):
            return sparse.csr_matrix(self.shape, dtype=self.dtype).asformat(layout)
        copies = [part.by_gene for part in self.parts if part.by_gene and part.by_gene.has_just(part.rows)]
        if len(copies) < len(self.parts):
            return self.put_together([part.to_memory(self.dtype) for part in self.parts], layout)
        # This is how a fit reads its genes, and it spares a copy of them.
        selections = [copy.select(part.rows, part.columns) for copy, part in zip(copies, self.parts, strict=True)]
        return self.put_together([gather(selections, self.dtype)], layout)

    def __getitem__(self, index: Any) -> Any:
        return self.select(*index).to_memory() if isinstance(index, tuple) else self.select(index).to_memory()

    def copy(self) -> "Joined":
        return self


def _type_of_values(dtypes: list[Any]) -> Any:
    """A type that the kernels take. Whole counts fit in single precision, so they do not widen other files' floats."""
    floats = [dtype for dtype in dtypes if dtype.kind in "fb"]
    return np.result_type(np.float32, *floats) if floats else np.result_type(*dtypes)


# anndata has no public way to say how a new kind of matrix is subset, viewed and loaded.
_subset.register(Joined, lambda matrix, index: matrix.select(*index))
# anndata 0.13 has moved this one behind a wrapper.
getattr(views, "_as_view_dispatch", views.as_view).register(Joined, lambda matrix, view_args: matrix)
to_memory.register(Joined, lambda matrix, copy=False: matrix.to_memory())


def sources_of(matrix: Any) -> list[Any]:
    """The matrices that hold a matrix's values."""
    return [part.matrix for part in matrix.parts] if isinstance(matrix, Joined) else [matrix]


def left_on_disk(matrix: Any) -> Any:
    """The matrix in a form of which anndata takes a subset without loading it."""
    return Joined.of(matrix) if is_on_disk(matrix) else matrix


def matrix_of(adata: AnnData, layer: str | None) -> Any:
    """A layer or `X`. That of a view stays on disk, where anndata would load it."""
    if adata.is_view:
        whole = matrix_of(adata._adata_ref, layer)
        if is_on_disk(whole):
            return Joined.of(whole).select(adata._oidx, adata._vidx)
    return adata.X if layer is None else adata.layers[layer]


def raw_matrix_of(adata: AnnData) -> Any:
    """The columns of `.raw` that `X` has too."""
    if adata.raw.var_names.equals(adata.var_names):
        return adata.raw.X
    if is_on_disk(adata.raw.X):
        return Joined.of(adata.raw.X).select(columns=adata.raw.var_names.get_indexer_for(adata.var_names))
    return adata.raw[:, adata.var_names].X
