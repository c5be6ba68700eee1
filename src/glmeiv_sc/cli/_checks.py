"""The commands that check a screen: `guide-qc` and `calibration`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import glmeiv_sc as gs

from .._messages import logger
from ._files import check_outputs, is_screen, read_input, write_screen_or_table
from ._flags import (
    GUIDES_IN_INPUT,
    USUAL_VERBOSITY,
    FittedScreen,
    GuideSource,
    Jobs,
    Outputs,
    SavedCounts,
    Verbosity,
    Words,
)


def guide_qc(
    screen: Annotated[list[Path], Parameter(help="A screen with calls, such as `assign` writes, or files of labels.")],
    /,
    *,
    output: Outputs,
    by: str | None = None,
    key: str | None = None,
    guides: GuideSource = GUIDES_IN_INPUT,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Write a row per lane on its guide reads and calls, and name any bad lane.

    Example: `glmeiv-sc guide-qc screen.h5mu --by lane -o lanes.csv`

    Parameters
    ----------
    output
        The table.
    by
        The obs column of the lanes. By default, it is found.
    key
        The name of the stored calls, or a layer or obs column that holds them.
    """
    if any(map(is_screen, output)):
        raise ValueError("The result is a table, and no screen. Save it as .csv, .tsv, .parquet or .xlsx.")
    check_outputs(output, [*screen, *guides.files])
    mdata = read_input(screen, guides, outputs=output)
    table = gs.get.guide_qc(mdata, by, key=key)
    column = table.columns[0]
    for lane, flag in table.set_index(column)["flag"].dropna().items():
        logger.warning(f"{column} {lane}: {flag}.")
    write_screen_or_table(output, mdata, table)


def calibration(
    screen: FittedScreen,
    /,
    *,
    output: Outputs,
    key: str = "glmeiv",
    genes: Words = None,
    group_size: int | None = None,
    positive_controls: Path | None = None,
    fdr: float = 0.1,
    seed: int = 0,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Test the control guides as if they were targets, and print whether they look like no effect.

    Example: `glmeiv-sc calibration fitted.h5mu -o checked.h5mu -o controls.csv`

    Parameters
    ----------
    output
        A table of the control pairs, or the screen with the result (.h5mu, .zarr). Repeat the flag for both.
    key
        The stored fit, whose method and options are repeated.
    genes
        The genes to test. By default, a sample.
    group_size
        The control guides in a group. By default, as many as the median target has.
    positive_controls
        A table of gene and target, with pairs that should show an effect.
    fdr
        The level at which discoveries are counted.
    seed
        Seeds the groups of guides and the sample of genes.
    """
    check_outputs(output, [screen, positive_controls])
    mdata = read_input(screen, outputs=output, counts=counts)
    gs.tl.calibration_check(
        mdata,
        key=key,
        genes=genes,
        group_size=group_size,
        positive_controls=positive_controls,
        fdr=fdr,
        rng=seed,
        n_jobs=n_jobs,
        progress=verbosity.progress,
    )
    write_screen_or_table(output, mdata, gs.get.table(mdata, "calibration_check"), counts)
    print(mdata.uns["calibration_check"]["summary"]["verdict"])
