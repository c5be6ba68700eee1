"""The compiled default against its statement in plain NumPy, and its test against real permutations."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import effects
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.special import expit
from screens.ordinary import to_mudata

import glmeiv_sc as gs
from glmeiv_sc._effects import _plain as plain
from glmeiv_sc._effects._kernels._answers import Answer, Settings, SizeShifts
from glmeiv_sc._effects._kernels._genes import Population, fit_genes
from glmeiv_sc._effects._kernels._pair_sums import Responses
from glmeiv_sc._effects._kernels._pairs import ALL_RESPOND, PairKernels, sum_controls
from glmeiv_sc._effects._kernels._propensity import Listed, fit_propensities
from glmeiv_sc._effects._kernels._tables import Lists
from glmeiv_sc._statistics._status import Status

N = 900
N_CONTROLS = 600
N_CANDIDATES = 120
#: The controls that the pair leaves out.
REMOVED = np.arange(100, 130)
QUANTILE = 1.96
GENES = ("common", "rare", "no UMIs in the carriers", "one wild cell", "bursty", "cut", "switched on", "one batch")


class Block(NamedTuple):
    """Eight genes, one of each kind, and a target whose candidates lie among the controls and beyond them."""

    counts: np.ndarray
    cells: plain.Cells
    candidates: np.ndarray
    chance: np.ndarray
    #: The cells of the target, of another, and of none.
    carriers: list[np.ndarray]


def _block(rng, n_batches, n_slopes, doubt, responded=1.0):
    """The share `doubt` of the candidates are in doubt, and a carrier responds with the chance `responded`."""
    batch = np.r_[np.arange(n_batches), rng.integers(n_batches, size=N - n_batches)].astype(np.uint32)
    covariates = rng.normal(size=(N, n_slopes))
    cells = plain.Cells(rng.lognormal(0, 0.4, N), batch, covariates - covariates.mean(axis=0))
    candidates = np.sort(rng.choice(np.arange(500, 700), N_CANDIDATES, replace=False))
    chance = np.where(rng.random(N_CANDIDATES) < doubt, rng.uniform(0.002, 0.999, N_CANDIDATES), 1.0)
    perturbed = candidates[rng.random(N_CANDIDATES) < chance * responded]

    base = cells.depth * np.exp(covariates.sum(axis=1) / 5) * rng.lognormal(0, 0.3, n_batches)[batch]
    means = base * np.array([[5], [0.01], [0.05], [2], [0.5], [8], [0.01], [3]])
    means[GENES.index("no UMIs in the carriers"), candidates] = 0
    means[GENES.index("bursty")] *= rng.lognormal(-2, 2, N)
    means[GENES.index("cut"), perturbed] *= 0.1
    means[GENES.index("switched on"), perturbed] *= 300
    means[GENES.index("one batch"), batch > 0] = 0.01
    counts = rng.poisson(means * rng.gamma(5, 0.2, means.shape)).astype(float)
    counts[GENES.index("one wild cell"), rng.choice([candidates[0], 0])] = 5000

    carriers = [candidates[chance > 0.5], np.arange(750, N)]
    carriers.append(np.setdiff1d(np.arange(N), np.concatenate(carriers)))
    return Block(counts, cells, candidates, chance, carriers)


def _compiled(counts, cells, carriers, propensities, n_controls, responded=None, responding_share=1.0):
    """Each gene's fit, and its answers for all targets. `responded` is candidates × genes."""
    n_cells = counts.shape[1]
    n_targets = len(propensities.leverage)
    starts = np.cumsum([0, *map(len, carriers)])
    population = Population(
        cells=cells,
        rows=np.arange(n_cells),
        n_rows=n_cells,
        n_controls=n_controls,
        n_members=n_cells,
        n_batches=int(cells.batch.max() + 1),
        carriers=Lists(starts, np.concatenate(carriers).astype(np.uint32)),
        sample=np.arange(n_cells),
        dispersion=np.nan,
        keeps_terms=False,
    )
    settings = Settings(QUANTILE, plain.OBSERVED, missed=np.zeros(n_targets), diluted=0.0, shortcut=0.03)
    jobs = np.c_[np.zeros(n_targets, int), np.arange(n_targets)]
    no_shifts = SizeShifts(np.zeros((1, 8)), np.zeros(n_targets), np.zeros(n_targets))
    by_gene = {}
    with np.errstate(all="ignore"):
        for fits in fit_genes(population, sparse.csc_matrix(counts.T.astype(np.float32))):
            summed = sum_controls(population, fits)
            responses = ALL_RESPOND
            if responded is not None:
                responses = Responses(np.ascontiguousarray(responded[:, fits.columns]), np.array([responding_share]))
            answers, _ = PairKernels(propensities, population.rows).answer(
                summed, jobs, settings, no_shifts, False, responses
            )
            for lane, gene in enumerate(fits.columns):
                fit = plain.GeneFit(*(field[[lane]] for field in fits.fit))
                by_gene[gene] = fit, Answer(*(field[:, lane] for field in answers))
    return by_gene


