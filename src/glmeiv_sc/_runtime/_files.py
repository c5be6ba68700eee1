"""Writing files so that a failure leaves what was there before."""

import errno
import io
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

# HDF5's own structures, which it may read back, are written in pieces below this.
_SMALL_WRITE = 1 << 20
_HIDDEN, _OWNER, _OLD = ".glmeiv-busy-", ".owner", ".old"


def _failure(target: Path, error: OSError) -> OSError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    mend = "Make room there, or name another place." if is_full else "Name another place." if error.errno else ""
    return OSError(f"Could not write {target}, and any earlier copy is untouched: {cause}. {mend}".strip())


def check_output(path: str | os.PathLike[str]) -> Path:
    """Refuse a place that cannot take a file, before the work whose result is to go there."""
    target = _check_place(path)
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
    if target.is_dir() and not any((target / name).exists() for name in ("zarr.json", ".zgroup")):
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file in it.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path beside `path` to write to, and move it into place once it is whole."""
    target = _check_place(path)
    try:
        with _drafting(target) as draft:
            yield draft
    except OSError as error:
        raise _failure(target, error) from error


def try_lock(file: Any, *, wait: bool = False) -> bool:
    """The system lifts the lock when its process ends, however it ends. Some disks have no locks."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        return True
    return False


def _remove(folder: Path, target: Path) -> None:
    """A store that was moved aside, and not yet replaced, goes back first."""
    if (folder / _OLD).exists() and not target.exists():
        (folder / _OLD).rename(target)
    shutil.rmtree(folder, ignore_errors=True)


def sweep(place: Path, name: str = "") -> None:
    """Remove the folders that killed processes left in a place."""
    for owner in place.glob(f"{_HIDDEN}*/{_OWNER}"):
        with suppress(OSError, ValueError), owner.open("r+", encoding="utf-8") as file:
            host, target = file.read().split("\n", 1)
            # A lock may not reach other machines, but two of them never write one file.
            is_ours = host == platform.node() or (target == name and (owner.parent / target).exists())
            if is_ours and try_lock(file):
                _remove(owner.parent, place / target)


@contextmanager
def folder_beside(target: Path) -> Iterator[Path]:
    """A hidden folder that is removed afterwards or, if the process is killed, by the next to need one there."""
    sweep(target.parent, target.name)
    folder = Path(tempfile.mkdtemp(prefix=_HIDDEN, dir=target.parent))
    try:
        with (folder / _OWNER).open("w", encoding="utf-8") as owner:
            if try_lock(owner):
                owner.write(f"{platform.node()}\n{target.name}")
                owner.flush()
            yield folder
    finally:
        _remove(folder, target)


@contextmanager
def _drafting(target: Path) -> Iterator[Path]:
    with folder_beside(target) as folder:
        yield (draft := folder / target.name)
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
        start, view = self.tell(), memoryview(content).cast("B")
        try:
            while self.error is None and (done := self.tell() - start) < len(view):
                super().write(view[done:])
        except OSError as error:
            self.error = error.with_traceback(None)
        if self.error is not None:
            self._unwritten += [(start, bytes(view))] if len(view) < _SMALL_WRITE else []
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        n_read = super().readinto(view) or 0
        view[n_read:] = bytes(len(view) - n_read)
        for place, content in self._unwritten:
            if (first := max(place, start)) < (last := min(place + len(content), start + len(view))):
                view[first - start : last - start] = content[first - place : last - place]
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
