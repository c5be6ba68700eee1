"""Splitting a run's pairs among independent jobs, and putting their results back together."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd

from .._arrays import digest
from .._estimator._adjustment import adjust_in_families, adjust_matrices
from .._estimator._packing import UNANSWERED, pack, side_by_side
from .._messages import logger, some
from .._runtime._files import hdf5_file, replacing
from .._screen._pairs import Grid, Pairs
from .._statistics._significance import adjust, p_values
from .._types import Fields, Indices
from ._columns import LINE_FIELDS, LINE_KEYS
from ._entries import check_version, make_entry, read_params
from ._fingerprints import differences, same_moments
from ._migrate import is_of_earlier_estimator, migrate, outdated
from ._storable import any_strings, restored, storable

#: A message names at most this many shards.
_MOST_NAMED = 20


def rows_of_shard(pairs: Pairs, index: int, count: int) -> Indices:
    """The pairs of one shard, counted from 1. They are equal runs in gene order, so that each reads few genes."""
    if count > len(pairs):
        raise ValueError(f"There are {len(pairs):,} pairs, too few for {count:,} shards.")
    by_gene = np.argsort(pairs.genes, kind="stable")
    return np.sort(np.array_split(by_gene, count)[index - 1])


def write_shard(
    path: str | os.PathLike[str], entry: Mapping[str, Any], pairs: Pairs | Grid, index: int, count: int
) -> None:
    """Save a shard's result, with what identifies its run. `pairs` are those of the whole run."""
    shard: dict[str, Any] = {"index": index, "count": count, "pairs": digest(*pairs.names())}
    if isinstance(pairs, Pairs):
        shard["rows"] = rows_of_shard(pairs, index, count)
    with any_strings(), replacing(path) as draft, hdf5_file(draft) as target, h5py.File(target, "w") as file:
        ad.io.write_elem(file, "shard", {**entry, "shard": shard})


