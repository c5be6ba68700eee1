"""The guard: whether a joint fit has drifted from what the guide counts support.

The anchored estimate regresses the gene on the guide-only posteriors, so it needs only the gene's
mean to be right. Under the model it agrees with the joint estimate, and their difference has the
difference of their variances (Hausman's test). A heavy tail or a second cell state breaks that.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._guides._mixture import GuideFit
from .._jit import kernel
from .._statistics import _record as fields
from .._statistics import _rules as rules
from .._statistics._families import NB
from .._statistics._solver._blocks import EXPECTED, OBSERVED, OUTER, VALUE
from .._statistics._solver._inference import Inference, effect_variance, invert, sandwich, write_parameters
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Model
from .._statistics._solver._newton import Solution
from .._statistics._solver._problem import Problem
from .._statistics._status import Status
from .._types import Floats, Indices, Marks, Theta
from ._regression import NO_MEAT, PairFit, conclude, regress, where_used


@kernel
def matters(joint: float, anchored: float, anchored_variance: float, log_link: bool) -> bool:
    """Whether the two estimates differ by enough to matter, beside both the error and the effect itself."""
    if not abs(joint - anchored) > rules.SHARE_OF_ERROR * math.sqrt(anchored_variance):
        return False
    if log_link and joint < 0.0 and anchored < 0.0:
        # Falls are compared as shares of expression lost, since 99% and 99.9% do not disagree.
        joint = math.expm1(joint)
        anchored = math.expm1(anchored)
    return abs(joint - anchored) > rules.SHARE_OF_EFFECT * abs(anchored)


class _Variances(NamedTuple):
    """Two estimates of the variance of a regression's effect."""

    model: float
    sandwich: float


def _regression_variances(regression: Problem, theta: Theta, free: Marks) -> _Variances:
    effect = regression.layout.effect
    bread = invert(expand(regression, theta, EXPECTED).information, free, effect)
    meat = expand(regression, theta, OUTER).information
    robust = sandwich(bread, meat, NO_MEAT, regression.layout)
    return _Variances(model=bread[effect, effect], sandwich=robust[effect, effect])


