"""Many targets against genes, phenotypes or each other, clustered."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from mudata import MuData

from .. import get
from .._messages import check_choice, check_probability, some
from .._questions._clustering import (
    FEW_TARGETS,
    Clustering,
    cluster_effects,
    cluster_phenotypes,
    cluster_similarity,
    stored_similarity,
)
from .._results._table import StoredEffects
from .._screen._pairs import gene_symbols
from .._types import Array, Floats, GroupNames, Indices, Names
from . import _style as style
from ._matrix_parts import Colours, Discoveries, Labels, colour_limit, draw_matrix


@style.figure
def heatmap(
    mdata: MuData,
    key: str = "glmeiv",
    *,
    gene: str | Iterable[str] | None = None,
    target: str | Iterable[str] | None = None,
    group: GroupNames = None,
    n_genes: int | None = None,
    fdr: float = 0.05,
    value: Literal["estimate", "z"] = "estimate",
    shrunk: bool = True,
    dendrogram: bool = True,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against genes, each ordered so that those with similar effects are neighbours.

    After `tl.target_similarity` the targets' tree comes from that, and after `tl.shrink` the colours are the shrunken
    effects. A dot marks a discovery, and grey a pair without an estimate. Where the names do not all fit, those with
    the strongest effects are shown.

    Parameters
    ----------
    {result}
    gene, n_genes
        The genes to show. By default those that change the most: 50, or 400 beside over 60 targets.
    target
        The targets to show. By default all or, if there are over 60, those that change some of the genes.
    {group}
    fdr
        The adjusted p-value up to which a gene counts as changed.
    value
        Colours by the log₂ fold change, or by the z-score.
    shrunk, dendrogram
        False for the plain estimates even after `tl.shrink`, and for no tree.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> ax = gs.pl.heatmap(fitted)
    """
    check_choice("value", value, ("estimate", "z"))
    check_probability("fdr", fdr)
    effects = StoredEffects(mdata, key, group=group)
    is_discovery = effects.discovery_matrix(fdr)
    lines = np.arange(len(is_discovery))[effects.picked_lines]
    chosen = effects.find_lines(target)
    similarity = stored_similarity(mdata, key)
    clustering = cluster_effects(
        effects.matrix("z", change=lambda z: z.astype(np.float32))[effects.picked_lines],
        is_discovery[effects.picked_lines],
        targets=None if target is None or chosen is None else np.searchsorted(lines, chosen),
        genes=effects.find("gene", gene),
        n_genes=n_genes,
        similarity=None if similarity is None else similarity[np.ix_(lines, lines)],
    )
    rows = Labels(style.literal(effects.in_group("Targets")), effects.shown("target")[lines], clustering.rows)
    # The rows were chosen among the picked lines, and are looked up among all.
    clustering = replace(clustering, rows=clustering.rows._replace(places=lines[clustering.rows.places]))
    is_discovery = clustering.of(is_discovery)
    values, label = _coloured_values(effects, clustering, value, shrunk)
    if is_discovery.any():
        limit = colour_limit(np.abs(values[is_discovery]))
    else:
        # The 1 gives a scale to a matrix without any estimate.
        limit = colour_limit(np.append(np.abs(values[np.isfinite(values)]), 1.0))

    return draw_matrix(
        ax,
        values,
        Colours(label, limit),
        rows=rows,
        columns=Labels(f"{effects.outcome.capitalize()}s", effects.shown("gene"), clustering.columns),
        tree=clustering.tree if dendrogram else None,
        discoveries=Discoveries(is_discovery, fdr),
    )


def _coloured_values(effects: StoredEffects, clustering: Clustering, value: str, shrunk: bool) -> tuple[Floats, str]:
    """What the colours stand for, and its name."""
    if value == "z":
        return clustering.of(effects.matrix("z")).astype(float), "z-score"
    field = "estimate"
    # The first line has a pair for each column.
    scales = effects.scales(clustering.columns)
    label = style.scales_label(scales)
    if shrunk and effects.has("shrunk_estimate"):
        field = "shrunk_estimate"
        label += ", shrunken"
    return style.on_scales(clustering.of(effects.matrix(field)), scales), label


