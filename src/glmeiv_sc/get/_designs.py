"""Results for doubles, guides and replicates."""

from dataclasses import replace
from typing import Literal

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._fit._follow import follow, prepare_like
from .._messages import quiet_repeat
from .._public import public
from .._questions._pseudobulk import summed_by_sample
from .._results._rows import stored_rows
from .._runtime._runner import Runner
from .._screen._design import as_list
from .._types import FamilyLike, GroupNames, Names


@public
def interactions(
    mdata: MuData,
    key: str = "interactions",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    fdr: float | None = None,
    summary: bool = False,
) -> pd.DataFrame:
    """A row per gene and pair of targets: the singles' and the double's effects, and their interaction.

    Parameters
    ----------
    {result}
    {selection}
    {group}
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
    part = "pairs" if summary else "results"
    return stored_rows(mdata, key, "tl.interactions", part, fdr, group, gene=gene, target=target)


@public
def guide_agreement(
    mdata: MuData,
    key: str = "guide_agreement",
    *,
    gene: Names = None,
    target: Names = None,
    group: GroupNames = None,
    by_guide: bool = False,
) -> pd.DataFrame:
    """A row per discovery of the fit: whether its target's guides agree on it.

    Parameters
    ----------
    {result}
    {selection}
    {group}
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
    part = "by_guide" if by_guide else "results"
    return stored_rows(mdata, key, "tl.guide_agreement", part, gene=gene, target=target, group=group)


@public
def pseudobulk(
    mdata: MuData,
    by: Names = None,
    *,
    target: Names = None,
    key: str = "glmeiv",
    covariates: Names = None,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    family: FamilyLike | None = None,
    control: Literal["auto", "complement", "non-targeting"] | None = None,
    balance: bool | None = None,
    calibrate: bool | None = None,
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
    covariates, rna_mod, grna_mod, layer, grna_layer, library_size, grna_library_size, target_key, control_label
        Where the data are, as in `tl.glmeiv`. By default, where the stored fit found them.
    family, control, balance, calibrate
        How the control cells are chosen and checked, as in `tl.glmeiv`. By default, as in the stored fit.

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
    options = {
        "covariates": covariates,
        "rna_mod": rna_mod,
        "grna_mod": grna_mod,
        "layer": layer,
        "grna_layer": grna_layer,
        "library_size": library_size,
        "grna_library_size": grna_library_size,
        "target_key": target_key,
        "control_label": control_label,
        "family": family,
        "control": control,
        "balance": balance,
        "calibrate": calibrate,
    }
    followed = follow(mdata, key, {name: value for name, value in options.items() if value is not None})
    # The sums need only the cells, so the robust depth is not measured.
    plain = replace(followed.options.plain(), size_factor="total")
    with quiet_repeat():
        comparison = prepare_like(mdata, followed._replace(options=plain), Runner())
    names = comparison.controls.library.select(comparison.target_names if target is None else target)
    return summed_by_sample(comparison, names, as_list(by))
