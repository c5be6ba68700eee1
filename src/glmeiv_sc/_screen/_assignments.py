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
from ._guides import LABELS_KEY
from ._library import Library

NONE, SINGLE, MULTIPLE = "none", "single", "multiple"
#: Layers that hold calls, as this package, pertpy and the IGVF pipeline name them.
CALL_LAYERS = ("assigned_guides", "guide_assignment")


@dataclass(frozen=True)
class Slots:
    """The names that one assignment is stored under."""

    key: str | None = None

    def __call__(self, name: str) -> str:
        return name if self.key is None else f"{self.key}_{name}"


def has_calls(grna: AnnData) -> bool:
    return LABELS_KEY in grna.uns or any(name in grna.layers for name in CALL_LAYERS)


def _only(incidence: sparse.csr_matrix, names: list[str]) -> pd.Categorical:
    """Per row, the name of its one column, or that it has none or several."""
    levels = list(dict.fromkeys([*names, NONE, MULTIPLE]))
    counts = np.diff(incidence.indptr)
    codes = np.where(counts == 0, levels.index(NONE), levels.index(MULTIPLE))
    codes[counts == 1] = incidence.indices[incidence.indptr[:-1][counts == 1]]
    return categorical(codes, levels).remove_unused_categories()


def _without_fillers(calls: sparse.csr_matrix, library: Library) -> sparse.csr_matrix:
    """The calls, less those of a control guide that fills the second place in a vector that the cell has."""
    is_control, n = library.is_control, len(library.guides)
    links = [(g, f) for own in library.listed_vectors for g in own for f in own if is_control[f] and not is_control[g]]
    if not links:
        return calls
    explained = calls @ sparse.csr_matrix((np.ones(len(links)), tuple(np.transpose(links))), (n, n))
    return (calls > explained).astype(np.int8)


def cell_labels(calls: sparse.csr_matrix, library: Library) -> dict[str, Any]:
    of_guide = [" + ".join(names) for names in library.targets_of]
    codes, targets = pd.factorize(pd.Index([name or library.control_name for name in of_guide], dtype=object))
    membership = sparse.csr_matrix((np.ones(len(codes), np.int32), (np.arange(len(codes)), codes)))
    n_guides = np.diff(calls.indptr).astype(np.int32)
    return {
        "assigned_guide": _only(calls, list(library.guides)),
        "assigned_target": _only(_without_fillers(calls, library) @ membership, list(targets)),
        "n_guides": n_guides,
        "assignment": categorical(np.minimum(n_guides, 2), [NONE, SINGLE, MULTIPLE]),
    }


def read_calls(grna: AnnData, calls: Any, option: str = "calls") -> sparse.csc_matrix:
    """Cells × guides of 0/1, from a layer's name, an assignment's `key_added`, `"X"`, or a matrix."""
    layers = [name for name in grna.layers if name is not None]
    if calls is None:
        calls = next((name for name in CALL_LAYERS if name in layers), None)
        if calls is None and grna.X is not None and Counts(grna, None, name="guide", option=option).totals.largest == 1:
            calls = "X"
        if calls is None:
            raise ValueError(
                f"The guide modality has no calls. Run `gs.pp.assign_grnas`, or pass `{option}=` a layer's name, "
                "'X', a column of labels, or a cells × guides matrix."
            )
    if isinstance(calls, str):
        layer = next((name for name in (calls, Slots(calls)("assigned_guides")) if name in layers), None)
        if layer is None and calls != "X":
            raise ValueError(
                f"`{option}` is {calls!r}{near_matches(calls, [*layers, *grna.obs])}, which is no layer or `obs` "
                f"column. The layers are {some(layers) or 'none'}."
            )
        counts = Counts(grna, layer, name="guide", option=option)
    else:
        counts = Counts(AnnData(_aligned(grna, calls, option)), None, name="guide", option=option)
    if counts.totals.fault or counts.totals.largest > 1:
        raise ValueError(
            f"`{option}` must hold 0 and 1 only. For counts use `gs.pp.assign_grnas`; "
            "for posteriors, compare them with 0.5."
        )
    matrix = counts.columns()
    matrix.eliminate_zeros()
    return matrix


def _aligned(grna: AnnData, calls: Any, option: str) -> Any:
    if isinstance(calls, pd.DataFrame):
        rows, columns = calls.index.get_indexer(grna.obs_names), calls.columns.get_indexer(grna.var_names)
        if lacking := [*grna.obs_names[rows < 0][:3], *grna.var_names[columns < 0][:3]]:
            raise ValueError(
                f"`{option}` needs a row for each cell and a column for each guide. It lacks {some(lacking)}."
            )
        is_sparse = all(isinstance(dtype, pd.SparseDtype) for dtype in calls.dtypes)
        return (calls.sparse.to_coo().tocsr() if is_sparse else calls.to_numpy(np.float32))[rows][:, columns]
    matrix = sparse.csr_matrix(calls if sparse.issparse(calls) else np.asarray(calls))
    if matrix.shape != grna.shape:
        raise ValueError(f"`{option}` has the shape {matrix.shape}, and the guide modality has {grna.shape}.")
    return matrix