def _propensities(block):
    def listed(cells):
        return Listed(np.zeros(len(cells), int), cells.astype(np.uint32))

    batch_sizes = np.bincount(block.cells.batch)
    return fit_propensities(
        block.cells, N_CONTROLS, batch_sizes, 1, listed(block.candidates), block.chance, listed(REMOVED)
    )


def _plain_answer(block, gene, fit, null_sums, propensities, responded=1.0, responding_share=1.0):
    """The test's z, the interval, and the number of perturbed cells."""
    used = np.union1d(np.setdiff1d(np.arange(N_CONTROLS), REMOVED), block.candidates)

    def of_used_cells(of_candidates):
        values = np.zeros(N)
        values[block.candidates] = of_candidates
        return values[used]

    with np.errstate(all="ignore"):
        sums = plain.pair_sums(
            counts=block.counts[gene, used],
            mean=plain.means(block.cells, fit)[0, used],
            dispersion=fit.dispersion[0],
            tail_edge=plain.edge(null_sums.weight.sum() / N),
            chance=of_used_cells(block.chance),
            cells=plain.Cells(*(field[used] for field in block.cells)),
            response=plain.Response(of_used_cells(responded), responding_share),
        )
        # The last steps work in place, so they need arrays.
        pool, score, maximum = (record._make(np.array(record, float)[:, None]) for record in sums)
        z = plain.test(pool, score, maximum, propensities.control_step, propensities.leverage)
        plain.allow_for_no_umis(z, plain.expected_cells(pool, score))
        interval = plain.interval(score, maximum, propensities.leverage, QUANTILE, plain.OBSERVED)
        found = plain.follow_the_test(plain.Finding(*interval[:4], z), QUANTILE)
    return z, interval._replace(ci_low=found.ci_low, ci_high=found.ci_high), maximum.n_perturbed


def _assert_same_interval(compiled, expected, gene):
    assert compiled.status[0] == (Status.BOUNDARY if expected.on_boundary[0] else Status.OK), GENES[gene]
    names = ["estimate", "std_error"]
    # With under half a UMI, in doubtful cells, the interval's far end is as good as infinite.
    if expected.std_error[0] <= 1.5:
        names += ["ci_low", "ci_high"]
    estimate = compiled.estimate[0]
    for name in names:
        value = getattr(compiled, name)[0]
        wanted = getattr(expected, name)[0]
        # A profile interval of a few UMIs reaches far beyond two errors.
        reach = np.nan_to_num(abs(value - estimate) / 2, posinf=0)
        unit = max(compiled.std_error[0], reach)
        # Where the lower end leaves next to nothing of the gene, its logarithm is ill-conditioned.
        if name == "ci_low" and reach > 1.5:
            value = np.exp(value - estimate)
            wanted = np.exp(wanted - estimate)
            unit = 0.2
        assert value == pytest.approx(wanted, abs=0.05 * unit), (GENES[gene], name)


def _says_nothing(compiled, gene):
    is_silent = compiled.status[0] in (Status.SILENT_GENE, Status.UNINFORMATIVE)
    assert not (is_silent and GENES[gene] == "common")
    return is_silent


