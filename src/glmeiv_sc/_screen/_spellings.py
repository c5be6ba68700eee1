"""The names that labs give to negative controls and to cells without a call, and how they join names."""

import re
from collections.abc import Callable, Collection

# These can mean nothing else.
_PLAIN = (
    r"non?[-_ .]?targett?(ing|ed)?|neg(ative)?[-_ .]?(controls?|ctrl|ctl)|scrambled?|intergenic"
    r"|safe[-_ .]?(targett?(ing)?|harbou?r)|no[-_ .]site|(one[-_ .])?non[-_ .]gene[-_ .]site|ntc|controls?|ctrl"
)
# These also begin the names of genes, so only numbers and filler may follow.
_SHORT = r"nt|nc(?!_?\d{5})|neg|ctl|scr|safe"
_DIGITS = r"(?:sg|g|sgrna|grna|guide)?\d+"
_NUMBER = rf"(?:{_DIGITS}[a-z]?)?"
# A letter after the number of a short form makes a gene, such as NT5E.
_CONTROL_WORD = re.compile(
    r"(?<![a-z0-9])(?:sgrna|grna|guide|sg|g)?"
    rf"(?:(?P<plain>{_PLAIN})(?:ctrl|control)?{_NUMBER}|(?:{_SHORT})(?:ctrl|control)?(?:{_DIGITS})?)(?![a-z0-9])",
    re.IGNORECASE,
)
# Words that number or describe a guide, and name no target. The last two are a sequence and a plasmid.
_FILLER = re.compile(
    rf"{_NUMBER}|[a-z]|sg|sgrna|grna|guides?|negative|human|mouse|pool|for|one|site|region|cells?|vector|random"
    r"|aavs1|rosa26|chr(\d+|[xy])|(lib(rary)?|rep|set)\d*|[acgt]{15,}|(?-i:p[A-Z]{2}\d+)",
    re.IGNORECASE,
)
_POSITIVE = re.compile(r"(?<![a-z])(pos(itive)?(ctrl|control)?|tss|essential)(?![a-z])", re.IGNORECASE)
# In exactly these capitals, these are human genes.
_GENES = ("CTRL", "CTL1", "CTL2", "CTL3", "CTL4", "CTL5", "GNT1")
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")
#: Joiners that few names have within them.
CLEAR_JOINER = re.compile(r"\s*(?:[+|;,]|--|__)\s*")
ANY_JOINER = re.compile(r"\s*(?:[+|;,]|--|_+)\s*")
#: What labs write for a cell without a usable call.
NO_CALL = re.compile(
    r"|[*.?-]|-1|n/?a|<na>|nan|null|none|negative|unknown|ambiguous|missing|doublets?|multiplets?"
    r"|(un|not[-_ ]?)(assigned|called|detected|determined|identified|labell?ed)"
    r"|(no|multi|multiple)[-_ ]?(guide|s?grna|call|read|assignment|feature)s?([-_ ]?(found|detected|assigned))?"
    r"|multi|multiple",
    re.IGNORECASE,
)
#: What a spreadsheet leaves where a formula failed, in any language.
SPREADSHEET_ERROR = re.compile(r"#(N/[AD]|NV|[¡¿]?[A-ZÑ/0_]{3,}[!?])|Err:\d{3}")


def is_spelled_as_control(label: str, is_name: Callable[[str], bool] = lambda _: False) -> bool:
    """Whether a label has a word for a negative control, and no word that could be a target.

    `is_name` knows the genes and the other targets, some of which look like a guide's number.
    """
    label = label.strip()
    if _has_only_control_words(label, is_name):
        return True
    words_apart = _CAMEL_CASE_JOINT.sub("_", label)
    return words_apart != label and _has_only_control_words(words_apart, is_name)


def _has_only_control_words(label: str, is_name: Callable[[str], bool]) -> bool:
    if not _CONTROL_WORD.search(label) or label in _GENES or _POSITIVE.search(label):
        return False
    other_words = re.findall(r"[^\W_]+", _CONTROL_WORD.sub(" ", label))
    # Numbers and small letters count the controls, whatever else has such a name.
    names_target = any(is_name(word) for word in other_words if word != word.lower())
    return all(map(is_filler, other_words)) and not names_target


def is_filler(word: str) -> bool:
    """Whether a word only numbers or describes a guide."""
    return _FILLER.fullmatch(word) is not None


def mentions_control(label: str) -> bool:
    """Whether a label has a word that can only mean a negative control, whatever else it has."""
    words = _CONTROL_WORD.finditer(label)
    return any(word["plain"] for word in words) and label not in _GENES and not _POSITIVE.search(label)


def without_controls(label: str, is_name: Callable[[str], bool], given: Collection[str] = ()) -> str:
    """The target of a label such as `KLF1+ctrl`, which lists the guides of one vector. Other labels stay whole."""
    names = CLEAR_JOINER.split(label)
    targets = [name for name in names if name not in given and not is_spelled_as_control(name, is_name)]
    if len(names) == 1 or len(targets) != 1:
        return label
    (target,) = targets
    if (is_filler(target) and not (target[:1].isupper() and is_name(target))) or _POSITIVE.search(label):
        return label
    return target


def known_parts(label: str, is_known: Callable[[str], bool]) -> list[str] | None:
    """The fewest known names that a label joins, or None. The names may hold joiners themselves."""
    joiners = list(ANY_JOINER.finditer(label))
    piece_starts = [0, *(joiner.end() for joiner in joiners)]
    piece_stops = [*(joiner.start() for joiner in joiners), len(label)]
    # By the number of pieces from the label's beginning, the fewest names that cover them.
    shortest: dict[int, list[str]] = {0: []}
    for n_pieces, stop in enumerate(piece_stops, start=1):
        readings = []
        for n_covered, names in shortest.items():
            name = label[piece_starts[n_covered] : stop]
            if name and is_known(name):
                readings.append([*names, name])
        if readings:
            shortest[n_pieces] = min(readings, key=len)
    return shortest.get(len(piece_stops))
