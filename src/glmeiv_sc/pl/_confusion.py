"""Guide calls against a reference, as a matrix."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import LogLocator, NullLocator
from mudata import MuData
from scipy import sparse

from .._messages import near_matches
from .._questions._confusion import confusion_by_cell, confusion_by_target
from .._questions._metrics import COUNTS, rates
from .._screen._library import Library
from .._types import Indices
from . import _style as style
from ._reference import FEWEST_CELLS, Compared, compared
from ._style import BLUE, DARK

_SHADES = LinearSegmentedColormap.from_list("", ["#F2F6F9", BLUE])
_SHADES_OF_CELLS = LinearSegmentedColormap.from_list("", ["#D3E5F0", BLUE, "#00263D"])
#: What the targets' names and the colour bar take beyond a grid's usual margins, in sizes of type.
_MARGIN = 3


@style.figure
def confusion_matrix(
    data: MuData | AnnData,
    grna: str | None = None,
    *,
    by: Literal["cell", "target", "entry"] | None = None,
    reference: Any = None,
    key: str | None = None,
    grna_layer: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Calls against a reference: by cell, by target, or by entry of the guide matrix.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    grna
        One guide. By cell or by target, only the cells that have it in the calls or the reference are counted.
    by
        `"cell"` counts the cells with no guide, one or several, and says whether those are the same guides. `"target"`
        sets each cell's target against the reference's; if not all fit, it shows those with the most disputed cells.
        `"entry"` counts each guide in each cell. Cells and entries are shaded by their share of the column. By default
        `"cell"`, but `"entry"` for one guide, or if most cells have over two.
    {reference}
    {found_layer}
    {ax}

    Examples
    --------
    >>> ax = gs.pl.confusion_matrix(fitted, by="cell", reference="truth")
    >>> ax = gs.pl.confusion_matrix(fitted, "target_0_g1", reference="truth")
    """
    if by not in (None, "cell", "target", "entry"):
        raise ValueError(f"`by` must be 'cell', 'target' or 'entry', and is {by!r}.")
    comparison = compared(data, reference, key, grna_layer)
    library = comparison.library
    if grna is not None and grna not in library.guides:
        raise KeyError(f"There is no guide {grna!r}{near_matches(grna, library.guides)}.")
    by = by or _usual_view(comparison, grna)

    if by == "entry":
        ax = _draw_entries(ax, comparison.table, grna)
    else:
        draw = _draw_cells if by == "cell" else _draw_targets
        ax = draw(ax, library, *_calls_of(comparison, grna))
        if grna is not None:
            ax.set_title(f"Cells with {style.literal(grna)}\n{ax.get_title()}", size="medium")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    name = comparison.reference_name
    ax.set(xlabel=name[0].upper() + name[1:], ylabel="Call")
    return ax


def _usual_view(comparison: Compared, grna: str | None) -> Literal["cell", "entry"]:
    if grna is not None or comparison.calls is None:
        return "entry"
    called, _ = comparison.calls
    return "entry" if np.median(called.getnnz(axis=1)) > 2 else "cell"


def _calls_of(comparison: Compared, grna: str | None) -> tuple[sparse.csc_matrix, sparse.csc_matrix]:
    if comparison.calls is None:
        raise ValueError(
            "`gs.tl.assignment_metrics` was given a matrix, of which it keeps only each guide's counts. "
            "Pass the reference here too, with `reference=`."
        )
    called, true = comparison.calls
    if grna is None:
        return called, true
    guide = comparison.library.guides.get_loc(grna)
    cells = np.union1d(called[:, guide].indices, true[:, guide].indices)
    if not len(cells):
        raise ValueError(f"No cell has {grna!r}, in the calls or in the reference.")
    return called[cells], true[cells]


def _draw_counts(ax: Axes | None, counts: Indices, names: list[str], remarks: dict[int, str]) -> Axes:
    """A square for each count. The `remarks` go under the counts at those places of the diagonal."""
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    ax = style.axes(ax, 4.0, 3.8)
    ax.imshow(shares, cmap=_SHADES, vmin=0, vmax=1, aspect="auto")
    for (row, column), count in np.ndenumerate(counts):
        look: dict[str, Any] = {"ha": "center", "color": "white" if shares[row, column] > 0.6 else DARK}
        ax.text(column, row, f"{count:,}", va="center", **look)
        if row == column and row in remarks:
            ax.text(column, row + 0.14, remarks[row], va="top", size="small", **look)
    ax.set_xticks(range(len(names)), names)
    ax.set_yticks(range(len(names)), names, rotation=90, va="center")
    return ax


