"""A finished fit, the tables that are made of it, and what is said of its statuses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._estimator._adjustment import families_of
from .._estimator._effects import Effects
from .._messages import logger, some, warn
from .._results._columns import RESPONDER_COLUMNS, fit_columns
from .._screen._pairs import UNKNOWN, Grid, Pairs
from .._statistics._parameters import parameter_names, to_user_scale
from .._statistics._status import Status
from .._types import Fields, Marks

#: A message names this many of the pairs that it is about.
_N_EXAMPLES = 3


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


def _line_columns(outcome: Outcome, pairs: Pairs) -> Fields:
    """For each listed pair, the columns that describe its line."""
    comparison = outcome.comparison
    group = np.arange(len(pairs.table)) % comparison.n_groups
    columns = {"target": pairs.table["target"].to_numpy()}
    if comparison.groups is not None:
        columns["group"] = np.array(comparison.groups.names, object)[group]
    # An unknown target has the line -1, and so the word "none".
    line = np.where(pairs.targets == UNKNOWN, -1, pairs.targets * comparison.n_groups + group)
    for name in RESPONDER_COLUMNS:
        if name in outcome.lines:
            columns[name] = np.append(outcome.lines[name], "none")[line]
    return columns


def listed_table(outcome: Outcome) -> dict[str, Any]:
    """The columns of the table of listed pairs, followed by any further ones that the list came with."""
    assert isinstance(outcome.pairs, Pairs)
    listed = outcome.pairs.table
    columns = fit_columns(
        genes=listed["gene"].to_numpy(),
        lines=_line_columns(outcome, outcome.pairs),
        effects=outcome.effects,
        options=outcome.comparison.options,
        added={"adj_family": families_of(listed), "adj_weight": np.ones(len(listed))},
    )
    if replaced := [name for name in listed if name in columns and name not in ("gene", "target")]:
        logger.info(f"The result's own columns replace {some(replaced)} of the pairs.")
    return columns | {name: listed[name] for name in listed if name not in columns}


def coefficient_table(outcome: Outcome) -> dict[str, Any]:
    """The `names` of the parameters, and their `estimate` and `std_error` as listed pairs × parameters.

    They are for the covariates as the user gave them, and not as the solver scales them.
    """
    comparison = outcome.comparison
    effects = outcome.effects
    assert effects.coefficients is not None
    assert effects.coefficient_errors is not None
    families = {"gene": comparison.screen.family}
    if comparison.is_glmeiv:
        families["grna"] = comparison.screen.grna_family
    names = parameter_names(families, comparison.columns, mixture=comparison.is_glmeiv)
    theta = effects.coefficients[:, : len(names)]
    errors = effects.coefficient_errors[:, : len(names)]
    estimate, std_error = to_user_scale(theta, errors, comparison.design.scaling)
    # A dispersion that the user fixed has no name.
    is_estimated = np.array([name is not None for name in names])
    return {
        "names": np.array(names, object)[is_estimated],
        "estimate": estimate[:, is_estimated],
        "std_error": std_error[:, is_estimated],
    }


def _pair_name(outcome: Outcome, position: int) -> str:
    if isinstance(outcome.pairs, Pairs):
        gene, target = outcome.pairs.table[["gene", "target"]].iloc[position]
    else:
        line, place = divmod(position, len(outcome.pairs.genes))
        gene = outcome.pairs.gene_names[place]
        target = outcome.lines["target"][line]
    return f"{gene} ~ {target}"


def _describe(outcome: Outcome, marks: Marks) -> str:
    """How many pairs are marked, and the first few of them."""
    marks = marks.ravel()
    n_marked = int(np.count_nonzero(marks))
    # Half of a genome's pairs may be marked, so only the first are looked for.
    positions = [int(marks.argmax())]
    while len(positions) < min(n_marked, _N_EXAMPLES):
        positions.append(positions[-1] + 1 + int(marks[positions[-1] + 1 :].argmax()))
    examples = some(_pair_name(outcome, position) for position in positions[:n_marked])
    if n_marked > _N_EXAMPLES:
        examples += ", …"
    return f"{n_marked:,} of {outcome.effects.status.size:,} pairs ({examples})"


def _say_status(pairs: str, status: Status) -> None:
    message = f"{pairs} have the status {status.label!r}."
    if status in (Status.FAILED, Status.NOT_CONVERGED):
        warn(f"{message} They have no estimate. Try fewer covariates or another family.")
    elif status == Status.TOO_FEW_CELLS:
        logger.warning(f"{message} Lower `min_cells` to have estimates for them.")
    elif status == Status.SHARED_VECTOR:
        logger.warning(f"{message} Their target is on one vector with another, and the effect is that of both.")
    elif status in (Status.ANCHORED, Status.BOUNDARY, Status.UNINFORMATIVE):
        logger.info(message)
    else:
        logger.warning(message)


def summarise(outcome: Outcome) -> None:
    """Say once for each status other than `ok` how many pairs have it, and which rest on the gene alone."""
    effects = outcome.effects
    statuses = effects.status.ravel().astype(np.int8, copy=False)
    for status in Status:
        marks = statuses == np.int8(status)
        if status != Status.OK and marks.any():
            _say_status(_describe(outcome, marks), status)
    is_gene_only = effects.gene_only == 1
    if np.any(is_gene_only):
        pairs = _describe(outcome, is_gene_only & np.isfinite(effects.z))
        logger.warning(
            f"In {pairs} the guide counts do not separate the cells, so the gene alone defines the two groups "
            "(`identified_by` is 'gene'). Any second cell state would look like an effect."
        )
