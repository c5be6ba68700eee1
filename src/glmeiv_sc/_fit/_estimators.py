"""The choice between the default estimator and the paper's solver, for a plan and for its tasks."""

from typing import Any

import numpy as np

from .._comparison._controls import Target
from .._comparison._records import Prepared
from .._effects import _estimator as default
from .._effects._plan import DefaultPlan, make_default_plan
from .._paper import _estimator as paper
from .._paper._plan import PaperPlan, make_paper_plan
from .._runtime._tasks import Result
from .._screen._gene_chunks import Chunk


def make_plan(prepared: Prepared, targets: list[Target], keep_posteriors: bool = False) -> DefaultPlan | PaperPlan:
    return (make_default_plan if prepared.is_default else make_paper_plan)(prepared, targets, keep_posteriors)


def listed_chunk(plans: list[Any], chunk: Chunk) -> Result:
    """A task fits all groups, so that its genes are read once. Each part of the result has one after another."""
    results = [(default if isinstance(own, DefaultPlan) else paper).fit_listed_chunk(own, chunk) for own in plans]
    return {name: np.concatenate([own[name] for own in results]) for name in results[0]}


def grid_chunk(plans: list[Any], chunk: Chunk) -> Result:
    """Each field as lines × genes."""
    if isinstance(plans[0], DefaultPlan):
        return default.fit_grid_chunk(plans, chunk)
    results = [paper.fit_grid_chunk(own, chunk) for own in plans]
    return {name: np.stack([own[name] for own in results], 1).reshape(-1, len(chunk.targets)) for name in results[0]}
