"""Runs the peers' tests of effects, inside the peers' own environment.

Usage: python peer_tests.py sceptre JOB.pickle P_VALUES.npy
       python peer_tests.py illico|pdex SCREEN.h5mu LABELS.npy [N_GENES]   (prints the core time a pair, in seconds)
"""

import pickle
import sys
import time
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd


def sceptre(job, output):
    from pysceptre import run_discovery_analysis

    options, genes, targets = pickle.loads(Path(job).read_bytes())
    pairs = pd.DataFrame({"response_id": genes, "grna_target": targets})
    np.save(output, pairs.merge(run_discovery_analysis(pairs=pairs, **options), how="left")["p_value"].to_numpy(float))


def illico(adata):
    from illico import asymptotic_wilcoxon

    return asymptotic_wilcoxon(adata, is_log1p=False, group_keys="target", reference="non-targeting", n_threads=1)


def pdex(adata):
    from pdex import pdex as test

    return test(adata, "target", mode="ref", reference="non-targeting", threads=1, is_log1p=False)


def rank_test(test, screen, labels, n_genes=None):
    """The peers are given the true labels, and are not charged for normalising."""
    with h5py.File(screen) as file:
        counts = ad.io.read_elem(file["mod/rna/X"])
        obs = ad.io.read_elem(file["mod/rna/obs"])
    depth = obs["library_size"].to_numpy() if "library_size" in obs else np.ravel(counts.sum(axis=1))
    counts = counts[:, : int(n_genes)] if n_genes else counts
    for start in range(0, len(depth), 10_000):
        ends = counts.indptr[start : start + 10_001]
        counts.data[ends[0] : ends[-1]] *= np.repeat(1e4 / depth[start : start + 10_000], np.diff(ends))
    obs = pd.DataFrame({"target": pd.Categorical(np.load(labels))}, [str(k) for k in range(len(depth))])
    adata = ad.AnnData(counts, obs)
    test(adata[:20_000, :20].copy())
    start = time.process_time()
    test(adata)
    print((time.process_time() - start) / adata.n_vars / (obs["target"].nunique() - 1))


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    sceptre(*arguments) if name == "sceptre" else rank_test(globals()[name], *arguments)
