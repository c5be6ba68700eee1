"""Real cells, dealt to made-up guides, with effects planted by removing UMIs."""

import os
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from mudata import MuData
from scipy import sparse

NT = "non-targeting"


def real(name):
    return ad.read_h5ad(Path(os.environ["GLMEIV_SC_DATA_DIR"], name, "counts.h5ad"))


def kang():
    return real("kang_2018")


def expressed(rna, least):
    return np.flatnonzero(np.ravel(rna.X.mean(axis=0)) >= least)


def thinned(rng, rna, kept):
    """`kept` is cells × genes: the chance that a UMI stays."""
    counts = sparse.coo_matrix(rna.X)
    left = rng.binomial(counts.data.astype(int), kept[counts.row, counts.col])
    return ad.AnnData(sparse.csr_matrix((left, counts.coords), counts.shape, "f4"), rna.obs, rna.var)


def screen(rng, rna, carried, targets):
    reads = rng.poisson(rng.lognormal(0, 0.3, (len(carried), 1)) * (carried * rng.gamma(3, 13, carried.shape) + 0.02))
    var = pd.DataFrame({"target": targets}, [f"guide {k}" for k in range(len(targets))])
    return MuData({"rna": rna, "grna": ad.AnnData(sparse.csr_matrix(reads, dtype="f4"), rna.obs[[]].copy(), var)})
