"""Finding a screen's targets and guides in a BED file or a table of positions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import some, tell, warn
from ._guides import ID_KEYS, NAME_KEYS, TARGET_KEYS
from ._library import Library
from ._modalities import Modalities
from ._position_columns import PLACE, loci
from ._position_tables import PositionsLike, read_places
from ._positions import spans, target_positions
from ._tables import source_name
from ._vocabulary import Vocabulary, report_renamings

#: A table that names both guides and targets has a row for each guide.
_HEADERS = ("grna", "guide", "sgrna", *ID_KEYS, "intended_target_key", *TARGET_KEYS, "element", *NAME_KEYS)
_INTERVAL_IN_NAME = r"(?P<chrom>[^\W_]+)[:_-](?P<start>\d[\d,]*)[-_:](?P<end>\d[\d,]*)"


class PlacedTargets(NamedTuple):
    #: For each guide, its own interval, or else its target's, or NaN.
    guides: pd.DataFrame
    #: `name` and interval of the targets that have rows of their own.
    elements: pd.DataFrame


def _own_names(library: Library) -> dict[str, str]:
    """The library's name for everything that one target or one guide is called."""
    target_of_guides = {guides: name for name, guides in library.targets.items()}
    own = {}
    for name in set(library.table[["grna", "id", "name", "target_id", "key", "label"]].to_numpy().ravel()) - {""}:
        if (guide := library.guide(name)) is not None:
            own[name] = str(library.guides[guide])
        elif (guides := library.guides_of(name)) in target_of_guides:
            own[name] = target_of_guides[guides]
    return own | {name: name for name in library.targets}


def _named_by_overlap(rows: pd.DataFrame, modalities: Modalities, library: Library) -> pd.DataFrame:
    """Rows without names: a target takes the one that best covers the interval in its name, or else its guides."""
    import bioframe

    names = pd.Series(list(library.targeting), dtype=object)
    spelled = loci(names.str.extract(_INTERVAL_IN_NAME), "target")[PLACE].assign(name=names)
    known = target_positions(modalities, library, names).rename_axis("name").reset_index()
    targets = pd.concat([spelled.dropna(), known.dropna()]).drop_duplicates("name").reset_index(drop=True)
    if targets.empty:
        return rows
    types = {"chrom": object, "start": "int64", "end": "int64"}
    met = bioframe.overlap(rows[PLACE].astype(types), targets.astype(types), how="inner", suffixes=("", "_own"))
    shared = np.minimum(met["end"], met["end_own"]) - np.maximum(met["start"], met["start_own"])
    joint = np.maximum(met["end"], met["end_own"]) - np.minimum(met["start"], met["start_own"])
    best = met.assign(name=met["name_own"], share=shared / joint).sort_values("share", ascending=False)
    return best.drop_duplicates("name")[["name", *PLACE]].astype({"start": float, "end": float})


def _guide_places(sites: pd.DataFrame, library: Library) -> pd.DataFrame:
    main_sites = sites.drop_duplicates("name").set_index("name")
    names = []
    for guide, targets in zip(library.guides, library.targets_of, strict=True):
        # A guide that two targets share must not carry the interval of one to the other.
        inherits = guide not in main_sites.index and targets and all(name in main_sites.index for name in targets)
        names.append(targets[0] if inherits else guide)
    return main_sites.reindex(names).reset_index(drop=True)


def _report(placed: set[str], unknown: list[str], library: Library, source: str) -> None:
    targets = library.targeting
    absent = [name for name, guides in targets.items() if placed.isdisjoint([name, *library.guides[list(guides)]])]
    if len(absent) == len(targets):
        raise ValueError(
            f"{source} has none of the screen's targets or guides. It has {some(unknown, 2) or 'no such names'}, and "
            f"the screen has {some(targets, 2)}. Name each row as the screen does, in a BED file's fourth column."
        )
    statement = f"{len(targets) - len(absent):,} of {len(targets):,} targets have a position."
    if absent:
        statement += f" {source} lacks {len(absent):,}: {some(absent)}."
    if unknown:
        statement += f" The screen lacks {len(unknown):,} of the names that were given: {some(unknown, 3)}."
    (warn if absent else tell)(statement)


def place_targets(modalities: Modalities, library: Library, source: PositionsLike) -> PlacedTargets:
    own_names = _own_names(library)
    vocabulary = Vocabulary.of({name: number for number, name in enumerate(own_names)})
    rows = read_places(source, "target", _HEADERS, vocabulary)
    if len(rows) and (rows["name"] == "").all():
        rows = _named_by_overlap(rows, modalities, library)

    renamed = vocabulary.renamings(rows["name"])
    report_renamings(renamed, "targets and guides with a position")
    names = rows["name"].map(own_names | {given: own_names[name] for given, name in renamed.items()})
    unknown = [name for name in rows["name"][names.isna()].unique() if name]
    sites = spans(rows.assign(name=names)[names.notna()])
    _report(set(sites["name"]), unknown, library, source_name(source, "targets' positions"))
    return PlacedTargets(_guide_places(sites, library), sites[sites["name"].isin(library.targeting)])
