"""What a stored fit says of some pairs: whether it tested them, and at which p-value they would be discoveries.

Benjamini-Hochberg makes R discoveries among the n tests of a family by taking every p-value up to fdr × R / n. A pair
with the weight w gets w times that. A family without a discovery has the threshold that a first one would need.
"""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._estimator._adjustment import OTHER_GENES, OWN_GENES, UNTYPED, families_of
from .._results._table import StoredEffects
from .._screen._pairs import UNKNOWN, Pairs, find_genes
from .._statistics._status import Status
from .._types import Floats, Indices

#: The position of a pair that the fit does not have.
_ABSENT = -1


def positions_in_fit(effects: StoredEffects, rna: AnnData, pairs: Pairs, n_groups: int) -> Indices:
    """Pairs × groups: where each is in the fit's columns. A gene is found whether it goes by name or by id."""
    genes = effects.names("gene")
    # The extra last elements are what an unknown gene or target finds.
    place_of_column = np.full(rna.n_vars + 1, _ABSENT)
    place_of_column[find_genes(rna, genes, strict=False)] = np.arange(len(genes))
    place_of_column[UNKNOWN] = _ABSENT
    place_of_target = np.append(pd.Index(effects.names("target")[::n_groups]).get_indexer(pairs.target_names), _ABSENT)

    gene = place_of_column[pairs.genes, None]
    target = place_of_target[pairs.targets, None]
    in_grid = (target * n_groups + np.arange(n_groups)) * len(genes) + gene
    in_grid = np.where((gene == _ABSENT) | (target == _ABSENT), _ABSENT, in_grid)
    if effects.matrices:
        return in_grid
    listed, first_rows = np.unique(effects.places.line * len(genes) + effects.places.gene, return_index=True)
    found = pd.Index(listed).get_indexer(in_grid.ravel())
    return np.append(first_rows, _ABSENT)[found].reshape(in_grid.shape)


def with_statuses_of_fit(effects: StoredEffects, positions: Indices, status: Indices) -> Indices:
    """`status`, but with the fit's own reason for each pair that it has and did not test."""
    is_untested = (positions != _ABSENT) & np.isnan(effects.column("z")[positions])
    reasons = effects.column("status")[positions[is_untested]]
    status = status.copy()
    status[is_untested] = reasons if effects.matrices else [Status[label.upper()] for label in reasons]
    return status


def _families(effects: StoredEffects) -> tuple[Indices, pd.Index]:
    """Each of the fit's pairs' family, and the families' names. Earlier releases had one family."""
    if effects.has("is_own_gene"):
        return (effects.column("is_own_gene") == 1).astype(np.int8), pd.Index([OTHER_GENES, OWN_GENES])
    if effects.has("adj_family"):
        codes, names = pd.factorize(effects.column("adj_family"))
        return codes, pd.Index(names)
    return np.zeros(len(effects), np.int8), pd.Index([UNTYPED])


def thresholds_reached(effects: StoredEffects, pairs: Pairs, positions: Indices, fdr: float) -> Floats:
    """Pairs × groups. A pair that the fit lacks joins the family of its `type`, or else the largest."""
    families, names = _families(effects)
    adjusted = effects.column("adj_p_value")
    n_tests = np.bincount(families[np.isfinite(adjusted)], minlength=len(names))
    n_discoveries = np.bincount(families[adjusted <= fdr], minlength=len(names))
    of_families = fdr * np.maximum(n_discoveries, 1) / np.maximum(n_tests, 1)

    by_type = names.get_indexer(families_of(pairs.table))
    joined = np.where(by_type < 0, n_tests.argmax(), by_type)
    is_in_fit = positions != _ABSENT
    thresholds = of_families[np.where(is_in_fit, families[positions], joined[:, None])]
    if effects.has("adj_weight"):
        weights = effects.column("adj_weight")[positions]
        thresholds *= np.where(is_in_fit & np.isfinite(weights), weights, 1)
    # No weight makes a discovery of a p-value above the FDR itself.
    return np.minimum(thresholds, fdr)
