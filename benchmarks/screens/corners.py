"""Screens at the edge of one rule of `_statistics/_rules.py`. Each gives a screen, pairs with truth, and options."""

import numpy as np
import pandas as pd
from mudata import MuData
from scipy import sparse

from screens.ordinary import KNOCK_DOWNS, NT, build, nulls, pairs_of, single

TEN = [f"T{k}" for k in range(10)]


def _with_guides(mdata, counts, library_size=1000):
    mdata["grna"].X = sparse.csr_matrix(counts, dtype="f4")
    if library_size:
        mdata["grna"].obs["library_size"] = library_size
    return mdata


def _keep_genes(whole, n_genes):
    whole["rna"].obs["total_counts"] = np.ravel(whole["rna"].X.sum(axis=1))
    return MuData({"rna": whole["rna"][:, :n_genes].copy(), "grna": whole["grna"]})


def weak_guides_in_their_own_lanes(rng):
    lane = rng.integers(5, size=15_000)
    carried = (rng.random((15_000, 10)) < 0.3) & (lane[:, None] == np.arange(10) // 2)
    mdata = _with_guides(build(rng, carried, TEN), rng.poisson(np.where(carried, 4, 0.3)))
    mdata.obs["lane"] = pd.Categorical(lane)
    return mdata, pairs_of(KNOCK_DOWNS), {"covariates": ["lane"]}


def three_weak_guides(rng):
    carried, folds = single(rng, 8000, 3), {(k, f"T{k}"): 0.3 for k in range(2)}
    mdata = build(rng, carried, ["T0", "T1", NT], folds)
    return _with_guides(mdata, rng.poisson(np.where(carried, 4, 0.4)), None), pairs_of(folds), {}


def faint_uneven_guides(rng):
    carried = rng.random((12_000, 10)) < 0.04
    counts = rng.poisson(np.where(carried, 2.5, 0.5) * rng.gamma(2, 0.5, carried.shape))
    return _with_guides(build(rng, carried, TEN), counts), pairs_of(KNOCK_DOWNS), {}


def guide_free_cells_without_background(rng):
    carried = single(rng, 8000, 4) & (rng.random((8000, 1)) < 0.4)
    mdata = build(rng, carried, ["T0", "T0", "T1", "T1"], {(0, "T0"): 0.3, (1, "T1"): 0.3}, ambient=0)
    return mdata, pairs_of({(0, "T0"): 0.3}), {}


def uneven_infection(rng):
    """Some cells take up more vectors than others, and few of a target's cells carry it alone."""
    carried = rng.random((20_000, 60)) < rng.gamma(3, 1 / 3, (20_000, 1)) * 5 / 60
    targets = [f"T{k}" for k in range(48)] + [NT] * 12
    return build(rng, carried[carried.any(axis=1)], targets), pairs_of(KNOCK_DOWNS), {}


def a_dozen_control_cells(rng):
    carried = single(rng, 8000)
    carried[np.flatnonzero(carried[:, 20:].any(axis=1))[12:]] = False
    return build(rng, carried[carried.any(axis=1)]), pairs_of(KNOCK_DOWNS), {}


def genes_picked_because_they_respond(rng):
    folds = {(j, "T0"): 0.3 for j in range(30)}
    return _keep_genes(build(rng, single(rng, 6000), folds=folds), 40), nulls(range(30, 40)), {}


def a_few_picked_genes_with_most_umis(rng):
    folds, means = {(j, "T0"): 0.3 for j in range(6)}, np.r_[np.full(8, 120.0), np.full(112, 5.0)]
    return _keep_genes(build(rng, single(rng, 6000), folds=folds, means=means), 8), nulls([6, 7]), {}


def a_whole_small_panel(rng):
    return _keep_genes(build(rng, single(rng, 6000), n_genes=20), 20), pairs_of(KNOCK_DOWNS), {}


def nearly_all_genes(rng):
    return _keep_genes(build(rng, single(rng, 6000)), 119), pairs_of(KNOCK_DOWNS), {}


def one_guide_in_most_cells(rng):
    return build(rng, rng.random((4000, 1)) < 0.9, ["T0"], {(0, "T0"): 0.3}), pairs_of({(0, "T0"): 0.3}), {}


def _one_guide(rng, share, counts, fold, n_cells=6000, means=20.0, **options):
    carried = rng.random((n_cells, 1)) < share
    mdata = build(rng, carried, ["T0"], {(0, "T0"): fold}, means=means)
    return _with_guides(mdata, counts(carried)), pairs_of({(0, "T0"): fold}), {"grna_model": "paper", **options}


def a_rare_guide_with_uneven_counts(rng):
    def counts(carried):
        return rng.poisson(carried * rng.gamma(0.7, 30, carried.shape))

    return _one_guide(rng, 0.01, counts, 0.3, grna_family="nb")


def a_faint_guide_in_most_cells(rng):
    return _one_guide(rng, 0.7, lambda carried: rng.poisson(np.where(carried, 6, 5)), 0.15)


def a_guide_with_a_few_stray_reads(rng):
    return _one_guide(
        rng, 0.3, lambda carried: rng.poisson(0.003, carried.shape) * 1.0 + np.eye(6000, 1) * 2, 0.15, exact=True
    )


def little_evidence_of_a_mixture(rng):
    return _one_guide(rng, 0.05, lambda carried: rng.poisson(np.where(carried, 11, 5)), 0.6, n_cells=1200)


def six_perturbed_cells(rng):
    return _one_guide(rng, 0.001, lambda carried: rng.poisson(np.where(carried, 50, 0.05)), 0.5, min_cells=3)


#: These reach rules that only the paper's model, or a lower `min_cells`, can.
PAPER_CASES = [
    a_rare_guide_with_uneven_counts, a_faint_guide_in_most_cells, a_guide_with_a_few_stray_reads,
    little_evidence_of_a_mixture, six_perturbed_cells,
]  # fmt: skip
CASES = [
    weak_guides_in_their_own_lanes, three_weak_guides, faint_uneven_guides, guide_free_cells_without_background,
    uneven_infection, a_dozen_control_cells, genes_picked_because_they_respond, a_few_picked_genes_with_most_umis,
    a_whole_small_panel, nearly_all_genes, one_guide_in_most_cells,
]  # fmt: skip
