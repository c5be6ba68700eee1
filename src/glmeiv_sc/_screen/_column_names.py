"""What an `obs` column is about, as far as its name says.

Values cannot tell a lane from a cell type: both go with the genes, and both may go with the targets. Yet a fit must
allow for the first and must not allow for the second, so the name decides.
"""

import re
from enum import Enum

import pandas as pd

#: The name by which a design refers to the part of the cells' names that says which run they are from.
BARCODE_SUFFIX = "barcode suffix"
#: An acronym, a word that may start with a capital, or a number.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


class Role(Enum):
    #: How the cells were handled, or whose they are. The values have no order.
    RUN = "run"
    #: What was done to the cells. Labs also use these words for the perturbation itself.
    CONDITION = "condition"
    #: What the cells are like, which a target can change.
    STATE = "state"
    #: The guides, or a measurement of the cells.
    MEASURED = "measured"
    UNKNOWN = "unknown"


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(words.split())})s?\b")


# A name has the first role that lists one of its words.
_WORDS = {
    Role.MEASURED: _any_word(
        r"n num number count ncount nfeature umi size depth total pct percent frac fraction score margin second "
        r"guide grna sgrna protospacer target assigned assignment responder mixscape npert moi doublet"
    ),
    Role.STATE: _any_word(
        r"celltype cell\stype cluster subcluster leiden louvain snn phase cycle state fate lineage annotation "
        r"predicted pseudotime"
    ),
    Role.RUN: _any_word(
        r"batch batche run lane channel chip flowcell gem gemgroup gemwell well plate pool library librarie lib "
        r"sublibrary sublib sample subsample sampleid orig\sident rep replicate biorep techrep experiment exp dataset "
        r"donor patient individual subject mouse animal embryo organoid cell\sline cellline sex "
        r"hto hash hashtag multi\sid chemistry barcode\ssuffix"
    ),
    Role.CONDITION: _any_word(
        r"condition cond treatment treated stim stimulation stimulated stimulus drug compound dose dosage "
        r"time timepoint day hour week media medium culture tissue genotype perturbation\s[2-9]"
    ),
}


def role_of(name: str) -> Role:
    """`bio_rep`, `gemGroup`, `orig.ident` and `Lane1` are all read as their words."""
    column = name.rpartition(":")[2]
    words = " ".join(_WORD.findall(column)).lower()
    for role, pattern in _WORDS.items():
        if pattern.search(words):
            return role
    return Role.UNKNOWN


def barcode_suffixes(cells: pd.Index) -> pd.Index:
    """What each cell's name has beside its barcode: `-2` of Cell Ranger's `AAAC…-2`, or `run1_` of Seurat's."""
    names = cells.astype(str)
    rest = names.str.replace(r"[ACGTN]{8,}", "", regex=True)
    if (rest == names).all():
        # No name has a barcode, so the suffix is whatever follows the last hyphen or underscore.
        rest = names.str.replace(r"^.*(?=[-_])|^[^-_]*$", "", regex=True)
    return rest.str.strip("-_:.#")
