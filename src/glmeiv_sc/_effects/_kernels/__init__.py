"""The default estimator's sums over cells, compiled. `_plain_default.py` says what they are, and has the formulas.

A block is eight genes, one in each lane. Counts and means are blocks × cells × lanes, and whatever else belongs to a
gene is blocks × its own shape × lanes. A block's controls are summed once by batch, and a pair then visits only its own
cells.
"""
