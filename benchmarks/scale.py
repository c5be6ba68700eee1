"""Time and memory on a screen of the paper's size, and how they grow. Linux only.

Usage: python benchmarks/scale.py FOLDER [PART ...]
FOLDER keeps the simulated screen (2.3 GB). The parts are speed, backed, agreement, pairs, cells and design; each runs
in a process of its own, so that its peak memory is its own.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from common import peak_memory, timed, unit_s
from paper_size import simulate

import glmeiv_sc as gs

COVARIATES = ["batch", "p_mito"]


def measure(label, mdata, pairs=None, with_unit=True, **options):
    """Fit, and print the wall time, the core time a pair in S, and the peak memory."""
    pairs = mdata.uns["pairs"] if pairs is None else pairs
    units = [unit_s(mdata, "gene_0", "guide_0", COVARIATES, 8.0)] if with_unit else [np.nan]
    mdata.uns.pop("glmeiv", None)
    with peak_memory() as memory:
        wall, core = timed(lambda: gs.tl.glmeiv(mdata, pairs, covariates=COVARIATES, **options))
    unit = np.mean([*units, unit_s(mdata, "gene_0", "guide_0", COVARIATES, 8.0)]) if with_unit else np.nan
    print(
        f"{label}: {len(pairs):,} pairs, {wall:.1f} s wall, {core:.1f} s core; S = {unit * 1e3:.0f} ms, "
        f"{core / len(pairs) / unit:.4f} S a pair; "
        f"peak {memory['peak']:.2f} GB, {memory['added']:.2f} GB above the input",
        flush=True,
    )
    return wall


def speed(path):
    mdata = gs.io.read(path)
    counts = mdata["rna"].X
    floor = timed(lambda: counts.T @ np.ones(mdata.n_obs, np.float32), 3)[1]
    print(f"One pass over the {counts.nnz:,} gene counts: {floor:.2f} s")
    one, two = np.transpose([[measure(f"{n} thread(s)", mdata, n_jobs=n) for n in (1, 2)] for _ in range(3)])
    table = gs.get.effects(mdata)
    covered = table["truth"].between(table["fold_change_low"], table["fold_change_high"])
    print(
        f"Two threads are {np.median(one / two):.2f} times one (median). Coverage {covered.mean():.4f}.",
        table["status"].value_counts().to_dict(),
    )


def backed(path):
    measure("Backed CSR file", gs.io.read(path, backed=True), with_unit=False)


def agreement(path):
    mdata, tables = gs.io.read(path), []
    pairs = mdata.uns["pairs"].sample(1000, random_state=0)
    for exact in (False, True):
        gs.tl.glmeiv(mdata, pairs, covariates=COVARIATES, exact=exact, grna_model="pooled", size_factor="robust")
        tables.append(gs.get.effects(mdata))
    gap = ((tables[0]["estimate"] - tables[1]["estimate"]).abs() / tables[1]["std_error"])[tables[0]["status"] == "ok"]
    print(f"{len(gap):,} random pairs against exact: {(gap < 0.05).mean():.2%} < 0.05; max {gap.max():.3f}")


def pairs(path):
    mdata = gs.io.read(path)
    for n_targets in (49, 490):
        measure(
            f"All genes × {n_targets} targets",
            mdata,
            gs.pp.trans_pairs(mdata, targets=mdata["grna"].var_names[:n_targets]),
        )


def cells(_):
    for n_cells in (170_645, 1_706_450):
        measure(f"{n_cells:,} cells", simulate(n_cells, n_genes=60, n_targets=238, n_pairs=3324), with_unit=False)


def design(_):
    for n_batches in (2, 49):
        mdata = simulate(n_genes=100, n_targets=365, n_pairs=5540, n_batches=n_batches)
        measure(f"{n_batches + 1} design columns", mdata, with_unit=False)


if __name__ == "__main__":
    screen = Path(sys.argv[1], "paper.h5mu")
    parts = sys.argv[2:] or ["speed", "backed", "agreement", "pairs", "cells", "design"]
    if not screen.exists():
        gs.io.write(simulate(), screen)
    if len(parts) > 1:
        for part in parts:
            subprocess.run([sys.executable, __file__, sys.argv[1], part], check=True)
    else:
        warm = gs.datasets.simulate_screen()
        del warm["rna"].obs["library_size"]
        gs.tl.glmeiv(warm, warm.uns["pairs"])
        globals()[parts[0]](screen)
