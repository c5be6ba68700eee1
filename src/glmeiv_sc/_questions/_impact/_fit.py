"""The table of `tl.target_test`. A target's p-value joins those of its distances with that of its best gene."""

import numpy as np
import pandas as pd

from ..._comparison._targets import by_group
from ..._effects._estimator import ordinary_estimator
from ..._effects._plan import make_default_plan
from ..._estimator._chunks import scan_effects
from ..._estimator._groups import InGroups
from ..._estimator._widening import Witnesses
from ..._fit._stored import StoredFit
from ..._messages import tell
from ..._runtime._blas import one_blas_thread
from ..._screen._pairs import find_genes
from ..._statistics._significance import adjust
from ..._statistics._status import Status
from ..._types import Fields, Floats, Indices
from .._contrasts import Contrasts
from .._shrinkage import Likelihoods
from .._whole_targets import MIN_GENES, best_expressed, line_places, targets_of
from ._distance import N_SUBSPACES, distances
from ._formulas import mean_square, simes

_FIELDS = ("estimate", "std_error", "z", "nb_size")
#: The level at which the log counts targets.
_REPORTED_FDR = 0.05


def _distance_p_values(stored: StoredFit, columns: Indices, own_genes: Indices) -> Floats:
    """Subspaces × lines. `own_genes` has each target's place among the `columns`, or -1."""
    comparison = stored.comparison
    genes = comparison.screen.inputs.genes
    witnesses = Witnesses.beside(comparison, targets_of(stored))
    own_genes = np.r_[own_genes, np.full(witnesses.is_control.sum(), -1)]
    p_values = np.full((N_SUBSPACES, len(own_genes), comparison.n_groups), np.nan)
    for number, (group, its_targets) in enumerate(by_group(comparison, witnesses.targets)):
        plan = make_default_plan(group, its_targets)
        is_fitted = plan.targets.status == Status.OK
        if is_fitted.any():
            rows = np.asarray(comparison.screen.cells.rna_rows)[plan.order]
            in_group = distances(Contrasts(plan), genes, rows, columns, own_genes, witnesses, stored.runner)
            p_values[: len(in_group), is_fitted, number] = in_group[:, is_fitted]
    target_of_line, group_of_line = line_places(stored)
    return p_values[:, target_of_line, group_of_line]


def _effects_on(stored: StoredFit, columns: Indices) -> Fields:
    """Lines × these genes, from the stored fit if it has them all, and otherwise fitted now."""
    comparison = stored.comparison
    inputs = comparison.screen.inputs
    stored_columns = pd.Index(find_genes(inputs.modalities.rna, stored.effects.names("gene"), strict=False))
    if stored.effects.matrices and stored_columns.is_unique:
        places = stored_columns.get_indexer(columns)
        if (places >= 0).all():
            return {name: stored.effects.matrix(name)[:, places] for name in _FIELDS}
    targets = targets_of(stored)
    estimators = [ordinary_estimator(group, its_targets) for group, its_targets in by_group(comparison, targets)]
    effects = scan_effects(InGroups(estimators), _FIELDS, inputs.genes, columns, stored.runner, len(targets))
    target, group = line_places(stored)
    return {name: effects[name][target * comparison.n_groups + group] for name in _FIELDS}


def _impact(stored: StoredFit, columns: Indices, own_genes: Indices) -> Floats:
    """The mean square of each line's true effects, apart from that on its own gene."""
    effects = _effects_on(stored, columns)
    pairs = Likelihoods.of(effects["estimate"], effects["std_error"], effects["z"])
    target, _ = line_places(stored)
    own_gene = own_genes[target]
    has_gene = own_gene >= 0
    pairs.z[has_gene, own_gene[has_gene]] = np.nan
    # One cell's count has the relative variance 1/μ + α.
    genes = stored.screen.inputs.genes
    noise = genes.shape[0] / genes.totals.column_sums[columns] + np.nan_to_num(1 / effects["nb_size"])
    return mean_square(pairs, effects["std_error"], noise)


def impact_table(stored: StoredFit) -> Fields:
    """A row for each line of the fit."""
    family = stored.screen.family
    inputs = stored.screen.inputs
    if not (family.is_count and family.log_link):
        raise ValueError("This test is for counts. Fit the screen with `family='nb'`.")
    if stored.comparison.options.replicate:
        tell("The test of targets is for these cells, and does not allow for replicates that disagree.")
    columns = best_expressed(inputs.genes)
    if len(columns) < MIN_GENES:
        raise ValueError(f"The screen has {len(columns)} expressed genes, and this test needs {MIN_GENES}.")

    names = pd.unique(stored.effects.names("target"))
    own_genes = pd.Index(columns).get_indexer(stored.effects.own_genes(inputs.modalities, inputs.library, names))
    with one_blas_thread(), np.errstate(all="ignore"):
        of_distances = _distance_p_values(stored, columns, own_genes)
        impact = _impact(stored, columns, own_genes)
    p_value = simes(np.vstack([of_distances, stored.effects.best_p_values()]))
    adjusted = adjust(p_value)
    n_acting = np.count_nonzero(adjusted <= _REPORTED_FDR)
    tell(f"target_test: {n_acting:,} of {np.isfinite(p_value).sum():,} targets act at FDR {_REPORTED_FDR}.")
    return {"impact": impact, "impact_p_value": p_value, "impact_adj_p_value": adjusted}
