"""GLM-EIV for one pair on every cell that it uses: the search for the maximum, and its identification."""

import numpy as np

from .._guides._mixture import GuideFit, fit_without_effect, labelled_starts, swap_components, upper_tails
from .._statistics import _record as fields
from .._statistics import _rules as rules
from .._statistics._families import GENERAL
from .._statistics._record import LOGIT_PI
from .._statistics._solver._blocks import OBSERVED, VALUE
from .._statistics._solver._inference import Inference, effect_variance
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import NOTHING, Model
from .._statistics._solver._newton import Solution, best_of, finite_start, maximise
from .._statistics._solver._problem import Expansion, Problem, stack, subtract, with_remainder
from .._statistics._status import Status
from .._types import Floats, Theta
from ._guard import Anchor
from ._regression import PairFit, conclude, is_silent, no_fit, null_error, where_used

#: The shares of the cells that a start takes as perturbed, from either end of the gene's residuals.
_TAIL_SHARES = (0.03, 0.5)


def posterior_at(model: Model, y: Floats, counts: Floats, theta: Theta, anchored: bool) -> Floats:
    """A reported fit's posteriors. An anchored fit's come from the guide counts alone."""
    if anchored:
        problem = model.grna.mixture(counts)
        theta = theta[problem.layout.block :]
    else:
        problem = model.joint(y, counts)
    expand(problem, theta, VALUE)
    return problem.posterior


def _gene_led_starts(
    model: Model, y: Floats, counts: Floats, used: Floats, gene_null: Theta, guide_null: Theta
) -> list[Theta]:
    """Starts that take the gene's lowest or highest cells as perturbed."""
    family = model.gene.family
    surprise = where_used(family.surprise(y, family.mean(model.gene.predictor(gene_null))), used)
    tails = [cells for side in (-1, 1) for cells in upper_tails(side * surprise, NOTHING, _TAIL_SHARES)]
    gene_starts = labelled_starts(model.gene, y, tails, gene_null, used)
    guide_starts = labelled_starts(model.grna, counts, tails, guide_null)
    return [np.r_[gene[:LOGIT_PI], guide] for gene, guide in zip(gene_starts, guide_starts, strict=True)]


def orient(problem: Problem, top: Solution, guide_separates: bool) -> tuple[Solution, bool]:
    """Call the component with more guide reads perturbed or, where the guide cannot tell, the smaller one.

    The second result says whether the guide could tell.
    """
    place = problem.layout.grna_effect
    grna_effect = top.theta[place]
    variance = effect_variance(top.expansion.information, top.free, place)
    guide_tells = guide_separates or bool(grna_effect**2 > rules.GUIDE_TELLS**2 * variance)
    is_reversed = grna_effect < 0 if guide_tells else top.theta[LOGIT_PI] > 0
    if is_reversed:
        swapped = maximise(problem, swap_components(top.theta, problem.layout))
        top = swapped._replace(n_iter=top.n_iter)
    return top, guide_tells


def _guide_problem(model: Model, counts: Floats, whole: Expansion, partial: bool) -> Problem:
    """The guide-only mixture, evaluated at its maximum. With `partial`, it also stands for the cells not given."""
    problem = model.grna.mixture(counts)
    if not partial:
        expand(problem, whole.centre, VALUE)
        return problem
    given = expand(problem, whole.centre, OBSERVED)
    return with_remainder(problem, subtract(whole, given))


def _joint_remainder(gene_null: Theta, guide_remainder: Expansion) -> Expansion:
    """What stands for the cells that a pair does not use: their guide counts, and nothing for the gene."""
    size = len(gene_null)
    no_gene = Expansion(centre=gene_null, value=0.0, gradient=np.zeros(size), information=np.zeros((size, size)))
    return stack(no_gene, guide_remainder)


def _rests_on_unread_cells(model: Model, counts: Floats, posterior: Floats) -> bool:
    """Whether the cells that a fit takes as perturbed have less than one guide read on average."""
    return model.grna.family.is_count and bool(posterior @ counts < posterior.sum())


def fit_pair(
    model: Model,
    y: Floats,
    counts: Floats,
    guide: GuideFit,
    inference: Inference,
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
    mixture = _guide_problem(model, counts, guide.solution.expansion, partial)
    remainder = _joint_remainder(null.theta, mixture.remainder) if partial else None
    problem = model.joint(y, counts, used, remainder)
    anchor = Anchor(model, problem, mixture, guide, null) if guide.separates else None

    # A firm guide leaves the likelihood one peak. A weak one may leave several, which the gene must help to find.
    gene_start = anchor.top.theta if anchor and anchor.top.converged else null.theta
    start = np.r_[finite_start(gene_start, problem.layout.effect, model.gene.family.code), guide.solution.theta]
    if guide.is_firm:
        top = maximise(problem, start)
    else:
        top = best_of(problem, [start, *_gene_led_starts(model, y, counts, used, null.theta, guide.null)])
    top, guide_tells = orient(problem, top, guide.separates)

    evidence = guide.evidence + 2 * (top.value - null.value - guide.solution.value)
    if not guide.separates and not evidence >= rules.MIN_JOINT_EVIDENCE:
        return no_fit(model.gene, Status.UNIDENTIFIED)
    # Cells without guide reads are not called perturbed on a gene's word alone.
    if inference.guard and not guide_tells and _rests_on_unread_cells(model, counts, problem.posterior):
        return no_fit(model.gene, Status.UNIDENTIFIED)

    if anchor and inference.guard and model.gene.family.code != GENERAL and anchor.is_adrift(top):
        fit = anchor.report(inference)
    else:
        without_effect = np.r_[null.theta, guide.solution.theta]
        fit = conclude(problem, top, without_effect, inference, profile=evidence < rules.FIRM_EVIDENCE)
    fit.record[fields.GENE_ONLY] = not guide_tells
    fit.record[fields.NULL_ERROR] = null_error(anchor.regression, null) if anchor else fit.record[fields.STD_ERROR]
    return fit
