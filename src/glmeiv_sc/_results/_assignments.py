"""A stored guide assignment: writing it, reading it, and noticing when it no longer fits the counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._comparison._comparison import Known
from .._guides._pooled._on_screen import Assignment
from .._guides._vectors import find_vectors
from .._messages import logger, quiet_repeat, some
from .._options import Source
from .._public import is_first_look
from .._screen._assignments import Slots, cell_labels, read_calls
from .._screen._guides import has_labels
from .._screen._inputs import Inputs, with_moved_counts
from .._screen._library import Library
from .._screen._modalities import Modalities, find_modality
from .._statistics._families import Family
from ._entries import find_entry, make_entry, read_params
from ._fingerprints import GUIDE_COUNTS, GUIDE_TARGETS, of_each_cell, of_guide_targets
from ._holder import modalities_of
from ._migrate import tool_of
from ._stale import say_stale
from ._storable import restored, storable

TOOL = "pp.assign_grnas"

# What an assignment writes to the guide modality's `uns`, `layers`, `obsm` and `obs`. `Slots` adds the user's prefix.
_ENTRY = "assign_grnas"
_CALLS = "assigned_guides"
_POSTERIOR = "grna_posterior"
_TARGET = "assigned_target"
_LABELS = ("assigned_guide", _TARGET, "n_guides", "assignment")


# Writing


def _guide_modality(data: Any, mod: str | None) -> AnnData:
    return data if mod is None else data.mod[mod]


def assignment_entry(inputs: Inputs, params: dict[str, Any], posterior: Any, fits: pd.DataFrame) -> dict[str, Any]:
    """The entry for `uns`. Calls follow their cells into any subset, so each cell has a digest of its own."""
    return make_entry(
        TOOL,
        params,
        {GUIDE_TARGETS: of_guide_targets(inputs)},
        grnas=np.asarray(inputs.library.guides, object),
        fits=storable(fits),
        cell_digests=np.sort(of_each_cell(inputs.guides, inputs.library.guides, posterior)),
    )


def write_assignment(
    data: Any, mod: str | None, slots: Slots, calls: Any, posterior: Any, labels: dict[str, Any], entry: dict[str, Any]
) -> None:
    grna = _guide_modality(data, mod)
    grna.layers[slots(_CALLS)] = calls
    grna.obsm[slots(_POSTERIOR)] = posterior
    grna.uns[slots(_ENTRY)] = entry
    write_labels(data, mod, slots, labels, entry["params"].get("rna_mod"))


def _can_align(grna: AnnData, holder: Any) -> bool:
    return holder.obs_names.equals(grna.obs_names) or grna.obs_names.is_unique


def _aligned(values: Any, grna: AnnData, holder: Any) -> Any:
    """Values of the guide modality's cells, in the order of another's. A cell without guides has a missing value."""
    if holder.obs_names.equals(grna.obs_names):
        return values.copy()
    return pd.api.extensions.take(values, grna.obs_names.get_indexer(holder.obs_names), allow_fill=True)


def _is_copied_from(grna: AnnData, rna: AnnData, column: str) -> bool:
    """Whether a column of the genes' `obs` says what the guides' column of that name does."""
    if column not in grna.obs:
        return False
    original = _aligned(grna.obs[column].array, grna, rna)
    return list(map(str, original)) == list(map(str, rna.obs[column]))


def _write_beside_genes(grna: AnnData, rna: AnnData, column: str, targets: Any) -> None:
    # A view of a file takes no new column.
    if rna.is_view or not _can_align(grna, rna):
        return
    if column in rna.obs and not _is_copied_from(grna, rna, column):
        logger.info(f"The genes' `obs[{column!r}]` is not of this package's making, and is left as it is.")
        return
    rna.obs[column] = _aligned(targets, grna, rna)


def write_labels(data: Any, mod: str | None, slots: Slots, labels: dict[str, Any], rna_mod: str | None = None) -> None:
    """Write the cells' labels to the guide modality.

    They also go to the MuData's columns, where muon's plots look, and the target goes beside the genes, for scanpy.
    """
    grna = _guide_modality(data, mod)
    if mod is not None:
        rna_mod = find_modality(data, "rna_mod", rna_mod, False)
        if rna_mod not in (None, mod):
            _write_beside_genes(grna, data.mod[rna_mod], slots(_TARGET), labels[_TARGET])
    for name, values in labels.items():
        grna.obs[slots(name)] = values
        if mod is not None and _can_align(grna, data):
            data.obs[f"{mod}:{slots(name)}"] = _aligned(values, grna, data)


def labels_of(calls: sparse.csr_matrix, library: Library) -> dict[str, Any]:
    """The cells' labels, where guides that the calls show to be on one vector count as one."""
    return cell_labels(calls, find_vectors(library, calls.tocsc().astype(np.float32)))


