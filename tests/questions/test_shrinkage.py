"""Shrunken effects, against the posterior under the true prior."""

import numpy as np
import pytest
from scipy import stats

import glmeiv_sc as gs
from glmeiv_sc._questions._shrinkage import Likelihoods, PriorGrid


def test_shrinkage_is_near_the_posterior_under_the_true_prior():
    rng = np.random.default_rng(0)
    truth, error = rng.normal(0, 0.6, 40_000) * (rng.random(40_000) < 0.1), rng.lognormal(-1.5, 0.6, 40_000)
    seen = rng.normal(truth, error)
    own = Likelihoods.of(seen, error, seen / error)
    grid = PriorGrid.of(own, abs(seen).max())
    factor, lfsr = grid.posterior(own, grid.priors(grid.tally(own)[None], 1)[0])
    slab = 0.1 * stats.norm.pdf(seen, 0, np.hypot(0.6, error))
    best = slab / (slab + 0.9 * stats.norm.pdf(seen, 0, error)) * seen * 0.36 / (0.36 + error**2)
    assert np.mean((factor * seen - truth) ** 2) < 1.03 * np.mean((best - truth) ** 2)
    # The rate errs high on purpose, but must keep most of the findings that the true prior allows.
    is_real = slab / (slab + 0.9 * stats.norm.pdf(seen, 0, error))
    exact = 1 - is_real * stats.norm.cdf(abs(seen) / error * 0.6 / np.hypot(0.6, error))
    assert np.mean((seen * truth <= 0)[lfsr < 0.2]) <= lfsr[lfsr < 0.2].mean()
    assert 0.9 < np.sum(lfsr < 0.05) / np.sum(exact < 0.05) <= 1


@pytest.mark.parametrize("form", ["all", "listed", "packed"])
def test_shrunken_effects_are_stored_with_the_fit_and_go_with_it(screen, form, tmp_path, monkeypatch):
    monkeypatch.setattr("glmeiv_sc._fit._driver._n_left_out", lambda *_: int(form == "packed"))
    gs.tl.glmeiv(screen, pairs := gs.pp.trans_pairs(screen) if form == "listed" else "all")
    shrunk = gs.tl.shrink(screen, copy=True)
    assert "lfsr" not in gs.get.effects(screen)
    gs.io.write(shrunk, tmp_path / "screen.zarr")
    table = gs.get.effects(shrunk := gs.io.read(tmp_path / "screen.zarr")).set_index(["gene", "target"])
    assert (table["shrunk_estimate"] / table["estimate"]).between(0, 1 + 1e-6).all()
    assert table["shrunk_estimate"]["T3", "T3"] == pytest.approx(np.log(0.1), abs=0.25)
    assert set(table.query("lfsr < 0.01").index.get_level_values("target")) == {"T0", "T1", "T2", "T3"}
    assert gs.get.effect_matrix(shrunk).to_df("lfsr").loc["T0", "G11"] == table["lfsr"]["G11", "T0"]
    gs.tl.glmeiv(shrunk, pairs)
    assert "lfsr" not in gs.get.effects(shrunk)
