"""A stored guide assignment."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._analysis._pooled import Assignment
from .._analysis._records import Known
from .._messages import some
from .._options import Source
from .._screen._assignments import Slots
from .._screen._inputs import Inputs, following
from .._screen._modalities import Modalities
from ..model._families import Family
from . import _entries as storage

_LABELS = ("assigned_guide", "assigned_target", "n_guides", "assignment")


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


def source_of(data: Any, slots: Slots, *, layer: str | None = None, grna_layer: str | None = None) -> Source:
    """Where a stored assignment's data are now. The guide modality alone has no genes or global covariates."""
    params = stored_params(data, slots)
    if isinstance(data, AnnData):
        known = [name for name in params.get("covariates", []) if name in data.obs or name in data.obsm]
        params |= {"rna_mod": None, "grna_mod": None, "covariates": known}
    source = Source.pick(params | {name: own for name, own in (("layer", layer), ("grna_layer", grna_layer)) if own})
    is_count = Family.resolve(params.get("family", "poisson")).is_count
    return following(source, data, genes=not layer, guides=is_count and not grna_layer)


def known_in(inputs: Inputs) -> Known:
    """The object's pooled assignments, which spare a fit of the same input."""
    grna, default, found = inputs.modalities.grna, Slots()("assign_grnas"), {}
    for name, entry in grna.uns.items():
        slots = Slots(None if name == default else name.removesuffix(f"_{default}"))
        is_whole = name == slots("assign_grnas") and "fits" in entry and slots("grna_posterior") in grna.obsm
        if is_whole and "input" in entry["params"] and list(entry["grnas"]) == list(grna.var_names):
            found[entry["params"]["input"]] = Assignment(read_posterior(grna, slots), dict(entry["fits"]), {})
    return Known(found)