@pytest.mark.parametrize(("seed", "design"), list(enumerate(product([1, 4, 90], [0, 1, 3], [0, 0.5]))))
def test_the_compiled_sums_give_the_plain_answers(seed, design):
    block = _block(np.random.default_rng(seed), *design)
    propensities = _propensities(block)
    by_gene = _compiled(block.counts, block.cells, block.carriers, propensities, N_CONTROLS)
    for gene, (compiled_fit, compiled) in by_gene.items():
        if _says_nothing(compiled, gene):
            continue
        fit, folds, null_sums = plain.fit_gene(block.counts[[gene]], block.cells, block.carriers)
        z, interval, _ = _plain_answer(block, gene, fit, null_sums, propensities)
        if (folds == 1).all():
            for field, wanted in zip(compiled_fit, fit, strict=True):
                np.testing.assert_allclose(field, wanted, rtol=1e-4, atol=1e-5, err_msg=GENES[gene])
            assert compiled.z[0] == pytest.approx(z[0], abs=2e-3), GENES[gene]
        else:
            # With a strong target the two take different steps, and agree only as far as they have converged.
            assert GENES[gene] not in ("common", "rare")
            assert compiled.z[0] == pytest.approx(z[0], abs=0.05, rel=0.01), GENES[gene]
        _assert_same_interval(compiled, interval, gene)


@pytest.mark.parametrize(("seed", "design"), list(enumerate(product([1, 4], [0, 3], [0, 0.5]))))
def test_the_compiled_sums_give_the_plain_answers_among_responders(seed, design):
    rng = np.random.default_rng(seed)
    log_odds = rng.normal(0.5, 3, N_CANDIDATES)
    block = _block(rng, *design, responded=expit(log_odds))
    share = np.average(expit(log_odds), weights=block.chance)
    # Each gene has chances of its own, since it is left out of the score that they come from.
    responded = expit(log_odds[:, None] + rng.normal(0, 0.5, (N_CANDIDATES, len(GENES))))
    propensities = _propensities(block)
    by_gene = _compiled(block.counts, block.cells, block.carriers, propensities, N_CONTROLS, responded, share)
    for gene, (fit, compiled) in by_gene.items():
        if _says_nothing(compiled, gene):
            continue
        # Both take the compiled fit of the gene, so that only the pair's sums can differ.
        _, _, null_sums = plain.fit_gene(block.counts[[gene]], block.cells, block.carriers)
        z, interval, n_responders = _plain_answer(block, gene, fit, null_sums, propensities, responded[:, gene], share)
        assert compiled.z[0] == pytest.approx(z[0], abs=2e-3, rel=1e-3), GENES[gene]
        _assert_same_interval(compiled, interval, gene)
        if compiled.status[0] == Status.OK:
            assert compiled.n_perturbed[0] == pytest.approx(n_responders[0], rel=0.01), GENES[gene]

    _, cut = by_gene[GENES.index("cut")]
    assert cut.estimate[0] == pytest.approx(np.log(0.1), abs=3 * cut.std_error[0])


def _shuffled_scores(counts, n_carriers, n_shuffles, rng):
    """The test's z, and the carriers' UMIs, for real permutations of the labels."""
    n_cells = len(counts)
    cells = plain.Cells(rng.lognormal(0, 0.3, n_cells), np.zeros(n_cells, np.uint32), np.empty((n_cells, 0)))
    drawn = np.array([rng.choice(n_cells, n_carriers, replace=False) for _ in range(n_shuffles)])
    candidates = Listed(np.repeat(np.arange(n_shuffles), n_carriers), drawn.ravel().astype(np.uint32))
    propensities = fit_propensities(
        cells,
        n_controls=n_cells,
        batch_sizes=np.array([n_cells]),
        n_targets=n_shuffles,
        candidates=candidates,
        chance=np.ones(drawn.size),
        removed=candidates.take(np.empty(0, int)),
    )
    _, answers = _compiled(counts[None], cells, [np.arange(n_cells)], propensities, n_cells)[0]
    z = np.where(answers.status <= Status.BOUNDARY, answers.z, np.nan)
    return z, counts[drawn].sum(axis=1)


