"""Every target against every gene, beside a Wilcoxon test, a linear model and two of our own kind. Linux only.

Usage: python benchmarks/genome.py FOLDER PEERS_PYTHON [PART ...]
FOLDER keeps the simulated screens (10 GB, and 35 more for `atlas`). The parts are the functions in `PARTS`; each runs
in a process of its own, so that its peak memory is its own. Our fits are given no options, and their times include
guide assignment, the depth, the checks and the FDR. Whatever is compared takes turns, since a machine's speed drifts.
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
from genome_screen import CELLS_PER_TARGET, CONTROL_SHARE, Screen, Transcriptome

import glmeiv_sc as gs

logging.disable(logging.WARNING)
FOLDER, PYTHON = Path(sys.argv[1]), sys.argv[2]
ALL = 33_694
ATLAS_CELLS, ATLAS_TARGETS = 1_000_000, 5000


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
    gs.tl.glmeiv(mdata, pairs, n_jobs=n_jobs, **options)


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


def from_file(path):
    """Core time on one thread, from opening the file to having the result."""
    return timed(lambda: fit(gs.io.read(path, backed=True)))[1]


def against_peers(n_targets, repeats):
    path = on_disk(n_targets, ALL)
    n_pairs = n_targets * ALL
    in_memory = partial(ours, gs.io.read(path))
    compare(f"{n_targets} targets against illico", in_memory, lambda: theirs("illico", path) * n_pairs, repeats)
    title = f"{n_targets} targets from a file, against crispyx"
    compare(title, partial(from_file, path), lambda: theirs("residual_effects", path) * n_pairs, repeats)


def small():
    against_peers(200, repeats=5)


def large():
    against_peers(1000, repeats=3)


def models():
    """They get as many of the genes as they can finish."""
    mdata = gs.io.read(path := on_disk(400, 2000))
    for name, n_genes in (("crispyx", 200), ("pysceptre", 200)):
        compare(f"{name} against us", lambda: theirs(name, path, n_genes) * 800_000, partial(ours, mdata), 1)  # noqa: B023


def batches():
    many, few = (gs.io.read(on_disk(400, 200, n)) for n in (2000, 200))
    # So many batches would not join the design by themselves.
    compare("2,000 batches against 200", *(partial(ours, mdata, covariates=["batch"]) for mdata in (many, few)))


def groups():
    for size in ((400, 2000), (200, ALL)):
        mdata = gs.io.read(on_disk(*size))
        mdata.obs["group"] = np.random.default_rng(0).integers(8, size=mdata.n_obs)
        compare(f"{size}, eight groups against none", partial(ours, mdata, groupby="group"), partial(ours, mdata))


def tools():
    fit(mdata := gs.io.read(on_disk(200, ALL)))
    for name, tool in {
        "calibration_check": partial(gs.tl.calibration_check, mdata, n_jobs=1),
        "responders": partial(gs.tl.responders, mdata, n_jobs=1),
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
        before = sum(os.times()[2:4])
        command = [sys.executable, "-m", "glmeiv_sc", "fit", on_disk(1000, ALL), "--pairs", "all", "-q", "-j", "1"]
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            for part in parts:
                output = Path(folder, f"{part[0]}.h5")
                subprocess.run([*command, "--shard", part, "-o", output], check=True, capture_output=True)
        return sum(os.times()[2:4]) - before

    parts = [f"{k + 1}/{n_shards}" for k in range(n_shards)]
    compare(f"{n_shards} shards against one run", partial(run, *parts), partial(run, "1/1"))


def atlas_files(n_files=4):
    paths = [FOLDER / f"atlas-{number + 1}.h5mu" for number in range(n_files)]
    if not all(path.exists() for path in paths):
        for part, path in zip(Transcriptome(ATLAS_TARGETS, ATLAS_CELLS).in_files(n_files), paths, strict=True):
            part.write(draft := path.with_name(f"draft-{path.name}"))
            draft.rename(path)
    return paths


def measured(title, step):
    """A step's result and its core time."""
    results = []
    with peak_memory() as memory:
        wall, core = timed(lambda: results.append(step()))
    print(f"{title}: {core:.0f} s of core time, {wall:.0f} s of wall time, {memory['peak']:.1f} GB in all", flush=True)
    return results[0], core


def atlas():
    """A million cells in four files. The smaller screen is timed before and after."""
    paths = atlas_files()
    smaller = [from_file(on_disk(1000, ALL))]
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        scratch, saved = Path(folder, "scratch"), Path(folder, "fitted.h5mu")
        mdata, to_read = measured("Reading", lambda: gs.io.read(paths, backed=True, scratch=scratch))
        _, to_fit = measured("Fitting", partial(fit, mdata))
        measured("Saving", partial(gs.io.write, mdata, saved, counts=False))
        n_counts = sum(part.matrix.group["data"].size for part in mdata["rna"].X.parts)
        n_estimates = mdata.uns["glmeiv"]["matrices"]["z"].size
        del mdata
        for title, files in (("The counts", paths), ("The sorted copy", scratch.iterdir()), ("The result", [saved])):
            print(f"{title}: {sum(file.stat().st_size for file in files) / 1e9:.1f} GB")
        print(f"{n_counts:,} counts that are not 0, and {n_estimates:,} pairs with an estimate")

        smaller.append(from_file(on_disk(1000, ALL)))
        ratio = (to_read + to_fit) / ATLAS_TARGETS / (np.mean(smaller) / 1000)
        print(f"Time a pair, against 1,000 targets from a file ({np.round(smaller, 1)} s): {ratio:.2f}")
        more_cells = ATLAS_CELLS / ATLAS_TARGETS * (1 - CONTROL_SHARE) / CELLS_PER_TARGET
        print(f"A target has {more_cells:.2f} times the cells, so for each count that is {ratio / more_cells:.2f}")

        mdata, _ = measured("Reading the result", lambda: gs.io.read(saved, scratch=scratch))
        measured("tl.target_test", partial(gs.tl.target_test, mdata, n_jobs=1))
        measured("The report", partial(gs.report.write, mdata, FOLDER / "atlas.html"))


def agreement():
    """Against the fit that takes every cell, at every step, for each gene's own."""
    for size in ((200, ALL), (400, 2000, 48, True), (400, 2000, 273, True)):
        mdata, found = gs.io.read(on_disk(*size)), []
        for options in ({}, {"exact": True, "grna_model": "pooled", "size_factor": "robust", "min_cells": 10}):
            fit(mdata, n_jobs=None, covariates=["batch"], **options)
            found.append(gs.get.effect_matrix(mdata))
        gap = np.abs(found[0].X - found[1].X) / found[1].layers["std_error"]
        gap = gap[np.isfinite(gap)]
        n_in_one = np.count_nonzero(np.isfinite(found[0].X) != np.isfinite(found[1].X))
        print(f"{size}: {(gap < 0.05).mean():.3%} of {len(gap):,} pairs within 0.05 errors; at most {gap.max():.3f}")
        print(f"{n_in_one:,} more have an estimate in just one of the fits")


PARTS = [small, large, models, batches, groups, tools, findings, threads, shards, atlas, agreement]

if __name__ == "__main__":
    parts = sys.argv[3:] or [part.__name__ for part in PARTS]
    for part in parts if len(parts) > 1 else ():
        subprocess.run([sys.executable, *sys.argv[:3], part], check=True)
    if len(parts) == 1:
        # The kernels are loaded beforehand, as the peers' are.
        fit(gs.io.read(on_disk(20, ALL), backed=True))
        fit(gs.io.read(on_disk(20, ALL)))
        globals()[parts[0]]()
