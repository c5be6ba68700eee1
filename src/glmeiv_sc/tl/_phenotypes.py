import os
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from mudata import MuData

from .._fit._follow import follow, prepare_like
from .._public import public
from .._questions._phenotypes._fit import TOOL, estimate_phenotypes
from .._questions._phenotypes._outcomes import not_allowing_for
from .._results._holder import storer
from .._runtime._runner import Runner
from .._types import Names
from ._keywords import PhenotypeKeywords


def _column_names(what: Any) -> list[str] | None:
    """The `obs` columns and `obsm` keys that are asked for, or None if `what` stands for gene sets."""
    is_file = isinstance(what, os.PathLike) or (isinstance(what, str) and os.path.isfile(what))
    if is_file or isinstance(what, Mapping | pd.DataFrame):
        return None
    if isinstance(what, str):
        return [what]
    if isinstance(what, pd.Series) or not all(isinstance(name, str) for name in np.ravel(what)):
        raise TypeError(
            "`what` takes names or gene sets. Put the cells' values in `obs` or `obsm`, and give their name."
        )
    return [str(name) for name in what]


@public
def phenotypes(
    mdata: MuData,
    what: Any,
    *,
    targets: Names = None,
    key: str = "glmeiv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "phenotypes",
    copy: bool = False,
    **options: Unpack[PhenotypeKeywords],
) -> MuData | None:
    """Estimate each target's effect on gene sets, scores, an embedding or cell types.

    The controls, the covariates and the doubt about each cell's guides are those that genes have.

    Parameters
    ----------
    mdata
        A screen. It need not be fitted.
    what
        `obs` columns or `obsm` keys. A column of categories gives a phenotype for each level, and a cell without a
        value is left out. Or gene sets: a dict of gene lists, a `.gmt` file, or a table or its path. A table has a
        column of genes for each set, or a row for each set and gene, such as decoupler's `source`, `target` and
        `weight`. A set is scored if the screen has half of its genes, or five.
    targets
        Targets or single guides. By default, all targets.
    {followed}
    {threads}
    {key_added}
    {copy}
    {followed_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.phenotypes` and `pl.phenotypes`.

    Examples
    --------
    >>> gs.tl.phenotypes(fitted, {"early": ["gene_0", "gene_1"], "late": ["gene_2", "gene_3"]})
    >>> table = gs.get.phenotypes(fitted)
    """
    store = storer(mdata, key_added, TOOL, copy)
    runner = Runner(n_jobs, progress)
    columns = _column_names(what)
    followed = follow(mdata, key, options)
    if columns is not None:
        followed = not_allowing_for(columns, followed, covariates_were_given="covariates" in options)
    comparison = prepare_like(mdata, followed, runner)
    return store(estimate_phenotypes(comparison, targets, runner, columns=columns, gene_sets=what))
