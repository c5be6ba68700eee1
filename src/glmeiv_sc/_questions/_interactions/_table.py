"""Which pairs of targets are tested, and the two tables of `tl.interactions`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._arrays import categorical, incidence
from ..._comparison._comparison import Comparison
from ..._fit._storing import entry_of
from ..._messages import logger, some, tell
from ..._results._columns import effect_columns, status_column
from ..._results._storable import storable
from ..._runtime._blas import one_blas_thread
from ..._runtime._runner import Runner
from ..._screen._library import Library
from ..._screen._pairs import PairsLike, check_size, select_genes
from ..._screen._tables import as_table
from ..._statistics import _rules as rules
from ..._statistics._significance import adjust, p_values
from ..._types import Fields, Floats, Indices, Names
from ._fit import SIDES, fit_interactions

TOOL = "tl.interactions"
#: What the columns of a user's table of pairs may be called.
_HEADERS = {"target_a": ("target_a", "target_1", "target1"), "target_b": ("target_b", "target_2", "target2")}
#: This is added to each gene's variance in the slope, so that a few very precise genes do not decide it.
_VARIANCE_FLOOR = 0.01


def _doubles_in_screen(comparison: Comparison) -> list[tuple[str, str]]:
    """The pairs of targets that have enough cells together, in the library's order."""
    names = comparison.target_names
    guides = [comparison.controls.library.targeting[name] for name in names]
    carriers = incidence([candidates.called for candidates in comparison.call(guides)], comparison.screen.cells.n)
    n_targets = comparison.controls.n_targets
    if n_targets is not None:
        carriers = carriers[:, n_targets == 2]
    together = sparse.triu(carriers @ carriers.T, 1).tocoo()
    is_enough = together.data >= max(comparison.options.min_cells or 0, 1)
    places = sorted(zip(together.row[is_enough], together.col[is_enough], strict=True))
    doubles = [(names[a], names[b]) for a, b in places if set(guides[a]).isdisjoint(guides[b])]
    if not doubles:
        raise ValueError(
            f"No two targets are together in {comparison.options.min_cells} cells, unless they are on one vector. "
            "Lower `min_cells`, if the screen has doubles at all."
        )
    return doubles


def _listed_doubles(library: Library, pairs: PairsLike) -> list[tuple[str, str]]:
    """The user's pairs, each once, and with its two targets in the library's order."""
    names = as_table(pairs, _HEADERS, "pairs of targets")[list(_HEADERS)].to_numpy()
    # This raises for an unknown name.
    library.select(pd.unique(names.ravel()))
    joined = [f"{a} + {b}" for a, b in names if set(library.guides_of(a) or ()) & set(library.guides_of(b) or ())]
    if joined:
        raise ValueError(f"{some(joined)} share guides or a vector, so they have no singles. Leave those pairs out.")
    place = {name: number for number, name in enumerate(library.targeting)}
    ordered = [(a, b) if place.get(a, 0) <= place.get(b, 0) else (b, a) for a, b in names]
    return list(dict.fromkeys(ordered))


def _warn_of_doublets(comparison: Comparison) -> None:
    n_targets = comparison.controls.n_targets
    if n_targets is None:
        return
    of_singles = comparison.screen.totals[n_targets == 1]
    of_doubles = comparison.screen.totals[n_targets == 2]
    if not (len(of_singles) and len(of_doubles)):
        return
    ratio = np.median(of_doubles) / np.median(of_singles)
    if ratio > rules.DOUBLET_DEPTH:
        logger.warning(
            f"Cells with two targets have {ratio:.1f} times the UMIs of those with one, so they may be two cells in "
            "a droplet. Those average the singles' effects, which looks like an interaction."
        )


