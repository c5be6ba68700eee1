"""A count matrix in any container, read a bounded piece at a time and never changed."""

import ast
import weakref
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any, TypeVar

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._messages import logger, near_matches, some
from .._runtime._threads import ordered_map
from .._types import Array, Floats, Indices
from . import _count_kernels as kernels
from ._corrected import look_corrected
from ._modalities import RAW, names_raw

#: Stored values read at a time.
PIECE = 8_000_000
_FRACTIONS = "fractions, so it may have been normalised or logged"
R = TypeVar("R")


@dataclass(frozen=True)
class Totals:
    row_sums: Floats
    row_detected: Floats
    column_sums: Floats
    column_detected: Floats
    largest: float
    #: What keeps the values from being counts, if anything.
    fault: str | None
    is_finite: bool
    #: Of every count and its place, whatever the container.
    checksum: int


_scanned: dict[int, Totals | None] = {}


def read_only(matrix: R) -> R:
    """Mark a matrix that cannot change, so that it is scanned once however many calls need its totals."""
    _scanned[id(matrix)] = None
    weakref.finalize(matrix, _scanned.pop, id(matrix))
    return matrix


class Counts:
    """Cells × features."""

    def __init__(self, adata: AnnData, layer: str | None, *, name: str, option: str, n_threads: int = 1) -> None:
        self._adata, self._layer, self._name, self._option = adata, layer, name, option
        if layer is not None and layer not in adata.layers and not names_raw(adata, layer):
            layers = [key for key in adata.layers if key is not None]
            raise ValueError(
                f"`{option}` is {layer!r}{near_matches(layer, layers)}, but the {name} modality has "
                + (f"the layers {some(layers)}." if layers else "no layers.")
            )
        matrix = _from_raw(adata) if names_raw(adata, layer) else _matrix_of(adata, layer)
        if matrix is None:
            raise ValueError(f"The {name} modality has no `X`.{self._mend()}")
        if 0 in matrix.shape:
            raise ValueError(f"The {name} modality is empty: {matrix.shape[0]} cells × {matrix.shape[1]} features.")
        if sparse.issparse(matrix) and matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        self.matrix: Any = matrix
        self.n_threads = n_threads
        self.shape: tuple[int, int] = matrix.shape
        self.by_column = getattr(matrix, "format", None) == "csc"

    @cached_property
    def is_tidy(self) -> bool:
        """In memory and sparse, with sorted indices and no repeats, so that it can be read where it lies."""
        matrix = self.matrix
        return sparse.issparse(matrix) and matrix.dtype.kind in "iuf" and matrix.has_canonical_format

    def spans(self) -> Iterator[tuple[int, int]]:
        """Where each of the `pieces` starts and stops."""
        length, width = self.shape[::-1] if self.by_column else self.shape
        if sparse.issparse(self.matrix):
            ends = self.matrix.indptr
        elif hasattr(self.matrix, "group"):
            ends = self.matrix.group["indptr"][...]
        else:
            ends = np.arange(length + 1) * width
        return runs(ends, PIECE)

    def pieces(self) -> Iterator[tuple[int, Any]]:
        """CSR blocks of rows or, for a matrix stored by column, CSC blocks of columns; each with its start."""
        for start, stop in self.spans():
            if self.is_tidy:
                yield start, slice_of(self.matrix, start, stop)
                continue
            yield start, self._read(start, stop)

    def _read(self, start: int, stop: int) -> Any:
        try:
            piece = self.matrix[:, start:stop] if self.by_column else self.matrix[start:stop]
            # The kernels check no bounds.
            if sparse.issparse(piece) and piece.nnz and piece.indices.max() >= self.shape[not self.by_column]:
                raise ValueError("an index is out of range")
        except (OSError, RuntimeError, ValueError) as error:
            element = getattr(self.matrix, "group", self.matrix)
            place = getattr(getattr(element, "file", None), "filename", getattr(element, "store", "the object"))
            raise ValueError(f"The {self._name} counts in {place} are damaged ({error}). Copy it again.") from error
        return canonical(piece, "csc" if self.by_column else "csr")

    def _each(self, function: Callable[[int, Any], R]) -> Iterator[R]:
        return ordered_map(lambda item: function(*item), self.pieces(), self.n_threads)

    @cached_property
    def totals(self) -> Totals:
        if id(self.matrix) not in _scanned:
            return self._scan()
        found = _scanned[id(self.matrix)] = _scanned[id(self.matrix)] or self._scan()
        return found

    def _scan(self) -> Totals:
        keys = [np.random.default_rng(axis).integers(1, 2**20, n) for axis, n in enumerate(self.shape)]
        down, across = keys[::-1] if self.by_column else keys
        major, minor, found = np.zeros((len(down), 3)), np.zeros((len(across), 2)), np.zeros(3)
        single = across.astype(np.float32)

        def scan(start: int, piece: Any) -> tuple[Floats, Floats]:
            own = np.zeros_like(minor)
            return own, kernels.scan(piece.indptr, piece.indices, piece.data, single, major[start:], own)

        for sums, extremes in self._each(scan):
            minor, found = minor + sums, np.maximum(found, extremes)
        rows, columns = (minor, major) if self.by_column else (major, minor)
        # In two halves, so that the sum is exact.
        high, low = (
            int(own @ down)
            for own in np.divmod(np.nan_to_num(16 * major[:, 2], posinf=0, neginf=0).round().astype(np.int64), 2**21)
        )
        is_finite = bool(np.isfinite(rows).all())
        fault = None
        if not is_finite:
            fault = "NaN or infinite values"
        elif found[0] > 0:
            fault = "negative values, so it may have been scaled"
        elif found[2] > 0:
            fault = _FRACTIONS
        return Totals(
            rows[:, 0],
            rows[:, 1],
            columns[:, 0],
            columns[:, 1],
            float(np.nan_to_num(found[1])),
            fault,
            is_finite,
            (high << 21) + low,
        )

    def share_totals(self, once: Callable[..., Any]) -> None:
        """Take them from `once`, which may spare the pass over the counts. Only arrays can be kept there."""
        found = once(
            "totals",
            lambda: {name: np.asarray(own if np.ndim(own) else repr(own)) for name, own in vars(self.totals).items()},
        )
        self.totals = Totals(**{name: own if own.ndim else ast.literal_eval(str(own)) for name, own in found.items()})

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """For each column, Σy over the rows that have a weight, and Σ y(y − 1) × that weight."""
        weights = _rounded(weights)

        def add(start: int, piece: Any) -> Floats:
            out = np.zeros((self.shape[1], 2))
            own = (weights, True, out[start:]) if self.by_column else (weights[start:], False, out)
            kernels.moments(piece.indptr, piece.indices, piece.data, *own)
            return out

        sums = np.asarray(sum(self._each(add)))
        return sums[:, 0], sums[:, 1]

    def weigh(self, weights: Floats) -> Floats:
        """Each row's weighted sum."""
        weights, sums = _rounded(weights), np.zeros(self.shape[0])

        def add(start: int, piece: Any) -> tuple[slice, Floats]:
            if self.by_column:
                return slice(None), piece @ weights[start : start + piece.shape[1]]
            own = np.empty(piece.shape[0])
            kernels.weigh_rows(piece.indptr, piece.indices, piece.data, weights, own)
            return slice(start, start + len(own)), own

        for rows, own in self._each(add):
            sums[rows] += own
        return sums

    def sums(self, sets: sparse.spmatrix) -> Floats:
        """Sets × columns, given sets × rows."""
        sets, sums = sparse.csc_matrix(sets, dtype=float), np.zeros((sets.shape[0], self.shape[1]))
        for start, piece in self.pieces():
            if self.by_column:
                sums[:, start : start + piece.shape[1]] = (sets @ piece).toarray()
            else:
                own = (sets[:, start : start + piece.shape[0]] @ piece).tocoo()
                sums[own.row, own.col] += own.data
        return sums

    def seems_corrected(self) -> bool:
        """Whether the first cells have fractions, and those of an ambient correction."""
        first = self.block(np.arange(min(self.shape[0], 300)), np.arange(self.shape[1]))
        is_sound = np.isfinite(first.data).all() and first.data.min(initial=0) >= 0
        return bool(is_sound and first.nnz and look_corrected(first))

    @cached_property
    def is_corrected(self) -> bool:
        is_so = self._name == "gene" and self.totals.fault == _FRACTIONS and self.seems_corrected()
        if is_so:
            logger.warning(
                "The gene counts have fractions, as after a correction for ambient RNA. They are fitted as they are, "
                "and rounded only for the paper's models. If they were normalised, name the raw counts with `layer=`."
            )
        return is_so

    def require(self, *, counts: bool = True) -> None:
        """Refuse values that are not counts or, for a family that needs none, not finite."""
        if not self.totals.is_finite or (counts and self.totals.fault and not self.is_corrected):
            place = {None: "`X`", RAW: "`.raw`"}.get(self._layer, f"layer {self._layer!r}")
            raise ValueError(
                f"The {self._name} modality's {place} does not hold raw counts: it has {self.totals.fault}."
                f"{self._mend()}"
            )

    def _mend(self) -> str:
        if (layer := layer_of_counts(self._adata, self._layer)) is not None:
            place = "`.raw`" if layer == RAW else f"The layer {layer!r}"
            return f" {place} holds counts: pass `{self._option}={layer!r}`."
        return f" Put the raw UMI counts in a layer and name it with `{self._option}=`."

    def columns(self, wanted: Indices | None = None, rows: Indices | None = None, layout: str = "csc") -> Any:
        """The wanted columns, given in ascending order, of the given rows. None means all."""
        if self.is_tidy and not self.by_column and wanted is not None and rows is None and layout == "csc":
            return _transposed(
                self.matrix, wanted, self.totals.column_detected, self.matrix.indptr[:-1].astype(np.int64)
            )
        if self.by_column or sparse.issparse(self.matrix):
            matrix = self.matrix[:, wanted] if wanted is not None else self.matrix[:]
        else:
            matrix = sparse.vstack([piece if wanted is None else piece[:, wanted] for _, piece in self.pieces()], "csr")
        if rows is not None and not np.array_equal(rows, np.arange(self.shape[0])):
            matrix = matrix[rows]
        return canonical(matrix, layout)

    def block(self, rows: Indices, wanted: Indices) -> sparse.csr_matrix:
        """The ascending `wanted` columns of a few rows, without ever holding more of the matrix than a piece."""
        if self.is_tidy and not self.by_column:
            return sparse.csr_matrix(self.matrix[rows][:, wanted])
        distinct, places = np.unique(rows, return_inverse=True)
        parts: list[Any] = []
        for start, stop in self.spans():
            own = wanted if self.by_column else distinct
            if len(own := own[(own >= start) & (own < stop)]) or not parts:
                first, last = (own[0], own[-1] + 1) if len(own) else (start, start + 1)
                piece = self._read(int(first), int(last))
                parts.append(piece[:, own - first][distinct] if self.by_column else piece[own - first][:, wanted])
        return sparse.csr_matrix((sparse.hstack if self.by_column else sparse.vstack)(parts))[places]

    def column_blocks(self, blocks: list[Indices]) -> Generator[sparse.csc_matrix, None, None]:
        """`columns` of each block in turn.

        A file that is stored by row would be read whole for every block. It is read once instead, and
        sorted into blocks in the temporary folder.
        """
        if self.is_tidy and not self.by_column:
            reached = self.matrix.indptr[:-1].astype(np.int64)
            yield from (_transposed(self.matrix, wanted, self.totals.column_detected, reached) for wanted in blocks)
            return
        if self.by_column or len(blocks) < 2 or sparse.issparse(self.matrix) or isinstance(self.matrix, np.ndarray):
            yield from map(self.columns, blocks)
            return
        # Counts are small, and so are a piece's rows.
        kind = None if self.totals.fault else np.min_scalar_type(int(self.totals.largest))
        # A file without a name is freed by the system, even if the process is killed.
        with TemporaryFile(prefix="glmeiv-sc-") as file:
            places: list[list[tuple[int, int]]] = [[] for _ in blocks]
            for start, piece in self.pieces():
                reached = piece.indptr[:-1].astype(np.int64)
                sizes = kernels.count_columns(piece.indices, piece.data, self.shape[1])
                for own, block in zip(places, blocks, strict=True):
                    part = _transposed(piece, block, sizes, reached)
                    rows = part.indices.astype(np.min_scalar_type(piece.shape[0]))
                    own.append((start, _append(file, part.indptr, rows, part.data.astype(kind or part.dtype))))
            for own, block in zip(places, blocks, strict=True):
                yield _gather(file, own, self.totals.column_detected[block], self.shape[0], part.dtype)

    def at(self, pattern: sparse.csr_matrix) -> Array:
        """The values at a pattern's stored entries, in its order."""
        rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        major, values = pattern.indices if self.by_column else rows, np.zeros(pattern.nnz)
        for start, piece in self.pieces():
            own = np.flatnonzero((major >= start) & (major < start + len(piece.indptr) - 1))
            if len(own):
                shift = (0, start) if self.by_column else (start, 0)
                values[own] = np.asarray(piece[rows[own] - shift[0], pattern.indices[own] - shift[1]])[0]
        return values


