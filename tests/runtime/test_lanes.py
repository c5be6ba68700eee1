import math

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from glmeiv_sc._runtime import _elementary as elementary
from glmeiv_sc._runtime._lanes import lanes, rows, single_rows, total
from glmeiv_sc._statistics._solver._densities import gamma_terms, tally_counts


@numba.njit
def _elementary(x, positive):
    return elementary.exp(x), elementary.log(positive), elementary.log1p(positive, 1 / (1 + positive))


@numba.njit
def _gamma_terms(tally, log_size):
    return gamma_terms(tally, log_size)


@given(st.floats(-300, 300), st.floats(-250, 250))
def test_exp_and_log_match_numpy(x, log_positive):
    positive = np.exp(log_positive)
    expected = np.exp(x), np.log(positive), np.log1p(positive)
    np.testing.assert_allclose(_elementary(x, positive), expected, rtol=2e-15, atol=1e-300)


@given(st.lists(st.integers(0, 5000), min_size=1, max_size=40), st.floats(-6, 7))
def test_gamma_terms_match_scipy(counts, log_size):
    y, size = np.array(counts, float), np.exp(log_size)
    tally, constant = tally_counts(y, np.empty(0))
    digamma = special.digamma(y + size) - special.digamma(size)
    trigamma = special.polygamma(1, y + size) - special.polygamma(1, size)
    expected = [
        (special.gammaln(y + size) - special.gammaln(size) - y * log_size).sum(),
        (size * digamma - y).sum(),
        -(size * digamma + size**2 * trigamma).sum(),
    ]
    np.testing.assert_allclose(_gamma_terms(tally, log_size), expected, rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(constant, -special.gammaln(y + 1).sum())


@numba.njit
def _in_lanes(x, out):
    own, result = rows(x)[0], rows(out)
    result[0], result[1], result[2] = math.exp(own), math.log(math.exp(own)), total(own)
    result[3] = np.where((own > 1) & ~(own >= 50), max(2 - own, -7.0), math.sqrt(abs(own)) / 3)


@given(st.lists(st.floats(-250, 250), min_size=8, max_size=8))
def test_lanes_match_numpy(values):
    x, out = np.array(values), np.empty((4, 8))
    _in_lanes(x, out)
    np.testing.assert_allclose(out[0], np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(out[1], x, atol=1e-13)
    np.testing.assert_allclose(out[2], x.sum(), atol=1e-12)
    np.testing.assert_allclose(out[3], np.where((x > 1) & (x < 50), np.maximum(2 - x, -7), np.sqrt(np.abs(x)) / 3))


@numba.njit
def _in_singles(x, out):
    own = single_rows(x)[0]
    rows(out)[0] = math.exp(own)
    rows(out)[1] = np.where(own > 1, own * own, 0.1)
    rows(out)[2] = own + lanes(1e-12)
    rows(out)[3] = np.log(abs(own) + 0.01)


@given(st.lists(st.floats(-19, 19, width=32), min_size=8, max_size=8))
def test_singles_match_numpy_and_become_doubles_beside_lanes(values):
    x, out = np.array(values, np.float32), np.empty((4, 8))
    _in_singles(x, out)
    np.testing.assert_allclose(out[0], np.exp(x.astype(float)), rtol=5e-6)
    np.testing.assert_array_equal(out[1], np.where(x > 1, x * x, np.float32(0.1)))
    np.testing.assert_array_equal(out[2], x.astype(float) + 1e-12)
    np.testing.assert_allclose(out[3], np.log(np.abs(x) + np.float32(0.01)), atol=1e-6)
