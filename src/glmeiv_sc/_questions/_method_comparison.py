"""The pairs on which two methods are compared, and the thresholded fit that stands in for a second method."""

from dataclasses import replace

import pandas as pd
from mudata import MuData

from .._comparison._targets import thresholding
from .._fit._driver import fit, resolve
from .._fit._follow import prepare_in
from .._fit._storing import fit_entry
from .._results._migrate import stored_options
from .._results._table import StoredEffects
from .._results._unstored import as_if_stored
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._types import Names

#: Of every target against every gene, this many of the most significant pairs are compared.
_MOST_COMPARED = 2000


def pairs_to_compare(first: StoredEffects, second: StoredEffects | None, gene: Names, target: Names) -> pd.DataFrame:
    """The selected rows of a result whose pairs were listed or, if there is none, the first's most significant."""
    for effects in (first, second):
        if effects is not None and effects.matrices is None:
            return effects.select(gene, target)
    return first.strongest(_MOST_COMPARED, gene, target)


def refit_at_bayes_threshold(mdata: MuData, effects: StoredEffects, pairs: pd.DataFrame) -> StoredEffects:
    """Thresholded regression of some pairs, with the options of a stored fit."""
    options = replace(stored_options(effects.params, mdata), responders=False)
    runner = Runner()
    inputs = Inputs(mdata, options)
    resolved = resolve(inputs, pairs[["gene", "target"]], options)
    comparison = prepare_in(inputs, options, thresholding("bayes"), runner)
    return as_if_stored(fit_entry(fit(comparison, resolved, runner)), "fit")


def rows_of_pairs(effects: StoredEffects, pairs: pd.DataFrame) -> pd.DataFrame:
    """A result's rows for those of the pairs that it has, indexed by gene, target and any group."""
    keys = ["gene", *effects.keys]
    return effects.of_pairs(pairs).merge(pairs[keys].drop_duplicates()).set_index(keys)
