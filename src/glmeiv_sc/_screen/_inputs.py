"""An object's count matrices, library sizes and guide library, found and checked."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import logger, near_matches, warn
from .._options import Source
from .._statistics import _rules as rules
from .._statistics._families import Family
from .._types import Floats
from ._assignments import read_calls
from ._counts import Counts, layer_of_counts, seems_counts
from ._guides import LABELS_KEY
from ._labels import calls_from_labels
from ._library import Library
from ._modalities import RAW, Modalities, names_raw, positions

#: Where this package, the IGVF pipeline, scanpy, Seurat, scPerturb and Replogle's files record each cell's gene UMIs.
TOTAL_COLUMNS = ("library_size", "total_gene_umis", "total_counts", "nCount_RNA", "n_counts", "ncounts", "UMI_count")
#: Other counts that rise with a cell's size.
_NOT_GENE_UMIS = re.compile(r"genes|feature|read|guide|g_?rna|adt|hto|atac|protein|peak|fragment", re.IGNORECASE)


S = TypeVar("S", bound=Source)


def following(source: S, data: Any, *, genes: bool = True, guides: bool = True) -> S:
    """The same source, once scanpy has normalised `X` and left the counts in a layer or in `.raw`."""
    modalities, moved = Modalities.find(data, source.rna_mod, source.grna_mod, needs_rna=False), {}
    sides = {"grna_layer": modalities.grna} if guides else {}
    sides |= {"layer": modalities.rna} if genes and modalities.rna_mod is not None else {}
    for option, adata in sides.items():
        layer = getattr(source, option)
        is_usable = names_raw(adata, layer) or seems_counts(adata, layer, corrected=option == "layer")
        if not is_usable and (other := layer_of_counts(adata, layer)) is not None:
            logger.info(f"Reading the counts from {other!r}, since {layer or 'X'!r} does not hold them.")
            moved[option] = other
    return replace(source, **moved)


def library_sizes(modalities: Modalities, adata: AnnData, counts: Counts, key: str | None, option: str) -> Floats:
    """A modality's library sizes: the named column, its `library_size`, or its row sums."""
    if key is None and "library_size" not in adata.obs:
        return counts.totals.row_sums
    name = key or "library_size"
    mod, _, column = name.partition(":")
    places = [(adata, name), (modalities.data, name)]
    if modalities.grna_mod and mod in modalities.data.mod:
        places.insert(0, (modalities.data.mod[mod], column))
    for holder, column in places:
        if column in holder.obs:
            values = holder.obs[column]
            if not pd.api.types.is_numeric_dtype(values):
                values = pd.to_numeric(values.astype(object), errors="coerce")
            rows = positions(holder.obs_names, adata.obs_names, f"`{option}`")
            sizes = np.where(rows >= 0, values.to_numpy(float, na_value=np.nan)[rows], np.nan)
            if n_bad := int((~np.isfinite(sizes) | (sizes < 0)).sum()):
                raise ValueError(
                    f"The library size {name!r} is missing, negative or not a number in {n_bad:,} cells. "
                    f"It should be each cell's total UMIs. Mend it, or name another column with `{option}=`."
                )
            return sizes
    known = [*adata.obs, *modalities.data.obs]
    raise ValueError(f"`{option}` is {name!r}, which is not an `obs` column{near_matches(name, known)}.")


def _likeness(totals: Floats, sums: Floats) -> float:
    """How much of the row sums' variation a column explains if they are a fixed share of it, on the log scale.

    A number of detected genes goes with the row sums too, but not in proportion.
    """
    of_totals, of_sums = np.log1p(totals), np.log1p(sums)
    return float(1 - np.var(of_sums - of_totals) / (np.var(of_sums) + 1e-12))


