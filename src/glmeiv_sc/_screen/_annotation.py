"""Genes and their exons from a GTF or GFF3 file, which is read in pieces."""

import csv
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._runtime._protected import note_input
from ._chromosomes import usual_chromosomes
from ._position_columns import GENE_PLACE, start_sites
from ._tables import is_gzipped

_LINES_AT_ONCE = 100_000
#: The first gene is looked for in this many bytes.
_HEAD = 1_000_000
#: Eight fields, of which the fourth and fifth are positions, and then a GTF's `key "value"` or a GFF3's `key=value`.
_FEATURE = re.compile(rb"(?m)^(?:[^\t\n]*\t){3}\d+\t\d+\t[^\t\n]*\t[-+.?]\t[.012]\t\"? ?\w+(?P<joint>[ =])")
_GENE = ["id", "chrom", "strand"]
_EXON = ["id", "chrom", "start", "end"]


class Annotation(NamedTuple):
    """Positions count from 0."""

    #: `id`, `symbol`, `chrom`, `start`, `end`, `strand` and `tss`.
    genes: pd.DataFrame
    #: The gene's `id`, `chrom`, `start` and `end`. None for a source that has only genes.
    exons: pd.DataFrame | None = None


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged ({str(error).strip()}). Copy or download it again.")


def annotation_format(path: Path) -> str | None:
    """`"gtf"` or `"gff"`, by what the file holds. None for any other file."""
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
            feature = _FEATURE.search(file.read(_HEAD))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise _damaged(path, error) from error
    if feature is None:
        return None
    return "gff" if feature["joint"] == b"=" else "gtf"


def _pieces(path: Path) -> Iterator[pd.DataFrame]:
    """The file's features, counted from 0."""
    import bioframe

    note_input(path)
    try:
        with bioframe.read_table(
            path,
            schema="gtf",
            compression="gzip" if is_gzipped(path) else None,
            chunksize=_LINES_AT_ONCE,
            dtype=object,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
        ) as reader:
            for lines in reader:
                rows = lines[(lines["attributes"] != "") & ~lines["chrom"].str.startswith("#")]
                yield rows.assign(start=rows["start"].astype("int64") - 1, end=rows["end"].astype("int64"))
    except (gzip.BadGzipFile, EOFError, zlib.error, ValueError) as error:
        raise _damaged(path, error) from error


def _gtf_attribute(rows: pd.DataFrame, key: str) -> pd.Series:
    return rows["attributes"].str.extract(rf'\b{key} +"*([^";]+)', expand=False)


def _gff_attribute(rows: pd.DataFrame, key: str) -> pd.Series:
    """Ensembl and RefSeq put `gene:` or `gene-` before an id."""
    return rows["attributes"].str.extract(rf"(?:^|;) ?{key}=(?:gene[:-])?([^;]+)", expand=False)


def _whole_genes(parts: pd.DataFrame, **firsts: tuple[str, str]) -> pd.DataFrame:
    """Each gene reaches over all of its parts, so it needs no row of its own."""
    return parts.groupby(_GENE, sort=False, as_index=False).agg(start=("start", "min"), end=("end", "max"), **firsts)


def _read_gtf(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    genes, exons = [], []
    for piece in _pieces(path):
        rows = piece[piece["feature"].isin(["gene", "transcript", "exon"])]
        rows = rows.assign(id=_gtf_attribute(rows, "gene_id"))
        parts = _whole_genes(rows, attributes=("attributes", "first"))
        genes.append(parts.assign(symbol=_gtf_attribute(parts, "(?:gene_name|gene)")).drop(columns="attributes"))
        exons.append(rows.loc[rows["feature"] == "exon", _EXON].drop_duplicates())
    return _whole_genes(pd.concat(genes), symbol=("symbol", "first")), pd.concat(exons)


def _read_gff(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An exon names its transcripts as its parents, and a transcript its gene."""
    genes, exons = [], []
    gene_of_transcript: dict[str, str] = {}
    for piece in _pieces(path):
        is_gene, is_exon = piece["feature"].str.endswith("gene"), piece["feature"] == "exon"
        rows = piece[is_gene]
        rows = rows.assign(id=_gff_attribute(rows, "ID"), symbol=_gff_attribute(rows, "(?:gene_name|Name)"))
        genes.append(rows[[*_GENE, "start", "end", "symbol"]])

        rows = piece[~is_gene & ~is_exon & ~piece["feature"].str.contains("CDS|UTR|codon")]
        gene_of_transcript.update(zip(_gff_attribute(rows, "ID"), _gff_attribute(rows, "Parent"), strict=True))

        rows = piece[is_exon]
        exons.append(rows.assign(id=_gff_attribute(rows, "Parent").str.split(","))[_EXON].explode("id"))
    all_exons = pd.concat(exons, ignore_index=True)
    all_exons["id"] = [gene_of_transcript.get(parent, parent) for parent in all_exons["id"]]
    return _whole_genes(pd.concat(genes), symbol=("symbol", "first")), all_exons


def read_annotation(path: Path, kind: str) -> Annotation:
    """`kind` is what `annotation_format` says."""
    genes, exons = _read_gtf(path) if kind == "gtf" else _read_gff(path)
    genes["chrom"] = usual_chromosomes(genes["chrom"])
    genes["strand"] = genes["strand"].where(genes["strand"].isin(["+", "-"]))
    genes["tss"] = start_sites(genes["start"], genes["end"], genes["strand"])
    exons = exons.reset_index(drop=True)
    exons["chrom"] = usual_chromosomes(exons["chrom"])
    return Annotation(genes[["id", "symbol", *GENE_PLACE]], exons)
