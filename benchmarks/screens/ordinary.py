"""Ordinary screens that break the paper's two offsets. Each gives a screen, pairs with their truth, and options."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

NT = "non-targeting"
LIBRARY = [f"T{k // 2}" for k in range(20)] + [NT] * 4
ONE_GUIDE_EACH = [f"T{k}" for k in range(20)] + [NT] * 4
KNOCK_DOWNS = {(k, f"T{k}"): 0.3 for k in range(10)}


def to_mudata(genes, guides, targets):
    cells = pd.DataFrame(index=[f"cell{k}" for k in range(genes.shape[0])])
    var = pd.DataFrame({"target": list(targets)}, [f"g{k}" for k in range(len(targets))])
    rna = AnnData(
        sparse.csr_matrix(genes, dtype="f4"), cells, pd.DataFrame(index=[f"G{j}" for j in range(genes.shape[1])])
    )
    return MuData({"rna": rna, "grna": AnnData(sparse.csr_matrix(guides, dtype="f4"), cells.copy(), var)})


def single(rng, n_cells, n_guides=24):
    return rng.integers(n_guides, size=n_cells)[:, None] == np.arange(n_guides)


def build(rng, carried, targets=LIBRARY, folds=KNOCK_DOWNS, ambient=0.05, means=5.0, n_genes=120):
    depth = rng.lognormal(0, 0.3, (len(carried), 1))
    signal = np.where(carried, rng.gamma(3, 13, carried.shape), 0)
    guides = rng.poisson((signal + ambient) * depth * rng.lognormal(0, 0.3, depth.shape))
    rates = depth * np.ones(n_genes) * means
    for (gene, target), fold in folds.items():
        rates[carried[:, np.equal(targets, target)].any(axis=1), gene] *= fold
    return to_mudata(rng.poisson(rates * rng.gamma(8, 1 / 8, rates.shape)), guides, targets)


def pairs_of(folds):
    return pd.DataFrame([(f"G{j}", t, fold) for (j, t), fold in folds.items()], columns=["gene", "target", "truth"])


def nulls(genes, target="T0"):
    return pairs_of({(j, target): 1.0 for j in genes})


def guide_free_cells(rng):
    carried = single(rng, 8000) & (rng.random((8000, 1)) < 0.4)
    return build(rng, carried, ambient=0.1), pairs_of(KNOCK_DOWNS), {}


def guide_subset(rng):
    whole = build(rng, single(rng, 10_000), ambient=0.1)
    guides = whole["grna"][:, whole["grna"].var["target"].isin(["T0", NT])].copy()
    return MuData({"rna": whole["rna"], "grna": guides}), pairs_of(KNOCK_DOWNS)[:1], {}


def sublibraries(rng):
    """Each lane has its own ten guides, and the controls."""
    lane, pick = rng.integers(4, size=14_000), rng.integers(12, size=14_000)
    guide = np.where(pick < 10, 10 * lane + pick, 40 + rng.integers(4, size=len(lane)))
    present = np.c_[lane[:, None] == np.arange(40) // 10, np.full((len(lane), 4), 0.5)]
    targets, means = [f"T{k // 2}" for k in range(40)] + [NT] * 4, 5 * rng.lognormal(0, 0.3, (4, 120))[lane]
    mdata = build(rng, guide[:, None] == np.arange(44), targets, ambient=0.05 * present, means=means)
    mdata.obs["lane"] = pd.Categorical(lane)
    return mdata, pairs_of(KNOCK_DOWNS), {"covariates": ["lane"]}


def unfiltered_matrix(rng):
    cells = build(rng, single(rng, 4000), ambient=0.06)
    soup = rng.lognormal(0, 0.5, (30_000, 1))
    empty = rng.poisson(soup * np.full(120, 0.2)), rng.poisson(soup * np.full(24, 0.06))
    both = (sparse.vstack([cells[mod].X, own]) for mod, own in zip(("rna", "grna"), empty, strict=True))
    return to_mudata(*both, LIBRARY), pairs_of(KNOCK_DOWNS), {}


def one_guide_library(rng):
    return build(rng, rng.random((4000, 1)) < 0.5, ["T0"], {(0, "T0"): 0.3}), pairs_of(KNOCK_DOWNS)[:1], {}


def combinatorial_library(rng):
    """Vectors of two guides. A leaves the gene of B alone, though they often share cells."""
    vectors = np.array(
        [[1, 0, 0, 1, 0], [0, 1, 0, 1, 0], [1, 1, 0, 0, 0], [0, 0, 0, 1, 1], [1, 0, 1, 0, 0], [0, 1, 1, 0, 0]]
    )
    folds = {(0, "A"): 0.3, (1, "B"): 0.3, (2, "C"): 0.3}
    mdata = build(rng, vectors[rng.integers(6, size=9000)] > 0, ["A", "B", "C", NT, NT], folds)
    return mdata, pairs_of({(0, "A"): 0.3, (1, "A"): 1.0, (2, "A"): 1.0, (0, "B"): 1.0, (1, "B"): 0.3}), {}


def dual_guide_vectors(rng):
    mdata = build(rng, np.repeat(single(rng, 6000, 12), 2, axis=1))
    return mdata, pairs_of({(k, f"g{2 * k}"): 0.3 for k in range(10)}), {}


def dominant_gene(rng):
    means = np.full((8000, 60), 5.0)
    means[:, 0] = rng.gamma(1.5, 160, 8000)
    return build(rng, single(rng, 8000), folds={(0, "T0"): 0.2}, means=means, n_genes=60), nulls(range(1, 60)), {}


def dominant_gene_after_qc(rng):
    import glmeiv_sc as gs

    mdata, pairs, options = dominant_gene(rng)
    gs.pp.qc(mdata, preset="paper", max_p_mito=None)
    return mdata, pairs, options


def many_genes_one_way(rng):
    return build(rng, single(rng, 8000), folds={(j, "T0"): 0.3 for j in range(18)}), nulls(range(60, 120)), {}


def gene_subset(rng):
    whole = build(rng, single(rng, 8000), folds={(j, "T0"): 0.3 for j in range(3)})
    whole["rna"].obs["total_counts"] = np.ravel(whole["rna"].X.sum(axis=1))
    return MuData({"rna": whole["rna"][:, :4].copy(), "grna": whole["grna"]}), nulls([3]), {}


def one_extreme_cell(rng):
    """A rare gene has 17 UMIs in one of the target's 100 cells."""
    carried, gene = np.arange(40_000) < 100, rng.poisson(rng.gamma(2, 0.035, 40_000))
    gene[0] = 17
    mdata = to_mudata(gene[:, None], rng.poisson(np.where(carried, 30, 0.002))[:, None], ["T0"])
    mdata["rna"].obs["library_size"], mdata["grna"].obs["library_size"] = rng.poisson(15_000, 40_000), 800
    return mdata, nulls([0]), {}


CASES = [
    guide_free_cells, guide_subset, sublibraries, unfiltered_matrix, one_guide_library, combinatorial_library,
    dual_guide_vectors, dominant_gene, dominant_gene_after_qc, many_genes_one_way, gene_subset, one_extreme_cell,
]  # fmt: skip
