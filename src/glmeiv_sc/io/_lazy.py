"""Screens whose count matrices stay on disk."""

from pathlib import Path
from typing import Any

import anndata as ad
from mudata import MuData

from .._results._holder import matrices_on_disk
from .._screen._containers import is_on_disk, read_only
from .._screen._joined import Joined, left_on_disk
from .._screen._modalities import shallow_modality
from .._screen._places import Place
from ._zarr import behind_links

_SLOTS = ("obs", "var", "obsm", "varm", "obsp", "varp", "uns")


def open_matrix(group: Any, name: str) -> Any:
    if name not in group or group[name].attrs.get("encoding-type") == "null":
        return None
    element = group[name]
    is_sparse = hasattr(element, "keys") and "indptr" in element
    return read_only(ad.io.sparse_dataset(element) if is_sparse else element)


def _read_slots(group: Any, *names: str) -> dict[str, Any]:
    return {name: ad.io.read_elem(group[name]) for name in names if name in group}


def open_modality(group: Any) -> ad.AnnData:
    """Read an open AnnData, all but its `X`, its layers and the `X` of its `.raw`."""
    slots = _read_slots(group, *_SLOTS)
    layers = {name: open_matrix(group["layers"], name) for name in group.get("layers", ())}
    raw = group.get("raw")
    if hasattr(raw, "keys"):
        slots["raw"] = {"X": open_matrix(raw, "X"), **_read_slots(raw, "var", "varm")}
    return ad.AnnData(open_matrix(group, "X"), layers=layers, **slots)


def open_screen(root: Any) -> MuData:
    """Read an open .h5mu file or zarr group, all but the modalities' `X` and layers."""
    names = list(root["mod"].attrs.get("mod-order", list(root["mod"].keys())))
    slots = _read_slots(root, *_SLOTS, "obsmap", "varmap")
    return MuData({name: open_modality(root["mod"][name]) for name in names}, **slots)


def file_behind(matrix: Any) -> Path | None:
    place = Place.of(matrix)
    return None if place is None else behind_links(Path(place.path))


def files_behind(data: Any) -> set[Path]:
    """The files that an object reads its matrices from, whoever opened them."""
    return set(filter(None, map(file_behind, matrices_on_disk(data))))


def lazy_modality(adata: ad.AnnData) -> ad.AnnData:
    """A copy of which a subset leaves the matrices on disk."""
    return shallow_modality(adata, lambda _, matrix: left_on_disk(matrix))


def loaded_modality(adata: ad.AnnData) -> ad.AnnData:
    """A copy with all its matrices in memory."""
    return shallow_modality(adata, lambda _, matrix: Joined.of(matrix).to_memory() if is_on_disk(matrix) else matrix)
