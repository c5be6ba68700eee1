"""Screens whose count matrices stay on disk."""

from typing import Any

import anndata as ad
from mudata import MuData
from scipy import sparse

from .._screen._counts import PIECE, is_on_disk, read_only
from .._screen._modalities import shallow_copy

_SLOTS = ("obs", "var", "obsm", "varm", "obsp", "varp", "uns")


def _open_matrix(group: Any, name: str) -> Any:
    if name not in group or group[name].attrs.get("encoding-type") == "null":
        return None
    element = group[name]
    return read_only(ad.io.sparse_dataset(element) if "indptr" in getattr(element, "keys", tuple)() else element)


def open_modality(group: Any) -> ad.AnnData:
    """Read an open AnnData, all but its `X`, its layers and the `X` of its `.raw`."""
    slots = {name: ad.io.read_elem(group[name]) for name in _SLOTS if name in group}
    layers = {name: _open_matrix(group["layers"], name) for name in group.get("layers", ())}
    if "raw" in group and hasattr(raw := group["raw"], "keys"):
        slots["raw"] = {"X": _open_matrix(raw, "X")} | {n: ad.io.read_elem(raw[n]) for n in ("var", "varm") if n in raw}
    return ad.AnnData(_open_matrix(group, "X"), layers=layers, **slots)


def open_screen(root: Any) -> MuData:
    """Read an open .h5mu file or zarr group, all but the modalities' `X` and layers."""
    names = list(root["mod"].attrs.get("mod-order", list(root["mod"].keys())))
    slots = {name: ad.io.read_elem(root[name]) for name in (*_SLOTS, "obsmap", "varmap") if name in root}
    return MuData({name: open_modality(root["mod"][name]) for name in names}, **slots)


def without_matrices(mdata: MuData) -> tuple[MuData, dict[str, Any]]:
    """A screen with empty matrices in place of those on disk, and those matrices by their paths in a file."""
    on_disk = {}

    def placeholder(path: str, matrix: Any) -> Any:
        if not is_on_disk(matrix):
            return matrix
        on_disk[path] = matrix
        return sparse.csr_matrix(matrix.shape, dtype=matrix.dtype)

    return shallow_copy(mdata, placeholder), on_disk


def _copy_array(source: Any, group: Any, name: str) -> None:
    create = group.create_array if hasattr(group, "create_array") else group.create_dataset
    copy = create(name, shape=source.shape, dtype=source.dtype)
    step = max(PIECE // (source.shape[1] if len(source.shape) > 1 else 1), 1)
    for start in range(0, source.shape[0], step):
        copy[start : start + step] = source[start : start + step]
    copy.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})


def copy_matrix(matrix: Any, root: Any, path: str) -> None:
    """Replace a placeholder by a matrix on disk, a piece at a time."""
    del root[path]
    if not hasattr(matrix, "group"):
        _copy_array(matrix, root, path)
        return
    group = root.create_group(path)
    shape = [int(n) for n in matrix.shape]
    group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "encoding-version": "0.1.0", "shape": shape})
    for name in ("data", "indices", "indptr"):
        _copy_array(matrix.group[name], group, name)
