import pandas as pd
from anndata import AnnData
from mudata import MuData

from ._selection import Effects


def table(data: MuData | AnnData, key: str) -> pd.DataFrame:
    """The `results` of any tool.

    Parameters
    ----------
    data
        The object that the tool wrote to.
    key
        The result's name in `uns`: by default, the tool's own name.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.pp.qc(mdata)
    >>> removed = gs.get.table(mdata, "qc")
    """
    stored = Effects(data, key, None)
    return stored.with_symbols(stored.select())


def rec(mdata: MuData, key: str = "contamination") -> pd.DataFrame:
    """The contamination experiment: a row per pair, `level` and `method`.

    Parameters
    ----------
    mdata
        A screen, after `tl.contamination`.
    key
        The result's name in `uns`.

    Returns
    -------
    `fold_change`, `fold_change_low` and `fold_change_high` are means over the replicates that gave an estimate,
    and `n_failed` counts the others. `rec`, the relative estimate change, is `fold_change` over its value at
    level 0, minus 1. `coverage` is the share of intervals that hold `raw_fold_change`, GLM-EIV's on the raw data.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.contamination(mdata, [("gene_0", "target_0")], levels=[0.4], n_rep=2)
    >>> len(gs.get.rec(mdata))
    4
    """
    stored = Effects(mdata, key, "tl.contamination")
    return stored.with_symbols(stored.select())
