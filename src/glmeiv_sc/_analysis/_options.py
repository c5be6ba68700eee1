"""What decides a result, apart from the data and the pairs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, TypeAlias, TypedDict

from mudata import MuData

from .._messages import check_choice, check_probability, near_matches
from .._screen._design import Covariates, as_list
from .._screen._guides import ControlLabel
from .._screen._inputs import Inputs, Source
from .._screen._library import Group
from .._screen._screen import Screen
from .._screen._storage import ESTIMATOR, LATER_OPTIONS
from .._types import FamilyLike
from ..model._families import Family
from ._candidates import Caller, Candidates, Priors

GrnaModel: TypeAlias = Literal["auto", "pooled", "paper"]
SizeFactor: TypeAlias = Literal["auto", "robust", "total"]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
#: What results and checkpoints mean that were stored before these options existed.
FIRST_RELEASE: dict[str, Any] = {"grna_model": "paper", "size_factor": "total", "min_cells": 0, "balance": False}


class FitOptions(TypedDict, total=False):
    """`Options` as keywords, so that a type checker knows what a tool's `**options` may hold."""

    covariates: Covariates
    family: FamilyLike
    nb_size: float | None
    variance: float | None
    grna_family: FamilyLike
    grna_nb_size: float | None
    grna_variance: float | None
    grna_model: GrnaModel
    size_factor: SizeFactor
    min_cells: float | None
    control: Literal["auto", "complement", "non-targeting"]
    alpha: float
    se: Literal["louis", "sandwich"]
    calibrate: bool
    exact: bool
    on_missing: Literal["raise", "skip"]
    rna_mod: str | None
    grna_mod: str | None
    layer: str | None
    grna_layer: str | None
    library_size: str | None
    grna_library_size: str | None
    target_key: str | None
    control_label: ControlLabel
    alternative: Alternative
    groupby: str | None
    responders: bool
    balance: bool | None


@dataclass(frozen=True)
class Options(Source):
    """Everything that decides a result, apart from the data, the pairs and the method."""

    family: FamilyLike = "nb"
    nb_size: float | None = None
    variance: float | None = None
    grna_family: FamilyLike = "poisson"
    grna_nb_size: float | None = None
    grna_variance: float | None = None
    control: Literal["auto", "complement", "non-targeting"] = "auto"
    alpha: float = 0.05
    se: Literal["louis", "sandwich"] = "louis"
    calibrate: bool = False
    exact: bool = False
    on_missing: Literal["raise", "skip"] = "raise"
    grna_model: GrnaModel = "auto"
    size_factor: SizeFactor = "auto"
    min_cells: float | None = None
    alternative: Alternative = "two-sided"
    groupby: str | None = None
    responders: bool = False
    balance: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("control", self.control, ("auto", "complement", "non-targeting"))
        check_choice("se", self.se, ("louis", "sandwich"))
        check_probability("alpha", self.alpha)
        check_choice("grna_model", self.grna_model, ("auto", "pooled", "paper"))
        check_choice("size_factor", self.size_factor, ("auto", "robust", "total"))
        check_choice("alternative", self.alternative, ("two-sided", "less", "greater"))
        if self.balance not in (None, True, False):
            raise ValueError(f"`balance` must be True, False or None, not {self.balance!r}.")
        if not isinstance(self.groupby, str | None):
            raise ValueError(f"`groupby` must be the name of one `obs` column, not {type(self.groupby).__name__}.")
        if self.min_cells is not None and not (isinstance(self.min_cells, Real) and float(self.min_cells) >= 0):
            raise ValueError(f"`min_cells` must be a number of cells, not {self.min_cells!r}.")

    @classmethod
    def stored(cls, params: dict[str, Any], data: MuData | None = None) -> "Options":
        """The options that repeat a stored result, on the counts of `data` wherever they are now."""
        options = cls.pick(FIRST_RELEASE | params)
        genes, guides = (family.is_count for family in options.families)
        guides &= params.get("method") != "assigned_regression"
        return options if data is None else options.following(data, genes=genes, guides=guides)

    @classmethod
    def given(cls, options: Mapping[str, Any]) -> "Options":
        """The options that a tool takes as `**options`."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"Unknown option {unknown[0]!r}{near_matches(unknown[0], known)}.")
        return cls(**options)

    def plain(self) -> "Options":
        """The same data and model, for one two-sided effect of carrying each target."""
        return replace(self, **{name: getattr(Options, name) for name in LATER_OPTIONS})

    @property
    def families(self) -> tuple[Family, Family]:
        return (
            Family.resolve(self.family, size=self.nb_size, variance=self.variance),
            Family.resolve(self.grna_family, size=self.grna_nb_size, variance=self.grna_variance),
        )

    def params(self, inputs: Inputs) -> dict[str, Any]:
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        params = {
            name: own for name, own in params.items() if name not in LATER_OPTIONS or own != getattr(Options, name)
        }
        for prefix, family in zip(("", "grna_"), self.families, strict=True):
            params |= {f"{prefix}{name}": value for name, value in family.as_options().items()}
        modalities = {"rna_mod": inputs.modalities.rna_mod, "grna_mod": inputs.modalities.grna_mod}
        return params | modalities | {"covariates": as_list(self.covariates)}


@dataclass(frozen=True)
class Method:
    """How a tool decides which cells are perturbed."""

    name: str
    params: dict[str, Any]
    #: Given the screen, the mixtures and the groups to test, the calls to regress on and facts about
    #: each group. None for GLM-EIV.
    label: Callable[[Screen, Caller, list[Group]], tuple[list[Candidates], dict[str, Any]]] | None = None
    #: For a method that brings its own calls and needs no guide counts.
    calls: Callable[[Screen], Priors] | None = None
    #: Whether a cell without guide UMIs is left out, since a model can say nothing of it.
    needs_depth: bool = True
    #: Whether it finishes a run of the first release, and so keeps that one's solver and choice of controls.
    is_first_release: bool = False
    #: An earlier one where it only reads what that one stored.
    estimator: int = ESTIMATOR

    @property
    def is_glmeiv(self) -> bool:
        return self.label is None


GLMEIV = Method("glmeiv", {})
