"""Builders of pair tables."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd
from mudata import MuData

from .._messages import check_choice, some
from .._public import public
from .._screen._guides import loci
from .._screen._library import Library
from .._screen._modalities import Modalities
from .._screen._pairs import Pairs, check_size, find_genes, gene_ids, own_genes, shared_symbols
from .._types import Array, Indices, Names, Seed


def _open(
    mdata: MuData, rna_mod: str | None, grna_mod: str | None, target_key: str | None, control_label: Names
) -> tuple[Modalities, Library]:
    modalities = Modalities.find(mdata, rna_mod, grna_mod)
    return modalities, Library.read(modalities, target_key, control_label)


def _names(given: Iterable[str] | str | None, default: Iterable[str]) -> Array:
    return pd.unique(np.array([given] if isinstance(given, str) else list(default if given is None else given), object))


def _table(genes: Array, targets: Array, kind: str, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"gene": genes, "target": targets, "type": kind, **columns})


def _cross(genes: Array, targets: Array, kind: str, picks: Indices | None = None) -> pd.DataFrame:
    check_size(len(genes) * len(targets) if picks is None else len(picks))
    target, gene = np.divmod(np.arange(len(genes) * len(targets)) if picks is None else picks, len(genes))
    return _table(genes[gene], targets[target], kind)


def _unambiguous(modalities: Modalities, pairs: pd.DataFrame) -> pd.DataFrame:
    """A gene whose symbol others share goes by its id."""
    rna = modalities.rna
    shared = list(shared_symbols(rna, pairs["gene"].unique()))
    ids = dict(zip(shared, gene_ids(rna)[find_genes(rna, shared)], strict=True))
    return pairs.assign(gene=pairs["gene"].replace(ids)) if ids else pairs


def _check_names(modalities: Modalities, library: Library, genes: Array, targets: Array) -> None:
    if not len(genes) or not len(targets):
        raise ValueError(f"There are {len(genes)} genes and {len(targets)} targets, so there are no pairs.")
    pairs = [(gene, targets[0]) for gene in genes] + [(genes[0], target) for target in targets[1:]]
    Pairs.resolve(pairs, modalities, library, "raise")


def _locate(modalities: Modalities, library: Library) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The genes with a position, and each target's position on each of its chromosomes."""
    genes = loci(modalities.rna.var, "gene").assign(gene=np.asarray(modalities.rna.var_names, object))
    guides = loci(modalities.grna.var, "guide").assign(target=library.targets_of).explode("target")
    return genes.dropna(), guides.dropna().groupby(["target", "chr"], sort=False, as_index=False)["position"].mean()


@public
def trans_pairs(
    mdata: MuData,
    *,
    genes: Iterable[str] | None = None,
    targets: Iterable[str] | None = None,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
) -> pd.DataFrame:
    """Pair every gene with every target. A request whose results cannot fit in memory is refused.

    To test all pairs of a large screen, pass `"all"` to `tl.glmeiv`, which needs no table.

    Parameters
    ----------
    mdata
        A screen.
    genes, targets
        Those to pair. By default all genes, and all targets but the controls.
    {rna_mod}
    {grna_mod}
    {target_key}
    {control_label}

    Examples
    --------
    >>> len(gs.pp.trans_pairs(gs.datasets.simulate_screen(n_genes=30, n_targets=4)))
    120
    """
    modalities, library = _open(mdata, rna_mod, grna_mod, target_key, control_label)
    chosen = _names(genes, modalities.rna.var_names), _names(targets, library.targeting)
    _check_names(modalities, library, *chosen)
    return _cross(*chosen, "trans")


@public
def cis_pairs(
    mdata: MuData,
    *,
    distance: int = 500_000,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
) -> pd.DataFrame:
    """Pair each target with the genes that start near it.

    Both `var` tables need `chr` and `start`, with or without a prefix such as `gene_` or
    `intended_target_`. With `end` and `strand`, a gene on the minus strand starts at its `end`.
    A target lies at the mean of its guides.

    Parameters
    ----------
    mdata
        A screen.
    distance
        The furthest that a gene's start may be from the target, in bases.
    {rna_mod}
    {grna_mod}
    {target_key}
    {control_label}

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(n_genes=2, n_targets=2, guides_per_target=1, n_controls=0)
    >>> for mod in ("rna", "grna"):
    ...     mdata[mod].var[["chr", "start"]] = [["chr1", 1000], ["chr2", 1000]]
    >>> len(gs.pp.cis_pairs(mdata))
    2
    """
    modalities, library = _open(mdata, rna_mod, grna_mod, target_key, control_label)
    genes, targets = _locate(modalities, library)
    by_chromosome = dict(iter(genes.sort_values("position", kind="stable").groupby("chr")))
    rows = []
    for target, chromosome, position in targets.to_numpy():
        near = by_chromosome.get(chromosome, genes[:0])
        near = near[
            near["position"].searchsorted(position - distance) : near["position"].searchsorted(
                position + distance, "right"
            )
        ]
        rows += [(gene, target, start - position) for gene, start in zip(near["gene"], near["position"], strict=True)]
    if not rows:
        raise ValueError(f"No gene starts within {distance:,} bases of a target. Check that both use one genome build.")
    gene, target, offset = (np.array(column) for column in zip(*rows, strict=True))
    return _unambiguous(modalities, _table(gene.astype(object), target.astype(object), "cis", distance=offset))


