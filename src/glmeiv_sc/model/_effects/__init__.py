"""The default estimator's sums over cells, compiled. `_plain_default.py` says what they are, and has the formulas.

Counts and means are blocks × cells × lanes, with a gene in each lane. Whatever else belongs to a gene is
blocks × rows × lanes. A block's controls are summed once by batch, and a pair then visits only its own cells.
"""
