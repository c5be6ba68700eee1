"""The commands that lead from effects to findings."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias

from cyclopts import Parameter

import glmeiv_sc as gs

from ._files import check_outputs, is_matrix, is_screen, read_input, write_outputs, write_screen_or_table
from ._flags import (
    GUIDES_IN_INPUT,
    NONE_GIVEN,
    SEVERAL,
    USUAL_VERBOSITY,
    ComparisonFlags,
    FittedScreen,
    GroupedOptions,
    GuideSource,
    Inputs,
    Jobs,
    Outputs,
    PlanOptions,
    SavedCounts,
    Verbosity,
    Words,
)

_TableOrScreen: TypeAlias = Annotated[
    Outputs, Parameter(help="A table, or the screen with the result (.h5mu, .zarr). Repeat the flag for both.")
]
_StoredFit: TypeAlias = Annotated[str, Parameter(help="The stored fit.")]
_FollowedFit: TypeAlias = Annotated[str, Parameter(help="The stored fit whose options are used.")]


def targets(
    screen: FittedScreen,
    /,
    *,
    output: _TableOrScreen,
    key: _StoredFit = "glmeiv",
    fdr: float = 0.05,
    similarity: Path | None = None,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Write a row per target: its knock-down, and whether and how much it changes other genes.

    Example: `glmeiv-sc targets fitted.h5mu -o targets.xlsx --similarity alike.csv`

    Parameters
    ----------
    fdr
        The level at which changed genes are counted.
    similarity
        Also write the targets × targets table of correlations.
    """
    check_outputs([*output, similarity] if similarity else output, [screen], fdr=fdr)
    mdata = read_input(screen, outputs=output, counts=counts)
    gs.tl.target_test(mdata, key=key, n_jobs=n_jobs, progress=verbosity.progress)
    if similarity:
        gs.tl.target_similarity(mdata, key=key, n_jobs=n_jobs, progress=verbosity.progress)
        write_screen_or_table([similarity], mdata, gs.get.target_similarity(mdata).rename_axis("target"))
    write_screen_or_table(output, mdata, gs.get.targets(mdata, key, fdr=fdr), counts)


