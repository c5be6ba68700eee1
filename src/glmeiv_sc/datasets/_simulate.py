"""A simulated screen that carries its truth."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._arrays import categorical
from .._messages import check_choice
from .._public import public
from .._results._storable import storable
from .._screen._guides import CONTROL_LABEL
from .._screen._modalities import assemble
from .._types import Floats, Indices, Seed

#: The mean UMIs of a guide in a cell that carries it.
_GUIDE_UMIS = 40.0
#: The mean UMIs of a cell's whole transcriptome.
_GENE_UMIS = 15_000.0
#: At low MOI, the chances that a cell has no guide, one, or two.
_LOW_MOI_CHANCES = (0.05, 0.87, 0.08)
#: At high MOI, the share of the cells that carry each guide.
_HIGH_MOI_SHARE = 0.02
#: At high MOI, a cell also has this many guides that the matrix leaves out.
_UNSEEN_GUIDES = 20
#: The mean share of mitochondrial UMIs.
_MEAN_P_MITO = 0.04
#: A target's own gene has at least this mean count, so that its effect can be seen.
_MIN_TARGET_GENE_MEAN = 2.0


class _Cells(NamedTuple):
    batch: Indices
    p_mito: Floats
    #: Each cell's size relative to the mean, which scales both its gene and its guide counts.
    size: Floats

    @property
    def depth(self) -> Floats:
        return np.round(_GENE_UMIS * self.size)


def _column(counts: Indices) -> sparse.csc_matrix:
    rows = np.flatnonzero(counts)
    return sparse.csc_matrix((counts[rows].astype(np.float32), rows, [0, len(rows)]), shape=(len(counts), 1))


def _stack(columns: list[sparse.csc_matrix]) -> sparse.csr_matrix:
    return sparse.hstack(columns, format="csc").tocsr()


def _draw_cells(rng: np.random.Generator, n_cells: int) -> _Cells:
    batch = rng.integers(2, size=n_cells)
    p_mito = rng.beta(5, 120, n_cells)
    # Here and below, a lognormal factor has the log mean −σ² / 2, so that its own mean is about 1.
    size = rng.lognormal(-0.06, 0.35, n_cells)
    return _Cells(batch, p_mito, size)


def _infect(rng: np.random.Generator, n_cells: int, n_guides: int, moi: str) -> sparse.csc_matrix:
    """Cells × guides, with 1 where the cell carries the guide. Some guides are more abundant than others."""
    if moi == "low":
        per_cell = rng.choice(len(_LOW_MOI_CHANCES), n_cells, p=_LOW_MOI_CHANCES)
    else:
        per_cell = rng.poisson(_HIGH_MOI_SHARE * n_guides, n_cells)
    abundance = rng.dirichlet(np.full(n_guides, 10.0))
    cells = np.repeat(np.arange(n_cells), per_cell)
    guides = rng.choice(n_guides, len(cells), p=abundance)
    infections = sparse.csc_matrix((np.ones(len(cells)), (cells, guides)), shape=(n_cells, n_guides))
    return (infections > 0).astype(np.int8)


def _draw_guide_counts(
    rng: np.random.Generator, carried: sparse.csc_matrix, capture: Floats, background: float
) -> sparse.csr_matrix:
    """Poisson counts, whose mean is the guide's strength times the cell's `capture`, and less in non-carriers."""
    strengths = _GUIDE_UMIS * rng.lognormal(-0.02, 0.2, carried.shape[1])
    columns = []
    for guide, strength in enumerate(strengths):
        is_carrier = carried[:, guide].toarray().ravel()
        mean = strength * capture * np.where(is_carrier, 1.0, background)
        columns.append(_column(rng.poisson(mean)))
    return _stack(columns)


def _draw_efficacies(rng: np.random.Generator, n_guides: int, n_controls: int, efficacy: float | None) -> Floats:
    """The share of each guide's cells that respond to it. The controls come last, and no cell responds to them."""
    efficacies = rng.uniform(0.2, 0.9, n_guides) if efficacy is None else np.full(n_guides, efficacy)
    efficacies[n_guides - n_controls :] = 0
    return efficacies


def _draw_responders(rng: np.random.Generator, carried: sparse.csc_matrix, efficacies: Floats) -> sparse.csc_matrix:
    """Cells × guides, with 1 where the cell carries the guide and responds to it."""
    responded = carried.copy()
    responded.data[:] = rng.random(carried.nnz) < np.repeat(efficacies, np.diff(carried.indptr))
    responded.eliminate_zeros()
    return responded


def _draw_fold_changes(rng: np.random.Generator, on_target: Floats, n_genes: int, signature_genes: int) -> Floats:
    """Targets × genes. Target k changes gene k, and its signature comes from the genes that are in no listed pair."""
    n_targets = len(on_target)
    fold_changes = np.ones((n_targets, n_genes))
    for target in range(n_targets):
        fold_changes[target, target] = on_target[target]
        if signature_genes:
            signature = rng.choice(np.arange(2 * n_targets, n_genes), signature_genes, replace=False)
            fold_changes[target, signature] = rng.choice([0.5, 2.0], signature_genes)
    return fold_changes


