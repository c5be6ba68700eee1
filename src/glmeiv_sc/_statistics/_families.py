"""A response's distribution and link: one of the compiled three, or any statsmodels family."""

import inspect
import json
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._types import FamilyLike, Floats

POISSON, NB, GAUSSIAN, GENERAL = range(4)
#: Rows of a table of each cell's terms. Curvatures are minus the second derivatives.
LOG_DENSITY, SCORE, CURVATURE, DISPERSION_SCORE, DISPERSION_CURVATURE, CROSS_CURVATURE, N_TERMS = range(7)
_NAMES = {"poisson": POISSON, "nb": NB, "gaussian": GAUSSIAN}
_STORED = "statsmodels:"
#: Bounds on the NB size. At the upper one the distribution is Poisson for any real mean.
MIN_SIZE, MAX_SIZE = 1e-4, 1e6


@dataclass(frozen=True)
class Family:
    code: int
    #: The NB size, or the variance or scale, where it is known; None where it is estimated.
    dispersion: float | None
    #: The statsmodels family, on the general path.
    general: Any = None

    @classmethod
    def resolve(cls, family: FamilyLike | str, *, size: float | None = None, variance: float | None = None) -> "Family":
        """Read a name or a statsmodels family. Each known dispersion must suit the family."""
        if isinstance(family, str) and family.startswith(_STORED):
            family = _rebuild(family)
        if isinstance(family, str):
            if family.lower() not in _NAMES:
                raise ValueError(f"Unknown family {family!r}. Use 'nb', 'poisson', 'gaussian' or a statsmodels family.")
            resolved = cls(_NAMES[family.lower()], 1.0 if family.lower() == "poisson" else None)
        else:
            resolved = _from_statsmodels(family)
        for name, value, suits in (
            ("NB size", size, resolved.code == NB),
            ("variance", variance, resolved.code >= GAUSSIAN),
        ):
            if value is None:
                continue
            if not suits or resolved.dispersion is not None:
                raise ValueError(f"The family {resolved.name} takes no {name}. Leave it out or change family.")
            if not (np.isfinite(value) and value > 0):
                raise ValueError(f"The {name} must be a positive number, not {value!r}.")
            resolved = cls(resolved.code, float(value), resolved.general)
        return resolved

    @property
    def name(self) -> str:
        if self.general is None:
            return list(_NAMES)[self.code]
        return f"{type(self.general).__name__}({type(self.general.link).__name__})"

    def as_options(self) -> dict[str, Any]:
        """Plain values that `resolve` turns back into this family."""
        if self.general is None:
            known = {"nb_size" if self.code == NB else "variance": None if self.code == POISSON else self.dispersion}
            return {"family": self.name, **known}
        parts = [[type(part).__name__, _numbers(part)] for part in (self.general, self.general.link)]
        return {"family": _STORED + json.dumps(parts)}

    @property
    def is_count(self) -> bool:
        return self.code <= NB or type(self.general).__name__ in ("Poisson", "NegativeBinomial")

    @property
    def fits_size(self) -> bool:
        return self.code == NB and self.dispersion is None

    @property
    def log_link(self) -> bool:
        return self.code <= NB or (self.general is not None and type(self.general.link).__name__.lower() == "log")

    def mean(self, predictor: Floats) -> Floats:
        if self.general is not None:
            return self.general.link.inverse(predictor)
        return np.exp(predictor) if self.log_link else predictor

    def surprise(self, y: Floats, mean: Floats) -> Floats:
        """A signed residual that ranks cells by how far they lie above their mean."""
        if not self.is_count:
            return y - mean
        mean = np.maximum(mean, 1e-300)
        return np.sign(y - mean) * (y * np.log(np.maximum(y, 1) / mean) - (y - mean))

    def first_guess(self, y: Floats, offset: Floats, weight: Floats | None) -> tuple[float, float]:
        """An intercept and a log dispersion, by moments."""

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
        square = (y - mean) ** 2
        if self.code == NB:
            excess = (average(square) - average(y)) / average(mean * mean)
            return intercept, float(-np.log(np.clip(excess, 1 / MAX_SIZE, 10.0)))
        unit = 1.0 if self.general is None else self.general.variance(mean)
        return intercept, float(np.log(max(average(square / unit), 1e-300)))

    def general_terms(self, y: Floats, predictor: Floats, log_scale: float, expected: bool, out: Floats) -> None:
        """The general path's version of the compiled terms. An impossible mean gives NaN."""
        family, link, scale = self.general, self.general.link, np.exp(log_scale)
        with np.errstate(all="ignore"):
            mean, slope = link.inverse(predictor), link.inverse_deriv(predictor)
            variance = family.variance(mean)
            residual = (y - mean) / (scale * variance)
            out[LOG_DENSITY] = np.where(variance > 0, family.loglike_obs(y, mean, scale=scale), np.nan)
            if self.is_count:
                out[LOG_DENSITY, mean <= 0] = np.nan
            out[SCORE] = out[CROSS_CURVATURE] = residual * slope
            out[CURVATURE] = slope**2 / (scale * variance)
            if not expected:
                bend = link.inverse_deriv2(predictor) - slope**2 * family.variance.deriv(mean) / variance
                out[CURVATURE] -= residual * bend
            if self.dispersion is None:
                # statsmodels has no derivatives in the scale.
                step = 1e-3
                below, above = (family.loglike_obs(y, mean, scale=scale * np.exp(h)) for h in (-step, step))
                out[DISPERSION_SCORE] = (above - below) / (2 * step)
                out[DISPERSION_CURVATURE] = (2 * out[LOG_DENSITY] - above - below) / step**2


def _from_statsmodels(family: Any) -> Family:
    from statsmodels.genmod import families
    from statsmodels.genmod.families import links

    if not isinstance(family, families.Family):
        raise TypeError(
            f"A family is 'nb', 'poisson', 'gaussian' or a statsmodels family object such as "
            f"statsmodels.api.families.Gamma(), not {family!r}."
        )
    kind = (type(family), type(family.link))
    if kind == (families.Poisson, links.Log):
        return Family(POISSON, 1.0)
    if kind == (families.NegativeBinomial, links.Log):
        return Family(NB, 1 / family.alpha)
    if kind == (families.Gaussian, links.Identity):
        return Family(GAUSSIAN, None)
    has_no_scale = isinstance(family, families.Poisson | families.NegativeBinomial | families.Binomial)
    return Family(GENERAL, 1.0 if has_no_scale else None, family)


def _numbers(part: Any) -> dict[str, float]:
    """The numeric arguments that a statsmodels family or link was built with."""
    values = {name: getattr(part, name, None) for name in inspect.signature(type(part)).parameters}
    return {name: float(value) for name, value in values.items() if isinstance(value, Real) and name != "check_link"}


def _rebuild(text: str) -> Any:
    from statsmodels.genmod import families

    (name, numbers), (link_name, link_numbers) = json.loads(text.removeprefix(_STORED))
    family, link = getattr(families, name, None), getattr(families.links, link_name, None)
    for kind, base in ((family, families.Family), (link, families.links.Link)):
        if not (isinstance(kind, type) and issubclass(kind, base)) or link_name == "CDFLink":
            raise ValueError(f"The family {name}({link_name}) is not one of statsmodels' own, so it cannot be rebuilt.")
    assert family is not None
    assert link is not None
    with warnings.catch_warnings():
        # The user saw any warning about the link when they built the family.
        warnings.simplefilter("ignore")
        return family(link=link(**link_numbers), check_link=False, **numbers)
