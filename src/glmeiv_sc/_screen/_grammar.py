"""Which perturbations each label of a column names.

1. A gene, an entry of the user's tables, or a word for no call is never split.
2. `|` and `;` separate the items of a list.
3. `+`, `,`, `--`, `__` and `_` also occur within names. They split an item only if every part is known: as a gene, an
   entry, a control, an item that cannot be split itself, or what stands beside a control that fills a vector.
4. Any other item is kept whole, and reported if it looks joined.
"""

import re
from collections.abc import Collection, Iterable

from .._messages import logger, some
from ._spellings import (
    ANY_JOINER,
    CLEAR_JOINER,
    NO_CALL,
    is_filler,
    is_spelled_as_control,
    known_parts,
    mentions_control,
)

_LIST_JOINER = re.compile(r"\s*[|;]\s*")
#: Norman's labels give each vector twice.
_DOUBLED = re.compile(r"(.+)__\1")
_EMPTY_PLACE = re.compile(rf"^(nan?|none)({CLEAR_JOINER.pattern})|({CLEAR_JOINER.pattern})(nan?|none)$", re.IGNORECASE)
#: These split nothing, since `HBG1/HBG2` and `NME1-NME2` may each be one target.
_OTHER_JOINER = re.compile(r"[\s&/:-]+")


class _Names:
    """The names that a screen is known to have."""

    def __init__(self, genes: Collection[str], listed: Collection[str], controls: Collection[str]) -> None:
        self._controls = set(controls)
        # As a label, NA means no call, even if a gene has that name.
        self.given = {*listed, *controls} | (set(genes) - {"NA"})
        # A gene named by a number or one letter cannot be told from a guide's suffix.
        self.known = {*listed, *controls} | {gene for gene in genes if len(gene) > 1 and not gene.isdigit()} - {"NA"}

    def is_control(self, name: str) -> bool:
        if name in self._controls:
            return True
        return not CLEAR_JOINER.search(name) and is_spelled_as_control(name, self.known.__contains__)

    def is_known(self, name: str) -> bool:
        # A number before a control's word may end the name before it, as in `KLF1_2_ctrl`.
        return name in self.known or (self.is_control(name) and not is_filler(name.partition("_")[0]))

    def is_target(self, name: str) -> bool:
        return name in self.known and not self.is_control(name)

    def items(self, label: str) -> list[str]:
        """The items of a list, without those that stand for no call."""
        if label in self.given:
            return [label]
        items = [self._tidied(item) for item in _LIST_JOINER.split(label)]
        return [item for item in items if item in self.given or not NO_CALL.fullmatch(item)]

    def _tidied(self, item: str) -> str:
        if item in self.given:
            return item
        doubled = _DOUBLED.fullmatch(item)
        return _EMPTY_PLACE.sub("", doubled[1] if doubled else item)

    def split(self, items: Iterable[str]) -> dict[str, list[str]]:
        """Each item's parts. The shortest go first, so that `A_B` is never taken for a part of `A_B_C`."""
        parts = {}
        for item in sorted(items, key=len):
            parts[item] = [item] if item in self.given else known_parts(item, self.is_known) or [item]
            self.known.update(parts[item])
        return parts

    def beside_controls(self, items: Iterable[str]) -> set[str]:
        """The names that share a vector with a control, such as SOX2 in `SOX2+ctrl`.

        `NTC_Brunello` has the form of `NegCtrl0_SOX2`. So `_` counts only after or before a control that is also
        seen beside a known target.
        """
        halves = [
            (control, rest, joiner[0])
            for item in items
            if item not in self.given and not self.is_control(item)
            for joiner in ANY_JOINER.finditer(item)
            for sides in [(item[: joiner.start()], item[joiner.end() :])]
            for control, rest in (sides, sides[::-1])
            if not CLEAR_JOINER.search(rest) and self.is_control(control) and self.is_known(control)
        ]
        fills_vectors = {control for control, rest, _ in halves if self.is_target(rest)}
        return {
            rest
            for control, rest, joiner in halves
            if CLEAR_JOINER.fullmatch(joiner) or (control in fills_vectors and "_" not in rest)
            if not is_filler(rest)
        }

    def _count_names(self, pieces: list[str]) -> int:
        return sum(piece in self.known or (piece[:1].isalpha() and not is_filler(piece)) for piece in pieces)

    def shows_that_underscores_join(self, item: str) -> bool:
        """Whether `_` stands between names here, one of which is a known target or a control."""
        if "_" not in item or item in self.given or self.is_control(item):
            return False
        words = item.split("_")
        return self._count_names(words) > 1 and (any(map(self.is_target, words)) or mentions_control(item))

    def looks_joined(self, item: str, *, underscores_join: bool) -> bool:
        if item in self.given or is_spelled_as_control(item, self.known.__contains__):
            return False
        joiner = ANY_JOINER if underscores_join else CLEAR_JOINER
        if self._count_names(joiner.split(item.replace("_+_", "_"))) > 1:
            return True
        others = _OTHER_JOINER.split(item)
        return len(others) > 1 and all(map(self.is_known, others))


def split_labels(
    labels: list[str], *, genes: Collection[str], listed: Collection[str], controls: Collection[str]
) -> list[list[str]]:
    """The names that each label joins. `listed` are the entries of a table of guides, and `controls` those given."""
    names = _Names(genes, listed, controls)
    # IGVF numbers its controls as `non-targeting|1`.
    numbered = {
        label
        for label in labels
        if label.rpartition("|")[2].isdigit() and label.count("|") == 1 and is_spelled_as_control(label)
    }
    items_by_label = [[label] if label in numbered else names.items(label) for label in labels]
    items = {item for own in items_by_label for item in own}

    # Only items without a joiner are sure to be names before anything is split.
    names.known.update(item for item in items if not ANY_JOINER.search(item))
    parts = names.split(items | names.beside_controls(items))

    underscores_join = any(map(names.shows_that_underscores_join, items))
    used = {name for item in items for name in parts[item]}
    joined = sorted(name for name in used if names.looks_joined(name, underscores_join=underscores_join))
    if joined:
        logger.warning(
            f"Kept the labels {some(joined)} whole, since not all of their parts are known as labels or genes. If they "
            "join several perturbations, list those in `targets=`, or join them with `|`."
        )
    alone = {own[0] for own in items_by_label if len(own) == 1}
    only_in_lists = sorted(
        item for item in (items & used) - alone - names.given if not names.is_control(item) and item not in joined
    )
    if only_in_lists:
        logger.warning(
            f"Took {some(only_in_lists)} for perturbations, though they occur only beside `|` or `;`. If that is part "
            "of a name, list the whole name in `targets=`."
        )
    return [list(dict.fromkeys(name for item in own for name in parts[item])) for own in items_by_label]
