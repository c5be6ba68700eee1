"""Every target against every gene, beside two Wilcoxon tests. Linux only.

Usage: python benchmarks/genome.py FOLDER PEERS_PYTHON [PART ...]
FOLDER keeps the simulated screens (11 GB). The parts are small, batches, growth, agreement, full and backed; each runs
in a process of its own, so that its peak memory is its own. Our times include guide assignment, the depth and the FDR.
"""

import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import ONE_THREAD, peak_memory, timed
from genome_screen import Screen

import glmeiv_sc as gs

logging.disable(logging.WARNING)
FOLDER, PYTHON = Path(sys.argv[1]), sys.argv[2]
FULL = 2000, 8500


def on_disk(n_targets, n_genes, n_batches=48, effects=False):
    path = FOLDER / f"genome-{n_targets}-{n_genes}-{n_batches}{'-effects' * effects}.h5mu"
    if not path.exists():
        screen = Screen(n_targets, n_genes, n_batches, effects=effects)
        screen.write(draft := path.with_name(f"draft-{path.name}"))
        names = np.char.add("G", screen.guide.astype(str))
        np.save(path.with_suffix(".npy"), np.where(screen.guide < n_targets, names, "non-targeting"))
        draft.rename(path)
    return path


def fit(mdata, pairs="all", **options):
    mdata.uns.pop("glmeiv", None)
    gs.tl.glmeiv(mdata, pairs, covariates=["batch"], **options)


def ours(mdata, repeats=1):
    """Core time a pair on one thread, in microseconds."""
    return 1e6 * timed(lambda: fit(mdata, n_jobs=1), repeats)[1] / mdata.uns["glmeiv"]["matrices"]["status"].size


def theirs(name, path, *n_genes):
    command = [PYTHON, "-W", "ignore", Path(__file__).with_name("peer_tests.py"), name, path, path.with_suffix(".npy")]
    done = subprocess.run([*command, *map(str, n_genes)], check=True, env=os.environ | ONE_THREAD, capture_output=True)
    return 1e6 * float(done.stdout.split()[-1])


def small():
    """The two take turns, since a shared machine's speed drifts."""
    for effects in (False, True):
        mdata = gs.io.read(path := on_disk(400, 2000, effects=effects))
        times = np.array([(ours(mdata), theirs("illico", path)) for _ in range(3)])
        print(f"400 × 2,000, effects={effects}: µs a pair, ours and illico's:", times.round(2).tolist(), end="; ")
        print(f"median ratio {np.median(times[:, 0] / times[:, 1]):.2f}")
    print(f"pdex: {theirs('pdex', path):.0f} µs a pair")


def batches():
    screens = {n: gs.io.read(on_disk(400, 2000, n)) for n in (1, 8, 48, 273)}
    times = pd.DataFrame([{n: ours(mdata) for n, mdata in screens.items()} for _ in range(3)])
    print("µs a pair, by the number of batches:", times.median().round(2).to_dict())


def growth():
    screens = {size: gs.io.read(on_disk(*size)) for size in ((200, 850), (2000, 850), (200, 8500))}
    times = pd.DataFrame([[ours(mdata) * np.prod(size) for size, mdata in screens.items()] for _ in range(3)]).median()
    print(f"Ten times the targets costs {times[1] / times[0]:.1f} times, and the genes {times[2] / times[0]:.1f} times")


def agreement():
    """Pairs with an effect, and as many without, against the fit that takes every cell for each gene's own."""
    for n_batches in (48, 273):
        mdata = gs.io.read(on_disk(400, 2000, n_batches, effects=True))
        truth = np.log(Screen(400, 2000, n_batches, effects=True).folds[:400]).ravel()
        fit(mdata)
        table, rng = gs.get.effects(mdata).assign(truth=truth).dropna(subset="z"), np.random.default_rng(0)
        real, null = table[table["truth"] != 0], table[table["truth"] == 0]
        found = table["adj_p_value"] <= 0.05
        print(
            f"{n_batches} batches: coverage {real['truth'].between(real['ci_low'], real['ci_high']).mean():.3f} of "
            f"{len(real):,} effects and {null['truth'].between(null['ci_low'], null['ci_high']).mean():.3f} of nulls; "
            f"p < 0.001 in {(null['p_value'] < 1e-3).mean():.5f}; false share {(table['truth'][found] == 0).mean():.3f}"
        )
        sample = pd.concat([real, null.sample(len(real), random_state=rng)])
        fit(mdata, sample[["gene", "target"]], exact=True, grna_model="pooled", size_factor="robust")
        gap = np.abs(gs.get.effects(mdata)["estimate"].to_numpy() - sample["estimate"]) / sample["std_error"]
        for name, own in (("effects", gap[: len(real)]), ("nulls", gap[len(real) :])):
            print(f"  {name}: {(own < 0.05).mean():.2%} within 0.05 errors of the exact fit; at most {own.max():.3f}")


def full():
    before = theirs("illico", path := on_disk(*FULL))
    mdata = gs.io.read(path)
    with peak_memory() as memory:
        wall = timed(lambda: fit(mdata))[0]
    time = ours(mdata)
    print(f"Full size: {time:.2f} µs a pair, illico {before:.2f}; {wall:.0f} s on all cores; +{memory['added']:.2f} GB")


def backed():
    with peak_memory() as memory:
        wall, core = timed(lambda: fit(gs.io.read(on_disk(*FULL), backed=True)))
    print(f"Full size, backed: {wall:.0f} s wall, {core:.0f} s core; {memory['peak']:.2f} GB in all")


if __name__ == "__main__":
    parts = sys.argv[3:] or ["small", "batches", "growth", "agreement", "full", "backed"]
    for part in parts if len(parts) > 1 else ():
        subprocess.run([sys.executable, *sys.argv[:3], part], check=True)
    if len(parts) == 1:
        fit(Screen(20, 40, 2).mudata())
        globals()[parts[0]]()