@dataclass(frozen=True)
class _Shard:
    path: str
    #: In today's form.
    entry: Mapping[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "_Shard":
        try:
            with h5py.File(path, "r") as file:
                entry = ad.io.read_elem(file["shard"])
        except FileNotFoundError:
            raise FileNotFoundError(f"There is no file {path}.") from None
        except (OSError, KeyError) as error:
            raise ValueError(
                f"{path} is not a whole shard from `glmeiv-sc fit --shard`. Run that shard again."
            ) from error
        check_version(entry, str(path))
        return cls(str(path), migrate(entry))

    @property
    def index(self) -> int:
        return int(self.entry["shard"]["index"])

    @property
    def count(self) -> int:
        return int(self.entry["shard"]["count"])

    @property
    def params(self) -> dict[str, Any]:
        return read_params(self.entry)

    @property
    def run(self) -> dict[str, Any]:
        """What all shards of one run agree on: the options, the data, the pairs and the number of shards."""
        options = {name: value for name, value in self.params.items() if not name.endswith("_reason")}
        split = {name: value for name, value in self.entry["shard"].items() if name not in ("index", "rows")}
        return options | dict(self.entry["made_from"]) | split


def _as_fractions(indices: Iterable[int], count: int) -> list[str]:
    """As the flag `--shard` takes them."""
    return [f"{index}/{count}" for index in indices]


def _lacking(shards: list[_Shard], count: int) -> list[str]:
    present = {shard.index for shard in shards}
    return _as_fractions([index for index in range(1, count + 1) if index not in present], count)


def _check_estimators(shards: list[_Shard]) -> None:
    """A run of an earlier estimator is merged only if it is whole, since its other shards cannot be made any more."""
    count = shards[0].count
    earlier = [shard for shard in shards if is_of_earlier_estimator(shard.params)]
    current = [shard for shard in shards if not is_of_earlier_estimator(shard.params)]
    is_whole_earlier_run = not current and len({shard.index for shard in earlier}) == count
    if earlier and not is_whole_earlier_run:
        paths = some([shard.path for shard in earlier], _MOST_NAMED)
        raise ValueError(
            f"These shards are from an earlier estimator than the others: {paths}. Today's cannot be joined to them. "
            f"To finish the run, fit these shards with this release: {', '.join(_lacking(current, count))}."
        )


def _check_one_run(shards: list[_Shard]) -> None:
    first = shards[0]
    for shard in shards:
        changed = differences(first.run, shard.run)
        if not changed and not same_moments(first.entry["fingerprint"], shard.entry["fingerprint"]):
            changed = ["covariates"]
        if changed:
            raise ValueError(f"{shard.path} and {first.path} come from different runs: they differ in {some(changed)}.")


def _check_each_once(shards: list[_Shard]) -> None:
    count = shards[0].count
    if missing := _lacking(shards, count):
        raise ValueError(f"Missing shards: {some(missing, _MOST_NAMED)}. Run them first.")
    if len(shards) > count:
        indices = [shard.index for shard in shards]
        repeated = sorted({index for index in indices if indices.count(index) > 1})
        raise ValueError(f"Shards given twice: {some(_as_fractions(repeated, count))}.")


def _joined(entries: list[Mapping[str, Any]], name: str) -> pd.DataFrame:
    """One table of all the entries that have it, end to end."""
    return pd.concat([restored(entry[name]) for entry in entries if name in entry], ignore_index=True)


def _line_fields(runs: list[Fields]) -> Fields:
    """The fields that are held once for each line.

    With one gene to a shard every field has one column, so a field must also be the same in all shards.
    """
    narrow = {
        name: values for run in runs for name, values in run.items() if name in LINE_FIELDS and values.shape[1:] == (1,)
    }
    return {
        name: values
        for name, values in narrow.items()
        if all(np.array_equal(run[name], values, equal_nan=True) for run in runs if name in run)
    }


def _emptying(runs: list[Fields], but: set[str]) -> Iterator[Fields]:
    """Each run's fields, which it gives up, so that their memory is freed as soon as they have been copied."""
    for run in runs:
        yield {name: run.pop(name) for name in list(run) if name not in but}


def _merged_matrices(entries: list[Mapping[str, Any]], alternative: str) -> dict[str, Any]:
    """For every target against every gene, where each shard has a run of the genes."""
    genes = np.concatenate([np.asarray(entry["genes"], object) for entry in entries])
    lines = restored(entries[0]["targets"])
    runs = [entry["matrices"] for entry in entries]
    by_line = _line_fields(runs)
    by_pair = _emptying(runs, but={*by_line, "adj_p_value", "adj_weight"})
    n_groups = lines["group"].nunique() if "group" in lines else 1
    is_packed = UNANSWERED in by_line
    matrices = pack(by_pair, len(genes), n_groups) if is_packed else side_by_side(by_pair, len(genes))
    matrices |= by_line
    if "is_own_gene" in matrices:
        matrices |= adjust_matrices(matrices, matrices["is_own_gene"] == 1, n_groups, alternative)
    else:
        # The shards of an earlier release give the table that it would have made.
        matrices["adj_p_value"] = adjust(p_values(matrices["z"], alternative))
    return {"matrices": matrices, "genes": genes, "targets": storable(lines)}


def _merged_tables(entries: list[Mapping[str, Any]]) -> dict[str, Any]:
    """For listed pairs, which go back into the order of the list."""
    rows_in_list = np.concatenate([entry["shard"]["rows"] for entry in entries])
    results = _joined(entries, "results")
    n_groups = len(results) // len(rows_in_list)
    order = np.argsort(np.repeat(rows_in_list, n_groups), kind="stable")
    results = results.iloc[order]
    families = results["adj_family"].to_numpy(object) if "adj_family" in results else np.zeros(len(results))
    results = results.assign(adj_p_value=adjust_in_families(results["p_value"].to_numpy(), families))

    coefficients = {"names": entries[0]["coefficients"]["names"]}
    for name in ("estimate", "std_error"):
        coefficients[name] = np.vstack([entry["coefficients"][name] for entry in entries])[order]

    lines = _joined(entries, "targets")
    lines = lines.drop_duplicates([name for name in LINE_KEYS if name in lines]).sort_values("target", kind="stable")
    return {"results": storable(results), "coefficients": coefficients, "targets": storable(lines)}


def merge_shards(paths: Sequence[str | os.PathLike[str]]) -> dict[str, Any]:
    """The entry that one run over all pairs would have stored, with p-values adjusted over all of them."""
    shards = [_Shard.read(path) for path in paths]
    params = shards[0].params
    _check_estimators(shards)
    if advice := outdated(params):
        logger.warning(advice)
    _check_one_run(shards)
    _check_each_once(shards)

    entries = [shard.entry for shard in sorted(shards, key=lambda shard: shard.index)]
    first = entries[0]
    if "matrices" in first:
        contents = _merged_matrices(entries, params.get("alternative", "two-sided"))
    else:
        contents = _merged_tables(entries)
    if any("gene_symbols" in entry for entry in entries):
        contents["gene_symbols"] = storable(_joined(entries, "gene_symbols").drop_duplicates())
    contents["usual_slope"] = first["usual_slope"]
    contents["provenance"] = first["provenance"]
    if "control_check" in first:
        contents["control_check"] = first["control_check"]
    return make_entry(first["tool"], params, first["made_from"], fingerprint=first["fingerprint"], **contents)
