"""A stored guide assignment."""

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
from .._screen._guides import LABELS_KEY
from .._screen._inputs import Inputs, following
from .._screen._library import Library
from .._screen._modalities import Modalities, find_modality
from .._statistics._families import Family
from . import _entries as storage
from ._fingerprints import GUIDE_COUNTS, GUIDE_TARGETS, of_each_cell, parts
from ._migrate import tool_of
from ._stale import say_stale

TOOL = "pp.assign_grnas"
_LABELS = ("assigned_guide", "assigned_target", "n_guides", "assignment")


def write_assignment(
    data: Any, mod: str | None, slots: Slots, calls: Any, posterior: Any, labels: dict[str, Any], entry: dict[str, Any]
) -> None:
    grna = data if mod is None else data.mod[mod]
    grna.layers[slots("assigned_guides")] = calls
    grna.obsm[slots("grna_posterior")] = posterior
    grna.uns[slots("assign_grnas")] = entry
    write_labels(data, mod, slots, labels, entry["params"].get("rna_mod"))


def write_labels(data: Any, mod: str | None, slots: Slots, labels: dict[str, Any], rna_mod: str | None = None) -> None:
    """Also where muon's plots look, in the MuData's own columns, and the target where scanpy does, beside the genes."""
    grna, target = data if mod is None else data.mod[mod], slots("assigned_target")

    def beside(holder: Any, values: Any) -> Any:
        if holder.obs_names.equals(grna.obs_names):
            return values.copy()
        return pd.api.extensions.take(values, grna.obs_names.get_indexer(holder.obs_names), allow_fill=True)

    def can_join(holder: Any) -> bool:
        return holder.obs_names.equals(grna.obs_names) or grna.obs_names.is_unique

    rna_mod = mod and find_modality(data, "rna_mod", rna_mod, False)
    # A view of a file takes no new column.
    if rna_mod not in (None, mod) and can_join(rna := data.mod[rna_mod]) and not rna.is_view:
        before = [*map(str, beside(rna, grna.obs[target].array))] if target in grna.obs else None
        if target not in rna.obs or before == [*map(str, rna.obs[target])]:
            rna.obs[target] = beside(rna, labels["assigned_target"])
        else:
            logger.info(f"The genes' `obs[{target!r}]` is not of this package's making, and is left as it is.")
    for name, values in labels.items():
        grna.obs[slots(name)] = values
        if mod is not None and can_join(data):
            data.obs[f"{mod}:{slots(name)}"] = beside(data, values)


def assignment_entry(inputs: Inputs, params: dict[str, Any], posterior: Any, fits: pd.DataFrame) -> dict[str, Any]:
    """Calls follow their cells into any subset, so each cell has a digest of its own."""
    sources = {GUIDE_TARGETS: parts(inputs, params, False)[GUIDE_TARGETS]()}
    cells = np.sort(of_each_cell(inputs.guides, inputs.library.guides, posterior))
    guides = np.asarray(inputs.library.guides, object)
    return storage.make_entry(TOOL, params, sources, grnas=guides, fits=storage.storable(fits), cell_digests=cells)


def _all_slots(grna: AnnData) -> list[Slots]:
    default = Slots()("assign_grnas")
    names = [name for name, entry in grna.uns.items() if name.endswith(default) and tool_of(entry) == TOOL]
    return [Slots(None if name == default else name.removesuffix(f"_{default}")) for name in names]


def labels_of(calls: sparse.csr_matrix, library: Library) -> dict[str, Any]:
    return cell_labels(calls, find_vectors(library, calls.tocsc().astype(np.float32)))


def relabel(data: Any, mod: str | None) -> None:
    """Let the cells' labels follow the guides' new targets."""
    grna = data if mod is None else data.mod[mod]
    if LABELS_KEY in grna.uns:
        library = Library.read(Modalities.find(data, grna_mod=mod, needs_rna=False))
        write_labels(data, mod, Slots(), cell_labels(read_calls(grna, "X").tocsr(), library))
    for slots in _all_slots(grna):
        entry, layer = grna.uns[slots("assign_grnas")], slots("assigned_guides")
        try:
            inputs = Inputs(data, Source.pick(storage.read_params(entry) | {"grna_mod": mod}), needs_rna=False)
            labels = labels_of(read_calls(grna, layer).tocsr(), inputs.library)
        except ValueError as error:
            logger.warning(f"`obs[{slots('assigned_target')!r}]` is stale. Run `gs.{TOOL}` again, since: {error}")
            continue
        write_labels(data, mod, slots, labels, inputs.modalities.rna_mod)
        sources = {GUIDE_TARGETS: parts(inputs, {}, False)[GUIDE_TARGETS]()}
        grna.uns[slots("assign_grnas")] = {**entry, "made_from": sources}


