"""The rule by which the guides anchor a fit.

The anchored estimate regresses the gene on the guide-only posteriors, so it needs only the gene's
mean to be right. Under the model it agrees with the joint estimate, and their difference has the
difference of their variances (Hausman's test). A heavy tail or a second cell state breaks that.
"""

import math

from ..._jit import kernel

#: A difference counts when it passes this many of its own standard deviations...
N_DEVIATIONS = 4.0
#: ...and is large enough to matter: this share of the anchored error, and this share of the effect.
SHARE_OF_ERROR, SHARE_OF_EFFECT = 0.25, 0.15
#: An anchored estimate this many errors from zero confirms an effect. The joint fit may then sharpen it,
#: as it does when the guide has false positives, unless it leans on cells with a posterior below `RULED_OUT`.
CONFIRMED, RULED_OUT = 5.0, 0.01
#: Twice the log-likelihood that the guide counts may lose by the gene's presence.
MAX_PULL = 25.0
#: The most, in standard errors, that one cell may move the estimate.
ONE_CELL = 1.0


@kernel
def matters(joint: float, anchored: float, anchored_variance: float, log_link: bool) -> bool:
    if not abs(joint - anchored) > SHARE_OF_ERROR * math.sqrt(anchored_variance):
        return False
    if log_link and joint < 0.0 and anchored < 0.0:
        # As shares of expression lost: 99% against 99.9% is no disagreement.
        joint, anchored = math.expm1(joint), math.expm1(anchored)
    return abs(joint - anchored) > SHARE_OF_EFFECT * abs(anchored)


def disagree(joint: float, joint_variance: float, anchored: float, anchored_variance: float, log_link: bool) -> bool:
    spread = N_DEVIATIONS * math.sqrt(max(anchored_variance - joint_variance, 0.0))
    return bool(abs(joint - anchored) > spread) and matters(joint, anchored, anchored_variance, log_link)
