import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._arrays import categorical
from .._messages import logger, near_matches, some, warn
from .._public import public
from .._results import _entries as storage
from .._results._assignments import relabel
from .._screen._guides import (
    ID_KEYS,
    NAME_KEYS,
    TABLE_KEY,
    TARGET_KEYS,
    VECTOR_KEYS,
    as_text,
    cellranger_targets,
    is_placeholder,
    is_position_column,
    read_positions,
    stated_controls,
)
from .._screen._modalities import Modalities
from .._screen._spellings import is_spelled_as_control
from .._screen._tables import as_table, date_hint, plain_header, typed

GuideTable: TypeAlias = pd.DataFrame | Mapping[str, str] | str | os.PathLike[str]
HEADERS = {
    "grna": ("grna", "grna_id", "guide", "guide_id", "sgrna", "sgrna_id", "id", "feature_id", "guide_name", "name"),
    "target": (
        "target",
        "grna_target",
        "grna_group",
        "target_gene_name",
        "intended_target_name",
        "target_gene",
        "target_gene_id",
        "gene",
        "gene_name",
        "intended_target_key",
    ),
}


#: The columns that mean something to `describe` keep the spelling that it knows.
_KNOWN = {*TARGET_KEYS, *ID_KEYS, *NAME_KEYS, *VECTOR_KEYS, "targeting", "type"}


def _of_side(names: tuple[str, ...], *sides: str) -> tuple[str, ...]:
    return tuple(f"{name}{gap}{side}" for name in names for side in sides for gap in ("_", ""))


def _two_to_a_row(source: Any) -> pd.DataFrame | None:
    """The table of a dual-guide library that has a row for each vector, with one for each guide instead."""
    first, second = (_of_side(("sgid", "sg_id", *HEADERS["grna"]), *sides) for sides in ("a1", "b2"))
    own = {"target": _of_side(HEADERS["target"], *"a1"), "other_target": _of_side(HEADERS["target"], *"b2")}
    for targets in (own, {"target": HEADERS["target"]}):
        with suppress(ValueError):
            table = as_table(source, {"grna": first, "other": second} | targets, "guides")
            table = table.assign(vector_id=table["grna"] + "|" + table["other"])
            rows = [table, table.assign(grna=table["other"], target=table.get("other_target", table["target"]))]
            # Some matrices count the vector, under both names.
            rows += [] if "other_target" in table else [table.assign(grna=table["vector_id"], vector_id="")]
            table = pd.concat(rows, ignore_index=True).drop(columns=["other", "other_target"], errors="ignore")
            return table[table["grna"] != ""]
    return None


def read_guides(targets: GuideTable) -> pd.DataFrame:
    """The table with `grna` and `target` first, and its own columns after them."""
    rows = list(targets.items()) if isinstance(targets, Mapping | pd.Series) else targets
    table = _two_to_a_row(rows) if isinstance(rows, pd.DataFrame | str | os.PathLike) else None
    table = as_table(rows, HEADERS, "guides", keep_originals=True) if table is None else table
    plain = {name: plain_header(name) for name in table.columns[2:]}
    table = table.rename(columns={name: own for name, own in plain.items() if own in _KNOWN - {"target"}})
    return table.loc[:, ~table.columns.duplicated()]


