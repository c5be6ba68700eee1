"""Links between elements and genes, for ENCODE's benchmarks and for genome browsers."""

import os

import numpy as np
import pandas as pd
from mudata import MuData

from .._public import public
from .._questions._links import Links, links_to_export
from .._runtime._files import check_output, replacing
from ._exports import check_table_path, write_blocks

_BEDPE = (".bedpe", ".bedpe.gz")
#: A p-value may have underflowed to 0, and a score must be finite.
_SMALLEST_P = 1e-300


def check_links_path(path: str | os.PathLike[str]) -> None:
    if str(path).endswith(_BEDPE):
        check_output(path)
    else:
        check_table_path(path)


def _flags_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """R's spelling, which ENCODE's files have."""
    return table.assign(**{name: np.where(table[name], "TRUE", "FALSE") for name in ("Significant", "Regulated")})


def _bedpe(links: Links) -> pd.DataFrame:
    """The ten columns of bedtools, with the element first and the gene's start second, and then the findings."""
    table = _flags_as_text(links.table)
    standard = {
        "#chrom1": table["chrom"],
        "start1": table["chromStart"],
        "end1": table["chromEnd"],
        "chrom2": table["chrTSS"],
        "start2": table["startTSS"],
        "end2": table["endTSS"],
        "name": table["name"],
        "score": np.log10(1 / table["pValueAdjusted"].fillna(1).clip(_SMALLEST_P)).round(2),
        "strand1": ".",
        "strand2": links.genes["strand"].astype(object),
    }
    findings = table.filter(regex="^(EffectSize$|Significant|pValueAdjusted|Power|ValidConnection|Regulated|target)")
    return pd.DataFrame(standard).join(findings)


@public
def write_links(
    mdata: MuData,
    path: str | os.PathLike[str],
    *,
    key: str = "glmeiv",
    fdr: float = 0.05,
    group: str | float | None = None,
) -> None:
    """Save the links of `get.links`, with each pair's power: as ENCODE's table, or as BEDPE for a genome browser.

    Parameters
    ----------
    mdata
        A fitted screen, after `pp.set_positions`.
    path
        A `.bedpe` or `.bedpe.gz` file gets BEDPE, whose score is −log₁₀ of the adjusted p-value. Any format of
        `write_table` gets ENCODE's table, which ENCODE keeps as `.tsv.gz`.
    key
        The fit's name in `uns`.
    {links}

    Examples
    --------
    >>> fitted["rna"].var[["chr", "start"]] = "chr1", 80_000
    >>> fitted["grna"].var[["chr", "start"]] = "chr1", 20_000
    >>> gs.io.write_links(fitted, "links.tsv.gz")
    """
    check_links_path(path)
    links = links_to_export(mdata, key, fdr, group)
    if str(path).endswith(_BEDPE):
        with replacing(path, "links") as draft:
            _bedpe(links).to_csv(draft, sep="\t", index=False, na_rep=".")
    else:
        is_text = not str(path).endswith((".parquet", ".xlsx"))
        write_blocks([_flags_as_text(links.table) if is_text else links.table], path, "links")