def _draw_gene_counts(
    rng: np.random.Generator, cells: _Cells, means: Floats, fold_changes: Floats, responders: list[Indices]
) -> sparse.csr_matrix:
    """Negative binomial counts, as Poisson counts with gamma noise. `responders` has each target's changed cells."""
    depth = cells.depth
    nb_sizes = rng.lognormal(2.0, 0.5, len(means))
    columns = []
    for gene, nb_size in enumerate(nb_sizes):
        batch_effect = rng.normal(0, 0.1) * cells.batch
        mito_effect = rng.normal(0, 2) * (cells.p_mito - _MEAN_P_MITO)
        mean = means[gene] * depth / _GENE_UMIS * np.exp(batch_effect + mito_effect)
        for target in np.flatnonzero(fold_changes[:, gene] != 1):
            mean[responders[target]] *= fold_changes[target, gene]
        noise = rng.gamma(nb_size, 1 / nb_size, len(mean))
        columns.append(_column(rng.poisson(mean * noise)))
    return _stack(columns)


def _guide_table(targets: list[str], guides_per_target: int, n_controls: int) -> pd.DataFrame:
    """Each guide's target, under the guide's name."""
    names = [f"{target}_g{number + 1}" for target in targets for number in range(guides_per_target)]
    names += [f"nt_{number + 1}" for number in range(n_controls)]
    codes = np.r_[np.repeat(np.arange(len(targets)), guides_per_target), np.full(n_controls, len(targets))]
    labels = categorical(codes, [*targets, CONTROL_LABEL]).remove_unused_categories()
    return pd.DataFrame({"target": labels}, index=names)


def _pair_table(genes: list[str], targets: list[str], on_target: Floats) -> pd.DataFrame:
    """Each target with its own gene and, while there are spare genes, with one that it leaves alone."""
    spare_genes = genes[len(targets) :]
    positive = [
        (gene, target, "positive_control", fold) for gene, target, fold in zip(genes, targets, on_target, strict=False)
    ]
    null = [(gene, target, "null", 1.0) for gene, target in zip(spare_genes, targets, strict=False)]
    return pd.DataFrame([*positive, *null], columns=["gene", "target", "type", "true_fold_change"])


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
            "`efficacy` must lie between 0 and 1, and `signature_genes` must be at most `n_genes - 2 * n_targets`."
        )
    random = np.random.default_rng(rng)
    n_guides = n_targets * guides_per_target + n_controls

    cells = _draw_cells(random, n_cells)
    carried = _infect(random, n_cells, n_guides, moi)
    capture = cells.size * random.lognormal(-0.045, 0.3, n_cells) * np.where(cells.batch, 1.1, 1.0)
    guide_counts = _draw_guide_counts(random, carried, capture, background)

    gene_means = random.lognormal(1.0, 1.0, n_genes)
    gene_means[:n_targets] = np.maximum(gene_means[:n_targets], _MIN_TARGET_GENE_MEAN)
    responded = carried
    if efficacy != 1:
        efficacies = _draw_efficacies(random, n_guides, n_controls, efficacy)
        responded = _draw_responders(random, carried, efficacies)
    first_guides = range(0, n_targets * guides_per_target, guides_per_target)
    responders = [np.unique(responded[:, first : first + guides_per_target].indices) for first in first_guides]
    on_target = np.linspace(0.2, 0.8, n_targets) if fold_change is None else np.full(n_targets, float(fold_change))
    fold_changes = _draw_fold_changes(random, on_target, n_genes, signature_genes)
    gene_counts = _draw_gene_counts(random, cells, gene_means, fold_changes, responders)

    cell_names = pd.Index([f"cell_{cell}" for cell in range(n_cells)])
    genes = [f"gene_{gene}" for gene in range(n_genes)]
    targets = [f"target_{target}" for target in range(n_targets)]
    rna = AnnData(
        gene_counts, obs=pd.DataFrame({"library_size": cells.depth}, index=cell_names), var=pd.DataFrame(index=genes)
    )
    grna = AnnData(
        guide_counts,
        obs=pd.DataFrame(index=cell_names),
        var=_guide_table(targets, guides_per_target, n_controls),
        layers={"truth": carried.tocsr()},
    )
    if efficacy != 1:
        grna.layers["responded"] = responded.tocsr()
        grna.var["true_efficacy"] = efficacies
    if moi == "high":
        unseen = random.poisson(_UNSEEN_GUIDES * _GUIDE_UMIS * capture * (1 + background * n_guides))
        grna.obs["library_size"] = np.asarray(guide_counts.sum(axis=1, dtype=float)).ravel() + unseen

    obs = {"batch": categorical(cells.batch, ["batch_1", "batch_2"]), "p_mito": cells.p_mito}
    mdata = assemble({"rna": rna, "grna": grna}, obs)
    mdata.uns["pairs"] = storable(_pair_table(genes, targets, on_target))
    return mdata
