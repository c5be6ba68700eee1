import numpy as np
import pandas as pd
from mudata import MuData

from .._fit._follow import entry_of
from .._fit._stored import StoredFit
from .._messages import check_probability, tell
from .._public import public
from .._questions._agreement import COLUMNS, agreement, guide_effects
from .._results import _entries as storage
from .._runtime._runner import Runner

_TOOL = "tl.guide_agreement"


@public
def guide_agreement(
    mdata: MuData,
    *,
    key: str = "glmeiv",
    fdr: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "guide_agreement",
    copy: bool = False,
) -> MuData | None:
    """Say for each discovery whether the target's guides agree on it, and whether it rests on one of them.

    A finding of one guide, beside siblings that do knock the target down, is likely to be an off-target effect.

    Parameters
    ----------
    {fit}
    fdr
        The level of the discoveries, and of the differences between their guides.
    {threads}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.guide_agreement`. `get.guides` then also has each guide's
    knock-down of its own gene.

    Examples
    --------
    >>> gs.tl.guide_agreement(fitted)
    >>> doubtful = gs.get.guide_agreement(fitted).dropna(subset="rests_on")
    """
    check_probability("fdr", fdr)
    store, fit = storage.storer(mdata, key_added, _TOOL, copy), StoredFit(mdata, key, Runner(n_jobs, progress))
    keys, comparison = ["gene", *fit.effects.keys], fit.comparison
    rows = fit.effects.select(fdr=fdr)[[*keys, "estimate", "fold_change", "adj_p_value"]].reset_index(drop=True)
    guides, inputs = guide_effects(comparison, rows, fit.runner), comparison.screen.inputs
    table = agreement(rows, guides, fdr)

    names = np.array(list(inputs.library.targeting), object)
    columns = fit.effects.own_genes(inputs.modalities, inputs.library, names)
    own = pd.DataFrame({"gene": inputs.modalities.rna.var_names[columns[columns >= 0]], "target": names[columns >= 0]})
    knock_downs = guide_effects(comparison.in_groups(None), own, fit.runner)
    n_alone = (table["rests_on"].notna() & (table["n_guides"] > 1)).sum()
    tell(f"guide_agreement: of {len(table):,} discoveries, {n_alone:,} rest on one of several guides.")
    tables = {"results": table, "by_guide": guides[[*keys, "grna", *COLUMNS]]}
    tables["knock_downs"] = knock_downs[["gene", "target", "grna", *COLUMNS]]
    return store(
        entry_of(_TOOL, comparison, {"fit": key, "fdr": fdr}, **{k: storage.storable(v) for k, v in tables.items()})
    )
