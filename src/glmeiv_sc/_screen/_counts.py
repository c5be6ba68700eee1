"""A count matrix in any container, read a bounded piece at a time and never changed."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._messages import logger, near_matches, some
from .._runtime._threads import ordered_map
from .._types import Array, Floats, Indices
from . import _count_kernels as kernels
from ._containers import canonical, is_tidy, slice_of
from ._corrected import look_corrected
from ._joined import Joined, matrix_of, raw_matrix_of
from ._modalities import RAW, names_raw
from ._parts import Part, Piece, Span, as_span
from ._rescaled import Rescaling
from ._sorting import with_copies, with_known_copy
from ._totals import FRACTIONS, Totals, remember_totals, remembered_totals, scan_totals

#: A quick look at a matrix takes this many cells.
_N_SAMPLED_CELLS = 300
R = TypeVar("R")


class Counts:
    """Cells × features. Messages call the modality `name`, and the argument that chooses its layer `option`."""

    def __init__(self, adata: AnnData, layer: str | None, *, name: str, option: str, n_threads: int = 1) -> None:
        self._adata = adata
        self._layer = layer
        self._name = name
        self._option = option
        self.n_threads = n_threads
        self.matrix: Any = self._find_matrix()
        self.shape: tuple[int, int] = self.matrix.shape

    def _find_matrix(self) -> Any:
        if names_raw(self._adata, self._layer):
            matrix = raw_matrix_of(self._adata)
        elif self._layer is None or self._layer in self._adata.layers:
            matrix = matrix_of(self._adata, self._layer)
        else:
            layers = [key for key in self._adata.layers if key is not None]
            present = f"the layers {some(layers)}" if layers else "no layers"
            raise ValueError(
                f"`{self._option}` is {self._layer!r}{near_matches(self._layer, layers)}, but the {self._name} "
                f"modality has {present}."
            )
        if matrix is None:
            raise ValueError(f"The {self._name} modality has no `X`. {self._advice()}")
        n_cells, n_features = matrix.shape
        if not n_cells or not n_features:
            raise ValueError(f"The {self._name} modality is empty: {n_cells} cells × {n_features} features.")
        if sparse.issparse(matrix) and matrix.format not in ("csr", "csc"):
            return matrix.tocsr()
        return matrix

    # Reading by pieces.

    @cached_property
    def joined(self) -> Joined:
        """The matrix as parts, of which most have just one."""
        return Joined.of(self.matrix)

    @cached_property
    def is_tidy(self) -> bool:
        return is_tidy(self.matrix)

    @property
    def _has_tidy_rows(self) -> bool:
        return self.is_tidy and self.matrix.format == "csr"

    def pieces(self) -> Iterator[Piece]:
        return self.joined.pieces()

    def _with_parts(self, parts: list[Part]) -> Joined:
        return Joined(parts, self.shape[1], self.joined.dtype)

    @cached_property
    def with_copies(self) -> Joined:
        """The same parts, with the copies sorted by gene that they have so far."""
        return self._with_parts([with_known_copy(part) for part in self.joined.parts])

    def sort_by_gene(self, folder: Path | None = None) -> None:
        """Give a copy to each part on disk that needs one. It goes in `folder` unless the screen names another."""
        self.with_copies = self._with_parts(with_copies(self.with_copies.parts, folder, self.n_threads))

    def _tiles(self) -> Iterator[Piece]:
        """As `pieces`, but only for the kernels, which can take a copy's tiles as they are."""
        for part in self.with_copies.parts:
            copy = part.by_gene
            if copy is not None and copy.is_just(part.rows, part.columns):
                all_genes = slice(0, self.shape[1])
                yield from (Piece(as_span(part.places[cells]), all_genes, tile) for cells, tile in copy.tiles())
            else:
                yield from self._with_parts([part]).pieces()

    # Sums.

    @cached_property
    def totals(self) -> Totals:
        totals = remembered_totals(self.matrix) or scan_totals(self._tiles(), self.shape, self.n_threads)
        remember_totals(self.matrix, totals)
        return totals

    def share_totals(self, once: Callable[..., Any]) -> None:
        """Take the totals from `once`, which spares the pass over the counts if another shard has made it."""
        self.totals = Totals.from_arrays(once("totals", lambda: self.totals.as_arrays()))

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """For each column, Σy over the rows that have a weight, and Σ y(y − 1) × that weight."""
        weights = _rounded(weights)

        def moments_of(piece: Piece) -> tuple[Span, Floats]:
            values = piece.values
            sums = np.zeros((values.shape[1], 2))
            kernels.moments(values.indptr, values.indices, values.data, weights[piece.rows], piece.by_column, sums)
            return piece.columns, sums

        first, second = self._add_up(moments_of, (self.shape[1], 2)).T
        return first, second

    def weigh(self, weights: Floats) -> Floats:
        """Each row's weighted sum."""
        weights = _rounded(weights)

        def weigh_piece(piece: Piece) -> tuple[Span, Floats]:
            values = piece.values
            sums = np.zeros(values.shape[0])
            kernel = kernels.weigh_columns if piece.by_column else kernels.weigh_rows
            kernel(values.indptr, values.indices, values.data, weights[piece.columns], sums)
            return piece.rows, sums

        return self._add_up(weigh_piece, self.shape[:1])

    def _add_up(self, function: Callable[[Piece], tuple[Span, Floats]], shape: tuple[int, ...]) -> Floats:
        """`function` gives a piece's sums, after their places."""
        sums = np.zeros(shape)
        for places, piece_sums in ordered_map(function, self._tiles(), self.n_threads):
            sums[places] += piece_sums
        return sums

    def sums(self, sets: sparse.spmatrix) -> Floats:
        """The counts summed over sets of rows: sets × columns, given sets × rows."""
        sets = sparse.csc_matrix(sets, dtype=float)
        sums = np.zeros((sets.shape[0], self.shape[1]))
        for piece in self.pieces():
            product = (sets[:, piece.rows] @ piece.values).tocoo()
            columns = np.arange(self.shape[1])[piece.columns]
            sums[product.row, columns[product.col]] += product.data
        return sums

    # Whether the values are counts.

    def first_cells(self) -> sparse.csr_matrix:
        """A few hundred rows, for a quick look."""
        return self.block(np.arange(min(self.shape[0], _N_SAMPLED_CELLS)), np.arange(self.shape[1]))

    def seems_corrected(self) -> bool:
        """Whether the first cells' fractions are those of a correction for ambient RNA, in each part that has any."""
        samples = [_first_cells(part) for part in self.joined.parts]
        with_fractions = [cells for cells in samples if not _are_whole(cells.data)]
        return all(map(_seem_corrected, with_fractions or samples))

    @cached_property
    def is_corrected(self) -> bool:
        if self._name != "gene" or self.totals.fault != FRACTIONS or not self.seems_corrected():
            return False
        logger.warning(
            "The gene counts have fractions, as after a correction for ambient RNA. They are fitted as they are, "
            "and rounded only for the paper's models. If they were normalised, name the raw counts with `layer=`."
        )
        return True

    def recover(self) -> None:
        """Read the counts in place of scaled or logged values, if they follow exactly and no layer has them.

        This comes before any other reading. The object's own matrix is left as it is. Each file may have been scaled
        in a way of its own, or not at all.
        """
        if self.matrix.dtype.kind != "f":
            return
        parts = self.joined.parts
        suspects = [part for part in parts if _may_be_rescaled(part)]
        if not suspects or layer_of_counts(self._adata, self._layer):
            return
        rescalings = {part: rescaling for part in suspects if (rescaling := self._rescaling_of(part))}
        if not rescalings:
            return
        is_logged = any(rescaling.base for rescaling in rescalings.values())
        logger.warning(
            f"The {self._name} values were {'logged' if is_logged else 'normalised'}. The counts follow from "
            "them exactly, and are used in their place. The matrix itself is not changed."
        )
        recovered = [replace(part, rescaling=rescalings.get(part)) for part in parts]
        if self.is_tidy:
            self.matrix = _recovered_in_memory(recovered[0])
        else:
            self.matrix = Joined(recovered, self.shape[1], np.float32)
        self.joined = Joined.of(self.matrix)
        vars(self).pop("with_copies", None)

    def _rescaling_of(self, part: Part) -> Rescaling | None:
        alone = part.alone()

        def pieces() -> Iterator[tuple[int, Any]]:
            return ((start, alone.read(start, stop).values) for start, stop in alone.spans())

        rescaling = Rescaling.find(_first_cells(part), pieces, self._adata.obs.iloc[part.places])
        if rescaling is None:
            return None
        units = np.ones(part.matrix.shape[0])
        units[part.rows] = rescaling.units
        return replace(rescaling, units=units)

    def require(self, *, counts: bool = True) -> None:
        """Refuse values that are not counts or, for a family that needs none, not finite."""
        if not self.totals.is_finite or (counts and self.totals.fault and not self.is_corrected):
            place = {None: "`X`", RAW: "`.raw`"}.get(self._layer, f"layer {self._layer!r}")
            raise ValueError(
                f"The {self._name} modality's {place} does not hold raw counts: it has {self.totals.fault}. "
                f"{self._advice()}"
            )

    def _advice(self) -> str:
        layer = layer_of_counts(self._adata, self._layer)
        if layer is None:
            return f"Put the raw UMI counts in a layer and name it with `{self._option}=`."
        place = "`.raw`" if layer == RAW else f"The layer {layer!r}"
        return f"{place} holds counts: pass `{self._option}={layer!r}`."

    # Selections.

    def columns(self, wanted: Indices | None = None, rows: Indices | None = None, layout: str = "csc") -> Any:
        """The wanted columns, given in ascending order, of the given rows. None means all."""
        if self._has_tidy_rows and wanted is not None and rows is None and layout == "csc":
            return _transposed(self.matrix, wanted, self.totals.column_detected, _row_starts(self.matrix))
        if not sparse.issparse(self.matrix):
            return self.with_copies.select(rows, wanted).to_memory(layout)
        matrix = self.matrix[:] if wanted is None else self.matrix[:, wanted]
        if rows is not None and not np.array_equal(rows, np.arange(self.shape[0])):
            matrix = matrix[rows]
        return canonical(matrix, layout)

    def block(self, rows: Indices, wanted: Indices) -> sparse.csr_matrix:
        """The ascending `wanted` columns of a few rows, without ever holding more of the matrix than a piece."""
        if self._has_tidy_rows:
            return sparse.csr_matrix(self.matrix[rows][:, wanted])
        return self.with_copies.select(rows, wanted).to_memory()

    def column_blocks(self, blocks: list[Indices]) -> Generator[sparse.csc_matrix, None, None]:
        """The `columns` of each block in turn."""
        if self._has_tidy_rows:
            reached = _row_starts(self.matrix)
            for wanted in blocks:
                yield _transposed(self.matrix, wanted, self.totals.column_detected, reached)
            return
        if len(blocks) > 1:
            self.sort_by_gene()
        yield from map(self.columns, blocks)

    def at(self, pattern: sparse.csr_matrix) -> Array:
        """The values at a pattern's stored entries, in its order."""
        numbers = sparse.csr_matrix((np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        values = np.zeros(pattern.nnz)
        for piece in self.pieces():
            rows = piece.rows
            inside = slice_of(numbers, rows.start, rows.stop) if isinstance(rows, slice) else numbers[rows]
            inside = (inside[:, piece.columns] if piece.by_column else inside).tocoo(copy=False)
            if inside.nnz:
                values[inside.data] = np.ravel(piece.values[inside.row, inside.col])
        return values


def _are_whole(values: Array) -> bool:
    return bool((values == np.floor(values)).all())


def _first_cells(part: Part) -> sparse.csr_matrix:
    return part.alone(_N_SAMPLED_CELLS).to_memory().tocsr()


def _seem_corrected(cells: sparse.csr_matrix) -> bool:
    is_sound = np.isfinite(cells.data).all() and cells.data.min(initial=0) >= 0
    return bool(is_sound and cells.nnz and look_corrected(cells))


def _may_be_rescaled(part: Part) -> bool:
    _, stop = next(part.spans())
    values = part.read(0, min(stop, _N_SAMPLED_CELLS)).values.data
    return not _are_whole(values) and not _seem_corrected(_first_cells(part))


def _recovered_in_memory(part: Part) -> Any:
    """The counts of a part that is the whole of a tidy matrix, whose indices they share."""
    matrix = part.matrix
    counts = np.empty(matrix.nnz, np.float32)
    for start, stop in part.spans():
        counts[matrix.indptr[start] : matrix.indptr[stop]] = part.read(start, stop).values.data
    layout = sparse.csc_matrix if part.by_column else sparse.csr_matrix
    return layout((counts, matrix.indices, matrix.indptr), shape=matrix.shape)


def _rounded(weights: Floats) -> Floats:
    """With so few digits, weighted sums of counts are exact, and so the same in any layout."""
    return np.round(weights * 2.0**24) / 2.0**24


def _row_starts(matrix: sparse.csr_matrix) -> Indices:
    return matrix.indptr[:-1].astype(np.int64)


def _transposed(matrix: sparse.csr_matrix, wanted: Indices, sizes: Floats, reached: Indices) -> sparse.csc_matrix:
    """The wanted columns, given the number of non-zeros in every column. `reached` moves on past them in each row."""
    starts = np.cumsum(np.r_[0, sizes[wanted]].astype(np.int64))
    values = np.empty(starts[-1], matrix.dtype)
    rows = np.empty(starts[-1], np.int32)
    kernels.transpose(matrix.indptr, matrix.indices, matrix.data, wanted, reached, (starts, rows, values))
    return sparse.csc_matrix((values, rows, starts), shape=(matrix.shape[0], len(wanted)))


def _has_matrix(adata: AnnData, layer: str | None) -> bool:
    if layer in adata.layers:
        return True
    if layer is None:
        return matrix_of(adata, None) is not None
    return names_raw(adata, layer) and adata.var_names.isin(adata.raw.var_names).all()


def seems_counts(adata: AnnData, layer: str | None, *, corrected: bool = False) -> bool:
    """Judge by each part's first piece. Calls of 0 and 1 are not counts, and fractions pass only as `corrected`."""
    if not _has_matrix(adata, layer):
        return False
    counts = Counts(adata, layer, name="", option="")
    largest = 0
    for part in counts.joined.parts:
        values = next(part.pieces()).values.data
        if not _are_whole(values):
            return corrected and counts.seems_corrected()
        if values.min(initial=0) < 0:
            return False
        largest = max(largest, values.max(initial=0))
    return bool(largest > 1)


def layer_of_counts(adata: AnnData, other_than: str | None) -> str | None:
    """A layer, or `.raw`, that seems to hold the counts. One that is named for them comes first."""
    layers = sorted((key for key in adata.layers if key is not None), key=lambda key: "count" not in key.lower())
    return next((key for key in (*layers, RAW) if key != other_than and seems_counts(adata, key)), None)
