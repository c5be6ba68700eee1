from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._guides._methods import DEFAULT_FRACTION, fraction
from .._messages import logger
from .._options import Source
from .._public import public
from .._results import _entries as storage
from .._results._assignments import check_calls
from .._results._fingerprints import made_from
from .._screen._inputs import Inputs

_TOOL = "tl.assignment_metrics"
COUNTS = ["true_positives", "false_positives", "false_negatives", "true_negatives"]


def is_rule(inputs: Inputs, reference: Any) -> bool:
    return isinstance(reference, str) and reference == "fraction" and "fraction" not in inputs.modalities.grna.layers


def rule_applies(inputs: Inputs) -> bool:
    """Whether most guide UMIs belong to a guide with a quarter of its cell's, as they do at low MOI."""
    passing = inputs.guides.at(fraction(inputs, DEFAULT_FRACTION).posterior).sum()
    return bool(passing >= 0.5 * inputs.guides.totals.column_sums.sum())


def read_reference(inputs: Inputs, reference: Any) -> sparse.csc_matrix:
    if not is_rule(inputs, reference):
        return inputs.calls(reference, "reference")
    inputs.require_guide_counts()
    if not rule_applies(inputs):
        logger.warning(
            "The 25% rule is no reference for this screen: at high MOI or high background, few guides have a quarter "
            "of their cell's guide UMIs. Name other calls with `reference=`."
        )
    return fraction(inputs, DEFAULT_FRACTION).posterior.tocsc()


def rates(counts: pd.DataFrame) -> pd.DataFrame:
    """Confusion counts with the rates that follow from them. A rate of nothing is NaN."""
    hits, false, missed, rest = (counts[name].astype(float) for name in COUNTS)
    sensitivity, specificity = hits / (hits + missed), rest / (rest + false)
    return counts.assign(
        sensitivity=sensitivity,
        specificity=specificity,
        balanced_accuracy=(sensitivity + specificity) / 2,
        precision=hits / (hits + false),
        f1=2 * hits / (2 * hits + false + missed),
    )


def compare_calls(inputs: Inputs, calls: Any, reference: Any) -> pd.DataFrame:
    grna = inputs.modalities.grna
    check_calls(inputs, calls)
    ours, theirs = inputs.calls(calls), read_reference(inputs, reference)
    both, called, true = (matrix.getnnz(axis=0).astype(np.int64) for matrix in (ours.multiply(theirs), ours, theirs))
    counts = dict(zip(COUNTS, (both, called - both, true - both, grna.n_obs - called - true + both), strict=True))
    return rates(pd.DataFrame({"grna": np.asarray(grna.var_names, object), **counts}))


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
    store = storage.storer(data, key_added, _TOOL, copy)
    params: dict[str, Any] = {"grna_mod": grna_mod, "grna_layer": grna_layer, "grna_library_size": grna_library_size}
    inputs = Inputs(data, Source(**params), needs_rna=False)
    table = storage.storable(compare_calls(inputs, calls, reference))
    params |= {"calls": storage.name_of(calls), "reference": storage.name_of(reference)}
    return store(storage.make_entry(_TOOL, params, made_from(inputs, params, with_genes=False), results=table))
