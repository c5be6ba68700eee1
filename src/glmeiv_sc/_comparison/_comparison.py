"""Which cells are compared with which: all that a fit settles before it looks at any pair."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal, NamedTuple, TypeAlias

from .._guides._candidates import Caller
from .._guides._pooled._on_screen import Assignment, PooledPriors
from .._options import Options
from .._screen._counts import Counts
from .._screen._notes import Note
from .._screen._screen import Screen
from .._statistics._design import BatchDesign
from .._types import Floats, Indices, Marks
from ._controls import Controls
from ._scatter import Scatter
from ._verdict import Verdict

Threshold: TypeAlias = float | Literal["bayes", "bayes_dataset"]
GuideModel: TypeAlias = Literal["auto", "pooled", "paper"]


class Method(NamedTuple):
    """How a tool decides which cells are perturbed. It is named after the tool."""

    name: str = "glmeiv"
    threshold: Threshold | None = None
    calls: Any = None

    @property
    def is_on_calls(self) -> bool:
        """`tl.glmeiv` is too, on a screen that has only labels."""
        return self.name == "assigned_regression" or self.calls is not None

    @property
    def is_glmeiv(self) -> bool:
        return self.name == "glmeiv" and not self.is_on_calls


class Groups(NamedTuple):
    names: list[str]
    #: For each fitted cell, its place in `names`, or -1.
    codes: Indices


class Known(NamedTuple):
    """What earlier runs have worked out."""

    #: Fits of the pooled model, by the digest of their input.
    assignments: Mapping[str, Assignment] = {}
    #: The depth, for each row of the guide modality.
    depth: Floats | None = None
    #: The `usual_slope` of `DepthFacts` that went with that depth.
    usual_slope: float = 0.0
    #: The `reasons` of a fit whose design is followed, so that none is looked for.
    design: Mapping[str, str] | None = None
    #: What the control guides said of that fit.
    verdict: Verdict | None = None
    #: Columns that are being asked about, and so cannot be in the design.
    outcomes: tuple[str, ...] = ()


NOTHING_KNOWN = Known()


class GuideScatter(NamedTuple):
    """How much the screen's control guides scatter."""

    scatter: Scatter
    #: For each column of the gene matrix, its row in the scatter's chances.
    rows: Indices
    #: The number of cells of a usual control guide.
    usual_size: float
    #: What one control guide's z counted for.
    weight: float

    def variance(self, columns: Indices, dispersion: Floats) -> Floats:
        """The variance of one guide's level in each of these genes."""
        return self.scatter.variance(dispersion, self.scatter.log_chances[self.rows[columns]])


class Panel(NamedTuple):
    """The genes that a target's shift in depth is read off."""

    counts: Counts
    #: Each fitted cell's UMIs of the genes that the matrix lacks.
    rest: Floats
    #: Those genes' share of all UMIs.
    unseen: float


class Solver(Enum):
    """What fits the pairs."""

    DEFAULT = "default"
    PAPER = "paper"


class Setting(NamedTuple):
    """The cells of an analysis, with their covariates, and the options that they were chosen by."""

    screen: Screen
    #: With "auto" replaced by what has been chosen so far.
    options: Options
    method: Method
    groups: Groups | None
    #: Why each choice was made.
    reasons: dict[str, str]
    #: The remarks of the stage that returned it.
    notes: tuple[Note, ...] = ()


class Evidence(NamedTuple):
    """What the guides say of each cell."""

    #: The source that the fit uses.
    call: Caller
    #: The paper's mixtures, which are fitted only when asked for.
    mixtures: Caller
    #: The pooled model, likewise.
    pooled: Callable[[], PooledPriors]


class DepthFacts(NamedTuple):
    """What was learnt while the depth was measured. The depth itself is the screen's."""

    #: For sets of cells that need a depth of their own, as responders and doubles do.
    panel: Callable[[], Panel] | None = None
    #: For each cell, the change in its log depth that its targets make. None where genes have no slope on depth.
    size_shifts: Floats | None = None
    #: The slope on depth of the genes that the targets' shifts in depth follow.
    usual_slope: float = 0.0
    #: The error of a target's shift in log depth, times the root of its cells.
    shift_noise: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """All that the pairs share. A stage never changes one, but returns another."""

    screen: Screen
    #: With "auto" replaced by what has been chosen, apart from `control`.
    options: Options
    method: Method
    groups: Groups | None
    #: Why each choice was made.
    reasons: dict[str, str]
    evidence: Evidence
    solver: Solver
    controls: Controls
    #: The covariates that say how many guides a cell took up. None where like is not compared with like.
    uptake: dict[str, Floats] | None
    #: The genes' design, and its columns' names: the user's, and then the added terms.
    design: BatchDesign
    columns: list[str]
    depth: DepthFacts
    #: None where the control guides were not asked.
    verdict: Verdict | None = None
    #: None unless they scatter more than chance.
    scatter: GuideScatter | None = None

    @classmethod
    def begin(
        cls, setting: Setting, evidence: Evidence, solver: Solver, controls: Controls, uptake: dict[str, Floats] | None
    ) -> "Comparison":
        """Before the depth is measured and the control guides are checked."""
        return cls(
            screen=setting.screen,
            options=setting.options,
            method=setting.method,
            groups=setting.groups,
            reasons=setting.reasons,
            evidence=evidence,
            solver=solver,
            controls=controls,
            uptake=uptake,
            design=setting.screen.cells.design,
            columns=setting.screen.cells.columns,
            depth=DepthFacts(),
        )

    @property
    def call(self) -> Caller:
        """Gives the cells that may carry some guides, with their chances."""
        return self.evidence.call

    @property
    def is_glmeiv(self) -> bool:
        return self.method.is_glmeiv

    @property
    def is_pooled(self) -> bool:
        return self.is_glmeiv and self.options.grna_model == "pooled"

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups.names)

    @property
    def target_names(self) -> list[str]:
        """The library's targets. A control guide that was set aside is none."""
        set_aside = self.verdict.set_aside if self.verdict else []
        return [name for name in self.controls.library.targeting if name not in set_aside]

    def with_options(self, **changes: Any) -> "Comparison":
        """For the options that only the last stage reads, such as `min_cells`."""
        return replace(self, options=replace(self.options, **changes))

    def with_controls(self, controls: Controls) -> "Comparison":
        return replace(self, controls=controls)

    def in_groups(self, groups: Groups | None) -> "Comparison":
        return replace(self, groups=groups)

    def among(self, cells: Marks) -> "Comparison":
        """With only these cells on either side."""
        return self.with_controls(self.controls.within(cells))
