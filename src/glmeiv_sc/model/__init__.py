"""The GLM-EIV model on arrays, for any outcome with a noisy proxy of a binary cause.

In a screen the outcome is a gene's counts, the proxy is a guide's counts, and the cause is the perturbation.
"""

from ._interface import fit, fit_mixture, fit_regression
from ._result import Fit

__all__ = ["Fit", "fit", "fit_mixture", "fit_regression"]
