"""Which targets, genes and phenotypes a heatmap shows, and the order that makes similar ones neighbours."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mudata import MuData
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from .._results._migrate import tool_of
from .._results._stale import changes, say_stale
from .._types import Array, Floats, Indices, Marks

#: Up to this many targets are all shown, beside genes that are few enough to be named too.
FEW_TARGETS = 60
_FEW_GENES = 50
_MANY_GENES = 400
#: Targets that change too few genes are left out only if at least this many targets remain.
_FEWEST_TARGETS = 10
#: Beyond this a z-score says only that the effect is real, and must not decide the clusters alone.
_STRONG_Z = 8.0
#: No one z-score counts for more than this in the choice of what to show.
_OVERWHELMING_Z = 3 * _STRONG_Z
#: The best order of a tree's leaves takes too long to find for more leaves than this.
_MOST_ORDERED = 500


class Side(NamedTuple):
    """The rows, or the columns, of a heatmap."""

    #: Their places in the whole matrix, in the order in which they are shown.
    places: Indices
    #: Where there is no room for every name, the strongest are named.
    strength: Floats


@dataclass(frozen=True)
class Clustering:
    rows: Side
    columns: Side
    #: The rows' linkage matrix. Fewer than three rows have none.
    tree: Floats | None

    def of(self, matrix: Array) -> Array:
        """The entries that are shown, in their order."""
        return matrix[np.ix_(self.rows.places, self.columns.places)]


def cluster_effects(
    z: Floats,
    is_discovery: Marks,
    *,
    targets: Indices | None,
    genes: Indices | None,
    n_genes: int | None,
    similarity: Floats | None,
) -> Clustering:
    """Of targets × genes. Those that are not given are chosen by their discoveries.

    The targets' tree comes from their `similarity` if that is known, and otherwise from the z-scores that are shown.
    """
    has_too_many = targets is None and len(z) > FEW_TARGETS
    if targets is None:
        targets = np.arange(len(z))
    if genes is None:
        genes = _most_changed_genes(z, is_discovery, targets, n_genes)
    if has_too_many:
        targets = _acting_targets(is_discovery[:, genes])
    profiles = np.clip(np.nan_to_num(z[np.ix_(targets, genes)]), -_STRONG_Z, _STRONG_Z)
    if similarity is None:
        return _ordered(profiles, targets, genes, _profile_tree(profiles))
    return _ordered(profiles, targets, genes, _similarity_tree(similarity[np.ix_(targets, targets)]))


def cluster_phenotypes(z: Floats, n_top: int) -> Clustering:
    """Of targets × phenotypes, the `n_top` of each with the largest Σz²."""
    z = np.clip(np.nan_to_num(z), -_OVERWHELMING_Z, _OVERWHELMING_Z)
    targets = np.sort(_largest((z**2).sum(axis=1), n_top))
    phenotypes = np.sort(_largest((z**2).sum(axis=0), n_top))
    profiles = z[np.ix_(targets, phenotypes)]
    return _ordered(profiles, targets, phenotypes, _profile_tree(profiles))


def cluster_similarity(similarity: Floats, targets: Indices | None, n_targets: int) -> Clustering:
    """Of targets × targets. Unless they are given, the `n_targets` that are most like another are shown."""
    nearest = np.nan_to_num(similarity - np.eye(len(similarity))).max(axis=1)
    has_no_estimates = np.isnan(similarity.diagonal())
    nearest[has_no_estimates] -= 1
    if targets is None:
        targets = np.sort(_largest(nearest, min(n_targets, int(np.count_nonzero(nearest >= 0)))))
    tree = _similarity_tree(similarity[np.ix_(targets, targets)])
    targets = targets[leaf_order(tree, len(targets))]
    side = Side(places=targets, strength=nearest[targets])
    return Clustering(rows=side, columns=side, tree=tree)


def stored_similarity(mdata: MuData, fit_key: str) -> Floats | None:
    """The result of `tl.target_similarity` on a fit, unless there is none or it is stale."""
    for key, entry in mdata.uns.items():
        if tool_of(entry) != "tl.target_similarity" or entry["params"]["fit"] != fit_key:
            continue
        changed = changes(mdata, entry)
        if not changed:
            return np.asarray(entry["similarity"])
        say_stale(key, changed, "tl.target_similarity")
    return None


def leaf_order(tree: Floats | None, n_leaves: int) -> Indices:
    return np.arange(n_leaves) if tree is None else hierarchy.leaves_list(tree)


def _largest(values: Floats, n: int) -> Indices:
    return np.argsort(-values, kind="stable")[:n]


def _most_changed_genes(z: Floats, is_discovery: Marks, targets: Indices, n_genes: int | None) -> Indices:
    """Genes are ranked by Σz² over their discoveries or, if hardly any gene has one, over all their pairs."""
    rows, genes = np.nonzero(is_discovery[targets])
    sizes = np.minimum(np.abs(z[targets[rows], genes]), _OVERWHELMING_Z)
    evidence: Array = np.bincount(genes, weights=sizes**2, minlength=z.shape[1])
    if np.count_nonzero(evidence) < 2:
        # The 1 keeps every gene in the ranking.
        evidence = np.nansum(z[targets] ** 2, axis=0) + 1
    if not n_genes:
        n_genes = _FEW_GENES if len(targets) <= FEW_TARGETS else _MANY_GENES
    return _largest(evidence, min(n_genes, int(np.count_nonzero(evidence))))


def _acting_targets(is_discovery: Marks) -> Indices:
    """The targets that change two of the genes or, if those are too few, one; or else all targets."""
    n_changed = is_discovery.sum(axis=1)
    # One changed gene is usually the target's own, which says nothing of its likeness to others.
    for fewest_genes in (2, 1):
        targets = np.flatnonzero(n_changed >= fewest_genes)
        if len(targets) >= _FEWEST_TARGETS:
            return targets
    return np.arange(len(is_discovery))


def _ordered(profiles: Floats, rows: Indices, columns: Indices, tree: Floats | None) -> Clustering:
    """Orders the rows by their tree, and the columns by a tree of their own. The strength of each is its Σz²."""
    row_order = leaf_order(tree, len(rows))
    column_order = leaf_order(_profile_tree(profiles.T), len(columns))
    squares = profiles[np.ix_(row_order, column_order)] ** 2
    return Clustering(
        rows=Side(places=rows[row_order], strength=squares.sum(axis=1)),
        columns=Side(places=columns[column_order], strength=squares.sum(axis=0)),
        tree=tree,
    )


def _profile_tree(profiles: Floats) -> Floats | None:
    """Ward's tree of z / √(Σz² + m), for rows of m z-scores.

    Rows that point the same way become neighbours, whatever their strength. The m keeps rows of mere noise near the
    origin, and so together.
    """
    n_rows, n_columns = profiles.shape
    if n_rows <= 2:
        return None
    directions = profiles / np.sqrt((profiles**2).sum(axis=1, keepdims=True) + n_columns)
    return hierarchy.linkage(directions, "ward", optimal_ordering=n_rows <= _MOST_ORDERED)


def _similarity_tree(similarity: Floats) -> Floats | None:
    """Average linkage on 1 − similarity. An unknown similarity counts as 0."""
    if len(similarity) <= 2:
        return None
    distances = squareform(1 - np.nan_to_num(similarity.astype(float)), checks=False)
    return hierarchy.linkage(distances, "average", optimal_ordering=len(similarity) <= _MOST_ORDERED)
