"""Runs pertpy's Mixscape as its tutorial does, in the peers' environment. Usage: CELLS.h5ad OUTPUT.npz"""

import sys
import time

import numpy as np
import pertpy as pt
import scanpy as sc


def classify(cells):
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.pca(cells)
    mixscape = pt.tl.Mixscape()
    mixscape.perturbation_signature(cells, "target", "non-targeting", split_by="batch")
    mixscape.mixscape(cells, "target", "non-targeting", layer="X_pert")
    return (cells.obs["mixscape_class_global"] == "KO").to_numpy()


cells = sc.read_h5ad(sys.argv[1])
# Its kernels are compiled on a part first, so that only its work is timed.
classify(cells[cells.obs["target"].isin(["non-targeting", *cells.obs["target"].value_counts().index[:3]])][::3].copy())
start = time.process_time()
responding = classify(cells)
np.savez(sys.argv[2], responding=responding, seconds=time.process_time() - start)
