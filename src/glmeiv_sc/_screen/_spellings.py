"""The names that labs give to negative controls."""

import re
from collections.abc import Callable, Collection

# These can mean nothing else, so they may follow other words.
_PLAIN = (
    r"non?[-_ .]?target(ing|ed)?|neg(ative)?[-_ .]?(controls?|ctrl|ctl)|scrambled?|safe[-_ .]?(target(ing)?|harbou?r)"
    r"|intergenic|no[-_ .]site|(one[-_ .])?non[-_ .]gene[-_ .]site|ntc|controls?|ctrl"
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
_FILLER = re.compile(
    rf"{_NUMBER}|[a-z]|sg|sgrna|grna|guides?|negative|human|mouse|pool|for|one|site|lib(rary)?\d*", re.IGNORECASE
)
_POSITIVE = re.compile(r"(?<![a-z])(pos(itive)?(ctrl|control)?|tss|essential)(?![a-z])", re.IGNORECASE)
# In exactly these capitals, these are human genes.
_GENES = ("CTRL", "CTL1", "CTL2", "CTL3", "CTL4", "CTL5", "GNT1")
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])")
_JOINERS = re.compile(r"\s*[+|;,]\s*")
_ANY_JOINER = re.compile(r"\s*(?:[+|;,]|_+)\s*")
#: What a spreadsheet leaves where a formula failed, in any language.
SPREADSHEET_ERROR = re.compile(r"#(N/[AD]|NV|[¡¿]?[A-ZÑ/0_]{3,}[!?])|Err:\d{3}")


def is_spelled_as_control(label: str, is_name: Callable[[str], bool] = lambda _: False) -> bool:
    """Whether a label names a negative control.

    `is_name` knows the genes and the other targets: a label that includes one is about that gene.
    """
    label = label.strip()
    if _has_only_control_words(label, is_name):
        return True
    words_apart = _CAMEL_CASE_JOINT.sub("_", label)
    return words_apart != label and _has_only_control_words(words_apart, is_name)


def _has_only_control_words(label: str, is_name: Callable[[str], bool]) -> bool:
    first_word = _CONTROL_WORD.search(label)
    if first_word is None or label in _GENES or _POSITIVE.search(label):
        return False
    rest = _CONTROL_WORD.sub(" ", label)
    other_words = [word for word in re.split(r"[\W_]+", rest) if not _FILLER.fullmatch(word)]
    if not other_words:
        return True
    # Other words may follow one that can only mean a control, unless they name a gene.
    names_gene = any(map(is_name, [*other_words, rest.strip(" _-.|+")]))
    begins_plainly = first_word.start() == 0 and first_word["plain"] is not None
    return begins_plainly and not names_gene


def without_controls(label: str, is_name: Callable[[str], bool], given: Collection[str] = ()) -> str:
    """The target of a label such as `KLF1+ctrl`, which lists the guides of one vector. Other labels stay whole."""
    names = _JOINERS.split(label)
    targets = [name for name in names if name not in given and not is_spelled_as_control(name, is_name)]
    if len(names) == 1 or len(targets) != 1:
        return label
    (target,) = targets
    if _FILLER.fullmatch(target) or _POSITIVE.search(label):
        return label
    return target


def known_parts(label: str, is_known: Callable[[str], bool]) -> list[str] | None:
    """The fewest known names that a label joins, or None. The names may hold joiners themselves."""
    joiners = list(_ANY_JOINER.finditer(label))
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
