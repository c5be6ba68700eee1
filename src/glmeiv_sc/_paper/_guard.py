"""The guard: whether a joint fit has drifted from what the guide counts support.

The anchored estimate regresses the gene on the guide-only posteriors, so it needs only the gene's
mean to be right. Under the model it agrees with the joint estimate, and their difference has the
difference of their variances (Hausman's test). A heavy tail or a second cell state breaks that.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._guides._mixture import GuideFit
from .._runtime._jit import kernel
from .._statistics import _record as fields
from .._statistics import _rules as rules
from .._statistics._families import NB
from .._statistics._solver._blocks import EXPECTED, OBSERVED, OUTER, VALUE
from .._statistics._solver._inference import Inference, invert, sandwich, write_parameters
from .._statistics._solver._likelihood import expand
from .._statistics._solver._modality import Model
from .._statistics._solver._newton import Solution
from .._statistics._solver._problem import Expansion, Problem
from .._statistics._status import Status
from .._types import Floats, Indices, Marks, Theta
from ._regression import NO_MEAT, PairFit, conclude, regress


@kernel
def matters(joint: float, anchored: float, anchored_variance: float, log_link: bool) -> bool:
    if not abs(joint - anchored) > rules.SHARE_OF_ERROR * math.sqrt(anchored_variance):
        return False
    if log_link and joint < 0.0 and anchored < 0.0:
        # As shares of expression lost: 99% against 99.9% is no disagreement.
        joint, anchored = math.expm1(joint), math.expm1(anchored)
    return abs(joint - anchored) > rules.SHARE_OF_EFFECT * abs(anchored)


class Anchor:
    """The regression of a gene on the guide-only posteriors, beside the `joint` problem on the same cells.

    `mixture` is the guide-only problem, last evaluated at its maximum.
    """

    def __init__(self, model: Model, joint: Problem, mixture: Problem, guide: GuideFit, null: Solution) -> None:
        assert guide.solution is not None
        self._model, self._joint, self._mixture, self._null = model, joint, mixture, null
        self._guide_top, self._is_firm, self._effect = guide.solution, guide.is_firm, joint.layout.effect
        self.regression, self.top = self._regress(mixture.posterior.copy())

    def _regress(self, labels: Floats) -> tuple[Problem, Solution]:
        gene = self._joint.responses[0]
        return regress(self._model.gene, gene.y, labels, gene.used, self._null)

    def _deciding_cells(self, top: Solution) -> Indices:
        """Cells that the guide leaves in doubt, and through any one of which the gene moves the estimate."""
        (gene, _), prior, layout = self._joint.responses, self.regression.labels, self._joint.layout
        gained = (self._joint.posterior - prior) * (prior < rules.LIKELY) * (gene.used if len(gene.used) else 1.0)
        cells = np.flatnonzero(gained > 0)
        if not (len(cells) and self._is_firm and self._model.gene.family.code <= NB):
            return cells[:0]
        mean = np.exp(self._model.gene.take(cells).predictor(top.theta, 1.0))
        size = np.exp(top.theta[layout.dispersion]) if self._model.gene.family.code == NB else np.inf
        push = gained[cells] * (gene.y[cells] - mean) / (1 + mean / size)
        return cells[push * np.sqrt(self._variance(top.expansion, top.free)) > rules.ONE_CELL]

    def _variance(self, at: Expansion, free: Marks) -> float:
        return float(invert(at.information, free, self._effect)[self._effect, self._effect])

    def _variances(self, regression: Problem, theta: Theta, free: Marks) -> tuple[float, float]:
        """A regression's model and sandwich variances of the effect, at `theta`."""
        effect = self._effect
        bread = invert(expand(regression, theta, EXPECTED).information, free, effect)
        robust = sandwich(bread, expand(regression, theta, OUTER).information, NO_MEAT, regression.layout)
        return bread[effect, effect], robust[effect, effect]

    def _differs(self, top: Solution, regression: Problem, anchored: Solution) -> bool:
        """Hausman's test. Both variances take the guide's parameters as known."""
        effect, gene = self._effect, top.theta[: regression.layout.block]
        joint_variance = self._variance(top.expansion, top.free & (np.arange(len(top.free)) < len(gene)))
        # A rare gene's variance depends on its effect. If the joint fit is right, the one at its estimate holds.
        at_own = max(self._variances(regression, anchored.theta, anchored.free))
        variance = min(at_own, 2 * self._variances(regression, gene, anchored.free)[0])
        joint, other, log_link = top.theta[effect], anchored.theta[effect], self._model.gene.family.log_link
        spread = rules.N_DEVIATIONS * math.sqrt(max(variance - joint_variance, 0.0))
        return bool(abs(joint - other) > spread) and matters(joint, other, variance, log_link)

    def _recruits(self, top: Solution) -> bool:
        """Whether cells that the guide rules out are many among the perturbed, or move the estimate."""
        (gene, grna), prior = self._joint.responses, self.regression.labels
        used = gene.used if len(gene.used) else 1.0
        posterior, cells = self._joint.posterior * used, np.flatnonzero((prior < rules.RULED_OUT) * used)
        if not len(cells):
            return False
        part = self._model.take(cells).joint(gene.y[cells], grna.y[cells])
        push = expand(part, top.theta, OBSERVED).gradient[self._effect] * self._variance(top.expansion, top.free)
        many = (posterior - prior)[cells].sum() > rules.SHARE_OF_EFFECT * posterior.sum()
        return bool(many or abs(push) > rules.SHARE_OF_EFFECT * abs(top.theta[self._effect]))

    def is_adrift(self, top: Solution) -> bool:
        """Whether the joint fit `top` rests on cells that the guide counts rule out. If so, `report` stands."""
        if not (self.top.converged and top.converged):
            return self.top.converged
        joint, anchored = top.theta[self._effect], self.top.theta[self._effect]
        variance = self._variance(self.top.expansion, self.top.free)
        if not matters(joint, anchored, variance, self._model.gene.family.log_link):
            return False
        differs, recruits = self._differs(top, self.regression, self.top), self._recruits(top)
        if len(deciding := self._deciding_cells(top)):
            labels = self.regression.labels.copy()
            labels[deciding] = 0.0
            self.regression, self.top = self._regress(labels)
            return True
        if recruits and self._is_firm:
            return True
        if not recruits and anchored * joint > 0 and anchored**2 > rules.CONFIRMED**2 * variance:
            return False
        pulled = expand(self._mixture, top.theta[self._joint.layout.block :], VALUE)
        if 2 * (self._guide_top.value - pulled.value) > rules.MAX_PULL:
            return True
        # A weak guide's own fit is noisy, so judge again at the guide parameters of the joint fit.
        return differs and self._differs(top, *self._regress(self._mixture.posterior))

    def report(self, how: Inference) -> PairFit:
        """The anchored estimate, with the larger of its model and sandwich errors."""
        gene, dispersion = self._model.gene, self._joint.layout.dispersion
        if gene.family.fits_size and self.top.theta[dispersion] < -np.log(rules.MAX_DISPERSION):
            bounded = replace(gene, family=replace(gene.family, dispersion=1 / rules.MAX_DISPERSION))
            response, start = self._joint.responses[0], self._null.theta.copy()
            start[dispersion] = -np.log(rules.MAX_DISPERSION)
            self._null = self._null._replace(theta=start)
            self.regression, self.top = regress(bounded, response.y, self.regression.labels, response.used, self._null)
        model, robust = self._variances(self.regression, self.top.theta, self.top.free)
        how = how._replace(sandwich=bool(robust > model) or how.sandwich)
        fit, guide = conclude(self.regression, self.top, self._null.theta, how), self._guide_top
        theta = np.r_[self.top.theta, guide.theta]
        variances = block_diag(fit.covariance, invert(guide.expansion.information, guide.free, self._effect))
        write_parameters(theta, variances, how.uncentre, fit.record)
        fit.record[fields.STATUS] = Status.ANCHORED
        fit.record[fields.LOG_LIKELIHOOD] = expand(self._joint, theta, VALUE).value
        return PairFit(fit.record, fit.posterior, variances)
