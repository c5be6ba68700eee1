"""Finding a non-targeting guide that behaves like a perturbation."""

import numpy as np
import pandas as pd

from ..model._significance import adjust

#: A guide is suspect with one p-value that would be a 1% event among all the tests, or with this many discoveries.
_FAMILY_ERROR, _FDR, _MIN_DISCOVERIES = 0.01, 0.05, 3


def judge_guides(table: pd.DataFrame) -> pd.DataFrame:
    """A row per guide, from the effects of each control guide against the other controls."""
    size = table["z"].abs()
    # A guide with a real effect is among the others' controls, and shows in them as a weaker, opposite one.
    own = size >= 0.6 * size.groupby(table["gene"]).transform("max")
    found = own & (adjust(table["p_value"].to_numpy()) < _FDR)
    certain = own & (table["p_value"] * table["p_value"].count() < _FAMILY_ERROR)
    guides = table.assign(size=size, found=found, certain=certain).groupby("target", sort=False)
    summary = guides.agg(n_cells=("n_perturbed", "median"), n_discoveries=("found", "sum"), max_abs_z=("size", "max"))
    suspect = guides["certain"].any() | (summary["n_discoveries"] >= _MIN_DISCOVERIES)
    return summary.assign(n_cells=np.round(summary["n_cells"]), suspect=suspect).rename_axis("grna").reset_index()
