"""Where a screen's genes and targets lie.

Positions count from 0 and an interval leaves out its end, as in a BED file. `tss` is the place of a gene's first base.
Chromosomes are spelled `chr1`, and what is unknown is NaN.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import some
from ._library import Library
from ._modalities import Modalities
from ._position_columns import PLACE, SET_PREFIX, has_position_columns, loci

#: In the genes' `uns`: the measured genes' exons, and the start sites of all genes in the annotation.
EXONS_KEY = "exons"
PROMOTERS_KEY = "promoters"
#: In the genes' `var`: the annotation's id, which ties a gene to its exons however the gene is renamed.
ANNOTATED_AS = f"{SET_PREFIX}id"
#: In the guides' `uns`: the targets that were placed by name. `var` cannot hold them, as a guide may have several.
ELEMENTS_KEY = "target_positions"


def _genes(modalities: Modalities) -> AnnData:
    """The modality itself, also where the counts are those of `.raw`."""
    return modalities.data.mod[modalities.rna_mod]


def _guides(modalities: Modalities) -> AnnData:
    return modalities.data if modalities.grna_mod is None else modalities.data.mod[modalities.grna_mod]


def _gene_table(modalities: Modalities) -> pd.DataFrame:
    """The `var` of the counts. That of `.raw` was copied before any positions were set."""
    var = _genes(modalities).var
    if modalities.in_raw and has_position_columns(var):
        return var[~var.index.duplicated()].reindex(modalities.rna.var_names)
    return modalities.rna.var


def has_positions(modalities: Modalities) -> bool:
    """Whether both the genes and the guides have been placed."""
    if modalities.rna_mod is None:
        return False
    return has_position_columns(_gene_table(modalities)) and has_position_columns(modalities.grna.var)


def require_positions(modalities: Modalities) -> None:
    for kind, var in (("gene", _gene_table(modalities)), ("guide", modalities.grna.var)):
        if not has_position_columns(var):
            raise ValueError(
                f"The {kind}s have no positions: their `var` has {some(var, 10) or 'no columns'}. "
                "Add the columns `chr` and `start`, or read a GTF and a BED file with `gs.pp.set_positions`."
            )


def centres(places: pd.DataFrame) -> pd.Series:
    """The middle base of each interval, from which distances are measured."""
    return (places["start"] + places["end"]) // 2


def gene_positions(modalities: Modalities) -> pd.DataFrame:
    """`chrom`, `start`, `end`, `strand` and `tss`, with a row for each column of the gene matrix."""
    return loci(_gene_table(modalities), "gene")


def guide_positions(modalities: Modalities) -> pd.DataFrame:
    """`chrom`, `start` and `end`, with a row for each column of the guide matrix."""
    return loci(modalities.grna.var, "guide")[PLACE]


def spans(places: pd.DataFrame) -> pd.DataFrame:
    """The interval that covers each `name`'s rows on each `chrom`. Its chromosome with the most rows comes first."""
    groups = places.dropna(subset=PLACE).groupby(["name", "chrom"], sort=False, as_index=False)
    table = groups.agg(start=("start", "min"), end=("end", "max"), n_rows=("start", "size"))
    order = np.lexsort((-table["n_rows"], pd.factorize(table["name"])[0]))
    return table.iloc[order][["name", *PLACE]].reset_index(drop=True)


def target_sites(modalities: Modalities, library: Library, names: Iterable[str]) -> pd.DataFrame:
    """`name`, `chrom`, `start` and `end`, for each chromosome of each of these targets or guides that has a place.

    A target that was not placed by name reaches from its first guide to its last.
    """
    names = list(dict.fromkeys(names))
    stored = _guides(modalities).uns.get(ELEMENTS_KEY, pd.DataFrame(columns=["name", *PLACE]))
    elements = stored.astype({"name": object, "chrom": object, "start": float, "end": float})
    placed = set(elements["name"])
    members = [(name, guide) for name in names if name not in placed for guide in library.guides_of(name) or ()]
    of_guides = pd.DataFrame(members, columns=["name", "guide"]).astype({"name": object, "guide": int})
    of_guides = of_guides.join(guide_positions(modalities), on="guide")
    sites = pd.concat([elements, spans(of_guides)])
    return pd.DataFrame({"name": names}, dtype=object).merge(sites.astype({"name": object}))


def target_positions(modalities: Modalities, library: Library, names: Iterable[str]) -> pd.DataFrame:
    """`chrom`, `start` and `end`, indexed by `names`. A target is on the chromosome of most of its guides."""
    names = list(names)
    sites = target_sites(modalities, library, names).drop_duplicates("name")
    return sites.set_index("name").reindex(names).rename_axis(None)


def gene_exons(modalities: Modalities) -> pd.DataFrame:
    """`gene`, `start` and `end` of the stretches that are exon in any transcript. It is empty without a GTF."""
    var = _gene_table(modalities)
    stored = _genes(modalities).uns.get(EXONS_KEY)
    if ANNOTATED_AS not in var or stored is None:
        return pd.DataFrame(columns=["gene", "start", "end"]).astype({"start": int, "end": int})
    genes = pd.DataFrame({"gene": var.index.to_numpy(object), "id": var[ANNOTATED_AS].to_numpy(object)}, dtype=object)
    return genes.dropna().merge(stored.astype({"id": object})).drop(columns="id")


def promoters(modalities: Modalities) -> pd.DataFrame:
    """`chrom` and `tss` of all genes in the annotation or, without one, of the measured genes."""
    genes = _genes(modalities)
    if ANNOTATED_AS in genes.var and PROMOTERS_KEY in genes.uns:
        return genes.uns[PROMOTERS_KEY].astype({"chrom": object, "tss": float}).reset_index(drop=True)
    return gene_positions(modalities)[["chrom", "tss"]].dropna().reset_index(drop=True)
