"""When and where counts that are stored cell by cell get a copy that is sorted by gene.

A fit takes a few genes at a time, and would otherwise read the whole file for each few. A copy in a folder is named
after its original, so that any later call or process finds it. One in a temporary file lasts while its screen is open.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

from filelock import FileLock

from .._arrays import digest
from .._messages import tell
from .._runtime._files import of_files, replacing
from .._runtime._tasks import stop_if_asked
from .._runtime._threads import ordered_map
from ._by_gene import LAYOUT, MOST_TILE_ROWS, NARROW, ByGene, Tile, write_by_gene
from ._containers import is_in_memory, is_read_only, slice_of
from ._parts import Part
from ._places import Place, fingerprint

#: Names the folder for any screen that was given none.
VARIABLE = "GLMEIV_SC_SCRATCH"
_ENDING = ".by-gene"
_ADVICE = f"Name a folder with more room, as `scratch=` of `io.read` or in the variable {VARIABLE}."


@dataclass
class _Original:
    """What this process knows of one matrix."""

    folder: Path | None = None
    #: Each copy, after whether its counts were recovered from scaled values.
    copies: list[tuple[bool, ByGene]] = field(default_factory=list)


#: By the matrices' ids.
_originals: dict[int, _Original] = {}


def _original(matrix: Any) -> _Original:
    """Nothing is remembered of a matrix that could change."""
    if not is_read_only(matrix):
        return _Original()
    if id(matrix) not in _originals:
        _originals[id(matrix)] = _Original()
        weakref.finalize(matrix, _originals.pop, id(matrix), None)
    return _originals[id(matrix)]


def sort_in(folder: Path, matrix: Any) -> None:
    """Keep this matrix's copy in the folder, and look for it there."""
    _original(matrix).folder = folder


def named_folder(part: Part) -> Path | None:
    from_variable = os.environ.get(VARIABLE)
    return _original(part.matrix).folder or (Path(from_variable) if from_variable else None)


def needs_copy(part: Part) -> bool:
    return part.by_gene is None and not part.by_column and not is_in_memory(part.matrix)


def _path_in(folder: Path | None, part: Part) -> Path | None:
    """The name changes whenever the original does. A matrix that is in no file gets none."""
    place = Place.of(part.matrix)
    if folder is None or place is None:
        return None
    selection = part.rows.astype("<i8"), part.columns.astype("<i8"), part.rescaling is None
    stamp = digest(LAYOUT, of_files([Path(place.path)]), place.name, fingerprint(part.matrix), *selection)
    return folder / f"{Path(place.path).stem}.{stamp}{_ENDING}"


def _open(path: Path | None) -> ByGene | None:
    """A file that is missing, or has lost its end, is as good as none."""
    if path is not None:
        with suppress(OSError, ValueError, EOFError):
            return ByGene(path.open("rb"), path)
    return None


def _with(part: Part, copy: ByGene) -> Part:
    _original(part.matrix).copies.append((part.rescaling is not None, copy))
    return replace(part, by_gene=copy)


def with_known_copy(part: Part, folder: Path | None = None) -> Part:
    """With a copy that this process has open, or that is in the folder. By default that is the one that was named."""
    if not needs_copy(part):
        return part
    for is_recovered, known in _original(part.matrix).copies:
        if is_recovered == (part.rescaling is not None) and known.has(part.rows, part.columns):
            return replace(part, by_gene=known)
    copy = _open(_path_in(folder or named_folder(part), part))
    return part if copy is None else _with(part, copy)


def _tiles_of(cells: Any) -> list[Tile]:
    n_cells = cells.shape[0]
    starts = range(0, n_cells, MOST_TILE_ROWS)
    return [Tile.of(slice_of(cells, start, min(start + MOST_TILE_ROWS, n_cells))) for start in starts]


def _write(file: IO[bytes], part: Part, n_threads: int) -> None:
    def tiles() -> Iterator[Tile]:
        for of_piece in ordered_map(_tiles_of, (piece.values for piece in part.pieces()), n_threads):
            stop_if_asked()
            yield from of_piece

    write_by_gene(file, tiles(), part.rows, part.columns)


def _bytes_needed(part: Part) -> float:
    """Judged by the first cells: how many of their stored values are not 0, and whether those are small counts."""
    first = part.alone(MOST_TILE_ROWS // 100)
    tile = Tile.of(first.to_memory())
    return (NARROW.itemsize + tile.data.itemsize) * len(tile.data) * part.n_stored / max(first.n_stored, 1)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def _announce(parts: Sequence[Part], folder: Path | None) -> None:
    """Say how much room is needed, and refuse at once if there is less."""
    place = folder or Path(tempfile.gettempdir())
    needed = sum(map(_bytes_needed, parts))
    try:
        place.mkdir(parents=True, exist_ok=True)
        free = shutil.disk_usage(place).free
    except OSError as error:
        raise OSError(f"Cannot sort the counts in {place} ({error}). {_ADVICE}") from error
    statement = f"Sorting the counts by gene needs about {_size(needed)} in {place}"
    if needed > free:
        raise OSError(f"{statement}, which has {_size(free)} free. {_ADVICE}")
    kept = "for later runs, until you delete it" if folder else "while the screen is open"
    tell(f"{statement}. The copy is kept {kept}.")


def _temporary_copy(part: Part, folder: Path | None, n_threads: int) -> ByGene:
    """A file without a name is freed by the system, even if the process is killed."""
    try:
        with ExitStack() as on_failure:
            file = on_failure.enter_context(tempfile.TemporaryFile(prefix="glmeiv-sc-", dir=folder))
            _write(file, part, n_threads)
            on_failure.pop_all()
    except OSError as error:
        raise OSError(f"Cannot sort the counts in {folder or tempfile.gettempdir()} ({error}). {_ADVICE}") from error
    return ByGene(file)


def _new_copy(part: Part, folder: Path | None, n_threads: int) -> ByGene:
    path = _path_in(folder, part)
    if path is None:
        return _temporary_copy(part, folder, n_threads)
    with replacing(path) as draft, draft.open("wb") as file:
        _write(file, part, n_threads)
    return ByGene(path.open("rb"), path)


def with_copies(parts: Sequence[Part], folder: Path | None, n_threads: int) -> list[Part]:
    """Each part with a copy, if it needs one. The copies go in `folder`, unless the screen names another."""
    folder = next(filter(None, map(named_folder, parts)), folder)
    parts = [with_known_copy(part, folder) for part in parts]
    first = next(filter(needs_copy, parts), None)
    if first is None:
        return parts
    with ExitStack() as held:
        # Of the shards that start together, one sorts and the others wait. Where files cannot be locked, each sorts.
        if path := _path_in(folder, first):
            with suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(path.with_name(f".{path.name}.lock")))
            parts = [with_known_copy(part, folder) for part in parts]
        if unsorted := list(filter(needs_copy, parts)):
            _announce(unsorted, folder)
        return [_with(part, _new_copy(part, folder, n_threads)) if needs_copy(part) else part for part in parts]
