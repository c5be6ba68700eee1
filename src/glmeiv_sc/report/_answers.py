"""What the page opens with: the answers to a lab head's four questions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._results._by_pair import by_group, pair_statuses
from .._results._table import StoredEffects
from ._targets import FDR
from ._wording import counted, in_plain_words

_MOST_LISTED = 6
#: It is cause for worry if a smaller share of the knock-downs worked.
_LEAST_SHARE_WORKING = 0.5
#: It is cause for worry if a larger share of the targets has no result of its own.
_MOST_SHARE_UNTESTED = 0.1
#: Why a pair has no estimate, or no plain one.
_REASONS = {
    "silent_gene": "the gene has no UMIs in these cells",
    "uninformative": "the gene is too rare to show a change",
    "too_few_cells": "the target has too few cells",
    "no_perturbed_cells": "no cell carries the target",
    "empty_guide": "the guides have no reads",
    "unidentified": "the guides' reads do not tell their cells apart",
    "no_controls": "there are no control cells to compare with",
    "never_alone": "the target is hardly ever without its partner",
    "too_few_replicates": "the target is in only one replicate",
    "unknown_gene": "the screen has no such gene",
    "unknown_target": "the screen has no such target",
    "not_converged": "the fit did not converge",
    "failed": "the fit failed",
}


class Answer(NamedTuple):
    question: str
    short: str
    grounds: str
    is_bad: bool = False


def _listed(names: pd.Series) -> str:
    text = ", ".join(names.head(_MOST_LISTED))
    if len(names) > _MOST_LISTED:
        text += f" and {len(names) - _MOST_LISTED:,} more"
    return text


def _in_some_group(targets: pd.DataFrame) -> str:
    return " in at least one group" if "group" in targets else ""


def knock_downs(targets: pd.DataFrame) -> Answer:
    """A target worked if it moves its own gene in the direction that most do, which is up in an activation screen."""
    question = "Did the knock-downs work?"
    tested = targets.dropna(subset="fold_change")
    if tested.empty:
        grounds = "No target was tested on a gene of its own name, or on a positive control."
        return Answer(question, short="Not known", grounds=grounds)

    is_significant = tested["adj_p_value"] <= FDR
    is_raised = tested["fold_change"] > 1
    is_activation = is_raised[is_significant].sum() > is_significant.sum() / 2
    worked = is_significant & (is_raised == is_activation)
    sentences = [
        f"targets {'raise' if is_activation else 'lower'} their own gene{_in_some_group(targets)}, at FDR {FDR:g}."
    ]
    if worked.any():
        sentences.append(f"Their median fold change is {tested['fold_change'][worked].median():.2f}.")
    if not worked.all():
        sentences.append(f"No such change was detected for {_listed(tested['name'][~worked])}.")
    if len(tested) < len(targets):
        sentences.append(f"For {len(targets) - len(tested):,} more, the target's own gene was not tested.")
    return Answer(
        question,
        short=f"{worked.sum():,} of {len(tested):,}",
        grounds=" ".join(sentences),
        is_bad=bool(worked.mean() < _LEAST_SHARE_WORKING),
    )


def controls(summary: Mapping[str, Any] | None) -> Answer:
    """`summary` is that of `tl.calibration_check`, if the check could be made."""
    question = "Are the controls calibrated?"
    if summary is None:
        grounds = "The check could not be made. The section on calibration says why."
        return Answer(question, short="Not known", grounds=grounds, is_bad=True)
    verdict = in_plain_words(summary["verdict"])
    if summary["calibrated"]:
        return Answer(question, short="Yes", grounds=verdict)
    return Answer(question, short="No", grounds=verdict, is_bad=True)


def acting(targets: pd.DataFrame) -> Answer:
    question = "Which targets did something?"
    tested = targets.dropna(subset="others_adj_p_value")
    if tested.empty:
        return Answer(question, short="Not known", grounds="No target was tested on a gene other than its own.")

    significant = tested[tested["others_adj_p_value"] <= FDR]
    if "impact" in targets:
        significant = significant.sort_values("impact", ascending=False)
    grounds = f"targets change more than their own gene{_in_some_group(targets)}, at FDR {FDR:g}"
    if len(significant):
        grounds += f": {_listed(significant['name'])}"
    grounds += "."
    if "impact" not in targets:
        grounds += " Each is judged by its best gene. A test of whole targets would also find many small changes."
    return Answer(question, short=f"{len(significant):,} of {len(tested):,}", grounds=grounds)


def differing(targets: pd.DataFrame, groupby: str) -> Answer:
    """For targets that have the test of a difference, from `tl.target_test`."""
    question = f"Which targets' effects depend on {groupby}?"
    tested = targets.dropna(subset="adj_p_difference").sort_values("p_difference", kind="stable")
    if tested.empty:
        return Answer(question, short="Not known", grounds="No target was tested in more than one group.")
    names = tested["name"][tested["adj_p_difference"] <= FDR]
    grounds = f"targets have effects that differ between the groups, at FDR {FDR:g}"
    grounds += f": {_listed(names)}." if len(names) else "."
    return Answer(question, short=f"{len(names):,} of {len(tested):,}", grounds=grounds)


def untested(targets: pd.DataFrame, effects: StoredEffects) -> Answer:
    question = "What went untested, and why?"
    has_estimate = by_group(effects, effects.has_estimate())
    n_in_part = int(np.sum(has_estimate.any(axis=0) & ~has_estimate.all(axis=0)))
    n_all = has_estimate.shape[1]
    n_pairs = pair_statuses(effects)
    n_pairs = n_pairs[n_pairs.index.isin(_REASONS) & (n_pairs > 0)]
    without_result = targets["name"][targets["n_tested"] == 0]
    sharing_vector = targets["name"][targets["status"] == "shared_vector"]

    sentences = [f"In {count:,} pairs {_REASONS[str(status)]}." for status, count in n_pairs.items()]
    if n_in_part:
        sentences.append(f"In only some of the groups, there is no estimate for {counted(n_in_part, 'pair')}.")
    if len(without_result):
        sentences.append(f"There is no result for {_listed(without_result)}.")
    if len(sharing_vector):
        sentences.append(
            f"These share a vector with another target, and cannot be distinguished from it: {_listed(sharing_vector)}."
        )
    if not sentences:
        return Answer(question, short="Nothing", grounds="Every pair has an estimate.")
    return Answer(
        question,
        short=f"{len(without_result):,} of {len(targets):,} targets, {n_pairs.sum():,} of {n_all:,} pairs",
        grounds=" ".join(sentences),
        is_bad=len(without_result) + len(sharing_vector) > _MOST_SHARE_UNTESTED * len(targets),
    )
