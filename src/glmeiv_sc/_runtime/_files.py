"""Writing files so that a failure leaves what was there before."""

import errno
import io
import os
import platform
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from ._protected import Kind, check_spares_inputs, note_output

# HDF5's own structures, which it may read back, are written in pieces below this.
_SMALL_WRITE = 1 << 20

# A draft lies in a hidden folder, with its writer's lock, a note of that writer's host and target, and for a moment the
# store that it replaces.
_HIDDEN = ".glmeiv-busy-"
_LOCK = ".owner"
_NOTE = ".note"
_OLD = ".old"
#: What filelock raises if another holds the lock, or if the disk has no locks.
_NOT_LOCKED = (OSError, NotImplementedError)


def _failure(target: Path, error: OSError) -> OSError:
    statement = f"Could not write {target}, and any earlier copy is untouched"
    if not error.errno:
        return OSError(f"{statement}: {error}.")
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    advice = "Make room there, or name another place." if is_full else "Name another place."
    return OSError(f"{statement}: {os.strerror(error.errno)}. {advice}")


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def of_files(paths: Iterable[Path | None]) -> list[tuple[str, int, int]]:
    """Each file's place, size and time of change, which are known without reading it. A folder stands for its files."""
    stamps = []
    for path in filter(None, paths):
        for file in (path, *sorted(path.rglob("*"))):
            if file.is_file():
                status = file.stat()
                stamps.append((str(file.resolve()), status.st_size, status.st_mtime_ns))
    return stamps


def is_hidden_folder(path: Path) -> bool:
    """Whether `folder_beside` made it."""
    return path.name.startswith(_HIDDEN)


def check_output(path: str | os.PathLike[str]) -> Path:
    """Refuse a place that cannot take a file, before the work whose result is to go there."""
    target = _check_place(path)
    check_spares_inputs(target)
    try:
        with folder_beside(target) as folder:
            (folder / target.name).write_bytes(bytes(64))
    except OSError as error:
        raise _failure(target, error) from error
    return target


def _check_place(path: str | os.PathLike[str]) -> Path:
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")
    if target.is_dir() and not is_zarr(target):
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file in it.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], kind: Kind = "other") -> Iterator[Path]:
    """Yield a path beside `path` to write to, and move it into place once it is whole. No input is replaced."""
    target = _check_place(path)
    check_spares_inputs(target, kind)
    try:
        with _drafting(target) as draft:
            yield draft
    except OSError as error:
        raise _failure(target, error) from error
    note_output(target, kind)


def _remove(folder: Path, target: Path) -> None:
    """Remove a hidden folder. A store that was moved into it, and not yet replaced, goes back first."""
    if (folder / _OLD).exists() and not target.exists():
        (folder / _OLD).rename(target)
    shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned(place: Path, name: str) -> None:
    """Remove the hidden folders that killed processes left in a place, where the file `name` is about to be written."""
    for note in place.glob(f"{_HIDDEN}*/{_NOTE}"):
        folder = note.parent
        with suppress(*_NOT_LOCKED, ValueError):
            host, target = note.read_text("utf-8").split("\n", 1)
            # A lock may not reach other machines, but two of them never write one file.
            if host == platform.node() or (target == name and (folder / target).exists()):
                # The system lifts a lock when its process ends, however it ends.
                with _lock_of(folder):
                    _remove(folder, place / target)


def _lock_of(folder: Path) -> BaseFileLock:
    """It is refused at once if it is held, and any thread may release it."""
    return FileLock(folder / _LOCK, blocking=False, thread_local=False)


@contextmanager
def folder_beside(target: Path) -> Iterator[Path]:
    """A hidden folder that is removed afterwards or, if the process is killed, by the next to need one there."""
    _remove_abandoned(target.parent, target.name)
    folder = Path(tempfile.mkdtemp(prefix=_HIDDEN, dir=target.parent))
    with ExitStack() as stack:
        stack.callback(_remove, folder, target)
        # On a disk without locks the folder gets no note, and so is never taken for an abandoned one.
        with suppress(*_NOT_LOCKED):
            stack.enter_context(_lock_of(folder))
            (folder / _NOTE).write_text(f"{platform.node()}\n{target.name}", "utf-8")
        yield folder


@contextmanager
def _drafting(target: Path) -> Iterator[Path]:
    with folder_beside(target) as folder:
        draft = folder / target.name
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        if target.is_dir():
            target.rename(folder / _OLD)
        draft.replace(target)


class _Shield(io.FileIO):
    """A file that hides a failed write from HDF5, which would crash in closing it. It also serves as a path."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def __fspath__(self) -> str:
        return os.fspath(self.name)

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        start = self.tell()
        n_written = 0
        try:
            while self.error is None and n_written < len(view):
                n_written += super().write(view[n_written:])
        except OSError as error:
            self.error = error.with_traceback(None)
        if self.error is not None:
            if len(view) < _SMALL_WRITE:
                self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        """Read as if the small writes had succeeded, with zeros beyond the end of the file."""
        view = memoryview(buffer).cast("B")
        start = self.tell()
        n_read = super().readinto(view) or 0
        view[n_read:] = bytes(len(view) - n_read)
        for offset, content in self._unwritten:
            first = max(offset, start)
            stop = min(offset + len(content), start + len(view))
            if first < stop:
                view[first - start : stop - start] = content[first - offset : stop - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0


@contextmanager
def hdf5_file(path: Path) -> Iterator[Any]:
    """Yield what h5py and mudata can take in place of the name of a new file. A failed write is raised at the end."""
    with _Shield(path) as file:
        try:
            yield file
        finally:
            if file.error is not None:
                raise file.error
