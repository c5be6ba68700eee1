"""Figures. Each takes `ax`, `save` and `show`, returns the axes, and leaves matplotlib's global style alone."""

from ._assignment import assignment_metrics, cells_per_guide, guides_per_cell
from ._background import background_diagnostic, coverage, rec
from ._compare_assignments import compare_assignments
from ._compare_groups import compare_groups
from ._comparison import compare_methods, threshold_sensitivity
from ._confusion import confusion_matrix
from ._counts import gene_expression, grna_counts, grna_histogram
from ._designs import interactions, replicate_effects
from ._efficacy import guide_efficacy, responders
from ._findings import power, target_test
from ._heatmap import heatmap, phenotypes, target_similarity
from ._intervals import forest, group_effects
from ._links import distance, locus
from ._p_values import calibration, qq
from ._studies import study
from ._theory import bias_variance, thresholding_bias
from ._volcano import volcano

__all__ = [
    "assignment_metrics",
    "background_diagnostic",
    "bias_variance",
    "calibration",
    "cells_per_guide",
    "compare_assignments",
    "compare_groups",
    "compare_methods",
    "confusion_matrix",
    "coverage",
    "distance",
    "forest",
    "gene_expression",
    "grna_counts",
    "grna_histogram",
    "group_effects",
    "guide_efficacy",
    "guides_per_cell",
    "heatmap",
    "interactions",
    "locus",
    "phenotypes",
    "power",
    "qq",
    "rec",
    "replicate_effects",
    "responders",
    "study",
    "target_similarity",
    "target_test",
    "threshold_sensitivity",
    "thresholding_bias",
    "volcano",
]
