"""Calibrated inference: a table's errors, widened by the empirical null of its negative controls."""

from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd

from .._messages import logger
from .._screen._library import Library
from .._screen._pairs import Pairs
from .._types import Array, Indices, Marks
from ..model._empirical_null import Tests, widening
from ..model._families import NB
from ..model._status import Status
from ._records import Outcome, Prepared
from ._table import widen

MIN_GUIDES, MAX_GUIDES, MIN_TESTS = 4, 50, 100
#: Pairs that are widened at a time.
_BLOCK = 2_000_000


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


def _tests(outcome: Outcome, rows: slice, marks: Marks) -> tuple[Tests, Indices]:
    """The marked pairs of some rows of the results, and their targets."""
    screen, pairs, shape = outcome.prepared.screen, outcome.pairs, outcome.named["z"].shape
    places = pairs.targets if isinstance(pairs, Pairs) else np.arange(shape[0])[:, None] // outcome.prepared.n_groups
    columns: list[Array] = [pairs.genes, places, *(outcome.named[name] for name in ("z", "n_perturbed", "nb_size"))]
    genes, targets, z, n_cells, size = (np.broadcast_to(own, shape)[rows][marks] for own in columns)
    mean = screen.inputs.genes.totals.column_sums[genes] / screen.inputs.genes.shape[0]
    share = mean / (mean + (screen.family.dispersion or size) * (screen.family.code == NB))
    n_guides = np.array([len(screen.inputs.library.group(name) or ()) for name in pairs.target_names], int)
    return Tests(genes, z, np.nan_to_num(share, nan=1.0), n_cells / n_guides[targets]), targets


def calibrate(outcome: Outcome, nulls: Outcome) -> None:
    """Widen in place, by the fit of `control_pairs`. A test of control guides is widened by the others alone."""
    library, named = outcome.prepared.screen.inputs.library, outcome.named
    controls, guides = _tests(nulls, slice(None), np.isin(nulls.named["status"], (Status.OK, Status.ANCHORED)))
    columns = np.array([library.guide(name) for name in nulls.pairs.target_names])[guides]
    own = [frozenset(library.group(name) or ()).intersection(library.controls) for name in outcome.pairs.target_names]
    kinds, left_out = pd.factorize(pd.Series(own, dtype=object))
    step = max(_BLOCK * len(named["z"]) // max(named["z"].size, 1), 1)
    for rows in (slice(start, start + step) for start in range(0, len(named["z"]), step)):
        fitted = np.isfinite(named["z"][rows])
        (tests, targets), found, factors = _tests(outcome, rows, fitted), np.ones(fitted.sum()), np.ones(fitted.shape)
        for kind in np.unique(kinds[targets]):
            others, chosen = ~np.isin(columns, list(left_out[kind])), kinds[targets] == kind
            if others.sum() < MIN_TESTS:
                raise ValueError(
                    f"`calibrate=True` needs {MIN_TESTS} negative-control pairs with an estimate, and these genes give "
                    f"{others.sum()}. Test more genes, or leave `calibrate` off."
                )
            found[chosen] = widening(controls.take(others), tests.take(chosen))
        if len(found):
            logger.info(
                f"Calibrated on {len(guides):,} control pairs: errors widen by {np.median(found):.2f} (median)."
            )
        factors[fitted] = found
        widen({name: values[rows] for name, values in named.items()}, factors)
