"""The likelihood, its maximum and Louis's information against numerical derivatives of an oracle."""

import numpy as np
import pandas as pd
import pytest
from helpers import nb_logpmf, oracle
from scipy import stats
from scipy.special import ndtr
from statsmodels.api import families
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import glmeiv_sc as gs

links = families.links

# Each: the family, a sampler and a log density of the predictor, an intercept and an effect.
CASES = {
    "poisson": (
        "poisson",
        lambda r, e: r.poisson(np.exp(e)),
        lambda y, e, _: stats.poisson.logpmf(y, np.exp(e)),
        2,
        0.9,
    ),
    "nb": (
        "nb",
        lambda r, e: r.poisson(np.exp(e) * r.gamma(8, 1 / 8, len(e))),
        lambda y, e, d: nb_logpmf(y, np.exp(e), d),
        2,
        1.2,
    ),
    "nb of known size": (
        families.NegativeBinomial(alpha=1 / 8),
        lambda r, e: r.poisson(np.exp(e) * r.gamma(8, 1 / 8, len(e))),
        lambda y, e, _: nb_logpmf(y, np.exp(e), np.log(8)),
        2,
        1.2,
    ),
    "gaussian": ("gaussian", lambda r, e: r.normal(e, 2), lambda y, e, d: stats.norm.logpdf(y, e, np.exp(d / 2)), 1, 6),
    "poisson with a root link": (
        families.Poisson(links.Sqrt()),
        lambda r, e: r.poisson(e**2),
        lambda y, e, _: stats.poisson.logpmf(y, e**2),
        3,
        1.5,
    ),
    "gamma with a log link": (
        families.Gamma(links.Log()),
        lambda r, e: r.gamma(10, np.exp(e) / 10),
        lambda y, e, d: stats.gamma.logpdf(y, np.exp(-d), scale=np.exp(e + d)),
        1,
        1.0,
    ),
    "probit": (
        families.Binomial(links.Probit()),
        lambda r, e: r.random(len(e)) < ndtr(e),
        lambda y, e, _: stats.bernoulli.logpmf(y, ndtr(e)),
        -0.5,
        1.0,
    ),
}
COMBINATIONS = [(name, "poisson") for name in CASES] + [("nb", name) for name in list(CASES)[1:-1]]


def _setup(outcome, proxy, **options):
    rng, n = np.random.default_rng(1), 1500
    covariates = pd.DataFrame({"batch": rng.integers(2, size=n), "depth": rng.normal(3, 0.5, n)})
    cause, sides = rng.random(n) < 0.25, {}
    for side, name in (("outcome", outcome), ("proxy", proxy)):
        _, sample, log_density, intercept, effect = CASES[name]
        offset = rng.normal(0, 0.1, n)
        predictor = intercept + effect * cause + 0.2 * covariates["batch"] + 0.1 * (covariates["depth"] - 3) + offset
        sides[side] = (sample(rng, predictor.to_numpy()).astype(float), offset, log_density)
    fit = gs.model.fit(
        sides["outcome"][0],
        sides["proxy"][0],
        covariates=covariates,
        offset=sides["outcome"][1],
        proxy_offset=sides["proxy"][1],
        family=CASES[outcome][0],
        proxy_family=CASES[proxy][0],
        exact=True,
        **options,
    )
    names = list(fit.covariance.index)
    return (
        fit,
        fit.coefficients["estimate"][names].to_numpy(),
        lambda x: oracle(dict(zip(names, x, strict=True)), sides, covariates),
    )


@pytest.mark.parametrize(("outcome", "proxy"), COMBINATIONS)
def test_fit_is_the_maximum_and_information_is_its_hessian(outcome, proxy):
    fit, estimate, by_cell = _setup(outcome, proxy)
    assert fit.status == "ok"
    assert fit.log_likelihood == pytest.approx(by_cell(estimate).sum(), abs=1e-4)
    covariance = fit.covariance.to_numpy()
    gradient = approx_fprime(estimate, lambda x: by_cell(x).sum(), 1e-5, centered=True)
    assert gradient @ covariance @ gradient < 1e-6
    numerical = -approx_hess3(estimate, lambda x: by_cell(x).sum(), 1e-3)
    scale = np.sqrt(np.outer(np.diag(numerical), np.diag(numerical)))
    np.testing.assert_allclose(np.linalg.inv(covariance) / scale, numerical / scale, atol=2e-3)
    assert abs(fit.estimate - CASES[outcome][4]) < 4 * fit.std_error


def test_sandwich_uses_the_cells_scores():
    louis, estimate, by_cell = _setup("nb of known size", "poisson")
    scores, bread = approx_fprime(estimate, by_cell, 1e-5, centered=True), louis.covariance.to_numpy()
    robust = _setup("nb of known size", "poisson", se="sandwich")[0]
    np.testing.assert_allclose(np.diag(robust.covariance), np.diag(bread @ scores.T @ scores @ bread), rtol=2e-3)
