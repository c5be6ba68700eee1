"""One name for a chromosome that RefSeq, GenBank, Ensembl and UCSC each call otherwise."""

import re
import unicodedata

from ._spellings import SPREADSHEET_ERROR


def _numbered(pattern: str, first: int, n_autosomes: int) -> dict[str, str]:
    """Accessions run through the autosomes, and then X and Y."""
    names = [*map(str, range(1, n_autosomes + 1)), "x", "y"]
    return {pattern.format(number): name for number, name in enumerate(names, first)}


_HUMAN = _numbered("nc_{:06}", 1, 22) | _numbered("cm{:06}", 663, 22) | {"nc_012920": "mt"}
_MOUSE = _numbered("nc_{:06}", 67, 19) | _numbered("cm{:06}", 994, 19) | {"nc_005089": "mt"}
_USUAL_NAMES = _HUMAN | _MOUSE | {"m": "mt"}
_UNKNOWN = ("", "na", "n/a", "nan", "none", ".", "-")


def usual_chromosome(name: str) -> str | None:
    """`2` for `nc_000002.12` and `02`. The name comes as `loci` gives it, in lower case and without `chr`."""
    name = unicodedata.normalize("NFKC", name).strip()
    if name in _UNKNOWN or SPREADSHEET_ERROR.fullmatch(name.upper()):
        return None
    accession, _, _ = name.partition(".")
    return _USUAL_NAMES.get(accession, re.sub(r"^0+(?=\d+$)", "", name))
