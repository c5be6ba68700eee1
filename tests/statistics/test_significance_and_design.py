from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from glmeiv_sc._guides._pooled._columns import Columns
from glmeiv_sc._statistics._design import redundant_columns
from glmeiv_sc._statistics._significance import adjust


@given(
    st.lists(st.floats(0, 1, allow_subnormal=False) | st.sampled_from([np.nan, 0.0, 0.01, 1.0]), max_size=60),
    st.integers(1, 70),
)
def test_adjusted_p_values_are_scipys(values, piece):
    p = np.array(values, float)
    expected, tested = np.full(len(p), np.nan), np.isfinite(p)
    if tested.any():
        expected[tested] = stats.false_discovery_control(p[tested])
    with mock.patch("glmeiv_sc._statistics._significance.PIECE", piece):
        np.testing.assert_allclose(adjust(p), expected, rtol=1e-12, atol=1e-300)


@given(st.integers(0, 1000))
def test_a_column_is_redundant_if_it_leaves_the_rank_alone(seed):
    rng = np.random.default_rng(seed)
    lane, x = rng.integers(8, size=300), rng.normal(size=300)
    columns = [*(lane == k for k in range(8)), lane < 4, x, 3 * x + 1, np.full(300, 2.0), lane * 0.5, x**2]
    named = {str(k): columns[k] for k in rng.permutation(len(columns))}
    ranks = [np.linalg.matrix_rank(np.vstack([np.ones(300), *[*named.values()][:k]])) for k in range(len(named) + 1)]
    assert redundant_columns(named) == [name for name, gain in zip(named, np.diff(ranks), strict=True) if not gain]


@given(st.integers(0, 1000), st.sampled_from([1, 7]), st.sampled_from([0, 2]))
def test_the_pooled_models_step_is_newtons(seed, n_batches, n_others):
    rng = np.random.default_rng(seed)
    batch, others = rng.integers(n_batches, size=200), rng.normal(size=(n_others, 200))
    scores, information = rng.normal(0, 0.3, 200), rng.random(200)
    x = np.c_[np.ones(200), np.eye(n_batches)[batch, 1:], others.T]
    expected = np.linalg.solve(x.T * information @ x + np.eye(x.shape[1]), x.T @ scores)
    np.testing.assert_allclose(Columns(batch, others).newton_step(n_batches, scores, information), expected, atol=1e-12)
