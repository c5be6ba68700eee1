"""Adjusting a fit's p-values for their number: family by family, and with weights by target.

A question that was asked in advance should not pay for thousands of others, so each family of pairs is adjusted by
itself. Among all genes, a target that plainly moves many is likelier to move one more. Its pairs get a larger weight w,
and Benjamini-Hochberg is run on p / w, which keeps the false discovery rate if the weights average 1 and a pair's
weight does not rest on its own p-value.
"""

import numpy as np
import pandas as pd

from .._statistics._significance import PIECE, Adjustment, adjust, p_values
from .._types import Array, Fields, Floats, Indices, Marks
from ._packing import answered

#: The families of every target against every gene, and the one family of listed pairs that have no `type`.
OWN_GENES = "own gene"
OTHER_GENES = "other genes"
UNTYPED = "listed"

#: An effect is plain if its p-value times the number of pairs is below this. It is then a discovery at any weight.
_PLAIN = 0.01
#: A target earns weight from this many plain effects on. One alone says nothing of a second.
_LEAST_PLAIN = 2
#: At most this share of all weight follows the plain effects. Every pair keeps the rest.
_MOST_MOVED = 0.75
#: So many lone effects are assumed beside those seen, so that the first few plain ones move little weight.
_ASSUMED_LONE = 2


def families_of(pairs: pd.DataFrame) -> Array:
    """Each listed pair's family, which is its `type`."""
    if "type" not in pairs:
        return np.full(len(pairs), UNTYPED, object)
    types = pairs["type"].astype(object)
    return types.where(types.notna() & (types != ""), UNTYPED).astype(str).to_numpy(object)


def adjust_in_families(p: Floats, families: Array) -> Floats:
    adjusted = np.empty(len(p))
    for rows in pd.Series(p).groupby(families).indices.values():
        adjusted[rows] = adjust(p[rows])
    return adjusted


def _earned(n_plain: Indices) -> Indices:
    return np.where(n_plain >= _LEAST_PLAIN, n_plain, 0)


def _weight_given(n_plain_beside: Indices, n_plain: Indices, n_pairs: Indices) -> Floats:
    """For each line, the weight of a pair beside which the line has `n_plain_beside` plain effects.

    With k a line's plain effects (0 if too few) and n its pairs, that is 1 − λ + λ k Σn / Σnk. The share λ of the
    weight that moves follows the share of the screen's plain effects that come several to a line. No sum has the pair.
    """
    earned = _earned(n_plain_beside)
    change = earned - _earned(n_plain)
    n_earning = _earned(n_plain).sum() + change
    n_plain_in_screen = n_plain.sum() - n_plain + n_plain_beside
    moved = _MOST_MOVED * n_earning / (n_plain_in_screen + _ASSUMED_LONE)
    total_claim = n_pairs @ _earned(n_plain) + n_pairs * change
    return 1 - moved + moved * earned * n_pairs.sum() / np.maximum(total_claim, 1)


def target_weights(p: Floats, line: Indices, n_lines: int) -> Floats:
    """Each pair's weight, given its p-value and its line. All are 1 unless some line has several plain effects."""
    n_pairs = np.zeros(n_lines, np.int64)
    for start in range(0, len(p), PIECE):
        piece = slice(start, start + PIECE)
        n_pairs += np.bincount(line[piece][~np.isnan(p[piece])], minlength=n_lines)
    plain = np.flatnonzero(p < _PLAIN / max(n_pairs.sum(), 1))
    n_plain = np.bincount(line[plain], minlength=n_lines)
    weights = _weight_given(n_plain, n_plain, n_pairs).astype(np.float32)[line]
    weights[plain] = _weight_given(np.maximum(n_plain - 1, 0), n_plain, n_pairs)[line[plain]]
    return weights


def like_pairs(values: Array, matrices: Fields, n_groups: int) -> Array:
    """Values that broadcast to lines × genes, in the layout of the pairs' fields, which may be packed."""
    every = np.broadcast_to(values, matrices["status"].shape)
    is_packed = matrices["z"].ndim == 1
    return every.T[answered(matrices["status"], n_groups)] if is_packed else np.ascontiguousarray(every)


def adjust_matrices(matrices: Fields, is_own_gene: Marks, n_groups: int, alternative: str) -> Fields:
    """The `adj_p_value` and `adj_weight` of every target against every gene, in the layout of `z` and `is_own_gene`."""
    n_lines = len(matrices["status"])
    line = like_pairs(np.arange(n_lines, dtype=np.int32)[:, None], matrices, n_groups).ravel()
    p = p_values(matrices["z"], alternative).ravel()
    own_genes = np.flatnonzero(is_own_gene)
    of_own_genes = adjust(p[own_genes])
    p[own_genes] = np.nan

    weights = target_weights(p, line, n_lines)
    del line
    adjustment = Adjustment.sorting(p / weights)
    adjusted = p
    for start in range(0, len(p), PIECE):
        piece = slice(start, start + PIECE)
        # A large weight must not make a pair seem surer than its own test says.
        adjusted[piece] = np.maximum(adjustment.of(p[piece] / weights[piece]), p[piece])
    adjusted[own_genes] = of_own_genes
    weights[own_genes] = 1
    shape = matrices["z"].shape
    return {"adj_p_value": adjusted.reshape(shape), "adj_weight": weights.reshape(shape)}
