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
from .._fit._stored import StoredFit
from .._fit._storing import entry_of
from .._messages import quiet_repeat, tell
from .._results._storable import storable
from .._runtime._runner import Runner
from .._screen._pairs import Pairs
from .._statistics import _rules as rules
from .._statistics._significance import adjust
from .._types import Array, Floats, Marks

TOOL = "tl.guide_agreement"
#: What is stored of each guide's row.
_COLUMNS = [
    *("estimate", "std_error", "ci_low", "ci_high"),
    *("fold_change", "fold_change_low", "fold_change_high"),
    *("p_value", "z", "n_perturbed", "status"),
]
#: A guide agrees with a finding, and a finding stands without a guide, at a two-sided p-value of 0.05.
_CRITICAL_Z = -ndtri(0.025)
#: At least this share of a guide's variance is taken to be its cells', and not the controls'.
_LEAST_SHARE_OF_CELLS = 0.1


def _keys(rows: pd.DataFrame) -> list[str]:
    """The columns that identify a row of a fit."""
    return ["gene", "target", "group"] if "group" in rows else ["gene", "target"]


def _refit(comparison: Comparison, pairs: pd.DataFrame, runner: Runner, **changes: Any) -> pd.DataFrame:
    """`pairs` has a column of genes and one of targets, and `changes` are to the options."""
    inputs = comparison.screen.inputs
    options = replace(comparison.options.plain(), **changes)
    with quiet_repeat():
        listed = Pairs.resolve(pairs.set_axis(["gene", "target"], axis=1), inputs.modalities, inputs.library, "skip")
        outcome = fit(replace(comparison, options=options), listed, runner, Detail.COEFFICIENTS)
    return pd.DataFrame(listed_table(outcome)).assign(null_error=outcome.effects.null_error)


def replicate_rows(comparison: Comparison, rows: pd.DataFrame, runner: Runner) -> pd.DataFrame:
    """For each of a fit's `rows`, one for each replicate."""
    groups, replicates = within_replicates(comparison)
    min_cells = min(comparison.options.min_cells or 0, rules.MIN_REPLICATE_CELLS)
    effects = _refit(comparison.in_groups(groups), rows[["gene", "target"]], runner, min_cells=min_cells)
    effects["replicate"] = np.resize(np.array(replicates, object), len(effects))
    return rows[rows.columns.intersection(_keys(rows))].merge(effects)


def guide_effects(comparison: Comparison, rows: pd.DataFrame, runner: Runner) -> pd.DataFrame:
    """For each of a fit's `rows`, one for each guide of its target. Guides on one vector have one between them.

    The column `of_controls` is the part of an estimate's variance that comes from the controls.
    """
    library = comparison.controls.library
    # A vector is fitted under the name of its first guide.
    vectors = [
        (target, library.guides[unit[0]], " + ".join(library.guides[list(unit)]))
        for target in rows["target"].unique()
        for unit in library.units(library.guides_of(target) or ())
    ]
    keys = _keys(rows)
    values = [*_COLUMNS, "of_controls", "null_error"]
    table = rows[keys].astype(str).merge(pd.DataFrame(vectors, columns=["target", "first", "grna"], dtype=str))
    if table.empty:
        return table.reindex(columns=[*keys, "grna", *values])
    effects = _refit(comparison, table[["gene", "first"]], runner).rename(columns={"target": "first"})
    effects["of_controls"] = effects["null_error"] ** 2 * effects["n_perturbed"] / effects["n_cells"]
    guide_keys = ["first" if key == "target" else key for key in keys]
    return table.merge(effects[[*guide_keys, *values]], on=guide_keys).drop(columns="first")


