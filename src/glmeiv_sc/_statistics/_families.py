"""A response's distribution and link: one of the three compiled families, or any statsmodels family."""

import inspect
import json
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._types import FamilyLike, Floats

#: The count families come first, so `code <= NB` picks out the compiled families with a log link.
POISSON, NB, GAUSSIAN, GENERAL = range(4)
#: Rows of a table of each cell's terms. Curvatures are minus the second derivatives.
LOG_DENSITY, SCORE, CURVATURE, DISPERSION_SCORE, DISPERSION_CURVATURE, CROSS_CURVATURE, N_TERMS = range(7)
MIN_SIZE = 1e-4
#: At this NB size the distribution is Poisson for any real mean.
MAX_SIZE = 1e6

_CODES = {"poisson": POISSON, "nb": NB, "gaussian": GAUSSIAN}
_NAMES = {code: name for name, code in _CODES.items()}
#: Begins the text that a statsmodels family is stored as.
_STORED = "statsmodels:"
#: The largest α = 1 / size that a fit starts from.
_MAX_FIRST_DISPERSION = 10.0
#: The step in the log scale, for differences that stand in for its derivatives.
_SCALE_STEP = 1e-3


@dataclass(frozen=True)
class Family:
    code: int
    #: The NB size, or the variance or scale, where it is known. None where it is estimated.
    dispersion: float | None
    #: The statsmodels family, if the code is `GENERAL`.
    general: Any = None

    @classmethod
    def resolve(cls, family: FamilyLike | str, *, size: float | None = None, variance: float | None = None) -> "Family":
        """Read a name or a statsmodels family. A known size or variance must suit the family."""
        if not isinstance(family, str):
            resolved = _from_statsmodels(family)
        elif family.startswith(_STORED):
            resolved = _from_statsmodels(_rebuild(family))
        else:
            resolved = _from_name(family)
        if size is not None:
            resolved = resolved._with_known("NB size", size, suits=resolved.code == NB)
        if variance is not None:
            resolved = resolved._with_known("variance", variance, suits=resolved.code in (GAUSSIAN, GENERAL))
        return resolved

    def _with_known(self, name: str, dispersion: float, *, suits: bool) -> "Family":
        if not suits or self.dispersion is not None:
            raise ValueError(f"The family {self.name} takes no {name}. Leave it out or change family.")
        if not (np.isfinite(dispersion) and dispersion > 0):
            raise ValueError(f"The {name} must be a positive number, not {dispersion!r}.")
        return replace(self, dispersion=float(dispersion))

    @property
    def name(self) -> str:
        if self.general is None:
            return _NAMES[self.code]
        return f"{type(self.general).__name__}({type(self.general.link).__name__})"

    def as_options(self) -> dict[str, Any]:
        """Plain values that `resolve` turns back into this family."""
        if self.general is not None:
            recipe = [[type(piece).__name__, _numeric_arguments(piece)] for piece in (self.general, self.general.link)]
            return {"family": _STORED + json.dumps(recipe)}
        if self.code == NB:
            return {"family": self.name, "nb_size": self.dispersion}
        return {"family": self.name, "variance": None if self.code == POISSON else self.dispersion}

    @property
    def is_count(self) -> bool:
        return self.code <= NB or type(self.general).__name__ in ("Poisson", "NegativeBinomial")

    @property
    def fits_size(self) -> bool:
        return self.code == NB and self.dispersion is None

    @property
    def log_link(self) -> bool:
        if self.general is None:
            return self.code <= NB
        return type(self.general.link).__name__.lower() == "log"

    def mean(self, predictor: Floats) -> Floats:
        if self.general is not None:
            return self.general.link.inverse(predictor)
        return np.exp(predictor) if self.log_link else predictor

    def surprise(self, y: Floats, mean: Floats) -> Floats:
        """A signed residual that ranks cells by how far they lie above their mean.

        For counts it is half the Poisson deviance, y log(y / μ) − (y − μ), with the sign of y − μ.
        """
        if not self.is_count:
            return y - mean
        mean = np.maximum(mean, 1e-300)
        return np.sign(y - mean) * (y * np.log(np.maximum(y, 1) / mean) - (y - mean))

    def first_guess(self, y: Floats, offset: Floats, weight: Floats | None) -> tuple[float, float]:
        """An intercept and a log dispersion, by the method of moments."""

        def average(values: Floats) -> float:
            return float(values.mean() if weight is None else values @ weight / weight.sum())

        if self.log_link:
            exposure = np.exp(offset)
            intercept = float(np.log(max(average(y), 1e-12) / average(exposure)))
            mean = exposure * np.exp(intercept)
        else:
            centre = average(y) if self.general is None else float(self.general.link(average(y)))
            intercept = centre - average(offset)
            mean = self.mean(offset + intercept)
        if self.dispersion is not None:
            return intercept, float(np.log(self.dispersion))

        squared_residual = (y - mean) ** 2
        if self.code == NB:
            # The variance is μ + αμ², and the size is 1 / α.
            alpha = (average(squared_residual) - average(y)) / average(mean * mean)
            return intercept, float(-np.log(np.clip(alpha, 1 / MAX_SIZE, _MAX_FIRST_DISPERSION)))
        unit_variance = 1.0 if self.general is None else self.general.variance(mean)
        return intercept, float(np.log(max(average(squared_residual / unit_variance), 1e-300)))

    @np.errstate(all="ignore")
    def general_terms(self, y: Floats, predictor: Floats, log_scale: float, expected: bool, out: Floats) -> None:
        """Fill a table of terms for a statsmodels family, as the kernels do for theirs. An impossible mean gives NaN.

        With μ′ the slope of the mean in the predictor, and φV the variance, the score is (y − μ) μ′ / φV and the
        expected curvature is μ′² / φV.
        """
        family = self.general
        scale = np.exp(log_scale)
        mean = family.link.inverse(predictor)
        slope = family.link.inverse_deriv(predictor)
        variance = family.variance(mean)
        residual = (y - mean) / (scale * variance)

        out[LOG_DENSITY] = np.where(variance > 0, family.loglike_obs(y, mean, scale=scale), np.nan)
        if self.is_count:
            out[LOG_DENSITY, mean <= 0] = np.nan
        out[SCORE] = residual * slope
        out[CROSS_CURVATURE] = out[SCORE]
        out[CURVATURE] = slope**2 / (scale * variance)
        if not expected:
            bend = family.link.inverse_deriv2(predictor) - slope**2 * family.variance.deriv(mean) / variance
            out[CURVATURE] -= residual * bend
        if self.dispersion is None:
            # statsmodels has no derivatives in the scale.
            below = family.loglike_obs(y, mean, scale=scale * np.exp(-_SCALE_STEP))
            above = family.loglike_obs(y, mean, scale=scale * np.exp(_SCALE_STEP))
            out[DISPERSION_SCORE] = (above - below) / (2 * _SCALE_STEP)
            out[DISPERSION_CURVATURE] = (2 * out[LOG_DENSITY] - above - below) / _SCALE_STEP**2


