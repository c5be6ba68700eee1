"""Reporting one pair's fit, and the regression of a gene on labels."""

from dataclasses import dataclass

import numpy as np

from .._guides._mixture import fit_without_effect
from .._statistics import _record as fields
from .._statistics._solver._blocks import EXPECTED
from .._statistics._solver._inference import Inference, invert, report
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import NOTHING, Modality
from .._statistics._solver._newton import Solution, maximise
from .._statistics._solver._problem import Problem
from .._statistics._status import Status
from .._types import Floats, Theta

NO_MEAT = np.empty((0, 0))


@dataclass(frozen=True)
class PairFit:
    record: Floats
    posterior: Floats | None = None
    #: On the internal scale.
    covariance: Floats | None = None


def no_fit(modality: Modality, status: Status) -> PairFit:
    return PairFit(modality.layout.blank_records(1, status)[0])


def is_silent(gene: Modality, y: Floats, used: Floats = NOTHING) -> bool:
    values = y[used > 0] if len(used) else y
    return not values.any() if gene.family.is_count else bool(values.min() == values.max())


def null_error(problem: Problem, null: Solution) -> float:
    """The effect's standard error if there were none."""
    effect, free = problem.layout.effect, null.free.copy()
    free[effect] = True
    return float(np.sqrt(invert(expand(problem, null.theta, EXPECTED).information, free, effect)[effect, effect]))


def conclude(problem: Problem, top: Solution, null: Theta, how: Inference, *, profile: bool = False) -> PairFit:
    """Report a maximum, which the problem was last evaluated at."""
    record, used = problem.layout.blank_records(1, Status.NOT_CONVERGED)[0], problem.responses[0].used
    posterior = (problem.posterior if problem.is_mixture else problem.labels) * (used if len(used) else 1.0)
    record[fields.N_PERTURBED] = posterior.sum()
    record[fields.N_CELLS] = used.sum() if len(used) else len(posterior)
    if not top.converged:
        return PairFit(record)
    return PairFit(record, posterior, report(problem, top, null, NO_MEAT, profile, how, record))


def regress(gene: Modality, y: Floats, labels: Floats, used: Floats, null: Solution) -> tuple[Problem, Solution]:
    problem, start = gene.regression(y, labels, used=used), null.theta.copy()
    if gene.family.fits_size:
        start[gene.layout.dispersion] = max(start[gene.layout.dispersion], -2.0)
    return problem, maximise(problem, start)


def fit_labels(gene: Modality, y: Floats, labels: Floats, how: Inference, null: Solution | None = None) -> PairFit:
    """The regression of a gene on 0/1 labels."""
    if not labels.any() or labels.all():
        return no_fit(gene, Status.NO_CONTROLS if labels.any() else Status.NO_PERTURBED_CELLS)
    if is_silent(gene, y):
        return no_fit(gene, Status.SILENT_GENE)
    null = null or fit_without_effect(gene, y)
    problem, top = regress(gene, y, labels, NOTHING, null)
    fit = conclude(problem, top, null.theta, how)
    fit.record[fields.NULL_ERROR] = null_error(problem, null)
    return fit