def _transposed(matrix: sparse.csr_matrix, wanted: Indices, sizes: Floats, reached: Indices) -> sparse.csc_matrix:
    ends = np.cumsum(np.r_[0, sizes[wanted]].astype(np.int64))
    values, rows = np.empty(ends[-1], matrix.dtype), np.empty(ends[-1], np.int32)
    kernels.transpose(matrix.indptr, matrix.indices, matrix.data, wanted, reached, (ends.copy(), rows, values))
    return sparse.csc_matrix((values, rows, ends), (matrix.shape[0], len(wanted)))


class _Selection:
    """Some rows and columns of a matrix on disk, which anndata would load all at once."""

    def __init__(self, matrix: Any, rows: Indices, columns: Indices) -> None:
        self._matrix, self._rows, self._columns = matrix, rows, columns
        self.shape, self.dtype = (len(rows), len(columns)), matrix.dtype

    def __getitem__(self, span: slice) -> Any:
        rows, places = np.unique(self._rows[span], return_inverse=True)
        is_run = rows[-1] - rows[0] < 4 * len(rows)
        read = self._matrix[int(rows[0]) : int(rows[-1]) + 1][rows - rows[0]] if is_run else self._matrix[rows]
        return read[places][:, self._columns]


def is_on_disk(matrix: Any) -> bool:
    return not (
        matrix is None or isinstance(matrix, np.ndarray) or sparse.issparse(matrix) or hasattr(matrix, "compute")
    )


