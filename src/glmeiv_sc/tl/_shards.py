"""Splitting a run's pairs among independent jobs, and putting their results back together."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd

from .._analysis._matrices import is_matrices
from .._analysis._results import adjust, p_values
from .._arrays import digest
from .._files import hdf5_file, replacing
from .._messages import logger, some
from .._screen import _storage as storage
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, find_genes
from .._screen._screen import same_fingerprint
from .._types import Indices


def rows_of_shard(pairs: pd.DataFrame, inputs: Inputs, index: int, count: int) -> Indices:
    """Equal runs of the pairs in gene order, so that a shard reads and fits few genes."""
    if count > len(pairs):
        raise ValueError(f"There are {len(pairs):,} pairs, too few for {count:,} shards.")
    codes, genes = pd.factorize(pairs["gene"])
    order = np.argsort(find_genes(inputs.modalities.rna, genes)[codes], kind="stable")
    return np.sort(np.array_split(order, count)[index - 1])


def write_shard(
    path: str | os.PathLike[str],
    entry: Mapping[str, Any],
    pairs: pd.DataFrame | Grid,
    inputs: Inputs,
    index: int,
    count: int,
) -> None:
    """Save a shard's result, with what identifies the run that `pairs`, all of them, belong to."""
    data = digest(inputs.genes.digest(), inputs.guides.digest(), inputs.library.targets)
    shard = {"index": index, "data": data, "count": count}
    if isinstance(pairs, Grid):
        shard["pairs"] = digest(*pairs.names())
    else:
        shard["pairs"] = digest(pairs["gene"].tolist(), pairs["target"].tolist())
        shard["rows"] = rows_of_shard(pairs, inputs, index, count)
    with replacing(path) as draft, hdf5_file(draft) as target, h5py.File(target, "w") as file:
        ad.io.write_elem(file, "shard", {**entry, "shard": shard})


def _read_shard(path: str | os.PathLike[str]) -> Mapping[str, Any]:
    try:
        with h5py.File(path, "r") as file:
            entry = ad.io.read_elem(file["shard"])
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}.") from None
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is not a whole shard from `glmeiv-sc fit --shard`. Run that shard again.") from error
    storage.check_version(entry, str(path))
    return entry


def _differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    first, second = (
        {**storage.read_params(e), **{k: e["shard"][k] for k in ("data", "pairs", "count")}} for e in (one, other)
    )
    changed = [name for name in first | second if first.get(name) != second.get(name)]
    return changed or ([] if same_fingerprint(one["fingerprint"], other["fingerprint"]) else ["covariates"])


def _symbols(entries: list[Mapping[str, Any]]) -> dict[str, Any]:
    tables = [storage.restored(entry["gene_symbols"]) for entry in entries if "gene_symbols" in entry]
    return {"gene_symbols": storage.storable(pd.concat(tables).drop_duplicates())} if tables else {}


def _merge_matrices(entries: list[Mapping[str, Any]]) -> dict[str, Any]:
    first, params, matrices = entries[0], storage.read_params(entries[0]), {}
    for name in list(first["matrices"]):
        parts = [entry["matrices"].pop(name) for entry in entries]
        is_shared = parts[0].shape[1] == 1 and all(np.array_equal(part, parts[0], equal_nan=True) for part in parts)
        matrices[name] = parts[0] if is_shared else np.hstack(parts)
    shape = len(first["targets"]), sum(len(entry["genes"]) for entry in entries)
    matrices["adj_p_value"] = adjust(
        p_values(np.broadcast_to(matrices["z"], shape), params.get("alternative", "two-sided"))
    )
    genes = np.concatenate([np.asarray(entry["genes"], object) for entry in entries])
    kept = {"targets": storage.storable(storage.restored(first["targets"])), "fingerprint": first["fingerprint"]}
    return storage.make_entry(params, matrices=matrices, genes=genes, **kept, **_symbols(entries))


def merge_shards(paths: Sequence[str | os.PathLike[str]]) -> dict[str, Any]:
    """The entry that one run over all pairs would have stored, with p-values adjusted over all of them."""
    entries = [_read_shard(path) for path in paths]
    versions = [storage.estimator_of(entry["params"]) for entry in entries]
    if older := [str(path) for path, version in zip(paths, versions, strict=True) if version < max(versions)]:
        raise ValueError(
            f"These shards are from an earlier estimator than the others: {some(older, 20)}. Run them again."
        )
    if advice := storage.outdated(storage.read_params(entries[0])):
        logger.warning(advice)
    for path, entry in zip(paths, entries, strict=True):
        if changed := _differences(entries[0], entry):
            raise ValueError(f"{path} and {paths[0]} come from different runs: they differ in {some(changed)}.")
    count, indices = int(entries[0]["shard"]["count"]), [int(entry["shard"]["index"]) for entry in entries]
    if missing := sorted(set(range(1, count + 1)) - set(indices)):
        raise ValueError(f"Missing shards: {some((f'{index}/{count}' for index in missing), 20)}. Run them first.")
    if len(indices) > count:
        raise ValueError(f"Shards given twice: {some({f'{i}/{count}' for i in indices if indices.count(i) > 1})}.")

    if is_matrices(entries[0]):
        return _merge_matrices([entries[k] for k in np.argsort(indices)])

    def joined(name: str) -> pd.DataFrame:
        return pd.concat([storage.restored(entry[name]) for entry in entries], ignore_index=True)

    rows, results = np.concatenate([entry["shard"]["rows"] for entry in entries]), joined("results")
    # With groups, each pair has several rows.
    order = np.argsort(np.repeat(rows, len(results) // len(rows)), kind="stable")
    results, targets = results.iloc[order], joined("targets")
    stacked = {name: np.vstack([e["coefficients"][name] for e in entries])[order] for name in ("estimate", "std_error")}
    return storage.make_entry(
        storage.read_params(entries[0]),
        results=storage.storable(results.assign(adj_p_value=adjust(results["p_value"].to_numpy()))),
        coefficients={"names": entries[0]["coefficients"]["names"], **stacked},
        targets=storage.storable(
            targets.drop_duplicates(targets.columns.intersection(["target", "group"])).sort_values(
                "target", kind="stable"
            )
        ),
        **_symbols(entries),
        fingerprint=entries[0]["fingerprint"],
    )
