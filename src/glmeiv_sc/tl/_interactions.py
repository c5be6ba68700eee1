from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._arrays import categorical
from .._comparison._comparison import Comparison
from .._fit._follow import entry_of, follow, prepare_like
from .._messages import logger, some, tell
from .._public import public
from .._questions._interactions._fit import SIDES, find_doubles, fit_interactions
from .._results import _entries as storage
from .._results._columns import effect_columns, status_column
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._pairs import PairsLike, check_size, select_genes
from .._screen._tables import as_table
from .._statistics import _rules as rules
from .._statistics._significance import adjust, p_values
from .._types import Fields, Names

_TOOL = "tl.interactions"
_HEADERS = {f"target_{side}": (f"target_{side}", f"target_{k}", f"target{k}") for k, side in enumerate("ab", 1)}


def _named_doubles(comparison: Comparison, pairs: PairsLike | None) -> list[tuple[str, str]]:
    library = comparison.controls.library
    if pairs is None:
        if doubles := find_doubles(comparison):
            return doubles
        raise ValueError(
            f"No two targets are together in {comparison.options.min_cells} cells, unless they are on one vector. "
            "Lower `min_cells`, if the screen has doubles at all."
        )
    table = as_table(pairs, _HEADERS, "pairs of targets")[list(_HEADERS)]
    library.select(pd.unique(table.to_numpy().ravel()))
    doubles = [(a, b) for a, b in table.to_numpy()]
    if joined := [f"{a} + {b}" for a, b in doubles if set(library.group(a) or ()) & set(library.group(b) or ())]:
        raise ValueError(f"{some(joined)} share guides or a vector, so they have no singles. Leave those pairs out.")
    order = {name: k for k, name in enumerate(library.targeting)}
    return list(dict.fromkeys((a, b) if order.get(a, 0) <= order.get(b, 0) else (b, a) for a, b in doubles))


def _warn_of_doublets(comparison: Comparison) -> None:
    n_targets, totals = comparison.controls.n_targets, comparison.screen.totals
    if n_targets is None or not ((n_targets == 1).any() and (n_targets == 2).any()):
        return
    if (ratio := np.median(totals[n_targets == 2]) / np.median(totals[n_targets == 1])) > rules.DOUBLET_DEPTH:
        logger.warning(
            f"Cells with two targets have {ratio:.1f} times the UMIs of those with one, so they may be two cells in "
            "a droplet. Those average the singles' effects, which looks like an interaction."
        )


def _summary(found: Fields, adjusted: Any, fdr: float) -> dict[str, Any]:
    """Over the genes. The slope is that of the double on what the singles predict, where that is a clear change."""
    expected, (of_a, of_b, of_double) = (
        found["estimate_a"] + found["estimate_b"],
        (found[f"std_error_{side}"] ** 2 for side in SIDES),
    )
    # The three effects have the same controls. This is twice the covariance of any two.
    shared = np.maximum(of_a + of_b + of_double - found["std_error"] ** 2, 0)
    variance = of_a + of_b + shared
    z = np.where(np.isfinite(found["z"]), expected / np.sqrt(variance), np.nan)
    is_moved = (np.abs(z) > rules.CLEAR_EFFECT) & (adjust(p_values(z, "two-sided")) <= fdr)
    products, squares = (
        np.where(is_moved, own / (variance + of_double + 0.01), 0).sum(axis=-1)
        for own in (expected * found["estimate_double"] - shared, expected**2 - variance)
    )
    return {f"n_{side}": found[f"n_{side}"][..., 0].round().astype(int) for side in SIDES} | {
        "n_tested": np.isfinite(found["z"]).sum(axis=-1),
        "n_up": ((adjusted <= fdr) & (found["z"] > 0)).sum(axis=-1),
        "n_down": ((adjusted <= fdr) & (found["z"] < 0)).sum(axis=-1),
        "n_predicted": is_moved.sum(axis=-1),
        "slope": products / np.where(squares > 0, squares, np.nan),
    }


@public
def interactions(
    mdata: MuData,
    pairs: PairsLike | None = None,
    *,
    genes: Names = None,
    key: str = "glmeiv",
    fdr: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "interactions",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Test whether two targets together do more, or less, than the product of their single fold changes.

    Parameters
    ----------
    mdata
        A screen in which some cells have two targets, at low or high MOI.
    pairs
        A list of `(target_a, target_b)`, or a table with those columns. By default, all that are together in
        `min_cells` cells.
    genes
        By default, all.
    {followed}
    fdr
        The level at which the summary counts interactions.
    {threads}
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.interactions` and `pl.interactions`.

    Examples
    --------
    >>> gs.tl.interactions(fitted, [("target_0", "target_1")], min_cells=3)
    >>> table = gs.get.interactions(fitted)
    """
    store, runner = storage.storer(mdata, key_added, _TOOL, copy), Runner(n_jobs, progress)
    comparison = prepare_like(mdata, follow(mdata, key, options), runner)
    doubles, rna = _named_doubles(comparison, pairs), comparison.screen.inputs.modalities.rna
    columns, names = select_genes(rna, genes)
    check_size(len(doubles) * comparison.n_groups * len(columns), advice="Name fewer `pairs` or `genes`.")
    _warn_of_doublets(comparison)
    groups = [tuple(comparison.controls.library.group(name) or () for name in own) for own in doubles]
    with one_blas_thread():
        found = fit_interactions(comparison, [(a, b) for a, b in groups], columns, runner)

    pair, group, gene = np.indices(found["z"].shape).reshape(3, -1)
    labels = {name: pd.Categorical(own)[pair] for name, own in zip(_HEADERS, zip(*doubles, strict=True), strict=True)}
    labels |= {"group": categorical(group, comparison.groups.names)} if comparison.groups else {}
    flat = {name: own.ravel() for name, own in found.items()}
    table = {"gene": categorical(gene, names)} | labels | effect_columns(flat, "two-sided")
    table |= {"status": status_column(flat["status"])}
    for side in SIDES:
        table |= {f"{name}_{side}": flat[f"{name}_{side}"] for name in ("estimate", "std_error", "n")}
        table[f"fold_change_{side}"] = np.exp(flat[f"estimate_{side}"])
    table["fold_change_expected"] = table["fold_change_a"] * table["fold_change_b"]
    summary = {name: own[:: len(columns)] for name, own in labels.items()}
    summary |= {
        k: own.ravel() for k, own in _summary(found, table["adj_p_value"].reshape(found["z"].shape), fdr).items()
    }
    n_found = np.count_nonzero(table["adj_p_value"] <= fdr)
    tell(
        f"interactions: {n_found:,} at FDR {fdr:g}, among {len(doubles):,} pairs of targets and {len(columns):,} genes."
    )
    return store(
        entry_of(_TOOL, comparison, {"fdr": fdr}, results=storage.storable(table), pairs=storage.storable(summary))
    )
