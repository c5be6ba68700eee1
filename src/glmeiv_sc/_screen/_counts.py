"""A count matrix in any container, read a bounded piece at a time and never changed."""

import ast
import weakref
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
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
from ._containers import canonical, is_tidy, slice_of
from ._corrected import look_corrected
from ._joined import Joined, matrix_of, raw_matrix_of, sources_of
from ._modalities import RAW, names_raw
from ._parts import Part, Piece, Span
from ._parts import runs as runs
from ._rescaled import Rescaling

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

    def _map_pieces(self, function: Callable[[Piece], R]) -> Iterator[R]:
        return ordered_map(function, self.pieces(), self.n_threads)

    # Sums.

    @cached_property
    def totals(self) -> Totals:
        key = id(self.matrix)
        if key not in _scanned and all(id(source) in _scanned for source in sources_of(self.matrix)):
            read_only(self.matrix)
        totals = _scanned.get(key) or self._scan()
        if key in _scanned:
            _scanned[key] = totals
        return totals

    def _scan(self) -> Totals:
        # The checksum is the sum of count × row's key × column's key.
        row_keys, column_keys = (
            np.random.default_rng(axis).integers(1, 2**20, length) for axis, length in enumerate(self.shape)
        )

        def scan(piece: Piece) -> _Scan:
            return _scan_piece(piece, row_keys[piece.rows], column_keys[piece.columns])

        rows = np.zeros((self.shape[0], 2))
        columns = np.zeros((self.shape[1], 2))
        extremes = np.zeros(3)
        checksum = 0
        for scanned in self._map_pieces(scan):
            rows[scanned.rows] += scanned.by_row
            columns[scanned.columns] += scanned.by_column
            extremes = np.maximum(extremes, scanned.extremes)
            checksum += scanned.checksum
        minus_least, largest, largest_fraction = extremes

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
            checksum=checksum,
        )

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
            if piece.by_column:
                return piece.rows, values @ weights[piece.columns]
            sums = np.empty(values.shape[0])
            kernels.weigh_rows(values.indptr, values.indices, values.data, weights, sums)
            return piece.rows, sums

        return self._add_up(weigh_piece, self.shape[:1])

    def _add_up(self, function: Callable[[Piece], tuple[Span, Floats]], shape: tuple[int, ...]) -> Floats:
        """`function` gives a piece's sums, after their places."""
        sums = np.zeros(shape)
        for places, piece_sums in self._map_pieces(function):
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
        if self._name != "gene" or self.totals.fault != _FRACTIONS or not self.seems_corrected():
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
            return self.joined.select(rows, wanted).to_memory(layout)
        matrix = self.matrix[:] if wanted is None else self.matrix[:, wanted]
        if rows is not None and not np.array_equal(rows, np.arange(self.shape[0])):
            matrix = matrix[rows]
        return canonical(matrix, layout)

    def block(self, rows: Indices, wanted: Indices) -> sparse.csr_matrix:
        """The ascending `wanted` columns of a few rows, without ever holding more of the matrix than a piece."""
        if self._has_tidy_rows:
            return sparse.csr_matrix(self.matrix[rows][:, wanted])
        return self.joined.select(rows, wanted).to_memory()

    def column_blocks(self, blocks: list[Indices]) -> Generator[sparse.csc_matrix, None, None]:
        """The `columns` of each block in turn."""
        is_in_memory = sparse.issparse(self.matrix) or isinstance(self.matrix, np.ndarray)
        if self._has_tidy_rows:
            reached = _row_starts(self.matrix)
            for wanted in blocks:
                yield _transposed(self.matrix, wanted, self.totals.column_detected, reached)
        elif is_in_memory or len(blocks) < 2:
            yield from map(self.columns, blocks)
        else:
            by_part = [
                _read_by_column(part, blocks) if part.by_column else self._sorted_on_disk(part, blocks)
                for part in self.joined.parts
            ]
            for _ in blocks:
                yield self.joined.put_together([next(tiles) for tiles in by_part], "csc")

    def _sorted_on_disk(self, part: Part, blocks: list[Indices]) -> Iterator[sparse.csc_matrix]:
        """Read a part that is stored by row once, and sort it into blocks in the temporary folder.

        It would otherwise be read whole for every block.
        """
        # Counts are small, and so are a piece's row numbers. Both are saved in the narrowest type that holds them.
        count_type = None if self.totals.fault else np.min_scalar_type(int(self.totals.largest))
        tiles_by_block: list[list[_Tile]] = [[] for _ in blocks]
        column_sizes = np.zeros(self.shape[1])
        # A file without a name is freed by the system, even if the process is killed.
        with TemporaryFile(prefix="glmeiv-sc-") as file:
            for start, stop in part.spans():
                piece = part.read(start, stop).values
                reached = _row_starts(piece)
                sizes = kernels.count_columns(piece.indices, piece.data, self.shape[1])
                column_sizes += sizes
                for tiles, wanted in zip(tiles_by_block, blocks, strict=True):
                    tiles.append(_Tile(first_row=start, offset=file.tell()))
                    _save_tile(file, _transposed(piece, wanted, sizes, reached), count_type)
            # Every part's last piece would otherwise be held until the last block.
            del piece
            for tiles, wanted in zip(tiles_by_block, blocks, strict=True):
                yield _load_tiles(file, tiles, column_sizes[wanted], len(part.rows), self.joined.dtype)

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


def _read_by_column(part: Part, blocks: list[Indices]) -> Iterator[sparse.csc_matrix]:
    return (replace(part, columns=part.columns[wanted]).to_memory() for wanted in blocks)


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


class _Scan(NamedTuple):
    """A piece's place, and its share of the `Totals`."""

    rows: Span
    columns: Span
    by_row: Floats
    by_column: Floats
    extremes: Floats
    checksum: int


def _scan_piece(piece: Piece, row_keys: Indices, column_keys: Indices) -> _Scan:
    values = piece.values
    major_keys, minor_keys = (column_keys, row_keys) if piece.by_column else (row_keys, column_keys)
    major = np.zeros((len(major_keys), 3))
    minor = np.zeros((len(minor_keys), 2))
    extremes = kernels.scan(values.indptr, values.indices, values.data, minor_keys.astype(np.uint32), major, minor)
    checksum = _checksum(major[:, kernels.KEYED], major_keys)
    major = major[:, : kernels.KEYED]
    by_row, by_column = (minor, major) if piece.by_column else (major, minor)
    return _Scan(piece.rows, piece.columns, by_row, by_column, extremes, checksum)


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
    kernels.transpose(matrix.indptr, matrix.indices, matrix.data, wanted, reached, (starts, rows, values))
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
