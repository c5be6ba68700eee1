"""Made-up screens on real cells, where the truth is known and the noise is not our model's.

Usage: python benchmarks/proving_ground.py [REPEATS [FIRST_SEED]]

Each kind of counts meets each design. Cells get their guides by a lottery, so no gene differs. Then a quarter of the
targets each lose UMIs of twenty genes. The last four designs have a nuisance that the fit is not told of.

The rival is a t-test on log-normalised counts, which is told the true guides. Its p-values are far off for rare genes,
so power is compared on expressed genes, at the same true error of 0.01.
"""

import logging
import os
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import numpy as np
import pandas as pd
from common import load
from mudata import MuData
from scipy import sparse, stats

import glmeiv_sc as gs

logging.disable(logging.WARNING)
N_CELLS, N_TARGETS, N_CONTROLS, PLANTED = 8000, 32, 8, 20
NAMES = [f"T{k}" for k in range(N_TARGETS)]


@cache
def _published(name):
    adata = ad.read_h5ad(Path(os.environ["GLMEIV_SC_DATA_DIR"], name, "counts.h5ad"))
    return sparse.csr_matrix(adata.X, dtype=np.int32), pd.factorize(adata.obs["cell_type"])[0]


def blood(rng):
    return _published("pbmc_4k")


def stimulated_blood(rng):
    counts, kinds = _published("kang_2018")
    cells = rng.permutation(len(kinds))[:N_CELLS]
    return counts[cells], kinds[cells]


def deep_blood(rng):
    """Each cell is six of one type added up, which leaves little counting noise to hide a fault."""
    counts, kinds = blood(rng)
    parts = np.concatenate([rng.choice(np.flatnonzero(kinds == kind), 6) for kind in kinds])
    adder = sparse.csr_matrix((np.ones(len(parts), np.int32), parts, np.arange(0, len(parts) + 1, 6)))
    return adder @ counts[: adder.shape[1]], kinds


def panel(rng):
    """Ninety expressed genes, and no record of the others."""
    counts, kinds = stimulated_blood(rng)
    counts = counts[:, rng.choice(np.argsort(-np.ravel(counts.sum(axis=0)))[:600], 90, replace=False)]
    seen = counts.getnnz(axis=1) > 2
    return counts[seen], kinds[seen]


def papalexi(rng):
    mdata = load("papalexi")
    cells = rng.permutation(mdata.n_obs)[:N_CELLS]
    return sparse.csr_matrix(mdata["rna"].X, dtype=np.int32)[cells], pd.factorize(mdata.obs["bio_rep"])[0][cells]


class Design(NamedTuple):
    #: Cells × guides. Each target has one guide, and the control guides come last.
    carried: np.ndarray
    #: Columns of `obs`, and the one that the analyst names.
    obs: Mapping = {}
    covariate: str | None = None
    #: The chance that a UMI stays, given the cells and the genes of the counts.
    kept: Callable = lambda cells, genes: 1.0


def _lottery(rng, n_cells):
    return rng.multinomial(1, np.r_[np.full(N_TARGETS, 1.0), np.full(N_CONTROLS, 1.5)] / 44, n_cells) > 0


def one_guide(rng, counts, size, kinds):
    return Design(_lottery(rng, len(size)))


def sorted_by_type(rng, counts, size, kinds):
    """Each guide prefers some cell types, and the type is a covariate."""
    tastes = rng.dirichlet(np.r_[np.full(N_TARGETS, 3.0), np.full(N_CONTROLS, 6.0)], kinds.max() + 1)
    return Design(rng.multinomial(1, tastes[kinds]) > 0, {"kind": pd.Categorical(kinds)}, "kind")


def large_cells_take_more(rng, counts, size, kinds):
    """About five guides a cell."""
    return Design(rng.random((len(size), N_TARGETS + N_CONTROLS)) < 0.125 * size[:, None] ** 0.6)


def doublets(rng, counts, size, kinds):
    """A fifth of the cells have no guide, and one droplet in twelve has two cells."""
    return Design(_lottery(rng, len(size)) & (rng.random((len(size), 1)) < 0.8))


def sublibraries(rng, counts, size, kinds):
    """Each of three numbered runs has its own targets, and its own level of every gene. All have controls."""
    carried = _lottery(rng, len(size))
    guide = carried.argmax(axis=1)
    run = np.where(guide < N_TARGETS, guide % 3, rng.integers(3, size=len(size)))
    levels = rng.uniform(0.7, 1, (3, counts.shape[1]))
    return Design(carried, {"gem_group": run + 1}, kept=lambda cells, genes: levels[run[cells], genes])


def clones(rng, counts, size, kinds):
    """Each guide has twelve founders, and each of those its own level of every gene."""
    carried = _lottery(rng, len(size))
    founder = 12 * carried.argmax(axis=1) + rng.integers(12, size=len(size))
    levels = rng.beta(12, 6, (founder.max() + 1, counts.shape[1]))
    return Design(carried, kept=lambda cells, genes: levels[founder[cells], genes])


def odd_control(rng, counts, size, kinds):
    """The last control guide cuts eight well-expressed genes to 0.4."""
    carried = _lottery(rng, len(size))
    is_cut = np.zeros(counts.shape[1], bool)
    is_cut[rng.choice(np.argsort(-np.ravel(counts.sum(axis=0)))[:50], 8, replace=False)] = True
    return Design(carried, kept=lambda cells, genes: np.where(carried[cells, -1] & is_cut[genes], 0.4, 1))


