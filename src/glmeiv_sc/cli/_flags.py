"""The flags that several commands share, as types that cyclopts reads."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import Field, dataclass
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypedDict, get_args

from cyclopts import Group, Parameter, Token

from .._options import OPTIONS, SOURCE, choices
from ._advice import flag_of, with_flags

#: A flag that takes one word or more.
SEVERAL = Parameter(consume_multiple=1)
#: A class whose fields are flags of the command itself.
FLATTENED = Parameter(name="*")

_DATA = Group("Where the data are", sort_key=1)
_MODEL = Group("The model", sort_key=2)
LARGE_RUNS = Group("Large runs", sort_key=3)


def _read_threshold(_: type, tokens: Sequence[Token]) -> float | str:
    text = tokens[-1].value
    if text.startswith("bayes"):
        return text
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a count nor 'bayes'.") from None


Inputs: TypeAlias = Annotated[
    list[Path],
    Parameter(
        help="One or more .h5mu, .h5ad or zarr files, or Cell Ranger folders or .h5 files, each a sample; "
        "or Parse's gene folder and then its guide folder."
    ),
]
FittedScreen: TypeAlias = Annotated[Path, Parameter(help="A fitted .h5mu or zarr screen.")]
Output: TypeAlias = Annotated[Path, Parameter(alias="-o")]
Outputs: TypeAlias = Annotated[list[Path], Parameter(alias="-o")]
SavedCounts: TypeAlias = Annotated[
    bool | None,
    Parameter(
        negative="--no-counts",
        group=LARGE_RUNS,
        help="Whether a saved screen gets a copy of the gene counts, or only says which files have them. By default, "
        "as in the input.",
    ),
]
Words: TypeAlias = Annotated[list[str] | None, SEVERAL]
Jobs: TypeAlias = Annotated[
    int | None, Parameter(alias="-j", help="The number of threads. By default, all cores that this job may use.")
]
KeyAdded: TypeAlias = Annotated[str | None, Parameter(help="The name to store the result under.")]
Threshold: TypeAlias = Annotated[float | str | None, Parameter(converter=_read_threshold, metavar="N")]


@FLATTENED
@dataclass(frozen=True, kw_only=True)
class Verbosity:
    """How much a command says. Every command has these flags, and `main` acts on them.

    Attributes
    ----------
    quiet
        Log only warnings.
    debug
        Show the traceback of an error.
    """

    quiet: Annotated[bool, Parameter(alias="-q")] = False
    debug: bool = False

    @property
    def progress(self) -> bool | None:
        """A tool's `progress`, for which None shows a bar only in a terminal."""
        return False if self.quiet else None


@Parameter(name="*", group=_DATA)
@dataclass(frozen=True, kw_only=True)
class GuideSource:
    """What the input does not say about its guides.

    Attributes
    ----------
    targets
        A table of guides and their targets, or feature_reference.csv.
    grna_type
        The guides' feature type. By default, CRISPR Guide Capture.
    labels
        For a screen without guide counts, the obs column of each cell's label.
    guides
        The guide counts, as a matrix or a table of cell, guide and UMIs; or a file for each lane.
    """

    targets: Path | None = None
    grna_type: str | None = None
    labels: str | None = None
    guides: Annotated[list[Path] | None, SEVERAL] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.targets, *(self.guides or ())]


@dataclass(frozen=True)
class Shard:
    """Part `number` of `n_shards`, counting from 1."""

    number: int
    n_shards: int


def read_shard(_: type, tokens: Sequence[Token]) -> Shard:
    text = tokens[-1].value
    match = re.fullmatch(r"(?P<number>\d+)/(?P<n_shards>\d+)", text)
    if match is None or not 1 <= int(match["number"]) <= int(match["n_shards"]):
        raise ValueError(f"{text!r} is not i/N with i from 1 to N.")
    return Shard(number=int(match["number"]), n_shards=int(match["n_shards"]))


def _value_type(option: Field[Any]) -> Any:
    """The part of an option's type that can be typed in a shell."""
    kinds = (option.type, *get_args(option.type))
    if option.name == "covariates":
        return Annotated[list[str], SEVERAL]
    if option.name == "control_label":
        return list[str]
    if option.type == bool | None:
        return Annotated[bool, Parameter(negative=flag_of(f"no_{option.name}"))]
    if choices(option):
        return Literal[choices(option)]
    return next((kind for kind in (bool, int, float) if kind in kinds), str)


def _as_flag(option: Field[Any]) -> Any:
    meaning = " ".join(with_flags(option.metadata["doc"], OPTIONS).split())
    if option.default:
        meaning += f" By default, `{option.default}`."
    group = _DATA if option.name in SOURCE else _MODEL
    return Annotated[_value_type(option), Parameter(help=meaning, group=group)]


def _option_flags(names: Iterable[str]) -> Any:
    """The named fields of `Options` as flags, which arrive as a mapping of just those that were given.

    An `Options` would fill in the defaults, and those must not override the options of a stored fit.
    """
    flags = {name: _as_flag(OPTIONS[name]) for name in names}
    return Annotated[TypedDict("OptionFlags", flags, total=False), FLATTENED]  # type: ignore[operator]


if TYPE_CHECKING:
    CountOptions: TypeAlias = Mapping[str, Any]
    SourceOptions: TypeAlias = Mapping[str, Any]
    ComparisonFlags: TypeAlias = Mapping[str, Any]
    PlanOptions: TypeAlias = Mapping[str, Any]
    GroupedOptions: TypeAlias = Mapping[str, Any]
    FitOptions: TypeAlias = Mapping[str, Any]
else:
    CountOptions = _option_flags(name for name in SOURCE if name not in ("covariates", "target_key"))
    SourceOptions = _option_flags(SOURCE)
    ComparisonFlags = _option_flags([*SOURCE, "control", "balance"])
    PlanOptions = _option_flags([*SOURCE, "control", "balance", "min_cells"])
    GroupedOptions = _option_flags([*SOURCE, "control", "balance", "min_cells", "groupby"])
    FitOptions = _option_flags(OPTIONS)

#: What a command gets for a group of flags of which none was given.
NONE_GIVEN: Any = MappingProxyType({})
USUAL_VERBOSITY = Verbosity()
GUIDES_IN_INPUT = GuideSource()
