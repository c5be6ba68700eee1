"""Splitting a run's pairs among independent jobs, and putting their results back together."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd

from .._arrays import digest
from .._estimator._effects import ESTIMATOR
from .._estimator._packing import UNANSWERED, pack, side_by_side
from .._messages import logger, some
from .._runtime._files import hdf5_file, replacing
from .._screen._pairs import Grid, Pairs
from .._statistics._significance import adjust, p_values
from .._types import Indices
from . import _entries as storage
from . import _migrate as older
from ._columns import LINE_FIELDS
from ._fingerprints import differences, same_moments


def rows_of_shard(pairs: Pairs, index: int, count: int) -> Indices:
    """Equal runs of the pairs in gene order, so that a shard reads and fits few genes."""
    if count > len(pairs):
        raise ValueError(f"There are {len(pairs):,} pairs, too few for {count:,} shards.")
    return np.sort(np.array_split(np.argsort(pairs.genes, kind="stable"), count)[index - 1])


def write_shard(
    path: str | os.PathLike[str], entry: Mapping[str, Any], pairs: Pairs | Grid, index: int, count: int
) -> None:
    """Save a shard's result, with what identifies the run that `pairs`, all of them, belong to."""
    shard: dict[str, Any] = {"index": index, "count": count, "pairs": digest(*pairs.names())}
    if isinstance(pairs, Pairs):
        shard["rows"] = rows_of_shard(pairs, index, count)
    with storage.any_strings(), replacing(path) as draft, hdf5_file(draft) as target, h5py.File(target, "w") as file:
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
    # Shards of earlier releases have one digest of all their counts, `data`, and only the moments of their design.
    first, second = (
        storage.read_params(e)
        | dict(e.get("made_from", {}))
        | {k: e["shard"].get(k) for k in ("data", "pairs", "count")}
        for e in (one, other)
    )
    changed = [name for name in differences(first, second) if not name.endswith("_reason")]
    return changed or ([] if same_moments(one["fingerprint"], other["fingerprint"]) else ["covariates"])


def _joined(entries: list[Mapping[str, Any]], name: str) -> pd.DataFrame:
    return pd.concat([storage.restored(entry[name]) for entry in entries if name in entry], ignore_index=True)


def _merged_matrices(entries: list[Mapping[str, Any]], alternative: str) -> dict[str, Any]:
    genes, lines = (
        np.concatenate([np.asarray(own["genes"], object) for own in entries]),
        _joined(entries[:1], "targets"),
    )
    parts, n_groups = [entry["matrices"] for entry in entries], lines["group"].nunique() if "group" in lines else 1
    by_line = {
        name: own for part in parts for name, own in part.items() if name in LINE_FIELDS and own.shape[1:] == (1,)
    }
    # With one gene to a shard, any field has one column.
    by_line = {
        name: own
        for name, own in by_line.items()
        if all(np.array_equal(part.get(name, own), own, True) for part in parts)
    }
    runs = ({name: part.pop(name) for name in [*part] if name not in (*by_line, "adj_p_value")} for part in parts)
    matrices = pack(runs, len(genes), n_groups) if UNANSWERED in by_line else side_by_side(runs, len(genes))
    matrices |= by_line | {"adj_p_value": adjust(p_values(matrices["z"], alternative))}
    return {"matrices": matrices, "genes": genes, "targets": storage.storable(lines)}


def _merged_tables(entries: list[Mapping[str, Any]]) -> dict[str, Any]:
    rows, results = np.concatenate([entry["shard"]["rows"] for entry in entries]), _joined(entries, "results")
    # With groups, each pair has several rows.
    order = np.argsort(np.repeat(rows, len(results) // len(rows)), kind="stable")
    results, targets = results.iloc[order], _joined(entries, "targets")
    targets = targets.drop_duplicates(targets.columns.intersection(["target", "group"]))
    stacked = {name: np.vstack([e["coefficients"][name] for e in entries])[order] for name in ("estimate", "std_error")}
    return {
        "results": storage.storable(results.assign(adj_p_value=adjust(results["p_value"].to_numpy()))),
        "coefficients": {"names": entries[0]["coefficients"]["names"], **stacked},
        "targets": storage.storable(targets.sort_values("target", kind="stable")),
    }


def _check_estimators(paths: Sequence[str | os.PathLike[str]], entries: list[Mapping[str, Any]]) -> None:
    """A run of an earlier estimator is merged only if it is whole, since its other shards cannot be made any more."""
    count, shards = int(entries[0]["shard"]["count"]), [int(entry["shard"]["index"]) for entry in entries]
    is_old = [older.estimator_of(entry["params"]) < ESTIMATOR for entry in entries]
    if any(is_old) and not (all(is_old) and len(set(shards)) == count):
        earlier = [str(path) for path, old in zip(paths, is_old, strict=True) if old]
        done = {index for index, old in zip(shards, is_old, strict=True) if not old}
        left = ", ".join(f"{index}/{count}" for index in range(1, count + 1) if index not in done)
        raise ValueError(
            f"These shards are from an earlier estimator than the others: {some(earlier, 20)}. Today's cannot be "
            f"joined to them. To finish the run, fit these shards with this release: {left}."
        )


def merge_shards(paths: Sequence[str | os.PathLike[str]]) -> dict[str, Any]:
    """The entry that one run over all pairs would have stored, with p-values adjusted over all of them."""
    entries = [_read_shard(path) for path in paths]
    _check_estimators(paths, entries)
    if advice := older.outdated(storage.read_params(entries[0])):
        logger.warning(advice)
    for path, entry in zip(paths, entries, strict=True):
        if changed := _differences(entries[0], entry):
            raise ValueError(f"{path} and {paths[0]} come from different runs: they differ in {some(changed)}.")
    count, indices = int(entries[0]["shard"]["count"]), [int(entry["shard"]["index"]) for entry in entries]
    if missing := sorted(set(range(1, count + 1)) - set(indices)):
        raise ValueError(f"Missing shards: {some((f'{index}/{count}' for index in missing), 20)}. Run them first.")
    if len(indices) > count:
        raise ValueError(f"Shards given twice: {some({f'{i}/{count}' for i in indices if indices.count(i) > 1})}.")
    entries, params = [entries[k] for k in np.argsort(indices)], storage.read_params(entries[0])
    alternative = params.get("alternative", "two-sided")
    contents = _merged_matrices(entries, alternative) if "matrices" in entries[0] else _merged_tables(entries)
    if any("gene_symbols" in entry for entry in entries):
        contents["gene_symbols"] = storage.storable(_joined(entries, "gene_symbols").drop_duplicates())
    contents |= {name: entries[0][name] for name in ("usual_slope", "control_check") if name in entries[0]}
    return storage.make_entry(
        older.tool_of(entries[0]),
        params,
        entries[0].get("made_from", {}),
        fingerprint=entries[0]["fingerprint"],
        **contents,
    )
