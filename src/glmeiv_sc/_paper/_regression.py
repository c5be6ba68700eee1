"""Reporting one pair's fit, and the regression of a gene on labels."""

from dataclasses import dataclass

import numpy as np

from .._guides._mixture import fit_without_effect
from .._statistics import _record as fields
from .._statistics._solver._blocks import EXPECTED
from .._statistics._solver._inference import Inference, effect_variance, report
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import NOTHING, Modality
from .._statistics._solver._newton import Solution, maximise
from .._statistics._solver._problem import Problem
from .._statistics._status import Status
from .._types import Array, Floats, Theta

#: Stands for the outer product of the scores of cells that a problem leaves out, where there are none.
NO_MEAT = np.empty((0, 0))
#: The lowest log size that a regression starts from. Without the effect, a strong one passes for dispersion.
_LOWEST_START_LOG_SIZE = -2.0


@dataclass(frozen=True)
class PairFit:
    record: Floats
    posterior: Floats | None = None
    #: On the internal scale.
    covariance: Floats | None = None


def no_fit(modality: Modality, status: Status) -> PairFit:
    return PairFit(modality.layout.blank_records(1, status)[0])


def where_used(values: Array, used: Floats) -> Array:
    """A copy of the values, with zeros in the cells that are not used. An empty `used` means that all are."""
    return values * used if len(used) else values.copy()


def is_silent(gene: Modality, y: Floats, used: Floats = NOTHING) -> bool:
    """Whether there is nothing to fit: no counts at all, or a measurement that never varies."""
    values = y[used > 0] if len(used) else y
    if gene.family.is_count:
        return not values.any()
    return bool(values.min() == values.max())


def null_error(problem: Problem, null: Solution) -> float:
    """The standard error that the estimate would have if there were no effect."""
    effect = problem.layout.effect
    free = null.free.copy()
    free[effect] = True
    information = expand(problem, null.theta, EXPECTED).information
    return float(np.sqrt(effect_variance(information, free, effect)))


def conclude(problem: Problem, top: Solution, null: Theta, inference: Inference, *, profile: bool = False) -> PairFit:
    """Report a maximum. The problem must have been last evaluated there, so that its posteriors belong to it."""
    used = problem.responses[0].used
    posterior = where_used(problem.posterior if problem.is_mixture else problem.labels, used)
    record = problem.layout.blank_records(1, Status.NOT_CONVERGED)[0]
    record[fields.N_PERTURBED] = posterior.sum()
    record[fields.N_CELLS] = used.sum() if len(used) else len(posterior)
    if not top.converged:
        return PairFit(record)
    covariance = report(problem, top, null, NO_MEAT, profile, inference, record)
    return PairFit(record, posterior, covariance)


def regress(gene: Modality, y: Floats, labels: Floats, used: Floats, null: Solution) -> tuple[Problem, Solution]:
    """The regression of a gene on each cell's chance of being perturbed, and its maximum."""
    problem = gene.regression(y, labels, used=used)
    start = null.theta.copy()
    if gene.family.fits_size:
        start[gene.layout.dispersion] = max(start[gene.layout.dispersion], _LOWEST_START_LOG_SIZE)
    return problem, maximise(problem, start)


def fit_labels(
    gene: Modality, y: Floats, labels: Floats, inference: Inference, null: Solution | None = None
) -> PairFit:
    """The regression of a gene on 0/1 labels. `null` is the gene's fit without an effect, if that is at hand."""
    if not labels.any():
        return no_fit(gene, Status.NO_PERTURBED_CELLS)
    if labels.all():
        return no_fit(gene, Status.NO_CONTROLS)
    if is_silent(gene, y):
        return no_fit(gene, Status.SILENT_GENE)
    null = null or fit_without_effect(gene, y)
    problem, top = regress(gene, y, labels, NOTHING, null)
    fit = conclude(problem, top, null.theta, inference)
    fit.record[fields.NULL_ERROR] = null_error(problem, null)
    return fit
