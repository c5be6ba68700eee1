"""What the control guides say of a fit: the figures, whether they pass, and the sentences that report it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import some
from .._statistics import _rules as rules
from .._statistics._significance import adjust, p_values
from .._types import Array, Floats, Marks

#: A coverage falls short if it is this far below its level, and also this many standard errors.
_LEAST_SHORTFALL = 0.01
_SHORTFALL_ERRORS = 2.5
#: The table counts each guide's discoveries at this false discovery rate.
_TABLE_FDR = 0.05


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
        error = float(np.fmax(binomial, between_guides))
        return cls(share=float(is_covered.mean()), error=error, n_pairs=len(is_covered))

    def falls_short(self, alpha: float) -> bool:
        return 1 - alpha - self.share > max(_LEAST_SHORTFALL, _SHORTFALL_ERRORS * self.error)


def coverages(is_covered: Marks, guide: Array, is_rare: Marks, alpha: float) -> dict[str, Coverage]:
    """The `common` and `rare` genes apart, since intervals on few counts are cautious and would hide a shortfall."""
    if is_rare.all():
        return {"common": Coverage.of(is_covered, guide, alpha)} if len(is_covered) else {}
    kinds = {"common": ~is_rare, "rare": is_rare}
    return {kind: Coverage.of(is_covered[pairs], guide[pairs], alpha) for kind, pairs in kinds.items() if pairs.any()}


def are_discoveries(z: Floats, fdr: float) -> Marks:
    return adjust(p_values(z, "two-sided")) < fdr


def failures(covered: dict[str, Coverage], z: Floats, alpha: float) -> list[str]:
    """A clause for each figure of some control pairs that is not what no effect would give."""
    clauses = []
    for kind, coverage in covered.items():
        if coverage.falls_short(alpha):
            pairs = "pairs of rare genes" if kind == "rare" else "pairs"
            clauses.append(
                f"their {1 - alpha:.0%} intervals include no change in only {coverage.share:.1%} of "
                f"{coverage.n_pairs:,} {pairs}"
            )
    if n_discoveries := np.count_nonzero(are_discoveries(z, rules.CONTROL_FDR)):
        clauses.append(f"{n_discoveries:,} of their {len(z):,} pairs are discoveries at FDR {rules.CONTROL_FDR:g}")
    return clauses


def guide_table(names: list[str], sizes: Floats, z: Floats, is_suspect: Marks) -> pd.DataFrame:
    """The `guides` of a verdict. `z` is guides × their pairs."""
    columns = {
        "grna": np.array(names, object),
        "n_cells": sizes,
        "n_discoveries": are_discoveries(z, _TABLE_FDR).sum(axis=1),
        "max_abs_z": np.fmax.reduce(np.abs(z), axis=1, initial=np.nan),
        "suspect": is_suspect,
    }
    return pd.DataFrame(columns)


def of_suspects(guides: pd.DataFrame, are_set_aside: bool) -> str:
    """The sentence that names the suspect guides, if there are any."""
    suspects = guides[guides["suspect"]].sort_values("max_abs_z", ascending=False)
    if suspects.empty:
        return ""
    names = some(suspects["grna"])
    size = f"|z| up to {suspects['max_abs_z'].max():.1f}"
    if are_set_aside:
        return f"Set aside {names}, for behaving like a perturbation ({size})."
    return f"Among the controls, {names} would pass for a perturbation ({size})."
