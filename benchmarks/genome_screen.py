"""A simulated low-MOI screen in which every target is tested against every gene."""

import copy
import os
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

import glmeiv_sc as gs

CELLS_PER_TARGET, CONTROL_SHARE, N_CONTROL_GUIDES = 150, 0.04, 100
_BLOCK = 4000


class Screen:
    """Each cell has one guide, of about 200 UMIs, and two stray UMIs. The genes are a part of the transcriptome.

    With `effects`, target k cuts gene k to between 0.1 and 0.5, and a third of the targets also drive one of twelve
    programmes of 60 genes, by up to threefold either way.
    """

    def __init__(self, n_targets, n_genes, n_batches=48, *, effects=False, seed=0, n_cells=None):
        self.rng = rng = np.random.default_rng(seed)
        n = n_cells or int(n_targets * CELLS_PER_TARGET / (1 - CONTROL_SHARE))
        targeting = rng.choice(n_targets, n, p=rng.dirichlet(np.full(n_targets, 3.0)))
        controls = n_targets + rng.integers(N_CONTROL_GUIDES, size=n)
        self.guide = np.where(rng.random(n) < CONTROL_SHARE, controls, targeting)
        self.depth, self.batch = rng.lognormal(0, 0.35, n), rng.integers(n_batches, size=n)
        self.means = (rng.lognormal(-0.7, 1.2, n_genes) * rng.lognormal(0, 0.1, (n_batches, n_genes))).astype("f4")
        self.sizes, self.n_targets, self.n_genes = rng.lognormal(2, 0.5, n_genes).astype("f4"), n_targets, n_genes
        self.folds = np.ones((n_targets + N_CONTROL_GUIDES, n_genes), np.float32)
        if effects:
            programmes = [(rng.choice(n_genes, 60, replace=False), rng.uniform(-1.1, 1.1, 60)) for _ in range(12)]
            for target in rng.choice(n_targets, n_targets // 3, replace=False):
                genes, changes = programmes[rng.integers(12)]
                self.folds[target, genes] = np.exp(changes * rng.uniform(0.4, 1))
            own = np.arange(min(n_targets, n_genes))
            self.folds[own, own] = rng.uniform(0.1, 0.5, len(own))

    def in_files(self, n_files):
        """The screen as several, each with some of the batches and all of the guides."""
        files = np.array_split(np.unique(self.batch), n_files)
        for batches in files:
            part = copy.copy(self)
            cells = np.isin(self.batch, batches)
            part.guide, part.depth, part.batch = self.guide[cells], self.depth[cells], self.batch[cells]
            yield part

    def gene_blocks(self):
        for start in range(0, len(self.guide), _BLOCK):
            cells = slice(start, start + _BLOCK)
            mean = self.means[self.batch[cells]] * self.folds[self.guide[cells]] * self.depth[cells, None]
            noise = self.rng.standard_gamma(self.sizes, mean.shape, np.float32) / self.sizes
            yield sparse.csr_matrix(self.rng.poisson(mean * noise), dtype=np.float32)

    def mudata(self, genes=None):
        rng, n, shape = self.rng, len(self.guide), (len(self.guide), len(self.folds))
        stray = np.repeat(np.arange(n), rng.poisson(2.0, n))
        signal = sparse.csr_matrix((rng.poisson(rng.gamma(3, self.depth * 200 / 3)), (np.arange(n), self.guide)), shape)
        noise = sparse.csr_matrix((np.ones(len(stray)), (stray, rng.choice(self.guide, len(stray)))), shape)
        cells = pd.Index([f"c{k}" for k in range(n)])
        targets = [f"G{k}" for k in range(self.n_targets)] + ["non-targeting"] * N_CONTROL_GUIDES
        var = pd.DataFrame({"target": targets}, [f"g{k}" for k in range(len(targets))])
        size = np.round(self.depth * max(12_000, 1.3 * self.means[0].sum()))
        obs = pd.DataFrame({"batch": pd.Categorical(self.batch.astype(str)), "library_size": size}, cells)
        genes = sparse.vstack(list(self.gene_blocks()), "csr") if genes is None else genes
        rna = AnnData(genes, obs, pd.DataFrame(index=[f"G{k}" for k in range(self.n_genes)]))
        return MuData({"rna": rna, "grna": AnnData((signal + noise).astype(np.float32), obs[[]], var)})

    def write(self, path):
        """Without ever holding the gene counts."""
        gs.io.write(self.mudata(sparse.csr_matrix((len(self.guide), self.n_genes), dtype=np.float32)), path)
        with h5py.File(path, "r+") as file:
            group, ends = file["mod/rna/X"], [np.zeros(1, np.int64)]
            for name, kind in (("data", np.float32), ("indices", np.int32)):
                del group[name]
                group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(2**20,))
            for block in self.gene_blocks():
                for name in ("data", "indices"):
                    group[name].resize((ends[-1][-1] + block.nnz,))
                    group[name][ends[-1][-1] :] = getattr(block, name)
                ends.append(ends[-1][-1] + block.indptr[1:].astype(np.int64))
            del group["indptr"]
            indptr = np.concatenate(ends)
            group["indptr"] = indptr.astype(np.int32 if indptr[-1] < 2**31 else np.int64)


class Transcriptome(Screen):
    """The same cells with all 33,694 genes, at the shares that real blood cells have and 8,000 UMIs a cell."""

    def __init__(self, n_targets, n_cells=None):
        real = ad.read_h5ad(Path(os.environ["GLMEIV_SC_DATA_DIR"], "pbmc_4k", "counts.h5ad"))
        totals = np.ravel(real.X.sum(axis=0)) + 0.05
        self.all_means = 8000 * totals / totals.sum()
        self.common = np.flatnonzero(self.all_means > 0.1)
        super().__init__(n_targets, len(self.common), n_cells=n_cells)
        self.means = (self.all_means[self.common] * self.rng.lognormal(0, 0.1, self.means.shape)).astype("f4")
        self.sizes[:], self.n_genes = 8, len(totals)

    def gene_blocks(self):
        """The rare genes' UMIs are drawn one by one."""
        rare = np.cumsum(np.where(self.all_means > 0.1, 0, self.all_means))
        for start, block in zip(range(0, len(self.guide), _BLOCK), super().gene_blocks(), strict=True):
            cells = np.repeat(
                np.arange(block.shape[0]), self.rng.poisson(rare[-1] * self.depth[start : start + _BLOCK])
            )
            genes, shape = np.searchsorted(rare, rare[-1] * self.rng.random(len(cells))), (block.shape[0], len(rare))
            common = sparse.csr_matrix((block.data, self.common[block.indices], block.indptr), shape)
            yield common + sparse.csr_matrix((np.ones(len(cells), "f4"), (cells, genes)), shape)

    def mudata(self, genes=None):
        mdata = super().mudata(genes)
        del mdata["rna"].obs["library_size"]
        return mdata
