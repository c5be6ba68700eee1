"""Ways of calling guides, side by side, judged without a truth.

The pooled model gives the chance t that a cell carries a guide. The expected number of true calls is Σt over the calls.
Precision is that over the number of calls. Recall is that over the expected number of carriers, Σt over all counts plus
the carriers without a read. The second judge, which needs no guide model, is in `_knock_down.py`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._guides import _methods as methods
from .._guides._calling import CallingRule
from .._guides._pooled._on_screen import Assignment
from .._results._assignments import check_calls
from .._results._entries import make_entry
from .._results._fingerprints import made_from
from .._results._storable import storable
from .._runtime._runner import Runner
from .._screen._assignments import CALL_LAYERS
from .._screen._design import as_list
from .._screen._inputs import Inputs
from .._screen._pairs import Pairs
from .._statistics._families import Family
from .._types import Floats
from ._knock_down import knock_downs, own_pairs

TOOL = "tl.compare_assignments"
_DEFAULT_RULE = CallingRule(min_posterior=0.5, fdr=None, min_umis=None)


class _Methods:
    """The methods of `pp.assign_grnas` with their defaults. Each model is fitted once."""

    def __init__(self, inputs: Inputs, runner: Runner) -> None:
        self._inputs = inputs
        self._runner = runner
        self._family = Family.resolve("poisson")
        self.pooled = methods.pooled(inputs, runner, None)

    @cached_property
    def _mixture(self) -> Assignment:
        return methods.mixture(self._inputs, self._family, self._runner, with_threshold=True)

    def _assign(self, method: str | float) -> Assignment:
        match method:
            case "pooled":
                return self.pooled
            case "mixture":
                return self._mixture
            case "threshold":
                return methods.at_thresholds(self._inputs, self._mixture.fits, used={})
            case "fraction":
                return methods.fraction(self._inputs, methods.DEFAULT_FRACTION)
            case "max":
                return methods.maximum(self._inputs)
        return methods.threshold(self._inputs, self._family, self._runner, method)

    def calls(self, method: str | float) -> sparse.csr_matrix:
        """A number is a fixed threshold."""
        return _DEFAULT_RULE.apply(self._assign(method).posterior, self._inputs.guides, are_counts=True).matrix


def _narrowed(calls: sparse.csr_matrix, inputs: Inputs, posterior: sparse.csr_matrix) -> sparse.csr_matrix:
    """Calls of whole targets, as calls of their likely guides, or else of the guide with the most UMIs.

    A target's label calls all of its guides, and would otherwise be wrong about all of them but one.
    """
    if not calls.nnz:
        return calls
    target_of_guide, _ = pd.factorize(pd.Index([" + ".join(names) for names in inputs.library.targets_of]))
    places = calls.tocoo()
    entries = pd.DataFrame({"cell": places.row, "target": target_of_guide[places.col], "umis": inputs.guides.at(calls)})
    entries["is_likely"] = np.ravel(posterior[places.row, places.col]) >= 0.5
    of_call = entries.groupby(["cell", "target"])
    has_all_guides = of_call["umis"].transform("size") == np.bincount(target_of_guide)[entries["target"]]
    is_always_whole = has_all_guides.groupby(entries["target"]).transform("all")
    has_most_umis = entries.index.isin(of_call["umis"].idxmax())
    stands_in = has_most_umis & ~of_call["is_likely"].transform("any")
    is_kept = (~is_always_whole | entries["is_likely"] | stands_in).to_numpy()
    return sparse.csr_matrix((places.data[is_kept], (places.row[is_kept], places.col[is_kept])), calls.shape)


def _carriers(pooled: Assignment) -> Floats:
    """For each guide, the expected number of cells that carry it, with a read or without."""
    n_seen = np.ravel(pooled.posterior.sum(axis=0, dtype=float))
    return n_seen / (1 - pooled.fits.get("missed_share", 0.0))


def _judged(calls: sparse.csr_matrix, pooled: Assignment) -> dict[str, float]:
    n_none, n_single, n_multiple = np.bincount(np.minimum(calls.getnnz(axis=1), 2), minlength=3)
    n_carriers = _carriers(pooled).sum()
    # A model that has found no guide can judge nothing.
    n_true = pooled.posterior.multiply(calls).sum(dtype=float) if n_carriers else np.nan
    return {
        "n_none": n_none,
        "n_single": n_single,
        "n_multiple": n_multiple,
        "precision": n_true / (calls.nnz or np.nan),
        "recall": n_true / (n_carriers or np.nan),
    }


def _layers_of_calls(inputs: Inputs) -> dict[str, str]:
    return {name: name for name in inputs.modalities.grna.layers if name and name.endswith(CALL_LAYERS)}


def compare(
    inputs: Inputs, names: Sequence[str], others: Mapping[str, Any] | None, pairs: Pairs | None, runner: Runner
) -> dict[str, Any]:
    """The entry of `tl.compare_assignments`. Without `others`, the object's own layers of calls stand in for them."""
    given = _layers_of_calls(inputs) if others is None else others
    # The user's calls are read first, so that a mistake in them costs no fit.
    read = {}
    for name, source in given.items():
        if not isinstance(source, Real):
            check_calls(inputs, source)
            read[name] = inputs.calls(source, f"calls[{name!r}]").tocsr()

    ours = _Methods(inputs, runner)
    calls = {name: ours.calls(name) for name in names}
    for name, source in given.items():
        matrix = _narrowed(read[name], inputs, ours.pooled.posterior) if name in read else ours.calls(source)
        is_repeat = others is None and any((matrix != earlier).nnz == 0 for earlier in calls.values())
        if not is_repeat:
            calls[name] = matrix

    table = pd.DataFrame([{"method": name} | _judged(matrix, ours.pooled) for name, matrix in calls.items()])
    if pairs is None:
        pairs = own_pairs(inputs, _carriers(ours.pooled))
    by_target = knock_downs(inputs, calls, pairs, runner)
    fold_changes = by_target.groupby("method")["fold_change"]
    table["knock_down"] = fold_changes.median().reindex(table["method"]).to_numpy(float)
    table["n_targets"] = fold_changes.count().reindex(table["method"], fill_value=0).to_numpy()

    params = vars(inputs.source) | {
        "covariates": as_list(inputs.source.covariates),
        "methods": list(names),
        "compared_calls": [source for name, source in given.items() if isinstance(source, str) and name in calls],
    }
    fingerprints = made_from(inputs, params, with_genes=inputs.modalities.rna_mod is not None)
    tables = {"results": storable(table)} | ({"knock_downs": storable(by_target)} if len(by_target) else {})
    return make_entry(TOOL, params, fingerprints, **tables)
