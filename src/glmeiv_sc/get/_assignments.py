"""The guide calls."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._public import public
from .._results._assignments import check_assignment, read_assignment, read_posterior, source_of
from .._screen._assignments import Slots, read_calls
from .._screen._counts import Counts
from .._screen._guides import has_labels
from .._screen._modalities import Modalities
from .._types import Indices


def _named_calls(grna: AnnData, cells: Indices, guides: Indices) -> pd.DataFrame:
    barcodes = np.asarray(grna.obs_names, object)
    guide_names = np.asarray(grna.var_names, object)
    return pd.DataFrame({"barcode": barcodes[cells], "grna": guide_names[guides]})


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
    grna = Modalities.find(data, grna_mod=grna_mod, needs_rna=False).grna
    if has_labels(grna):
        cells, guides = read_calls(grna, "X").tocsr().nonzero()
        return _named_calls(grna, cells, guides).assign(umis=np.nan, posterior=1.0)

    slots = Slots(key)
    # This raises the error that says what to run, if there is no assignment.
    read_assignment(grna, slots)
    check_assignment(data, slots, grna_mod)
    layer = source_of(grna, slots).grna_layer
    calls = read_calls(grna, slots("assigned_guides"), "key").tocsr()
    cells, guides = calls.nonzero()
    umis = Counts(grna, layer, name="guide", option="grna_layer").at(calls)
    if (umis % 1 == 0).all():
        umis = umis.astype(np.int64)
    posterior = np.ravel(read_posterior(grna, slots)[cells, guides]) if len(cells) else np.empty(0)
    return _named_calls(grna, cells, guides).assign(umis=umis, posterior=posterior)
