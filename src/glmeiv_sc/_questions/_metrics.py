"""Guide calls against a reference: each guide's confusion counts, and the rates that follow from them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._guides._methods import DEFAULT_FRACTION, fraction
from .._messages import logger
from .._results._assignments import check_calls
from .._screen._inputs import Inputs
from .._types import Indices

COUNTS = ["true_positives", "false_positives", "false_negatives", "true_negatives"]


def is_rule(inputs: Inputs, reference: Any) -> bool:
    """Whether the reference is the 25% rule. A layer that is named "fraction" comes first."""
    return isinstance(reference, str) and reference == "fraction" and "fraction" not in inputs.modalities.grna.layers


def rule_applies(inputs: Inputs) -> bool:
    """Whether most guide UMIs belong to a guide with a quarter of its cell's, as they do at low MOI."""
    called_umis = inputs.guides.at(fraction(inputs, DEFAULT_FRACTION).posterior).sum()
    return bool(called_umis >= 0.5 * inputs.guides.totals.column_sums.sum())


def read_reference(inputs: Inputs, reference: Any) -> sparse.csc_matrix:
    """Cells × guides of 0 and 1."""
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
    """The confusion counts, with the rates that follow from them. A rate whose denominator is 0 is NaN."""
    true_positives = counts["true_positives"].astype(float)
    false_positives = counts["false_positives"].astype(float)
    false_negatives = counts["false_negatives"].astype(float)
    true_negatives = counts["true_negatives"].astype(float)
    sensitivity = true_positives / (true_positives + false_negatives)
    specificity = true_negatives / (true_negatives + false_positives)
    return counts.assign(
        sensitivity=sensitivity,
        specificity=specificity,
        balanced_accuracy=(sensitivity + specificity) / 2,
        precision=true_positives / (true_positives + false_positives),
        f1=2 * true_positives / (2 * true_positives + false_positives + false_negatives),
    )


def _cells_by_guide(calls: sparse.csc_matrix) -> Indices:
    return calls.getnnz(axis=0).astype(np.int64)


def read_both(inputs: Inputs, calls: Any, reference: Any) -> tuple[sparse.csc_matrix, sparse.csc_matrix]:
    check_calls(inputs, calls)
    return inputs.calls(calls), read_reference(inputs, reference)


def compare_calls(inputs: Inputs, calls: Any, reference: Any) -> pd.DataFrame:
    return confusion_by_guide(inputs.library.guides, *read_both(inputs, calls, reference))


def confusion_by_guide(guides: pd.Index, called: sparse.csc_matrix, true: sparse.csc_matrix) -> pd.DataFrame:
    """A row for each guide."""
    n_called = _cells_by_guide(called)
    n_true = _cells_by_guide(true)
    n_both = _cells_by_guide(called.multiply(true))
    counts = {
        "grna": np.asarray(guides, object),
        "true_positives": n_both,
        "false_positives": n_called - n_both,
        "false_negatives": n_true - n_both,
        "true_negatives": called.shape[0] - n_called - n_true + n_both,
    }
    return rates(pd.DataFrame(counts))
