"""The compiled default against its statement in plain NumPy, and its test against real permutations."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hard_screens import to_mudata
from helpers import effects
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import glmeiv_sc as gs
from glmeiv_sc._effects import _plain as plain
from glmeiv_sc._effects._kernels._gene_sums import TargetCells
from glmeiv_sc._effects._kernels._genes import Population, fit_genes
from glmeiv_sc._effects._kernels._pair_sums import Answer, Settings
from glmeiv_sc._effects._kernels._pairs import ALL_RESPOND, answer, complete_means, sum_controls
from glmeiv_sc._effects._kernels._propensity import Listed, fit_propensities
from glmeiv_sc._statistics._status import Status

N, N_CONTROLS = 900, 600
GENES = ("common", "rare", "no UMIs in the carriers", "one wild cell", "bursty", "cut", "switched on", "one batch")


def _block(rng, n_batches, n_slopes, doubt):
    """Eight genes, one of each kind. The first target's candidates lie among the controls and beyond them."""
    batch = np.r_[np.arange(n_batches), rng.integers(n_batches, size=N - n_batches)].astype(np.uint32)
    x = rng.normal(size=(N, n_slopes))
    cells = plain.Cells(rng.lognormal(0, 0.4, N), batch, x - x.mean(axis=0))
    own = np.sort(rng.choice(np.arange(500, 700), 120, replace=False))
    chance = np.where(rng.random(120) < doubt, rng.uniform(0.002, 0.999, 120), 1.0)
    carried = np.isin(np.arange(N), own[rng.random(120) < chance])
    base = cells.depth * np.exp(x.sum(axis=1) / 5) * rng.lognormal(0, 0.3, n_batches)[batch]
    means = base * np.array([[5], [0.01], [0.05], [2], [0.5], [8], [0.01], [3]])
    means[2, own], means[4], means[7, batch > 0] = 0, means[4] * rng.lognormal(-2, 2, N), 0.01
    means[5:7, carried] *= np.array([[0.1], [300]])
    y = rng.poisson(means * rng.gamma(5, 0.2, means.shape)).astype(float)
    y[3, rng.choice([own[0], 0])] = 5000
    terms = [own[chance > 0.5], np.arange(750, N)]
    return y, cells, own, chance, [*terms, np.setdiff1d(np.arange(N), np.concatenate(terms))]


def _compiled(y, cells, terms, fitted, n_controls):
    """Each gene's fit, and its answers for all targets."""
    n, n_targets = y.shape[1], len(fitted.leverage)
    carriers = TargetCells(np.cumsum([0, *map(len, terms)]), np.concatenate(terms).astype(np.uint32))
    every, shares = np.arange(n), np.diff(carriers.starts) / n
    population = Population(
        cells,
        n_controls,
        n,
        int(cells.batch.max() + 1),
        carriers,
        every,
        plain.ridge_of(cells),
        shares,
        np.nan,
        False,
    )
    how, found = Settings(1.96, plain.OWN, np.zeros(n_targets), 0.0), {}
    jobs = np.c_[np.zeros(n_targets, int), np.arange(n_targets)]
    with np.errstate(all="ignore"):
        for fits in fit_genes(population, sparse.csc_matrix(y.T.astype(np.float32))):
            summed = sum_controls(population, fits)
            complete_means(population, fits, fitted, jobs)
            answers = np.array(answer(summed, fitted, jobs, how, False, ALL_RESPOND)[0])
            for lane, gene in enumerate(fits.columns):
                found[gene] = [part[lane] for part in fits.fit], Answer(*answers[..., lane])
    return found


def _listed(cells):
    return Listed(np.zeros(len(cells), int), cells.astype(np.uint32))


