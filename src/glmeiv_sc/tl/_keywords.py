"""The options of the tools that follow a stored fit.

Their defaults are the fit's, so they cannot be written out in a signature. Each tool takes only those that can change
its result, and `public` refuses the rest.
"""

from typing import TypedDict

from .._options import Alternative, Control, Errors, GrnaModel, OnMissing, SizeFactor
from .._types import FamilyLike, Names


class _ComparisonKeywords(TypedDict, total=False):
    """These settle the cells, their depth and their controls, on which every tool rests."""

    covariates: Names
    replicate: str | None
    control: Control
    rna_mod: str | None
    grna_mod: str | None
    layer: str | None
    grna_layer: str | None
    library_size: str | None
    grna_library_size: str | None
    target_key: str | None
    control_label: Names
    family: FamilyLike
    nb_size: float | None
    size_factor: SizeFactor
    balance: bool | None
    calibrate: bool | None
    exact: bool


class _EffectKeywords(_ComparisonKeywords, total=False):
    """For a tool that gives estimates with intervals."""

    groupby: str | None
    min_cells: int | None
    alpha: float


class PowerKeywords(_ComparisonKeywords, total=False):
    """Power is read off the controls alone, and its `alpha` is a threshold of its own."""

    min_cells: int | None
    alternative: Alternative


class PhenotypeKeywords(_EffectKeywords, total=False):
    """A phenotype's errors always come from its own variance, so there is no `se`."""

    alternative: Alternative


class InteractionKeywords(_EffectKeywords, total=False):
    """An interaction is always tested on both sides."""

    se: Errors


class CalibrationKeywords(_EffectKeywords, total=False):
    """The check repeats any method. Control guides have no responders, and no side on which to expect an effect."""

    se: Errors
    variance: float | None
    grna_model: GrnaModel
    grna_family: FamilyLike
    grna_nb_size: float | None
    grna_variance: float | None
    on_missing: OnMissing
