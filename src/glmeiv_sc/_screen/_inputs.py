"""An object's count matrices, library sizes and guide library, found and checked."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import logger, near_matches, warn
from .._options import DataOptions, Source
from .._statistics import _rules as rules
from .._statistics._families import Family
from .._types import Floats
from ._assignments import read_calls
from ._counts import Counts, layer_of_counts, seems_counts
from ._guides import has_labels
from ._labels import calls_from_labels
from ._library import Library
from ._modalities import RAW, Modalities, names_raw, positions
from ._places import UnreachableError

#: Where this package, the IGVF pipeline, scanpy, Seurat, scPerturb and Replogle's files record each cell's gene UMIs.
TOTAL_COLUMNS = ("library_size", "total_gene_umis", "total_counts", "nCount_RNA", "n_counts", "ncounts", "UMI_count")
#: Other counts that rise with a cell's size.
_NOT_GENE_UMIS = re.compile(r"genes|feature|read|guide|g_?rna|adt|hto|atac|protein|peak|fragment", re.IGNORECASE)
#: A sum of UMIs that is this many times another includes more genes.
_CLEARLY_MORE = 1.01

S = TypeVar("S", bound=Source)


def with_moved_counts(source: S, data: Any, *, genes: bool = True, guides: bool = True) -> S:
    """The same source, once scanpy has normalised `X` and left the counts in a layer or in `.raw`."""
    modalities = Modalities.find(data, source.rna_mod, source.grna_mod, needs_rna=False)
    by_option = {}
    if guides:
        by_option["grna_layer"] = modalities.grna
    if genes and modalities.rna_mod is not None:
        by_option["layer"] = modalities.rna
    moved: dict[str, Any] = {}
    for option, adata in by_option.items():
        layer = getattr(source, option)
        try:
            if names_raw(adata, layer) or seems_counts(adata, layer, corrected=option == "layer"):
                continue
            new_layer = layer_of_counts(adata, layer)
        except UnreachableError:
            # Whatever needs those counts will say so.
            continue
        if new_layer is not None:
            logger.info(f"Reading the counts from {new_layer!r}, since {layer or 'X'!r} does not hold them.")
            moved[option] = new_layer
    return replace(source, **moved)


def _find_column(modalities: Modalities, adata: AnnData, name: str, option: str) -> pd.Series:
    """The `obs` column that is named as `modality:column`, or else that of this modality or of the whole object."""
    modality, _, column = name.partition(":")
    if modalities.grna_mod and modality in modalities.data.mod and column in modalities.data.mod[modality].obs:
        return modalities.data.mod[modality].obs[column]
    for holder in (adata, modalities.data):
        if name in holder.obs:
            return holder.obs[name]
    known = [*adata.obs, *modalities.data.obs]
    raise ValueError(f"`{option}` is {name!r}, which is not an `obs` column{near_matches(name, known)}.")


def library_sizes(modalities: Modalities, adata: AnnData, counts: Counts, key: str | None, option: str) -> Floats:
    """A modality's library sizes: the named column, its `library_size`, or its row sums."""
    if key is None and "library_size" not in adata.obs:
        return counts.totals.row_sums
    name = key or "library_size"
    column = _find_column(modalities, adata, name, option)
    if not pd.api.types.is_numeric_dtype(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    rows = positions(column.index, adata.obs_names, f"`{option}`")
    sizes = np.where(rows >= 0, column.to_numpy(float, na_value=np.nan)[rows], np.nan)
    n_unusable = np.count_nonzero(~np.isfinite(sizes) | (sizes < 0))
    if n_unusable:
        raise ValueError(
            f"The library size {name!r} is missing, negative or not a number in {n_unusable:,} cells. "
            f"It should be each cell's total UMIs. Mend it, or name another column with `{option}=`."
        )
    return sizes


class RecordedTotals(NamedTuple):
    """An `obs` column that holds each cell's gene UMIs."""

    name: str
    umis: Floats


def _likeness(totals: Floats, sums: Floats) -> float:
    """How much of the row sums' variation a column explains if they are a fixed share of it, on the log scale.

    That is 1 − var(log sums − log totals) / var(log sums). A number of detected genes goes with the row sums too, but
    not in proportion.
    """
    log_totals = np.log1p(totals)
    log_sums = np.log1p(sums)
    return float(1 - np.var(log_sums - log_totals) / (np.var(log_sums) + 1e-12))


class Inputs:
    """An object's count matrices and guide library. Nothing is read until it is needed."""

    def __init__(self, data: Any, source: Source, *, needs_rna: bool = True, n_threads: int = 1) -> None:
        self.source = source
        self.n_threads = n_threads
        modalities = Modalities.find(data, source.rna_mod, source.grna_mod, needs_rna=needs_rna)
        self.modalities = modalities.for_layer(source.layer, source.grna_layer)
        self.library = Library.read(self.modalities, source.target_key, source.control_label)
        layer = RAW if self.modalities.guides_in_raw else source.grna_layer
        self.guides = Counts(self.modalities.grna, layer, name="guide", option="grna_layer")

    @cached_property
    def genes(self) -> Counts:
        layer = RAW if self.modalities.in_raw else self.source.layer
        genes = Counts(self.modalities.rna, layer, name="gene", option="layer", n_threads=self.n_threads)
        takes_any_values = isinstance(self.source, DataOptions) and not self.source.families[0].is_count
        if not takes_any_values:
            genes.recover()
        return genes

    @cached_property
    def gene_depth(self) -> Floats:
        return self._depth(self.modalities.rna, self.genes, "library_size", "total_gene_umis")

    def _depth(self, adata: AnnData, counts: Counts, option: str, igvf_key: str) -> Floats:
        """A modality's library sizes.

        The IGVF pipeline cuts an object to the tested features, and keeps the totals under `igvf_key`.
        """
        key = getattr(self.source, option)
        if key is None and "library_size" not in adata.obs:
            with suppress(ValueError):
                totals = library_sizes(self.modalities, adata, counts, igvf_key, option)
                if totals.sum() > rules.PARTIAL_LIBRARY * counts.totals.row_sums.sum():
                    return totals
        return library_sizes(self.modalities, adata, counts, key, option)

    def _plausible_totals(self, names: Iterable[str]) -> Iterator[RecordedTotals]:
        """Those of these columns that could be UMIs which include the matrix's.

        Sums of normalised counts are fractions or all alike, and the totals of another matrix are often too small.
        """
        for name in names:
            with suppress(ValueError):
                umis = library_sizes(self.modalities, self.modalities.rna, self.genes, key=name, option=name)
                is_whole = not (umis % 1).any() or self.genes.is_corrected
                varies = np.ptp(umis) > 0.01 * umis.mean()
                is_counts = name == "library_size" or (varies and is_whole)
                covers_row = umis >= 0.99 * self.genes.totals.row_sums
                if is_counts and np.mean(covers_row) >= 0.99:
                    yield RecordedTotals(name, umis)

    def named_totals(self) -> RecordedTotals | None:
        """Of the `TOTAL_COLUMNS`, the one from before the most genes were removed."""
        names = [name for name in TOTAL_COLUMNS if name in self.modalities.rna.obs or name in self.modalities.data.obs]
        is_igvf = self.modalities.rna_mod == "gene" or "total_gene_umis" in names
        if is_igvf and "n_counts" in names:
            # The IGVF pipeline's `n_counts` is the number of genes detected.
            names.remove("n_counts")
        return max(self._plausible_totals(names), key=lambda column: column.umis.sum(), default=None)

    def _unnamed_totals(self, above: float) -> RecordedTotals | None:
        """Of the columns whose sum is `above` this, the one that is most like totals, if it is enough like them."""
        row_sums = self.genes.totals.row_sums
        numeric = dict.fromkeys(
            str(name)
            for obs in (self.modalities.rna.obs, self.modalities.data.obs)
            for name, values in obs.items()
            if values.dtype.kind in "iuf"
        )
        names = [name for name in numeric if not _NOT_GENE_UMIS.search(name)]
        columns = [column for column in self._plausible_totals(names) if column.umis.sum() > above]
        best = max(columns, key=lambda column: _likeness(column.umis, row_sums), default=None)
        if best is not None and _likeness(best.umis, row_sums) > rules.LIKE_TOTALS:
            return best
        return None

    @cached_property
    def recorded_totals(self) -> RecordedTotals | None:
        """The `obs` column that holds each cell's UMIs of all genes, if any does, whatever its name.

        Tools add up whichever genes they are given. So the row sums of a selection may stand beside its true totals.
        """
        umis_in_matrix = self.genes.totals.row_sums.sum()
        column = self.named_totals() or self._unnamed_totals(above=0)
        if column is None:
            return None
        if column.name == "library_size":
            is_row_sums = "qc" in self.modalities.data.uns
        else:
            is_row_sums = column.umis.sum() < _CLEARLY_MORE * umis_in_matrix
        if is_row_sums and self.genes.shape[1] < rules.WHOLE_TRANSCRIPTOME:
            return self._unnamed_totals(above=_CLEARLY_MORE * column.umis.sum()) or column
        return column

    @cached_property
    def grna_depth(self) -> Floats:
        return self._depth(self.modalities.grna, self.guides, "grna_library_size", "total_guide_umis")

    @property
    def is_labelled(self) -> bool:
        """Whether the guide modality holds labels that are taken as certain, and no counts."""
        return has_labels(self.modalities.grna)

    def require_guide_counts(self) -> None:
        if self.is_labelled:
            raise ValueError(
                "This needs guide counts, and the screen has only labels, which are taken as certain. `gs.tl.glmeiv` "
                "works on those with its default guide model. If you have the counts, read them with `guides=`."
            )

    def calls(self, calls: Any, option: str = "calls") -> sparse.csc_matrix:
        """Cells × guides of 0/1, from whatever `read_calls` takes, or from a column of labels."""
        from_labels = calls_from_labels(self.modalities, self.library, calls, option)
        if from_labels is not None:
            return from_labels
        if self.is_labelled:
            self._warn_of_lost_labels()
        return read_calls(self.modalities.grna, calls, option)

    def _warn_of_lost_labels(self) -> None:
        n_labels = self.modalities.grna.obs.get("n_guides", 0)
        n_cells = np.count_nonzero(self.guides.totals.row_detected < n_labels)
        if n_cells:
            logger.warning(
                f"{n_cells:,} cells have lost a label, as when `mudata.concat` keeps only those that all screens have. "
                "To keep them, join the genes with `anndata.concat`, and then call `gs.io.from_labels`."
            )

    @property
    def holds_calls(self) -> bool:
        """Whether the guide matrix has calls in place of UMIs. A few guides of a library may have few UMIs too."""
        totals = self.guides.totals
        return totals.largest == 1 or (totals.are_calls and not self.is_partial)

    @property
    def is_partial(self) -> bool:
        """Whether the guide matrix is only a part of the library."""
        return bool(self.grna_depth.sum() > rules.PARTIAL_LIBRARY * self.guides.totals.row_sums.sum())

    @property
    def is_subset(self) -> bool:
        """Whether the guide matrix, be it counts or calls, is only a part of the library."""
        if self.is_labelled:
            return False
        totals = self.guides.totals
        if totals.largest > 1 and not self.holds_calls:
            return self.is_partial
        # Calls have no library size to compare with, but a part of them leaves most cells empty.
        return bool(np.mean(totals.row_detected > 0) < 0.5)

    @property
    def has_guide_free_cells(self) -> bool:
        """Whether the cells without guide reads are enough to matter."""
        share_without_reads = np.mean(self.grna_depth <= 0)
        # Where one guide is most of the library, even a few cells without reads may be all that lack it.
        if self.guides.totals.column_sums.max() > 0.5 * self.grna_depth.sum():
            return bool(share_without_reads > 0)
        return bool(share_without_reads > rules.MANY_WITHOUT_READS)

    def check_guides(self, family: Family) -> None:
        """Refuse guide counts that no mixture can be fitted to, and warn of suspicious ones."""
        self.require_guide_counts()
        self.guides.require(counts=family.is_count)
        if not family.is_count:
            return
        totals = self.guides.totals
        if self.holds_calls:
            message = (
                f"The guide matrix holds nothing above {totals.largest:.0f}, so it looks like calls and not UMI "
                "counts. Name a layer of counts with `grna_layer=`, or test these calls with "
                "`gs.tl.assigned_regression(..., calls='X')`."
            )
            if self.modalities.grna.raw is not None:
                message += " `grna_layer='.raw'` reads the guides of `.raw`."
            raise ValueError(message)
        n_guides = self.guides.shape[1]
        if n_guides > 1 and totals.row_detected.min() == n_guides:
            warn(
                "The guide matrix has no zeros. If a pseudocount was added, subtract it: the model needs raw "
                "counts. A very high background has the same look and needs no change."
            )
        if totals.largest and n_guides > 2 and np.mean(self.grna_depth <= 1) > 0.8:
            warn(
                "Over 80% of cells have at most one guide UMI. If these are empty droplets from a raw matrix, "
                "use the filtered matrix or filter the cells first."
            )
