"""The guide library: which guides make up each target, and which are controls."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._messages import logger, near_matches, some
from .._types import Marks, Names
from ._guides import CONTROL_LABEL, describe
from ._modalities import Modalities
from ._spellings import is_spelled_as_control

#: Guides whose counts are summed, as positions in `var`.
GuideSet = tuple[int, ...]


def _groups(names: pd.Series) -> dict[str, GuideSet]:
    members: dict[str, set[int]] = {}
    for guide, name in names.items():
        if name:
            members.setdefault(name, set()).add(int(guide))
    return {name: tuple(sorted(guides)) for name, guides in members.items()}


@dataclass(frozen=True)
class Library:
    guides: pd.Index
    #: What `describe` says of them.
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
        is_control = np.isin(np.arange(len(guides)), table.index[table["is_control"]])
        labels = set(table["element"][table["is_control"]])
        # A label that is no control's by its spelling may be a placeholder gene.
        name = next(iter(labels)) if len(labels) == 1 else ""
        name = name if name and (control_label is not None or is_spelled_as_control(name)) else CONTROL_LABEL
        library = cls(guides, table, _groups(table["element"]), is_control, frozenset(labels - {""}), name)
        exclusive = [own for own in library.listed_vectors if not set(own) & library.reused]
        return library.with_vectors(exclusive) if exclusive else library

    @cached_property
    def listed_vectors(self) -> list[GuideSet]:
        return [own for own in _groups(self.table["vector"]).values() if len(own) > 1]

    @cached_property
    def reused(self) -> set[int]:
        """The guides that are in several vectors, and so tell nothing of which one a cell has."""
        n_vectors = np.bincount([guide for own in self.listed_vectors for guide in own], minlength=1)
        return set(np.flatnonzero(n_vectors > 1).tolist())

    def select(self, targets: Iterable[str] | None) -> list[str]:
        """The names that a `targets` argument gives. None is every target, and each control guide."""
        known = [*self.targeting, *self.guides[self.is_control]]
        names = [targets] if isinstance(targets, str) else list(known if targets is None else targets)
        if unknown := [name for name in names if self.group(name) is None]:
            raise ValueError(f"Unknown targets: {some(unknown)}{near_matches(unknown[0], known)}.")
        return names

    def describe_controls(self) -> str:
        names = self.table["element"].where(self.table["element"] != "", self.table["grna"])
        labels = some(dict.fromkeys(names[self.is_control[names.index]]), 8)
        return f"{len(self.controls):,} of {len(self.guides):,} guides are controls{': ' if labels else ''}{labels}."

    def warn_if_all_are_controls(self) -> None:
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
        named = {name: group for name, group in self.targets.items() if name not in self.control_labels}
        alone = np.setdiff1d(np.flatnonzero(~self.is_control), [g for group in named.values() for g in group])
        return {str(self.guides[g]): self.vectors.get(int(g), (int(g),)) for g in alone} | named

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
        found = _groups(self.table["name"]) | _groups(self.table["id"])
        return {name: own[0] for name, own in found.items() if len(own) == 1}

    @cached_property
    def _other_target_names(self) -> dict[str, GuideSet]:
        """Their ids and keys, their labels as written, and the names that several elements share."""
        kinds = (_groups(self.table[kind]) for kind in ("target_id", "key", "label", "target"))
        return {name: self._whole(group) for groups in kinds for name, group in groups.items()}

    def _whole(self, guides: Iterable[int]) -> GuideSet:
        return tuple(sorted({mate for guide in guides for mate in self.vectors.get(guide, (guide,))}))

    def units(self, group: GuideSet) -> list[GuideSet]:
        """These guides one by one, with those of one vector together."""
        return sorted({self.vectors.get(guide, (guide,)) for guide in group})

    def without_controls(self, guides: GuideSet) -> "Library":
        """The library in which these control guides each stand for themselves."""
        is_control = self.is_control.copy()
        is_control[list(guides)] = False
        targets = {name: tuple(guide for guide in group if guide not in guides) for name, group in self.targets.items()}
        return replace(self, is_control=is_control, targets=targets)

    def guide(self, name: str) -> int | None:
        """A guide's position, by its `var` name, or else its id or other name."""
        return int(self.guides.get_loc(name)) if name in self.guides else self._other_guide_names.get(name)

    def group(self, name: str) -> GuideSet | None:
        """A target's guides or, failing that, the one guide of that name."""
        if name in self.targets:
            return self.targets[name]
        if name not in self.guides and name in self._other_target_names:
            return self._other_target_names[name]
        return None if (guide := self.guide(name)) is None else self._whole([guide])

    def with_vectors(self, vectors: list[GuideSet]) -> "Library":
        """The library in which a guide stands for its whole vector.

        A control guide that shares a vector with a targeting one is then no control.
        """
        mates, is_control = {guide: vector for vector in vectors for guide in vector}, self.is_control.copy()
        for vector in vectors:
            is_control[list(vector)] = is_control[list(vector)].all()
        targets = {}
        for name, group in self.targets.items():
            own = [g for g in group if is_control[g]] if name in self.control_labels else group
            targets[name] = tuple(sorted({mate for guide in own or group for mate in mates.get(guide, (guide,))}))
        return replace(self, targets=targets, is_control=is_control, vectors=mates)

    def often_with(self, group: GuideSet) -> GuideSet:
        return tuple(sorted({other for guide in group for other in self.companions.get(guide, ())} - set(group)))

    def partners(self, group: GuideSet) -> GuideSet:
        """Those of other targets."""
        own = {name for guide in group for name in self.targets_of[guide]}
        return tuple(guide for guide in self.often_with(group) if own.isdisjoint(self.targets_of[guide]))

    @cached_property
    def _elements(self) -> dict[int, frozenset[str]]:
        rows = self.table[~self.table["is_control"] & (self.table["element"] != "")]
        return rows["element"].groupby(level=0).agg(frozenset).to_dict()

    def joins_targets(self, group: GuideSet) -> bool:
        """Whether one of its vectors has guides of two targets, whose effects then cannot be told apart."""
        vectors = {self.vectors[guide] for guide in group if guide in self.vectors}
        named = ([self._elements[guide] for guide in own if guide in self._elements] for own in vectors)
        return any(own and not frozenset.intersection(*own) for own in named)

    def siblings(self, name: str) -> GuideSet:
        """The other guides of the target of a guide that is tested alone, but for those that it usually comes with."""
        guide = self.guide(name)
        if guide is None or name in self.targets or self.group(name) != self._whole([guide]):
            return ()
        whole = {g for target in self.targets_of[guide] for g in self.targeting[target]}
        return tuple(sorted(whole - set(self.vectors.get(guide, (guide,))) - self.companions.get(guide, set())))
