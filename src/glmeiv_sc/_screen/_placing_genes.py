"""Finding a screen's genes in an annotation or a table of positions."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import some, tell, warn
from .._types import Array, Indices
from ._annotation import Annotation, annotation_format, read_annotation
from ._chromosomes import is_whole_chromosome
from ._guides import as_text
from ._modalities import GENE_ID_KEYS, GENE_SYMBOL_KEYS
from ._pairs import find_genes
from ._position_columns import GENE_PLACE
from ._position_tables import PositionsLike, read_places
from ._tables import date_hint, source_name
from ._vocabulary import Vocabulary

_HEADERS = (*GENE_ID_KEYS, "gene_stable_id", "gene", *GENE_SYMBOL_KEYS, "name", "id")
#: GENCODE's files for GRCh37 add a second number. `_PAR_Y` stays, as it marks another copy of the gene.
_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+(?:_\d+)?(?=$|_PAR_Y$)")
_ABSENT = -1
_AMBIGUOUS = -2


class PlacedGenes(NamedTuple):
    #: The annotation's `id` and the position of each measured gene, or NaN.
    places: pd.DataFrame
    #: The measured genes' exons and all genes' start sites, if the source was an annotation.
    exons: pd.DataFrame | None = None
    promoters: pd.DataFrame | None = None


def _without_versions(names: Array | pd.Series | pd.Index) -> list[str]:
    return [_VERSION.sub(r"\1", name) for name in as_text(names)]


def _one_row_each(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows that share an Ensembl id are one gene's transcripts. Those that share a symbol may be different genes."""
    has_id = rows["id"].str.match(r"ENS[A-Z]*\d{6}")
    outermost_first = rows["tss"].mask(rows["strand"] == "-", -rows["tss"]).sort_values().index
    transcripts = rows.loc[outermost_first][has_id[outermost_first]]
    genes = transcripts.groupby(["id", "chrom"], as_index=False).agg(
        {"symbol": "first", "start": "min", "end": "max", "strand": "first", "tss": "first"}
    )
    return pd.concat([genes, rows[~has_id].drop_duplicates(["id", "chrom", "tss"])], ignore_index=True)


def _read(source: PositionsLike, rna: AnnData) -> Annotation:
    if isinstance(source, str | os.PathLike) and (kind := annotation_format(Path(source))):
        return read_annotation(Path(source), kind)
    # No name is matched in another case, which would take a mouse's genes for a human's.
    exact_names = Vocabulary(names=tuple, find=lambda names: find_genes(rna, names, strict=False))
    rows = read_places(source, "gene", _HEADERS, exact_names).rename(columns={"name": "id"})
    lacks_strand = rows["strand"].isna() & ~rows["has_tss"] & (rows["end"] - rows["start"] > 1)
    if lacks_strand.any():
        warn(
            f"{lacks_strand.sum():,} genes have no strand, and are taken to begin at their `start`: "
            f"{some(rows['id'][lacks_strand], 3)}. That is wrong on the minus strand, so add `strand` or `tss`."
        )
    return Annotation(_one_row_each(rows[["id", "symbol", *GENE_PLACE]].astype({"id": object})))


def _rows_by_name(names: list[str], chromosomes: pd.Series) -> dict[str, int]:
    """The row that each name stands for. A copy on Y or on a scaffold gives way, as it does when reads are counted."""
    rank = np.select([~is_whole_chromosome(chromosomes), chromosomes == "chrY"], [2, 1], 0)
    rows = pd.DataFrame({"name": names, "rank": rank})
    rows = rows[(rows["name"] != "") & (rows["rank"] == rows.groupby("name")["rank"].transform("min"))]
    numbers = np.where(rows["name"].duplicated(keep=False), _AMBIGUOUS, rows.index)
    return dict(zip(rows["name"], numbers.tolist(), strict=True))


def _match(var: pd.DataFrame, genes: pd.DataFrame) -> Indices:
    """Each measured gene's row in the annotation. Ids decide before symbols."""
    by_id = _rows_by_name(_without_versions(genes["id"]), genes["chrom"])
    by_symbol = _rows_by_name(list(as_text(genes["symbol"])), genes["chrom"])
    ids = [var[key] for key in GENE_ID_KEYS if key in var]
    symbols = [var[key] for key in GENE_SYMBOL_KEYS if key in var]
    own_names = [_without_versions(names) for names in (*ids, var.index, *symbols)]
    rows = np.full(len(var), _ABSENT)
    for row_of in (by_id, by_symbol):
        for names in own_names:
            rows = np.where(rows == _ABSENT, [row_of.get(name, _ABSENT) for name in names], rows)
    return rows


def _merged(exons: pd.DataFrame) -> pd.DataFrame:
    """The stretches of each gene that its overlapping exons cover."""
    exons = exons.sort_values(["id", "start"], ignore_index=True)
    reached = exons.groupby("id")["end"].cummax().groupby(exons["id"]).shift()
    stretch = (reached.isna() | (exons["start"] > reached)).cumsum()
    return exons.groupby(stretch).agg({"id": "first", "start": "min", "end": "max"}).reset_index(drop=True)


def _report(names: pd.Index, rows: Indices, genes: pd.DataFrame, source: str) -> None:
    absent, ambiguous = names[rows == _ABSENT], names[rows == _AMBIGUOUS]
    if len(absent) == len(names):
        raise ValueError(
            f"{source} has none of the screen's genes. It has {some(genes['id'], 2) or 'no genes'}, and the screen "
            f"has {some(names, 2)}. Give the annotation that the reads were counted with."
        )
    statement = f"{np.count_nonzero(rows >= 0):,} of {len(names):,} genes have a position."
    if len(absent):
        statement += f" {source} lacks {len(absent):,}: {some(absent)}.{date_hint(list(as_text(genes['id'])))}"
    if len(ambiguous):
        statement += f" {len(ambiguous):,} have several, which only gene ids can tell apart: {some(ambiguous)}."
    (tell if (rows >= 0).all() else warn)(statement)


def place_genes(rna: AnnData, source: PositionsLike) -> PlacedGenes:
    genes, exons = _read(source, rna)
    rows = _match(rna.var, genes)
    _report(rna.var_names, rows, genes, source_name(source, "genes' positions"))
    places = genes[["id", *GENE_PLACE]].reindex(rows).reset_index(drop=True)
    if exons is None:
        return PlacedGenes(places)
    own_exons = exons.astype({"id": object}).merge(places[["id", "chrom"]].dropna().drop_duplicates().astype(object))
    return PlacedGenes(places, _merged(own_exons), genes[["chrom", "tss"]].dropna().drop_duplicates())