@public
def positive_control_pairs(
    mdata: MuData,
    *,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
) -> pd.DataFrame:
    """Pair each target with the gene of the same name, symbol or id. A `_TSS` suffix is ignored.

    Parameters
    ----------
    mdata
        A screen.
    {rna_mod}
    {grna_mod}
    {target_key}
    {control_label}

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(n_targets=3)
    >>> mdata["grna"].var["gene"] = mdata["grna"].var["target"].str.replace("target_", "gene_")
    >>> len(gs.pp.positive_control_pairs(mdata, target_key="gene"))
    3
    """
    modalities, library = _open(mdata, rna_mod, grna_mod, target_key, control_label)
    targets = _names(None, library.targeting)
    columns = own_genes(modalities, library, targets, strict=True)
    if not (columns >= 0).any():
        raise ValueError(
            f"No target ({some(targets, 3)}) is named like a gene ({some(modalities.rna.var_names, 3)}). Add the "
            "other kind of name to the genes' `var` as `gene_symbols` or `gene_ids`, or write the pairs yourself."
        )
    genes = np.asarray(modalities.rna.var_names, object)[columns[columns >= 0]]
    return _unambiguous(modalities, _table(genes, targets[columns >= 0], "positive_control"))


@public
def negative_control_pairs(
    mdata: MuData,
    *,
    source: Literal["non-targeting", "other_chromosomes"] = "non-targeting",
    genes: Iterable[str] | None = None,
    n_pairs: int | None = None,
    rng: Seed = 0,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
) -> pd.DataFrame:
    """Pairs that should show no effect.

    Parameters
    ----------
    mdata
        A screen.
    source
        `"non-targeting"` pairs genes with each non-targeting guide. `"other_chromosomes"` pairs them with
        the targets on other chromosomes, which needs the columns that `cis_pairs` does.
    genes
        The genes to use. By default, all.
    n_pairs, rng
        The size and seed of a random sample of the pairs. By default, all are returned.
    {rna_mod}
    {grna_mod}
    {target_key}
    {control_label}

    Examples
    --------
    >>> len(gs.pp.negative_control_pairs(gs.datasets.simulate_screen(), n_pairs=50))
    50
    """
    check_choice("source", source, ("non-targeting", "other_chromosomes"))
    modalities, library = _open(mdata, rna_mod, grna_mod, target_key, control_label)
    if n_pairs is not None and n_pairs < 1:
        raise ValueError(f"`n_pairs` must be positive, not {n_pairs}.")
    names, random = _names(genes, modalities.rna.var_names), np.random.default_rng(rng)
    if source == "non-targeting":
        targets = np.asarray(library.guides, object)[library.is_control]
        if not len(targets):
            raise ValueError(
                "No guide is marked as non-targeting. Name their target with `control_label=`, "
                'or use `source="other_chromosomes"`.'
            )
        _check_names(modalities, library, names, targets)
        allowed = [np.arange(len(names))] * len(targets)
    else:
        located, placed = _locate(modalities, library)
        sites = placed.groupby("target", sort=False)["chr"].agg(frozenset)
        targets = sites.index.to_numpy(object)
        _check_names(modalities, library, names, targets)
        chromosomes = located["chr"].reindex(find_genes(modalities.rna, names))
        elsewhere = {own: np.flatnonzero(chromosomes.notna() & ~chromosomes.isin(own)) for own in set(sites)}
        allowed = [elsewhere[own] for own in sites]
    ends = np.cumsum([0, *map(len, allowed)])
    size = int(min(ends[-1], n_pairs or ends[-1]))
    check_size(size)
    picks = np.arange(size) if size == ends[-1] else np.sort(random.choice(ends[-1], size, replace=False))
    parts = np.split(picks, np.searchsorted(picks, ends[1:-1]))
    places = [k * len(names) + allowed[k][part - ends[k]] for k, part in enumerate(parts)]
    pairs = _cross(names, targets, "negative_control", np.concatenate(places))
    return _unambiguous(modalities, pairs) if genes is None else pairs
