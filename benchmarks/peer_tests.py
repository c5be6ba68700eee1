"""Runs the peers' tests of effects, inside the peers' own environment.

Usage: python peer_tests.py sceptre JOB.pickle P_VALUES.npy
       python peer_tests.py sceptre_power JOB.pickle POWERS.npy
       python peer_tests.py pydeseq2 PSEUDOBULK.h5ad
       python peer_tests.py illico|residual_effects SCREEN.h5mu LABELS.npy
       python peer_tests.py crispyx|pysceptre SCREEN.h5mu LABELS.npy N_GENES
The last two forms print the core time a pair, in seconds. The peers are given the true labels.
"""

import pickle
import sys
import tempfile
import time
from functools import partial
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


def labelled(screen, labels):
    with h5py.File(screen) as file:
        counts = ad.io.read_elem(file["mod/rna/X"])
        obs = ad.io.read_elem(file["mod/rna/obs"])
    return ad.AnnData(counts, obs.assign(target=pd.Categorical(np.load(labels))))


def time_a_pair(test, adata):
    start = time.process_time()
    test()
    return (time.process_time() - start) / adata.n_vars / (adata.obs["target"].nunique() - 1)


def illico(screen, labels):
    """On raw counts in memory, by the faster of its two backends, each compiled beforehand."""
    from illico import asymptotic_wilcoxon

    adata = labelled(screen, labels)
    times = []
    for use_rust in (True, False):
        options = {"group_keys": "target", "reference": "non-targeting", "n_threads": 1, "use_rust": use_rust}
        asymptotic_wilcoxon(adata[:, :20].copy(), is_log1p=False, **options)
        times.append(time_a_pair(partial(asymptotic_wilcoxon, adata, is_log1p=False, **options), adata))
    print(min(times))


def residual_effects(screen, labels):
    """crispyx's least-squares fit, from a file. The first of two runs pays for its imports and compiling."""
    import crispyx

    adata = labelled(screen, labels)
    with tempfile.TemporaryDirectory(dir=Path(screen).parent) as folder:
        adata.write_h5ad(path := Path(folder, "counts.h5ad"))
        options = {"covariates": ["batch"], "n_jobs": 1, "verbose": False}
        test = partial(crispyx.residual_effects, path, "target", "non-targeting", **options)
        print(min(time_a_pair(partial(test, output_path=Path(folder, f"{run}.h5ad")), adata) for run in range(2)))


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


def time_model(test, screen, labels, n_genes):
    """The models take some genes and the first targets alone, or they would not finish."""
    adata = labelled(screen, labels)
    depth = adata.obs["library_size"]
    adata.obs["depth"] = depth / depth.mean()
    targets = adata.obs["target"]
    test(adata[targets.isin(["non-targeting", *targets[:8]]), :20].copy())
    some = adata[targets.isin(["non-targeting", *targets.unique()[:40]]), : int(n_genes)].copy()
    print(time_a_pair(partial(test, some), some))


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name in ("crispyx", "pysceptre"):
        time_model(globals()[name], *arguments)
    else:
        globals()[name](*arguments)
