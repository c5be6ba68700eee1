"""Results for doubles, guides and replicates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._arrays import incidence
from .._comparison._targets import find_targets
from .._fit._follow import follow, prepare_like
from .._messages import logger, quiet_repeat
from .._public import public
from .._results._table import stored_rows
from .._runtime._runner import Runner
from .._screen._design import CellTable, as_list
from .._screen._pairs import check_size
from .._types import Names


@public
def interactions(
    mdata: MuData,
    key: str = "interactions",
    *,
    gene: Names = None,
    target: Names = None,
    fdr: float | None = None,
    summary: bool = False,
) -> pd.DataFrame:
    """A row per gene and pair of targets: the singles' and the double's effects, and their interaction.

    Parameters
    ----------
    {result}
    {selection}
    fdr
        Only the rows whose adjusted p-value is at most this.
    summary
        Give a row per pair of targets instead.

    Returns
    -------
    `gene`, `target_a` and `target_b`. The interaction is `estimate`, `fold_change` and so on, as in `get.effects`: the
    double's fold change over `fold_change_expected`, the product of the singles'. The columns that end in `_a`, `_b`
    and `_double` have those three effects and their cells.

    The summary has the cells; the genes with an interaction, `n_up` and `n_down` of `n_tested`; and the `slope` of the
    double's effects on the expected ones, in the `n_predicted` genes that should clearly change. Below 1 the targets
    buffer each other, and above 1 they reinforce each other.

    Examples
    --------
    >>> gs.tl.interactions(fitted, min_cells=3)
    >>> pairs = gs.get.interactions(fitted, summary=True)
    """
    return stored_rows(mdata, key, "tl.interactions", "pairs" if summary else "results", fdr, gene=gene, target=target)


@public
def guide_agreement(
    mdata: MuData, key: str = "guide_agreement", *, gene: Names = None, target: Names = None, by_guide: bool = False
) -> pd.DataFrame:
    """A row per discovery of the fit: whether its target's guides agree on it.

    Parameters
    ----------
    {result}
    {selection}
    by_guide
        Give each guide's own effect instead, in a row per discovery and `grna`.

    Returns
    -------
    `gene`, `target` and the fit's effect; `n_guides` with an estimate, and `n_agreeing`, those that alone have p < 0.05
    in the same direction; `p_difference` and `adj_p_difference`, for their having one effect, and `guides_differ`; and
    `rests_on`, the one guide without which the others do not reach p < 0.05 together, or else missing.

    Examples
    --------
    >>> gs.tl.guide_agreement(fitted)
    >>> table = gs.get.guide_agreement(fitted)
    """
    return stored_rows(
        mdata, key, "tl.guide_agreement", "by_guide" if by_guide else "results", gene=gene, target=target
    )


@public
def pseudobulk(
    mdata: MuData, by: Names = None, *, target: Names = None, key: str = "glmeiv", **options: Any
) -> AnnData:
    """The summed counts of each target's cells, and of the controls, in each donor or replicate. PyDESeq2 takes it.

    The cells are those that a fit would compare, each on the side where it is more likely to be.

    Parameters
    ----------
    mdata
        A screen. It need not be fitted.
    by
        `obs` columns. There is a row for each target and each combination of their values that has cells.
    target
        By default, all. At high MOI the controls are the cells with none of these, so name one or a few.
    {followed}
    {fit_options}

    Returns
    -------
    Whole numbers in a dense `X`. `obs` has `target`, with the controls as its first category, the `by` columns,
    `n_cells` and `is_control`.

    Examples
    --------
    >>> sums = gs.get.pseudobulk(fitted, by="batch", target="target_0")
    >>> sums.obs["target"].tolist()
    ['control', 'control', 'target_0', 'target_0']
    """
    followed = follow(mdata, key, options)
    with quiet_repeat():
        settings = replace(followed.options.plain(), size_factor="total")
        comparison = prepare_like(mdata, followed._replace(options=settings), Runner())
    screen, controls, library = comparison.screen, comparison.controls, comparison.controls.library
    names = library.select(comparison.target_names if target is None else target)
    targets, n = find_targets(comparison, names)[0], screen.cells.n
    is_control, sets = np.ones(n, bool) if controls.base is None else controls.base.copy(), []
    for own in targets:
        called, used = own.candidates.called, controls.used(own.pair_cells, n)
        sets.append(called if used is None else called[used[called]])
        is_control[called] = False
    if not is_control.any():
        logger.warning("Every cell has one of these targets, so there are no controls. Name fewer with `target=`.")
    sets = [np.flatnonzero(is_control), *sets]
    names = [library.control_name if controls.kind == "non-targeting" else "control", *names]
    table = CellTable(screen.inputs.modalities, screen.cells.rna_rows, screen.cells.grna_rows)
    cells, owners = np.concatenate(sets), np.repeat(np.arange(len(sets)), [len(own) for own in sets])
    levels = {name: pd.Categorical(table.read(name).iloc[:, 0])[cells] for name in as_list(by)}
    members = pd.DataFrame({"target": pd.Categorical.from_codes(owners, pd.Index(names))} | levels)
    rows = members.groupby(list(members), observed=True)
    obs = rows.size().reset_index(name="n_cells").assign(is_control=lambda own: own["target"] == names[0])
    obs = obs.assign(**{name: obs[name].cat.remove_unused_categories() for name in members})
    obs.index = obs[list(members)].astype(str).agg(" | ".join, axis=1).to_numpy()
    check_size(len(obs) * screen.inputs.genes.shape[1] // 4, listed=False, advice="Name fewer with `target=`.")
    of_cell = incidence(rows.ngroup().to_numpy()[:, None], len(obs)).T
    sums = screen.inputs.genes.sums(
        of_cell @ incidence(np.asarray(screen.cells.rna_rows)[cells, None], screen.inputs.genes.shape[0])
    )
    return AnnData(sums.round().astype(np.int64), obs, screen.inputs.modalities.rna.var.copy())