class Inputs:
    """An object's count matrices and guide library. Nothing is read until it is needed."""

    def __init__(self, data: Any, source: Source, *, needs_rna: bool = True, n_threads: int = 1) -> None:
        self.source, self.n_threads = source, n_threads
        found = Modalities.find(data, source.rna_mod, source.grna_mod, needs_rna=needs_rna)
        self.modalities = found.for_layer(source.layer, source.grna_layer)
        self.library = Library.read(self.modalities, source.target_key, source.control_label)
        layer = RAW if self.modalities.guides_in_raw else source.grna_layer
        self.guides = Counts(self.modalities.grna, layer, name="guide", option="grna_layer")

    @cached_property
    def genes(self) -> Counts:
        layer = RAW if self.modalities.in_raw else self.source.layer
        return Counts(self.modalities.rna, layer, name="gene", option="layer", n_threads=self.n_threads)

    @cached_property
    def gene_depth(self) -> Floats:
        return self._depth(self.modalities.rna, self.genes, "library_size", "total_gene_umis")

    def _depth(self, adata: AnnData, counts: Counts, option: str, igvf_key: str) -> Floats:
        """The IGVF pipeline cuts an object to the tested features, and keeps the totals under `igvf_key`."""
        key = getattr(self.source, option)
        if key is None and "library_size" not in adata.obs:
            with suppress(ValueError):
                totals = library_sizes(self.modalities, adata, counts, igvf_key, option)
                if totals.sum() > rules.PARTIAL_LIBRARY * counts.totals.row_sums.sum():
                    return totals
        return library_sizes(self.modalities, adata, counts, key, option)

    def _including(self, names: Iterable[str]) -> Iterator[tuple[str, Floats]]:
        """Sums of normalised counts, or totals of another matrix, are not UMIs that include these genes'."""
        for name in names:
            with suppress(ValueError):
                totals = library_sizes(self.modalities, self.modalities.rna, self.genes, name, name)
                is_whole = not (totals % 1).any() or self.genes.is_corrected
                is_counts = name == "library_size" or (np.ptp(totals) > 0.01 * totals.mean() and is_whole)
                if is_counts and np.mean(totals >= 0.99 * self.genes.totals.row_sums) >= 0.99:
                    yield name, totals

    def named_totals(self) -> tuple[str, Floats] | None:
        """Of the `TOTAL_COLUMNS`, the one from before the most genes were removed."""
        known = [name for name in TOTAL_COLUMNS if name in self.modalities.rna.obs or name in self.modalities.data.obs]
        # The IGVF pipeline's `n_counts` is the number of genes detected.
        is_igvf = self.modalities.rna_mod == "gene" or "total_gene_umis" in known
        found = self._including(name for name in known if not (is_igvf and name == "n_counts"))
        return max(found, key=lambda column: column[1].sum(), default=None)

    def _unnamed_totals(self, above: float) -> tuple[str, Floats] | None:
        """Of the columns whose sum is `above` this, the one that is most like totals."""
        sums, tables = self.genes.totals.row_sums, (self.modalities.rna.obs, self.modalities.data.obs)
        names = (str(name) for obs in tables for name, own in obs.items() if own.dtype.kind in "iuf")
        columns = self._including(name for name in dict.fromkeys(names) if not _NOT_GENE_UMIS.search(name))
        scored = [(_likeness(totals, sums), name, totals) for name, totals in columns if totals.sum() > above]
        likeness, name, totals = max(scored, key=lambda column: column[0], default=(0.0, "", sums))
        return (name, totals) if likeness > rules.LIKE_TOTALS else None

    @cached_property
    def recorded_totals(self) -> tuple[str, Floats] | None:
        """The `obs` column that holds each cell's UMIs of all genes, if any does, whatever its name.

        Tools add up whichever genes they are given. So the row sums of a selection may stand beside its true totals.
        """
        of_matrix = self.genes.totals.row_sums.sum()
        found = self.named_totals() or self._unnamed_totals(above=0)
        if found is None:
            return None
        name, totals = found
        is_row_sums = "qc" in self.modalities.data.uns if name == "library_size" else totals.sum() < 1.01 * of_matrix
        if is_row_sums and self.genes.shape[1] < rules.WHOLE_TRANSCRIPTOME:
            return self._unnamed_totals(above=1.01 * totals.sum()) or found
        return found

    @cached_property
    def grna_depth(self) -> Floats:
        return self._depth(self.modalities.grna, self.guides, "grna_library_size", "total_guide_umis")

    @property
    def is_labelled(self) -> bool:
        """Whether the guide modality holds labels that are taken as certain, and no counts."""
        return LABELS_KEY in self.modalities.grna.uns

    def require_guide_counts(self) -> None:
        if self.is_labelled:
            raise ValueError(
                "This needs guide counts, and the screen has only labels, which are taken as certain. `gs.tl.glmeiv` "
                "works on those with its default guide model. If you have the counts, read them with `guides=`."
            )

    def calls(self, calls: Any, option: str = "calls") -> sparse.csc_matrix:
        """Cells × guides of 0/1, from whatever `read_calls` takes, or from a column of labels."""
        found = calls_from_labels(self.modalities, self.library, calls, option)
        return read_calls(self.modalities.grna, calls, option) if found is None else found

    @property
    def is_partial(self) -> bool:
        """Whether the guide matrix is only a part of the library."""
        return bool(self.grna_depth.sum() > rules.PARTIAL_LIBRARY * self.guides.totals.row_sums.sum())

    @property
    def is_subset(self) -> bool:
        """The same for calls too. They have no library size to compare with, but a part leaves most cells empty."""
        if self.is_labelled:
            return False
        totals = self.guides.totals
        return self.is_partial if totals.largest > 1 else bool(np.mean(totals.row_detected > 0) < 0.5)

    @property
    def has_guide_free_cells(self) -> bool:
        """Where one guide is most of the library, even a few cells without reads may be all that lack it."""
        is_one_guide = self.guides.totals.column_sums.max() > 0.5 * self.grna_depth.sum()
        return bool(np.mean(self.grna_depth <= 0) > (0 if is_one_guide else rules.MANY_WITHOUT_READS))

    def check_guides(self, family: Family) -> None:
        """Refuse guide counts that no mixture can be fitted to, and warn of suspicious ones."""
        self.require_guide_counts()
        self.guides.require(counts=family.is_count)
        if not family.is_count:
            return
        totals = self.guides.totals
        if totals.largest == 1:
            raise ValueError(
                "The guide matrix holds only 0 and 1, so it looks like calls and not UMI counts. Name a layer of "
                "counts with `grna_layer=`, or test these calls with `gs.tl.assigned_regression(..., calls='X')`."
                + " `grna_layer='.raw'` reads the guides of `.raw`."
                * (self.modalities.grna.raw is not None)
            )
        if totals.row_detected.min() == self.guides.shape[1] > 1:
            warn(
                "The guide matrix has no zeros. If a pseudocount was added, subtract it: the model needs raw "
                "counts. A very high background has the same look and needs no change."
            )
        if totals.largest and self.guides.shape[1] > 2 and np.mean(self.grna_depth <= 1) > 0.8:
            warn(
                "Over 80% of cells have at most one guide UMI. If these are empty droplets from a raw matrix, "
                "use the filtered matrix or filter the cells first."
            )
