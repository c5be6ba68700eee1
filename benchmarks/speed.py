"""Core time a pair, in units of one statsmodels GLM, with precomputation included and kernels warm.

Usage: python benchmarks/speed.py [dense_nb.csv.gz]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData
from common import COVARIATES, all_pairs, load, timed, unit_s
from mudata import MuData
from scipy import sparse

import glmeiv_sc as gs


def dense_pair(path):
    table = pd.read_csv(path).rename(index=str)

    def modality(name, var):
        obs = table[[f"{name}_depth"]].set_axis(["library_size"], axis=1)
        return AnnData(sparse.csr_matrix(table[[name]].to_numpy(np.float32)), obs, var)

    rna, grna = (modality("gene", pd.DataFrame(index=["g"])), modality("grna", pd.DataFrame({"target": "t"}, ["u"])))
    mdata = MuData({"rna": rna, "grna": grna})
    mdata.obs["batch"] = table["batch"]
    return mdata


def measure(name, call, n_fits, unit, repeats=3):
    """S is measured beside each run, since a shared machine's speed drifts."""
    call()
    units, cores = np.array([(unit(), timed(call)[1]) for _ in range(repeats)]).T
    ratio = np.median(cores / units) / n_fits
    print(f"{name}: {np.median(cores):.3f} s for {n_fits:,}; S = {np.median(units) * 1e3:.1f} ms; {ratio:.4f} S each")


mdata, covariates = load("gasperini"), COVARIATES["gasperini"]
pairs = all_pairs(mdata)
unit = partial(unit_s, mdata, "ENSG00000143436", "MRPL9_TSS", covariates, 7.0)
options = {"covariates": covariates, "n_jobs": 1}
measure("Gasperini, glmeiv", lambda: gs.tl.glmeiv(mdata, pairs, **options), len(pairs), unit)
paper = partial(gs.tl.glmeiv, mdata, pairs, grna_model="paper", **options)
measure("Gasperini, the paper's model", paper, len(pairs), unit)

for threshold in (5, "bayes"):
    regress = partial(gs.tl.thresholded_regression, mdata, pairs, threshold=threshold, **options)
    measure(f"Gasperini, threshold {threshold}", regress, len(pairs), unit)
gs.pp.assign_grnas(mdata)
measure("Gasperini, assigned", lambda: gs.tl.assigned_regression(mdata, pairs, **options), len(pairs), unit)

if len(sys.argv) > 1:
    dense = dense_pair(sys.argv[1])
    unit = partial(unit_s, dense, "g", "t", ["batch"], 20.0)
    for exact in (False, True):
        options = {"covariates": ["batch"], "nb_size": 20, "exact": exact, "n_jobs": 1}
        measure(f"dense pair, exact={exact}", lambda o=options: gs.tl.glmeiv(dense, [("g", "t")], **o), 1, unit, 15)
