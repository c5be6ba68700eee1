"""The guide library: which guides make up each target, and which are controls."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._messages import logger, near_matches, some
from .._types import Marks, Names
from ._guides import CONTROL_LABEL, as_list, describe
from ._modalities import Modalities
from ._spellings import is_spelled_as_control, mentions_control

#: Guides whose counts are summed, as positions in `var`.
GuideSet = tuple[int, ...]


def _guides_by_name(names: pd.Series) -> dict[str, GuideSet]:
    """The guides that have each value of a column of the library's table. Blanks are left out."""
    members: dict[str, set[int]] = {}
    for guide, name in names.items():
        if name:
            members.setdefault(name, set()).add(int(guide))
    return {name: tuple(sorted(guides)) for name, guides in members.items()}


def _name_of_controls(labels: set[str], *, is_given: bool) -> str:
    """The controls' label if they all have the same one, and else the usual name."""
    if len(labels) != 1:
        return CONTROL_LABEL
    (label,) = labels
    # A label that is not spelled as a control's may be a placeholder gene.
    if label and (is_given or is_spelled_as_control(label)):
        return label
    return CONTROL_LABEL


@dataclass(frozen=True)
class Library:
    """A guide is known by its position in `var`, and a target by its name."""

    guides: pd.Index
    #: What `describe` says of the guides.
    table: pd.DataFrame
    #: The guides of each target, controls' labels included.
    targets: dict[str, GuideSet]
    is_control: Marks
    control_labels: frozenset[str]
    #: The one name that cells with control guides get.
    control_name: str
    #: For each guide that shares a vector with others, all of that vector's guides.
    vectors: dict[int, GuideSet] = field(default_factory=dict)
    #: For each guide, the targeting guides that are often in its cells, as in a combinatorial library.
    companions: dict[int, set[int]] = field(default_factory=dict)

    @classmethod
    def read(cls, modalities: Modalities, target_key: str | None = None, control_label: Names = None) -> "Library":
        guides = modalities.grna.var_names
        if not guides.is_unique:
            raise ValueError(
                f"Guide names repeat ({some(guides[guides.duplicated()].unique())}). "
                "Call `.var_names_make_unique()` on the guide modality."
            )
        table = describe(modalities.grna, target_key, control_label, modalities.gene_names)
        control_labels = set(table["element"][table["is_control"]])
        library = cls(
            guides=guides,
            table=table,
            targets=_guides_by_name(table["element"]),
            is_control=np.isin(np.arange(len(guides)), table.index[table["is_control"]]),
            control_labels=frozenset(control_labels - {""}),
            control_name=_name_of_controls(control_labels, is_given=control_label is not None),
        )
        exclusive = [vector for vector in library.listed_vectors if library.reused.isdisjoint(vector)]
        return library.with_vectors(exclusive) if exclusive else library

    @cached_property
    def listed_vectors(self) -> list[GuideSet]:
        """The vectors of several guides that the table lists."""
        return [vector for vector in _guides_by_name(self.table["vector"]).values() if len(vector) > 1]

    @cached_property
    def reused(self) -> set[int]:
        """The guides that are in several vectors, and so tell nothing of which one a cell has."""
        n_vectors = np.bincount([guide for vector in self.listed_vectors for guide in vector], minlength=1)
        return set(np.flatnonzero(n_vectors > 1).tolist())

    def select(self, targets: Iterable[str] | None) -> list[str]:
        """The names that a `targets` argument gives. None is every target, and each control guide."""
        known = [*self.targeting, *self.guides[self.is_control]]
        names = known if targets is None else as_list(targets)
        unknown = [name for name in names if self.guides_of(name) is None]
        if unknown:
            raise ValueError(f"Unknown targets: {some(unknown)}{near_matches(unknown[0], known)}.")
        return names

    def describe_controls(self) -> str:
        names = self.table["element"].where(self.table["element"] != "", self.table["grna"])
        labels = dict.fromkeys(names[self.is_control[names.index]])
        statement = f"{len(self.controls):,} of {len(self.guides):,} guides are controls"
        return f"{statement}: {some(labels, 8)}." if labels else f"{statement}."

    def warn_of_doubtful_controls(self) -> None:
        doubtful = [name for name in self.targeting if mentions_control(name) and not is_spelled_as_control(name)]
        if doubtful:
            logger.warning(
                f"{some(doubtful)} are taken as targets, since they have other words beside that for a control. "
                "If they are controls, name all the controls with `control_label`."
            )
        if len(self.guides) > 1 and self.is_control.all():
            logger.warning(
                "Every guide is a control. If that mark only stands in for their targets, as it often does for Cell "
                "Ranger, give the real ones with `targets=` or `gs.pp.set_targets`."
            )

    @cached_property
    def controls(self) -> GuideSet:
        return tuple(np.flatnonzero(self.is_control).tolist())

    @cached_property
    def targeting(self) -> dict[str, GuideSet]:
        """The targets that are not controls. A guide without a target stands for itself."""
        targets = {name: guides for name, guides in self.targets.items() if name not in self.control_labels}
        with_target = [guide for guides in targets.values() for guide in guides]
        without_target = np.setdiff1d(np.flatnonzero(~self.is_control), with_target).tolist()
        return {str(self.guides[guide]): self._vector_of(guide) for guide in without_target} | targets

    @cached_property
    def targets_of(self) -> list[list[str]]:
        """For each guide, its names in `targeting`."""
        names: list[list[str]] = [[] for _ in self.guides]
        for name, group in self.targeting.items():
            for guide in group:
                names[guide].append(name)
        return names

    @cached_property
    def _other_guide_names(self) -> dict[str, int]:
        """The names and ids in the table that belong to just one guide."""
        by_name = _guides_by_name(self.table["name"]) | _guides_by_name(self.table["id"])
        return {name: guides[0] for name, guides in by_name.items() if len(guides) == 1}

    @cached_property
    def _other_target_names(self) -> dict[str, GuideSet]:
        """The targets' ids and keys, their labels as written, and the names that several elements share."""
        by_name: dict[str, GuideSet] = {}
        for column in ("target_id", "key", "label", "target"):
            by_name |= _guides_by_name(self.table[column])
        return {name: self._whole_vectors(guides) for name, guides in by_name.items()}

    def _vector_of(self, guide: int) -> GuideSet:
        return self.vectors.get(guide, (guide,))

    def _whole_vectors(self, guides: Iterable[int]) -> GuideSet:
        """These guides, and all that share a vector with them."""
        return tuple(sorted({mate for guide in guides for mate in self._vector_of(guide)}))

    def units(self, group: GuideSet) -> list[GuideSet]:
        """These guides one by one, with those of one vector together."""
        return sorted({self._vector_of(guide) for guide in group})

    def without_controls(self, guides: GuideSet) -> "Library":
        """The library in which these control guides each stand for themselves."""
        is_control = self.is_control.copy()
        is_control[list(guides)] = False
        targets = {name: tuple(guide for guide in group if guide not in guides) for name, group in self.targets.items()}
        return replace(self, is_control=is_control, targets=targets)

    def guide(self, name: str) -> int | None:
        """A guide's position, by its `var` name, or else its id or other name."""
        return int(self.guides.get_loc(name)) if name in self.guides else self._other_guide_names.get(name)

    def guides_of(self, name: str) -> GuideSet | None:
        """A target's guides or, failing that, the one guide of that name with the rest of its vector."""
        if name in self.targets:
            return self.targets[name]
        if name not in self.guides and name in self._other_target_names:
            return self._other_target_names[name]
        guide = self.guide(name)
        return None if guide is None else self._whole_vectors([guide])

    def with_vectors(self, vectors: list[GuideSet]) -> "Library":
        """The library in which a guide stands for its whole vector.

        A control guide that shares a vector with a targeting one is then not a control.
        """
        is_control = self.is_control.copy()
        for vector in vectors:
            is_control[list(vector)] = is_control[list(vector)].all()
        library = replace(
            self, is_control=is_control, vectors={guide: vector for vector in vectors for guide in vector}
        )
        targets = {}
        for name, guides in self.targets.items():
            if name in self.control_labels:
                guides = tuple(guide for guide in guides if is_control[guide]) or guides
            targets[name] = library._whole_vectors(guides)
        return replace(library, targets=targets)

    def often_with(self, group: GuideSet) -> GuideSet:
        """The other guides that are often in these guides' cells."""
        companions = {other for guide in group for other in self.companions.get(guide, ())}
        return tuple(sorted(companions - set(group)))

    def partners(self, group: GuideSet) -> GuideSet:
        """The guides of other targets that are often in these guides' cells."""
        targets = {name for guide in group for name in self.targets_of[guide]}
        return tuple(guide for guide in self.often_with(group) if targets.isdisjoint(self.targets_of[guide]))

    @cached_property
    def _elements(self) -> dict[int, frozenset[str]]:
        """For each targeting guide, the elements that the table lists it with."""
        rows = self.table[~self.table["is_control"] & (self.table["element"] != "")]
        return rows["element"].groupby(level=0).agg(frozenset).to_dict()

    def joins_targets(self, group: GuideSet) -> bool:
        """Whether one of these guides' vectors has guides of two targets, whose effects then cannot be told apart."""
        for vector in {self.vectors[guide] for guide in group if guide in self.vectors}:
            elements = [self._elements[guide] for guide in vector if guide in self._elements]
            if elements and not frozenset.intersection(*elements):
                return True
        return False

    def siblings(self, name: str) -> GuideSet:
        """For a guide that is tested alone, its target's other guides, except those that it usually comes with."""
        guide = self.guide(name)
        if guide is None or name in self.targets or self.guides_of(name) != self._whole_vectors([guide]):
            return ()
        of_same_target = {other for target in self.targets_of[guide] for other in self.targeting[target]}
        comes_with = {*self._vector_of(guide), *self.companions.get(guide, ())}
        return tuple(sorted(of_same_target - comes_with))
