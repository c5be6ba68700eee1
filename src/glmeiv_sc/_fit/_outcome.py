"""A finished fit, the tables that are made of it, and what is said of its statuses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._estimator._effects import Effects
from .._messages import logger, some, warn
from .._results._columns import LINE_COLUMNS, fit_columns
from .._screen._pairs import UNKNOWN, Grid, Pairs
from .._statistics._parameters import parameter_names, to_user_scale
from .._statistics._status import Status
from .._types import Fields, Marks


@dataclass(frozen=True)
class Outcome:
    comparison: Comparison
    #: Listed pairs have a row for each group.
    pairs: Pairs | Grid
    targets: list[Target]
    #: The columns of the table of lines. A line is a target or, with `groupby`, a target in one group.
    lines: Fields
    #: A row for each listed pair; or lines × genes, which may be packed.
    effects: Effects


def listed_table(outcome: Outcome) -> dict[str, Any]:
    """The columns of the table of listed pairs, their own further ones included."""
    assert isinstance(outcome.pairs, Pairs)
    table, groups, n_groups = outcome.pairs.table, outcome.comparison.groups, outcome.comparison.n_groups
    within = np.arange(len(table)) % n_groups
    # An unknown target has the last place.
    places = np.where(outcome.pairs.targets == UNKNOWN, -1, outcome.pairs.targets * n_groups + within)
    lines = {name: np.r_[outcome.lines[name], ["none"]][places] for name in LINE_COLUMNS[2:] if name in outcome.lines}
    lines |= {"target": table["target"].to_numpy()} | (
        {"group": np.array(groups.names, object)[within]} if groups else {}
    )
    columns = fit_columns(table["gene"].to_numpy(), lines, outcome.effects.arrays(), outcome.comparison.options)
    if replaced := [name for name in table.columns[2:] if name in columns]:
        logger.info(f"The result's own columns replace {some(replaced)} of the pairs.")
    return columns | {name: table[name] for name in table if name not in columns}


def coefficient_table(outcome: Outcome) -> dict[str, Any]:
    """Listed pairs × parameters, for the covariates as they were given."""
    effects = outcome.effects
    assert effects.coefficients is not None
    assert effects.coefficient_errors is not None
    comparison, screen = outcome.comparison, outcome.comparison.screen
    sides = {"gene": screen.family} | ({"grna": screen.grna_family} if comparison.is_glmeiv else {})
    names = parameter_names(sides, comparison.columns, mixture=comparison.is_glmeiv)
    theta = effects.coefficients[:, : len(names)]
    errors = effects.coefficient_errors[:, : len(names)]
    estimate, std_error = to_user_scale(theta, errors, comparison.design.scaling)
    kept = np.array([name is not None for name in names])
    return {"names": np.array(names, object)[kept], "estimate": estimate[:, kept], "std_error": std_error[:, kept]}


def _pair_name(outcome: Outcome, position: int) -> str:
    if isinstance(outcome.pairs, Pairs):
        return "{} ~ {}".format(*outcome.pairs.table[["gene", "target"]].iloc[position])
    line, gene = divmod(position, len(outcome.pairs.genes))
    return f"{outcome.pairs.gene_names[gene]} ~ {outcome.lines['target'][line]}"


def summarise(outcome: Outcome) -> None:
    """Say once what went other than plainly, naming the first few pairs."""
    effects = outcome.effects
    statuses = effects.status.ravel().astype(np.int8, copy=False)

    def describe(marks: Marks) -> str:
        rows = np.flatnonzero(marks)
        first = some(_pair_name(outcome, row) for row in rows[:3].tolist())
        return f"{len(rows):,} of {len(statuses):,} pairs ({first}{', …' if len(rows) > 3 else ''})"

    for status in map(Status, np.unique(statuses[statuses != Status.OK]).tolist()):
        message = f"{describe(statuses == status)} have the status {status.label!r}."
        if status in (Status.FAILED, Status.NOT_CONVERGED):
            warn(f"{message} They have no estimate. Try fewer covariates or another family.")
        elif status == Status.TOO_FEW_CELLS:
            logger.warning(f"{message} Lower `min_cells` to have estimates for them.")
        elif status == Status.SHARED_VECTOR:
            logger.warning(f"{message} Their target is on one vector with another, and the effect is that of both.")
        else:
            is_usual = status in (Status.ANCHORED, Status.BOUNDARY, Status.UNINFORMATIVE)
            (logger.info if is_usual else logger.warning)(message)
    if np.any(effects.gene_only == 1):
        logger.warning(
            f"In {describe((effects.gene_only == 1) & np.isfinite(effects.z))} the guide counts do not separate the "
            "cells, so the gene alone defines the two groups (`identified_by` is 'gene'). Any second cell state "
            "would look like an effect."
        )
