import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._public import public
from .._results._assignments import check_assignment, read_assignment, read_posterior, source_of
from .._screen._assignments import Slots, read_calls
from .._screen._counts import Counts
from .._screen._guides import LABELS_KEY
from .._screen._modalities import Modalities


@public
def assignments(data: MuData | AnnData, key: str | None = None, *, grna_mod: str | None = None) -> pd.DataFrame:
    """The calls as a long table, with the columns `barcode`, `grna`, `umis` and `posterior`.

    A screen of labels has no `umis`.

    Parameters
    ----------
    data
        A screen, or its guide modality, after `pp.assign_grnas`.
    key
        The `key_added` of that call.
    grna_mod
        The guide modality. By default it is found by name or by `feature_types`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low")
    >>> gs.pp.assign_grnas(mdata, method="max")
    >>> list(gs.get.assignments(mdata))
    ['barcode', 'grna', 'umis', 'posterior']
    """
    grna, slots = Modalities.find(data, grna_mod=grna_mod, needs_rna=False).grna, Slots(key)
    if LABELS_KEY in grna.uns:
        rows, columns = read_calls(grna, "X").tocsr().nonzero()
        names = {
            "barcode": np.asarray(grna.obs_names, object)[rows],
            "grna": np.asarray(grna.var_names, object)[columns],
        }
        return pd.DataFrame(names).assign(umis=np.nan, posterior=1.0)
    read_assignment(grna, slots)
    check_assignment(data, slots, grna_mod)
    layer = source_of(grna, slots).grna_layer
    calls = read_calls(grna, slots("assigned_guides"), "key").tocsr()
    rows, columns = calls.nonzero()
    umis = Counts(grna, layer, name="guide", option="grna_layer").at(calls)
    return pd.DataFrame(
        {
            "barcode": np.asarray(grna.obs_names, object)[rows],
            "grna": np.asarray(grna.var_names, object)[columns],
            "umis": umis.astype(np.int64) if (umis % 1 == 0).all() else umis,
            "posterior": np.ravel(read_posterior(grna, slots)[rows, columns]) if len(rows) else np.empty(0),
        }
    )