class _Guides:
    """The guides that have an estimate, each with the discovery that it is a part of."""

    def __init__(self, discoveries: pd.DataFrame, guides: pd.DataFrame) -> None:
        self.n_discoveries = len(discoveries)
        numbered = discoveries[_keys(discoveries)].assign(
            discovery=np.arange(self.n_discoveries), sign=np.sign(discoveries["estimate"])
        )
        self.table = numbered.merge(guides.dropna(subset="z"))
        self.discovery = self.table["discovery"].to_numpy()
        #: Positive in the direction of the discovery.
        self.z = (self.table["z"] * self.table["sign"]).to_numpy()
        self.n_guides = np.bincount(self.discovery, minlength=self.n_discoveries)

    def total(self, values: Any) -> Array:
        """Over each discovery's guides."""
        return np.bincount(self.discovery, np.asarray(values, float), self.n_discoveries)

    def of_others(self, values: Floats) -> Floats:
        """For each guide, the sum over the discovery's other guides."""
        return self.total(values)[self.discovery] - values

    def p_difference(self) -> Floats:
        """Cochran's test: Q = Σ w (estimate − weighted mean)² is χ², with a degree of freedom fewer than the guides.

        The controls' error is common to the guides, and so is no part of their differences or of the weights.
        """
        estimate = self.table["estimate"].to_numpy()
        variance = self.table["std_error"] ** 2
        weight = 1 / np.maximum(variance - self.table["of_controls"], _LEAST_SHARE_OF_CELLS * variance)
        mean = self.total(weight * estimate) / self.total(weight)
        scatter = self.total(weight * (estimate - mean[self.discovery]) ** 2)
        return np.where(self.n_guides > 1, chdtrc(np.maximum(self.n_guides - 1, 1), scatter), np.nan)

    def is_needed(self) -> Marks:
        """Whether the discovery falls without each guide. The others' scores are weighed as in one fit of them all."""
        null_error = self.table["null_error"].to_numpy()
        weight = 1 / null_error
        loading = np.sqrt(self.table["of_controls"].to_numpy()) / null_error**2
        score = self.of_others(weight * self.z)
        # The guides' own errors are independent, while the controls' error is the same in all of them.
        variance = np.maximum(self.of_others(weight**2 - loading**2), 0) + self.of_others(loading) ** 2
        stands = score > _CRITICAL_Z * np.sqrt(variance)
        return ~stands | (self.n_guides[self.discovery] == 1)


def _agreement(discoveries: pd.DataFrame, by_guide: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The discoveries, with the columns that their guides' effects add."""
    guides = _Guides(discoveries, by_guide)
    with np.errstate(all="ignore"):
        p_difference = guides.p_difference()
        is_needed = guides.is_needed()
    # A discovery that needs several of its guides rests on no single one.
    is_only_support = is_needed & (guides.total(is_needed)[guides.discovery] == 1)
    rests_on = np.full(len(discoveries), None, object)
    rests_on[guides.discovery[is_only_support]] = guides.table["grna"].to_numpy(object)[is_only_support]
    adjusted = adjust(p_difference)
    return discoveries.assign(
        n_guides=guides.n_guides,
        n_agreeing=guides.total(guides.z > _CRITICAL_Z).astype(int),
        p_difference=p_difference,
        adj_p_difference=adjusted,
        guides_differ=adjusted <= fdr,
        rests_on=rests_on,
    )


def _knock_downs(stored: StoredFit) -> pd.DataFrame:
    """Each guide's effect on its target's own gene, over all groups."""
    inputs = stored.screen.inputs
    targets = np.array(list(inputs.library.targeting), object)
    columns = stored.effects.own_genes(inputs.modalities, inputs.library, targets)
    has_gene = columns >= 0
    pairs = pd.DataFrame({"gene": inputs.modalities.rna.var_names[columns[has_gene]], "target": targets[has_gene]})
    effects = guide_effects(stored.comparison.in_groups(None), pairs, stored.runner)
    return effects[["gene", "target", "grna", *_COLUMNS]]


def compare_guides(stored: StoredFit, fdr: float) -> dict[str, Any]:
    """The entry of `tl.guide_agreement`."""
    keys = ["gene", *stored.effects.keys]
    comparison = stored.comparison
    discoveries = stored.effects.select(fdr=fdr)[[*keys, "estimate", "fold_change", "adj_p_value"]]
    discoveries = discoveries.reset_index(drop=True)
    by_guide = guide_effects(comparison, discoveries, stored.runner)
    table = _agreement(discoveries, by_guide, fdr)
    knock_downs = _knock_downs(stored)
    n_on_one_guide = (table["rests_on"].notna() & (table["n_guides"] > 1)).sum()
    tell(f"guide_agreement: of {len(table):,} discoveries, {n_on_one_guide:,} rest on one of several guides.")
    return entry_of(
        TOOL,
        comparison,
        {"fit": stored.key, "fdr": fdr},
        results=storable(table),
        by_guide=storable(by_guide[[*keys, "grna", *_COLUMNS]]),
        knock_downs=storable(knock_downs),
    )
