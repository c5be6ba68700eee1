"""Stored results as labelled tables."""

from ._assignments import assignments
from ._effects import coefficients, effects
from ._guides import guides
from ._matrices import effect_matrix, targets
from ._posterior import posterior
from ._tables import guide_efficacy, rec, responders, table

__all__ = [
    "assignments",
    "coefficients",
    "effect_matrix",
    "effects",
    "guide_efficacy",
    "guides",
    "posterior",
    "rec",
    "responders",
    "table",
    "targets",
]
