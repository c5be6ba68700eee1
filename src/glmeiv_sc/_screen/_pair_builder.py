"""Tables of the pairs that a screen suggests: all of them, those in cis, and the controls."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from mudata import MuData

from .._messages import logger, some
from .._types import Array, Indices, Names, Seed
from ._library import Library
from ._modalities import Modalities
from ._pairs import Pairs, check_size, find_genes, gene_ids, gene_vocabulary, own_genes, shared_symbols
from ._positions import centres, gene_positions, require_positions, target_sites


def _distinct(names: Names, default: Iterable[str] = ()) -> Array:
    if names is None:
        names = default
    elif isinstance(names, str):
        names = [names]
    return pd.unique(np.array(list(names), object))


def _table(genes: Array, targets: Array, kind: str, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"gene": genes, "target": targets, "type": kind, **columns})


def _table_at(places: Indices, genes: Array, targets: Array, kind: str) -> pd.DataFrame:
    """The pairs at these places of the flattened targets × genes grid."""
    target, gene = np.divmod(places, len(genes))
    return _table(genes[gene], targets[target], kind)


def _unpaired_chromosomes(genes: pd.DataFrame, targets: pd.DataFrame) -> str:
    """A sentence on the targets whose chromosome has no gene, as when the two spell it differently, or nothing."""
    alone = targets[~targets["chrom"].isin(genes["chrom"])]
    if alone.empty:
        return ""
    return (
        f"No gene is on the chromosomes {some(alone['chrom'].unique(), 3)}, which have the targets "
        f"{some(alone['target'].unique(), 3)}. The genes are on {some(genes['chrom'].unique(), 3) or 'none'}. "
    )


def _sample_places(allowed_genes: list[Indices], n_genes: int, n_pairs: int | None, rng: Seed) -> Indices:
    """A uniform sample of the allowed places in the targets × genes grid, or all of them, in rising order.

    The allowed pairs are numbered target by target, and the numbers are drawn, so that the grid is never built.
    """
    random = np.random.default_rng(rng)
    starts = np.cumsum([0, *map(len, allowed_genes)])
    n_allowed = starts[-1]
    size = int(min(n_allowed, n_pairs or n_allowed))
    check_size(size)
    drawn = np.arange(size) if size == n_allowed else np.sort(random.choice(n_allowed, size, replace=False))
    drawn_by_target = np.split(drawn, np.searchsorted(drawn, starts[1:-1]))
    places = []
    for target, numbers in enumerate(drawn_by_target):
        genes = allowed_genes[target][numbers - starts[target]]
        places.append(target * n_genes + genes)
    return np.concatenate(places)


@dataclass(frozen=True)
class PairBuilder:
    """A screen's genes and guides, with a method for each kind of table."""

    modalities: Modalities
    library: Library

    @classmethod
    def open(
        cls, mdata: MuData, rna_mod: str | None, grna_mod: str | None, target_key: str | None, control_label: Names
    ) -> Self:
        modalities = Modalities.find(mdata, rna_mod, grna_mod)
        return cls(modalities, Library.read(modalities, target_key, control_label))

    def trans(self, genes: Names, targets: Names) -> pd.DataFrame:
        """Every gene with every target."""
        gene_names = _distinct(genes, default=self.modalities.rna.var_names)
        target_names = _distinct(targets, default=self.library.targeting)
        self._check_names(gene_names, target_names)
        n_pairs = len(gene_names) * len(target_names)
        check_size(n_pairs)
        return _table_at(np.arange(n_pairs), gene_names, target_names, "trans")

    def cis(self, distance: int) -> pd.DataFrame:
        """Each target with the genes that start within `distance` bases of its centre."""
        require_positions(self.modalities)
        genes = self._placed_genes().sort_values("tss", kind="stable")
        genes_on = dict(iter(genes.groupby("chrom")))
        targets = self._placed_targets()
        unpaired = _unpaired_chromosomes(genes, targets)
        rows = []
        for target, chromosome, centre in targets.to_numpy():
            if chromosome not in genes_on:
                continue
            starts = genes_on[chromosome]["tss"]
            first = starts.searchsorted(centre - distance)
            stop = starts.searchsorted(centre + distance, "right")
            near = genes_on[chromosome][first:stop]
            for gene, start in zip(near["gene"], near["tss"], strict=True):
                rows.append((gene, target, start - centre))
        if not rows:
            raise ValueError(
                f"No gene starts within {distance:,} bases of a target. {unpaired}Check that both use one genome build."
            )
        if unpaired:
            logger.warning(f"{unpaired}Those targets have no pairs there.")
        gene_names, target_names, offsets = zip(*rows, strict=True)
        pairs = _table(np.array(gene_names, object), np.array(target_names, object), "cis", distance=np.array(offsets))
        return self._unambiguous(pairs)

    def positive_controls(self) -> pd.DataFrame:
        """Each target with the gene that it is named after."""
        genes = self.modalities.rna.var_names
        targets = _distinct(self.library.targeting)
        columns = own_genes(self.modalities, self.library, targets, strict=True)
        has_gene = columns >= 0
        if not has_gene.any():
            raise ValueError(
                f"No target ({some(targets, 3)}) is named like a gene ({some(genes, 3)}). Add the "
                "other kind of name to the genes' `var` as `gene_symbols` or `gene_ids`, or write the pairs yourself."
            )
        gene_names = np.asarray(genes, object)[columns[has_gene]]
        return self._unambiguous(_table(gene_names, targets[has_gene], "positive_control"))

    def negative_controls(self, source: str, genes: Names, n_pairs: int | None, rng: Seed) -> pd.DataFrame:
        """Genes with the non-targeting guides, or with the targets on other chromosomes."""
        gene_names = _distinct(genes, default=self.modalities.rna.var_names)
        if source == "non-targeting":
            targets, allowed_genes = self._with_control_guides(gene_names)
        else:
            targets, allowed_genes = self._with_distant_targets(gene_names)
        places = _sample_places(allowed_genes, len(gene_names), n_pairs, rng)
        pairs = _table_at(places, gene_names, targets, "negative_control")
        # Genes that the user named keep those names.
        return self._unambiguous(pairs) if genes is None else pairs

    def _with_control_guides(self, genes: Array) -> tuple[Array, list[Indices]]:
        """The non-targeting guides, and for each the genes that it may be paired with, which are all."""
        guides = np.asarray(self.library.guides, object)[self.library.is_control]
        if not len(guides):
            raise ValueError(
                "No guide is marked as non-targeting. Name their target with `control_label=`, "
                'or use `source="other_chromosomes"`.'
            )
        self._check_names(genes, guides)
        return guides, [np.arange(len(genes))] * len(guides)

    def _with_distant_targets(self, genes: Array) -> tuple[Array, list[Indices]]:
        """The targets with a position, and for each the genes that are known to lie on none of its chromosomes."""
        require_positions(self.modalities)
        placed_genes = self._placed_genes()
        placed_targets = self._placed_targets()
        if unpaired := _unpaired_chromosomes(placed_genes, placed_targets):
            logger.warning(f"{unpaired}Every gene counts as distant from those targets.")
        chromosomes_of_target = placed_targets.groupby("target", sort=False)["chrom"].agg(frozenset)
        targets = chromosomes_of_target.index.to_numpy(object)
        self._check_names(genes, targets)
        chromosome_of_gene = placed_genes["chrom"].reindex(gene_vocabulary(self.modalities).match(list(genes)))
        genes_off = {
            chromosomes: np.flatnonzero(chromosome_of_gene.notna() & ~chromosome_of_gene.isin(chromosomes))
            for chromosomes in set(chromosomes_of_target)
        }
        return targets, [genes_off[chromosomes] for chromosomes in chromosomes_of_target]

    def _placed_genes(self) -> pd.DataFrame:
        """The genes that have a position."""
        genes = gene_positions(self.modalities).assign(gene=np.asarray(self.modalities.rna.var_names, object))
        return genes.dropna(subset="tss")

    def _placed_targets(self) -> pd.DataFrame:
        """The centre of each target, on each of its chromosomes."""
        sites = target_sites(self.modalities, self.library, self.library.targeting)
        return pd.DataFrame({"target": sites["name"], "chrom": sites["chrom"], "centre": centres(sites)})

    def _check_names(self, genes: Array, targets: Array) -> None:
        """Refuse unknown names as a fit would, by resolving a few pairs in which every name occurs."""
        if not len(genes) or not len(targets):
            raise ValueError(f"There are {len(genes)} genes and {len(targets)} targets, so there are no pairs.")
        pairs = [(gene, targets[0]) for gene in genes]
        pairs += [(genes[0], target) for target in targets[1:]]
        Pairs.resolve(pairs, self.modalities, self.library, "raise")

    def _unambiguous(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """The pairs, with its id in place of any gene whose symbol other genes share."""
        rna = self.modalities.rna
        symbols = list(shared_symbols(rna, pairs["gene"].unique()))
        ids = dict(zip(symbols, gene_ids(rna)[find_genes(rna, symbols)], strict=True))
        return pairs.assign(gene=pairs["gene"].replace(ids)) if ids else pairs