def assignment_changes(inputs: Inputs, slots: Slots, entry: Mapping[str, Any]) -> list[str]:
    grna, guides = inputs.modalities.grna, inputs.guides
    if "cell_digests" not in entry:
        # Earlier releases recorded only the fewest UMIs that each guide was called on.
        calls = read_calls(grna, slots("assigned_guides")).tocsr()
        least = storage.restored(entry["fits"]).set_index("grna")["min_umis_called"].reindex(grna.var_names)
        return [GUIDE_COUNTS] if (guides.at(calls) < least.to_numpy()[calls.indices]).any() else []
    posterior = grna.obsm.get(slots("grna_posterior"))
    if posterior is not None:
        known, own = entry["cell_digests"], np.sort(of_each_cell(guides, grna.var_names, posterior))
        if (known[np.searchsorted(known, own).clip(max=len(known) - 1)] != own).any():
            return [GUIDE_COUNTS]
    return [GUIDE_TARGETS] if parts(inputs, {}, False)[GUIDE_TARGETS]() != entry["made_from"][GUIDE_TARGETS] else []


def check_assignment(data: Any, slots: Slots, grna_mod: str | None = None) -> None:
    """Say so if the stored calls are those of other counts or targets."""
    for holder in [data.mod[grna_mod]] if grna_mod else getattr(data, "mod", {None: data}).values():
        entry: Any = getattr(holder, "uns", {}).get(slots("assign_grnas"))
        if tool_of(entry) == TOOL and is_first_look(entry):
            try:
                with quiet_repeat():
                    changed = assignment_changes(Inputs(data, _source(data, slots), needs_rna=False), slots, entry)
            except ValueError:
                changed = [GUIDE_COUNTS]
            if changed:
                say_stale(slots("assign_grnas"), changed, TOOL)


def check_calls(inputs: Inputs, calls: Any) -> None:
    """The same for whatever a `calls` argument names."""
    for slots in _all_slots(inputs.modalities.grna):
        if isinstance(calls, str | None) and calls in (slots.key, *map(slots, ("assigned_guides", *_LABELS))):
            check_assignment(inputs.modalities.data, slots, inputs.modalities.grna_mod)


def copy_assignment(source: Modalities, data: Any) -> None:
    grna = source.grna
    labels = {name: grna.obs[name].array if name != "n_guides" else grna.obs[name].to_numpy() for name in _LABELS}
    stored = grna.layers["assigned_guides"], grna.obsm["grna_posterior"], labels, grna.uns["assign_grnas"]
    write_assignment(data, source.grna_mod, Slots(), *stored)


def read_assignment(grna: AnnData, slots: Slots) -> Any:
    return storage.find_entry(grna, slots("assign_grnas"), "pp.assign_grnas", needs="fits")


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


def source_of(data: Any, slots: Slots, *, layer: str | None = None, grna_layer: str | None = None) -> Source:
    """Where a stored assignment's data are now. The guide modality alone has no genes or global covariates."""
    check_assignment(data, slots)
    return _source(data, slots, layer, grna_layer)


def _source(data: Any, slots: Slots, layer: str | None = None, grna_layer: str | None = None) -> Source:
    params = stored_params(data, slots)
    if isinstance(data, AnnData):
        known = [name for name in params.get("covariates", []) if name in data.obs or name in data.obsm]
        params |= {"rna_mod": None, "grna_mod": None, "covariates": known}
    source = Source.pick(params | {name: own for name, own in (("layer", layer), ("grna_layer", grna_layer)) if own})
    is_count = Family.resolve(params.get("family", "poisson")).is_count
    return following(source, data, genes=not layer, guides=is_count and not grna_layer)


def known_in(inputs: Inputs) -> Known:
    """The object's pooled assignments, which spare a fit of the same input."""
    grna, found = inputs.modalities.grna, {}
    for slots in _all_slots(grna):
        entry = grna.uns[slots("assign_grnas")]
        is_whole = slots("grna_posterior") in grna.obsm and list(entry["grnas"]) == list(grna.var_names)
        if is_whole and "input" in entry["params"]:
            found[entry["params"]["input"]] = Assignment(read_posterior(grna, slots), dict(entry["fits"]), {})
    return Known(found)
