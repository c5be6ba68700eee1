"""What the stages of an analysis hand to each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from scipy import sparse

from .._options import Options
from .._screen._counts import Counts
from .._screen._pairs import Grid, Pairs
from .._screen._screen import Screen
from .._types import Array, Floats, Indices
from ..model._design import BatchDesign
from ._candidates import Caller
from ._controls import Controls, Target
from ._pooled import Assignment

Threshold: TypeAlias = float | Literal["bayes", "bayes_dataset"]
#: A record's fields, with `pi`, `grna_fold_change` and `nb_size`: a value per pair, or as `_packing` says.
Fields: TypeAlias = dict[str, Array]
#: Raise this when a fit of the same data gives other numbers. Results that do not record it are from the first.
ESTIMATOR = 2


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
