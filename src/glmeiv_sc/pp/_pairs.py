"""The functions that make tables of pairs, each through `_screen/_pair_builder.py`."""

from collections.abc import Iterable
from typing import Literal

import pandas as pd
from mudata import MuData

from .._messages import check_choice
from .._public import public
from .._screen._pair_builder import PairBuilder
from .._types import Names, Seed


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
    builder = PairBuilder.open(mdata, rna_mod, grna_mod, target_key, control_label)
    return builder.trans(genes, targets)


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

    The positions are those of `set_positions`. Without it, both `var` tables need `chr` and `start`, with or without a
    prefix such as `gene_` or `intended_target_`. With `end` and `strand`, a gene on the minus strand starts at its far
    end. A target reaches from its first guide to its last, and a pair's `distance` is the gene's start site minus the
    target's centre. `chr2`, `2` and, for human and mouse, an accession such as `NC_000002.12` are the same chromosome.

    Parameters
    ----------
    mdata
        A screen.
    distance
        The furthest that a gene's start may be from the target's centre, in bases.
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
    builder = PairBuilder.open(mdata, rna_mod, grna_mod, target_key, control_label)
    return builder.cis(distance)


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
    builder = PairBuilder.open(mdata, rna_mod, grna_mod, target_key, control_label)
    return builder.positive_controls()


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
        the targets on other chromosomes, which needs the positions that `cis_pairs` does.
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
    builder = PairBuilder.open(mdata, rna_mod, grna_mod, target_key, control_label)
    if n_pairs is not None and n_pairs < 1:
        raise ValueError(f"`n_pairs` must be positive, not {n_pairs}.")
    return builder.negative_controls(source, genes, n_pairs, rng)
