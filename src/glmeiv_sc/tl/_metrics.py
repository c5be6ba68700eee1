from typing import Any

from anndata import AnnData
from mudata import MuData

from .._options import Source
from .._public import public
from .._questions._metrics import compare_calls
from .._results._entries import make_entry, name_of
from .._results._fingerprints import made_from
from .._results._holder import storer
from .._results._storable import storable
from .._screen._inputs import Inputs

_TOOL = "tl.assignment_metrics"


@public
def assignment_metrics(
    data: MuData | AnnData,
    reference: Any = "fraction",
    *,
    calls: Any = None,
    grna_mod: str | None = None,
    grna_layer: str | None = None,
    grna_library_size: str | None = None,
    key_added: str = "assignment_metrics",
    copy: bool = False,
) -> MuData | AnnData | None:
    """Compare guide calls with a reference, guide by guide.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    reference
        `"fraction"` for the paper's low-MOI rule: a guide with at least 25% of a cell's guide UMIs is
        there. Or anything that `calls` takes.
    calls
        Cells × guides of 0 and 1: a layer's name, the `key_added` of `pp.assign_grnas`, a matrix or a
        DataFrame; or an `obs` column of labels. By default the layer `assigned_guides`.
    grna_mod, grna_layer, grna_library_size
        As in `pp.assign_grnas`.
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` has each guide's four confusion counts,
    `sensitivity`, `specificity`, `balanced_accuracy`, `precision` and `f1`. Read it with `get.table`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low")
    >>> gs.pp.assign_grnas(mdata)
    >>> gs.tl.assignment_metrics(mdata, "truth")
    >>> metrics = gs.get.table(mdata, "assignment_metrics")
    """
    store = storer(data, key_added, _TOOL, copy)
    source: dict[str, Any] = {"grna_mod": grna_mod, "grna_layer": grna_layer, "grna_library_size": grna_library_size}
    inputs = Inputs(data, Source(**source), needs_rna=False)
    table = compare_calls(inputs, calls, reference)
    params = source | {"calls": name_of(calls), "reference": name_of(reference)}
    fingerprints = made_from(inputs, params, with_genes=False)
    return store(make_entry(_TOOL, params, fingerprints, results=storable(table)))