def _slope_on_singles(fields: Fields, fdr: float) -> tuple[Indices, Floats]:
    """The number of genes for which the singles predict a clear change, and the double's slope on that prediction.

    Both sums of the regression are corrected for the errors of the prediction, which would otherwise flatten it.
    """
    predicted = fields["estimate_a"] + fields["estimate_b"]
    of_singles = fields["std_error_a"] ** 2 + fields["std_error_b"] ** 2
    of_double = fields["std_error_double"] ** 2
    # The three effects have the same controls. This is twice the covariance of any two.
    covariance = np.maximum(of_singles + of_double - fields["std_error"] ** 2, 0)
    variance = of_singles + covariance
    z = np.where(np.isfinite(fields["z"]), predicted / np.sqrt(variance), np.nan)
    is_clear = (np.abs(z) > rules.CLEAR_EFFECT) & (adjust(p_values(z, "two-sided")) <= fdr)

    def weighted_sum(values: Floats) -> Floats:
        return np.where(is_clear, values / (variance + of_double + _VARIANCE_FLOOR), 0).sum(axis=-1)

    products = weighted_sum(predicted * fields["estimate_double"] - covariance)
    squares = weighted_sum(predicted**2 - variance)
    return is_clear.sum(axis=-1), products / np.where(squares > 0, squares, np.nan)


def _over_genes(fields: Fields, adjusted: Floats, fdr: float) -> Fields:
    """The summary's columns, with a value for each pair and group."""
    z = fields["z"]
    is_discovery = adjusted.reshape(z.shape) <= fdr
    # The numbers of cells are the same for every gene.
    summary = {f"n_{side}": fields[f"n_{side}"][..., 0].round().astype(int) for side in SIDES}
    summary["n_tested"] = np.isfinite(z).sum(axis=-1)
    summary["n_up"] = (is_discovery & (z > 0)).sum(axis=-1)
    summary["n_down"] = (is_discovery & (z < 0)).sum(axis=-1)
    summary["n_predicted"], summary["slope"] = _slope_on_singles(fields, fdr)
    return {name: values.ravel() for name, values in summary.items()}


def _by_gene(fields: Fields) -> dict[str, Any]:
    """The columns of numbers, with a value for each pair, group and gene."""
    flat = {name: values.ravel() for name, values in fields.items()}
    table = effect_columns(flat, "two-sided")
    table["status"] = status_column(flat["status"])
    for side in SIDES:
        for name in (f"estimate_{side}", f"std_error_{side}", f"n_{side}"):
            table[name] = flat[name]
        table[f"fold_change_{side}"] = np.exp(flat[f"estimate_{side}"])
    table["fold_change_expected"] = table["fold_change_a"] * table["fold_change_b"]
    return table


def find_interactions(
    comparison: Comparison, pairs: PairsLike | None, genes: Names, fdr: float, runner: Runner
) -> dict[str, Any]:
    """The entry of `tl.interactions`."""
    library = comparison.controls.library
    doubles = _doubles_in_screen(comparison) if pairs is None else _listed_doubles(library, pairs)
    columns, gene_names = select_genes(comparison.screen.inputs.modalities.rna, genes)
    check_size(len(doubles) * comparison.n_groups * len(columns), advice="Name fewer `pairs` or `genes`.")
    _warn_of_doublets(comparison)
    guide_sets = [(library.guides_of(a) or (), library.guides_of(b) or ()) for a, b in doubles]
    with one_blas_thread():
        fields = fit_interactions(comparison, guide_sets, columns, runner)

    pair, group, gene = np.indices(fields["z"].shape).reshape(3, -1)
    firsts, seconds = zip(*doubles, strict=True)
    labels = {"target_a": pd.Categorical(firsts)[pair], "target_b": pd.Categorical(seconds)[pair]}
    if comparison.groups is not None:
        labels["group"] = categorical(group, comparison.groups.names)
    table = {"gene": categorical(gene, gene_names)} | labels | _by_gene(fields)
    summary = {name: values[:: len(columns)] for name, values in labels.items()}
    summary |= _over_genes(fields, table["adj_p_value"], fdr)

    n_discoveries = np.count_nonzero(table["adj_p_value"] <= fdr)
    tell(
        f"interactions: {n_discoveries:,} at FDR {fdr:g}, among {len(doubles):,} pairs of targets and "
        f"{len(columns):,} genes."
    )
    return entry_of(TOOL, comparison, {"fdr": fdr}, results=storable(table), pairs=storable(summary))
