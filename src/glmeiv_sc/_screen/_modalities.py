"""Finding the two modalities, and joining their cells by name."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._messages import logger, near_matches, some
from .._types import Indices, Marks
from ._joined import left_on_disk, matrix_of

GENE_TYPE = "Gene Expression"
GUIDE_TYPE = "CRISPR Guide Capture"
_NAMES = {
    "rna_mod": ("rna", "gene", "gex", "genes", GENE_TYPE.casefold()),
    "grna_mod": ("grna", "guide", "gdo", "crispr", "guides", "sgrna", GUIDE_TYPE.casefold()),
}
#: What `layer` and `grna_layer` call an AnnData's `.raw`.
RAW = ".raw"
#: `var` columns that give a gene another name.
GENE_ID_KEYS = ("gene_ids", "gene_id", "ensembl_id", "ensembl_ids", "ensembl_gene_id", "ensembl")
GENE_SYMBOL_KEYS = ("gene_symbols", "gene_symbol", "symbol", "gene_name", "feature_name")
GENE_ALIASES = (*GENE_ID_KEYS, *GENE_SYMBOL_KEYS)
# Unrelated lists of 10x barcodes share about a hundredth by chance.
_MIN_SHARED = 0.05
_DROPPED = "scanpy's 10x readers drop guides unless they are called with `gex_only=False`."


def feature_types(adata: AnnData) -> set[str]:
    return set(adata.var["feature_types"].astype(str)) if "feature_types" in adata.var else set()


@contextmanager
def quiet_mudata() -> Iterator[None]:
    """Hide mudata 0.3's notice about 0.4: this package behaves the same on both."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "From 0.4 .update", FutureWarning)
        yield


def assemble(modalities: dict[str, AnnData], obs: dict[str, Any] | None = None) -> MuData:
    """A MuData with the given columns in its own `obs`."""
    with quiet_mudata():
        mdata = MuData(modalities)
    for name, values in (obs or {}).items():
        mdata.obs[name] = values
    return mdata


def find_modality(mdata: MuData, option: str, name: str | None, required: bool = True) -> str | None:
    """The modality that `rna_mod` or `grna_mod` names. By default it is told by its name, or else by its features."""
    if name is not None:
        if name not in mdata.mod:
            raise ValueError(
                f"`{option}` is {name!r}{near_matches(name, mdata.mod)}, but the modalities are {some(mdata.mod)}."
            )
        return name
    kind = "gene" if option == "rna_mod" else "guide"
    feature_type = GENE_TYPE if option == "rna_mod" else GUIDE_TYPE
    candidates = [key for key in mdata.mod if key.casefold() in _NAMES[option]]
    if not candidates:
        candidates = [key for key, adata in mdata.mod.items() if feature_types(adata) == {feature_type}]
    if len(candidates) > 1:
        raise ValueError(f"The modalities {some(candidates)} could each hold the {kind}s. Choose one with `{option}=`.")
    if candidates:
        return candidates[0]
    if required:
        hint = f" {_DROPPED}" if kind == "guide" else ""
        raise ValueError(f"Found no {kind} modality among {some(mdata.mod)}. Name it with `{option}=`.{hint}")
    return None


def _check_guides_only(adata: AnnData, *, needs_rna: bool) -> None:
    types = feature_types(adata)
    if GENE_TYPE in types and GUIDE_TYPE in types:
        raise ValueError(
            "This AnnData holds both genes and guides. Split it first: `mdata = gs.io.split_features(adata)`."
        )
    if GENE_TYPE in types:
        raise ValueError(f"This AnnData holds genes but no guides. {_DROPPED}")
    if needs_rna:
        raise TypeError(
            "Expected a MuData with a gene and a guide modality, not an AnnData. "
            f"Build one with `MuData({{'rna': genes, 'grna': guides}})`. {_DROPPED}"
        )


