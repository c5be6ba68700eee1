"""Every target against every phenotype, a few phenotypes at a time, and the table of `tl.phenotypes`."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import categorical
from ..._comparison._comparison import Comparison
from ..._comparison._controls import Target
from ..._comparison._targets import by_group, find_targets
from ..._effects._plan import make_default_plan
from ..._estimator._widening import Witnesses
from ..._fit._lines import Inseparable
from ..._fit._storing import entry_of
from ..._messages import logger, tell
from ..._results._columns import effect_columns, status_column
from ..._results._storable import storable
from ..._runtime._blas import one_blas_thread
from ..._runtime._runner import Runner
from ..._runtime._threads import ordered_map
from ..._screen._pairs import check_size
from ..._statistics._significance import adjust, p_difference
from ..._statistics._status import Status
from ..._types import Fields, Floats, Indices, Marks, Names
from .._contrasts import Contrasts
from ._formulas import DIFFERENCE, allow_for_scatter, fit_phenotypes
from ._outcomes import Outcomes, from_columns, from_gene_sets

TOOL = "tl.phenotypes"
#: About this many values, cells × outcomes, are fitted at a time.
_VALUES_AT_A_TIME = 2_000_000
#: About this many are held at a time. The scores of each such part take one pass over the counts.
_VALUES_IN_MEMORY = 50_000_000
#: The level at which the log counts effects.
_REPORTED_FDR = 0.05


class _Job(NamedTuple):
    """Some outcomes in one group of cells."""

    group: int
    columns: Indices
    contrasts: Contrasts
    #: The plan's cells × those outcomes.
    values: Floats


def _contrasts_among(comparison: Comparison, targets: list[Target], cells: Marks) -> Contrasts:
    if not cells.all():
        comparison = comparison.among(cells)
        has_controls = comparison.controls.n_base > 0
        targets = [target.within(cells, has_controls) for target in targets]
    return Contrasts(make_default_plan(comparison, targets))


def _parts(n_outcomes: int, n_cells: int, n_values: int) -> list[Indices]:
    """The outcomes' places, in even parts of at most about `n_values`."""
    return np.array_split(np.arange(n_outcomes), min(n_outcomes * n_cells // n_values + 1, n_outcomes))


def _jobs(comparison: Comparison, targets: list[Target], outcomes: Outcomes) -> Iterator[_Job]:
    """Outcomes that the same cells have share their contrasts."""
    for columns, cells in outcomes.blocks:
        of_groups = [_contrasts_among(group, own, cells) for group, own in by_group(comparison, targets)]
        for part in _parts(len(columns), len(cells), _VALUES_IN_MEMORY):
            values = outcomes.values(columns[part])
            for group, contrasts in enumerate(of_groups):
                for places in _parts(len(part), len(cells), _VALUES_AT_A_TIME):
                    own_values = values[np.ix_(contrasts.plan.order, places)]
                    yield _Job(group=group, columns=columns[part[places]], contrasts=contrasts, values=own_values)


def _run_job(
    outcomes: Outcomes, witnesses: Witnesses, alpha: float, shift_noise: float, job: _Job
) -> tuple[int, Indices, Fields]:
    values = job.values.astype(float)
    with np.errstate(all="ignore"):
        # A cell without a value has no weight, but its NaN would still spoil the sums.
        values = np.where(np.isfinite(values), values, 0)
        fields = fit_phenotypes(job.contrasts, values, outcomes.scales[job.columns], alpha, shift_noise)
        return job.group, job.columns, allow_for_scatter(fields, witnesses, alpha)


def _fit(comparison: Comparison, names: list[str], outcomes: Outcomes, runner: Runner) -> Fields:
    """Each field as targets × groups × outcomes."""
    targets, _ = find_targets(comparison, names)
    witnesses = Witnesses.beside(comparison, targets)
    shift_noise = 0.0 if outcomes.gene_sets is None else comparison.depth.shift_noise
    run = partial(_run_job, outcomes, witnesses, comparison.options.alpha, shift_noise)
    jobs = _jobs(comparison, witnesses.targets, outcomes)
    shape = len(names), comparison.n_groups, len(outcomes.names)
    fields: Fields = {}
    for group, columns, of_job in ordered_map(run, jobs, runner.n_workers):
        for name, values in of_job.items():
            if name not in fields:
                fields[name] = np.empty(shape)
            fields[name][:, group, columns] = values
    Inseparable.among(comparison, targets).mark(fields["status"], np.arange(len(names))[:, None, None])
    if outcomes.gene_sets is not None:
        fields["status"][..., ~outcomes.gene_sets.is_scored] = Status.TOO_FEW_GENES
    return fields


def _table(comparison: Comparison, names: list[str], outcomes: Outcomes, fields: Fields) -> dict[str, Any]:
    target, group, outcome = np.indices(fields["z"].shape).reshape(3, -1)
    flat = {name: values.ravel() for name, values in fields.items()}
    table: dict[str, Any] = {"target": categorical(target, names), "phenotype": categorical(outcome, outcomes.names)}
    if comparison.groups is not None:
        table["group"] = categorical(group, comparison.groups.names)
    table["scale"] = outcomes.scales[outcome]
    has_fold_change = table["scale"] != DIFFERENCE
    table |= effect_columns(flat, comparison.options.alternative, has_fold_change)
    table |= {name: flat[name] for name in ("standardised", "mean_perturbed", "mean_control", "n_perturbed")}
    table["n_cells"] = flat["n_cells"].astype(int)
    if outcomes.gene_sets is not None:
        table["n_genes"] = outcomes.gene_sets.n_genes[outcome]
        table["n_genes_found"] = outcomes.gene_sets.n_found[outcome]
    table["status"] = status_column(flat["status"])
    if comparison.groups is not None:
        estimate, error, z = (fields[name].reshape(-1, len(outcomes.names)) for name in ("estimate", "std_error", "z"))
        table["p_difference"] = p_difference(estimate, error, z, comparison.n_groups).ravel()
        table["adj_p_difference"] = adjust(table["p_difference"])
    return table


def estimate_phenotypes(
    comparison: Comparison, targets: Names, runner: Runner, *, columns: list[str] | None, gene_sets: Any
) -> dict[str, Any]:
    """The entry of `tl.phenotypes`, for these `columns` or, if they are None, for the `gene_sets`."""
    screen = comparison.screen
    names = comparison.controls.library.select(comparison.target_names if targets is None else targets)
    outcomes = from_gene_sets(screen, gene_sets) if columns is None else from_columns(screen, columns)
    check_size(len(names) * comparison.n_groups * len(outcomes.names), advice="Name fewer `targets` or phenotypes.")
    with one_blas_thread():
        fields = _fit(comparison, names, outcomes, runner)
    table = _table(comparison, names, outcomes, fields)

    if (fields["status"] == Status.UNINFORMATIVE).any():
        logger.warning("A phenotype that is constant, or follows from the covariates, has the status 'uninformative'.")
    n_discoveries = np.count_nonzero(table["adj_p_value"] <= _REPORTED_FDR)
    tell(
        f"phenotypes: {n_discoveries:,} effects at FDR {_REPORTED_FDR}, of {len(names):,} targets on "
        f"{len(outcomes.names):,} phenotypes."
    )
    return entry_of(TOOL, comparison, {"phenotypes": columns}, results=storable(table))
