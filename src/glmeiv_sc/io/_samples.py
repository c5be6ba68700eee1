"""One screen from several saved files, each of which is a sample."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._messages import logger, some
from .._screen._containers import is_on_disk
from .._screen._counts import Counts, layer_of_counts, seems_counts
from .._screen._guides import LABELS_KEY, TABLE_KEY, has_labels
from .._screen._joined import Joined, sources_of
from .._screen._modalities import RAW, assemble, find_modality
from .._types import Indices
from ._annotations import stack_cells
from ._matching import Match, NothingSharedError, all_guides, check_targets_agree, shared_features, table_of_targets

#: Finds the features of the whole, given each sample's `var`.
Matcher = Callable[[Mapping[str, pd.DataFrame]], Match]
#: Makes one matrix of each sample's matrix and its columns.
Stacker = Callable[[list[Any], list[Indices]], Any]


def _stack_features(matrices: list[Any], columns: list[Indices]) -> Any:
    """They stay on disk if any of them is there."""
    joined = Joined.stack(
        [Joined.of(matrix).select(columns=own) for matrix, own in zip(matrices, columns, strict=True)]
    )
    return joined if any(map(is_on_disk, sources_of(joined))) else joined.to_memory()


def _stack_guides(matrices: list[Any], columns: list[Indices]) -> sparse.csr_matrix:
    """In memory, where every fit needs them. No cell of a sample carries a guide that its library lacks."""
    tiles = []
    for matrix, own in zip(matrices, columns, strict=True):
        counts = Joined.of(matrix).to_memory()
        with_empty_column = sparse.hstack([counts, sparse.csr_matrix((counts.shape[0], 1), dtype=counts.dtype)], "csr")
        tiles.append(with_empty_column[:, own].sorted_indices())
    return _stack_features(tiles, [np.arange(len(own)) for own in columns])


def _join(samples: Mapping[str, AnnData], match: Matcher, stack: Stacker) -> AnnData:
    """With the matrices that all samples have. An embedding or a result of one file says nothing of the others."""
    all_samples = list(samples.values())
    var, columns = match({name: adata.var for name, adata in samples.items()})
    matrices = [adata.X for adata in all_samples]
    counts = None if any(matrix is None for matrix in matrices) else stack(matrices, columns)

    layers = {}
    for name in dict.fromkeys(name for adata in all_samples for name in adata.layers if name is not None):
        if all(name in adata.layers for adata in all_samples):
            layers[name] = stack([adata.layers[name] for adata in all_samples], columns)
        else:
            logger.warning(f"Left out the layer {name!r}, which only some of the files have.")

    raw = None
    if all(adata.raw is not None for adata in all_samples):
        raw_var, raw_columns = match({name: adata.raw.var for name, adata in samples.items()})
        raw = {"X": stack([adata.raw.X for adata in all_samples], raw_columns), "var": raw_var}
    obs = stack_cells({name: adata.obs for name, adata in samples.items()})
    return AnnData(counts, obs=obs, var=var, layers=layers, raw=raw)


def _with_counts_in_x(samples: Mapping[str, AnnData]) -> Mapping[str, AnnData]:
    """If the files keep their counts in different places, each one's are taken for its `X`."""
    places = {name: _place_of_counts(adata) for name, adata in samples.items()}
    if len(set(places.values())) == 1:
        return samples
    moved = dict(samples)
    for name, place in places.items():
        if place is not None:
            logger.warning(f"The files keep their counts in different places. Those of {name!r} are its {place!r}.")
            adata = samples[name]
            if place == RAW:
                moved[name] = AnnData(adata.raw.X, obs=adata.obs, var=adata.raw.var)
            else:
                layers = {key: matrix for key, matrix in adata.layers.items() if key is not None}
                moved[name] = AnnData(layers[place], obs=adata.obs, var=adata.var, layers=layers)
    return moved


def _place_of_counts(adata: AnnData) -> str | None:
    has_others = adata.raw is not None or any(name is not None for name in adata.layers)
    return layer_of_counts(adata, None) if has_others and not seems_counts(adata, None, corrected=True) else None


