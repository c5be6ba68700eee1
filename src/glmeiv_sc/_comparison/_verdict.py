"""What the control guides say of a fit: the figures, whether they pass, and the sentences that report it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import some
from .._statistics import _rules as rules
from .._statistics._significance import adjust, p_values
from .._types import Array, Floats, Marks


class Verdict(NamedTuple):
    #: None if there are too few control guides to tell.
    calibrated: bool | None
    text: str
    #: A row for each control guide that was tested: `grna`, `n_cells`, `n_discoveries`, `max_abs_z` and `suspect`.
    guides: pd.DataFrame
    #: The guides whose cells are no controls.
    set_aside: list[str]
    is_widened: bool


class Coverage(NamedTuple):
    """The share of some control pairs' intervals that include no change."""

    share: float
    error: float
    n_pairs: int

    @classmethod
    def of(cls, is_covered: Marks, guide: Array, alpha: float) -> "Coverage":
        """The error allows for the pairs of one guide moving together."""
        between_guides = pd.Series(is_covered).groupby(guide).mean().sem()
        binomial = np.sqrt(alpha * (1 - alpha) / len(is_covered))
        return cls(float(is_covered.mean()), float(np.fmax(binomial, between_guides)), len(is_covered))

    def falls_short(self, alpha: float) -> bool:
        return 1 - alpha - self.share > max(0.01, 2.5 * self.error)


def coverages(is_covered: Marks, guide: Array, is_rare: Marks, alpha: float) -> dict[str, Coverage]:
    """Of the `common` and the `rare` genes. Intervals on few counts are cautious, and would hide a shortfall."""
    is_rare = is_rare & ~is_rare.all()
    kinds = {"common": ~is_rare, "rare": is_rare}
    return {kind: Coverage.of(is_covered[own], guide[own], alpha) for kind, own in kinds.items() if own.any()}


def failures(covered: dict[str, Coverage], z: Floats, alpha: float) -> list[str]:
    """Each figure of some control pairs that is not what no effect would give."""
    found = [
        f"their {1 - alpha:.0%} intervals include no change in only {own.share:.1%} of {own.n_pairs:,} pairs"
        + (" of rare genes" if kind == "rare" else "")
        for kind, own in covered.items()
        if own.falls_short(alpha)
    ]
    if n_found := np.count_nonzero(adjust(p_values(z, "two-sided")) < rules.CONTROL_FDR):
        found.append(f"{n_found:,} of their {len(z):,} pairs are discoveries at FDR {rules.CONTROL_FDR:g}")
    return found


def guide_table(names: list[str], sizes: Floats, z: Floats, is_suspect: Marks) -> pd.DataFrame:
    """`z` is guides × their pairs."""
    is_found = adjust(p_values(z, "two-sided")) < 0.05
    columns = {
        "grna": np.array(names, object),
        "n_cells": sizes,
        "n_discoveries": is_found.sum(axis=1),
        "max_abs_z": np.fmax.reduce(np.abs(z), axis=1, initial=np.nan),
        "suspect": is_suspect,
    }
    return pd.DataFrame(columns)


def of_suspects(guides: pd.DataFrame, are_set_aside: bool) -> str:
    suspects = guides[guides["suspect"]].sort_values("max_abs_z", ascending=False)
    if suspects.empty:
        return ""
    names, size = some(suspects["grna"]), f"|z| up to {suspects['max_abs_z'].max():.1f}"
    if are_set_aside:
        return f"Set aside {names}, for behaving like a perturbation ({size})."
    return f"Among the controls, {names} would pass for a perturbation ({size})."
