"""One name for a chromosome that RefSeq, GenBank, Ensembl and UCSC each call otherwise."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ._guides import as_text


def _numbered(pattern: str, first: int, n_autosomes: int) -> dict[str, str]:
    """Accessions run through the autosomes, and then X and Y."""
    names = [*map(str, range(1, n_autosomes + 1)), "x", "y"]
    return {pattern.format(number): name for number, name in enumerate(names, first)}


_HUMAN = _numbered("nc_{:06}", 1, 22) | _numbered("cm{:06}", 663, 22) | {"nc_012920": "m"}
_MOUSE = _numbered("nc_{:06}", 67, 19) | _numbered("cm{:06}", 994, 19) | {"nc_005089": "m"}
_USUAL_NAMES = _HUMAN | _MOUSE | {"mt": "m"}
_UNKNOWN = ("", "na", "n/a", "nan", "none", ".", "-")
# Numbers, the fly's arms, Roman numerals, and the sex and mitochondrial chromosomes.
_WHOLE_CHROMOSOME = re.compile(r"\d+[a-z]?|[ivx]+|[ywzm]")


def _usual_chromosome(name: str) -> str | float:
    written = unicodedata.normalize("NFKC", name).strip()
    if written.lower() in _UNKNOWN:
        return np.nan
    plain = written.lower().removeprefix("chr").removesuffix(".0")
    accession, _, _ = plain.partition(".")
    plain = _USUAL_NAMES.get(accession, re.sub(r"^0+(?=\d+$)", "", plain))
    return f"chr{plain.upper()}" if _WHOLE_CHROMOSOME.fullmatch(plain) else written


def is_whole_chromosome(names: pd.Series) -> pd.Series:
    """Which of these usual names are no scaffold, patch or other haplotype."""
    return names.astype(str).str.lower().str.fullmatch(f"chr(?:{_WHOLE_CHROMOSOME.pattern})")


def usual_chromosomes(names: pd.Series) -> pd.Series:
    """`chr2` for `2`, `02` and `NC_000002.12`, and NaN for a blank. A scaffold keeps its name."""
    codes, distinct = pd.factorize(as_text(names))
    usual = np.array([_usual_chromosome(name) for name in distinct], object)
    return pd.Series(usual[codes], index=names.index, dtype=object)