@style.figure
def target_similarity(
    mdata: MuData,
    key: str = "target_similarity",
    *,
    target: Names = None,
    n_targets: int = FEW_TARGETS,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against targets, by how alike their effects are.

    Parameters
    ----------
    {result}
    target, n_targets
        The targets to show. By default, up to this many of those that are most like another.
    {ax}

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.tl.target_similarity(fitted)
    >>> ax = gs.pl.target_similarity(fitted)
    """
    table = get.target_similarity(mdata, key)
    similarity = table.to_numpy()
    clustering = cluster_similarity(similarity, _find_targets(table.index, target, key), n_targets)
    labels = Labels("Targets", _with_symbols(mdata, table.index), clustering.rows)
    colours = Colours("Correlation of effects", limit=1)
    return draw_matrix(ax, clustering.of(similarity), colours, rows=labels, columns=labels, tree=clustering.tree)


def _with_symbols(mdata: MuData, names: pd.Index) -> Array:
    """The names, with a gene's symbol in place of its id."""
    symbols: dict[str, str] = {}
    for modality in getattr(mdata, "mod", {}).values():
        symbols |= gene_symbols(modality, list(names))
    return np.array([symbols.get(name, name) for name in names], object)


def _find_targets(known: pd.Index, target: Names, key: str) -> Indices | None:
    if target is None:
        return None
    wanted = [target] if isinstance(target, str) else list(target)
    unknown = [name for name in wanted if name not in known]
    if unknown:
        raise KeyError(f"`uns[{key!r}]` has no target {some(unknown)}. It has {some(known)}.")
    return known.get_indexer(wanted)


@style.figure
def phenotypes(
    mdata: MuData,
    key: str = "phenotypes",
    *,
    phenotype: Names = None,
    target: Names = None,
    group: GroupNames = None,
    n_top: int = 40,
    fdr: float = 0.05,
    ax: Axes | None = None,
    save: style.Save = None,
    show: bool | None = None,
) -> Axes:
    """Targets against phenotypes, in standard deviations of the control cells. A dot marks a discovery.

    Parameters
    ----------
    {result}
    phenotype, target
        Only these: a name, or several.
    {group}
    n_top
        The most phenotypes, and the most targets, to show. Those with the strongest effects are taken.
    fdr
        The adjusted p-value up to which an effect is marked.
    {ax}

    Examples
    --------
    >>> gs.tl.phenotypes(fitted, {"early": ["gene_0", "gene_1"], "late": ["gene_2", "gene_3"]})
    >>> ax = gs.pl.phenotypes(fitted)
    """
    check_probability("fdr", fdr)
    table = get.phenotypes(mdata, key, phenotype=phenotype, target=target, group=group)
    effects = StoredEffects(mdata, key, "tl.phenotypes", group=group)
    lines = effects.find_lines(target)
    target_names = effects.shown("target")[slice(None) if lines is None else lines]
    phenotype_names = np.asarray(table["phenotype"].unique(), object)

    def matrix(column: str) -> Floats:
        return table[column].to_numpy().reshape(-1, len(phenotype_names))

    clustering = cluster_phenotypes(matrix("z"), n_top)
    values = clustering.of(matrix("standardised"))
    is_discovery = clustering.of(matrix("adj_p_value")) <= fdr
    sizes = np.abs(values[is_discovery & np.isfinite(values)])
    limit = colour_limit(sizes) if len(sizes) else 1.0

    return draw_matrix(
        ax,
        values,
        Colours("Effect (SDs of the controls)", limit),
        rows=Labels(style.literal(effects.in_group("Targets")), target_names, clustering.rows),
        columns=Labels("Phenotypes", phenotype_names, clustering.columns),
        tree=clustering.tree,
        discoveries=Discoveries(is_discovery, fdr),
    )
