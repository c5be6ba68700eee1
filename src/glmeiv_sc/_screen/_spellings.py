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
_FILLER = re.compile(rf"{_NUMBER}|[a-z]|sg|sgrna|grna|guides?|negative|human|mouse|pool", re.IGNORECASE)
_POSITIVE = re.compile(r"(?<![a-z])(pos(itive)?(ctrl|control)?|tss|essential)(?![a-z])", re.IGNORECASE)
# Human genes, and so only in these capitals.
_GENES = ("CTRL", "CTL1", "CTL2", "CTL3", "CTL4", "CTL5", "GNT1")
_JOINERS = re.compile(r"\s*[+|;,]\s*")


def is_spelled_as_control(label: str, is_name: Callable[[str], bool] = lambda _: False) -> bool:
    """`is_name` knows the genes and the other targets: a label that includes one is about that gene."""
    label = label.strip()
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