def shrunken_cells(rng, counts, size, kinds):
    """A quarter of the targets leave their cells 0.7 of every gene's UMIs."""
    carried = _lottery(rng, len(size))
    is_small = carried[:, 1:N_TARGETS:4].any(axis=1)
    return Design(carried, kept=lambda cells, genes: np.where(is_small[cells], 0.7, 1))


COUNTS = blood, stimulated_blood, deep_blood, panel, papalexi
DESIGNS = one_guide, sorted_by_type, large_cells_take_more, doublets, sublibraries, clones, odd_control, shrunken_cells


def experiment(rng, source, make_design):
    """The screen, its covariate, which cells carry which target, and the true log fold changes."""
    counts, kinds = source(rng)
    size = np.ravel(counts.sum(axis=1)) / np.median(np.ravel(counts.sum(axis=1)))
    design = make_design(rng, counts, size, kinds)
    carried, counts = design.carried, counts.tocoo(copy=True)
    counts.data = rng.binomial(counts.data, design.kept(counts.row, counts.col))
    counts, truth = counts.tocsc(), np.zeros((N_TARGETS, counts.shape[1]))
    expressed = np.flatnonzero(np.ravel(counts.mean(axis=0)) > 0.3)
    for target in range(0, N_TARGETS, 4):
        for gene in rng.choice(expressed, min(PLANTED, len(expressed) // 10), replace=False):
            kept, own = rng.uniform(0.15, 0.75), slice(*counts.indptr[gene : gene + 2])
            counts.data[own] = rng.binomial(counts.data[own], np.where(carried[counts.indices[own], target], kept, 1))
            truth[target, gene] = np.log(kept)
    reads = rng.poisson(np.sqrt(size)[:, None] * (carried * rng.gamma(2.5, 14, carried.shape) + 0.03))
    if make_design is doublets:
        partner = sparse.eye(len(size), dtype=np.int32, format="csr")
        partner += sparse.diags(rng.random(len(size)) < 1 / 12, dtype=np.int32) @ partner[rng.permutation(len(size))]
        counts, reads = partner @ counts, partner @ reads
    obs = pd.DataFrame(dict(design.obs), np.arange(len(size)).astype(str))
    var = pd.DataFrame({"target": NAMES + ["non-targeting"] * N_CONTROLS}, [f"g{k}" for k in range(reads.shape[1])])
    rna, grna = ad.AnnData(sparse.csr_matrix(counts, dtype="f4"), obs), ad.AnnData(reads.astype("f4"), obs[[]], var)
    rna.X.eliminate_zeros()
    return MuData({"rna": rna, "grna": grna}), design.covariate, carried, truth


def t_test(counts, carried):
    """Welch's p-values as targets × genes, against the control cells or, at high MOI, all others."""
    logs = sparse.diags(1e4 / np.maximum(np.ravel(counts.sum(axis=1)), 1)) @ counts
    logs, own = logs.log1p(), carried[:, :N_TARGETS]
    others = (
        ~own if carried.sum(axis=1).mean() > 1.5 else np.tile(carried[:, N_TARGETS:].any(axis=1)[:, None], N_TARGETS)
    )

    def moments(marks):
        n = marks.sum(axis=0)[:, None]
        mean, square = (marks.T.astype(float) @ values / n for values in (logs, logs.power(2)))
        return mean, np.sqrt(np.maximum(square - mean**2, 0) * n / (n - 1)), n

    with np.errstate(all="ignore"):
        return stats.ttest_ind_from_stats(*moments(own), *moments(others), equal_var=False).pvalue


def n_found(p, real, null):
    p = np.nan_to_num(p, nan=1)
    return (p[real] < np.quantile(p[null], 0.01)).sum()


def trial(rng, source, design):
    mdata, covariate, carried, truth = experiment(rng, source, design)
    gs.tl.glmeiv(mdata, "all", covariates=covariate)
    table = gs.get.effects(mdata).set_index("target").loc[NAMES]
    low, high, p, adjusted = (
        table[["ci_low", "ci_high", "p_value", "adj_p_value"]].to_numpy().T.reshape(4, *truth.shape)
    )
    real, null, counts = truth != 0, (truth == 0) & np.isfinite(p), mdata["rna"].X
    found, covered, expressed = adjusted <= 0.05, (low < truth) & (truth < high), np.ravel(counts.mean(axis=0)) > 0.3
    return {
        "counts": source.__name__,
        "design": design.__name__,
        "genes": truth.shape[1],
        "nulls": null.sum(),
        "tail": (p[null] < 1e-4).sum(),
        "real": real.sum(),
        "covered": covered[real].sum(),
        "found": found[real].sum(),
        "false": found[~real].sum(),
        "power": n_found(p, real, null & expressed),
        "rival's power": n_found(t_test(counts, carried), real, null & expressed),
    }


def summary(rows):
    sums = rows.sum(numeric_only=True)
    figures = {"genes": rows["genes"].max(), "nulls": sums["nulls"], "tail": 1e4 * sums["tail"] / sums["nulls"]}
    figures["false share"] = sums["false"] / (sums["false"] + sums["found"])
    return pd.Series(figures | {name: sums[name] / sums["real"] for name in ("covered", "power", "rival's power")})


def main(repeats=3, first_seed=100):
    rngs = map(np.random.default_rng, range(first_seed, 10**9))
    table = pd.DataFrame([trial(next(rngs), a, b) for a in COUNTS for b in DESIGNS for _ in range(repeats)])
    for column in ("counts", "design"):
        print(table.groupby(column, sort=False)[table.columns].apply(summary).round(3), end="\n\n")
    print(summary(table).round(3).to_dict())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