class Anchor:
    """The regression of a gene on the guide-only posteriors, beside the `joint` problem on the same cells.

    `mixture` is the guide-only problem, last evaluated at its maximum, and `null` is the gene's fit without an effect.
    """

    def __init__(self, model: Model, joint: Problem, mixture: Problem, guide: GuideFit, null: Solution) -> None:
        assert guide.solution is not None
        self._model = model
        self._joint = joint
        self._layout = joint.layout
        self._gene, self._grna = joint.responses
        self._mixture = mixture
        self._guide_top = guide.solution
        self._guide_is_firm = guide.is_firm
        self._null = null
        self.regression, self.top = self._regress(mixture.posterior.copy())

    def _regress(self, labels: Floats) -> tuple[Problem, Solution]:
        return regress(self._model.gene, self._gene.y, labels, self._gene.used, self._null)

    def _variance(self, fit: Solution) -> float:
        """The model's variance of a fit's effect."""
        return float(effect_variance(fit.expansion.information, fit.free, self._layout.effect))

    def _deciding_cells(self, joint_top: Solution) -> Indices:
        """Cells that the guide leaves in doubt, and through any one of which the gene moves the estimate.

        A cell pushes the effect's score by the posterior that it gained, times its residual (y − μ) / (1 + μ / size).
        """
        gene = self._model.gene
        prior = self.regression.labels
        gained = where_used(self._joint.posterior - prior, self._gene.used)
        cells = np.flatnonzero((gained > 0) & (prior < rules.LIKELY))
        if not (len(cells) and self._guide_is_firm and gene.family.code <= NB):
            return cells[:0]
        mean = np.exp(gene.take(cells).predictor(joint_top.theta, perturbed=1.0))
        size = np.exp(joint_top.theta[self._layout.dispersion]) if gene.family.code == NB else np.inf
        push = gained[cells] * (self._gene.y[cells] - mean) / (1 + mean / size)
        return cells[push * np.sqrt(self._variance(joint_top)) > rules.ONE_CELL]

    def _differs(self, joint_top: Solution, regression: Problem, anchored_top: Solution) -> bool:
        """Hausman's test. Both variances take the guide's parameters as known."""
        layout = self._layout
        gene_free = joint_top.free.copy()
        gene_free[layout.block :] = False
        joint_variance = self._variance(joint_top._replace(free=gene_free))
        # A rare gene's variance depends on its effect. If the joint fit is right, the one at its estimate holds.
        at_anchored = _regression_variances(regression, anchored_top.theta, anchored_top.free)
        at_joint = _regression_variances(regression, joint_top.theta[: layout.block], anchored_top.free)
        anchored_variance = min(max(at_anchored.model, at_anchored.sandwich), 2 * at_joint.model)

        joint = joint_top.theta[layout.effect]
        anchored = anchored_top.theta[layout.effect]
        allowed = rules.N_DEVIATIONS * math.sqrt(max(anchored_variance - joint_variance, 0.0))
        is_beyond_chance = bool(abs(joint - anchored) > allowed)
        return is_beyond_chance and matters(joint, anchored, anchored_variance, self._model.gene.family.log_link)

    def _recruits(self, joint_top: Solution) -> bool:
        """Whether cells that the guide rules out are many among the perturbed, or move the estimate."""
        effect = self._layout.effect
        prior = self.regression.labels
        cells = np.flatnonzero(where_used(prior < rules.RULED_OUT, self._gene.used))
        if not len(cells):
            return False
        posterior = where_used(self._joint.posterior, self._gene.used)
        are_many = (posterior - prior)[cells].sum() > rules.SHARE_OF_EFFECT * posterior.sum()
        ruled_out = self._model.take(cells).joint(self._gene.y[cells], self._grna.y[cells])
        shift = expand(ruled_out, joint_top.theta, OBSERVED).gradient[effect] * self._variance(joint_top)
        return bool(are_many or abs(shift) > rules.SHARE_OF_EFFECT * abs(joint_top.theta[effect]))

    def is_adrift(self, joint_top: Solution) -> bool:
        """Whether the joint fit rests on cells that the guide counts rule out. If so, `report` takes its place."""
        if not self.top.converged:
            return False
        if not joint_top.converged:
            return True
        joint = joint_top.theta[self._layout.effect]
        anchored = self.top.theta[self._layout.effect]
        variance = self._variance(self.top)
        if not matters(joint, anchored, variance, self._model.gene.family.log_link):
            return False

        deciding = self._deciding_cells(joint_top)
        if len(deciding):
            # They would sway the anchored estimate too, so it takes them as unperturbed.
            labels = self.regression.labels.copy()
            labels[deciding] = 0.0
            self.regression, self.top = self._regress(labels)
            return True
        recruits = self._recruits(joint_top)
        if recruits and self._guide_is_firm:
            return True
        is_confirmed = anchored * joint > 0 and anchored**2 > rules.CONFIRMED**2 * variance
        if is_confirmed and not recruits:
            return False

        pulled = expand(self._mixture, joint_top.theta[self._layout.block :], VALUE)
        if 2 * (self._guide_top.value - pulled.value) > rules.MAX_PULL:
            return True
        if not self._differs(joint_top, self.regression, self.top):
            return False
        # A weak guide's own fit is noisy, so judge again by its posteriors at the joint fit's guide parameters.
        regression, top = self._regress(self._mixture.posterior)
        return self._differs(joint_top, regression, top)

    def _bound_dispersion(self) -> None:
        """Fit again with the largest dispersion allowed, if the regression's is beyond that."""
        gene = self._model.gene
        lowest_log_size = -np.log(rules.MAX_DISPERSION)
        if not (gene.family.fits_size and self.top.theta[self._layout.dispersion] < lowest_log_size):
            return
        bounded = replace(gene, family=replace(gene.family, dispersion=1 / rules.MAX_DISPERSION))
        start = self._null.theta.copy()
        start[self._layout.dispersion] = lowest_log_size
        self._null = self._null._replace(theta=start)
        self.regression, self.top = regress(bounded, self._gene.y, self.regression.labels, self._gene.used, self._null)

    def report(self, inference: Inference) -> PairFit:
        """The anchored estimate, with the larger of its model and sandwich errors, and the guide's own parameters."""
        self._bound_dispersion()
        variances = _regression_variances(self.regression, self.top.theta, self.top.free)
        if variances.sandwich > variances.model:
            inference = inference._replace(sandwich=True)
        fit = conclude(self.regression, self.top, self._null.theta, inference)

        guide = self._guide_top
        theta = np.r_[self.top.theta, guide.theta]
        covariance = block_diag(fit.covariance, invert(guide.expansion.information, guide.free, self._layout.effect))
        write_parameters(theta, covariance, inference.uncentre, fit.record)
        fit.record[fields.STATUS] = Status.ANCHORED
        fit.record[fields.LOG_LIKELIHOOD] = expand(self._joint, theta, VALUE).value
        return replace(fit, covariance=covariance)
