"""Each cell's chance of being perturbed."""

import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._fit._stored import StoredFit
from .._messages import near_matches
from .._public import public
from .._results._assignments import check_assignment, read_posterior
from .._screen._assignments import Slots
from .._screen._modalities import Modalities
from .._types import Floats


def _dense_column(matrix: sparse.csc_matrix, column: int) -> Floats:
    return matrix[:, column].toarray().ravel()


@public
def posterior(
    data: MuData | AnnData,
    gene: str | None = None,
    target: str | None = None,
    *,
    grna: str | None = None,
    key: str | None = None,
    grna_mod: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Each cell's chance of being perturbed: under one pair's joint fit, or by the guide assignment.

    Parameters
    ----------
    data
        A screen. For the guide assignment, its guide modality is enough.
    gene, target
        A pair of `tl.glmeiv`. Its posterior is read from `obsm` or, if that was too large to store,
        computed again. Cells that the pair did not use have 0.
    grna
        One guide of `pp.assign_grnas`. With neither a pair nor a guide, all guides are returned.
    key
        The `key_added` of the call that made the result.
    grna_mod
        The guide modality. By default it is found by name or by `feature_types`.

    Returns
    -------
    A Series over cells; for all guides, a sparse DataFrame of cells × guides.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.glmeiv(mdata, [("gene_0", "target_0")])
    >>> mdata.obs["perturbed"] = gs.get.posterior(mdata, "gene_0", "target_0")
    """
    if gene is not None or target is not None:
        if gene is None or target is None or grna is not None:
            raise ValueError("Give both `gene` and `target` for a pair, or `grna=` alone for a guide.")
        return StoredFit(data, key or "glmeiv").posterior(gene, target)

    guides = Modalities.find(data, grna_mod=grna_mod, needs_rna=False).grna
    posteriors = read_posterior(guides, Slots(key)).tocsc()
    check_assignment(data, Slots(key), grna_mod)
    if grna is None:
        by_guide = {
            name: pd.arrays.SparseArray(_dense_column(posteriors, column), fill_value=0.0)
            for column, name in enumerate(guides.var_names)
        }
        return pd.DataFrame(by_guide, index=guides.obs_names)
    if grna not in guides.var_names:
        raise KeyError(f"There is no guide {grna!r}{near_matches(grna, guides.var_names)}.")
    return pd.Series(_dense_column(posteriors, guides.var_names.get_loc(grna)), index=guides.obs_names, name=grna)
