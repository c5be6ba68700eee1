"""Where guide calls and posteriors are kept in the guide modality."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import near_matches, some
from . import _storage as storage
from ._counts import Counts
from ._library import Library
from ._modalities import Modalities

NONE, SINGLE, MULTIPLE = "none", "single", "multiple"
_LABELS = ("assigned_guide", "assigned_target", "n_guides", "assignment")
#: Layers that hold calls, as this package, pertpy and the IGVF pipeline name them.
CALL_LAYERS = ("assigned_guides", "guide_assignment")


@dataclass(frozen=True)
class Slots:
    """The names that one assignment is stored under."""

    key: str | None = None

    def __call__(self, name: str) -> str:
        return name if self.key is None else f"{self.key}_{name}"


def _only(incidence: sparse.csr_matrix, names: list[str]) -> pd.Categorical:
    """Per row, the name of its one column, or that it has none or several."""
    levels = list(dict.fromkeys([*names, NONE, MULTIPLE]))
    counts = np.diff(incidence.indptr)
    codes = np.where(counts == 0, levels.index(NONE), levels.index(MULTIPLE))
    codes[counts == 1] = incidence.indices[incidence.indptr[:-1][counts == 1]]
    return storage.categorical(codes, levels).remove_unused_categories()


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
        "assignment": storage.categorical(np.minimum(n_guides, 2), [NONE, SINGLE, MULTIPLE]),
    }


def write_assignment(
    data: Any, mod: str | None, slots: Slots, calls: Any, posterior: Any, labels: dict[str, Any], entry: dict[str, Any]
) -> None:
    grna = data if mod is None else data.mod[mod]
    grna.layers[slots("assigned_guides")] = calls
    grna.obsm[slots("grna_posterior")] = posterior
    for name, values in labels.items():
        grna.obs[slots(name)] = values
    grna.uns[slots("assign_grnas")] = entry
    if mod is not None and (data.obs_names.equals(grna.obs_names) or grna.obs_names.is_unique):
        # muon's plots read only the MuData's own columns.
        rows = (
            np.arange(grna.n_obs)
            if data.obs_names.equals(grna.obs_names)
            else grna.obs_names.get_indexer(data.obs_names)
        )
        for name, values in labels.items():
            data.obs[f"{mod}:{slots(name)}"] = pd.api.extensions.take(values, rows, allow_fill=True)


def copy_assignment(source: Modalities, data: Any) -> None:
    grna = source.grna
    labels = {name: grna.obs[name].array if name != "n_guides" else grna.obs[name].to_numpy() for name in _LABELS}
    stored = grna.layers["assigned_guides"], grna.obsm["grna_posterior"], labels, grna.uns["assign_grnas"]
    write_assignment(data, source.grna_mod, Slots(), *stored)


def read_assignment(grna: AnnData, slots: Slots) -> Any:
    return storage.read_entry(grna, slots("assign_grnas"), "pp.assign_grnas", needs="fits")


def stored_params(data: Any, slots: Slots) -> dict[str, Any]:
    """The options of a stored assignment, in whichever modality has it; none if there is none."""
    for holder in getattr(data, "mod", {None: data}).values():
        if slots("assign_grnas") in getattr(holder, "uns", ()):
            return storage.read_params(read_assignment(holder, slots))
    return {}


def read_posterior(grna: AnnData, slots: Slots) -> sparse.csr_matrix:
    """The stored posteriors, in the columns of today's `var`."""
    stored = pd.Index(np.asarray(read_assignment(grna, slots)["grnas"], object))
    columns = stored.get_indexer(grna.var_names)
    matrix = grna.obsm.get(slots("grna_posterior"))
    if (columns < 0).any() or matrix is None or matrix.shape[1] != len(stored):
        lacking = f"it has no posteriors for {some(grna.var_names[columns < 0] if (columns < 0).any() else stored)}"
        raise ValueError(f"The stored assignment no longer fits the object: {lacking}. Run `gs.pp.assign_grnas` again.")
    return sparse.csr_matrix(matrix)[:, columns]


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
