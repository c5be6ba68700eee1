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
from .._public import public
from .._results import _entries as storage
from .._results._fingerprints import made_from
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import PairsLike, read_pairs

_TOOL = "tl.threshold_sensitivity"
THRESHOLDS = (1, 2, 3, 5, 10, 20)


def sweep(
    mdata: MuData, pairs: PairsLike, thresholds: Sequence[float], options: Options, runner: Runner
) -> dict[str, Any]:
    if not len(thresholds) or any(isinstance(level, str) for level in thresholds):
        raise ValueError(f"`thresholds` must be a list of counts, not {thresholds!r}.")
    options = replace(options, responders=False)
    inputs, methods = Inputs(mdata, options), {level: thresholding(level) for level in sorted(thresholds)}
    listed = resolve(inputs, read_pairs(pairs), options)
    comparison = prepare_in(inputs, options, next(iter(methods.values())), runner)
    tables = [
        pd.DataFrame(listed_table(fit(replace(comparison, method=method), listed, runner))).assign(threshold=level)
        for level, method in methods.items()
    ]
    params = storage.option_params(comparison.options, inputs)
    return storage.make_entry(_TOOL, params, made_from(inputs, params), results=storage.storable(pd.concat(tables)))


@public
def threshold_sensitivity(
    mdata: MuData,
    pairs: PairsLike,
    *,
    thresholds: Sequence[float] = THRESHOLDS,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "threshold_sensitivity",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Run `thresholded_regression` at several thresholds.

    Parameters
    ----------
    mdata
        A screen with raw gene and guide counts.
    {pairs}
    thresholds
        The guide counts to try.
    {threads}
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` is the table of `glmeiv` with a row per pair
    and `threshold`. Read it with `get.effects(mdata, key_added)`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.threshold_sensitivity(mdata, mdata.uns["pairs"], thresholds=[1, 5, 20])
    """
    store = storage.storer(mdata, key_added, _TOOL, copy)
    return store(sweep(mdata, pairs, thresholds, Options.given(options), Runner(n_jobs, progress)))
