"""Every option that decides a result, in three groups: the data, the comparison and the test.

An option's default and its description are declared here, and the docstrings and the flags are made from them. The
tools write their keywords out, and a test holds their defaults to these.
"""

import inspect
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, get_args, get_origin

from ._messages import check_choice, check_probability, near_matches
from ._types import FamilyLike, Names

if TYPE_CHECKING:
    from ._statistics._families import Family


GrnaModel: TypeAlias = Literal["auto", "pooled", "paper"]
SizeFactor: TypeAlias = Literal["auto", "robust", "total"]
Control: TypeAlias = Literal["auto", "complement", "non-targeting"]
Errors: TypeAlias = Literal["louis", "sandwich"]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
OnMissing: TypeAlias = Literal["raise", "skip"]


def _option(default: Any, doc: str) -> Any:
    return field(default=default, metadata={"doc": doc})


def choices(option: Field[Any]) -> tuple[str, ...]:
    """The words that an option's type lists, if it lists any."""
    for kind in (option.type, *get_args(option.type)):
        if get_origin(kind) is Literal:
            return get_args(kind)
    return ()


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where in an object the data are."""

    covariates: Names = _option(
        None,
        """`obs` columns (global, a modality's, or `mod:column`), `obsm` keys, or a formula such as
        `"~ batch + np.log(n_genes)"`. A fit adds the runs and conditions that it finds in `obs`.""",
    )
    rna_mod: str | None = _option(None, "The gene modality. By default it is found by name or by `feature_types`.")
    grna_mod: str | None = _option(None, "The guide modality. By default it is found by name or by `feature_types`.")
    layer: str | None = _option(None, 'Where the raw gene counts are: a layer, or `".raw"`. By default `X`.')
    grna_layer: str | None = _option(None, 'Where the raw guide counts are: a layer, or `".raw"`. By default `X`.')
    library_size: str | None = _option(
        None, "An `obs` column of total gene UMIs, used as given. By default the column library_size, or else row sums."
    )
    grna_library_size: str | None = _option(None, "The same for the guides.")
    target_key: str | None = _option(
        None,
        """The guides' `var` column of targets. By default `target`, `grna_target`, `target_gene_name` or
        `intended_target_name`.""",
    )
    control_label: Names = _option(
        None,
        """The target, or targets, that mark controls. By default, the file's own marks and the usual spellings of
        `non-targeting`. `get.guides` shows what was found.""",
    )

    def __post_init__(self) -> None:
        if self.control_label is not None and not isinstance(self.control_label, str):
            # One label has one form, whether or not it came in a list.
            labels = [str(label) for label in self.control_label]
            control_label = labels[0] if len(labels) == 1 else labels
            object.__setattr__(self, "control_label", control_label if labels else None)

    @classmethod
    def pick(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's arguments, or among stored parameters."""
        return cls(**{option.name: arguments[option.name] for option in fields(cls) if option.name in arguments})


@dataclass(frozen=True, kw_only=True)
class DataOptions(Source):
    """Where the data are, and how their values are distributed."""

    family: FamilyLike = _option("nb", "The genes' distribution. In Python, also a statsmodels family with any link.")
    nb_size: float | None = _option(None, "The genes' negative binomial size. By default it is estimated.")
    variance: float | None = _option(None, "Their Gaussian variance, or another family's scale. By default, estimated.")
    grna_family: FamilyLike = _option("poisson", "The guide counts' distribution.")
    grna_nb_size: float | None = _option(None, "The guide counts' negative binomial size. By default it is estimated.")
    grna_variance: float | None = _option(None, "Their variance or scale. By default it is estimated.")
    on_missing: OnMissing = _option(
        "raise", '`"raise"` stops at unknown names before any fitting. `"skip"` gives those pairs a status.'
    )

    @property
    def families(self) -> "tuple[Family, Family]":
        """The genes' distribution, and the guides'."""
        # The command line reads this file for its flags, and must not wait for the models to load.
        from ._statistics._families import Family

        return (
            Family.resolve(self.family, size=self.nb_size, variance=self.variance),
            Family.resolve(self.grna_family, size=self.grna_nb_size, variance=self.grna_variance),
        )


@dataclass(frozen=True, kw_only=True)
class ComparisonOptions:
    """Which cells are compared with which, and what is allowed for."""

    groupby: str | None = _option(
        None,
        """An `obs` column of conditions, cell types or donors. A pair then has a row for each `group`, estimated
        against that group's own controls, and `p_difference` tests whether the groups' effects differ.""",
    )
    replicate: str | None = _option(
        None,
        """An `obs` column of donors or replicates. Estimates, errors and p-values are then for the mean effect over
        such replicates, and allow for how much they disagree. The column is also a covariate.""",
    )
    control: Control = _option(
        "auto",
        """The cells that a target is compared with: `"complement"` for all others, `"non-targeting"`, or `"auto"`
        for non-targeting cells where there are enough and the other cells are no fair control.""",
    )
    responders: bool = _option(
        False,
        """Estimate the effect among the cells that responded, as `gs.tl.responders` finds them, and not among all that
        carry the target. The column `effect_in` says `carriers` for a target whose cells cannot be told apart.""",
    )
    grna_model: GrnaModel = _option(
        "auto",
        """Where the guide evidence comes from. `"pooled"` is the model of `gs.pp.assign_grnas`, whose stored result is
        reused if it had the same input. `"paper"` fits the paper's GLM of the guide counts together with each gene.
        `"auto"` takes the pooled model, unless the background is heavy and nearly Poisson, `grna_family` is set, or
        `exact` is true.""",
    )
    size_factor: SizeFactor = _option(
        "auto",
        """The depth that a gene's mean is proportional to. `"total"` is the library size, as in the paper. `"robust"`
        is a depth that real effects do not move. `"auto"` takes that, unless `library_size` or `exact` is given.""",
    )
    balance: bool | None = _option(
        None,
        """Compare like with like: allow for the runs and conditions in `obs`, for depth, and at high MOI for the number
        of guides and for other targets; at low MOI, leave out doublets. On by default, but not with the paper's guide
        model, nor in a regression on calls whose depth is the library size, which is the paper's plain GLM.""",
    )
    min_cells: int | None = _option(
        None, "A target with fewer perturbed cells gets the status `too_few_cells`. By default 10, and 0 with `exact`."
    )


@dataclass(frozen=True, kw_only=True)
class TestOptions:
    """How the errors, the intervals and the p-values are made."""

    alternative: Alternative = _option(
        "two-sided", '`"less"` tests only for a fall, and `"greater"` only for a rise. Intervals stay two-sided.'
    )
    alpha: float = _option(0.05, "The share of intervals that may miss the truth.")
    se: Errors = _option(
        "louis",
        """`"louis"` for the model's errors, which the default widens where cells vary more; or `"sandwich"`.""",
    )
    calibrate: bool | None = _option(
        None,
        """Test each control guide against the others. One with an effect of its own is set aside, and if the rest
        scatter more than chance, the errors follow. On by default wherever `balance` is. True also follows scatter that
        could be chance.""",
    )
    exact: bool = _option(False, "Use every cell, with no shortcut or guard, and by default the paper's model.")


@dataclass(frozen=True, kw_only=True)
class Options(TestOptions, ComparisonOptions, DataOptions):
    """Everything that decides a result, apart from the counts, the pairs and the method."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in fields(self):
            if get_origin(option.type) is Literal:
                check_choice(option.name, getattr(self, option.name), choices(option))
        check_probability("alpha", self.alpha)
        if self.replicate is not None and (self.responders or self.replicate == self.groupby):
            raise ValueError("`replicate` cannot go with `responders`, nor be the `groupby` column. Leave one out.")

    @classmethod
    def given(cls, options: Mapping[str, Any]) -> "Options":
        """The options in a mapping that should hold nothing else."""
        _check_names(options, OPTIONS)
        return cls(**options)

    def plain(self) -> "Options":
        """The same data and model, for one two-sided effect of carrying each target."""
        return Options(**{name: value for name, value in vars(self).items() if name not in CONTRAST})


OPTIONS = {option.name: option for option in fields(Options)}
SOURCE = tuple(option.name for option in fields(Source))
#: The options that ask for something other than one two-sided effect of carrying each target.
CONTRAST = ("alternative", "groupby", "replicate", "responders")


def _check_names(given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"Unknown option {name!r}{near_matches(name, known)}.")


def describe(name: str) -> str:
    """An option's entry in a docstring."""
    description = inspect.cleandoc(OPTIONS[name].metadata["doc"])
    return "\n    ".join([name, *description.splitlines()])
