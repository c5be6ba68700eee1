"""Opening and saving whole objects."""

import gc
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import mudata
from mudata import MuData

from .._public import public
from .._results._holder import is_backed, matrices_on_disk
from .._results._storable import any_strings
from .._runtime._files import check_output, hdf5_file, replacing
from .._runtime._protected import Stamp, note_input, overwrite_error, stamp_of
from .._screen._modalities import quiet_mudata
from ._copying import copy_matrix, without_matrices
from ._lazy import file_behind, files_behind, open_modality, open_screen
from ._matrix_market import PathLike
from ._references import attach_counts, has_attached_counts, has_references, with_references
from ._zarr import DamagedStoreError, check_store, count_chunks, open_held

SCREEN_FORMATS = (".h5mu", ".zarr")
#: The file of each matrix that is being read from disk, by the matrix's `id`.
_open_files: dict[int, Stamp | None] = {}


@contextmanager
def quiet_libraries() -> Iterator[None]:
    with quiet_mudata(), warnings.catch_warnings():
        # Notices about zarr's formats, which mudata chooses.
        warnings.filterwarnings(
            "ignore", "Writing zarr v2|Consolidated metadata|zarr v3 autosharding|.*zarr v3 will be"
        )
        warnings.filterwarnings("ignore", category=ad.OldFormatWarning)
        warnings.filterwarnings("ignore", "Variable names are not unique")
        yield


class _NotAnObjectError(ValueError):
    """A sound file holds something other than a MuData or an AnnData."""


def _open(path: Path, backed: bool, hold: bool) -> MuData | ad.AnnData:
    import zarr

    is_store = path.is_dir()
    root = zarr.open_group(path, mode="r") if is_store else h5py.File(path, "r")
    is_screen = "mod" in root
    if not is_screen and not ("obs" in root and "var" in root):
        raise _NotAnObjectError(f"{path} holds neither a MuData nor an AnnData. If it is Cell Ranger's, name it .h5.")
    if is_store:
        check_store(path, root)

    # Without its gene counts a screen is small, and once it is in memory its file can be written again.
    if is_screen and has_references(root):
        backed = False
    # An AnnData from before the encodings were recorded can only be read whole.
    if backed and (is_screen or "encoding-type" in root.attrs):
        if hold and is_store:
            root = open_held(path)
        return open_screen(root) if is_screen else open_modality(root)
    if is_store:
        return mudata.read_zarr(str(path)) if is_screen else ad.read_zarr(path)
    root.close()
    return mudata.read_h5mu(str(path)) if is_screen else ad.read_h5ad(path)


def _open_counts(path: Path, hold: bool) -> Any:
    """A file that a saved screen refers to."""
    import zarr

    note_input(path)
    if not path.is_dir():
        return h5py.File(path, "r")
    root = zarr.open_group(path, mode="r")
    check_store(path, root)
    return open_held(path) if hold else root


def _note_open(opened: MuData | ad.AnnData) -> None:
    for matrix in matrices_on_disk(opened):
        file = file_behind(matrix)
        if file is None:
            continue
        _open_files[id(matrix)] = stamp_of(file)
        weakref.finalize(matrix, _open_files.pop, id(matrix), None)


def _is_open_for_another(mdata: MuData, path: PathLike) -> bool:
    stamp = stamp_of(path)
    readers = {matrix for matrix, file in _open_files.copy().items() if file == stamp}
    return bool(readers) and readers.isdisjoint(map(id, matrices_on_disk(mdata)))


def _check_not_open(mdata: MuData, path: PathLike) -> None:
    """A backed screen's file is the only place that has its counts, so no other screen may take that place."""
    if _is_open_for_another(mdata, path):
        # A screen that is no longer in use may still be waiting for the collector.
        gc.collect()
    if _is_open_for_another(mdata, path):
        raise ValueError(f"Another screen reads its counts from {path}. Choose another name, or `del` that screen.")


def _check_spares_counts(files: set[Path], path: PathLike) -> None:
    for file in files:
        if Path(path).resolve().is_relative_to(file) or (file.exists() and stamp_of(file) == stamp_of(path)):
            raise overwrite_error(Path(path), file)


def read_saved(path: Path, *, backed: bool, hold: bool) -> MuData | ad.AnnData:
    """Read an .h5mu or .h5ad file, or a zarr store. With `hold`, a backed screen alone may be saved over it."""
    try:
        with quiet_libraries():
            # An open file is found again by its name, which must hold in any working folder.
            opened = _open(path.resolve(), backed, hold)
    except (_NotAnObjectError, DamagedStoreError):
        raise
    except OSError as error:
        kind = "zarr" if path.is_dir() else "HDF5"
        raise OSError(f"Cannot open {path} as {kind} ({error}). It may be damaged, or open elsewhere.") from error
    except (KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}). Copy or save it again.") from error
    note_input(path, "screen")
    if isinstance(opened, MuData):
        with quiet_libraries():
            attach_counts(opened, path.resolve(), cache(partial(_open_counts, hold=hold)))
    if hold:
        _note_open(opened)
    return opened


def check_screen_path(path: PathLike) -> None:
    if Path(path).suffix not in SCREEN_FORMATS:
        raise ValueError(f"A screen is saved as .h5mu or .zarr, not as {Path(path).name!r}.")
    check_output(path)


def _write_zarr(mdata: MuData, path: Path, on_disk: dict[str, Any]) -> None:
    import zarr

    mdata.write_zarr(str(path))
    root = zarr.open_group(path, mode="r+", use_consolidated=False)
    for name, matrix in on_disk.items():
        copy_matrix(matrix, root, name)
    count_chunks(path, root)
    zarr.consolidate_metadata(root.store)


def _write_h5mu(mdata: MuData, path: Path, on_disk: dict[str, Any]) -> None:
    with hdf5_file(path) as file:
        mudata.write_h5mu(file, mdata)
        if on_disk and file.error is None:
            with h5py.File(file, "r+") as root:
                for name, matrix in on_disk.items():
                    copy_matrix(matrix, root, name, has_failed=lambda: file.error is not None)


@public
def write(mdata: MuData, path: PathLike, *, counts: bool = True) -> None:
    """Save a screen as `.h5mu` or `.zarr`. A write that fails leaves any earlier file whole.

    Parameters
    ----------
    mdata
        A screen. Matrices that are on disk are copied a block at a time.
    path
        Where to save it. The ending chooses the format.
    counts
        If False, gene counts that are on disk are not copied. The file says where they are, and `read` finds them
        there again. So keep their files, or move them together with this one.

    Examples
    --------
    >>> gs.io.write(fitted, "screen.h5mu")
    """
    if not isinstance(mdata, MuData):
        raise TypeError(f"`mdata` must be a MuData, not an object of the type {type(mdata).__name__}.")
    check_screen_path(path)
    _check_not_open(mdata, path)
    files = files_behind(mdata)
    # Only a screen that is all of one file may take that file's place.
    if len(files) > 1 or has_attached_counts(mdata):
        _check_spares_counts(files, path)
    if not counts:
        with quiet_libraries():
            mdata, files = with_references(mdata, Path(path))
        _check_spares_counts(files, path)
    with replacing(path, "screen") as draft, quiet_libraries(), any_strings():
        write_format = _write_h5mu if draft.suffix == ".h5mu" else _write_zarr
        in_memory, on_disk = without_matrices(mdata) if is_backed(mdata) else (mdata, {})
        try:
            write_format(in_memory, draft, on_disk)
        except RuntimeError as error:
            raise OSError(str(error)) from error