def _draw_cells(ax: Axes | None, library: Library, called: sparse.csc_matrix, true: sparse.csc_matrix) -> Axes:
    unit, counts, n_same = confusion_by_cell(library, called, true)
    n_different = counts.diagonal() - n_same
    remarks = {
        place: f"{n_different[place]:,} disagree" if n_different[place] else "all agree"
        for place in (1, 2)
        if counts[place, place]
    }
    ax = _draw_counts(ax, counts, [f"No {unit}", "One", "Several"], remarks)
    ax.set_title(f"Same {unit}s in {n_same.sum() / counts.sum():.1%} of cells", size="medium")
    return ax


def _rate_text(name: str, rate: float, *, n_cells: int, digits: int) -> str:
    if n_cells < FEWEST_CELLS:
        return f"too few cells for {name}"
    return f"{name} {rate:.{digits}%}"


def _draw_entries(ax: Axes | None, table: pd.DataFrame, grna: str | None) -> Axes:
    if grna is not None:
        table = table[table["grna"] == grna]
    totals = rates(table[COUNTS].sum().to_frame().T).iloc[0]
    counts = totals[COUNTS].to_numpy(np.int64).reshape(2, 2)
    ax = _draw_counts(ax, counts, ["Perturbed", "Unperturbed"], {})
    n_perturbed, n_unperturbed = counts.sum(axis=0)
    sensitivity = _rate_text("sensitivity", totals["sensitivity"], n_cells=n_perturbed, digits=1)
    specificity = _rate_text("specificity", totals["specificity"], n_cells=n_unperturbed, digits=2)
    subject = "All guides" if grna is None else style.literal(grna)
    ax.set_title(f"{subject}\n{sensitivity}, {specificity}", size="small")
    return ax


def _legible_rows(ax: Axes) -> int:
    """How many rows and columns can be named. It goes by the grid, so that other panels do not change it."""
    place = ax.get_subplotspec()
    figure: Any = ax.figure
    box = ax.bbox if place is None else place.get_position(figure).transformed(figure.transSubfigure)
    side = min(box.width, box.height) * 72 / figure.dpi - _MARGIN * rcParams["font.size"]
    return max(int(side / FontProperties(size="small").get_size_in_points()), 5)


def _draw_targets(ax: Axes | None, library: Library, called: sparse.csc_matrix, true: sparse.csc_matrix) -> Axes:
    side = float(np.clip(1.4 + 0.16 * len(library.targeting), 4.0, 7.5))
    ax = style.axes(ax, side + 0.6, side)
    counts, n_targets, n_shown, agreement = confusion_by_target(library, called, true, _legible_rows(ax))
    # On a log scale, a few misplaced cells show beside a diagonal of thousands.
    scale = LogNorm(1, max(counts.to_numpy().max(), 10))
    image = ax.imshow(np.ma.masked_equal(counts.to_numpy(), 0), cmap=_SHADES_OF_CELLS, norm=scale, aspect="auto")
    for draw_line in (ax.axhline, ax.axvline):
        draw_line(n_shown - 0.5, color=style.GREY, linewidth=0.6)
    names = style.literals(counts.index)
    ax.set_xticks(range(len(names)), names, rotation=90, size="small")
    ax.set_yticks(range(len(names)), names, size="small")

    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 0.45)), ticks=LogLocator(), format="{x:,.0f}")
    bar.ax.set_title("Cells", size="small", loc="left")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    bar.ax.tick_params(labelsize="small", length=0, pad=1.5)
    bar.ax.spines[:].set_visible(False)
    part = f"\nThe {n_shown} most disputed of {n_targets:,} targets" if n_shown < n_targets else ""
    ax.set_title(f"Same label in {agreement:.1%} of cells{part}", size="medium")
    return ax
