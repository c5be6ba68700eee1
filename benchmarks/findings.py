"""The tools that follow a fit, on real cells dealt to made-up guides.

python benchmarks/findings.py [levels] [energy] [impact] [phenotypes] [shrink] [similarity] [power] [--seeds N]
"""

import logging
import sys
import time

import numpy as np
import pandas as pd
from common import load
from dealt import NT, expressed, kang, real, screen, thinned
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_limits

import glmeiv_sc as gs

logging.getLogger("glmeiv_sc").setLevel("ERROR")
TYPES = {"covariates": ["cell_type"]}


def deal(rng, rna, n_cells, control_share=0.3):
    """Each cell's guide. The last four are controls."""
    k = round(rna.n_obs * (1 - control_share) / n_cells)
    return rng.choice(k + 4, rna.n_obs, p=[(1 - control_share) / k] * k + [control_share / 4] * 4), k


def low_moi(rng, rna, guide, k, changes=None):
    """`changes` maps a target's number to genes and their fold changes."""
    if changes:
        kept = np.ones((k + 4, rna.n_vars), np.float32)
        for target, (genes, fold) in changes.items():
            kept[target, genes] = fold
        rna = thinned(rng, rna, kept[guide])
    return screen(rng, rna.copy(), np.eye(k + 4, dtype=bool)[guide], [f"T{j}" for j in range(k)] + [NT] * 4)


def high_moi(rng, rna, k=100):
    depth = np.ravel(rna.X.sum(axis=1))
    carried = rng.random((rna.n_obs, k + 4)) < 0.04 * np.sqrt(depth / depth.mean())[:, None]
    return screen(rng, rna.copy(), carried, [f"T{j}" for j in range(k)] + [NT] * 4)


def null_screens(n_seeds):
    blood, stimulated, papalexi = real("pbmc_4k"), kang(), load("papalexi")["rna"]
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        yield "Blood, 20 cells a target", low_moi(rng, blood, *deal(rng, blood, 20)), {}
        yield "Blood, high MOI", high_moi(rng, blood), TYPES
        yield "Stimulated, 15 cells a target", low_moi(rng, stimulated, *deal(rng, stimulated, 15)), {}
        yield "Stimulated, 3% controls", low_moi(rng, stimulated, *deal(rng, stimulated, 80, 0.03)), TYPES
        yield "Papalexi, 50 cells a target", low_moi(rng, papalexi, *deal(rng, papalexi, 50)), {}


def over_chance(found):
    rows = {name: np.concatenate(own) for name, own in found.items()}
    rows = {name: p[np.isfinite(p)] for name, p in (rows | {"All": np.concatenate([*rows.values()])}).items()}
    table = {
        name: {"tests": len(p)} | {a: np.mean(p < a) / a for a in (0.05, 0.01, 1e-3)} | {"least": p.min()}
        for name, p in rows.items()
    }
    print(pd.DataFrame(table).T.to_string(float_format="{:.3g}".format))


def levels(n_seeds):
    found, n_sure = {}, 0
    for name, mdata, options in null_screens(n_seeds):
        gs.tl.glmeiv(mdata, "all", **options)
        gs.tl.target_test(mdata)
        gs.tl.shrink(mdata)
        found.setdefault(name, []).append(gs.get.targets(mdata)["impact_p_value"])
        n_sure += np.sum(gs.get.effect_matrix(mdata).layers["lfsr"] < 0.05)
    over_chance(found)
    print(f"{n_sure} pairs in {5 * n_seeds} screens have a false sign rate below 0.05")


