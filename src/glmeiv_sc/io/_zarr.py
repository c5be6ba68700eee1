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
from .._runtime._files import folder_beside

#: zarr stores no chunk that is all zeros, so only the writer knows how many an array should have.
_N_CHUNKS = "glmeiv-sc-chunks"
_CHUNK = re.compile(r"\d+(\.\d+)*")


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def _arrays(root: Any) -> Iterator[Any]:
    return (own for _, own in root.members(max_depth=None) if hasattr(own, "shape"))


def _n_files(path: Path, array: Any) -> int:
    names = (name for _, _, files in os.walk(path / array.path) for name in files)
    return sum(bool(_CHUNK.fullmatch(name)) for name in names)


def count_chunks(path: Path, root: Any) -> None:
    for array in _arrays(root):
        if array.shape:
            array.attrs[_N_CHUNKS] = _n_files(path, array)


def _lacks_chunks(path: Path, root: Any, array: Any) -> bool:
    if not array.shape or (n_files := _n_files(path, array)) >= array.attrs.get(_N_CHUNKS, _n_all(array)):
        return False
    parent, _, name = array.path.rpartition("/")
    if _N_CHUNKS in array.attrs or name == "data":
        return True
    if name in ("indices", "indptr"):
        # Without their chunks these would be zeros, which only a matrix of next to nothing has.
        matrix = root[parent]
        sizes = np.diff(matrix["indptr"][...].astype(np.int64))
        is_whole = sizes.min(initial=0) >= 0 and sizes.sum() == matrix["data"].shape[0]
        return not is_whole or (name == "indices" and sizes.max(initial=0) > 1 and array.shape[0] % _step(array) != 1)
    if name == "X" or parent.endswith("layers"):
        logger.warning(
            f"{path} has {n_files:,} of the {_n_all(array):,} chunks of {array.path}. The others are read as zeros. "
            "If the counts are not zero there, the zarr store is damaged: copy it again."
        )
    return False


def _step(array: Any) -> int:
    return int((array.shards or array.chunks)[0])


def _n_all(array: Any) -> int:
    return int(np.prod(np.ceil(np.divide(array.shape, array.shards or array.chunks))))


def check_store(path: Path, root: Any) -> None:
    if lacking := [array.path for array in _arrays(root) if _lacks_chunks(path, root, array)]:
        raise ValueError(f"The zarr store {path} is damaged: files of {some(lacking, 3)} are missing. Copy it again.")


def open_held(path: Path) -> Any:
    """Open a store through links to its files, which outlast its being erased.

    `MuData.write_zarr` erases a store before it reads what to write there. The links take no room, and go when the last
    matrix that reads them does. Where none can be made, as on a read-only disk, this is the store itself.
    """
    import zarr

    with suppress(OSError), ExitStack() as stack:
        held = stack.enter_context(folder_beside(path.absolute())) / "links" / path.name
        os.chmod(held.parents[1], 0o755)
        root = zarr.open_group(shutil.copytree(path, held, copy_function=os.link), mode="r")
        weakref.finalize(root.store, _release, stack.pop_all(), os.getpid())
        return root
    return zarr.open_group(path, mode="r")


def _release(stack: ExitStack, owner: int) -> None:
    # A forked child must leave its parent's links alone.
    if os.getpid() == owner:
        stack.close()