@pytest.mark.parametrize("n_carriers", [10, 100])
@pytest.mark.parametrize("expected", [0.001, 0.03, 0.5, 4, 30, 500])
@pytest.mark.parametrize("spread", [0.3, 1.5])
def test_both_tails_hold_against_real_permutations(n_carriers, expected, spread):
    rng = np.random.default_rng(0)
    n_cells = int(np.clip(3 * n_carriers / expected, 3000, 100_000))
    y = rng.poisson(expected / n_carriers * rng.lognormal(-(spread**2) / 2, spread, n_cells))
    y[0] = max(y[0], 1)
    z, umis = _shuffled_scores(y, n_carriers, 20_000, rng)
    assert not (z[umis == 0] > 0).any()
    assert np.isfinite(z[umis > 0]).all()
    # Among the pairs that get a p-value, each tail of 1% and of 0.1% holds no more than chance allows.
    tested = z[np.isfinite(z)]
    for level in (0.01, 0.001):
        for side in (-1, 1):
            n_beyond = (side * tested > stats.norm.isf(level)).sum()
            # A mid-p's tail may hold up to twice its share where one UMI decides, and the other tail is then empty.
            assert n_beyond <= stats.binom.isf(1e-3, len(tested), level * (2 if expected < 5 else 1.15))
            assert expected < 500 or n_beyond >= stats.binom.ppf(1e-3, len(tested), level * 0.3)
        assert (np.abs(tested) > stats.norm.isf(level)).sum() <= stats.binom.isf(1e-3, len(tested), 2.3 * level)


def test_a_pair_that_can_say_nothing_has_no_p_value_and_a_gene_switched_on_has_one():
    rng = np.random.default_rng(0)
    target = np.r_[np.zeros(20, int), np.ones(6000, int)]
    y = np.c_[np.zeros((6020, 3)), rng.poisson(3, (6020, 40))]
    y[[100, 200], 0] = 1
    y[100:400, 1] = 1
    y[:8, 2] = 3
    mdata = to_mudata(y, 50 * np.eye(2)[target], ["T0", "non-targeting"])
    table = effects(mdata, [(f"G{j}", "T0") for j in range(3)], covariates=None, grna_model="pooled")
    assert list(table["status"]) == ["uninformative", "boundary", "boundary"]
    assert table.loc[0, ["estimate", "p_value", "adj_p_value"]].isna().all()
    # One UMI was expected, so none is seen in a third of all such targets.
    assert table["estimate"][1] < 0
    assert table["z"][1] <= 0
    assert table["p_value"][1] > np.exp(-1.1)
    assert table["estimate"][2] > 5
    assert table["p_value"][2] < 1e-12
    assert table["adj_p_value"][2] == pytest.approx(2 * table["p_value"][2])


@given(st.integers(0, 1000), st.floats(-0.5, 0.5))
def test_the_common_shift_is_that_of_the_unchanged_genes(seed, shift):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.03, 0.15, (1, 201))
    powers = rng.uniform(0.5, 1.5, (1, 201))
    changes = np.where(np.arange(201) < 60, rng.uniform(0.7, 2, 201), 0)
    folds = np.exp(shift * powers + changes) * (1 + errors * rng.normal(size=201))
    assert plain.common_shift(folds, errors, powers, 0.0)[0] == pytest.approx(shift, abs=0.025)


def test_a_gene_of_one_small_odd_batch_makes_no_finding():
    """Its level must be free to differ, or the slope on depth would run away to explain it."""
    rng = np.random.default_rng(0)
    odd = np.arange(2200) < 25
    carried = rng.random((2200, 60)) < 4 / 60
    depth = rng.lognormal(0, 0.3, 2200) * np.where(odd, 0.15, 1)
    y = rng.poisson(np.c_[np.where(odd[:, None], 8, np.full(8, 0.003)), np.outer(depth, np.full(100, 20))])
    mdata = to_mudata(y, carried * rng.poisson(40, carried.shape), [f"T{k}" for k in range(60)])
    mdata.obs["type"] = pd.Categorical(odd)
    gs.tl.glmeiv(mdata, [(f"G{j}", f"T{k}") for j in range(8) for k in range(60)], covariates="type")
    assert gs.get.effects(mdata)["p_value"].min() > 1e-4
