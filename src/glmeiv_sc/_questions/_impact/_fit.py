"""The table of `tl.target_test`. A target's p-value joins those of its distances with that of its best gene."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._comparison._targets import by_group
from ..._effects._estimator import ordinary_estimator
from ..._effects._plan import DefaultPlan, make_default_plan
from ..._estimator._chunks import scan_effects
from ..._estimator._groups import InGroups
from ..._estimator._widening import Witnesses
from ..._fit._stored import StoredFit
from ..._messages import tell
from ..._runtime._blas import one_blas_thread
from ..._screen._pairs import find_genes
from ..._statistics._significance import adjust, p_difference
from ..._statistics._status import Status
from ..._types import Fields, Floats, Indices
from .._contrasts import Contrasts
from .._shrinkage import Likelihoods
from .._whole_targets import MIN_GENES, best_expressed, line_places, targets_of
from ._difference import differences
from ._distance import N_SUBSPACES, distances
from ._formulas import mean_square, simes

_FIELDS = ("estimate", "std_error", "z", "nb_size")
#: A large difference in one gene is so plain that a small share of the level finds it.
_BEST_GENE_SHARE = 0.1
#: The level at which the log counts targets.
_REPORTED_FDR = 0.05


class _Targets(NamedTuple):
    """The fit's targets, and after them the control guides that go through the same tests."""

    witnesses: Witnesses
    #: One for each group.
    plans: list[DefaultPlan]
    #: Each one's own gene, as its place among the genes that are used, or -1.
    own_genes: Indices

    @classmethod
    def of(cls, stored: StoredFit, own_genes: Indices) -> "_Targets":
        witnesses = Witnesses.beside(stored.comparison, targets_of(stored))
        plans = [make_default_plan(group, targets) for group, targets in by_group(stored.comparison, witnesses.targets)]
        return cls(witnesses, plans, np.r_[own_genes, np.full(witnesses.is_control.sum(), -1)])


def _distance_p_values(stored: StoredFit, targets: _Targets, columns: Indices) -> Floats:
    """Subspaces × lines."""
    genes = stored.screen.inputs.genes
    witnesses, plans, own_genes = targets
    p_values = np.full((N_SUBSPACES, len(own_genes), len(plans)), np.nan)
    for group, plan in enumerate(plans):
        is_fitted = plan.targets.status == Status.OK
        if is_fitted.any():
            rows = np.asarray(stored.screen.cells.rna_rows)[plan.order]
            in_group = distances(Contrasts(plan), genes, rows, columns, own_genes, witnesses, stored.runner)
            p_values[: len(in_group), is_fitted, group] = in_group[:, is_fitted]
    target_of_line, group_of_line = line_places(stored)
    return p_values[:, target_of_line, group_of_line]


def _either(of_all_genes: Floats, of_best_gene: Floats) -> Floats:
    """Bonferroni's p-value for two tests with unequal shares of the level. If one is missing, the other has all."""
    shared = np.minimum(of_all_genes / (1 - _BEST_GENE_SHARE), of_best_gene / _BEST_GENE_SHARE).clip(max=1)
    return np.where(np.isnan(shared), np.fmin(of_all_genes, of_best_gene), shared)


def _p_difference(stored: StoredFit, targets: _Targets, columns: Indices, effects: Fields) -> Floats:
    """For each line, whether its target's effects differ between groups: in many genes a little, or in one a lot."""
    screen = stored.screen
    witnesses, plans, own_genes = targets
    rna_rows = np.asarray(screen.cells.rna_rows)
    of_all_genes = differences(plans, screen.inputs.genes, rna_rows, columns, own_genes, witnesses, stored.runner)

    target, group = line_places(stored)
    in_order = np.lexsort((group, target))
    estimate, error, z = (effects[name][in_order] for name in ("estimate", "std_error", "z"))
    by_gene = p_difference(estimate, error, z, len(plans))[:: len(plans)]
    by_gene[own_genes[: len(by_gene), None] == np.arange(len(columns))] = np.nan
    of_best_gene = simes(by_gene.T)
    return _either(of_all_genes[target], of_best_gene[target])


def _effects_on(stored: StoredFit, columns: Indices) -> Fields:
    """Lines × these genes, from the stored fit if it has them all, and otherwise fitted now."""
    comparison = stored.comparison
    inputs = comparison.screen.inputs
    stored_columns = pd.Index(find_genes(inputs.modalities.rna, stored.effects.names("gene"), strict=False))
    if stored.effects.matrices and stored_columns.is_unique:
        places = stored_columns.get_indexer(columns)
        if (places >= 0).all():
            return {name: stored.effects.matrix(name, places) for name in _FIELDS}
    targets = targets_of(stored)
    estimators = [ordinary_estimator(group, its_targets) for group, its_targets in by_group(comparison, targets)]
    effects = scan_effects(InGroups(estimators), _FIELDS, inputs.genes, columns, stored.runner, len(targets))
    target, group = line_places(stored)
    return {name: effects[name][target * comparison.n_groups + group] for name in _FIELDS}


def _impact(stored: StoredFit, columns: Indices, own_genes: Indices, effects: Fields) -> Floats:
    """The mean square of each line's true effects, apart from that on its own gene."""
    pairs = Likelihoods.of(effects["estimate"], effects["std_error"], effects["z"].copy())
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
        targets = _Targets.of(stored, own_genes)
        effects = _effects_on(stored, columns)
        of_distances = _distance_p_values(stored, targets, columns)
        impact = _impact(stored, columns, own_genes, effects)
        between_groups = _p_difference(stored, targets, columns, effects) if stored.comparison.groups else None
    p_value = simes(np.vstack([of_distances, stored.effects.best_p_values()]))
    adjusted = adjust(p_value)
    table = {"impact": impact, "impact_p_value": p_value, "impact_adj_p_value": adjusted}
    target, _ = line_places(stored)
    n_acting = len(np.unique(target[adjusted <= _REPORTED_FDR]))
    n_tested = len(np.unique(target[np.isfinite(p_value)]))
    summary = f"target_test: {n_acting:,} of {n_tested:,} targets act at FDR {_REPORTED_FDR}"
    if between_groups is not None:
        # That a target's groups repeat its p-value changes nothing in the adjustment.
        table |= {"p_difference": between_groups, "adj_p_difference": adjust(between_groups)}
        n_differing = len(np.unique(target[table["adj_p_difference"] <= _REPORTED_FDR]))
        summary += f", and the effects of {n_differing:,} differ between the groups"
    tell(f"{summary}.")
    return table
