import numba
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, concat
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats
from screens.guide_counts import f1, simulate_guides

import glmeiv_sc as gs
from glmeiv_sc._guides._pooled import _densities as densities
from glmeiv_sc._guides._pooled import _model as _pooled
from glmeiv_sc._guides._pooled._densities import signal_odds
from glmeiv_sc._runtime._lanes import lanes, rows


def _calls(guides, **options):
    gs.pp.assign_grnas(guides, method="pooled", **options)
    return guides.layers["assigned_guides"]


@given(st.floats(0.2, 50), st.floats(0.5, 50), st.floats(1, 500))
def test_the_signal_density_matches_scipy(size, tail, mean):
    y, sample, ours = np.array([1, 2, 3, 6, 7, 40, 500, 3000.0]), np.zeros((densities.N_SAMPLED, 8)), np.empty(8)
    sample[densities.COUNT], sample[densities.SIGNAL_MEAN] = y, mean
    densities.seen_signal_log_density(densities.Shape(size, tail, 0.5), 1.0, sample, ours)
    b = mean * tail / size
    expected = special.gammaln(size + y) - special.gammaln(size) + special.betaln(tail + 1 + size, b + y)
    seen = -np.expm1(special.betaln(tail + 1 + size, b) - special.betaln(tail + 1, b))
    np.testing.assert_allclose(ours, expected - special.betaln(tail + 1, b) - np.log(seen), atol=3e-4)


@numba.njit
def _odds(shape, y, mean, out):
    own = signal_odds(shape, lanes(4.0), lanes(30.0), rows(y, 0)[0], lanes(mean), lanes(2.5), lanes(1e-4), 3.0)
    rows(out, 0)[0], rows(out, 0)[1] = own


@given(st.floats(0.2, 20), st.floats(0.001, 5))
def test_small_counts_take_a_shortcut_to_the_same_odds(size, mean):
    y, found = np.array([1, 2, 3, 4, 5, 6, 1, 1.0]), np.empty((2, 2, 8))
    _odds(densities.Shape(size, 3.0, 0.5), y, mean, found[0])
    _odds(densities.Shape(size, 3.0, 0.5), np.r_[y[:7], 50], mean, found[1])
    np.testing.assert_allclose(found[0, :, :7], found[1, :, :7], rtol=1e-4)


def test_the_fit_does_not_depend_on_the_threads():
    guides, found = simulate_guides(100, 3, 100, 4, 0.75), []
    for n_jobs in (1, 3):
        gs.pp.assign_grnas(guides, n_jobs=n_jobs)
        found.append(guides.obsm["grna_posterior"])
    assert guides.X.nnz > 3 * 8 * _pooled._PART_ROWS
    assert (found[0] != found[1]).nnz == 0


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ((100, 0.3, 100, 4, 0.75), {}),
        ((100, 0.3, 20, 1, 0.25), {}),
        ((20, 0.3, 100, 4, 0.75), {"size": 0.5}),
        ((100, 3, 100, 4, 0.75), {"noise_size": 1}),
        ((200, 10, 100, 4, 0.75), {"size": 5}),
    ],
)
def test_it_beats_the_best_threshold_and_keeps_its_false_discovery_rate(scenario, options):
    guides = simulate_guides(*scenario, **options, n_cells=6000, seed=7)
    truth = guides.layers["truth"]
    assert f1(_calls(guides), truth) > max(f1(guides.X >= count, truth) for count in range(1, 16))  # noqa: SIM300
    gs.pp.call_grnas(guides, fdr=0.05)
    calls = guides.layers["assigned_guides"]
    assert 0.02 < 1 - calls.multiply(truth).sum() / calls.sum() <= 0.07


