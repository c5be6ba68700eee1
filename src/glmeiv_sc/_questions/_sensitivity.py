"""The same pairs by thresholded regression at several thresholds, all with the same cells and controls."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from mudata import MuData

from .._comparison._targets import thresholding
from .._fit._driver import fit, resolve
from .._fit._follow import prepare_in
from .._fit._outcome import listed_table
from .._options import Options
from .._results._entries import make_entry, option_params
from .._results._fingerprints import made_from
from .._results._storable import storable
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import PairsLike, pair_vocabularies, read_pairs

TOOL = "tl.threshold_sensitivity"
THRESHOLDS = (1, 2, 3, 5, 10, 20)


def sweep(
    mdata: MuData, pairs: PairsLike, thresholds: Sequence[float], options: Options, runner: Runner
) -> dict[str, Any]:
    """The entry of `tl.threshold_sensitivity`."""
    inputs = Inputs(mdata, options)
    methods = [thresholding(threshold) for threshold in sorted(set(thresholds))]
    listed = resolve(inputs, read_pairs(pairs, pair_vocabularies(inputs.modalities, inputs.library)), options)
    comparison = prepare_in(inputs, options, methods[0], runner)
    tables = []
    for method in methods:
        outcome = fit(replace(comparison, method=method), listed, runner)
        tables.append(pd.DataFrame(listed_table(outcome)).assign(threshold=method.threshold))
    params = option_params(comparison.options, inputs)
    return make_entry(TOOL, params, made_from(inputs, params), results=storable(pd.concat(tables)))