def _matrix_of(adata: AnnData, layer: str | None) -> Any:
    if adata.is_view and is_on_disk(whole := _matrix_of(adata._adata_ref, layer)):
        rows, columns = (np.arange(n)[own] for n, own in zip(whole.shape, (adata._oidx, adata._vidx), strict=True))
        if getattr(whole, "format", None) != "csc":
            return _Selection(whole, np.ravel(rows), np.ravel(columns))
    return adata.X if layer is None else adata.layers[layer]


def _from_raw(adata: AnnData) -> Any:
    return adata.raw.X if adata.raw.var_names.equals(adata.var_names) else adata.raw[:, adata.var_names].X


def seems_counts(adata: AnnData, layer: str | None, *, corrected: bool = False) -> bool:
    """A quick look, at the first piece. Calls of 0 and 1 are no counts."""
    in_raw = names_raw(adata, layer) and adata.var_names.isin(adata.raw.var_names).all()
    if layer not in adata.layers and not (_matrix_of(adata, None) is not None if layer is None else in_raw):
        return False
    values = next((counts := Counts(adata, layer, name="", option="")).pieces())[1].data
    if (values == np.floor(values)).all():
        return bool(values.max(initial=0) > 1 and values.min() >= 0)
    return corrected and counts.seems_corrected()