@pytest.mark.parametrize(("seed", "design"), list(enumerate(product([1, 4, 90], [0, 1, 3], [0, 0.5]))))
def test_the_compiled_sums_give_the_plain_answers(seed, design):
    y, cells, own, chance, terms = _block(np.random.default_rng(seed), *design)
    removed = np.arange(100, 130)
    fitted = fit_propensities(cells, N_CONTROLS, np.bincount(cells.batch), 1, _listed(own), chance, _listed(removed))
    used, chances = np.union1d(np.setdiff1d(np.arange(N_CONTROLS), removed), own), np.zeros(N)
    chances[own] = chance
    for j, (fit, ours) in _compiled(y, cells, terms, fitted, N_CONTROLS).items():
        if ours.status[0] in (Status.SILENT_GENE, Status.UNINFORMATIVE):
            assert GENES[j] != "common"
            continue
        own_fit, folds, sums = plain.fit_gene(y[[j]], cells, terms)
        # With a strong target the two take different steps, and agree only as far as they have converged.
        is_same = (folds == 1).all()
        assert is_same or GENES[j] not in ("common", "rare")
        for left, right in zip(fit, own_fit, strict=True) if is_same else ():
            np.testing.assert_allclose(left, right[0], rtol=1e-4, atol=1e-5, err_msg=GENES[j])
        mean, far = plain.means(cells, own_fit)[0], plain.edge(sums.weight.sum() / N)
        within = plain.Cells(*(part[used] for part in cells))
        with np.errstate(all="ignore"):
            sums = plain.pair_sums(y[j, used], mean[used], own_fit.dispersion[0], far, chances[used], within)
            pool, score, solution = (type(own)(*np.array(own, float)[:, None]) for own in sums)
            z = plain.test(pool, score, solution, fitted.control_step, fitted.leverage)
            plain.allow_for_no_umis(z, plain.expected_cells(pool, score))
            expected = plain.interval(score, solution, fitted.leverage, 1.96, plain.OWN)
            plain.follow_the_test(expected.estimate, expected.ci_low, expected.ci_high, z, 1.96)
        assert ours.status[0] == (Status.BOUNDARY if expected.on_boundary[0] else Status.OK), GENES[j]
        assert ours.z[0] == pytest.approx(z[0], abs=2e-3 if is_same else 0.05, rel=0 if is_same else 0.01), GENES[j]
        # With under half a UMI, in doubtful cells, the interval's far end is as good as infinite.
        for name in ("estimate", "std_error", "ci_low", "ci_high")[: 2 if expected.std_error[0] > 1.5 else 4]:
            # A profile interval of a few UMIs reaches far beyond two errors.
            reach = np.nan_to_num(abs(getattr(ours, name)[0] - ours.estimate[0]) / 2, posinf=0)
            left, right, unit = getattr(ours, name)[0], getattr(expected, name)[0], max(ours.std_error[0], reach)
            # Where the lower end leaves next to nothing of the gene, its logarithm is ill-conditioned.
            if name == "ci_low" and reach > 1.5:
                left, right, unit = np.exp(left - ours.estimate[0]), np.exp(right - ours.estimate[0]), 0.2
            assert left == pytest.approx(right, abs=0.05 * unit), (GENES[j], name)


def _shuffled_scores(y, n_carriers, n_shuffles, rng):
    """The test's z, and the carriers' summed residuals, for real permutations of the labels."""
    cells = plain.Cells(rng.lognormal(0, 0.3, len(y)), np.zeros(len(y), np.uint32), np.empty((len(y), 0)))
    drawn = np.array([rng.choice(len(y), n_carriers, replace=False) for _ in range(n_shuffles)])
    own = Listed(np.repeat(np.arange(n_shuffles), n_carriers), drawn.ravel().astype(np.uint32))
    nothing = Listed(own.targets[:0], own.cells[:0])
    fitted = fit_propensities(cells, len(y), np.array([len(y)]), n_shuffles, own, np.ones(drawn.size), nothing)
    found = _compiled(y[None], cells, [np.arange(len(y))], fitted, len(y))[0][1]
    z = np.where(found.status <= Status.BOUNDARY, found.z, np.nan)
    return z, y[drawn].sum(axis=1)