def relabel(data: Any, mod: str | None) -> None:
    """Let the cells' labels follow the guides' new targets."""
    grna = _guide_modality(data, mod)
    if has_labels(grna):
        library = Library.read(Modalities.find(data, grna_mod=mod, needs_rna=False))
        write_labels(data, mod, Slots(), cell_labels(read_calls(grna, "X").tocsr(), library))
    for slots in _all_slots(grna):
        entry = grna.uns[slots(_ENTRY)]
        try:
            inputs = Inputs(data, Source.pick(read_params(entry) | {"grna_mod": mod}), needs_rna=False)
            labels = labels_of(read_calls(grna, slots(_CALLS)).tocsr(), inputs.library)
        except ValueError as error:
            logger.warning(f"`obs[{slots(_TARGET)!r}]` is stale. Run `gs.{TOOL}` again, since: {error}")
            continue
        write_labels(data, mod, slots, labels, inputs.modalities.rna_mod)
        grna.uns[slots(_ENTRY)] = {**entry, "made_from": {GUIDE_TARGETS: of_guide_targets(inputs)}}


def copy_assignment(source: Modalities, data: Any) -> None:
    """Write the default assignment of one object to another with the same cells."""
    grna = source.grna
    labels = {name: grna.obs[name].array for name in _LABELS}
    labels["n_guides"] = grna.obs["n_guides"].to_numpy()
    write_assignment(
        data,
        source.grna_mod,
        Slots(),
        calls=grna.layers[_CALLS],
        posterior=grna.obsm[_POSTERIOR],
        labels=labels,
        entry=grna.uns[_ENTRY],
    )


# Reading


def _all_slots(grna: AnnData) -> list[Slots]:
    """The names of each assignment that the guide modality holds."""
    keys = [key for key, entry in grna.uns.items() if key.endswith(_ENTRY) and tool_of(entry) == TOOL]
    return [Slots(None if key == _ENTRY else key.removesuffix(f"_{_ENTRY}")) for key in keys]


def read_assignment(grna: AnnData, slots: Slots) -> Any:
    return find_entry(grna, slots(_ENTRY), TOOL, needs="fits")


def stored_params(data: Any, slots: Slots) -> dict[str, Any]:
    """The options of a stored assignment, in whichever modality has it. They are empty if none has."""
    for holder in modalities_of(data).values():
        if slots(_ENTRY) in getattr(holder, "uns", ()):
            return read_params(read_assignment(holder, slots))
    return {}


def _posterior_by_name(grna: AnnData, slots: Slots) -> sparse.csr_matrix:
    stored_guides = pd.Index(np.asarray(read_assignment(grna, slots)["grnas"], object))
    columns = stored_guides.get_indexer(grna.var_names)
    posterior = grna.obsm.get(slots(_POSTERIOR))
    new_guides = grna.var_names[columns < 0]
    if len(new_guides) or posterior is None or posterior.shape[1] != len(stored_guides):
        lacking = new_guides if len(new_guides) else stored_guides
        raise ValueError(
            f"The stored assignment no longer fits the object: it has no posteriors for {some(lacking)}. "
            f"Run `gs.{TOOL}` again."
        )
    return sparse.csr_matrix(posterior)[:, columns]


def _contradicts_calls(grna: AnnData, slots: Slots, posterior: sparse.csr_matrix) -> bool:
    """Whether any cell has posteriors only for other guides than those that it is called for.

    `mudata.concat` matches the calls' columns by name and the posteriors' by position, which parts them if the screens
    list their guides differently.
    """
    if slots(_CALLS) not in grna.layers:
        return False
    calls = read_calls(grna, slots(_CALLS)).tocsr()
    has_both = (calls.count_nonzero(axis=1) > 0) & (posterior.count_nonzero(axis=1) > 0)
    return bool((has_both & (posterior.multiply(calls).tocsr().count_nonzero(axis=1) == 0)).any())


def read_posterior(grna: AnnData, slots: Slots) -> sparse.csr_matrix:
    """The stored posteriors, in the columns of today's `var`."""
    posterior = _posterior_by_name(grna, slots)
    if _contradicts_calls(grna, slots, posterior):
        raise ValueError(
            "The stored assignment no longer fits the object: some cells' posteriors are not for the guides of their "
            f"calls, as after joining screens with different lists of guides. Run `gs.{TOOL}` again."
        )
    return posterior


