"""The long table of a fit's coefficients, with their Wald intervals and tests."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from .._types import Floats


def _with_pi_as_a_share(table: pd.DataFrame) -> pd.DataFrame:
    """π is fitted as a logit. Its interval is mapped back, and by the delta method its error is multiplied by π(1 − π).

    It gets no p-value, since that would be a test of π = ½.
    """
    is_pi = table["term"] == "logit_pi"
    on_logit_scale = ["estimate", "ci_low", "ci_high"]
    table.loc[is_pi, on_logit_scale] = expit(table.loc[is_pi, on_logit_scale])
    pi = table.loc[is_pi, "estimate"]
    table.loc[is_pi, "std_error"] *= pi * (1 - pi)
    table.loc[is_pi, "p_value"] = np.nan
    table.loc[is_pi, "term"] = "pi"
    return table


def wald_table(pairs: pd.DataFrame, terms: list[str], estimates: Floats, errors: Floats, alpha: float) -> pd.DataFrame:
    """A row for each pair and term, from estimates and errors that are pairs × terms.

    The interval is estimate ± z × error, where z is the normal quantile at 1 − α/2. The test is two-sided.
    """
    estimate = np.ravel(estimates)
    error = np.ravel(errors)
    half_width = stats.norm.isf(alpha / 2) * error
    table = pairs.loc[pairs.index.repeat(len(terms))].reset_index(drop=True)
    table = table.assign(
        term=terms * len(pairs),
        estimate=estimate,
        std_error=error,
        ci_low=estimate - half_width,
        ci_high=estimate + half_width,
        p_value=2 * stats.norm.sf(np.abs(estimate / error)),
    )
    return _with_pi_as_a_share(table)
