"""Which feature of one file is which of another."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import logger, some
from .._screen._guides import CONTROL_LABEL, TABLE_KEY, TARGET_KEYS, as_text, describe
from .._screen._modalities import GENE_ID_KEYS
from .._types import Indices
from ._annotations import stack_tables

#: Files that share less than this of the shortest list of genes name them in different ways, or are of two species.
_LEAST_SHARED = 0.1
_ENSEMBL_ID = r"^(ENS[A-Z]*\d{6,})(\.\d+)?$"


class NothingSharedError(ValueError):
    """The files have next to no features in common."""


class Match(NamedTuple):
    var: pd.DataFrame
    #: For each file, its column of each row of `var`, or -1.
    columns: list[Indices]


def _ensembl_ids(var: pd.DataFrame) -> pd.Index | None:
    """Without their versions. A few may be of another kind, such as a transgene's."""
    for values in (var.index, *(var[key] for key in GENE_ID_KEYS if key in var)):
        ids = pd.Index(as_text(values))
        if ids.str.match(_ENSEMBL_ID).sum() > len(ids) / 2:
            return ids.str.replace(_ENSEMBL_ID, r"\1", regex=True)
    return None


def _keys(tables: list[pd.DataFrame]) -> list[pd.Index]:
    """What the genes go by: their Ensembl ids if every file has them, since a symbol can stand for several genes."""
    ids = [found for var in tables if (found := _ensembl_ids(var)) is not None]
    if len(ids) < len(tables):
        return [var.index for var in tables]
    return [own.where(own != "", var.index) for own, var in zip(ids, tables, strict=True)]


def _find(wanted: pd.Index, keys: pd.Index) -> Indices:
    """Each wanted key's position, or -1 if it is absent or repeated."""
    unrepeated = np.flatnonzero(~keys.duplicated(keep=False))
    return np.r_[unrepeated, -1][keys[unrepeated].get_indexer(wanted)]


def _report_losses(by_sample: Mapping[str, pd.DataFrame], keys: list[pd.Index], kept: pd.Index, what: str) -> None:
    names = pd.concat([pd.Series(var.index, own) for var, own in zip(by_sample.values(), keys, strict=True)])
    names = names[~names.index.duplicated() & ~names.index.isin(kept)]
    is_repeated = names.index.isin([key for own in keys for key in own[own.duplicated()]])
    if is_repeated.any():
        logger.warning(
            f"Left out the {what} {some(names[is_repeated])}, whose names repeat within a file, so that they cannot be "
            "matched between files."
        )
    absent = names[~is_repeated]
    if len(absent):
        lacking = [sample for sample, own in zip(by_sample, keys, strict=True) if not absent.index.isin(own).all()]
        logger.warning(
            f"Kept the {len(kept):,} {what} that every file has. Left out {len(absent):,} that are not in all of "
            f"{some(lacking)}: {some(absent)}."
        )


def shared_features(by_sample: Mapping[str, pd.DataFrame], what: str) -> Match:
    """The features that every file has, in the first one's order. One that a file lacks was not seen to be 0 there."""
    tables = list(by_sample.values())
    keys = _keys(tables)
    if all(own.equals(keys[0]) for own in keys):
        columns: list[Indices] = [np.arange(len(own)) for own in keys]
    else:
        found = np.array([_find(keys[0], own) for own in keys])
        columns = list(found[:, (found >= 0).all(axis=0)])
        if len(columns[0]) < max(_LEAST_SHARED * min(map(len, keys)), 1):
            examples = [f"{some(own[:2])} in {sample!r}" for sample, own in zip(by_sample, keys, strict=True)]
            raise NothingSharedError(
                f"The files have only {len(columns[0]):,} {what} in common: they have names like "
                f"{'; '.join(examples[:12])}. Name the {what} alike in all files."
            )
        _report_losses(by_sample, keys, keys[0][columns[0]], what)
    return Match(_shared_columns([var.iloc[own] for var, own in zip(tables, columns, strict=True)]), columns)


def _shared_columns(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The first file's annotations, less those that describe only its own cells, such as a gene's mean."""
    first = tables[0]

    def is_same(name: str) -> bool:
        return all(np.array_equal(as_text(var[name]), as_text(first[name])) for var in tables if name in var)

    return first[[name for name in first if first[name].dtype.kind not in "biuf" or is_same(name)]].copy()


def _targets_of_guides(grna: AnnData) -> dict[str, set[str]]:
    """Of the guides that have any. All controls have the same, however they are spelled."""
    table = describe(grna, None, None, list)
    targets: dict[str, set[str]] = {}
    for guide, target, is_control in zip(table["grna"], table["target"], table["is_control"], strict=True):
        if target:
            targets.setdefault(guide, set()).add(CONTROL_LABEL if is_control else target)
    return targets


def check_targets_agree(by_sample: Mapping[str, AnnData]) -> None:
    first_seen: dict[str, tuple[str, set[str]]] = {}
    for sample, grna in by_sample.items():
        for guide, targets in _targets_of_guides(grna).items():
            other_sample, other_targets = first_seen.setdefault(guide, (sample, targets))
            if targets != other_targets:
                raise ValueError(
                    f"The guide {guide!r} has the target {some(sorted(other_targets))} in {other_sample!r}, and "
                    f"{some(sorted(targets))} in {sample!r}. If it is one guide, say which is right with `targets=`. "
                    "If they are two, give each a name of its own."
                )


def _with_one_target_column(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    keys = [next((key for key in TARGET_KEYS if key in var), None) for var in tables]
    if len(set(keys) - {None}) < 2:
        return tables
    return [var if key is None else var.assign(target=var[key]) for var, key in zip(tables, keys, strict=True)]


def all_guides(by_sample: Mapping[str, pd.DataFrame]) -> Match:
    """The guides of any file, each with the first annotations that a file has for it."""
    for sample, var in by_sample.items():
        if not var.index.is_unique:
            repeated = var.index[var.index.duplicated()].unique()
            raise ValueError(f"The guides {some(repeated)} are in {sample!r} more than once, and cannot be matched.")
    stacked = stack_tables(_with_one_target_column(list(by_sample.values())))
    guides = stacked.index.unique()
    var = pd.DataFrame(index=guides)
    for name, values in stacked.items():
        blanks_last = values.iloc[np.argsort(as_text(values) == "", kind="stable")]
        var[name] = blanks_last[~blanks_last.index.duplicated()]
    return Match(var, [own.index.get_indexer(guides) for own in by_sample.values()])


def table_of_targets(guides: list[AnnData]) -> pd.DataFrame | None:
    """The guides' several targets or vectors, if a file has such a table."""
    tables = [grna.uns[TABLE_KEY] for grna in guides if TABLE_KEY in grna.uns]
    if not tables:
        return None
    listed = {guide for table in tables for guide in table["grna"]}
    for grna in guides:
        described = describe(grna, None, None, list)
        unlisted = described[~described["grna"].isin(listed) & (described["label"] != "")]
        tables.append(pd.DataFrame({"grna": unlisted["grna"], "target": unlisted["label"]}))
    return stack_tables([table for table in tables if len(table)]).drop_duplicates(ignore_index=True)
