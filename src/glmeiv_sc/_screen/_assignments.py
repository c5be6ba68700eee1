"""Guide calls: where the guide modality keeps them, and the labels that they give its cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._arrays import categorical
from .._messages import near_matches, some
from ._counts import Counts
from ._guides import has_labels
from ._library import Library

NONE = "none"
SINGLE = "single"
MULTIPLE = "multiple"
#: Layers that hold calls, as this package, pertpy and the IGVF pipeline name them.
CALL_LAYERS = ("assigned_guides", "guide_assignment")


@dataclass(frozen=True)
class Slots:
    """The names that one assignment is stored under."""

    key: str | None = None

    def __call__(self, name: str) -> str:
        return name if self.key is None else f"{self.key}_{name}"


def has_calls(grna: AnnData) -> bool:
    return has_labels(grna) or any(name in grna.layers for name in CALL_LAYERS)


def _sole_name(calls: sparse.csr_matrix, names: list[str]) -> pd.Categorical:
    """For each cell, the name of its one call, or that it has none or several."""
    levels = list(dict.fromkeys([*names, NONE, MULTIPLE]))
    n_calls = np.diff(calls.indptr)
    codes = np.where(n_calls == 0, levels.index(NONE), levels.index(MULTIPLE))
    has_one = n_calls == 1
    codes[has_one] = calls.indices[calls.indptr[:-1][has_one]]
    return categorical(codes, levels).remove_unused_categories()


def _without_fillers(calls: sparse.csr_matrix, library: Library) -> sparse.csr_matrix:
    """The calls, less those of a control guide that fills the second place in a vector that the cell has."""
    links = [
        (guide, filler)
        for vector in library.listed_vectors
        for guide in vector
        for filler in vector
        if library.is_control[filler] and not library.is_control[guide]
    ]
    if not links:
        return calls
    guides, fillers = np.transpose(links)
    n_guides = len(library.guides)
    fillers_of_guide = sparse.csr_matrix((np.ones(len(links)), (guides, fillers)), shape=(n_guides, n_guides))
    explained = calls @ fillers_of_guide
    return (calls > explained).astype(np.int8)


def cell_labels(calls: sparse.csr_matrix, library: Library) -> dict[str, Any]:
    """The `obs` columns that sum up each cell's calls."""
    target_of_guide = [" + ".join(names) or library.control_name for names in library.targets_of]
    codes, targets = pd.factorize(pd.Index(target_of_guide, dtype=object))
    membership = sparse.csr_matrix((np.ones(len(codes), np.int32), (np.arange(len(codes)), codes)))
    target_calls = _without_fillers(calls, library) @ membership
    n_guides = np.diff(calls.indptr).astype(np.int32)
    return {
        "assigned_guide": _sole_name(calls, list(library.guides)),
        "assigned_target": _sole_name(target_calls, list(targets)),
        "n_guides": n_guides,
        "assignment": categorical(np.minimum(n_guides, 2), [NONE, SINGLE, MULTIPLE]),
    }


def read_calls(grna: AnnData, calls: Any, option: str = "calls") -> sparse.csc_matrix:
    """Cells × guides of 0/1, from a layer's name, an assignment's `key_added`, `"X"`, or a matrix."""
    if calls is None:
        calls = _default_calls(grna, option)
    if isinstance(calls, str):
        counts = Counts(grna, _layer_of_calls(grna, calls, option), name="guide", option=option)
    else:
        counts = Counts(AnnData(_aligned(grna, calls, option)), None, name="guide", option=option)
    if counts.totals.fault or (counts.totals.largest and not counts.totals.are_calls):
        raise ValueError(
            f"`{option}` must hold 0 and 1 only. For counts use `gs.pp.assign_grnas`; "
            "for posteriors, compare them with 0.5."
        )
    matrix = counts.columns().sign()
    matrix.eliminate_zeros()
    return matrix


def _default_calls(grna: AnnData, option: str) -> str:
    """The name of a layer of calls, or `"X"` if that holds calls."""
    for name in CALL_LAYERS:
        if name in grna.layers:
            return name
    if grna.X is not None and Counts(grna, None, name="guide", option=option).totals.are_calls:
        return "X"
    raise ValueError(
        f"The guide modality has no calls. Run `gs.pp.assign_grnas`, or pass `{option}=` a layer's name, "
        "'X', a column of labels, or a cells × guides matrix."
    )


def _layer_of_calls(grna: AnnData, name: str, option: str) -> str | None:
    """The layer that a name stands for. None is `X`."""
    layers = [layer for layer in grna.layers if layer is not None]
    for layer in (name, Slots(name)("assigned_guides")):
        if layer in layers:
            return layer
    if name == "X":
        return None
    raise ValueError(
        f"`{option}` is {name!r}{near_matches(name, [*layers, *grna.obs])}, which is no layer or `obs` "
        f"column. The layers are {some(layers) or 'none'}."
    )


def _aligned(grna: AnnData, calls: Any, option: str) -> Any:
    """A matrix of calls in the order of the guide modality. A DataFrame is matched by its names."""
    if not isinstance(calls, pd.DataFrame):
        matrix = sparse.csr_matrix(calls if sparse.issparse(calls) else np.asarray(calls))
        if matrix.shape != grna.shape:
            raise ValueError(f"`{option}` has the shape {matrix.shape}, and the guide modality has {grna.shape}.")
        return matrix
    rows = calls.index.get_indexer(grna.obs_names)
    columns = calls.columns.get_indexer(grna.var_names)
    lacking = [*grna.obs_names[rows < 0][:3], *grna.var_names[columns < 0][:3]]
    if lacking:
        raise ValueError(f"`{option}` needs a row for each cell and a column for each guide. It lacks {some(lacking)}.")
    is_sparse = all(isinstance(dtype, pd.SparseDtype) for dtype in calls.dtypes)
    values = calls.sparse.to_coo().tocsr() if is_sparse else calls.to_numpy(np.float32)
    return values[rows][:, columns]
