"""Stored results as labelled tables."""

from ._assignments import assignments
from ._designs import guide_agreement, interactions, pseudobulk
from ._effects import coefficients, effects
from ._findings import phenotypes, power, target_similarity
from ._guide_qc import guide_qc
from ._guides import guides
from ._links import links
from ._matrices import effect_matrix, profiles, targets
from ._posterior import posterior
from ._tables import guide_efficacy, rec, responders, table

__all__ = [
    "assignments",
    "coefficients",
    "effect_matrix",
    "effects",
    "guide_agreement",
    "guide_efficacy",
    "guide_qc",
    "guides",
    "interactions",
    "links",
    "phenotypes",
    "posterior",
    "power",
    "profiles",
    "pseudobulk",
    "rec",
    "responders",
    "table",
    "target_similarity",
    "targets",
]
