"""What the page opens with: a lab head's four questions, and the table of targets."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from mudata import MuData

from .. import get, pl
from .._results._table import StoredEffects, line_names
from .._statistics._significance import adjust
from . import _html as html

FDR = 0.05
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
    "not_converged": "the fit did not settle",
    "failed": "the fit failed",
}


class Answer(NamedTuple):
    question: str
    short: str
    grounds: str
    is_bad: bool = False


def target_table(mdata: MuData, effects: StoredEffects) -> pd.DataFrame:
    """Without `tl.target_test`, a target is judged by its best gene alone."""
    table = get.targets(mdata, effects.key, fdr=FDR)
    table["name"] = line_names(table.assign(target=[effects.symbols.get(name, name) for name in table["target"]]))
    table["acts"] = table["impact_adj_p_value"] if "impact" in table else adjust(effects.best_p_values())
    return table.sort_values(
        ["acts", *["impact"] * ("impact" in table)], ascending=[True, False][: 1 + ("impact" in table)]
    )


def _listed(names: pd.Series, most: int = 6) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def knock_downs(table: pd.DataFrame) -> Answer:
    question, own = "Did the knock-downs work?", table.dropna(subset="fold_change")
    if own.empty:
        return Answer(
            question, "Not known", "No target was tested on a gene of its own name, or on a positive control."
        )
    is_found = own["adj_p_value"] <= FDR
    is_up = (own["fold_change"][is_found] > 1).sum() > is_found.sum() / 2
    worked = is_found & ((own["fold_change"] > 1) == is_up)
    text = f"targets {'raise' if is_up else 'lower'} their own gene, at FDR {FDR:g}."
    text += f" Their median fold change is {own['fold_change'][worked].median():.2f}." * bool(worked.any())
    text += f" Not seen for {_listed(own['name'][~worked])}." * (not worked.all())
    text += f" The own gene of {len(table) - len(own):,} more was not tested." * (len(own) < len(table))
    return Answer(question, f"{worked.sum():,} of {len(own):,}", text, bool(worked.mean() < 0.5))


def controls(summary: Mapping[str, Any] | None) -> Answer:
    question = "Are the controls calibrated?"
    if summary is None:
        return Answer(question, "Not known", "The check could not be made. The section on calibration says why.", True)
    return Answer(question, "Yes" if summary["calibrated"] else "No", summary["verdict"], not summary["calibrated"])


def acting(table: pd.DataFrame) -> Answer:
    question, tested = "Which targets did something?", table.dropna(subset="acts")
    if tested.empty:
        return Answer(question, "Not known", "No target was tested on a gene other than its own.")
    found = tested[tested["acts"] <= FDR]
    found = found.sort_values("impact", ascending=False) if "impact" in found else found
    text = f"targets change more than their own gene, at FDR {FDR:g}" + f": {_listed(found['name'])}" * bool(len(found))
    hint = " Each is judged by its best gene. `glmeiv-sc targets` or `gs.tl.target_test` also finds many small changes."
    return Answer(question, f"{len(found):,} of {len(tested):,}", f"{text}.{hint * ('impact' not in table)}")


def untested(table: pd.DataFrame, effects: StoredEffects) -> Answer:
    counts, lacking = effects.statuses(), table[table["n_tested"] == 0]
    counts = counts[counts.index.isin(_REASONS) & (counts > 0)]
    parts = [f"In {n:,} pairs {_REASONS[str(status)]}." for status, n in counts.items()]
    parts += [f"No result at all for {_listed(lacking['name'])}."] * bool(len(lacking))
    if len(joined := table["name"][table["status"] == "shared_vector"]):
        parts.append(f"Sharing a vector with another target, and so not told from it: {_listed(joined)}.")
    short = f"{len(lacking):,} of {len(table):,} targets, {counts.sum():,} of {len(effects):,} pairs"
    is_bad = len(lacking) + len(joined) > 0.1 * len(table)
    return Answer(
        "What went untested, and why?",
        short if parts else "Nothing",
        " ".join(parts) or "Every pair has an estimate.",
        is_bad,
    )


def p_text(p: float) -> str:
    return f"{p:.2g}" if p else "< 1e-300"


def targets(mdata: MuData, key: str, table: pd.DataFrame) -> Iterator[str]:
    columns = {"name": "Target", "n_grnas": "Guides", "n_cells": "Cells", "fold_change": "Own gene, fold change"}
    columns |= {"adj_p_value": "Own gene, adjusted p", "impact": "Impact", "acts": "Other genes, adjusted p"}
    columns |= {"n_up": "Genes up", "n_down": "Genes down", "status": "Status"}
    columns |= {"shares_vector_with": "On a vector with", "often_with": "Often with"}
    kept = [name for name in columns if name in table and (table[name].notna() & (table[name] != "")).any()]
    formats = {"fold_change": "{:.2f}".format, "impact": "{:.2g}".format, "adj_p_value": p_text, "acts": p_text}
    formats |= dict.fromkeys(("n_cells", "n_up", "n_down"), "{:,}".format)
    yield html.live_table(table[kept].rename(columns=columns), {columns[name]: own for name, own in formats.items()})
    if "impact" in table and np.isfinite(table["impact"]).any():
        yield html.row([html.figure(partial(pl.target_test, mdata, key), "Each target's impact", 5.4, 3.9)])
