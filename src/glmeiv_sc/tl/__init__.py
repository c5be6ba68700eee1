"""Tools: perturbation effects, and checks on them."""

from ._background import background_diagnostic
from ._calibration import calibration_check
from ._contamination import contamination
from ._glmeiv import assigned_regression, glmeiv, thresholded_regression
from ._metrics import assignment_metrics
from ._responders import responders
from ._sensitivity import threshold_sensitivity

__all__ = [
    "assigned_regression",
    "assignment_metrics",
    "background_diagnostic",
    "calibration_check",
    "contamination",
    "glmeiv",
    "responders",
    "threshold_sensitivity",
    "thresholded_regression",
]