def _source(data: Any, slots: Slots, layer: str | None = None, grna_layer: str | None = None) -> Source:
    params = stored_params(data, slots)
    if isinstance(data, AnnData):
        # The guide modality alone has no genes and none of the MuData's covariates.
        covariates = [name for name in params.get("covariates", []) if name in data.obs or name in data.obsm]
        params |= {"rna_mod": None, "grna_mod": None, "covariates": covariates}
    if layer:
        params["layer"] = layer
    if grna_layer:
        params["grna_layer"] = grna_layer
    is_count = Family.resolve(params.get("family", "poisson")).is_count
    return with_moved_counts(Source.pick(params), data, genes=not layer, guides=is_count and not grna_layer)


def source_of(data: Any, slots: Slots, *, layer: str | None = None, grna_layer: str | None = None) -> Source:
    """Where a stored assignment's data are now. It warns if they have changed."""
    check_assignment(data, slots)
    return _source(data, slots, layer, grna_layer)


def known_in(inputs: Inputs) -> Known:
    """The object's pooled assignments, by the digest of their input. They spare a fit of the same input."""
    grna = inputs.modalities.grna
    assignments = {}
    for slots in _all_slots(grna):
        entry = grna.uns[slots(_ENTRY)]
        is_whole = slots(_POSTERIOR) in grna.obsm and list(entry["grnas"]) == list(grna.var_names)
        if is_whole and "input" in entry["params"]:
            posterior = _posterior_by_name(grna, slots)
            assignments[entry["params"]["input"]] = Assignment(posterior, dict(entry["fits"]), {})
    return Known(assignments=assignments)


# Checking


def _has_weakened_calls(inputs: Inputs, slots: Slots, entry: Mapping[str, Any]) -> bool:
    """Whether any call now has fewer UMIs than the fewest that its guide was called on."""
    grna = inputs.modalities.grna
    calls = read_calls(grna, slots(_CALLS)).tocsr()
    fewest = restored(entry["fits"]).set_index("grna")["min_umis_called"].reindex(grna.var_names).to_numpy()
    return bool((inputs.guides.at(calls) < fewest[calls.indices]).any())


def _has_unknown_cells(inputs: Inputs, slots: Slots, entry: Mapping[str, Any]) -> bool:
    """Whether any cell's counts and posteriors are those of no cell that was assigned."""
    grna = inputs.modalities.grna
    posterior = grna.obsm.get(slots(_POSTERIOR))
    if posterior is None:
        return False
    stored = entry["cell_digests"]
    present = np.sort(of_each_cell(inputs.guides, grna.var_names, posterior))
    nearest = np.searchsorted(stored, present).clip(max=len(stored) - 1)
    return bool((stored[nearest] != present).any())


def assignment_changes(inputs: Inputs, slots: Slots, entry: Mapping[str, Any]) -> list[str]:
    """The part of the data, if any, that is not what the assignment was made from."""
    if not len(entry["cell_digests"]):
        # Without digests, the calls are all there is to go by.
        return [GUIDE_COUNTS] if _has_weakened_calls(inputs, slots, entry) else []
    if _has_unknown_cells(inputs, slots, entry):
        return [GUIDE_COUNTS]
    if of_guide_targets(inputs) != entry["made_from"][GUIDE_TARGETS]:
        return [GUIDE_TARGETS]
    return []


def check_assignment(data: Any, slots: Slots, grna_mod: str | None = None) -> None:
    """Warn if the stored calls are those of other counts or targets."""
    holders = [data.mod[grna_mod]] if grna_mod else modalities_of(data).values()
    for holder in holders:
        stored = getattr(holder, "uns", {}).get(slots(_ENTRY))
        if tool_of(stored) != TOOL or not is_first_look(stored):
            continue
        try:
            with quiet_repeat():
                inputs = Inputs(data, _source(data, slots), needs_rna=False)
                changed = assignment_changes(inputs, slots, read_assignment(holder, slots))
        except ValueError:
            changed = [GUIDE_COUNTS]
        if changed:
            say_stale(slots(_ENTRY), changed, TOOL)


def check_calls(inputs: Inputs, calls: Any) -> None:
    """Check the assignment that a `calls` argument names, whether by its key, its layer or one of its labels."""
    if not isinstance(calls, str | None):
        return
    for slots in _all_slots(inputs.modalities.grna):
        if calls in (slots.key, slots(_CALLS), *map(slots, _LABELS)):
            check_assignment(inputs.modalities.data, slots, inputs.modalities.grna_mod)
