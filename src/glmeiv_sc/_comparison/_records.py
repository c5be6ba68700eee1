"""What the stages of an analysis hand to each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from scipy import sparse

from .._guides._candidates import Caller
from .._guides._pooled._on_screen import Assignment, PooledPriors
from .._options import Options
from .._screen._counts import Counts
from .._screen._pairs import Grid, Pairs
from .._screen._screen import Screen
from .._statistics._design import BatchDesign
from .._statistics._scatter import Scatter
from .._types import Array, Floats, Indices
from ._controls import Controls, Target
from ._verdict import Verdict

Threshold: TypeAlias = float | Literal["bayes", "bayes_dataset"]
#: A record's fields, with `pi`, `grna_fold_change` and `nb_size`: a value per pair, or as `_packing` says.
Fields: TypeAlias = dict[str, Array]
#: Raise this when a fit of the same data gives other numbers. Results that do not record it are from the first.
ESTIMATOR = 3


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
    #: For each row of the guide modality.
    depth: Floats | None = None
    #: What went with that depth.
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
    #: The cells of a usual control guide.
    usual_size: float
    #: What one control guide's z counted for.
    weight: float

    def variance(self, columns: Indices, dispersion: Floats) -> Floats:
        """Of one guide's level in each of these genes."""
        return self.scatter.variance(dispersion, self.scatter.log_chances[self.rows[columns]])


class Panel(NamedTuple):
    """The genes that a target's shift in depth is read off."""

    counts: Counts
    #: Each fitted cell's UMIs of the genes that the matrix lacks, and their share of all UMIs.
    rest: Floats
    unseen: float


@dataclass(frozen=True)
class Setting:
    """The cells of an analysis, with their covariates, and the options that they were chosen by."""

    screen: Screen
    #: With "auto" replaced by what has been chosen, apart from `control`.
    options: Options
    method: Method
    groups: Groups | None
    #: Why each choice was made.
    reasons: dict[str, str]

    @property
    def is_glmeiv(self) -> bool:
        return self.method.is_glmeiv

    @property
    def is_pooled(self) -> bool:
        return self.is_glmeiv and self.options.grna_model == "pooled"

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups.names)


@dataclass(frozen=True)
class Evidence(Setting):
    """With what the guides say of each cell."""

    call: Caller
    #: The paper's mixtures, which are fitted only when asked for.
    mixtures: Caller
    #: The pooled model, likewise.
    pooled: Callable[[], PooledPriors]
    #: Whether the default estimator fits the pairs, and not the paper's solver.
    is_default: bool


@dataclass(frozen=True)
class Prepared(Evidence):
    """All that the pairs share."""

    controls: Controls
    #: The covariates that say how many guides a cell took up. None where like is not compared with like.
    uptake: dict[str, Floats] | None
    #: The genes' design: the user's, and then the added terms.
    design: BatchDesign
    columns: list[str]
    #: For sets of cells that need a depth of their own, as responders and doubles do.
    panel: Callable[[], Panel] | None = None
    #: For each cell, the change in its log depth that its targets make. None where genes have no slope on depth.
    size_shifts: Floats | None = None
    #: The slope on depth of the genes that the targets' shifts in depth follow.
    usual_slope: float = 0.0
    #: None where the control guides were not asked.
    verdict: Verdict | None = None
    #: None unless they scatter more than chance.
    scatter: GuideScatter | None = None

    @property
    def target_names(self) -> list[str]:
        """The library's targets. A control guide that was set aside is none."""
        set_aside = self.verdict.set_aside if self.verdict else []
        return [name for name in self.controls.library.targeting if name not in set_aside]


@dataclass(frozen=True)
class Outcome:
    """A line is a target or, with `groupby`, a target in one group."""

    prepared: Prepared
    #: Listed pairs have a row for each group.
    pairs: Pairs | Grid
    targets: list[Target]
    #: The columns of the table of lines.
    lines: dict[str, Array]
    named: Fields
    #: For listed pairs: their records, and where they were kept, fitted cells × pairs.
    records: Floats | None = None
    posterior: sparse.csc_matrix | None = None
