"""Every target against every gene, beside a Wilcoxon test and two models of our own kind. Linux only.

Usage: python benchmarks/genome.py FOLDER PEERS_PYTHON [PART ...]
FOLDER keeps the simulated screens (10 GB). The parts are the functions in `PARTS`; each runs in a process of its own,
so that its peak memory is its own. Our times include guide assignment, the depth and the FDR. Whatever is compared
takes turns, since a shared machine's speed drifts.
"""

import logging
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import ONE_THREAD, peak_memory, timed
from genome_screen import Screen, Transcriptome

import glmeiv_sc as gs

logging.disable(logging.WARNING)
FOLDER, PYTHON = Path(sys.argv[1]), sys.argv[2]
ALL = 33_694


def on_disk(n_targets, n_genes, n_batches=48, effects=False):
    path = FOLDER / f"genome-{n_targets}-{n_genes}-{n_batches}{'-effects' * effects}.h5mu"
    if not path.exists():
        screen = Transcriptome(n_targets) if n_genes == ALL else Screen(n_targets, n_genes, n_batches, effects=effects)
        screen.write(draft := path.with_name(f"draft-{path.name}"))
        names = np.char.add("G", screen.guide.astype(str))
        np.save(path.with_suffix(".npy"), np.where(screen.guide < n_targets, names, "non-targeting"))
        draft.rename(path)
    return path


def fit(mdata, pairs="all", n_jobs=1, **options):
    mdata.uns.pop("glmeiv", None)
    gs.tl.glmeiv(mdata, pairs, covariates=["batch"], n_jobs=n_jobs, **options)


def ours(mdata, **options):
    """Core time on one thread, in seconds."""
    return timed(lambda: fit(mdata, **options))[1]


def theirs(name, path, *n_genes):
    """Core time a pair, in seconds."""
    command = [PYTHON, "-W", "ignore", Path(__file__).with_name("peer_tests.py"), name, path, path.with_suffix(".npy")]
    done = subprocess.run([*command, *map(str, n_genes)], check=True, env=os.environ | ONE_THREAD, capture_output=True)
    return float(done.stdout.split()[-1])


def compare(title, one, other, repeats=3):
    times = np.array([(one(), other()) for _ in range(repeats)])
    print(f"{title}: {np.median(times[:, 0] / times[:, 1]):.3g}, from {times.round(1).tolist()} s", flush=True)


def against_illico(*size, repeats=3):
    mdata = gs.io.read(path := on_disk(*size))
    compare(f"{size} against illico", partial(ours, mdata), lambda: theirs("illico", path) * size[0] * size[1], repeats)


def small():
    against_illico(400, 2000)
    against_illico(200, ALL)


def large():
    against_illico(1000, ALL, repeats=1)


def models():
    """They get as many of the genes as they can finish."""
    mdata = gs.io.read(path := on_disk(400, 2000))
    for name, n_genes in (("crispyx", 200), ("pysceptre", 200)):
        compare(f"{name} against us", lambda: theirs(name, path, n_genes) * 800_000, partial(ours, mdata), 1)  # noqa: B023


def batches():
    many, few = (gs.io.read(on_disk(400, 200, n)) for n in (2000, 200))
    compare("2,000 batches against 200", partial(ours, many), partial(ours, few))


def groups():
    for size in ((400, 2000), (200, ALL)):
        mdata = gs.io.read(on_disk(*size))
        mdata.obs["group"] = np.random.default_rng(0).integers(8, size=mdata.n_obs)
        compare(f"{size}, eight groups against none", partial(ours, mdata, groupby="group"), partial(ours, mdata))


def tools():
    fit(mdata := gs.io.read(on_disk(200, ALL)))
    for name, tool in {
        "calibration_check": partial(gs.tl.calibration_check, mdata, n_jobs=1),
        "responders": partial(gs.tl.responders, mdata, covariates=["batch"], n_jobs=1),
        "report": partial(gs.report.write, mdata, FOLDER / "report.html"),
    }.items():
        compare(f"{name} against the fit", lambda: timed(tool)[1], partial(ours, mdata))  # noqa: B023
        mdata.uns.pop(name, None)


def findings():
    for size in ((400, 2000, 48, True), (200, ALL), (2000, 4000)):
        mdata, rng = gs.io.read(on_disk(*size)), np.random.default_rng(0)
        sets = {f"set {k}": rng.choice(mdata["rna"].var_names, 150) for k in range(50)}
        tools = {
            name: partial(getattr(gs.tl, name), mdata, n_jobs=1)
            for name in ("target_test", "target_similarity", "power")
        }
        tools |= {
            "shrink": partial(gs.tl.shrink, mdata),
            "phenotypes": partial(gs.tl.phenotypes, mdata, sets, n_jobs=1),
        }
        times = np.median(
            [[ours(mdata), *(timed(tool)[1] for tool in tools.values())] for _ in range(3)],
            axis=0,
        )
        print(
            f"{size}, against the fit's {times[0]:.1f} s:",
            dict(zip(tools, (times[1:] / times[0]).round(2).tolist(), strict=True)),
        )


def threads():
    mdata = gs.io.read(on_disk(200, ALL))
    one, two = (lambda n=n: timed(lambda: fit(mdata, n_jobs=n))[0] for n in (1, 2))
    compare("One thread's wall time against two's", one, two, 5)


def shards(n_shards=4):
    def run(*parts):
        """Core time of the commands, from starting Python to writing the result."""
        before, command = sum(os.times()[2:4]), [sys.executable, "-m", "glmeiv_sc", "fit", on_disk(1000, ALL)]
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            for part in parts:
                flags = ["--pairs", "all", "--covariates", "batch", "-q", "-j", "1", "--shard", part]
                subprocess.run([*command, *flags, "-o", Path(folder, f"{part[0]}.h5")], check=True, capture_output=True)
        return sum(os.times()[2:4]) - before

    parts = [f"{k + 1}/{n_shards}" for k in range(n_shards)]
    compare(f"{n_shards} shards against one run", partial(run, *parts), partial(run, "1/1"), 1)


def backed():
    path = on_disk(2000, ALL)
    with peak_memory() as memory:
        core = ours(gs.io.read(path, backed=True))
    print(f"2,000 targets from a backed file: {memory['peak']:.2f} GB in all")
    compare("Its time against that in memory", lambda: core, lambda: ours(gs.io.read(path)), 1)


def agreement():
    """Against the fit that takes every cell, at every step, for each gene's own."""
    for size in ((200, ALL), (400, 2000, 48, True), (400, 2000, 273, True)):
        mdata, found = gs.io.read(on_disk(*size)), []
        for options in ({}, {"exact": True, "grna_model": "pooled", "size_factor": "robust", "min_cells": 10}):
            fit(mdata, n_jobs=None, **options)
            found.append(gs.get.effect_matrix(mdata))
        gap = np.abs(found[0].X - found[1].X) / found[1].layers["std_error"]
        gap = gap[np.isfinite(found[0].X) | np.isfinite(found[1].X)]
        print(f"{size}: {(gap < 0.05).mean():.3%} of {len(gap):,} pairs within 0.05 errors; at most {gap.max():.3f}")


PARTS = [small, large, models, batches, groups, tools, findings, threads, shards, backed, agreement]

if __name__ == "__main__":
    parts = sys.argv[3:] or [part.__name__ for part in PARTS]
    for part in parts if len(parts) > 1 else ():
        subprocess.run([sys.executable, *sys.argv[:3], part], check=True)
    if len(parts) == 1:
        fit(Screen(20, 40, 2).mudata())
        globals()[parts[0]]()