def layer_of_counts(adata: AnnData, other_than: str | None) -> str | None:
    """A layer, or `.raw`, that seems to hold the counts. One that is named for them comes first."""
    layers = sorted((key for key in adata.layers if key is not None), key=lambda key: "count" not in key.lower())
    return next((key for key in (*layers, RAW) if key != other_than and seems_counts(adata, key)), None)


def _rounded(weights: Floats) -> Floats:
    """With so few digits, weighted sums of counts are exact, and so the same in any layout."""
    return np.round(weights * 2.0**24) / 2.0**24


def slice_of(matrix: Any, start: int, stop: int) -> Any:
    """Rows of a CSR matrix or columns of a CSC one, in its own memory. scipy's constructor would copy them."""
    by_column, span = matrix.format == "csc", slice(matrix.indptr[start], matrix.indptr[stop])
    kind = sparse.csc_matrix if by_column else sparse.csr_matrix
    part = kind((matrix.shape[0], stop - start) if by_column else (stop - start, matrix.shape[1]), dtype=matrix.dtype)
    part.data, part.indices = matrix.data[span], matrix.indices[span]
    part.indptr = (matrix.indptr[start : stop + 1] - span.start).astype(part.indices.dtype)
    return part


def _append(file: IO[bytes], *arrays: Array) -> int:
    """Gives their place."""
    place = file.tell()
    try:
        for values in arrays:
            np.save(file, values)
    except OSError as error:
        raise OSError(f"Cannot sort the genes in {gettempdir()} ({error}). Set TMPDIR to another folder.") from error
    return place


