"""Keeping a zarr store's counts safe. A store is many files, any of which may be lost without an error."""

import os
import re
import shutil
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._messages import logger, some
from .._runtime._files import folder_beside, is_hidden_folder

#: zarr stores no chunk that is all zeros, so only the writer knows how many an array should have.
_N_CHUNKS = "glmeiv-sc-chunks"
_LINKS = "links"
_CHUNK = re.compile(r"\d+(\.\d+)*")


class DamagedStoreError(ValueError):
    """A zarr store has lost some of its files."""


def _arrays(root: Any) -> Iterator[Any]:
    """All arrays of a store, except single values."""
    return (member for _, member in root.members(max_depth=None) if getattr(member, "shape", ()))


def _shape_of_file(array: Any) -> tuple[int, ...]:
    return array.shards or array.chunks


def _n_possible_files(array: Any) -> int:
    return int(np.prod(np.ceil(np.divide(array.shape, _shape_of_file(array)))))


def _n_files(path: Path, array: Any) -> int:
    return len([name for _, _, names in os.walk(path / array.path) for name in names if _CHUNK.fullmatch(name)])


def count_chunks(path: Path, root: Any) -> None:
    """Record in each array how many files it has, for `check_store`."""
    for array in _arrays(root):
        array.attrs[_N_CHUNKS] = _n_files(path, array)


def _cannot_be_zeros(matrix: Any, name: str) -> bool:
    """Whether the absent chunks of a sparse matrix's `indices` or `indptr` must have held more than zeros."""
    sizes = np.diff(matrix["indptr"][...].astype(np.int64))
    if sizes.min(initial=0) < 0 or sizes.sum() != matrix["data"].shape[0]:
        return True
    if name == "indptr":
        return False
    # A chunk of indices is all zeros only if no row has two entries, or if it is the last and holds just one.
    indices = matrix["indices"]
    n_in_last_chunk = indices.shape[0] % _shape_of_file(indices)[0]
    return bool(sizes.max(initial=0) > 1 and n_in_last_chunk != 1)


def _lacks_chunks(path: Path, root: Any, array: Any) -> bool:
    """Whether files are certainly missing. Of dense counts that another program wrote, it can only warn."""
    n_files = _n_files(path, array)
    if _N_CHUNKS in array.attrs:
        return n_files < array.attrs[_N_CHUNKS]
    n_possible = _n_possible_files(array)
    if n_files >= n_possible:
        return False
    parent, _, name = array.path.rpartition("/")
    if name == "data":
        return True
    if name in ("indices", "indptr"):
        return _cannot_be_zeros(root[parent], name)
    if name == "X" or parent.endswith("layers"):
        logger.warning(
            f"{path} has {n_files:,} of the {n_possible:,} chunks of {array.path}. The others are read as zeros. "
            "If the counts are not zero there, the zarr store is damaged: copy it again."
        )
    return False


def check_store(path: Path, root: Any) -> None:
    damaged = [array.path for array in _arrays(root) if _lacks_chunks(path, root, array)]
    if damaged:
        raise DamagedStoreError(
            f"The zarr store {path} is damaged: files of {some(damaged, 3)} are missing. Copy it again."
        )


def open_held(path: Path) -> Any:
    """Open a store through links to its files, which outlast its being erased.

    `MuData.write_zarr` erases a store before it reads what to write there. The links take no room, and go when the last
    matrix that reads them does. Where none can be made, as on a read-only disk, this is the store itself.
    """
    import zarr

    with suppress(OSError), ExitStack() as stack:
        folder = stack.enter_context(folder_beside(path))
        # A cluster's workers may run as another user.
        folder.chmod(0o755)
        links = shutil.copytree(path, folder / _LINKS / path.name, copy_function=os.link)
        root = zarr.open_group(links, mode="r")
        weakref.finalize(root.store, _release, stack.pop_all(), os.getpid())
        return root
    return zarr.open_group(path, mode="r")


def behind_links(path: Path) -> Path:
    """The store itself, given where `open_held` has opened it."""
    is_held = path.parent.name == _LINKS and is_hidden_folder(path.parents[1])
    return path.parents[2] / path.name if is_held else path


def _release(stack: ExitStack, owner: int) -> None:
    # A forked child must leave its parent's links alone.
    if os.getpid() == owner:
        stack.close()
