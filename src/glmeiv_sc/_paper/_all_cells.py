"""GLM-EIV for one pair on every cell that it uses: the search for the maximum, and its identification."""

import numpy as np

from .._guides._mixture import GuideFit, fit_without_effect, labelled_starts, swap_components, upper_tails
from .._statistics import _record as fields
from .._statistics import _rules as rules
from .._statistics._families import GENERAL
from .._statistics._record import LOGIT_PI
from .._statistics._solver._blocks import OBSERVED, VALUE
from .._statistics._solver._inference import Inference, invert
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import NOTHING, Model
from .._statistics._solver._newton import Solution, best_of, finite_start, maximise
from .._statistics._solver._problem import Expansion, Problem, stack, subtract, with_remainder
from .._statistics._status import Status
from .._types import Floats, Theta
from ._guard import Anchor
from ._regression import PairFit, conclude, is_silent, no_fit, null_error


def posterior_at(model: Model, y: Floats, counts: Floats, theta: Theta, anchored: bool) -> Floats:
    """A reported fit's posteriors. An anchored fit's come from the guide counts alone."""
    problem = model.grna.mixture(counts) if anchored else model.joint(y, counts)
    expand(problem, theta[problem.layout.block :] if anchored else theta, VALUE)
    return problem.posterior


def _gene_led_starts(
    model: Model, y: Floats, counts: Floats, used: Floats, null: Theta, guide_null: Theta
) -> list[Theta]:
    """Starts that take the gene's lowest or highest cells as perturbed."""
    family = model.gene.family
    surprise = family.surprise(y, family.mean(model.gene.predictor(null))) * (used if len(used) else 1.0)
    tails = [cells for side in (-1, 1) for cells in upper_tails(side * surprise, NOTHING, (0.03, 0.5))]
    genes = labelled_starts(model.gene, y, tails, null, used)
    guides = labelled_starts(model.grna, counts, tails, guide_null)
    return [np.r_[gene[:LOGIT_PI], guide] for gene, guide in zip(genes, guides, strict=True)]


def orient(problem: Problem, top: Solution, guide_separates: bool) -> tuple[Solution, bool]:
    """Call the component with more guide reads perturbed or, where the guide cannot tell, the smaller one.

    Also says whether the guide could tell.
    """
    at = problem.layout.grna_effect
    variance = invert(top.expansion.information, top.free, at)[at, at]
    guide_tells = guide_separates or bool(top.theta[at] ** 2 > rules.GUIDE_TELLS**2 * variance)
    if top.theta[at] < 0 if guide_tells else top.theta[LOGIT_PI] > 0:
        top = maximise(problem, swap_components(top.theta, problem.layout))._replace(n_iter=top.n_iter)
    return top, guide_tells


def _guide_problem(model: Model, counts: Floats, whole: Expansion, partial: bool) -> Problem:
    """The guide-only mixture, evaluated at its maximum. With `partial`, it stands for the cells not given too."""
    problem = model.grna.mixture(counts)
    part = expand(problem, whole.centre, OBSERVED if partial else VALUE)
    return with_remainder(problem, subtract(whole, part)) if partial else problem


def fit_pair(
    model: Model,
    y: Floats,
    counts: Floats,
    guide: GuideFit,
    how: Inference,
    used: Floats = NOTHING,
    null: Solution | None = None,
    *,
    partial: bool = False,
) -> PairFit:
    """GLM-EIV for gene counts `y` and guide `counts`.

    The gene enters only where `used` is 1, and `null` is its fit there without an effect. With
    `partial`, the cells are some of those that `guide` was fitted on, and its expansion covers the rest.
    """
    if guide.solution is None or guide.null is None or guide.status == Status.FAILED:
        return no_fit(model.gene, guide.status)
    if is_silent(model.gene, y, used):
        return no_fit(model.gene, Status.SILENT_GENE)
    if not guide.separates and np.count_nonzero(counts) < rules.MIN_DETECTED:
        return no_fit(model.gene, Status.UNIDENTIFIED)
    null = null or fit_without_effect(model.gene, y, used)
    mixture, size = _guide_problem(model, counts, guide.solution.expansion, partial), len(null.theta)
    no_gene = Expansion(null.theta, 0.0, np.zeros(size), np.zeros((size, size)))
    problem = model.joint(y, counts, used, stack(no_gene, mixture.remainder) if partial else None)
    anchor = Anchor(model, problem, mixture, guide, null) if guide.separates else None

    first = anchor.top.theta if anchor and anchor.top.converged else null.theta
    start = np.r_[finite_start(first, problem.layout.effect, model.gene.family.code), guide.solution.theta]
    if guide.is_firm:
        top = maximise(problem, start)
    else:
        top = best_of(problem, [start, *_gene_led_starts(model, y, counts, used, null.theta, guide.null)])
    top, guide_tells = orient(problem, top, guide.separates)
    evidence = guide.evidence + 2 * (top.value - null.value - guide.solution.value)
    if not guide.separates:
        # Cells without guide reads are not called perturbed on a gene's word alone.
        unread = model.grna.family.is_count and problem.posterior @ counts < problem.posterior.sum()
        if not evidence >= rules.MIN_JOINT_EVIDENCE or (unread and not guide_tells and how.guard):
            return no_fit(model.gene, Status.UNIDENTIFIED)

    if anchor and how.guard and model.gene.family.code != GENERAL and anchor.is_adrift(top):
        fit = anchor.report(how)
    else:
        without = np.r_[null.theta, guide.solution.theta]
        fit = conclude(problem, top, without, how, profile=evidence < rules.FIRM_EVIDENCE)
    record = fit.record
    record[fields.GENE_ONLY] = not guide_tells
    record[fields.NULL_ERROR] = null_error(anchor.regression, null) if anchor else record[fields.STD_ERROR]
    return fit