def match_guides(var: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """The `var` name of each row's guide. The table may have its name or its id, in any of its columns for those."""
    names = np.asarray(var.index, object)
    lookup = pd.concat([pd.Series(names, own) for own in (names, *(as_text(var[k]) for k in ID_KEYS if k in var))])
    lookup = lookup[~lookup.index.duplicated()].drop("", errors="ignore")
    found = [table[key].map(lookup) for key in ("grna", *ID_KEYS, *NAME_KEYS) if key in table]
    return max(found, key=lambda own: own.count())


def _typed(values: pd.Series) -> pd.Series:
    """Names and ids stay text."""
    if not pd.api.types.is_string_dtype(values.dropna()) or values.name in _KNOWN - {"targeting"}:
        return values
    if is_position_column(values.name):
        numbers, unreadable = read_positions(values)
        return values if unreadable.any() else numbers
    return typed(values)


@public
def set_targets(
    data: MuData | AnnData,
    targets: GuideTable,
    *,
    grna_mod: str | None = None,
    copy: bool = False,
) -> MuData | AnnData | None:
    """Say which target each guide has.

    Parameters
    ----------
    data
        A screen, or its guide modality alone.
    targets
        A table of guides and targets, its path, or a mapping from guide to target. Cell Ranger's
        `feature_reference.csv` will do. A guide may have several rows, and a target's guides are summed. A row may
        also have a vector's two guides, as `sgID_A` and `sgID_B`, or `guide_1` and `guide_2`.
    grna_mod
        The guide modality. By default it is found by name or by `feature_types`.
    {copy}

    Returns
    -------
    None, or the copy. Writes the guides' `var["target"]`, and the table's other columns, such as coordinates, beside
    it. If a guide has several targets or vectors, `var` joins the targets for display, and the guides'
    `uns["guide_targets"]` keeps the table that is used. `get.guides` shows the result.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.pp.set_targets(mdata, {guide: guide.rsplit("_", 1)[0] for guide in mdata["grna"].var_names})
    """
    modalities = Modalities.find(data, grna_mod=grna_mod, needs_rna=False)
    guides = modalities.grna.var_names
    table = read_guides(targets)
    matched = match_guides(modalities.grna.var, table)
    if matched.isna().all():
        first = table["grna"].iloc[0]
        raise ValueError(
            f"None of the table's guides ({some(table['grna'], 3)}) is in the guide modality"
            f"{near_matches(first, guides)}, which has {some(guides, 3)}. Use the same names in both."
        )
    if hint := date_hint(list(table["target"].unique())):
        raise ValueError(f"The table of guides has dates among its targets.{hint}")
    if matched.isna().any():
        logger.info(f"Ignored the rows of {some(table['grna'][matched.isna()])}, which the guide modality lacks.")
    table = table.assign(grna=matched)[matched.notna()]
    labels, ids = cellranger_targets(table, as_text(table["target"]))
    # A blank target is no oversight where the table says that the guide is a control, or has none.
    is_meant = stated_controls(table, ids)[0] | (labels != table["target"])
    listed = table.assign(target=labels)[[name for name in table if name in _KNOWN or name == "grna"]]
    listed = listed.drop_duplicates(
        [name for name in ("grna", "target", "intended_target_key", *VECTOR_KEYS) if name in listed]
    )
    named = listed[listed["target"] != ""].drop_duplicates(["grna", "target"])
    joined = named.groupby("grna")["target"].agg(" + ".join).reindex(guides)
    if len(lacking := guides[joined.isna() & ~guides.isin(table["grna"][is_meant])]):
        warn(f"The table gives no target for {some(lacking)}. Each of them will stand for itself.")
    others = table.drop_duplicates("grna").set_index("grna").drop(columns="target")
    others = storage.storable({name: _typed(values).reindex(guides) for name, values in others.items()})

    data = storage.writable(data, copy, modalities.grna_mod)
    grna = data if modalities.grna_mod is None else data.mod[modalities.grna_mod]
    if "target_gene_id" in grna.var and "target_gene_id" not in table:
        # The user's own table beats what was written only to satisfy Cell Ranger.
        is_real = joined.notna().to_numpy() & ~is_placeholder(joined)
        is_real &= ~np.array([is_spelled_as_control(name) for name in as_text(joined)])
        ids = np.where(is_real & is_placeholder(grna.var["target_gene_id"]), "", as_text(grna.var["target_gene_id"]))
        grna.var["target_gene_id"] = categorical(*pd.factorize(ids))
    grna.var["target"] = categorical(*pd.factorize(joined.astype(object)))
    for name, values in others.items():
        if name != "gene_ids" or name not in grna.var:
            grna.var[name] = values.values
    if listed["grna"].duplicated().any():
        grna.uns[TABLE_KEY] = storage.storable(listed.drop(columns=[*ID_KEYS, *NAME_KEYS], errors="ignore"))
    else:
        grna.uns.pop(TABLE_KEY, None)
    relabel(data, modalities.grna_mod)
    return data if copy else None
