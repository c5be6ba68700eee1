import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._public import public
from .._screen._guides import has_positions, loci
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._types import Names


@public
def guides(
    data: MuData | AnnData,
    *,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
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

    Returns
    -------
    A row for each target of each guide: `grna`, its `var` name; its `id` and `name`; `target`; `element`, which is what
    is tested, and differs from `target` where several elements share a name; `vector`; `is_control`; and `chr` and
    `position` if they are known.

    Examples
    --------
    >>> int(gs.get.guides(gs.datasets.simulate_screen(n_controls=3))["is_control"].sum())
    3
    """
    modalities = Modalities.find(data, grna_mod=grna_mod, needs_rna=False)
    library = Library.read(modalities, target_key, control_label)
    table = library.table[["grna", "id", "name", "target", "element", "vector"]].sort_index(kind="stable")
    table = table.where(table != "", np.nan).assign(is_control=library.is_control[table.index])
    if has_positions(modalities.grna.var):
        table = table.join(loci(modalities.grna.var, "guide"))
    return table.reset_index(drop=True)
