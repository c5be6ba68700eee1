"""The adjustment of p-values and the tests of a difference between conditions, on real cells dealt to made-up guides.

Usage: python benchmarks/discoveries.py {weights,differences} [N_SCREENS [FIRST_SEED]]
"""

import logging
import sys
import time
from functools import cache

import numpy as np
import pandas as pd
from dealt import NT, expressed, kang, real, screen, thinned
from scipy.stats import false_discovery_control

import glmeiv_sc as gs
from glmeiv_sc._estimator._adjustment import adjust_matrices

MOST_CELLS = 4000
N_CONTROL_GUIDES = 6


@cache
def sources():
    """Each has a `state`, by which its cells really differ."""
    blood = real("pbmc_4k")
    blood = blood[:, expressed(blood, 0.05)].copy()
    stimulated = kang()
    for rna in (blood, stimulated):
        rna.obs["state"] = rna.obs["cell_type"] == rna.obs["cell_type"].mode()[0]
    papalexi = gs.datasets.papalexi_2021()
    panel = papalexi["rna"].copy()
    panel.obs["state"] = papalexi.obs["bio_rep"] == papalexi.obs["bio_rep"].iloc[0]
    return blood, stimulated, panel


def deal(rng, seed, n_targets):
    """Cells of one source, and cells × guides. One screen in four has three guides to a cell."""
    whole = sources()[seed % 3]
    rna = whole[rng.permutation(whole.n_obs)[:MOST_CELLS]].copy()
    rna.obs = rna.obs[[name for name in ("state", "library_size") if name in rna.obs]]
    shares = np.r_[np.full(n_targets, 0.75 / n_targets), np.full(N_CONTROL_GUIDES, 0.25 / N_CONTROL_GUIDES)]
    if seed % 4 == 3:
        return rna, rng.random((rna.n_obs, len(shares))) < 3 * shares
    return rna, rng.multinomial(1, shares, rna.n_obs) > 0


def with_effects(rng, rna, carried, responds, folds):
    """The screen in which the cells that `responds` marks have their targets' `folds`, which are targets × genes."""
    kept = np.exp((carried[:, : len(folds)] * responds) @ np.log(folds))
    names = [f"T{target}" for target in range(len(folds))] + [NT] * N_CONTROL_GUIDES
    return screen(rng, thinned(rng, rna, kept), carried, names)


