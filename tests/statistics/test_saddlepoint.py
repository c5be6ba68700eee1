"""The search for the saddlepoint ends early, and its law has five places. Neither may move a score by much."""

from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from glmeiv_sc._statistics import _saddlepoint
from glmeiv_sc._statistics._saddlepoint import Pool, tail_score


def pool_of(counts, means):
    residuals = counts - means
    edge = 2 * np.sqrt(means.mean()) + 1.5
    parts = residuals[(residuals > 0) & (residuals <= edge)], residuals[residuals > edge]
    powers = [(part**power).sum() for part in parts for power in range(4)]
    sums = len(counts), means.sum(), residuals.sum(), residuals @ residuals, np.count_nonzero(counts), *powers
    return Pool(*np.array(sums, float)[:, None])


def drawn(seed, log_mean):
    rng = np.random.default_rng(seed)
    means = np.exp(log_mean) * rng.lognormal(0, 0.3, 5000)
    counts = rng.poisson(means * rng.gamma(3, 1 / 3, 5000))
    return counts - means, pool_of(counts, means)


SIZES, STEPS = (np.array([150.0]), np.array([1350.0])), (np.array([0.9]), np.array([-0.1]))


def cost_of_ending_early(x, pool, steps):
    with np.errstate(all="ignore"):
        quick = tail_score(np.array([x]), pool, SIZES, steps, STEPS[0])
        with mock.patch.object(_saddlepoint, "_TOLERANCE", 1e-9):
            return abs(quick - tail_score(np.array([x]), pool, SIZES, steps, STEPS[0]))


@given(st.integers(0, 1000), st.floats(-5, 3), st.floats(0.02, 12))
def test_the_early_end_of_the_search_changes_no_score(seed, log_mean, distance):
    residuals, pool = drawn(seed, log_mean)
    assert cost_of_ending_early(distance * residuals.std() * np.sqrt(135), pool, STEPS) < 0.005


@given(st.integers(0, 1000), st.floats(10, 300), st.floats(0.1, 3))
def test_nor_does_it_in_a_fall_that_loses_a_wild_cell(seed, wild_count, distance):
    rng = np.random.default_rng(seed)
    means = rng.lognormal(-1, 0.3, 5000)
    counts = np.r_[wild_count, rng.poisson(means[1:])]
    x = distance * (counts - means).std() * np.sqrt(135) / 3
    assert cost_of_ending_early(x, pool_of(counts, means), tuple(-step for step in STEPS)) < 0.05


@given(st.integers(0, 1000), st.floats(0, 3), st.floats(1, 4))
def test_the_five_places_give_the_tail_of_all_residuals(seed, log_mean, distance):
    residuals, pool = drawn(seed, log_mean)
    residuals -= residuals.mean()
    x = distance * residuals.std() * np.sqrt(135)

    def generating(tilt):
        sides = zip(np.ravel(SIZES), np.ravel(STEPS), strict=True)
        return sum(size * (special.logsumexp(tilt * step * residuals) - np.log(5000)) for size, step in sides)

    best = optimize.minimize_scalar(lambda tilt: generating(tilt) - tilt * x, bounds=(0, 1), options={"xatol": 1e-9})
    curvature = (generating(best.x + 1e-4) - 2 * generating(best.x) + generating(best.x - 1e-4)) / 1e-8
    root = np.sqrt(-2 * best.fun)
    tail = stats.norm.sf(root) + stats.norm.pdf(root) * (1 / (best.x * np.sqrt(curvature)) - 1 / root)
    with np.errstate(all="ignore"):
        assert abs(tail_score(np.array([x]), pool, SIZES, STEPS, STEPS[0]) - stats.norm.isf(tail)) < 0.05
