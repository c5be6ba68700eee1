"""The fields of every target against every gene, with room only for the pairs that have an answer.

`status` stays lines × genes, and so does a field that is the same along a line, with one column. A packed field is a
vector: its values for the `answered` pairs, gene by gene.
"""

from collections.abc import Iterable

import numpy as np

from .._statistics._status import has_estimate
from .._types import Array, Fields, Floats, Marks

#: The `n_perturbed` of a line's pairs that have no answer.
UNANSWERED = "n_perturbed_unanswered"
#: Fields are packed if that may leave out this share of the pairs, and this many.
_WORTH_IT, _MANY = 0.25, 1_000_000


def n_left_out(detected: Floats, n_lines: int, control_share: float) -> int:
    """About how many pairs packing would leave out, or 0 if that is not worth it.

    `detected` is each gene's number of cells with a UMI. Without one in the controls, few of its pairs have any.
    """
    n_silent = int(np.exp(-detected * control_share).sum() * n_lines)
    return n_silent if n_silent > max(_WORTH_IT * len(detected) * n_lines, _MANY) else 0


def answered(status: Array, n_groups: int) -> Marks:
    """Genes × lines. A pair's groups go together, since they share `p_difference`."""
    marks = has_estimate(status.T)
    return marks if n_groups == 1 else marks.reshape(len(marks), -1, n_groups).any(axis=2).repeat(n_groups, axis=1)


def side_by_side(parts: Iterable[Fields], n_genes: int) -> Fields:
    """From runs of genes, with nothing packed."""
    named: Fields = {}
    start = 0
    for part in parts:
        for name, values in part.items():
            if name not in named:
                named[name] = np.empty((len(values), n_genes), values.dtype)
            named[name][:, start : start + values.shape[1]] = values
        start += values.shape[1]
    return named


def pack(parts: Iterable[Fields], n_genes: int, n_groups: int) -> Fields:
    """From runs of genes, each of which may be packed already."""
    named: Fields = {}
    statuses, n = [], 0
    for part in parts:
        statuses.append(part.pop("status"))
        kept = answered(statuses[-1], n_groups)
        stop = n + int(np.count_nonzero(kept))
        for name, values in part.items():
            if name not in named:
                # Memory that is never written to costs nothing.
                named[name] = np.empty(kept.shape[1] * n_genes, values.dtype)
            named[name][n:stop] = values if values.ndim == 1 else values.T[kept]
        n = stop
    for values in named.values():
        values.resize(n, refcheck=False)
    return named | {"status": np.hstack(statuses)}


def unpacked(named: Fields, name: str, kept: Marks) -> Array:
    """One field as lines × genes."""
    if named[name].ndim == 2:
        return np.broadcast_to(named[name], named["status"].shape)
    values = np.empty(named["status"].shape, named[name].dtype)
    values[:] = filler(named, name)
    values.T[kept] = named[name]
    return values


def filler(named: Fields, name: str) -> Array:
    """What a packed field has for each line's pairs that have no answer."""
    usual = np.full((len(named["status"]), 1), np.nan if named[name].dtype.kind == "f" else 0, named[name].dtype)
    return named[UNANSWERED] if name == "n_perturbed" else usual
