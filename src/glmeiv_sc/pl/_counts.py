"""Figures of the raw counts of one guide or one gene."""

from typing import Any, Literal, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData
from scipy import sparse

from .._fit._stored import StoredFit
from .._messages import near_matches
from .._questions._guide_histogram import Components, guide_histogram
from .._questions._metrics import read_reference
from .._questions._pair_expression import pair_expression
from .._results._assignments import source_of, stored_params
from .._screen._assignments import Slots
from .._screen._inputs import Inputs
from .._statistics._families import Family
from .._statistics._solver._modality import as_floats
from .._types import Floats, Marks
from . import _style as style
from ._captions import p_label
from ._style import BLUE, DARK, GREY, REFERENCE_LINE, VERMILION

#: A log axis cannot show an empty bin, so fewer cells than this are drawn as this many, which is out of sight.
_FLOOR = 1e-3


class _Guide(NamedTuple):
    name: str
    column: int
    counts: Floats

    def cells_in(self, calls: sparse.csc_matrix) -> Marks:
        return calls[:, self.column].toarray().ravel() > 0


def _find_guide(inputs: Inputs, grna: str | None) -> _Guide:
    """By default, the guide with the median number of UMIs."""
    inputs.require_guide_counts()
    names = inputs.library.guides
    if grna is None:
        by_umis = np.argsort(inputs.guides.totals.column_sums)
        column: int | None = int(by_umis[len(names) // 2])
    else:
        column = inputs.library.guide(grna)
    if column is None:
        raise KeyError(f"There is no guide {grna!r}{near_matches(str(grna), names)}.")
    counts = inputs.guides.columns(np.array([column])).toarray().ravel()
    return _Guide(name=names[column], column=column, counts=as_floats(counts))


def _count_axis(ax: Axes, which: Literal["x", "y"], largest: float) -> None:
    """A log scale that has room for zero."""
    set_scale = ax.set_xscale if which == "x" else ax.set_yscale
    set_scale("symlog", linthresh=1, linscale=0.3)
    log_ticks = [step * 10**decade for decade in range(7) for step in (3, 10)]
    ticks = [0, 1, *(tick for tick in log_ticks if tick <= 1.5 * largest)]
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_ticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.minorticks_off()


@style.figure
def grna_counts(
    data: MuData | AnnData,
    grna: str | None = None,
    *,
    reference: Any = None,
    key: str | None = None,
    grna_layer: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """One guide's count in every cell, split by its call.

    Parameters
    ----------
    data
        A screen, or its guide modality, with calls.
    grna
        The guide. By default, the one with the median number of UMIs.
    reference
        Colours the cells by a reference, as in `tl.assignment_metrics`.
    key
        The `key_added` of `pp.assign_grnas`, or a layer of calls.
    {found_layer}
    {ax}

    Examples
    --------
    >>> ax = gs.pl.grna_counts(fitted, "target_0_g1", reference="truth")
    """
    inputs = Inputs(data, source_of(data, Slots(key), grna_layer=grna_layer), needs_rna=False)
    guide = _find_guide(inputs, grna)
    is_called = guide.cells_in(inputs.calls(key, "key"))
    is_perturbed = is_called if reference is None else guide.cells_in(read_reference(inputs, reference))
    x = np.where(is_called, 0, 1) + style.jitter(len(is_called), 0.33)

    ax = style.axes(ax, 4.0, 3.6)
    for cells, colour, state in ((~is_perturbed, VERMILION, "Unperturbed"), (is_perturbed, BLUE, "Perturbed")):
        label = None if reference is None else f"{state} in reference"
        ax.scatter(x[cells], guide.counts[cells], s=8, c=colour, alpha=0.7, linewidths=0, rasterized=True, label=label)
    are_counts = not inputs.guides.totals.fault
    if are_counts:
        largest = float(guide.counts.max())
        _count_axis(ax, "y", largest)
        ax.set_ylim(-0.3, 1.6 * max(largest, 1))
    ax.set_xticks([0, 1], [f"Called\n({is_called.sum():,} cells)", f"Not called\n({(~is_called).sum():,} cells)"])
    ax.set(xlim=(-0.5, 1.5), ylabel=f"UMIs of {style.literal(guide.name)}")
    style.legend_above(ax)
    return ax


@style.figure
def grna_histogram(
    data: MuData | AnnData,
    grna: str | None = None,
    *,
    key: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """One guide's counts, with the two components of its mixture, and the count at which they cross.

    That is the best single threshold for this guide. The mixture's own calls also weigh each cell's depth, and the
    `"bayes"` threshold is that of a typical cell, so it may lie elsewhere.

    Parameters
    ----------
    data
        A screen, or its guide modality. The mixture has the options of its stored assignment, if any.
    grna
        The guide. By default, the one with the median number of UMIs.
    key
        The `key_added` of `pp.assign_grnas`.
    layer
        Where the raw gene counts are. By default, wherever they are found.
    {found_layer}
    {ax}

    Examples
    --------
    >>> ax = gs.pl.grna_histogram(fitted, "target_0_g1")
    """
    inputs = Inputs(data, source_of(data, Slots(key), layer=layer, grna_layer=grna_layer), needs_rna=False)
    guide = _find_guide(inputs, grna)
    params = stored_params(data, Slots(key))
    family = Family.resolve(params.get("family", "poisson"), size=params.get("nb_size"))
    histogram = guide_histogram(inputs, guide.counts, family)

    ax = style.axes(ax, 4.8, 3.4)
    ax.stairs(histogram.observed, histogram.edges, fill=True, color="#D9D9D9", label="Observed")
    if histogram.expected is None:
        style.note(ax, f"No mixture: {style.in_words(histogram.status.label)}")
    else:
        _draw_components(ax, histogram.expected, histogram.edges, family)
    if family.is_count:
        _count_axis(ax, "x", histogram.largest_count)
    ax.set(
        xlim=(histogram.edges[0], histogram.edges[-1]),
        yscale="log",
        ylim=(0.5, 2 * histogram.n_cells),
        xlabel=f"UMIs of {style.literal(guide.name)}",
        ylabel="Cells",
    )
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.minorticks_off()
    style.legend_above(ax, ncols=2)
    return ax


def _draw_components(ax: Axes, expected: Components, edges: Floats, family: Family) -> None:
    for n_cells, colour, label in (
        (expected.unperturbed, VERMILION, "Unperturbed (fitted)"),
        (expected.perturbed, BLUE, "Perturbed (fitted)"),
    ):
        ax.stairs(np.maximum(n_cells, _FLOOR), edges, baseline=None, color=colour, linewidth=1.5, label=label)
    crossing = expected.crossing(edges)
    if crossing is None:
        return
    # The edges of counts lie between whole numbers, and the count above is named.
    threshold = f"≥ {crossing + 0.5:,.0f} UMIs" if family.is_count else f"{crossing:.3g}"
    ax.axvline(crossing, label=f"Optimal threshold ({threshold})", **REFERENCE_LINE)


@style.figure
def gene_expression(
    mdata: MuData,
    gene: str | None = None,
    target: str | None = None,
    *,
    key: str = "glmeiv",
    fdr: float = 0.05,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """One gene in a target's perturbed cells against its control cells, at the median depth.

    Parameters
    ----------
    mdata
        A screen after `tl.glmeiv`. Cells count as perturbed above a posterior of 1/2.
    gene, target
        The pair. By default, the most significant that fits what is given.
    key
        The result's name in `uns`.
    fdr
        The pair is called not significant above this adjusted p-value.
    {ax}

    Examples
    --------
    >>> ax = gs.pl.gene_expression(fitted, "gene_0", "target_0")
    """
    fit = StoredFit(mdata, key)
    if gene is not None and target is not None:
        # This refuses a pair that was not fitted, and suggests names.
        fit.effects.pair(gene, target)
    rows = fit.effects.strongest(1, gene, target)
    pair = rows.iloc[0]
    ax = style.axes(ax)
    ax.set_title(style.literal(fit.effects.pair_names(rows)[0]), size="medium")
    if not style.any_finite(rows["estimate"]):
        style.note(ax, f"No estimate: {style.in_words(pair['status'])}")
        return ax

    expression = pair_expression(fit, pair)
    for side, name, colour, mean_colour in (
        (expression.control, "Control", GREY, DARK),
        (expression.perturbed, "Perturbed", BLUE, BLUE),
    ):
        if side is not None:
            label = f"{name} ({side.n_cells:,} cells)"
            ax.stairs(side.shares, expression.edges, fill=True, color=colour, alpha=0.55, label=label)
            mean_line: dict[str, Any] = REFERENCE_LINE | {"color": mean_colour, "linewidth": 1.2}
            ax.axvline(side.mean, **mean_line)
    ax.plot([], [], label="Mean", **REFERENCE_LINE)
    ax.yaxis.set_major_formatter(style.percent)
    ax.set(xlabel="Expression", ylabel="Proportion of cells")
    findings = [f"Adjusted p-value {p_label(pair['adj_p_value'])}"]
    if fit.screen.family.log_link:
        ax.set_xlabel("UMIs, scaled to the median depth")
        findings.insert(0, f"{style.effect_label(is_log=True)} {pair['log2_fold_change']:.2f}".replace("-", "−"))
    if pair["adj_p_value"] > fdr:
        findings[-1] += " (not significant)"
    style.legend_above(ax, ncols=2, title="\n".join(findings))
    return ax
