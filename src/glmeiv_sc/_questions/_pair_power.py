"""The power of each pair of a fitted screen: how likely its test was to find an effect of a given size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import categorical
from .._comparison._comparison import Comparison, Solver
from .._comparison._targets import by_group, find_targets
from .._fit._driver import as_chunk, known_rows
from .._fit._follow import follow, prepare_like
from .._fit._stored import StoredFit
from .._fit._storing import entry_of
from .._messages import logger, quiet_repeat, tell
from .._results._columns import count_controls, whole_cells
from .._results._storable import storable
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._pairs import UNKNOWN, Grid, Pairs, PairsLike, asks_for_all, check_size
from .._statistics._power import USUAL_ALPHA
from .._statistics._status import Status
from .._types import Fields, Floats
from ._fit_thresholds import positions_in_fit, thresholds_reached, with_statuses_of_fit
from ._pair_forecast import forecast_pairs
from ._power import TOOL

#: The word for the pairs that the fit has.
FITTED = "fit"
_FEWER = "Name fewer pairs or fold changes."


def _comparison(stored: StoredFit) -> Comparison:
    """The fit's own. For a fit of the paper's model, the default estimator stands in."""
    if stored.comparison.solver == Solver.DEFAULT:
        return stored.comparison
    followed = follow(stored.mdata, stored.key, {"alternative": stored.effects.alternative})
    with quiet_repeat():
        return prepare_like(stored.mdata, followed, stored.runner)


def _resolve(stored: StoredFit, asked: PairsLike, n_rows_each: int) -> Pairs:
    inputs = stored.screen.inputs
    effects = stored.effects
    is_fitted = isinstance(asked, str) and asked == FITTED
    if is_fitted and not effects.matrices:
        asked = effects.table[["gene", "target"]]
    elif is_fitted or asks_for_all(asked):
        if is_fitted:
            genes = list(effects.names("gene"))
            grid = Grid(np.arange(len(genes)), genes, list(pd.unique(effects.names("target"))))
        else:
            grid = Grid.of(inputs.modalities.rna, inputs.library, by_guide=asked == "guides")
        check_size(len(grid) * n_rows_each, advice=_FEWER)
        asked = grid.table()
    pairs = Pairs.resolve(asked, inputs.modalities, inputs.library, "skip")
    check_size(len(pairs) * n_rows_each, advice=_FEWER)
    return pairs


@one_blas_thread()
def _forecast(comparison: Comparison, pairs: Pairs, fold_changes: Floats, alpha: Floats, runner: Runner) -> Fields:
    """The fields of `forecast_pairs`, each of which begins as pairs × groups, as `alpha` does."""
    unknown = np.where(pairs.genes == UNKNOWN, Status.UNKNOWN_GENE, Status.UNKNOWN_TARGET)
    fields = {
        "power": np.full((*alpha.shape, len(fold_changes)), np.nan),
        "status": unknown[:, None].repeat(comparison.n_groups, axis=1),
        "n_perturbed": np.zeros(alpha.shape),
        "n_cells": np.zeros(alpha.shape),
    }
    rows = known_rows(pairs)
    if not len(rows):
        return fields
    # One gene may be listed under two names, and is forecast once.
    is_first = np.r_[True, (np.diff(pairs.genes[rows]) != 0) | (np.diff(pairs.targets[rows]) != 0)]
    wanted = as_chunk(pairs.take(rows[is_first]))
    targets, _ = find_targets(comparison, pairs.take(rows).target_names)
    for group, (in_group, its_targets) in enumerate(by_group(comparison, targets)):
        found = forecast_pairs(in_group, its_targets, wanted, fold_changes, alpha[rows[is_first], group], runner)
        for name, values in found.items():
            fields[name][rows, group] = values[np.cumsum(is_first) - 1]
    return fields


def _table(comparison: Comparison, pairs: Pairs, fold_changes: Floats, alpha: Floats, fields: Fields) -> pd.DataFrame:
    shape = fields["power"].shape

    def in_rows(values: Any) -> Any:
        """From pairs × groups."""
        return np.broadcast_to(values[..., None], shape).ravel()

    table = {}
    for name in ("gene", "target"):
        codes, names = pd.factorize(pairs.table[name])
        table[name] = categorical(in_rows(codes[:, None]), names)
    if comparison.groups is not None:
        table["group"] = categorical(in_rows(np.arange(comparison.n_groups)), comparison.groups.names)
    return pd.DataFrame(
        table
        | {
            "fold_change": np.broadcast_to(fold_changes, shape).ravel(),
            "power": np.where(in_rows(fields["status"]) == Status.OK, fields["power"].ravel(), np.nan),
            "alpha": in_rows(alpha),
            "n_perturbed": in_rows(whole_cells(fields["n_perturbed"])),
            "n_controls": in_rows(count_controls(fields["n_cells"], fields["n_perturbed"])),
            "status": categorical(in_rows(fields["status"]), [status.label for status in Status]),
        }
    )


def pair_power(
    stored: StoredFit,
    pairs: PairsLike,
    fold_changes: Sequence[float] | Floats,
    *,
    alpha: float | None = None,
    fdr: float | None = None,
) -> pd.DataFrame:
    """A row for each distinct pair, group and fold change. Pairs without a `group` get all of the fit's groups.

    The threshold is `alpha`, or the one that the fit reached at `fdr`. `stored` must have been given a runner: one for
    a reader does not widen errors.
    """
    folds = np.asarray(fold_changes, float)
    comparison = _comparison(stored)
    asked = _resolve(stored, pairs, len(folds) * comparison.n_groups)
    distinct = asked.take(np.flatnonzero(~asked.table.duplicated(["gene", "target"])))
    positions = positions_in_fit(stored.effects, stored.screen.inputs.modalities.rna, distinct, comparison.n_groups)
    if fdr is None:
        thresholds = np.full(positions.shape, alpha or USUAL_ALPHA)
    else:
        thresholds = thresholds_reached(stored.effects, distinct, positions, fdr)
    fields = _forecast(comparison, distinct, folds, thresholds, stored.runner)
    fields["status"] = with_statuses_of_fit(stored.effects, positions, fields["status"])
    table = _table(comparison, distinct, folds, thresholds, fields)
    if "group" not in table or "group" not in asked.table:
        return table
    keys = ["gene", "target", "group"]
    is_asked = pd.MultiIndex.from_frame(table[keys]).isin(pd.MultiIndex.from_frame(asked.table[keys].astype(str)))
    return table[is_asked].reset_index(drop=True)


def pair_power_entry(
    stored: StoredFit, pairs: PairsLike, fold_changes: Floats, alpha: float | None, fdr: float | None, goal: float
) -> dict[str, Any]:
    """The entry of `tl.power` with `pairs`."""
    table = pair_power(stored, pairs, fold_changes, alpha=alpha, fdr=fdr)
    last = table[table["fold_change"] == fold_changes[-1]]
    for status, untested in last[last["status"] != Status.OK.label].groupby("status", observed=True):
        gene, target = untested[["gene", "target"]].iloc[0]
        logger.warning(f"{len(untested):,} pairs, such as {gene} ~ {target}, have the status {status!r} and no power.")
    tell(
        f"power: a fold change of {fold_changes[-1]:g} is found with a power of at least {goal:.0%} in "
        f"{(last['power'] >= goal).sum():,} of {len(last):,} pairs."
    )
    params = {"p_threshold": alpha, "fdr": fdr, "goal": goal}
    return entry_of(TOOL, stored.comparison, params, results=storable(table))
