"""Calibrated inference: a table's errors, widened by the empirical null of its negative controls."""

from collections.abc import Iterable
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from .._messages import logger
from .._screen._library import Library
from .._screen._pairs import Pairs
from .._screen._screen import Screen
from .._types import Array, Indices, Marks
from ..model._empirical_null import Excess, Tests, fit_excess
from ..model._families import NB
from ..model._status import Status
from ._records import Fields, Outcome, Prepared
from ._table import widen

MIN_GUIDES, MAX_GUIDES, MIN_TESTS = 4, 50, 100


def require_control_guides(library: Library) -> pd.Index:
    guides = library.guides[library.is_control]
    if len(guides) < MIN_GUIDES:
        raise ValueError(
            f"`calibrate=True` needs at least {MIN_GUIDES} non-targeting guides, and the library has {len(guides)}. "
            "Name their target with `control_label=`, or leave `calibrate` off."
        )
    return guides


def control_pairs(prepared: Prepared, genes: Iterable[str]) -> Pairs:
    """The tested genes against single non-targeting guides."""
    inputs, guides = prepared.screen.inputs, require_control_guides(prepared.controls.library)
    pairs = list(product(dict.fromkeys(genes), guides[:: -(-len(guides) // MAX_GUIDES)]))
    return Pairs.resolve(pairs, inputs.modalities, inputs.library, "skip")


def _tests(screen: Screen, named: Fields, genes: Indices, n_guides: Indices, marks: Marks) -> Tests:
    """The marked pairs. `genes` and the targets' `n_guides` broadcast to the fields."""
    columns: list[Array] = [genes, n_guides, *(named[name] for name in ("z", "n_perturbed", "nb_size"))]
    genes, n_guides, z, n_cells, size = (np.broadcast_to(own, marks.shape)[marks] for own in columns)
    mean = screen.inputs.genes.totals.column_sums[genes] / screen.inputs.genes.shape[0]
    share = mean / (mean + (screen.family.dispersion or size) * (screen.family.code == NB))
    return Tests(genes, z, np.nan_to_num(share, nan=1.0), n_cells / n_guides)


class EmpiricalNull:
    """A test of control guides is widened by the other controls alone."""

    def __init__(self, nulls: Outcome, target_names: list[str]) -> None:
        """`nulls` is the fit of `control_pairs`."""
        assert isinstance(nulls.pairs, Pairs)
        self._screen, library = nulls.prepared.screen, nulls.prepared.screen.inputs.library
        groups, theirs = (
            [library.group(name) or () for name in own] for own in (target_names, nulls.pairs.target_names)
        )
        # An unknown target has the last place.
        self._n_guides = np.array([*map(len, groups), 1])
        self._kinds, self._left_out = pd.factorize(
            pd.Series([frozenset(own) & set(library.controls) for own in (*groups, ())])
        )
        places, fitted = nulls.pairs.targets, np.isin(nulls.named["status"], (Status.OK, Status.ANCHORED))
        self._controls = _tests(
            self._screen, nulls.named, nulls.pairs.genes, np.array([*map(len, theirs)])[places], fitted
        )
        self._guides = np.array([library.guide(name) for name in nulls.pairs.target_names])[places[fitted]]
        self._excess = cache(self._fit)
        median = np.median(self._excess(self._kinds[-1]).widening(self._controls))
        logger.info(f"Calibrated on {fitted.sum():,} control pairs, whose errors widen by {median:.2f} (median).")

    def _fit(self, kind: int) -> Excess:
        others = ~np.isin(self._guides, list(self._left_out[kind]))
        if others.sum() < MIN_TESTS:
            raise ValueError(
                f"`calibrate=True` needs {MIN_TESTS} negative-control pairs with an estimate, and these genes give "
                f"{others.sum()}. Test more genes, or leave `calibrate` off."
            )
        return fit_excess(self._controls.take(others), self._screen.inputs.genes.shape[1])

    def widen(self, named: Fields, genes: Indices, targets: Indices) -> None:
        """In place."""
        fitted, factors = np.isfinite(named["z"]), np.ones(named["z"].shape)
        for kind in np.unique(self._kinds[targets]):
            if (marks := fitted & (self._kinds[targets] == kind)).any():
                factors[marks] = self._excess(kind).widening(
                    _tests(self._screen, named, genes, self._n_guides[targets], marks)
                )
        widen(named, factors)
