"""Doubles, replicates and guides on real cells of five donors, with planted effects.

Usage: python benchmarks/designs.py PEERS_PYTHON [interactions] [replicates] [agreement]
"""

import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ONE_THREAD, timed
from dealt import NT, expressed, kang, screen, thinned

import glmeiv_sc as gs

logging.disable(logging.WARNING)
PYTHON, ONE = sys.argv[1], {"covariates": ["cell_type"], "n_jobs": 1}


def covers(table):
    return ((table["ci_low"] <= table["truth"]) & (table["truth"] <= table["ci_high"])).mean()


def interactions(n_screens=4):
    """Each of six targets cuts 40 genes. A double also cuts 20 genes further, and misses the effect on 10."""
    for moi in ("low", "high"):
        tables = []
        for rng in map(np.random.default_rng, range(n_screens)):
            rna, doubles = kang(), [(0, 1), (2, 3), (4, 5), (0, 2)]
            n, genes = rna.n_obs, expressed(rna, 0.5)
            kinds = [(6, 7)] * 4 + [(k, 6) for k in range(6)] + doubles
            carried = np.eye(8, dtype=bool)[np.array(kinds)[rng.integers(len(kinds), size=n)]].any(axis=1)
            carried = carried if moi == "low" else rng.random((n, 40)) < 0.15
            kept, singles, truth = np.ones(rna.shape), np.ones((6, rna.n_vars)), np.zeros((4, rna.n_vars))
            for k in range(6):
                singles[k, rng.choice(genes, 40, replace=False)] = rng.uniform(0.4, 0.8, 40)
                kept[carried[:, k]] *= singles[k]
            for own, (a, b) in zip(truth, doubles[: 4 if moi == "low" else 3], strict=False):
                own[rng.choice(genes, 20, replace=False)] = np.log(rng.uniform(0.4, 0.8, 20))
                missed = np.flatnonzero(singles[a] < 1)[:10]
                own[missed] = -np.log(singles[a, missed])
                kept[carried[:, a] & carried[:, b]] *= np.exp(own)
            names = [f"T{k}" for k in range(carried.shape[1] - 2)] + [NT] * 2
            mdata, n_pairs = screen(rng, thinned(rng, rna, kept.clip(max=1)), carried, names), 4 if moi == "low" else 3
            gs.tl.interactions(mdata, [(f"T{a}", f"T{b}") for a, b in doubles[:n_pairs]], **ONE)
            mean = np.tile(np.ravel(rna.X.mean(axis=0)), n_pairs)
            tables.append(gs.get.interactions(mdata).assign(truth=truth[:n_pairs].ravel(), mean=mean))
        table = pd.concat(tables).dropna(subset="z")
        null, real = table.query("truth == 0"), table.query("truth != 0")
        print(
            f"{moi} MOI: p < 0.05 in {(null['p_value'] < 0.05).mean():.3f} of {len(null):,} null interactions "
            f"({(null.query('mean > 0.2')['p_value'] < 0.05).mean():.3f} in genes above 0.2 UMIs), p < 0.001 in "
            f"{(null['p_value'] < 0.001).mean():.4f}; {covers(real):.3f} of {len(real):,} planted ones covered"
        )


def donor_screen(rng, n_donors, spread):
    """Twelve targets cut 60 genes each. With a `spread`, those and 60 null genes differ between donors."""
    rna = kang()
    rna = rna[rna.obs["donor"].isin(rna.obs["donor"].value_counts().index[:n_donors])].copy()
    donor, guide = pd.factorize(rna.obs["donor"])[0], rng.integers(16, size=rna.n_obs)
    truth, own = np.zeros((16, rna.n_vars)), np.zeros((n_donors, 16, rna.n_vars))
    for k in range(12):
        genes = rng.choice(expressed(rna, 0.2), 120, replace=False)
        truth[k, genes[:60]], own[:, k, genes] = (
            np.log(rng.uniform(0.3, 0.8, 60)),
            rng.normal(0, spread, (n_donors, 120)),
        )
    # Thinning cannot add UMIs, so with a spread all cells lose some.
    kept = np.exp(truth[guide] + own[donor, guide] - 2.5 * spread).clip(max=1)
    names = [f"T{k}" for k in range(12)] + [NT] * 4
    mdata = screen(rng, thinned(rng, rna, kept), np.eye(16, dtype=bool)[guide], names)
    return mdata, truth[:12].ravel(), np.tile(np.ravel(rna.X.mean(axis=0)), 12)


