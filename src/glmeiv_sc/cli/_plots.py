"""The command that draws a figure."""

import inspect
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, get_args

from cyclopts import Parameter

import glmeiv_sc as gs

from .._messages import logger
from ._advice import flag_of
from ._files import check_not_inputs, read_input
from ._flags import USUAL_VERBOSITY, Output, Verbosity, Words

#: The functions of `pl`, as they are typed in a shell.
_Plot: TypeAlias = Literal[
    "guides-per-cell",
    "cells-per-guide",
    "grna-histogram",
    "confusion-matrix",
    "calibration",
    "qq",
    "volcano",
    "forest",
    "heatmap",
    "target-test",
]
_MM_PER_INCH = 25.4


def plot(
    name: Annotated[_Plot, Parameter(help=f"The plot: {', '.join(get_args(_Plot))}.", show_choices=False)],
    screen: Annotated[Path, Parameter(help="An .h5mu or zarr screen that holds the calls or the result.")],
    /,
    *,
    output: Output,
    key: str | None = None,
    gene: Words = None,
    target: Words = None,
    grna: str | None = None,
    by: str | None = None,
    reference: str | None = None,
    fdr: float | None = None,
    size: tuple[float, float] | None = None,
    font_size: float = 10,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Draw one of the main plots.

    Example: `glmeiv-sc plot volcano fitted.h5mu --target STAT1 --size 60 60 --font-size 6 -o volcano.pdf`

    Parameters
    ----------
    output
        The figure (.pdf, .svg, .png).
    key
        The name of the stored calls or result.
    gene
        Only these genes.
    target
        Only these targets.
    grna
        The guide of a histogram or a confusion matrix.
    by
        For a confusion matrix, `cell`, `target` or `entry`. For a QQ plot, the column that splits the pairs.
    reference
        For a confusion matrix, other stored calls, a layer or an obs column. By default, the 25% rule.
    fdr
        The level of the discoveries.
    size
        The width and the height in millimetres.
    font_size
        The size of the type in points.
    """
    from matplotlib import pyplot as plt

    draw = getattr(gs.pl, name.replace("-", "_"))
    flags = {"key": key, "gene": gene, "target": target, "grna": grna, "by": by, "reference": reference, "fdr": fdr}
    options: dict[str, Any] = {option: value for option, value in flags.items() if value is not None}
    for option in options:
        if option not in inspect.signature(draw).parameters:
            raise ValueError(f"{flag_of(option)} has no meaning for the plot {name}.")
    if min(font_size, *(size or (1,))) <= 0:
        raise ValueError("--size and --font-size must be above 0.")
    check_not_inputs([output], [screen])
    mdata = read_input(screen, outputs=[output])
    with plt.rc_context({"font.size": font_size}):
        if size:
            _, options["ax"] = plt.subplots(figsize=[side / _MM_PER_INCH for side in size], layout="constrained")
        ax = draw(mdata, save=output, **options)
    plt.close(ax.figure)
    logger.info(f"Wrote {output}")
