"""The fields of every target against every gene, with room only for the pairs that have an answer.

`status` stays lines × genes, and so does a field that is the same along a line, with one column. A packed field is a
vector: its values for the `answered` pairs, gene by gene.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from .._statistics import _rules as rules
from .._statistics._status import has_estimate
from .._types import Array, Fields, Floats, Indices, Marks

#: The `n_perturbed` of a line's pairs that have no answer.
UNANSWERED = "n_perturbed_unanswered"
#: Fields are packed if that may leave out this share of the pairs, and this many.
_WORTH_IT = 0.25
_MANY = 1_000_000
#: So many genes are unpacked together, which stay in the processor's cache.
_GENES_AT_A_TIME = 64


def n_left_out(detected: Floats, n_lines: int, control_share: float) -> int:
    """About how many pairs packing would leave out, or 0 if that is not worth it.

    `detected` is each gene's number of cells with a UMI. A pair has no answer if its target has none of those cells,
    and either expects next to none or has controls without any. Each has a Poisson chance.
    """
    in_target = detected * (1 - control_share if control_share < 1 else 1) / max(n_lines, 1)
    says_nothing = np.where(in_target < rules.NEXT_TO_NONE, 1, np.exp(-detected * control_share))
    n_unanswered = int((np.exp(-in_target) * says_nothing).sum() * n_lines)
    return n_unanswered if n_unanswered > max(_WORTH_IT * len(detected) * n_lines, _MANY) else 0


def answered(status: Array, n_groups: int) -> Marks:
    """Marks the kept pairs, as genes × lines. A pair's groups go together, since they share `p_difference`."""
    has_answer = has_estimate(status.T)
    if n_groups == 1:
        return has_answer
    in_any_group = has_answer.reshape(len(has_answer), -1, n_groups).any(axis=2)
    return in_any_group.repeat(n_groups, axis=1)


def side_by_side(runs: Iterable[Fields], n_genes: int) -> Fields:
    """Join the fields of consecutive runs of genes, with nothing packed."""
    fields: Fields = {}
    start = 0
    for run in runs:
        for name, values in run.items():
            n_lines, n_in_run = values.shape
            if name not in fields:
                fields[name] = np.empty((n_lines, n_genes), values.dtype)
            fields[name][:, start : start + n_in_run] = values
        start += n_in_run
    return fields


def pack(runs: Iterable[Fields], n_genes: int, n_groups: int) -> Fields:
    """Join and pack the fields of consecutive runs of genes, each of which may be packed already."""
    fields: Fields = {}
    statuses = []
    n_packed = 0
    for run in runs:
        status = run.pop("status")
        statuses.append(status)
        places = np.flatnonzero(answered(status, n_groups))
        stop = n_packed + len(places)
        for name, values in run.items():
            if name not in fields:
                # Memory that is never written to costs nothing.
                fields[name] = np.empty(len(status) * n_genes, values.dtype)
            if values.ndim == 1:
                fields[name][n_packed:stop] = values
            else:
                # With any other mode, the values would go through a buffer.
                values.T.take(places, out=fields[name][n_packed:stop], mode="clip")
        n_packed = stop
    for values in fields.values():
        values.resize(n_packed, refcheck=False)
    return fields | {"status": np.hstack(statuses)}


class Packing:
    """Where the pairs of a result are in its packed fields."""

    def __init__(self, status: Array, n_groups: int) -> None:
        #: Genes × lines.
        self.is_kept = answered(status, n_groups)
        self._starts = np.cumsum(np.r_[0, np.count_nonzero(self.is_kept, axis=1)])

    def unpacked(self, stored: Array, elsewhere: Array, genes: Indices) -> Array:
        """A packed field as lines × these genes. `elsewhere` is its `filler`."""
        values = np.empty((self.is_kept.shape[1], len(genes)), stored.dtype)
        for start in range(0, len(genes), _GENES_AT_A_TIME):
            few = genes[start : start + _GENES_AT_A_TIME]
            by_gene = elsewhere.T.repeat(len(few), axis=0)
            by_gene[self.is_kept[few]] = np.concatenate([stored[self._starts[k] : self._starts[k + 1]] for k in few])
            values[:, start : start + len(few)] = by_gene.T
        return values

    @cached_property
    def _ranks(self) -> Indices:
        """Genes × lines: how many of the gene's pairs are kept, up to this one."""
        return np.cumsum(self.is_kept, axis=1, dtype=np.min_scalar_type(self.is_kept.shape[1]))

    def places(self, lines: Indices, genes: Indices) -> Indices:
        """Of pairs that are kept."""
        return self._starts[genes] + self._ranks[genes, lines] - 1


def filler(fields: Fields, name: str) -> Array:
    """What a packed field has for each line's pairs that have no answer, as one column."""
    if name == "n_perturbed":
        return fields[UNANSWERED]
    dtype = fields[name].dtype
    return np.full((len(fields["status"]), 1), np.nan if dtype.kind == "f" else 0, dtype)
