"""The far tail of the p-values, and power beside pysceptre, on real screens whose guides are shuffled within batch.

Usage: python benchmarks/tails.py tails [SHUFFLES]
       python benchmarks/tails.py power PEERS_PYTHON [SHUFFLES]
"""

import logging
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import COVARIATES, all_pairs, load
from mudata import MuData
from scipy import sparse

import glmeiv_sc as gs

logging.disable(logging.WARNING)
# The method was developed on the seeds below 100.
FIRST_SEED = 100
PLANTED_PER_GENE, NULL_PER_GENE = 3, 10


def shuffled(mdata, batch, rng):
    order = np.arange(mdata.n_obs)
    for cells in mdata.obs.groupby(batch, observed=True).indices.values():
        order[cells] = rng.permutation(cells)
    grna = mdata["grna"][order].copy()
    grna.obs_names = mdata.obs_names
    screen = MuData({"rna": mdata["rna"].copy(), "grna": grna})
    for name in mdata.obs.columns.intersection(["batch", "p_mito", "bio_rep"]):
        screen.obs[name] = mdata.obs[name]
    return screen


def tails(n_shuffles=40, **options):
    rows = {}
    for name, covariates in COVARIATES.items():
        mdata, tables = load(name), []
        for seed in range(int(n_shuffles)):
            screen = shuffled(mdata, covariates[0], np.random.default_rng(FIRST_SEED + seed))
            gs.tl.glmeiv(screen, all_pairs(screen), covariates=covariates, **options)
            tables.append(gs.get.effects(screen).dropna(subset="z"))
        table = pd.concat(tables)
        rows[name] = {
            "pairs": len(table),
            **{f"p < {level:g}": (table["p_value"] < level).mean() / level for level in (0.05, 1e-2, 1e-3, 1e-4, 1e-5)},
            "coverage": ((table["ci_low"] <= 0) & (table["ci_high"] >= 0)).mean(),
            "screens with a discovery at 0.1": np.mean([(own["adj_p_value"] < 0.1).any() for own in tables]),
        }
    print("Observed over expected:", pd.DataFrame(rows).T.round(3), sep="\n")


def planted(mdata, covariates, rng):
    """A shuffled screen in which some targets lose 10 to 30% of a gene's UMIs, its pairs, and the targets' cells."""
    screen = shuffled(mdata, covariates[0], rng)
    gs.pp.assign_grnas(screen, covariates=covariates)
    calls, targets = screen["grna"].layers["assigned_guides"].tocsc(), screen["grna"].var["target"].to_numpy()
    cells = {name: np.unique(calls[:, targets == name].indices) for name in sorted(set(targets) - {"non-targeting"})}
    names = [name for name, own in cells.items() if len(own) >= 20]
    counts, pairs = screen["rna"].X.toarray().astype(int), []
    for column, gene in enumerate(screen["rna"].var_names):
        for k, name in enumerate(rng.permutation(names)[: PLANTED_PER_GENE + NULL_PER_GENE]):
            kept = rng.uniform(0.7, 0.9) if k < PLANTED_PER_GENE else 1.0
            counts[cells[name], column] = rng.binomial(counts[cells[name], column], kept)
            pairs.append((gene, name, kept < 1))
    screen["rna"].X = sparse.csr_matrix(counts, dtype=np.float32)
    return screen, pd.DataFrame(pairs, columns=["gene", "target", "planted"]), cells


def sceptre(python, screen, pairs, cells, covariates):
    """With our calls, and its usual covariates: the logs of UMIs and of detected features, and ours."""
    rna, grna = screen["rna"], screen["grna"]
    is_low, calls = "library_size" not in grna.obs, grna.layers["assigned_guides"].tocsc()
    # Gasperini's few genes would make a count of detected ones that leaks the effect, and costs power.
    depths = [own.obs.get("library_size", np.ravel(own.X.sum(axis=1))) for own in (rna, grna)]
    technical = [depths[0], rna.X.getnnz(axis=1) if is_low else depths[1]]
    design = pd.get_dummies(screen.obs[covariates], drop_first=True).to_numpy(float)
    options = {"covariate_matrix": np.column_stack([np.ones(screen.n_obs), *np.log1p(technical), design])}
    if is_low:
        alone = np.flatnonzero(calls.getnnz(axis=1) == 1)
        cells = {name: np.intersect1d(own, alone) for name, own in cells.items()}
        controls = np.flatnonzero(grna.var["target"] == "non-targeting")
        options |= {
            "moi": "low",
            "ntc_grna_cells": {str(g): np.intersect1d(calls[:, g].indices, alone) for g in controls},
        }
    options |= {"response_matrix": rna.X.T.toarray(), "gene_ids": list(rna.var_names), "seed": 0, "n_jobs": 2}
    options["grna_target_cells"] = {name: cells[name] for name in set(pairs["target"])}
    with tempfile.TemporaryDirectory() as folder:
        job, output = Path(folder, "job.pickle"), Path(folder, "p.npy")
        job.write_bytes(pickle.dumps((options, list(pairs["gene"]), list(map(str, pairs["target"])))))
        subprocess.run(
            [python, "-W", "ignore", Path(__file__).with_name("peer_tests.py"), "sceptre", job, output], check=True
        )
        return np.load(output)


def power(python, n_shuffles=8):
    """Each method rejects below its own quantile of the null pairs' p-values, so their true type I errors are equal."""
    for name, covariates in COVARIATES.items():
        mdata, tables = load(name), []
        for seed in range(int(n_shuffles)):
            screen, pairs, cells = planted(mdata, covariates, np.random.default_rng(FIRST_SEED + seed))
            gs.tl.glmeiv(screen, pairs, covariates=covariates)
            theirs = sceptre(python, screen, pairs, cells, covariates)
            tables.append(pairs.assign(glmeiv=gs.get.effects(screen)["p_value"], pysceptre=theirs).fillna(1.0))
        table = pd.concat(tables)
        null, real = (table.loc[table["planted"] == mark, ["glmeiv", "pysceptre"]] for mark in (False, True))
        rows = {}
        for level in (0.05, 0.01, 0.001):
            found = real < null.quantile(level)
            rows[level] = {**found.mean(), "error of the gap": (1 * found["glmeiv"] - found["pysceptre"]).sem()}
        print(f"{name}: power on {len(real):,} planted pairs, by the error on {len(null):,} null pairs")
        print(pd.DataFrame(rows).T.round(4), flush=True)


if __name__ == "__main__":
    {"tails": tails, "power": power}[sys.argv[1]](*sys.argv[2:])