def agreement(
    screen: FittedScreen,
    /,
    *,
    output: _TableOrScreen,
    key: _StoredFit = "glmeiv",
    fdr: float = 0.05,
    by_guide: bool = False,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Say for each discovery whether the target's guides agree.

    Example: `glmeiv-sc agreement fitted.h5mu -o agreement.csv`

    Parameters
    ----------
    fdr
        The level of the discoveries.
    by_guide
        Write each guide's own effect instead.
    """
    check_outputs(output, [screen], fdr=fdr)
    mdata = read_input(screen, outputs=output, counts=counts)
    gs.tl.guide_agreement(mdata, key=key, fdr=fdr, n_jobs=n_jobs, progress=verbosity.progress)
    write_screen_or_table(output, mdata, gs.get.guide_agreement(mdata, by_guide=by_guide), counts)


def phenotypes(
    inputs: Inputs,
    /,
    *,
    output: _TableOrScreen,
    key: _FollowedFit = "glmeiv",
    columns: Words = None,
    sets: Path | None = None,
    guides: GuideSource = GUIDES_IN_INPUT,
    options: GroupedOptions = NONE_GIVEN,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Estimate effects on gene sets, scores or cell types.

    Example: `glmeiv-sc phenotypes screen.h5mu --sets hallmark.gmt -o sets.csv`

    Parameters
    ----------
    columns
        The phenotypes, as obs columns or obsm keys.
    sets
        Or gene sets, as a .gmt file or a table with source and target.
    """
    what = columns or sets
    if what is None or (columns and sets):
        raise ValueError("Name the phenotypes with either --columns or --sets.")
    check_outputs(output, [*inputs, *guides.files, sets])
    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    gs.tl.phenotypes(mdata, what, key=key, n_jobs=n_jobs, progress=verbosity.progress, **options)
    write_screen_or_table(output, mdata, gs.get.phenotypes(mdata), counts)


def interactions(
    inputs: Inputs,
    /,
    *,
    output: _TableOrScreen,
    key: _FollowedFit = "glmeiv",
    pairs: Path | None = None,
    genes: Words = None,
    fdr: float | None = None,
    summary: bool = False,
    guides: GuideSource = GUIDES_IN_INPUT,
    options: GroupedOptions = NONE_GIVEN,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Test whether two targets together act as their singles predict.

    Example: `glmeiv-sc interactions screen.h5mu -o doubles.csv`

    Parameters
    ----------
    pairs
        A table of target_a and target_b. By default, all pairs of targets.
    genes
        The genes to test. By default, all.
    fdr
        Keep only the interactions at this level in a table.
    summary
        Write a row per pair of targets instead.
    """
    check_outputs(output, [*inputs, *guides.files, pairs], fdr=fdr)
    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    level: dict[str, Any] = {} if fdr is None else {"fdr": fdr}
    gs.tl.interactions(
        mdata, pairs, genes=genes, key=key, n_jobs=n_jobs, progress=verbosity.progress, **level, **options
    )
    write_screen_or_table(output, mdata, gs.get.interactions(mdata, fdr=fdr, summary=summary), counts)


def pseudobulk(
    inputs: Inputs,
    /,
    *,
    output: Outputs,
    key: _FollowedFit = "glmeiv",
    by: Words = None,
    target: Words = None,
    guides: GuideSource = GUIDES_IN_INPUT,
    options: ComparisonFlags = NONE_GIVEN,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Sum each target's counts in each donor, for DESeq2.

    Example: `glmeiv-sc pseudobulk screen.h5mu --by donor -o sums.h5ad`

    Parameters
    ----------
    output
        The sums (.h5ad), or a table of them. Repeat the flag for both.
    by
        The obs columns within whose levels the counts are summed.
    target
        The targets to sum. By default, all.
    """
    from ..io._exports import write_anndata

    if any(map(is_screen, output)):
        raise ValueError("The sums are no screen. Save them as .h5ad, or as a table such as .csv.")
    check_outputs(output, [*inputs, *guides.files], allow_matrix=True)
    mdata = read_input(inputs, guides, options, outputs=output)
    sums = gs.get.pseudobulk(mdata, by, target=target, key=key, **options)

    def write(path: Path) -> None:
        if is_matrix(path):
            write_anndata(sums, path)
        else:
            gs.io.write_table(sums.to_df().T.rename_axis("gene"), path)

    write_outputs(output, mdata, write)


def power(
    inputs: Inputs,
    /,
    *,
    output: _TableOrScreen,
    key: _FollowedFit = "glmeiv",
    pairs: Annotated[str | None, Parameter(metavar="FILE")] = None,
    fold_change: Annotated[tuple[float, ...], SEVERAL] = (0.5, 0.75),
    n_cells: Annotated[tuple[int, ...], SEVERAL] = (25, 50, 100, 200, 400, 800),
    alpha: float | None = None,
    fdr: float | None = None,
    share_changed: float = 0.01,
    n_controls: int | None = None,
    depth: float = 1.0,
    goal: float = 0.8,
    genes: Words = None,
    guides: GuideSource = GUIDES_IN_INPUT,
    options: PlanOptions = NONE_GIVEN,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Say how many cells a target needs, or what each pair of a fit could have shown.

    Example: `glmeiv-sc power pilot.h5mu --fold-change 0.7 --fdr 0.1 -o power.csv`

    Parameters
    ----------
    pairs
        For the power of each pair of a fitted screen: `fit` for its own pairs, a table, `all` or `guides`.
    fold_change
        The effects to be found.
    n_cells
        The numbers of cells for a target.
    alpha
        The p-value of a finding. By default, 0.05.
    fdr
        Or its adjusted p-value.
    share_changed
        For `--fdr`, the share of pairs that have an effect.
    n_controls
        The planned number of control cells. By default, as many as now.
    depth
        The planned UMIs of a cell, relative to now.
    goal
        The power for which the cells needed are counted.
    genes
        The genes to plan for. By default, all.
    """
    check_outputs(output, [*inputs, *guides.files, pairs], fdr=fdr)
    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    gs.tl.power(
        mdata,
        pairs=pairs,
        key=key,
        fold_change=fold_change,
        n_cells=n_cells,
        alpha=alpha,
        fdr=fdr,
        share_changed=share_changed,
        n_controls=n_controls,
        depth=depth,
        goal=goal,
        genes=genes,
        n_jobs=n_jobs,
        progress=verbosity.progress,
        **options,
    )
    write_screen_or_table(output, mdata, gs.get.power(mdata), counts)
