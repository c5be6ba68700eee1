import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from glmeiv_sc._arrays import stable_order


@given(st.lists(st.sampled_from([-np.inf, -1.5, 0.0, 2.0, np.inf]) | st.floats(-9, 9), max_size=300))
def test_ties_keep_their_order(values):
    key = np.array(values, float)
    np.testing.assert_array_equal(stable_order(key), np.argsort(key, kind="stable"))