def energy_test(rng, rna, guide, k, covariate=None, n_draws=999):
    """On 30 principal components of the log-normalised counts, with the true labels. Gives each target's p-value."""
    counts = sparse.csr_matrix(rna.X)[:, np.argsort(-np.ravel((rna.X > 0).sum(axis=0)))[:2000]].toarray()
    values = np.log1p(counts * (1e4 / np.ravel(rna.X.sum(axis=1)))[:, None])
    if covariate:
        values -= (
            pd.DataFrame(values).groupby(rna.obs[covariate].to_numpy(), observed=True).transform("mean").to_numpy()
        )
    points = PCA(30, random_state=0).fit_transform(values)
    controls, p = np.flatnonzero(guide >= k)[:2000], []
    among = cdist(points[controls], points[controls]).astype("f4")
    for own in (np.flatnonzero(guide == target) for target in range(k)):
        across = cdist(points[own], points[np.r_[own, controls]]).astype("f4")
        apart, n, m = np.block([[across], [across[:, len(own) :].T, among]]), len(own), len(controls)
        sums, scores = apart.sum(axis=1), []
        for cells in [np.arange(n), *(rng.choice(n + m, n, replace=False) for _ in range(n_draws))]:
            within, total = apart[np.ix_(cells, cells)].sum(), sums[cells].sum()
            rest = sums.sum() - 2 * total + within
            scores.append(2 * (total - within) / (n * m) - within / (n * (n - 1)) - rest / (m * (m - 1)))
        p.append(np.mean(np.array(scores) >= scores[0]))
    return np.array(p)


def _planted(rng, kind):
    """A screen in which every other target acts, its cells' guides, and its covariate."""
    if kind == "Papalexi's own targets, 30 cells each":
        mdata = load("papalexi")
        gs.pp.assign_grnas(mdata)
        label = mdata["grna"].obs["assigned_target"].to_numpy(str)
        names, controls = sorted(set(label) - {NT, "none", "multiple"}), rng.permutation(np.flatnonzero(label == NT))
        cells = [
            own
            for k, name in enumerate(names)
            for own in (rng.permutation(np.flatnonzero(label == name))[:30], controls[30 * k :][:30])
        ]
        cells.append(controls[30 * len(names) :])
        guide = np.repeat(np.arange(len(cells)), [*map(len, cells)])
        rna = mdata["rna"][np.concatenate(cells), ~mdata["rna"].var_names.isin(names)].copy()
        rna.obs["replicate"] = mdata.obs["bio_rep"][rna.obs_names]
        return low_moi(rng, rna, guide, len(cells) - 1), guide, len(cells) - 1, "replicate"
    rna = kang()
    (guide, k), genes, names = deal(rng, rna, 60), expressed(rna, 0.2), rna.var_names
    if kind == "A cell type is twice as common":
        is_kept = (
            (guide % 2 == 1)
            | (guide >= k)
            | (rna.obs["cell_type"] == rna.obs["cell_type"].mode()[0])
            | (rng.random(len(guide)) < 0.5)
        )
        return low_moi(rng, rna[is_kept], guide[is_kept], k), guide[is_kept], k, None
    change = {
        "100 genes fall to 0.75": lambda: (rng.choice(genes, 100, replace=False), 0.75),
        "3 genes fall to 0.3": lambda: (rng.choice(genes, 3, replace=False), 0.3),
        "12 interferon genes fall to 0.3": lambda: (names.str.match(r"IFI|ISG|OAS|MX\d"), 0.3),
    }[kind]
    return low_moi(rng, rna, guide, k, {target: change() for target in range(0, k, 2)}), guide, k, "cell_type"


def energy(n_seeds):
    kinds = ["100 genes fall to 0.75", "3 genes fall to 0.3", "12 interferon genes fall to 0.3"]
    for kind in [*kinds, "A cell type is twice as common", "Papalexi's own targets, 30 cells each"]:
        found, times = [], np.zeros(2)
        for rng in map(np.random.default_rng, range(n_seeds * (5 if "Papalexi" in kind else 1))):
            mdata, guide, k, covariate = _planted(rng, kind)
            gs.tl.glmeiv(mdata, "all", covariates=covariate)
            with threadpool_limits(1):
                start = time.process_time()
                gs.tl.target_test(mdata, n_jobs=1)
                middle, theirs = time.process_time(), energy_test(rng, mdata["rna"], guide, k, covariate)
                times += middle - start, time.process_time() - middle
            ours = gs.get.targets(mdata).set_index("target")["impact_p_value"][[f"T{j}" for j in range(k)]]
            found.append([ours, theirs, np.arange(k) % 2 == 0])
        *methods, acts = np.concatenate(found, axis=1)
        shares = [np.mean(p[acts > 0] <= np.nanquantile(p[acts == 0], 0.05)) for p in methods]
        ratio = times[1] / times[0]
        print(f"{kind}: found {shares[0]:.2f}; the energy test {shares[1]:.2f}, in {ratio:.0f} times as long")


