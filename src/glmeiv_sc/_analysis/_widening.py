"""Calibrated inference: a table's errors, widened by the empirical null of its negative controls."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._messages import logger
from .._screen._inputs import Inputs
from .._screen._library import Library
from .._screen._pairs import find_genes
from ..model._empirical_null import Tests, widening

MIN_GUIDES, MAX_GUIDES, MIN_TESTS = 4, 50, 100


def require_control_guides(library: Library) -> pd.Index:
    guides = library.guides[library.is_control]
    if len(guides) < MIN_GUIDES:
        raise ValueError(
            f"`calibrate=True` needs at least {MIN_GUIDES} non-targeting guides, and the library has {len(guides)}. "
            "Name their target with `control_label=`, or leave `calibrate` off."
        )
    return guides


def control_pairs(library: Library, genes: Iterable[str]) -> pd.DataFrame:
    """The tested genes against single non-targeting guides."""
    guides = require_control_guides(library)
    chosen = guides[:: -(-len(guides) // MAX_GUIDES)]
    return pd.MultiIndex.from_product([list(dict.fromkeys(genes)), chosen], names=["gene", "target"]).to_frame(
        index=False
    )


def _tests(table: pd.DataFrame, inputs: Inputs) -> Tests:
    codes, names = pd.factorize(table["gene"])
    genes = find_genes(inputs.modalities.rna, names)[codes]
    mean = inputs.genes.totals.column_sums[genes] / inputs.genes.shape[0]
    sizes = {name: len(inputs.library.group(name) or ()) for name in table["target"].unique()}
    share = np.nan_to_num(mean / (mean + table["nb_size"].to_numpy()), nan=1.0)
    return Tests(
        genes, table["z"].to_numpy(), share, (table["n_perturbed"] / table["target"].map(sizes)).to_numpy(float)
    )


def _own_controls(library: Library, target: str) -> frozenset[str]:
    return frozenset(library.guides[[g for g in library.group(target) or () if library.is_control[g]]])


class EmpiricalNull:
    def __init__(self, nulls: pd.DataFrame, inputs: Inputs) -> None:
        """`nulls` is the table of `control_pairs`."""
        self._nulls, self._inputs = nulls[nulls["status"].isin(["ok", "anchored"])], inputs
        self._controls = _tests(self._nulls, inputs)

    def factors(self, results: pd.DataFrame) -> np.ndarray:
        """Each pair's widening. A pair that tests control guides is widened by the other controls alone."""
        fitted = results["z"].notna().to_numpy()
        tests, targets = _tests(results[fitted], self._inputs), results["target"][fitted]
        groups: dict[frozenset[str], list[str]] = {}
        for target in targets.unique():
            groups.setdefault(_own_controls(self._inputs.library, target), []).append(target)
        found = np.ones(len(targets))
        for left_out, names in groups.items():
            others, rows = ~self._nulls["target"].isin(left_out).to_numpy(), targets.isin(names).to_numpy()
            if others.sum() < MIN_TESTS:
                raise ValueError(
                    f"`calibrate=True` needs {MIN_TESTS} negative-control pairs with an estimate, and these genes give "
                    f"{others.sum()}. Test more genes, or leave `calibrate` off."
                )
            found[rows] = widening(self._controls.take(others), tests.take(rows))
        if len(found):
            median = np.median(found)
            logger.info(f"Calibrated on {len(self._nulls):,} control pairs: errors widen by {median:.2f} (median).")
        result = np.ones(len(results))
        result[fitted] = found
        return result
