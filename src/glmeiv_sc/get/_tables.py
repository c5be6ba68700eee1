"""The table of any tool, and those of the contamination experiment and the responders."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._public import public
from .._results._by_cell import own_matrix
from .._results._qc import table_of_runs
from .._results._stale import read_entry
from .._results._storable import restored
from .._results._table import StoredEffects
from .._types import Names


@public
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
    stored = StoredEffects(data, key, None)
    if "earlier" in data.uns[key]:
        return table_of_runs(data.uns[key])
    return stored.with_symbols(stored.select())


@public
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
    stored = StoredEffects(mdata, key, "tl.contamination")
    return stored.with_symbols(stored.select())


@public
def guide_efficacy(mdata: MuData, key: str = "responders") -> pd.DataFrame:
    """A row per guide: the share of its cells that responded.

    Parameters
    ----------
    {result}

    Returns
    -------
    `grna`; `target`; `efficacy`, with the interval from `ci_low` to `ci_high`; `status`; and `n_cells`. Only a guide
    whose status is `ok` has an efficacy. A control guide should have the status `no_signature`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    >>> gs.tl.responders(mdata)
    >>> weakest = gs.get.guide_efficacy(mdata).nsmallest(3, "efficacy")
    """
    return restored(read_entry(mdata, key, "tl.responders", needs="guides")["guides"])


@public
def responders(mdata: MuData, key: str = "responders", *, target: Names = None) -> pd.DataFrame:
    """A row for each cell and each target that it carries, where that target's cells could be told apart.

    Parameters
    ----------
    {result}
    target
        Only these targets: a name, or several.

    Returns
    -------
    `barcode`; `target`; `posterior`, the chance that the cell responded; and `score`, how far it has moved along the
    target's signature, in standard deviations of the control cells.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    >>> gs.tl.responders(mdata)
    >>> escaped = gs.get.responders(mdata, target="target_0").query("posterior < 0.5")
    """
    # This refuses the result of any other tool.
    read_entry(mdata, key, "tl.responders", needs="guides")
    stored = StoredEffects(mdata, key)
    selected = stored.find("target", target)
    if f"{key}_score" not in mdata.obsm or f"{key}_posterior" not in mdata.obsm:
        raise KeyError(f"`obsm` has lost the cells of `uns[{key!r}]`. Run `gs.tl.responders` again.")
    scores = own_matrix(mdata, key, "score")
    posteriors = own_matrix(mdata, key, "posterior")
    if scores is None or posteriors is None:
        raise ValueError(
            f"`obsm` has another screen's cells beside those of `uns[{key!r}]`. Run `gs.tl.responders` again."
        )
    # By way of columns, so that the rows come target by target.
    scores = sparse.csc_matrix(scores).tocoo()
    posteriors = sparse.csr_matrix(posteriors)
    is_kept = np.ones(scores.nnz, bool) if selected is None else np.isin(scores.col, selected)
    cells = scores.row[is_kept]
    targets = scores.col[is_kept]
    return pd.DataFrame(
        {
            "barcode": np.asarray(mdata.obs_names, object)[cells],
            "target": stored.names("target")[targets],
            "posterior": np.ravel(posteriors[cells, targets]) if len(cells) else np.empty(0),
            "score": scores.data[is_kept],
        }
    )
