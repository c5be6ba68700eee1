"""The guide library."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._public import public
from .._results._migrate import tool_of
from .._results._stale import read_entry
from .._results._storable import restored
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._position_columns import has_position_columns
from .._screen._positions import centres, guide_positions
from .._types import Names

_KNOCK_DOWN = ["own_gene", "fold_change", "fold_change_low", "fold_change_high", "p_value", "n_perturbed"]


def _with_knock_downs(table: pd.DataFrame, knock_downs: pd.DataFrame) -> pd.DataFrame:
    """The table of guides, with each one's effect on its target's own gene."""
    knock_downs = knock_downs.rename(columns={"gene": "own_gene", "target": "element"})
    # Guides on one vector have one row between them, which names them all.
    tested_as = {guide: unit for unit in knock_downs["grna"] for guide in (unit, *unit.split(" + "))}
    keys = pd.DataFrame({"element": table["element"], "grna": table["grna"].map(tested_as)}).astype(object)
    knock_downs = knock_downs.astype({"element": object, "grna": object})
    matched = keys.merge(knock_downs, how="left", on=["element", "grna"])
    return table.join(matched[_KNOCK_DOWN])


@public
def guides(
    data: MuData | AnnData,
    *,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    key: str = "guide_agreement",
) -> pd.DataFrame:
    """The guide library as every function understands it. Use it to check the targets and the controls.

    Parameters
    ----------
    data
        A screen, or its guide modality alone.
    grna_mod
        The guide modality. By default it is found by name or by `feature_types`.
    {target_key}
    {control_label}
    key
        The name of a result of `tl.guide_agreement`. It need not exist.

    Returns
    -------
    A row for each target of each guide: `grna`, its `var` name; its `id` and `name`; `target`; `element`, which is what
    is tested, and differs from `target` where several elements share a name; `vector`; `is_control`; and `chr` and
    `position` if they are known. After `tl.guide_agreement`, also the guide's knock-down of its target's `own_gene`:
    `fold_change` with its interval, `p_value` and `n_perturbed`.

    Examples
    --------
    >>> int(gs.get.guides(gs.datasets.simulate_screen(n_controls=3))["is_control"].sum())
    3
    """
    modalities = Modalities.find(data, grna_mod=grna_mod, needs_rna=False)
    library = Library.read(modalities, target_key, control_label)
    table = library.table[["grna", "id", "name", "target", "element", "vector"]].sort_index(kind="stable")
    table = table.where(table != "", np.nan).assign(is_control=library.is_control[table.index])
    if has_position_columns(modalities.grna.var):
        places = guide_positions(modalities)
        table = table.assign(chr=places["chrom"], position=centres(places))
    table = table.reset_index(drop=True)
    if tool_of(data.uns.get(key)) == "tl.guide_agreement":
        return _with_knock_downs(table, restored(read_entry(data, key)["knock_downs"]))
    return table
