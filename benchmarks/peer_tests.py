"""Runs the peers' tests of effects, inside the peers' own environment.

Usage: python peer_tests.py sceptre JOB.pickle P_VALUES.npy
       python peer_tests.py sceptre_power JOB.pickle POWERS.npy
       python peer_tests.py pydeseq2 PSEUDOBULK.h5ad
       python peer_tests.py illico|pdex|crispyx|pysceptre SCREEN.h5mu LABELS.npy [N_GENES]
The last form prints the core time a pair, in seconds.
"""

import pickle
import sys
import tempfile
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


def sceptre_power(job, output):
    """Saves fold changes × pairs, and prints the core time."""
    from pysceptre import compute_power
    from pysceptre.analytical_power.inputs import matched_expression_stats
    from pysceptre.pipeline.discovery import fit_all_genes

    options, genes, targets, guides, fold_changes, cutoff = pickle.loads(Path(job).read_bytes())
    pairs, guides = pd.DataFrame({"response_id": genes, "grna_target": targets}), pd.DataFrame(guides)
    design, start = options["covariate_matrix"], time.process_time()
    fits = fit_all_genes(options["response_matrix"], options["gene_ids"], design)
    baseline = matched_expression_stats(pairs, design, fits, options["grna_target_cells"], guides, len(design))
    settings = {"fold_change_sd": 0.0, "cutoff": cutoff, "num_total_cells": len(design)}
    tables = [compute_power(pairs, guides, baseline, fold_change_mean=fold, **settings) for fold in fold_changes]
    print(time.process_time() - start)
    np.save(output, [pairs.merge(table, how="left")["power"].to_numpy(float) for table in tables])


def pydeseq2(path):
    """One model of all targets and donors, and a contrast for each target."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    sums, start = ad.read_h5ad(path), time.process_time()
    model = DeseqDataSet(adata=sums, design="~ donor + target", n_cpus=1, quiet=True)
    model.deseq2()
    control, *targets = sums.obs["target"].cat.categories
    tests = [DeseqStats(model, ["target", name, control], n_cpus=1, quiet=True) for name in targets]
    for test in tests:
        test.run_wald_test()
    np.save(Path(path).with_suffix(".npy"), [test.p_values for test in tests])
    print(time.process_time() - start)


def illico(adata):
    from illico import asymptotic_wilcoxon

    return asymptotic_wilcoxon(adata, is_log1p=False, group_keys="target", reference="non-targeting", n_threads=1)


def pdex(adata):
    from pdex import pdex as test

    return test(adata, "target", mode="ref", reference="non-targeting", threads=1, is_log1p=False)


def crispyx(adata):
    from crispyx import nb_glm_test

    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(path := Path(folder, "counts.h5ad"))
        options = {
            "covariates": ["batch"],
            "size_factors": adata.obs["depth"].to_numpy(copy=True),
            "n_jobs": 1,
            "verbose": False,
        }
        nb_glm_test(path, perturbation_column="target", control_label="non-targeting", output_dir=folder, **options)


def pysceptre(adata):
    from pysceptre import run_discovery_analysis

    cells = adata.obs.reset_index(drop=True).groupby("target", observed=True).indices
    controls = dict(zip("abcd", np.array_split(cells.pop("non-targeting"), 4), strict=True))
    design = np.c_[pd.get_dummies(adata.obs["batch"]).to_numpy(float), np.log(adata.obs["depth"])]
    pairs = pd.MultiIndex.from_product([adata.var_names, cells], names=["response_id", "grna_target"]).to_frame(False)
    counts, genes = adata.X.T.toarray(), list(adata.var_names)
    run_discovery_analysis(counts, genes, design, cells, pairs, moi="low", ntc_grna_cells=controls, seed=0)


def time_test(test, screen, labels, n_genes=None):
    """The peers are given the true labels, and are not charged for normalising."""
    with h5py.File(screen) as file:
        counts = ad.io.read_elem(file["mod/rna/X"])
        obs = ad.io.read_elem(file["mod/rna/obs"])
    depth = obs["library_size"].to_numpy() if "library_size" in obs else np.ravel(counts.sum(axis=1))
    counts = counts[:, : int(n_genes)] if n_genes else counts
    is_model = test in (crispyx, pysceptre)
    for start in range(0, 0 if is_model else len(depth), 10_000):
        ends = counts.indptr[start : start + 10_001]
        counts.data[ends[0] : ends[-1]] *= np.repeat(1e4 / depth[start : start + 10_000], np.diff(ends))
    adata = ad.AnnData(counts, obs.assign(target=pd.Categorical(np.load(labels)), depth=depth / depth.mean()))
    few = adata.obs["target"].isin(["non-targeting", *adata.obs["target"][:8]])
    test(adata[few, :20].copy())
    # The models take the first targets alone, or they would not finish.
    adata = (
        adata[adata.obs["target"].isin(["non-targeting", *adata.obs["target"].unique()[:40]])].copy()
        if is_model
        else adata
    )
    start = time.process_time()
    test(adata)
    print((time.process_time() - start) / adata.n_vars / (adata.obs["target"].nunique() - 1))


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name in ("sceptre", "sceptre_power", "pydeseq2"):
        globals()[name](*arguments)
    else:
        time_test(globals()[name], *arguments)