def test_new_calls_from_stored_posteriors_equal_a_refit(low):
    gs.pp.assign_grnas(low, method="pooled")
    for options in ({"fdr": 0.01}, {"min_posterior": 0.999, "min_umis": 20}):
        gs.pp.call_grnas(low, key_added="again", **options)
        gs.pp.assign_grnas(low, method="pooled", key_added="refit", **options)
        pd.testing.assert_frame_equal(gs.get.assignments(low, "again"), gs.get.assignments(low, "refit"))
        assert len(gs.get.assignments(low, "again")) != len(gs.get.assignments(low))
    smallest = gs.get.assignments(low, "again").groupby("grna")["umis"].min()
    np.testing.assert_array_equal(
        low["grna"].uns["again_assign_grnas"]["fits"].set_index("grna")["min_umis_called"][smallest.index], smallest
    )
    gs.pp.assign_grnas(low, method="max")
    with pytest.raises(ValueError, match="needs posteriors"):
        gs.pp.call_grnas(low, fdr=0.05)


def test_batches_get_their_own_background():
    parts = [
        simulate_guides(30, 0.3, 60, ratio, 1, size=3, n_cells=3000, seed=seed) for seed, ratio in enumerate((20, 0.5))
    ]
    guides = concat(parts, label="lane", index_unique="-")
    assert (
        f1(_calls(guides, covariates=["lane"]), guides.layers["truth"])
        > f1(_calls(guides), guides.layers["truth"]) + 0.005
    )


def test_a_guide_in_one_cell_is_helped_by_the_others(low):
    counts = low["grna"].X.toarray()
    cell = np.flatnonzero(low["grna"].layers["truth"].getnnz(axis=1) == 0)[0]
    counts[:, 0] = 25 * (np.arange(4000) == cell)
    low["grna"].X = sparse.csr_matrix(counts)
    assert list(_calls(low["grna"])[:, 0].nonzero()[0]) == [cell]


def test_noise_alone_gives_no_calls(low):
    low["grna"].X = sparse.csr_matrix(stats.poisson.rvs(0.3, size=low["grna"].shape, random_state=0))
    with pytest.warns(UserWarning, match="No guide count stands out"):
        assert _calls(low["grna"]).nnz == 0


def test_given_library_sizes(high):
    gs.pp.assign_grnas(high, method="pooled", library_size="library_size")
    grna = high["grna"]
    assert list(grna.uns["assign_grnas"]["params"]["design"]) == ["log(unseen guide UMIs)", "log(gene UMIs)"]
    assert f1(grna.layers["assigned_guides"], grna.layers["truth"]) > 0.99


def test_papalexi(papalexi):
    gs.pp.assign_grnas(papalexi, method="pooled", covariates=["bio_rep"])
    gs.pp.assign_grnas(papalexi, method="fraction", key_added="rule")
    assert f1(*(papalexi["grna"].layers[name] for name in ("assigned_guides", "rule_assigned_guides"))) >= 0.97


@pytest.mark.parametrize(("n_guides", "signal", "noise"), [(1, 6, 1), (1, 6, 0.3), (10, 3, 0.3), (40, 4, 0.2)])
def test_weak_signals_do_not_swallow_the_noise(n_guides, signal, noise):
    rng = np.random.default_rng(0)
    carried, depth = rng.random((8000, n_guides)) < 0.05, rng.lognormal(0, 0.3, (8000, 1))
    guides = AnnData(sparse.csr_matrix(rng.poisson(np.where(carried, signal, noise) * depth), dtype=np.float32))
    guides.obs["library_size"] = np.round(700 * depth[:, 0])
    assert 0.35 < _calls(guides).sum() / carried.sum() < 1.2


def test_guides_that_no_cell_carries_get_few_calls(papalexi):
    grna = papalexi["grna"].copy()
    others, called = ~grna.var["target"].isin(["CMTM6", "non-targeting"]).to_numpy(), _calls(grna).toarray() > 0
    grna.X = sparse.csr_matrix(grna.X.toarray() * ~(called & others))
    after = _calls(grna).toarray() > 0
    assert after[:, others].sum() < 0.06 * called[:, others].sum()
    assert after[:, ~others].sum() == pytest.approx(called[:, ~others].sum(), rel=0.04)
