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
_WORD = re.compile(
    r"(?<![a-z0-9])(?:sgrna|grna|guide|sg|g)?"
    rf"(?:(?P<plain>{_PLAIN})(?:ctrl|control)?{_NUMBER}|(?:{_SHORT})(?:ctrl|control)?(?:{_DIGITS})?)(?![a-z0-9])",
    re.IGNORECASE,
)
_FILLER = re.compile(
    rf"{_NUMBER}|[a-z]|sg|sgrna|grna|guides?|negative|human|mouse|pool|for|one|site|lib(rary)?\d*", re.IGNORECASE
)
_POSITIVE = re.compile(r"(?<![a-z])(pos(itive)?(ctrl|control)?|tss|essential)(?![a-z])", re.IGNORECASE)
# Human genes, and so only in these capitals.
_GENES = ("CTRL", "CTL1", "CTL2", "CTL3", "CTL4", "CTL5", "GNT1")
_JOINERS = re.compile(r"\s*[+|;,]\s*")
_ANY_JOINER = re.compile(r"\s*(?:[+|;,]|_+)\s*")
#: What a spreadsheet leaves where a formula failed, in any language.
SPREADSHEET_ERROR = re.compile(r"#(N/[AD]|NV|[¡¿]?[A-ZÑ/0_]{3,}[!?])|Err:\d{3}")


def is_spelled_as_control(label: str, is_name: Callable[[str], bool] = lambda _: False) -> bool:
    """`is_name` knows the genes and the other targets: a label that includes one is about that gene."""
    label = label.strip()
    apart = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", label)
    return _has_only_control_words(label, is_name) or (apart != label and _has_only_control_words(apart, is_name))


def _has_only_control_words(label: str, is_name: Callable[[str], bool]) -> bool:
    words = list(_WORD.finditer(label))
    if not words or label in _GENES or _POSITIVE.search(label):
        return False
    rest = _WORD.sub(" ", label)
    others = [word for word in re.split(r"[\W_]+", rest) if not _FILLER.fullmatch(word)]
    if not others:
        return True
    is_named = any(map(is_name, [*others, rest.strip(" _-.|+")]))
    return words[0].start() == 0 and words[0]["plain"] is not None and not is_named


def without_controls(label: str, is_name: Callable[[str], bool], given: Collection[str] = ()) -> str:
    """The target of a label such as `KLF1+ctrl`, which lists the guides of one vector."""
    parts = _JOINERS.split(label)
    kept = [part for part in parts if part not in given and not is_spelled_as_control(part, is_name)]
    if len(kept) != 1 or len(parts) == 1 or _FILLER.fullmatch(kept[0]) or _POSITIVE.search(label):
        return label
    return kept[0]


def known_parts(label: str, is_known: Callable[[str], bool]) -> list[str] | None:
    """The fewest known names that a label joins, if it does. The names may hold joiners themselves."""
    cuts = [(0, 0), *(found.span() for found in _ANY_JOINER.finditer(label)), (len(label), len(label))]
    best: dict[int, list[str]] = {0: []}
    for last in range(1, len(cuts)):
        names = {first: label[cuts[first][1] : cuts[last][0]] for first in best}
        if ways := [[*best[first], name] for first, name in names.items() if name and is_known(name)]:
            best[last] = min(ways, key=len)
    return best.get(len(cuts) - 1)
