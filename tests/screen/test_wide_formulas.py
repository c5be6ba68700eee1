"""A formula that would not fit in memory is refused."""

import numpy as np
import pytest

import glmeiv_sc as gs


@pytest.mark.parametrize("formula", ["~ a * b", "~ C(c):b", "~ (a + b + batch)**3", "~ poly(p_mito, 3000)"])
def test_a_wide_formula_is_refused_before_it_is_expanded(formula, low, monkeypatch):
    import formulaic

    rng, expand = np.random.default_rng(0), formulaic.model_matrix
    low.obs["c"] = rng.integers(300, size=low.n_obs)
    low.obs["a"], low.obs["b"] = rng.integers(300, size=(2, low.n_obs)).astype(str)
    monkeypatch.setattr(formulaic, "model_matrix", lambda own, *a, **k: expand(own + "", *a, **k))
    with pytest.raises(ValueError, match=r"has at least [\d,]+ columns"):
        gs.tl.glmeiv(low, "all", covariates=formula)