def _from_name(name: str) -> Family:
    code = _CODES.get(name.lower())
    if code is None:
        raise ValueError(f"Unknown family {name!r}. Use 'nb', 'poisson', 'gaussian' or a statsmodels family.")
    return Family(code, dispersion=1.0 if code == POISSON else None)


def _from_statsmodels(family: Any) -> Family:
    """The compiled family that equals this one, if there is any. Otherwise a general one."""
    from statsmodels.genmod import families
    from statsmodels.genmod.families import links

    if not isinstance(family, families.Family):
        raise TypeError(
            f"A family is 'nb', 'poisson', 'gaussian' or a statsmodels family object such as "
            f"statsmodels.api.families.Gamma(), not {family!r}."
        )
    kind = (type(family), type(family.link))
    if kind == (families.Poisson, links.Log):
        return Family(POISSON, dispersion=1.0)
    if kind == (families.NegativeBinomial, links.Log):
        return Family(NB, dispersion=1 / family.alpha)
    if kind == (families.Gaussian, links.Identity):
        return Family(GAUSSIAN, dispersion=None)
    has_no_scale = isinstance(family, families.Poisson | families.NegativeBinomial | families.Binomial)
    return Family(GENERAL, dispersion=1.0 if has_no_scale else None, general=family)


def _numeric_arguments(family_or_link: Any) -> dict[str, float]:
    """The numeric arguments that a statsmodels family or link was built with."""
    names = inspect.signature(type(family_or_link)).parameters
    values = {name: getattr(family_or_link, name, None) for name in names if name != "check_link"}
    return {name: float(value) for name, value in values.items() if isinstance(value, Real)}


def _is_subclass(candidate: object, base: type) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, base)


def _rebuild(text: str) -> Any:
    """The statsmodels family that `Family.as_options` stored as this text."""
    from statsmodels.genmod import families

    (name, arguments), (link_name, link_arguments) = json.loads(text.removeprefix(_STORED))
    family_class: Any = getattr(families, name, None)
    link_class: Any = getattr(families.links, link_name, None)
    is_known = _is_subclass(family_class, families.Family) and _is_subclass(link_class, families.links.Link)
    # A CDFLink is built from a distribution, which is not stored.
    if not is_known or link_name == "CDFLink":
        raise ValueError(f"The family {name}({link_name}) is not one of statsmodels' own, so it cannot be rebuilt.")
    with warnings.catch_warnings():
        # The user saw any warning about the link when they built the family.
        warnings.simplefilter("ignore")
        return family_class(link=link_class(**link_arguments), check_link=False, **arguments)
