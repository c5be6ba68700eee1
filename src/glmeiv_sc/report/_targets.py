"""The page's table of targets, which has one row for each, whether or not the fit has groups."""

import pandas as pd
from mudata import MuData

from .. import get
from .._results._table import StoredEffects
from .._statistics._significance import adjust

FDR = 0.05


def target_table(mdata: MuData, effects: StoredEffects) -> pd.DataFrame:
    """`get.targets`, with each target's `name` and its adjusted p-value on the other genes, by which it is sorted.

    Without `tl.target_test`, a target is judged by its best gene alone.
    """
    targets = get.targets(mdata, effects.key, fdr=FDR)
    targets["name"] = [effects.symbols.get(name, name) for name in targets["target"]]
    if "impact" in targets:
        targets["others_p_value"] = targets["impact_p_value"]
        targets["others_adj_p_value"] = targets["impact_adj_p_value"]
    else:
        targets["others_p_value"] = effects.best_p_values()
        targets["others_adj_p_value"] = adjust(targets["others_p_value"].to_numpy())
    if "group" in targets:
        targets = _over_groups(targets)
    return _strongest_first(targets)


def _strongest_first(rows: pd.DataFrame) -> pd.DataFrame:
    if "impact" in rows:
        return rows.sort_values(["others_adj_p_value", "impact"], ascending=[True, False])
    return rows.sort_values("others_adj_p_value")


def _over_groups(lines: pd.DataFrame) -> pd.DataFrame:
    """A target's row is that of its strongest group, with the cells of all, and its own gene where that is clearest.

    Its p-value on the other genes is its smallest times its number of tested groups, adjusted over the targets. The
    smallest of the groups' adjusted p-values would give a target without effects a chance in each group.
    """
    by_target = lines.groupby("target")
    by_strength = _strongest_first(lines.sort_values("n_tested", ascending=False))
    targets = by_strength.drop_duplicates("target").set_index("target")
    clearest = lines.sort_values("adj_p_value").drop_duplicates("target").set_index("target")
    targets[["fold_change", "adj_p_value"]] = clearest[["fold_change", "adj_p_value"]]
    targets["n_cells"] = by_target["n_cells"].sum()
    targets["n_tested"] = by_target["n_tested"].max()
    p_values = by_target["others_p_value"]
    targets["others_p_value"] = (p_values.min() * p_values.count()).clip(upper=1)
    targets["others_adj_p_value"] = adjust(targets["others_p_value"].to_numpy())
    acting = by_strength[by_strength["others_adj_p_value"] <= FDR]
    targets["acts_in"] = acting.groupby("target")["group"].agg(", ".join)
    targets["acts_in"] = targets["acts_in"].where(targets["others_adj_p_value"] <= FDR)
    return targets.reset_index()
