"""A small screen, and its cells dealt into files."""

from functools import cache

import anndata as ad
import numpy as np
from scipy import sparse

import glmeiv_sc as gs

N = 400
LAYOUTS = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix, "dense": lambda matrix: matrix.toarray()}


@cache
def _whole():
    rng = np.random.default_rng(0)
    labels = rng.choice(
        ["G1", "G2", "Non-Targeting", "multi-guide", "no_reads_found"], 3 * N, p=[0.3, 0.3, 0.3, 0.05, 0.05]
    )
    means = rng.lognormal(0.7, 0.5, (3, 40)).repeat(N, axis=0)
    means[labels == "G1", 1] *= 0.3
    means[:, -1] = 0
    genes = ad.AnnData(sparse.csr_matrix(rng.poisson(means), dtype="f4"))
    genes.var_names = ["MT-1", *(f"G{k}" for k in range(1, 40))]
    genes.obs["label"] = labels
    return genes


def whole():
    """Three runs, each with gene levels of its own. The last gene is silent."""
    return _whole().copy()


def runs():
    """The runs' cells have the same names."""
    parts = [whole()[k * N : (k + 1) * N].copy() for k in range(3)]
    for part in parts:
        part.obs_names = [f"cell-{k}" for k in range(N)]
    return parts


def save(parts, folder, layouts=("csr", "csc", "dense")):
    paths = [folder / f"run{k}.h5ad" for k in range(len(parts))]
    for part, path, layout in zip(parts, paths, layouts, strict=False):
        part.X = LAYOUTS[layout](part.X)
        part.write_h5ad(path)
    return paths


def read(paths, backed=True):
    return gs.io.read(paths, labels="label", backed=backed)


def values_of(mdata):
    return sparse.csr_matrix(mdata["rna"].X[:]).toarray()


def effects(mdata, **options):
    gs.tl.glmeiv(mdata, "all", n_jobs=1, **options)
    return gs.get.effects(mdata)
