"""Putting the estimator together: the default or the paper's, and what the options wrap around it."""

from typing import NamedTuple

import numpy as np

from .._comparison._comparison import Comparison, Solver
from .._comparison._controls import Target
from .._comparison._targets import by_group
from .._effects._estimator import DefaultEstimator
from .._effects._plan import make_default_plan
from .._estimator._chunks import cut_by_counts, cut_by_pairs
from .._estimator._effects import Detail, Estimator
from .._estimator._groups import InGroups, WithDifference
from .._estimator._widening import widened
from .._paper._estimator import PaperEstimator
from .._paper._plan import make_paper_plan
from .._replicates._estimator import over_replicates
from .._responders._estimator import among_responders
from .._responders._signatures import find_responders, signature_columns
from .._runtime._runner import Runner
from .._screen._gene_chunks import Chunk
from .._types import Fields


class Assembly(NamedTuple):
    """An estimator, and what was learnt of each line while it was made. A line is a target in one group."""

    estimator: Estimator
    #: The `n_cells` and `n_perturbed` of each line, if they are the same for all of its genes.
    sizes: Fields
    #: What the search for responders found.
    signatures: Fields


def _default(comparison: Comparison, targets: list[Target], detail: Detail, runner: Runner) -> Assembly:
    plan = make_default_plan(comparison, targets)
    estimator: Estimator = DefaultEstimator(plan, detail)
    signatures = {}
    if comparison.options.responders:
        responders = find_responders(comparison, targets, plan, runner)
        signatures = signature_columns(responders, plan)
        estimator = among_responders(comparison, plan, detail, responders, runner) or estimator
    estimator = widened(estimator, comparison, targets)
    if comparison.options.replicate:
        estimator = over_replicates(estimator, comparison, targets, plan, runner.within("replicates"))
    return Assembly(estimator, {"n_cells": plan.targets.n_cells, "n_perturbed": plan.targets.n_perturbed}, signatures)


def _paper(comparison: Comparison, targets: list[Target], detail: Detail, runner: Runner) -> Assembly:
    estimator = PaperEstimator(make_paper_plan(comparison, targets, detail == Detail.POSTERIORS), detail)
    return Assembly(widened(estimator, comparison, targets), {}, {})


def _by_line(of_groups: list[Fields]) -> Fields:
    """Each target's groups become neighbours."""
    return {name: np.column_stack([group[name] for group in of_groups]).ravel() for name in of_groups[0]}


def assemble(comparison: Comparison, targets: list[Target], detail: Detail, runner: Runner) -> Assembly:
    make = _default if comparison.solver == Solver.DEFAULT else _paper
    if comparison.groups is None:
        return make(comparison, targets, detail, runner)
    groups = [
        make(group, its_targets, detail, runner.within(f"group-{number}"))
        for number, (group, its_targets) in enumerate(by_group(comparison, targets))
    ]
    return Assembly(
        WithDifference(InGroups([group.estimator for group in groups])),
        _by_line([group.sizes for group in groups]),
        _by_line([group.signatures for group in groups]),
    )


def cut(comparison: Comparison, wanted: Chunk, detail: Detail, runner: Runner) -> list[Chunk]:
    """The chunks that suit the estimator. Brief effects go into matrices, so they need whole genes."""
    if comparison.solver == Solver.DEFAULT:
        return cut_by_counts(wanted, comparison.screen.inputs.genes, runner)
    return cut_by_pairs(wanted, splits_genes=detail != Detail.BRIEF)