def positions(names: pd.Index, wanted: pd.Index, where: str) -> Indices:
    """Where each wanted cell sits among `names`, or -1. Repeats are harmless only if both agree throughout."""
    if names.equals(wanted):
        return np.arange(len(names))
    for index in (names, wanted):
        if not index.is_unique:
            raise ValueError(
                f"Cell names repeat ({some(index[index.duplicated()].unique())}), so the cells of {where} cannot be "
                "matched by name. Add the sample to each barcode, or call `.obs_names_make_unique()` on each "
                "modality if their cells are in the same order. Then build the object again: `MuData(mdata.mod)`."
            )
    return names.get_indexer(wanted)


def names_raw(adata: AnnData, layer: str | None) -> bool:
    """Whether a `layer` argument means `.raw`."""
    return layer in (RAW, "raw") and layer not in adata.layers and adata.raw is not None


def check_overlap(n_shared: int, genes: pd.Index, guides: pd.Index) -> None:
    """Refuse two modalities' barcodes if they have no more in common than unrelated ones."""
    if n_shared < _MIN_SHARED * min(len(genes), len(guides)):
        shared = f"only {n_shared:,} cell names, as by chance" if n_shared else "no cell names"
        raise ValueError(
            f"The modalities share {shared}: the {len(genes):,} gene barcodes are like {some(genes[:2])}, and the "
            f"{len(guides):,} guide barcodes like {some(guides[:2])}. Give both the same barcodes, with any prefix or "
            "suffix. In 10x 3' libraries, the barcodes of the guides must first be translated to those of the genes."
        )


def _raw_of(adata: AnnData) -> AnnData:
    return AnnData(obs=adata.obs, var=adata.raw.var, layers={RAW: adata.raw.X})


@dataclass(frozen=True)
class Modalities:
    """The object that the user gave, with its gene and guide modalities named."""

    data: Any
    rna_mod: str | None
    grna_mod: str | None
    #: Whether the genes are those of `.raw`, which may have more than `X`.
    in_raw: bool = False
    #: Whether the guides are those of `.raw` and differ from those of `X`, as in IGVF's dual-guide libraries.
    guides_in_raw: bool = False

    @cached_property
    def global_rows(self) -> Indices:
        """Where each cell of the guide modality sits in the object; -1 where it lacks one."""
        return positions(self.data.obs_names, self.grna.obs_names, "the MuData")

    @classmethod
    def find(
        cls, data: Any, rna_mod: str | None = None, grna_mod: str | None = None, *, needs_rna: bool = True
    ) -> "Modalities":
        if isinstance(data, AnnData):
            _check_guides_only(data, needs_rna=needs_rna)
            return cls(data, rna_mod=None, grna_mod=None)
        if not isinstance(data, MuData):
            raise TypeError(f"Expected a MuData, not {type(data).__name__}. Read files with `gs.io.read`.")
        grna_mod = find_modality(data, "grna_mod", grna_mod)
        rna_mod = find_modality(data, "rna_mod", rna_mod, required=needs_rna)
        if rna_mod == grna_mod:
            if needs_rna:
                raise ValueError(f"The modality {rna_mod!r} cannot hold both the genes and the guides.")
            rna_mod = None
        _check_guides_only(data.mod[grna_mod], needs_rna=False)
        return cls(data, rna_mod=rna_mod, grna_mod=grna_mod)

    @cached_property
    def grna(self) -> AnnData:
        grna = self.data if self.grna_mod is None else self.data.mod[self.grna_mod]
        return _raw_of(grna) if self.guides_in_raw else grna

    @cached_property
    def rna(self) -> AnnData:
        rna = self.data.mod[self.rna_mod]
        return _raw_of(rna) if self.in_raw else rna

    def for_layer(self, layer: str | None, grna_layer: str | None = None) -> "Modalities":
        """The same modalities, with the features of `.raw` where these layers call for them."""
        in_raw = self.rna_mod is not None and names_raw(self.data.mod[self.rna_mod], layer)
        grna = self.grna
        guides_in_raw = names_raw(grna, grna_layer) and not grna.var_names.isin(grna.raw.var_names).all()
        return replace(self, in_raw=in_raw, guides_in_raw=guides_in_raw)

    def gene_names(self) -> list[str]:
        """Every name, id and symbol of the measured genes."""
        if self.rna_mod is None:
            return []
        var = self.rna.var
        return [*var.index, *(name for key in GENE_ALIASES if key in var for name in var[key].dropna())]

    def join(self) -> tuple[Indices, Indices]:
        """The rows of the shared cells in the gene modality and in the guide modality."""
        in_grna = positions(self.grna.obs_names, self.rna.obs_names, "the two modalities")
        in_rna = np.flatnonzero(in_grna >= 0)
        check_overlap(len(in_rna), self.rna.obs_names, self.grna.obs_names)
        if len(in_rna) < max(self.rna.n_obs, self.grna.n_obs):
            logger.warning(
                f"Using the {len(in_rna):,} cells in both modalities "
                f"({self.rna.n_obs:,} have genes and {self.grna.n_obs:,} have guides)."
            )
        return in_rna, in_grna[in_rna]


