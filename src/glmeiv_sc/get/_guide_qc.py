"""The quality of a screen's guide reads."""

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._public import public
from .._questions import _guide_qc
from .._results._assignments import source_of
from .._screen._assignments import Slots
from .._screen._inputs import Inputs


@public
def guide_qc(
    data: MuData | AnnData, by: str | None = None, *, key: str | None = None, grna_layer: str | None = None
) -> pd.DataFrame:
    """The guide reads and calls of each lane, with a flag on a lane that is much worse than the others.

    A lane is flagged if it has under half the guide UMIs or the MOI of the median other lane, or over twice its odds of
    a cell without a guide, of a cell with several, or of a background UMI. A share must also be 5 points higher,
    and the background above 10%. A difference that a lane's few cells could give by chance is not flagged.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls or labels.
    by
        The `obs` column of the lanes. By default, a column that is named like a lane, or the suffix of the barcodes, or
        else the finest batch, sample or other run. Without any, all cells share one row.
    key
        The `key_added` of `pp.assign_grnas`, a layer of calls, or an `obs` column of labels.
    {found_layer}

    Returns
    -------
    A row for each lane: its name; `n_cells`; `median_guide_umis`; `moi`, the mean number of guides called in a cell,
    with those of one vector as one; `share_none` and `share_multiple` of the cells; `background_share`, the share of
    guide UMIs that belong to no call; and `flag`, which gives the reasons and is missing for a sound lane. The two
    columns of UMIs are missing for a screen that has only labels.

    Examples
    --------
    >>> lanes = gs.get.guide_qc(fitted, by="batch")
    >>> bool(lanes["flag"].isna().all())
    True
    """
    inputs = Inputs(data, source_of(data, Slots(key), grna_layer=grna_layer), needs_rna=False)
    return _guide_qc.guide_qc(inputs, inputs.calls(key, "key"), by)