def _gather(file: IO[bytes], places: list[tuple[int, int]], sizes: Floats, height: int, kind: Any) -> sparse.csc_matrix:
    ends = np.cumsum(np.r_[0, sizes].astype(np.int64))
    out = ends.copy(), np.empty(ends[-1], np.int32), np.empty(ends[-1], kind)
    for start, place in places:
        file.seek(place)
        own, rows, values = (np.load(file) for _ in range(3))
        kernels.extend_columns(own.astype(np.int64), rows.astype(np.int32) + start, values.astype(kind), out)
    return sparse.csc_matrix((out[2], out[1], ends), (height, len(sizes)))


def runs(ends: Indices, budget: int) -> Iterator[tuple[int, int]]:
    """Consecutive runs of items that stay within `budget`, given the items' cumulative sizes from 0."""
    start = 0
    while start < len(ends) - 1:
        stop = max(int(np.searchsorted(ends, int(ends[start]) + budget, side="right")) - 1, start + 1)
        yield start, stop
        start = stop


def canonical(piece: Any, layout: str) -> Any:
    """`piece` must be a copy, or dense: repeated entries are merged in place."""
    if hasattr(piece, "compute"):
        piece = piece.compute()
    if piece.dtype.kind == "b" or piece.dtype == np.float16:
        piece = piece.astype(np.float32)
    if piece.dtype.kind not in "iuf":
        raise ValueError(f"Counts must be numbers, not {piece.dtype}.")
    piece = (sparse.csc_matrix if layout == "csc" else sparse.csr_matrix)(piece)
    piece.sum_duplicates()
    return piece
