"""An effect in its parts, each guide or each replicate through the same fit, and whether the guides agree."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from .._comparison._cells import within_replicates
from .._comparison._comparison import Comparison
from .._estimator._effects import Detail
from .._fit._driver import fit
from .._fit._outcome import listed_table
from .._messages import quiet_repeat
from .._runtime._runner import Runner
from .._screen._pairs import Pairs
from .._statistics import _rules as rules
from .._statistics._significance import adjust

#: What is kept of each guide's row.
COLUMNS = ["estimate", "std_error", "ci_low", "ci_high", "fold_change", "fold_change_low", "fold_change_high"]
COLUMNS += ["p_value", "z", "n_perturbed", "status"]
#: A finding stands without a guide if the others still have a two-sided p-value of 0.05, in the same direction.
_STANDS = -ndtri(0.025)


def _refit(comparison: Comparison, pairs: pd.DataFrame, runner: Runner, **changes: Any) -> pd.DataFrame:
    """`pairs` has a column of genes and one of targets."""
    inputs, options = comparison.screen.inputs, replace(comparison.options.plain(), **changes)
    with quiet_repeat():
        listed = Pairs.resolve(pairs.set_axis(["gene", "target"], axis=1), inputs.modalities, inputs.library, "skip")
        outcome = fit(replace(comparison, options=options), listed, runner, Detail.COEFFICIENTS)
    return pd.DataFrame(listed_table(outcome)).assign(null_error=outcome.effects.null_error)


def replicate_rows(comparison: Comparison, rows: pd.DataFrame, runner: Runner) -> pd.DataFrame:
    """For each of a fit's `rows`, one for each replicate."""
    groups, replicates = within_replicates(comparison)
    least = min(comparison.options.min_cells or 0, rules.MIN_REPLICATE_CELLS)
    found = _refit(comparison.in_groups(groups), rows[["gene", "target"]], runner, min_cells=least)
    found["replicate"] = np.resize(np.array(replicates, object), len(found))
    return rows[rows.columns.intersection(["gene", "target", "group"])].merge(found)


def guide_effects(comparison: Comparison, rows: pd.DataFrame, runner: Runner) -> pd.DataFrame:
    """For each of a fit's `rows`, one for each guide of its target. Guides on one vector have one between them."""
    library = comparison.controls.library
    units = [
        (name, library.guides[unit[0]], " + ".join(library.guides[list(unit)]))
        for name in rows["target"].unique()
        for unit in library.units(library.group(name) or ())
    ]
    keys = ["gene", "target", *["group"] * ("group" in rows)]
    table = rows[keys].astype(str).merge(pd.DataFrame(units, columns=["target", "first", "grna"], dtype=str))
    if table.empty:
        return table.drop(columns="first").reindex(columns=[*keys, "grna", *COLUMNS, "of_controls", "null_error"])
    found = _refit(comparison, table[["gene", "first"]], runner).rename(columns={"target": "first"})
    found["of_controls"] = found["null_error"] ** 2 * found["n_perturbed"] / found["n_cells"]
    on = ["gene", "first", *keys[2:]]
    return table.merge(found[[*on, *COLUMNS, "of_controls", "null_error"]], on=on).drop(columns="first")


def agreement(rows: pd.DataFrame, guides: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The columns that the `guides`' effects add to a fit's `rows`."""
    keys = ["gene", "target", *["group"] * ("group" in rows)]
    own = rows[keys].assign(row=np.arange(len(rows)), sign=np.sign(rows["estimate"])).merge(guides.dropna(subset="z"))
    row, estimate, z = own["row"].to_numpy(), own["estimate"].to_numpy(), (own["z"] * own["sign"]).to_numpy()

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(row, np.asarray(values, float), len(rows))

    # The controls' error is common to the guides, and so no part of their differences.
    weight, n_guides = (
        1 / np.maximum(own["std_error"] ** 2 - own["of_controls"], 0.1 * own["std_error"] ** 2),
        total(z * 0 + 1),
    )
    with np.errstate(all="ignore"):
        scatter = total(weight * (estimate - (total(weight * estimate) / total(weight))[row]) ** 2)
        p = np.where(n_guides > 1, chdtrc(np.maximum(n_guides - 1, 1), scatter), np.nan)
        # The other guides' scores, each weighed as its cells would be in one fit.
        size, common = (
            1 / own["null_error"].to_numpy(),
            np.sqrt(own["of_controls"].to_numpy()) / own["null_error"].to_numpy() ** 2,
        )
        score, apart, shared = (total(part)[row] - part for part in (size * z, size**2 - common**2, common))
        is_needed = ~(score > _STANDS * np.sqrt(np.maximum(apart, 0) + shared**2)) | (n_guides[row] == 1)
    rests_on = np.full(len(rows), None, object)
    is_needed &= total(is_needed)[row] == 1
    rests_on[row[is_needed]] = own["grna"].to_numpy(object)[is_needed]
    return rows.assign(
        n_guides=n_guides.astype(int),
        n_agreeing=total(z > _STANDS).astype(int),
        p_difference=p,
        adj_p_difference=adjust(p),
        guides_differ=adjust(p) <= fdr,
        rests_on=rests_on,
    )
