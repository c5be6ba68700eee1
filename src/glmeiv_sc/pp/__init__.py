"""Preprocessing: quality control, guide assignment, and tables of pairs."""

from ._assign import assign_grnas
from ._calls import call_grnas
from ._pairs import cis_pairs, negative_control_pairs, positive_control_pairs, trans_pairs
from ._positions import set_positions
from ._qc import qc
from ._targets import set_targets

__all__ = [
    "assign_grnas",
    "call_grnas",
    "cis_pairs",
    "negative_control_pairs",
    "positive_control_pairs",
    "qc",
    "set_positions",
    "set_targets",
    "trans_pairs",
]
