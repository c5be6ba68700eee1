"""Tools: perturbation effects, and checks on them."""

from ._agreement import guide_agreement
from ._background import background_diagnostic
from ._calibration import calibration_check
from ._compare_assignments import compare_assignments
from ._contamination import contamination
from ._glmeiv import assigned_regression, glmeiv, thresholded_regression
from ._interactions import interactions
from ._metrics import assignment_metrics
from ._phenotypes import phenotypes
from ._power import power
from ._responders import responders
from ._sensitivity import threshold_sensitivity
from ._shrink import shrink
from ._targets import target_similarity, target_test

__all__ = [
    "assigned_regression",
    "assignment_metrics",
    "background_diagnostic",
    "calibration_check",
    "compare_assignments",
    "contamination",
    "glmeiv",
    "guide_agreement",
    "interactions",
    "phenotypes",
    "power",
    "responders",
    "shrink",
    "target_similarity",
    "target_test",
    "threshold_sensitivity",
    "thresholded_regression",
]