@pytest.mark.parametrize("n_carriers", [10, 100])
@pytest.mark.parametrize("expected", [0.001, 0.03, 0.5, 4, 30, 500])
@pytest.mark.parametrize("spread", [0.3, 1.5])
def test_both_tails_hold_against_real_permutations(n_carriers, expected, spread):
    rng, n_cells = np.random.default_rng(0), int(np.clip(3 * n_carriers / expected, 3000, 100_000))
    y = rng.poisson(expected / n_carriers * rng.lognormal(-(spread**2) / 2, spread, n_cells))
    y[0] = max(y[0], 1)
    z, umis = _shuffled_scores(y, n_carriers, 20_000, rng)
    assert not (z[umis == 0] > 0).any()
    assert np.isfinite(z[umis > 0]).all()
    # Among the pairs that get a p-value, each tail of 1% and of 0.1% holds no more than chance allows.
    tested = z[np.isfinite(z)]
    for level in (0.01, 0.001):
        for side in (-1, 1):
            found = (side * tested > stats.norm.isf(level)).sum()
            # A mid-p's tail may hold up to twice its share where one UMI decides, and the other tail is then empty.
            assert found <= stats.binom.isf(1e-3, len(tested), level * (2 if expected < 5 else 1.15))
            assert expected < 500 or found >= stats.binom.ppf(1e-3, len(tested), level * 0.3)
        assert (np.abs(tested) > stats.norm.isf(level)).sum() <= stats.binom.isf(1e-3, len(tested), 2.3 * level)


def test_a_pair_that_can_say_nothing_has_no_p_value_and_a_gene_switched_on_has_one():
    rng, target = np.random.default_rng(0), np.r_[np.zeros(20, int), np.ones(6000, int)]
    y = np.c_[np.zeros((6020, 3)), rng.poisson(3, (6020, 40))]
    y[[100, 200], 0], y[100:400, 1], y[:8, 2] = 1, 1, 3
    mdata = to_mudata(y, 50 * np.eye(2)[target], ["T0", "non-targeting"])
    table = effects(mdata, [(f"G{j}", "T0") for j in range(3)], covariates=None, grna_model="pooled")
    assert list(table["status"]) == ["uninformative", "boundary", "boundary"]
    assert table.loc[0, ["estimate", "p_value", "adj_p_value"]].isna().all()
    # One UMI was expected, so none is seen in a third of all such targets.
    assert (table["estimate"][1] < 0, table["z"][1] <= 0, table["p_value"][1] > np.exp(-1.1)) == (True, True, True)
    assert (table["estimate"][2] > 5, table["p_value"][2] < 1e-12) == (True, True)
    assert table["adj_p_value"][2] == pytest.approx(2 * table["p_value"][2])


@given(st.integers(0, 1000), st.floats(-0.5, 0.5))
def test_the_common_shift_is_that_of_the_unchanged_genes(seed, shift):
    rng = np.random.default_rng(seed)
    errors, powers = rng.uniform(0.03, 0.15, (1, 201)), rng.uniform(0.5, 1.5, (1, 201))
    changes = np.where(np.arange(201) < 60, rng.uniform(0.7, 2, 201), 0)
    folds = np.exp(shift * powers + changes) * (1 + errors * rng.normal(size=201))
    assert plain.common_shift(folds, errors, powers, 0.0)[0] == pytest.approx(shift, abs=0.025)


def test_a_gene_of_one_small_odd_batch_makes_no_finding():
    """Its level must be free to differ, or the slope on depth would run away to explain it."""
    rng = np.random.default_rng(0)
    odd, carried = np.arange(2200) < 25, rng.random((2200, 60)) < 4 / 60
    depth = rng.lognormal(0, 0.3, 2200) * np.where(odd, 0.15, 1)
    y = rng.poisson(np.c_[np.where(odd[:, None], 8, np.full(8, 0.003)), np.outer(depth, np.full(100, 20))])
    mdata = to_mudata(y, carried * rng.poisson(40, carried.shape), [f"T{k}" for k in range(60)])
    mdata.obs["type"] = pd.Categorical(odd)
    gs.tl.glmeiv(mdata, [(f"G{j}", f"T{k}") for j in range(8) for k in range(60)], covariates="type")
    assert gs.get.effects(mdata)["p_value"].min() > 1e-4