def keep_only(modalities: Modalities, rows: Indices, genes: Marks, *, on_disk: bool) -> MuData:
    """A copy with only the given rows and the marked genes. Matrices that are `on_disk` stay there."""
    mdata = modalities.data
    if modalities.in_raw:
        genes = mdata.mod[modalities.rna_mod].var_names.isin(modalities.rna.var_names[genes])
    # mudata counts a modality's features from 1, and has 0 for those of the others.
    columns = np.ravel(mdata.varmap[modalities.rna_mod]).astype(np.int64) - 1
    if (rows < 0).any() or np.count_nonzero(columns >= 0) != len(genes):
        raise ValueError("A modality was changed after the MuData was built. Call `mdata.update()` first.")
    with quiet_mudata():
        lazy = shallow_copy(mdata, lambda _, matrix: left_on_disk(matrix)) if on_disk else mdata
        return lazy[np.sort(rows), (columns < 0) | genes[columns]].copy()


def _own_table(table: Any) -> pd.DataFrame:
    """A copy in memory. anndata's `read_lazy` leaves even the tables on disk."""
    return table.copy() if isinstance(table, pd.DataFrame) else table.to_memory()


def annotations(holder: Any, *names: str) -> dict[str, Any]:
    """Copies of an object's `obs` and `var`, and the same entries in its other slots, as a constructor takes them."""
    shared = {name: dict(getattr(holder, name)) for name in ("obsm", "varm", "obsp", "varp", "uns", *names)}
    return {"obs": _own_table(holder.obs), "var": _own_table(holder.var), **shared}


def shallow_modality(adata: AnnData, matrix: Callable[[str, Any], Any] = lambda _, values: values) -> AnnData:
    """A copy with annotations of its own and the same matrices, or what `matrix` gives for each path and matrix."""
    layers = {key: matrix(f"layers/{key}", matrix_of(adata, key)) for key in adata.layers if key is not None}
    raw = None
    if adata.raw is not None:
        raw = {"X": matrix("raw/X", adata.raw.X), "var": _own_table(adata.raw.var), "varm": dict(adata.raw.varm)}
    return AnnData(matrix("X", matrix_of(adata, None)), layers=layers, raw=raw, **annotations(adata))


def shallow_copy(mdata: MuData, matrix: Callable[[str, Any], Any] = lambda _, values: values) -> MuData:
    """A screen of each modality's `shallow_modality`."""

    def copy_modality(name: str) -> AnnData:
        return shallow_modality(mdata.mod[name], lambda path, values: matrix(f"mod/{name}/{path}", values))

    with quiet_mudata():
        return MuData({name: copy_modality(name) for name in mdata.mod}, **annotations(mdata, "obsmap", "varmap"))