def impact(n_seeds):
    genes = expressed(rna := kang(), 0.2)
    for n_cells in (30, 100, 600):
        found = []
        for rng in map(np.random.default_rng, range(n_seeds * (1 + n_cells // 200))):
            guide, k = deal(rng, rna, n_cells)
            changes = {target: (rng.choice(genes, 60, replace=False), 0.5) for target in range(0, k, 5)}
            gs.tl.glmeiv(mdata := low_moi(rng, rna, guide, k, changes), "all", **TYPES)
            gs.tl.target_test(mdata)
            sizes = gs.get.effects(mdata, target="T1")["nb_size"].fillna(0).to_numpy()
            with np.errstate(divide="ignore"):
                weights = (1 / np.ravel(rna.X.mean(axis=0)) + 1 / sizes).clip(1) ** -2
            truth = pd.Series(
                {f"T{j}": weights[own].sum() / weights.sum() * np.log(0.5) ** 2 for j, (own, _) in changes.items()}
            )
            found.append(gs.get.targets(mdata).set_index("target").assign(truth=truth))
        table = pd.concat(found).fillna({"truth": 0})
        print(
            n_cells,
            "cells:",
            table.groupby(table["truth"] > 0)[["impact", "truth"]].mean().round(4).to_numpy().tolist(),
        )


def phenotypes(n_seeds):
    found, covered = {}, {}
    for name, mdata, options in null_screens(n_seeds):
        rna, rng = mdata["rna"], np.random.default_rng(0)
        sets = {
            own: rna.var_names[rna.var_names.str.match(own)] for own in ("RP[LS]", "HLA-", "IFI", "S100A", "CCL", "PSM")
        }
        sets = {k: own for k, own in sets.items() if len(own)} | {
            f"set {k}": rng.choice(rna.var_names, 20) for k in range(10)
        }
        best = rna.X[:, np.argsort(-np.ravel(rna.X.sum(axis=0)))[:250]].toarray()
        mdata.obsm["X_pca"] = PCA(10, random_state=0).fit_transform(
            np.log1p(1e3 * best / best.sum(axis=1, keepdims=True).clip(1))
        )
        kinds = {"sets": (sets, options), "components": ("X_pca", options)}
        for kind, (what, own) in (kinds | ({"types": ("cell_type", {})} if "cell_type" in rna.obs else {})).items():
            gs.tl.phenotypes(mdata, what, **own)
            table = gs.get.phenotypes(mdata).dropna(subset="z")
            found.setdefault(f"{kind}: {name}", []).append(table["p_value"])
            covered.setdefault(kind, []).extend((table["ci_low"] < 0) & (table["ci_high"] > 0))
    over_chance(dict(sorted(found.items())))
    print("Coverage:", {kind: round(float(np.mean(own)), 3) for kind, own in covered.items()})


def shrink(n_seeds):
    for name, rna in (("Blood", real("pbmc_4k")), ("Stimulated", kang())):
        rows, genes = [], expressed(rna, 0.05)
        for rng in map(np.random.default_rng, range(n_seeds)):
            guide, k = deal(rng, rna, 100)
            changes = {j: (rng.choice(genes, 150, replace=False), rng.uniform(0.1, 0.9, 150)) for j in range(4)}
            gs.tl.glmeiv(mdata := low_moi(rng, rna, guide, k, changes), "all", **TYPES)
            gs.tl.shrink(mdata)
            matrix, truth = gs.get.effect_matrix(mdata)[[f"T{j}" for j in range(k)]], np.zeros((k, rna.n_vars))
            for j, (own, fold) in changes.items():
                truth[j, own] = np.log(fold)
            plain, shrunk, lfsr, truth = (
                np.asarray(own)[np.isfinite(matrix.X)]
                for own in (matrix.X, *map(matrix.layers.get, ("shrunk_estimate", "lfsr")), truth)
            )
            row = {
                f"real in top 100, {kind}": np.mean(truth[np.argsort(-abs(own))[:100]] != 0)
                for kind, own in (("plain", plain), ("shrunk", shrunk))
            }
            rows.append(
                row
                | {
                    "sure": np.sum(lfsr < 0.05),
                    "wrong": np.mean((shrunk * truth <= 0)[lfsr < 0.05]),
                    "promised": lfsr[lfsr < 0.05].mean(),
                }
            )
        print(name, pd.DataFrame(rows).mean().round(3).to_dict())


def similarity(n_seeds):
    rna, rows = kang(), []
    for rng in map(np.random.default_rng, range(n_seeds)):
        (guide, k), genes = deal(rng, rna, 300, 0.04), rng.choice(expressed(rna, 0.2), 40, replace=False)
        gs.tl.glmeiv(mdata := low_moi(rng, rna, guide, k, dict.fromkeys([0, 1], (genes, 0.5))), "all", **TYPES)
        gs.tl.target_similarity(mdata)
        for kind, table in (("ours", gs.get.target_similarity(mdata)), ("plain", gs.get.profiles(mdata).T.corr())):
            rest = table.drop(index=["T0", "T1"], columns=["T0", "T1"]).to_numpy()[np.triu_indices(k - 2, 1)]
            rows.append(
                {"kind": kind, "alike": table.loc["T0", "T1"], "unrelated": rest.mean(), "their sd": rest.std()}
            )
    print(pd.DataFrame(rows).groupby("kind").mean().round(2))


def power(n_seeds):
    rows, reached = [], []
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        for rna, n_cells, fold, alpha, share in (
            (kang(), 100, 0.6, 1e-3, 0.3),
            (kang(), 30, 0.2, 0.05, 0.3),
            (kang(), 200, 0.5, 1e-4, 0.02),
            (real("pbmc_4k"), 50, 0.4, 0.01, 0.3),
        ):
            (guide, k), genes = deal(rng, rna, n_cells, share), expressed(rna, 0.05)
            pilot = low_moi(rng, rna, guide, k)
            gs.tl.power(pilot, fold_change=fold, n_cells=n_cells, alpha=alpha, **TYPES)
            chosen = {j: rng.choice(genes, 15, replace=False) for j in range(k)}
            pairs = [(rna.var_names[gene], f"T{j}") for j, own in chosen.items() for gene in own]
            gs.tl.glmeiv(
                mdata := low_moi(rng, rna, guide, k, {j: (own, fold) for j, own in chosen.items()}), pairs, **TYPES
            )
            table = gs.get.effects(mdata)
            promised = gs.get.power(pilot).set_index("gene")["power"][table["gene"]].to_numpy()
            rows.append(
                pd.DataFrame(
                    {
                        "plan": f"{n_cells} cells, {fold}, {alpha}",
                        "promised": promised,
                        "found": table["p_value"] < alpha,
                    }
                )
            )
            gs.tl.glmeiv(pilot, pairs, **TYPES)
            least = gs.get.effects(pilot)["min_detectable_effect"].fillna(np.inf).to_numpy().reshape(k, -1)
            changes = {j: (own, np.exp(-least[j])) for j, own in chosen.items()}
            gs.tl.glmeiv(mdata := low_moi(rng, rna, guide, k, changes), pairs, **TYPES)
            reached.append((gs.get.effects(mdata)["p_value"] < 0.05)[np.isfinite(least).ravel()].mean())
    table = pd.concat(rows)
    print(
        table.groupby(["plan", pd.cut(table["promised"], [-1, 0.3, 0.7, 1]).to_numpy()], observed=True).mean().round(2)
    )
    print("Smallest detectable effects that reach p < 0.05:", np.reshape(reached, (n_seeds, -1)).mean(axis=0).round(3))


if __name__ == "__main__":
    words = sys.argv[1:]
    seeds = int(words[words.index("--seeds") + 1]) if "--seeds" in words else 3
    parts = [levels, energy, impact, phenotypes, shrink, similarity, power]
    for part in [own for own in parts if own.__name__ in words] or parts:
        part(seeds)