def pydeseq2(mdata):
    with tempfile.TemporaryDirectory() as folder:
        gs.get.pseudobulk(mdata, by="donor").write_h5ad(path := Path(folder, "sums.h5ad"))
        command = [PYTHON, "-W", "ignore", Path(__file__).with_name("peer_tests.py"), "pydeseq2", path]
        done = subprocess.run(command, check=True, env=os.environ | ONE_THREAD, capture_output=True)
        return np.load(path.with_suffix(".npy")).ravel(), float(done.stdout.split()[-1])


def power(p, is_real, error):
    p = np.nan_to_num(np.asarray(p), nan=1.0)
    return (p[is_real] < np.quantile(p[~is_real], error)).mean()


def replicates(n_screens=2):
    for n_donors in (2, 3, 5):
        for spread in (0, 0.2):
            tables, times = [], []
            for rng in map(np.random.default_rng, range(n_screens)):
                mdata, truth, mean = donor_screen(rng, n_donors, spread)
                ours = timed(lambda m=mdata: gs.tl.glmeiv(m, "all", replicate="donor", **ONE), 2)[1]
                theirs, seconds = pydeseq2(mdata) if n_donors == 3 else (np.nan, np.nan)
                tables.append(gs.get.effects(mdata).assign(truth=truth, mean=mean, theirs=theirs))
                times.append(ours / seconds)
            table = pd.concat(tables).dropna(subset="z")
            null, is_real = table.query("truth == 0"), (table["truth"] != 0).to_numpy()
            print(
                f"{n_donors} donors, spread {spread}: p < 0.05 in {(null['p_value'] < 0.05).mean():.3f} of "
                f"{len(null):,} null pairs ({(null.query('mean > 0.2')['p_value'] < 0.05).mean():.3f} in genes "
                f"above 0.2 UMIs); {covers(table[is_real]):.3f} of planted effects covered"
            )
            for error in (0.01, 0.001) if n_donors == 3 else ():
                found = [power(table[name], is_real, error) for name in ("p_value", "theirs")]
                print(f"  error {error}: we find {found[0]:.3f}, PyDESeq2 {found[1]:.3f}; time {np.median(times):.3f}")


def agreement():
    """Three guides to a target. The first guide of four targets has 30 off-target genes."""
    rng, rna = np.random.default_rng(0), kang()
    guide, kept, off = rng.integers(48, size=rna.n_obs), np.ones((48, rna.n_vars)), set()
    for k in range(12):
        genes = rng.choice(expressed(rna, 0.5), 60, replace=False)
        kept[3 * k : 3 * k + 3, genes[:30]], kept[3 * k, genes[30:]] = 0.5, 0.2 if k < 4 else 1
        off |= {(gene, f"T{k}") for gene in rna.var_names[genes[30:]] if k < 4}
    names = [f"T{k // 3}" for k in range(36)] + [NT] * 12
    mdata = screen(rng, thinned(rng, rna, kept[guide]), np.eye(48, dtype=bool)[guide], names)
    times = [
        timed(tool, 3)[1]
        for tool in (lambda: gs.tl.glmeiv(mdata, "all", **ONE), lambda: gs.tl.guide_agreement(mdata, n_jobs=1))
    ]
    table = gs.get.guide_agreement(mdata)
    table["off_target"] = [pair in off for pair in zip(table["gene"], table["target"], strict=True)]
    print(
        table.assign(rests=table["rests_on"].notna())
        .groupby("off_target")[["rests", "guides_differ"]]
        .agg(["mean", "size"])
    )
    print(f"tl.guide_agreement takes {times[1] / times[0]:.2f} of the fit's time")


if __name__ == "__main__":
    for part in sys.argv[2:] or ("interactions", "replicates", "agreement"):
        globals()[part]()
