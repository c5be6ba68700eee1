"""Each pair's promised power, against the share of knock-downs that are then found in Gasperini's real counts.

Usage: python benchmarks/pair_power.py [--seeds N] [--first-seed K] [--peers PEERS_PYTHON]
"""

import argparse
import logging
import os
import pickle
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import COVARIATES, ONE_THREAD, load, timed
from scipy import sparse

import glmeiv_sc as gs

logging.disable(logging.WARNING)
FOLD_CHANGES = (0.9, 0.85, 0.8, 0.75, 0.5)
#: The method was developed on the seeds below 100.
FIRST_SEED = 100
ALPHA, FDR = 0.001, 0.1
#: So few of a gene's targets cut it in one screen that its other cells stay as they were.
PLANTED_PER_GENE = 4
ON_ONE_THREAD = {"n_jobs": 1, "progress": False}
KEYS = ["gene", "target", "fold_change"]


def fit(mdata):
    gs.tl.glmeiv(mdata, "all", covariates=COVARIATES["gasperini"], **ON_ONE_THREAD)


def promise(mdata, **threshold):
    gs.tl.power(mdata, pairs="all", fold_change=FOLD_CHANGES, **threshold, **ON_ONE_THREAD)


def called_cells(mdata):
    """The cells of each targeting guide and of each target, and the table of guides."""
    called = mdata.copy()
    gs.pp.assign_grnas(called, covariates=COVARIATES["gasperini"])
    calls, targets = called["grna"].layers["assigned_guides"].tocsc(), called["grna"].var["target"].astype(str)
    guides = pd.DataFrame({"grna_id": targets.index, "grna_target": targets.to_numpy(), "num_cells": calls.getnnz(0)})
    guides = guides[guides["grna_target"] != "non-targeting"]
    columns = guides.groupby("grna_target").groups
    return {name: np.unique(calls[:, its_columns].indices) for name, its_columns in columns.items()}, guides


def planted(mdata, cells, rng):
    """A copy in which each UMI of some pairs' cells stays with the chance `fold_change`, and those pairs."""
    screen, counts, pairs = mdata.copy(), mdata["rna"].X.toarray(order="F").astype(int), []
    for column, gene in enumerate(mdata["rna"].var_names):
        for target in rng.choice(list(cells), PLANTED_PER_GENE, replace=False):
            fold_change = rng.choice(FOLD_CHANGES)
            counts[cells[target], column] = rng.binomial(counts[cells[target], column], fold_change)
            pairs.append((gene, str(target), fold_change))
    screen["rna"].X = sparse.csr_matrix(counts, dtype=np.float32)
    return screen, pd.DataFrame(pairs, columns=KEYS)


def design_of(mdata):
    """pysceptre's covariates: ours, and the logs of both library sizes."""
    depths = [mdata[name].obs["library_size"] for name in ("rna", "grna")]
    ours = pd.get_dummies(mdata.obs[COVARIATES["gasperini"]], drop_first=True).to_numpy(float)
    return np.column_stack([np.ones(mdata.n_obs), *np.log1p(depths), ours])


def sceptre_promises(python, mdata, cells, guides, pairs):
    """Its closed form, on the untouched screen, with its means for each pair and guides that all cut alike."""
    screen = {
        "response_matrix": mdata["rna"].X.T.toarray(),
        "gene_ids": list(mdata["rna"].var_names),
        "covariate_matrix": design_of(mdata),
        "grna_target_cells": cells,
    }
    job = screen, list(pairs["gene"]), list(pairs["target"]), guides.to_dict("list"), FOLD_CHANGES, ALPHA / 2
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "job.pickle"), Path(folder, "powers.npy")
        source.write_bytes(pickle.dumps(job))
        command = [python, "-W", "ignore", Path(__file__).with_name("peer_tests.py"), "sceptre_power", source, output]
        seconds = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD).stdout
        powers = np.load(output)
    print(f"pysceptre's power for all pairs, with the genes' fits that it needs: {float(seconds):.1f} s")
    parts = [pairs.assign(fold_change=fold, pysceptre=own) for fold, own in zip(FOLD_CHANGES, powers, strict=True)]
    return pd.concat(parts)


def show(title, promised, found):
    """Fifths of the scale of power, and fifths of the pairs."""
    table = pd.DataFrame({"promised": promised, "found": found}).dropna().astype(float)
    for kind, fifths in (
        ("of the scale", np.minimum(table["promised"] // 0.2, 4)),
        ("of the pairs", pd.qcut(table["promised"].rank(method="first"), 5, labels=False)),
    ):
        by_fifth = table.groupby(fifths.to_numpy(int))
        means = by_fifth.mean()
        gap = (means["promised"] - means["found"]).abs().max()
        print(f"\n{title}, by fifths {kind}: the largest gap is {gap:.3f}")
        print(means.assign(pairs=by_fifth.size()).round(3).T.to_string(header=False), flush=True)


def main(seeds, first_seed, peers):
    mdata = load("gasperini")
    cells, guides = called_cells(mdata)
    fit(mdata)
    promise(mdata, fdr=FDR)
    _, of_fit = timed(lambda: fit(mdata), 3)
    _, of_power = timed(lambda: promise(mdata, fdr=FDR), 3)
    print(f"Core time for all pairs: power {of_power:.2f} s, the fit {of_fit:.2f} s, ratio {of_power / of_fit:.2f}")

    promise(mdata, alpha=ALPHA)
    effects = gs.get.effects(mdata)
    # A pair with a plain effect of its own would end with more than the planted one.
    promised = gs.get.power(mdata).merge(effects.loc[effects["adj_p_value"] > 0.001, ["gene", "target"]])
    if peers:
        promised = promised.merge(sceptre_promises(peers, mdata, cells, guides, effects[["gene", "target"]]))

    tables = []
    for seed in range(first_seed, first_seed + seeds):
        screen, pairs = planted(mdata, cells, np.random.default_rng(seed))
        fit(screen)
        promise(screen, fdr=FDR)
        afterwards = gs.get.power(screen)[[*KEYS, "power"]].rename(columns={"power": "at_fdr"})
        table = pairs.merge(promised).merge(afterwards)
        table = table.merge(gs.get.effects(screen)[["gene", "target", "p_value", "adj_p_value"]])
        tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    show(f"Promised on the untouched screen, at p < {ALPHA}", table["power"], table["p_value"] < ALPHA)
    show(f"Stated on the planted screen, at an FDR of {FDR}", table["at_fdr"], table["adj_p_value"] <= FDR)
    if peers:
        show("pysceptre's promise, against what our test finds", table["pysceptre"], table["p_value"] < ALPHA)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--peers")
    main(**vars(parser.parse_args()))
