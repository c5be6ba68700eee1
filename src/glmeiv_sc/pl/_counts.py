"""Figures of the raw counts of one guide or one gene."""

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData
from scipy import stats
from scipy.special import expit

from .._fit._stored import StoredFit
from .._guides._methods import mixture_model
from .._guides._mixture import fit_guide
from .._messages import near_matches
from .._results._assignments import source_of, stored_params
from .._screen._assignments import Slots
from .._screen._inputs import Inputs
from .._statistics._families import NB, POISSON, Family
from .._statistics._record import LOGIT_PI
from .._statistics._solver._modality import Modality, as_floats
from .._types import Floats, Theta
from ..tl._metrics import read_reference
from . import _style as style
from ._style import BLUE, DARK, GREY, REFERENCE_LINE, VERMILION


def _guide(data: Any, grna: str | None, key: str | None, **layers: str | None) -> tuple[Inputs, int, Floats]:
    """A guide's column and counts. By default, the guide with the median number of UMIs."""
    inputs = Inputs(data, source_of(data, Slots(key), **layers), needs_rna=False)
    inputs.require_guide_counts()
    guides, totals = inputs.library.guides, inputs.guides.totals.column_sums
    column = int(np.argsort(totals)[len(guides) // 2]) if grna is None else inputs.library.guide(grna)
    if column is None:
        raise KeyError(f"There is no guide {grna!r}{near_matches(str(grna), guides)}.")
    return inputs, column, as_floats(inputs.guides.columns(np.array([column])).toarray()[:, 0])


def _count_axis(ax: Axes, which: str, largest: float) -> None:
    getattr(ax, f"set_{which}scale")("symlog", linthresh=1, linscale=0.3)
    ticks = [0, 1, *(tick for k in range(7) for tick in (3 * 10**k, 10 ** (k + 1)) if tick <= 1.5 * largest)]
    getattr(ax, f"set_{which}ticks")(ticks, [f"{tick:,}" for tick in ticks])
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
    inputs, column, counts = _guide(data, grna, key, grna_layer=grna_layer)
    called = inputs.calls(key, "key")[:, column].toarray()[:, 0] > 0
    marked = called if reference is None else read_reference(inputs, reference)[:, column].toarray()[:, 0] > 0
    across, ax = ~called + style.jitter(len(counts), 0.33), style.axes(ax, 4.0, 3.6)
    for cells, colour, label in ((~marked, VERMILION, "Unperturbed"), (marked, BLUE, "Perturbed")):
        name = None if reference is None else f"{label} in reference"
        ax.scatter(across[cells], counts[cells], 8, colour, alpha=0.7, linewidths=0, rasterized=True, label=name)
    if not inputs.guides.totals.fault:
        _count_axis(ax, "y", float(counts.max()))
        ax.set_ylim(-0.3, 1.6 * max(float(counts.max()), 1))
    ax.set_xticks([0, 1], [f"Called\n({called.sum():,} cells)", f"Not called\n({(~called).sum():,} cells)"])
    ax.set(xlim=(-0.5, 1.5), ylabel=f"UMIs of {style.literal(inputs.library.guides[column])}")
    style.legend_above(ax)
    return ax


def _expected_cells(modality: Modality, theta: Theta, edges: Floats) -> list[Floats]:
    """The number of cells that each component puts in each bin."""
    family, dispersion, pi = modality.family, np.exp(theta[modality.layout.dispersion]), expit(theta[LOGIT_PI])
    # Quantiles stand for the cells.
    predictor, expected = np.quantile(modality.predictor(theta), (np.arange(2000) + 0.5) / 2000), []
    for shift, share in ((0.0, 1 - pi), (theta[modality.layout.effect], pi)):
        mean = family.mean(predictor + shift)[:, None]
        if family.code == POISSON:
            below = stats.poisson.cdf(edges, mean)
        elif family.code == NB:
            below = stats.nbinom.cdf(edges, dispersion, dispersion / (dispersion + mean))
        else:
            below = stats.norm.cdf(edges, mean, np.sqrt(dispersion))
        expected.append(share * modality.n_cells * np.diff(below).mean(axis=0))
    return expected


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
    inputs, column, counts = _guide(data, grna, key, layer=layer, grna_layer=grna_layer)
    params = stored_params(data, Slots(key))
    family = Family.resolve(params.get("family", "poisson"), size=params.get("nb_size"))
    modality, cells = mixture_model(inputs, family)
    counts, ax = counts[cells.grna_rows], style.axes(ax, 4.8, 3.4)
    fit = fit_guide(modality, counts)[0]
    if family.is_count:
        edges = np.r_[0, np.unique(np.geomspace(1, max(float(counts.max()), 2) + 1, 32).round())] - 0.5
    else:
        edges = np.histogram_bin_edges(counts, 50)
    ax.stairs(np.histogram(counts, edges)[0], edges, fill=True, color="#D9D9D9", label="Observed")
    if fit.separates and fit.solution is not None:
        components = _expected_cells(modality, fit.solution.theta, edges)
        for expected, colour, label in zip(components, (VERMILION, BLUE), ("Unperturbed", "Perturbed"), strict=True):
            ax.stairs(np.maximum(expected, 1e-3), edges, baseline=None, color=colour, linewidth=1.5, label=label)
        ahead = (components[1] > components[0]) & (np.arange(len(edges) - 1) > components[0].argmax())
        if ahead.any():
            edge = edges[ahead.argmax()]
            label = f"Mostly perturbed from {edge + 0.5:,.0f} UMIs" if family.is_count else f"They cross at {edge:.3g}"
            ax.axvline(edge, label=label, **REFERENCE_LINE)
    else:
        style.note_if_empty(ax, [], f"No mixture: {fit.status.label}")
    if family.is_count:
        _count_axis(ax, "x", float(counts.max()))
    name = style.literal(inputs.library.guides[column])
    ax.set(xlim=edges[[0, -1]], yscale="log", ylim=(0.5, 2 * len(counts)), xlabel=f"UMIs of {name}", ylabel="Cells")
    ax.yaxis.set_major_formatter("{x:,g}")
    style.legend_above(ax, 2)
    return ax


@style.figure
def gene_expression(
    mdata: MuData,
    gene: str | None = None,
    target: str | None = None,
    *,
    key: str = "glmeiv",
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
    {ax}

    Examples
    --------
    >>> ax = gs.pl.gene_expression(fitted, "gene_0", "target_0")
    """
    fit = StoredFit(mdata, key)
    effects = fit.effects
    if gene is not None and target is not None:
        effects.pair(gene, target)
    pair, ax = effects.strongest(1, gene, target), style.axes(ax)
    gene, target, effect = pair[["gene", "target", "log2_fold_change"]].iloc[0]
    ax.set_title(style.literal(effects.pair_names(pair)[0]), size="medium")
    if style.note_if_empty(ax, pair["estimate"], f"No estimate: {pair['status'].iloc[0]}"):
        return ax
    group = list(effects.lines["group"].unique()).index(pair["group"].iloc[0]) if "group" in effects.keys else 0
    screen, used = fit.screen, fit.used(str(target), group)
    values = fit.counts(str(gene), str(target))[0] * np.median(screen.depth) / screen.depth
    rows = screen.inputs.modalities.global_rows[screen.cells.grna_rows]
    perturbed = fit.posterior(str(gene), str(target)).to_numpy()[rows] > 0.5
    groups = [values[marks if used is None else marks & used] for marks in (~perturbed, perturbed)]
    top = max(np.quantile(own, 0.995) for own in groups if len(own))
    edges = np.histogram_bin_edges(values, 30)
    if screen.family.is_count:
        step = max(np.ceil(top / 30), 1)
        edges = np.arange(0, top + 2 * step, step) - 0.5
    for cells, colour, label in zip(groups, (GREY, BLUE), ("Control", "Perturbed"), strict=True):
        if len(cells):
            shares = np.histogram(np.clip(cells, edges[0], edges[-1]), edges)[0] / len(cells)
            ax.stairs(shares, edges, fill=True, color=colour, alpha=0.55, label=f"{label} ({len(cells):,} cells)")
            ax.axvline(
                cells.mean(), **{**REFERENCE_LINE, "color": DARK if colour == GREY else colour, "linewidth": 1.2}
            )
    ax.plot([], [], label="Their means", **REFERENCE_LINE)
    ax.yaxis.set_major_formatter(style.percent)
    scaled = screen.family.log_link
    ax.set(xlabel="UMIs at the median depth" if scaled else "Expression", ylabel="Share of cells")
    style.legend(
        ax,
        title=f"{style.effect_label(True)} {effect:.2f}".replace("-", "−") if scaled else None,
        title_fontsize="small",
        alignment="left",
    )
    return ax
