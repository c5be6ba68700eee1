"""A count matrix in any container, read a bounded piece at a time and never changed."""

import ast
import weakref
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._messages import logger, near_matches, some
from .._runtime._threads import ordered_map
from .._types import Array, Fields, Floats, Indices
from . import _count_kernels as kernels
from ._containers import canonical, matrix_of, raw_matrix_of, slice_of
from ._containers import is_on_disk as is_on_disk
from ._corrected import look_corrected
from ._modalities import RAW, names_raw
from ._rescaled import Recovered, Rescaling

#: The number of stored values that are read at a time.
PIECE = 8_000_000
#: A quick look at a matrix takes this many cells.
_N_SAMPLED_CELLS = 300
_FRACTIONS = "fractions, so it may have been normalised or logged"
#: A matrix that says how many of a target's guides were called has no more than this, and a lower mean above 0.
_MOST_CALLS = 6
_MEAN_CALLS = 1.12
R = TypeVar("R")


@dataclass(frozen=True)
class Totals:
    """What one pass over the counts finds."""

    row_sums: Floats
    row_detected: Floats
    column_sums: Floats
    column_detected: Floats
    largest: float
    #: What keeps the values from being counts, if anything.
    fault: str | None
    is_finite: bool
    #: It depends on every count and its place, and not on the container.
    checksum: int

    @property
    def are_calls(self) -> bool:
        """Whether the values count called guides and not UMIs: they are 1 or 2, or nearly all 1 and never large."""
        if self.fault or not 0 < self.largest <= _MOST_CALLS:
            return False
        return bool(self.largest <= 2 or self.row_sums.sum() < _MEAN_CALLS * self.row_detected.sum())

    def as_arrays(self) -> Fields:
        """For a checkpoint, which keeps only arrays. Single values are written as text."""
        return {name: np.asarray(value if np.ndim(value) else repr(value)) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Totals":
        return cls(**{name: value if value.ndim else ast.literal_eval(str(value)) for name, value in arrays.items()})


#: The totals of the matrices that cannot change, by their ids. None stands for one that has yet to be scanned.
_scanned: dict[int, Totals | None] = {}


def read_only(matrix: R) -> R:
    """Mark a matrix that cannot change, so that it is scanned once however many calls need its totals."""
    _scanned[id(matrix)] = None
    weakref.finalize(matrix, _scanned.pop, id(matrix))
    return matrix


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
        self.by_column = getattr(self.matrix, "format", None) == "csc"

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
    def is_tidy(self) -> bool:
        """Whether it is in memory and sparse, with sorted indices and no repeats, and so can be read where it lies."""
        matrix = self.matrix
        return sparse.issparse(matrix) and matrix.dtype.kind in "iuf" and matrix.has_canonical_format

    @property
    def _has_tidy_rows(self) -> bool:
        return self.is_tidy and not self.by_column

    def spans(self) -> Iterator[tuple[int, int]]:
        """Where each of the `pieces` starts and stops."""
        if sparse.issparse(self.matrix):
            ends = self.matrix.indptr
        elif hasattr(self.matrix, "group"):
            ends = self.matrix.group["indptr"][...]
        else:
            n_slices, slice_length = self.shape[::-1] if self.by_column else self.shape
            ends = np.arange(n_slices + 1) * slice_length
        return runs(ends, PIECE)

    def pieces(self) -> Iterator[tuple[int, Any]]:
        """CSR blocks of rows or, for a matrix stored by column, CSC blocks of columns. Each comes after its start."""
        for start, stop in self.spans():
            yield start, slice_of(self.matrix, start, stop) if self.is_tidy else self._read(start, stop)

    def _read(self, start: int, stop: int) -> Any:
        slice_length = self.shape[0] if self.by_column else self.shape[1]
        try:
            piece = self.matrix[:, start:stop] if self.by_column else self.matrix[start:stop]
            # The kernels check no bounds.
            if sparse.issparse(piece) and piece.nnz and piece.indices.max() >= slice_length:
                raise ValueError("an index is out of range")
        except (OSError, RuntimeError, ValueError) as error:
            place = _describe_place(self.matrix)
            raise ValueError(f"The {self._name} counts in {place} are damaged ({error}). Copy it again.") from error
        return canonical(piece, "csc" if self.by_column else "csr")

    def _map_pieces(self, function: Callable[[int, Any], R]) -> Iterator[R]:
        return ordered_map(lambda start_and_piece: function(*start_and_piece), self.pieces(), self.n_threads)

    # Sums.

    @cached_property
    def totals(self) -> Totals:
        key = id(self.matrix)
        totals = _scanned.get(key) or self._scan()
        if key in _scanned:
            _scanned[key] = totals
        return totals

    def _scan(self) -> Totals:
        # The checksum is the sum of count × row's key × column's key.
        keys = [np.random.default_rng(axis).integers(1, 2**20, length) for axis, length in enumerate(self.shape)]
        major_keys, minor_keys = keys[::-1] if self.by_column else keys
        float_keys = minor_keys.astype(np.float32)
        major = np.zeros((len(major_keys), 3))
        minor = np.zeros((len(minor_keys), 2))

        def scan(start: int, piece: Any) -> tuple[Floats, Floats]:
            sums = np.zeros_like(minor)
            return sums, kernels.scan(piece.indptr, piece.indices, piece.data, float_keys, major[start:], sums)

        extremes = np.zeros(3)
        for piece_sums, piece_extremes in self._map_pieces(scan):
            minor += piece_sums
            extremes = np.maximum(extremes, piece_extremes)
        minus_least, largest, largest_fraction = extremes
        rows = minor if self.by_column else major
        columns = major if self.by_column else minor

        is_finite = bool(np.isfinite(rows).all())
        fault = None
        if not is_finite:
            fault = "NaN or infinite values"
        elif minus_least > 0:
            fault = "negative values, so it may have been scaled"
        elif largest_fraction > 0:
            fault = _FRACTIONS
        return Totals(
            row_sums=rows[:, kernels.SUM],
            row_detected=rows[:, kernels.DETECTED],
            column_sums=columns[:, kernels.SUM],
            column_detected=columns[:, kernels.DETECTED],
            largest=float(np.nan_to_num(largest)),
            fault=fault,
            is_finite=is_finite,
            checksum=_checksum(major[:, kernels.KEYED], major_keys),
        )

    def share_totals(self, once: Callable[..., Any]) -> None:
        """Take the totals from `once`, which spares the pass over the counts if another shard has made it."""
        self.totals = Totals.from_arrays(once("totals", lambda: self.totals.as_arrays()))

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """For each column, Σy over the rows that have a weight, and Σ y(y − 1) × that weight."""
        weights = _rounded(weights)

        def moments_of(start: int, piece: Any) -> Floats:
            sums = np.zeros((self.shape[1], 2))
            if self.by_column:
                kernels.moments(piece.indptr, piece.indices, piece.data, weights, True, sums[start:])
            else:
                kernels.moments(piece.indptr, piece.indices, piece.data, weights[start:], False, sums)
            return sums

        first, second = np.asarray(sum(self._map_pieces(moments_of))).T
        return first, second

    def weigh(self, weights: Floats) -> Floats:
        """Each row's weighted sum."""
        weights = _rounded(weights)

        def weigh_piece(start: int, piece: Any) -> tuple[slice, Floats]:
            if self.by_column:
                return slice(None), piece @ weights[start : start + piece.shape[1]]
            piece_sums = np.empty(piece.shape[0])
            kernels.weigh_rows(piece.indptr, piece.indices, piece.data, weights, piece_sums)
            return slice(start, start + piece.shape[0]), piece_sums

        sums = np.zeros(self.shape[0])
        for rows, piece_sums in self._map_pieces(weigh_piece):
            sums[rows] += piece_sums
        return sums

    def sums(self, sets: sparse.spmatrix) -> Floats:
        """The counts summed over sets of rows: sets × columns, given sets × rows."""
        sets = sparse.csc_matrix(sets, dtype=float)
        sums = np.zeros((sets.shape[0], self.shape[1]))
        for start, piece in self.pieces():
            if self.by_column:
                sums[:, start : start + piece.shape[1]] = (sets @ piece).toarray()
            else:
                product = (sets[:, start : start + piece.shape[0]] @ piece).tocoo()
                sums[product.row, product.col] += product.data
        return sums

    # Whether the values are counts.

    def first_cells(self) -> sparse.csr_matrix:
        """A few hundred rows, for a quick look."""
        return self.block(np.arange(min(self.shape[0], _N_SAMPLED_CELLS)), np.arange(self.shape[1]))

    def seems_corrected(self) -> bool:
        """Whether the first cells' fractions are those of a correction for ambient RNA."""
        cells = self.first_cells()
        is_sound = np.isfinite(cells.data).all() and cells.data.min(initial=0) >= 0
        return bool(is_sound and cells.nnz and look_corrected(cells))

    @cached_property
    def is_corrected(self) -> bool:
        if self._name != "gene" or self.totals.fault != _FRACTIONS or not self.seems_corrected():
            return False
        logger.warning(
            "The gene counts have fractions, as after a correction for ambient RNA. They are fitted as they are, "
            "and rounded only for the paper's models. If they were normalised, name the raw counts with `layer=`."
        )
        return True

    def recover(self) -> None:
        """Read the counts in place of scaled or logged values, if they follow exactly and no layer has them.

        This comes before any other reading. The object's own matrix is left as it is.
        """
        if self.matrix.dtype.kind != "f":
            return
        n_slices = self.shape[1] if self.by_column else self.shape[0]
        values = self._read(0, min(n_slices, _N_SAMPLED_CELLS)).data
        if (values == np.floor(values)).all() or self.seems_corrected() or layer_of_counts(self._adata, self._layer):
            return
        rescaling = Rescaling.find(self.first_cells(), self.pieces, self._adata.obs)
        if rescaling is None:
            return
        logger.warning(
            f"The {self._name} values were {'logged' if rescaling.base else 'normalised'}. The counts follow from "
            "them exactly, and are used in their place. The matrix itself is not changed."
        )
        if self.is_tidy:
            self.matrix = self._recovered_in_memory(rescaling)
        else:
            self.matrix = Recovered(self.matrix, rescaling)

    def _recovered_in_memory(self, rescaling: Rescaling) -> Any:
        """A matrix that shares the indices of the object's own."""
        matrix = self.matrix
        counts = np.empty(matrix.nnz, np.float32)
        for start, stop in self.spans():
            rows = slice(None) if self.by_column else slice(start, stop)
            entries = slice(matrix.indptr[start], matrix.indptr[stop])
            counts[entries] = rescaling.undo(slice_of(matrix, start, stop), rows).data
        layout = sparse.csc_matrix if self.by_column else sparse.csr_matrix
        return layout((counts, matrix.indices, matrix.indptr), shape=self.shape)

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
        if self.by_column or sparse.issparse(self.matrix):
            matrix = self.matrix[:] if wanted is None else self.matrix[:, wanted]
        else:
            matrix = sparse.vstack([piece if wanted is None else piece[:, wanted] for _, piece in self.pieces()], "csr")
        if rows is not None and not np.array_equal(rows, np.arange(self.shape[0])):
            matrix = matrix[rows]
        return canonical(matrix, layout)

    def block(self, rows: Indices, wanted: Indices) -> sparse.csr_matrix:
        """The ascending `wanted` columns of a few rows, without ever holding more of the matrix than a piece."""
        if self._has_tidy_rows:
            return sparse.csr_matrix(self.matrix[rows][:, wanted])
        distinct_rows, places = np.unique(rows, return_inverse=True)
        slices = wanted if self.by_column else distinct_rows
        selections: list[Any] = []
        for start, stop in self.spans():
            inside = slices[(slices >= start) & (slices < stop)]
            if len(inside):
                first = int(inside[0])
                piece = self._read(first, int(inside[-1]) + 1)
            elif not selections:
                # An empty selection still gives the result its shape and type.
                first = start
                piece = self._read(start, start + 1)
            else:
                continue
            if self.by_column:
                selections.append(piece[:, inside - first][distinct_rows])
            else:
                selections.append(piece[inside - first][:, wanted])
        joined = sparse.hstack(selections) if self.by_column else sparse.vstack(selections)
        return sparse.csr_matrix(joined)[places]

    def column_blocks(self, blocks: list[Indices]) -> Generator[sparse.csc_matrix, None, None]:
        """The `columns` of each block in turn."""
        is_in_memory = sparse.issparse(self.matrix) or isinstance(self.matrix, np.ndarray)
        if self._has_tidy_rows:
            reached = _row_starts(self.matrix)
            for wanted in blocks:
                yield _transposed(self.matrix, wanted, self.totals.column_detected, reached)
        elif self.by_column or is_in_memory or len(blocks) < 2:
            yield from map(self.columns, blocks)
        else:
            yield from self._sorted_on_disk(blocks)

    def _sorted_on_disk(self, blocks: list[Indices]) -> Iterator[sparse.csc_matrix]:
        """Read a file that is stored by row once, and sort it into blocks in the temporary folder.

        It would otherwise be read whole for every block.
        """
        # Counts are small, and so are a piece's row numbers. Both are saved in the narrowest type that holds them.
        count_type = None if self.totals.fault else np.min_scalar_type(int(self.totals.largest))
        tiles_by_block: list[list[_Tile]] = [[] for _ in blocks]
        # A file without a name is freed by the system, even if the process is killed.
        with TemporaryFile(prefix="glmeiv-sc-") as file:
            for start, piece in self.pieces():
                reached = _row_starts(piece)
                sizes = kernels.count_columns(piece.indices, piece.data, self.shape[1])
                for tiles, wanted in zip(tiles_by_block, blocks, strict=True):
                    tiles.append(_Tile(first_row=start, offset=file.tell()))
                    _save_tile(file, _transposed(piece, wanted, sizes, reached), count_type)
            for tiles, wanted in zip(tiles_by_block, blocks, strict=True):
                yield _load_tiles(file, tiles, self.totals.column_detected[wanted], self.shape[0], piece.dtype)

    def at(self, pattern: sparse.csr_matrix) -> Array:
        """The values at a pattern's stored entries, in its order."""
        rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        columns = pattern.indices
        slices = columns if self.by_column else rows
        values = np.zeros(pattern.nnz)
        for start, piece in self.pieces():
            stop = start + len(piece.indptr) - 1
            inside = np.flatnonzero((slices >= start) & (slices < stop))
            if not len(inside):
                continue
            first_row = 0 if self.by_column else start
            first_column = start if self.by_column else 0
            values[inside] = np.ravel(piece[rows[inside] - first_row, columns[inside] - first_column])
        return values


def runs(ends: Indices, budget: int) -> Iterator[tuple[int, int]]:
    """Consecutive runs of items that stay within `budget`, given the items' cumulative sizes from 0.

    An item that is larger than the budget is a run by itself.
    """
    start = 0
    while start < len(ends) - 1:
        last_within = int(np.searchsorted(ends, int(ends[start]) + budget, side="right")) - 1
        stop = max(last_within, start + 1)
        yield start, stop
        start = stop


def _describe_place(matrix: Any) -> str:
    """The HDF5 file or the zarr store that holds a matrix."""
    element = getattr(matrix, "group", matrix)
    if hasattr(element, "file"):
        return str(element.file.filename)
    return str(getattr(element, "store", "the object"))


def _checksum(keyed_sums: Floats, keys: Indices) -> int:
    """Σ keyed sum × key, in sixteenths. The high and the low bits are summed apart, so that nothing overflows."""
    n_low_bits = 21
    sixteenths = np.nan_to_num(16 * keyed_sums, posinf=0, neginf=0).round().astype(np.int64)
    high, low = np.divmod(sixteenths, 2**n_low_bits)
    return (int(high @ keys) << n_low_bits) + int(low @ keys)


def _rounded(weights: Floats) -> Floats:
    """With so few digits, weighted sums of counts are exact, and so the same in any layout."""
    return np.round(weights * 2.0**24) / 2.0**24


def _row_starts(matrix: sparse.csr_matrix) -> Indices:
    return matrix.indptr[:-1].astype(np.int64)


def _column_starts(sizes: Floats) -> Indices:
    return np.cumsum(np.r_[0, sizes].astype(np.int64))


def _transposed(matrix: sparse.csr_matrix, wanted: Indices, sizes: Floats, reached: Indices) -> sparse.csc_matrix:
    """The wanted columns, given the number of non-zeros in every column. `reached` moves on past them in each row."""
    starts = _column_starts(sizes[wanted])
    values = np.empty(starts[-1], matrix.dtype)
    rows = np.empty(starts[-1], np.int32)
    kernels.transpose(matrix.indptr, matrix.indices, matrix.data, wanted, reached, (starts.copy(), rows, values))
    return sparse.csc_matrix((values, rows, starts), shape=(matrix.shape[0], len(wanted)))


class _Tile(NamedTuple):
    """The counts of one piece's rows and one block's columns, in the temporary file."""

    first_row: int
    offset: int


def _save_tile(file: IO[bytes], tile: sparse.csc_matrix, count_type: Any) -> None:
    try:
        np.save(file, tile.indptr)
        np.save(file, tile.indices.astype(np.min_scalar_type(tile.shape[0])))
        np.save(file, tile.data.astype(count_type or tile.dtype))
    except OSError as error:
        raise OSError(f"Cannot sort the genes in {gettempdir()} ({error}). Set TMPDIR to another folder.") from error


def _load_tiles(file: IO[bytes], tiles: list[_Tile], sizes: Floats, n_rows: int, dtype: Any) -> sparse.csc_matrix:
    """Stack a block's tiles, given the number of non-zeros in each of its columns."""
    starts = _column_starts(sizes)
    cursors = starts.copy()
    rows = np.empty(starts[-1], np.int32)
    values = np.empty(starts[-1], dtype)
    for tile in tiles:
        file.seek(tile.offset)
        tile_starts = np.load(file).astype(np.int64)
        tile_rows = np.load(file).astype(np.int32) + tile.first_row
        tile_values = np.load(file).astype(dtype)
        kernels.extend_columns(tile_starts, tile_rows, tile_values, (cursors, rows, values))
    return sparse.csc_matrix((values, rows, starts), shape=(n_rows, len(sizes)))


def _has_matrix(adata: AnnData, layer: str | None) -> bool:
    if layer in adata.layers:
        return True
    if layer is None:
        return matrix_of(adata, None) is not None
    return names_raw(adata, layer) and adata.var_names.isin(adata.raw.var_names).all()


def seems_counts(adata: AnnData, layer: str | None, *, corrected: bool = False) -> bool:
    """Judge by the first piece. Calls of 0 and 1 are not counts, and fractions pass only if they may be `corrected`."""
    if not _has_matrix(adata, layer):
        return False
    counts = Counts(adata, layer, name="", option="")
    _, piece = next(counts.pieces())
    values = piece.data
    if (values == np.floor(values)).all():
        return bool(values.max(initial=0) > 1 and values.min() >= 0)
    return corrected and counts.seems_corrected()


def layer_of_counts(adata: AnnData, other_than: str | None) -> str | None:
    """A layer, or `.raw`, that seems to hold the counts. One that is named for them comes first."""
    layers = sorted((key for key in adata.layers if key is not None), key=lambda key: "count" not in key.lower())
    return next((key for key in (*layers, RAW) if key != other_than and seems_counts(adata, key)), None)