def _on_one_scale(samples: Mapping[str, AnnData]) -> Mapping[str, AnnData]:
    """Files in memory of which only some were normalised get their counts back now, while they can be told apart."""
    if any(adata.X is None or is_on_disk(adata.X) for adata in samples.values()):
        return samples
    scaled = [name for name, adata in samples.items() if not seems_counts(adata, None, corrected=True)]
    if len(scaled) < len(samples):
        for name in scaled:
            counts = Counts(samples[name], None, name="gene", option="layer")
            counts.recover()
            counts.require()
            samples[name].X = counts.columns(layout="csr")
    return samples


def join_genes(samples: Mapping[str, AnnData]) -> AnnData:
    for name, adata in samples.items():
        if not adata.n_obs:
            raise ValueError(f"The sample {name!r} has no cells.")
    return _join(_on_one_scale(_with_counts_in_x(samples)), partial(shared_features, what="genes"), _stack_features)


def _join_guides(samples: Mapping[str, AnnData]) -> AnnData:
    labelled = [name for name, grna in samples.items() if has_labels(grna)]
    if 0 < len(labelled) < len(samples):
        raise ValueError(f"The samples {some(labelled)} have only labels, and the others have guide counts.")
    check_targets_agree(samples)
    joined = _join(_with_counts_in_x(samples), all_guides, _stack_guides)
    table = table_of_targets(list(samples.values()))
    if table is not None:
        joined.uns[TABLE_KEY] = table
    if labelled:
        joined.obs[LABELS_KEY] = True
    return joined


def _other_modalities(screens: Mapping[str, MuData], taken: set[str | None]) -> dict[str, AnnData]:
    joined = {}
    for mod in dict.fromkeys(mod for mdata in screens.values() for mod in mdata.mod if mod not in taken):
        if not all(mod in mdata.mod for mdata in screens.values()):
            logger.warning(f"Left out the modality {mod!r}, which only some of the files have.")
            continue
        samples = {name: mdata.mod[mod] for name, mdata in screens.items()}
        try:
            joined[mod] = _join(samples, partial(shared_features, what=f"features of {mod!r}"), _stack_features)
        except NothingSharedError:
            logger.warning(f"Left out the modality {mod!r}, which has other features in each file.")
    return joined


def _own_columns(mdata: MuData) -> pd.DataFrame:
    """The screen's `obs`, without the copies that mudata makes of its modalities' columns."""
    return mdata.obs[[name for name in mdata.obs if str(name).rpartition(":")[0] not in mdata.mod]]


def _shared_tables(screens: list[MuData]) -> dict[str, pd.DataFrame]:
    """Those that every file has in its `uns`, such as the pairs to test."""
    tables = {key: table for key, table in screens[0].uns.items() if isinstance(table, pd.DataFrame)}
    return {key: table for key, table in tables.items() if all(table.equals(own.uns.get(key)) for own in screens)}


def join_screens(screens: Mapping[str, MuData], rna_mod: str | None, grna_mod: str | None) -> MuData:
    """The modalities are named as in the first file. The files may all be of guides alone."""
    rna_mods = {name: find_modality(mdata, "rna_mod", rna_mod, required=False) for name, mdata in screens.items()}
    grna_mods = {name: find_modality(mdata, "grna_mod", grna_mod) for name, mdata in screens.items()}
    first = next(iter(screens))
    without_genes = [name for name, mod in rna_mods.items() if mod is None]
    if 0 < len(without_genes) < len(screens):
        raise ValueError(
            f"Each file of a list is a sample, but {some(without_genes)} have no genes. Name files of guide counts "
            "with `guides=`."
        )
    modalities = {}
    if not without_genes:
        modalities[str(rna_mods[first])] = join_genes({name: screens[name][mod] for name, mod in rna_mods.items()})
    modalities[str(grna_mods[first])] = _join_guides({name: screens[name][mod] for name, mod in grna_mods.items()})
    modalities |= _other_modalities(screens, {*rna_mods.values(), *grna_mods.values()})

    joined = assemble(modalities)
    obs = stack_cells({name: _own_columns(mdata) for name, mdata in screens.items()})
    if not obs.index.equals(joined.obs_names):
        obs = obs.reindex(joined.obs_names)
    for name, values in obs.items():
        joined.obs[name] = values.array
    joined.uns.update(_shared_tables(list(screens.values())))
    return joined
