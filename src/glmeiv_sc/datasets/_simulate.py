"""A simulated screen that carries its truth."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._arrays import categorical
from .._messages import check_choice
from .._public import public
from .._results._entries import storable
from .._screen._guides import CONTROL_LABEL
from .._screen._modalities import assemble
from .._types import Indices, Seed

# The mean UMIs of a guide in a cell that carries it, and of a cell's whole transcriptome.
_GUIDE_UMIS, _GENE_UMIS = 40.0, 15_000.0


def _infect(rng: np.random.Generator, n_cells: int, n_guides: int, per_cell: Indices) -> sparse.csc_matrix:
    abundance = rng.dirichlet(np.full(n_guides, 10.0))
    cells = np.repeat(np.arange(n_cells), per_cell)
    hits = sparse.csc_matrix(
        (np.ones(len(cells)), (cells, rng.choice(n_guides, len(cells), p=abundance))), (n_cells, n_guides)
    )
    return (hits > 0).astype(np.int8)


def _stack(columns: list[sparse.csc_matrix]) -> sparse.csr_matrix:
    return sparse.hstack(columns, format="csc").tocsr()


def _column(counts: Indices) -> sparse.csc_matrix:
    rows = np.flatnonzero(counts)
    return sparse.csc_matrix((counts[rows].astype(np.float32), rows, [0, len(rows)]), (len(counts), 1))


@public
def simulate_screen(
    *,
    n_cells: int = 10_000,
    n_genes: int = 100,
    n_targets: int = 20,
    guides_per_target: int = 2,
    n_controls: int = 8,
    moi: Literal["low", "high"] = "high",
    background: float = 0.002,
    fold_change: float | None = None,
    signature_genes: int = 0,
    efficacy: float | None = 1.0,
    rng: Seed = 0,
) -> MuData:
    """Simulate a screen in which each target changes one gene.

    Depths are lognormal, there are two batches, and genes are negative binomial with a spread of means
    and sizes. A guide's counts are Poisson, with a lower mean in the cells that do not carry it.

    Parameters
    ----------
    n_cells, n_genes, n_targets, guides_per_target
        The screen's size. Target k acts on gene k, so there must be at least as many genes as targets.
    n_controls
        The number of non-targeting guides.
    moi
        With `"low"`, most cells carry one guide and the matrix is the whole guide library. With `"high"`,
        each guide is in about 2% of cells and the matrix is a small part of a large library.
    background
        A guide's mean count in cells without it, as a share of its mean count in cells with it.
    fold_change
        Every target's effect on its gene. By default they run from 0.2 to 0.8.
    signature_genes
        How many further genes each target halves or doubles. They are drawn from those that `uns["pairs"]` leaves out.
    efficacy
        The share of a guide's cells that respond to it. None draws each guide's from 0.2 to 0.9.
    rng
        A seed or a generator.

    Returns
    -------
    `rna` and `grna`, with `obs["batch"]`, `obs["p_mito"]` and `grna.var["target"]`. The truth is in
    `grna.layers["truth"]`, and in the `true_fold_change` of `uns["pairs"]`, which pairs each target with
    its own gene (`type` `"positive_control"`) and, where there are spare genes, with one that it leaves
    alone (`"null"`). Where some cells do not respond, there are also `grna.layers["responded"]` and
    `grna.var["true_efficacy"]`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", background=0.01)
    """
    check_choice("moi", moi, ("low", "high"))
    if min(n_cells, n_targets, guides_per_target) < 1 or n_controls < 0 or n_genes < n_targets:
        raise ValueError("Sizes must be positive, and `n_genes` must be at least `n_targets`.")
    if not 0 <= background <= 1 or (fold_change is not None and fold_change < 0):
        raise ValueError("`background` must lie between 0 and 1, and `fold_change` must not be negative.")
    if not 0 <= signature_genes <= max(n_genes - 2 * n_targets, 0) or not 0 <= (efficacy or 0) <= 1:
        raise ValueError(
            "`efficacy` must lie between 0 and 1, and `signature_genes` at most `n_genes - 2 * n_targets`."
        )
    random = np.random.default_rng(rng)
    n_guides = n_targets * guides_per_target + n_controls
    batch, p_mito = random.integers(2, size=n_cells), random.beta(5, 120, n_cells)
    size = random.lognormal(-0.06, 0.35, n_cells)

    if moi == "low":
        per_cell = random.choice(3, n_cells, p=[0.05, 0.87, 0.08])
    else:
        per_cell = random.poisson(0.02 * n_guides, n_cells)
    truth = _infect(random, n_cells, n_guides, per_cell)
    capture = size * random.lognormal(-0.045, 0.3, n_cells) * np.where(batch, 1.1, 1.0)
    strength = _GUIDE_UMIS * random.lognormal(-0.02, 0.2, n_guides)
    guides = _stack(
        [
            _column(random.poisson(strength[g] * capture * np.where(truth[:, g].toarray()[:, 0], 1.0, background)))
            for g in range(n_guides)
        ]
    )

    folds = np.linspace(0.2, 0.8, n_targets) if fold_change is None else np.full(n_targets, float(fold_change))
    depth = np.round(_GENE_UMIS * size)
    means = random.lognormal(1.0, 1.0, n_genes)
    means[:n_targets] = np.maximum(means[:n_targets], 2.0)
    responded, further, columns = truth, np.ones((n_targets, n_genes)), []
    if efficacy != 1:
        shares = random.uniform(0.2, 0.9, n_guides) if efficacy is None else np.full(n_guides, efficacy)
        shares[n_guides - n_controls :], responded = 0, truth.copy()
        responded.data[:] = random.random(truth.nnz) < np.repeat(shares, np.diff(truth.indptr))
        responded.eliminate_zeros()
    for own in further if signature_genes else ():
        chosen = random.choice(np.arange(2 * n_targets, n_genes), signature_genes, replace=False)
        own[chosen] = random.choice([0.5, 2.0], signature_genes)
    hit = [
        np.unique(responded[:, t * guides_per_target : (t + 1) * guides_per_target].indices) for t in range(n_targets)
    ]
    for g, nb_size in enumerate(random.lognormal(2.0, 0.5, n_genes)):
        mean = (
            means[g]
            * depth
            / _GENE_UMIS
            * np.exp(random.normal(0, 0.1) * batch + random.normal(0, 2) * (p_mito - 0.04))
        )
        if g < n_targets:
            mean[hit[g]] *= folds[g]
        for t in np.flatnonzero(further[:, g] != 1):
            mean[hit[t]] *= further[t, g]
        columns.append(_column(random.poisson(mean * random.gamma(nb_size, 1 / nb_size, n_cells))))

    cells = pd.Index([f"cell_{k}" for k in range(n_cells)])
    genes, targets = [f"gene_{g}" for g in range(n_genes)], [f"target_{t}" for t in range(n_targets)]
    names = [f"{t}_g{k + 1}" for t in targets for k in range(guides_per_target)] + [
        f"nt_{k + 1}" for k in range(n_controls)
    ]
    codes = np.r_[np.repeat(np.arange(n_targets), guides_per_target), np.full(n_controls, n_targets)]
    var = pd.DataFrame({"target": categorical(codes, [*targets, CONTROL_LABEL]).remove_unused_categories()}, names)
    rna = AnnData(_stack(columns), pd.DataFrame({"library_size": depth}, cells), pd.DataFrame(index=genes))
    grna = AnnData(guides, pd.DataFrame(index=cells), var, layers={"truth": truth.tocsr()})
    if efficacy != 1:
        grna.layers["responded"], grna.var["true_efficacy"] = responded.tocsr(), shares
    if moi == "high":
        unseen = random.poisson(20 * _GUIDE_UMIS * capture * (1 + background * n_guides))
        grna.obs["library_size"] = np.asarray(guides.sum(axis=1, dtype=float))[:, 0] + unseen
    obs = {"batch": categorical(batch, ["batch_1", "batch_2"]), "p_mito": p_mito}
    mdata = assemble({"rna": rna, "grna": grna}, obs)
    pairs = [(g, t, "positive_control", fold) for g, t, fold in zip(genes, targets, folds, strict=False)]
    pairs += [(g, t, "null", 1.0) for g, t in zip(genes[n_targets:], targets, strict=False)]
    mdata.uns["pairs"] = storable(pd.DataFrame(pairs, columns=["gene", "target", "type", "true_fold_change"]))
    return mdata
