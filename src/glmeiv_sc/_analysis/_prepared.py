"""A screen that is ready to be fitted: all that its pairs share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._engine._runner import Runner
from .._screen._screen import Screen
from .._types import Floats, Indices
from ..model._design import BatchDesign
from ._candidates import Caller
from ._controls import Controls, Target, compare
from ._groups import Groups
from ._options import Method, Options

DEPTH_TERM = "log(depth)"


class Depth(NamedTuple):
    #: For the fitted cells, on the scale of their total UMIs.
    values: Floats
    reason: str
    #: For the robust depth: the shifts that it still leaves in some sets of cells against a screen's controls.
    shifts: Callable[["Prepared", list[Indices]], Floats] | None = None


@dataclass(frozen=True)
class Prepared:
    screen: Screen
    #: With "auto" replaced by what was chosen, apart from `control`.
    options: Options
    method: Method
    runner: Runner
    #: The evidence that the controls were chosen on, and the paper's mixtures if they are asked for.
    call: Caller
    mixtures: Caller
    controls: Controls
    #: Why each choice was made.
    reasons: dict[str, str]
    groups: Groups | None
    depth: Depth
    uses_default_solver: bool
    #: The covariates that say how many guides a cell took up. None where like is not compared with like.
    uptake: dict[str, Floats] | None

    @property
    def is_pooled(self) -> bool:
        return self.method.is_glmeiv and self.options.grna_model == "pooled"

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups.names)

    @cached_property
    def _extended(self) -> tuple[BatchDesign, list[str]]:
        terms = {} if self.uptake is None else {DEPTH_TERM: np.log(self.screen.depth), **self.uptake}
        return self.screen.cells.design.extended(terms)

    @property
    def design(self) -> BatchDesign:
        """The genes' design: the user's, and the `added_terms`."""
        return self._extended[0]

    @property
    def added_terms(self) -> list[str]:
        return self._extended[1]

    @property
    def columns(self) -> list[str]:
        return self.screen.cells.columns + self.added_terms

    def targets(self, names: list[str]) -> tuple[list[Target], dict[str, Any]]:
        """Each target's cells, and the method's facts about it."""
        library, label = self.controls.library, self.method.label
        groups, siblings = [library.group(name) or () for name in names], [library.siblings(name) for name in names]
        self.call([(guide,) for own in siblings for guide in own])
        labeller = self.call if self.method.calls else self.mixtures
        candidates, facts = label(self.screen, labeller, groups) if label else (self.call(groups), {})
        return [
            Target(group, own, compare(self.controls, self.call, group, others, own))
            for group, others, own in zip(groups, siblings, candidates, strict=True)
        ], facts

    def by_group(self, targets: list[Target]) -> Iterator[tuple["Prepared", list[Target]]]:
        """The same for each group, against its own controls; or just these, without groups."""
        if self.groups is None:
            yield self, targets
            return
        for k in range(len(self.groups.names)):
            cells, runner = self.groups.codes == k, self.runner.within(f"group-{k}")
            part = replace(self, controls=self.controls.within(cells), runner=runner, groups=None)
            has_controls = part.controls.n_base > 0
            yield part, [target.within(cells, has_controls) for target in targets]

    def params(self) -> dict[str, Any]:
        params = self.options.params(self.screen.inputs) | self.method.params
        if not self.method.is_glmeiv:
            del params["grna_model"]
        used: dict[str, Any] = {"method": self.method.name, "design": self.columns, "controls": self.controls.kind}
        used["estimator"] = self.method.estimator
        return params | used | {f"{name}_reason": reason for name, reason in self.reasons.items()}
