"""From one AnnData of all features to a modality for each kind."""

import re
import warnings

import anndata as ad
import numpy as np
import pandas as pd
from mudata import MuData

from .._messages import logger, near_matches, some
from .._public import public
from .._screen._guide_table import GuideTable, match_guides, read_guides
from .._screen._modalities import GENE_TYPE, GUIDE_TYPE, assemble
from .._types import Array, Marks
from ..pp._targets import set_targets

_MODALITIES = {GENE_TYPE: "rna", GUIDE_TYPE: "grna", "Antibody Capture": "prot"}
_MEANS_GUIDES = re.compile(r"crispr|guide|grna|protospacer|^custom$", re.IGNORECASE)


def make_names_unique(adata: ad.AnnData, key: str) -> None:
    """Give repeated names a suffix, and keep them in `var[key]`, so that a pair cannot take the first by mistake."""
    if not adata.var_names.is_unique:
        adata.var[key] = np.asarray(adata.var_names, object)
        adata.var_names_make_unique()


def _feature_types(var: pd.DataFrame, grna_type: str | None, targets: GuideTable | None) -> Array:
    """Each feature's type, with the guides under Cell Ranger's name for them."""
    has_types = "feature_types" in var
    types = np.array(var["feature_types"].astype(str) if has_types else [GENE_TYPE] * len(var), object)
    present = sorted(set(types))
    if grna_type is not None:
        if grna_type not in present:
            raise ValueError(
                f"`grna_type` is {grna_type!r}{near_matches(grna_type, present)}. Choose one of {some(present)}."
            )
        return np.where(types == grna_type, GUIDE_TYPE, types)
    if GUIDE_TYPE in present:
        return types

    likely_types = [name for name in present if _MEANS_GUIDES.search(name)]
    if targets is not None:
        is_guide = var.index.isin(match_guides(var, read_guides(targets, var)).dropna())
    elif len(likely_types) == 1:
        is_guide = types == likely_types[0]
    else:
        is_guide = np.zeros(len(var), bool)
    if not is_guide.any():
        raise ValueError(
            f"No feature has the type {GUIDE_TYPE!r}: `feature_types` has "
            f"{some(present) if has_types else 'nothing'}. If the guides have another type, name it with "
            "`grna_type=`, or list them with `targets=`. scanpy's readers need `gex_only=False`, and Cell Ranger needs "
            "the guide library in its run. Guides in a second file are read with `guides=`, and labels with `labels=`."
        )
    logger.warning(f"Taking {is_guide.sum():,} features of the type {some(set(types[is_guide]))} as the guides.")
    return np.where(is_guide, GUIDE_TYPE, types)


def _modality(adata: ad.AnnData, is_member: Marks, kind: str) -> ad.AnnData:
    """The marked features with unique names, without `obs` and without the `var` columns that are blank for them."""
    modality = adata[:, is_member].copy()
    modality.var["feature_types"] = kind
    if kind == GUIDE_TYPE and not modality.var_names.is_unique and "gene_ids" in modality.var:
        logger.info("Guide names repeat, so the guides are named by their ids.")
        modality.var["name"] = np.asarray(modality.var_names, object)
        modality.var_names = modality.var["gene_ids"].astype(str).to_numpy()
    make_names_unique(modality, "name" if kind == GUIDE_TYPE else "gene_symbols")
    is_blank = modality.var.isna() | (modality.var.astype(object) == "")
    modality.var = modality.var.loc[:, ~is_blank.all()]
    modality.obs = modality.obs[[]]
    return modality


def _raw_modality(raw: ad.AnnData, names: pd.Index, types: Array, kind: str) -> ad.AnnData | None:
    """The features of `.raw` that are of one kind, given the names and types of those of `X`."""
    if kind == GENE_TYPE:
        # `.raw` may have genes that `X` has lost.
        is_member = ~raw.var_names.isin(names[types != kind])
    else:
        is_member = raw.var_names.isin(names[types == kind])
    return _modality(raw, is_member, kind) if is_member.any() else None


def _modality_name(kind: str) -> str:
    return _MODALITIES.get(kind, kind.lower().replace(" ", "_").replace("/", "_"))


@public
def split_features(adata: ad.AnnData, *, grna_type: str | None = None, targets: GuideTable | None = None) -> MuData:
    """Split one AnnData into modalities, by `var["feature_types"]`.

    Parameters
    ----------
    adata
        Genes and guides together, as scanpy's 10x readers give them with `gex_only=False`.
    grna_type
        The feature type of the guides, if it is not `CRISPR Guide Capture`.
    targets
        Anything that `pp.set_targets` takes. If no feature has that type, the guides are those that it lists.

    Returns
    -------
    `rna`, `grna`, and a modality for each other type. Repeated gene names get a suffix, repeated guide names
    give way to their ids, and `obs` moves to the MuData.

    Examples
    --------
    >>> import anndata
    >>> fitted["rna"].var["feature_types"] = "Gene Expression"
    >>> fitted["grna"].var["feature_types"] = "CRISPR Guide Capture"
    >>> list(gs.io.split_features(anndata.concat([fitted["rna"], fitted["grna"]], axis=1)).mod)
    ['rna', 'grna']
    """
    types = _feature_types(adata.var, grna_type, targets)
    usual_kinds = [kind for kind in _MODALITIES if kind in types]
    other_kinds = sorted(set(types) - set(_MODALITIES))
    modalities = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        raw = None if adata.raw is None else adata.raw.to_adata()
        for kind in (*usual_kinds, *other_kinds):
            modality = _modality(adata, types == kind, kind)
            if raw is not None:
                modality.raw = _raw_modality(raw, adata.var_names, types, kind)
            modalities[_modality_name(kind)] = modality
    mdata = assemble(modalities, {name: values.array for name, values in adata.obs.items()})
    if targets is not None:
        set_targets(mdata, targets)
    return mdata