def planted(rng, rna, n_targets, acting):
    """Targets × genes. The acting targets lower one gene, five, or a tenth of the expressed ones, to 0.3 to 0.8."""
    genes = expressed(rna, 0.2)
    folds = np.ones((n_targets, rna.n_vars))
    for target in acting:
        n_genes = rng.choice([1, 5, len(genes) // 10])
        folds[target, rng.choice(genes, n_genes, replace=False)] = rng.uniform(0.3, 0.8, n_genes)
    return folds


def fit_all(mdata):
    """The results as targets × genes, with the targets in the order of their numbers."""
    gs.tl.glmeiv(mdata, "all", n_jobs=1)
    matrix = gs.get.effect_matrix(mdata)
    return matrix[[f"T{target}" for target in range(matrix.n_obs)]].layers


def weights(seeds):
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        n_targets = rng.choice([15, 30, 60])
        rna, carried = deal(rng, seed, n_targets)
        folds = planted(rng, rna, n_targets, range(0, n_targets, 3))
        mdata = with_effects(rng, rna, carried, 1, folds)
        start = time.process_time()
        layers = fit_all(mdata)
        fitted = time.process_time()
        matrices = mdata.uns["glmeiv"]["matrices"]
        adjust_matrices(matrices, matrices["is_own_gene"] == 1, 1, "two-sided")
        seconds = {"fit": fitted - start, "adjustment": time.process_time() - fitted}

        p = np.asarray(layers["p_value"])
        ours = np.asarray(layers["adj_p_value"]) < 0.05
        plain = np.zeros_like(ours)
        plain[np.isfinite(p)] = false_discovery_control(p[np.isfinite(p)]) < 0.05
        is_real = folds < 1
        is_lone = is_real & (is_real.sum(axis=1, keepdims=True) == 1)
        without_effects = fit_all(with_effects(rng, rna, carried, 0, folds))
        counts = {
            "true": ours & is_real,
            "plain": plain & is_real,
            "false": ours & ~is_real,
            "lone": ours & is_lone,
            "plain lone": plain & is_lone,
            "null screens": np.any(without_effects["adj_p_value"] < 0.05),
        }
        rows.append({name: np.sum(marks) for name, marks in counts.items()} | seconds)
    total = pd.DataFrame(rows).sum()
    print(f"{total['true']:.0f} true findings, {total['true'] / total['plain']:.3f} times the plain adjustment's.")
    print(f"{total['false'] / (total['true'] + total['false']):.3f} of all findings are false.")
    print(f"Lone effects found: {total['lone']:.0f}, and {total['plain lone']:.0f} by the plain adjustment.")
    print(f"{total['null screens']:.0f} of {len(rows)} screens without effects have a discovery.")
    print(f"The adjustment takes {total['adjustment'] / total['fit']:.3f} of the fit's time.")


#: What the targets do, in turn.
KINDS = ["nothing", "the same in both", "nothing", "the same, and some cells escape", "a little, in one group"]


def grouped_screen(seed):
    """A fitted screen, what each target does, and a set for each: the genes that it lowers, or any twenty."""
    rng = np.random.default_rng(seed)
    n_targets = rng.choice([10, 20, 30])
    rna, carried = deal(rng, seed, n_targets)
    kinds = np.resize(KINDS, n_targets)
    folds = planted(rng, rna, n_targets, np.flatnonzero(np.char.startswith(kinds, "the same")))
    # With one fold change for all of a target's genes, theirs as a set is the same in both groups too.
    folds = np.where(folds < 1, rng.uniform(0.3, 0.8, (n_targets, 1)), 1)
    best = np.argsort(-np.ravel(rna.X.mean(axis=0)))[: rna.n_vars // 4]
    for target in np.flatnonzero(kinds == KINDS[-1]):
        folds[target, rng.choice(best, len(best) // 5, replace=False)] = 0.7
    responds = np.ones((rna.n_obs, n_targets))
    responds[:, kinds == KINDS[3]] = rng.random((rna.n_obs, 1)) < 0.7
    responds[:, kinds == KINDS[-1]] = (rna.obs["state"] == rna.obs["state"].iloc[0]).to_numpy()[:, None]
    mdata = with_effects(rng, rna, carried, responds, folds)
    gs.tl.glmeiv(mdata, "all", groupby="state", n_jobs=1)
    genes = [np.flatnonzero(row < 1) if (row < 1).any() else rng.choice(best, 20, replace=False) for row in folds]
    return mdata, kinds, {f"T{target}": list(rna.var_names[some]) for target, some in enumerate(genes)}


def differences(seeds):
    tables = []
    for seed in seeds:
        mdata, kinds, gene_sets = grouped_screen(seed)
        gs.tl.target_test(mdata, n_jobs=1)
        by_target = gs.get.targets(mdata).drop_duplicates("target").assign(test="target_test")

        gs.tl.phenotypes(mdata, gene_sets, n_jobs=1)
        by_set = gs.get.phenotypes(mdata).drop_duplicates(["target", "phenotype"]).assign(test="phenotypes")
        by_set = by_set[by_set["target"].astype(str) == by_set["phenotype"].astype(str)]
        table = pd.concat([by_target, by_set])[["test", "target", "p_difference"]].dropna()
        tables.append(table.assign(kind=kinds[table["target"].astype(str).str[1:].astype(int)], seed=seed))
    table = pd.concat(tables)
    levels = {f"p < {level}": table["p_difference"] < level for level in (0.05, 0.01, 0.001)}
    by_kind = table.assign(**levels).groupby(["test", "kind"])
    print(by_kind[list(levels)].mean().round(4).assign(n=by_kind.size()).to_string())
    print(table[table["kind"] != KINDS[-1]].nsmallest(10, "p_difference").to_string(index=False))


if __name__ == "__main__":
    logging.getLogger("glmeiv_sc").setLevel(logging.ERROR)
    n_screens, first = (*map(int, sys.argv[2:]), *(100, 1000)[len(sys.argv) - 2 :])
    {"weights": weights, "differences": differences}[sys.argv[1]](range(first, first + n_screens))
