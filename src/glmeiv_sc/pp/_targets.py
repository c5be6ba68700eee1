"""`pp.set_targets`, which writes a table of guides and targets into a screen."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._arrays import categorical
from .._public import public
from .._results._assignments import relabel
from .._results._holder import writable
from .._results._storable import storable
from .._screen._guide_table import GuideTable, annotations, list_targets, read_guides, rows_in_screen
from .._screen._guides import ID_KEYS, NAME_KEYS, TABLE_KEY, as_text, is_placeholder
from .._screen._modalities import Modalities
from .._screen._pairs import gene_vocabulary
from .._screen._spellings import is_spelled_as_control


def _clear_placeholder_ids(var: pd.DataFrame, targets: pd.Series) -> None:
    """Blank the ids that were written only to satisfy Cell Ranger, for the guides that now have a real target."""
    is_control = np.array([is_spelled_as_control(name) for name in as_text(targets)])
    has_real_target = targets.notna().to_numpy() & ~is_placeholder(targets) & ~is_control
    is_outdated = has_real_target & is_placeholder(var["target_gene_id"])
    ids = np.where(is_outdated, "", as_text(var["target_gene_id"]))
    var["target_gene_id"] = categorical(*pd.factorize(ids))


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
        also have a vector's two guides, as `sgID_A` and `sgID_B`, or `guide_1` and `guide_2`. The column that holds the
        screen's guides may have any header, and names that Seurat or R rewrote still match.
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
    genes = None if modalities.rna_mod is None else gene_vocabulary(modalities)
    table = rows_in_screen(modalities.grna.var, read_guides(targets, modalities.grna.var, genes))
    listed, joined_targets = list_targets(table, guides)
    further_columns = storable(annotations(table, guides))

    data = writable(data, copy, modalities.grna_mod)
    grna = data if modalities.grna_mod is None else data.mod[modalities.grna_mod]
    if "target_gene_id" in grna.var and "target_gene_id" not in table:
        _clear_placeholder_ids(grna.var, joined_targets)
    grna.var["target"] = categorical(*pd.factorize(joined_targets.astype(object)))
    for name, column in further_columns.items():
        # The screen's `gene_ids` are the guides' own ids, which the table must not replace.
        if name != "gene_ids" or name not in grna.var:
            grna.var[name] = column.values
    if listed["grna"].duplicated().any():
        grna.uns[TABLE_KEY] = storable(listed.drop(columns=[*ID_KEYS, *NAME_KEYS], errors="ignore"))
    else:
        grna.uns.pop(TABLE_KEY, None)
    relabel(data, modalities.grna_mod)
    return data if copy else None
