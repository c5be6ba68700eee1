"""Screens in which only some of a guide's cells respond, and screens whose groups of cells differ."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from screens.ordinary import NT, single, to_mudata

N_TARGETS, N_GUIDES = 6, 2


class Truth(NamedTuple):
    #: Per targeting guide, the chance that one of its cells responds.
    shares: np.ndarray
    #: Cells × targets, and targets × genes.
    responded: np.ndarray
    folds: np.ndarray
    #: Marks the genes of the second cell state.
    of_state: np.ndarray


def simulate(rng, n_changed=30, size=1.0, state=None, graded=False, moi="low", n_genes=400, n_cells=5000, down=0.5):
    """`size` is the typical log fold change. `state` is "apart", "same genes", or "decides" for who can respond."""
    n_guides = N_TARGETS * N_GUIDES + 8
    carried = single(rng, n_cells, n_guides) if moi == "low" else rng.random((n_cells, n_guides)) < 0.05
    shares, in_state = rng.uniform(0.2, 0.9, N_TARGETS * N_GUIDES), rng.random(n_cells) < 0.3
    chance = np.minimum(shares * np.where(in_state, 1.7, 0.7)[:, None], 1) if state == "decides" else shares
    by_guide = carried[:, : len(shares)] & (rng.random((n_cells, len(shares))) < chance)
    responded = by_guide.reshape(n_cells, N_TARGETS, N_GUIDES).any(axis=2)
    means, effects = rng.lognormal(0.7, 1.0, n_genes), np.zeros((N_TARGETS, n_genes))
    # A signature of a few genes can be seen only if they are well expressed.
    pool = np.argsort(-means)[: min(max(8 * n_changed, 80), n_genes)]
    for own in effects:
        signs = np.where(rng.random(n_changed) < down, -1, 1)
        own[rng.choice(pool, n_changed, replace=False)] = size * signs * rng.uniform(0.6, 1.4, n_changed)
    loadings = np.zeros(n_genes)
    if state:
        loadings[rng.choice(n_genes, n_genes // 5, replace=False)] = rng.choice([-0.7, 0.7], n_genes // 5)
    if state == "same genes":
        loadings += 0.5 * effects[:3].sum(axis=0)
    batch, depth = rng.integers(3, size=n_cells), rng.lognormal(0, 0.35, (n_cells, 1))
    dose = responded * (rng.uniform(0.4, 1.4, responded.shape) if graded else 1.0)
    rates = (
        depth * means * np.exp(dose @ effects + np.outer(in_state, loadings) + rng.normal(0, 0.1, (3, n_genes))[batch])
    )
    guides = rng.poisson((np.where(carried, rng.gamma(3, 13, carried.shape), 0) + 0.03) * depth)
    targets = [f"T{k // N_GUIDES}" for k in range(len(shares))] + [NT] * 8
    mdata = to_mudata(rng.poisson(rates * rng.gamma(8, 1 / 8, rates.shape)), guides, targets)
    mdata.obs["batch"] = pd.Categorical(batch)
    if moi == "high":
        mdata["grna"].obs["library_size"] = guides.sum(axis=1) + rng.poisson(600 * depth[:, 0])
    return mdata, Truth(np.broadcast_to(chance, by_guide.shape).mean(axis=0), responded, np.exp(effects), loadings != 0)


#: Each scenario's options, and whether the model holds in it.
SCENARIOS = {
    "5 genes": ({"n_changed": 5}, True),
    "30 genes": ({"size": 0.6}, True),
    "200 faint genes": ({"n_changed": 200, "size": 0.25, "n_genes": 1000}, True),
    "200 strong genes, most down": ({"n_changed": 200, "n_genes": 1000, "down": 0.8}, True),
    "High MOI": ({"size": 0.6, "moi": "high"}, True),
    "A second cell state": ({"size": 0.6, "state": "apart"}, True),
    "A second state, 5 genes": ({"n_changed": 5, "state": "apart"}, True),
    "A state that mimics the response": ({"size": 0.6, "state": "same genes"}, False),
    "A state that decides who responds": ({"size": 0.6, "state": "decides"}, False),
    "Graded responses": ({"size": 0.6, "graded": True}, False),
    "5 faint genes": ({"n_changed": 5, "size": 0.55}, True),
    "50 faint genes, few cells": ({"n_changed": 50, "size": 0.4, "n_cells": 1200}, True),
    "A signature too faint to use": ({"n_changed": 10, "size": 0.25}, True),
}


def grouped(rng, n_cells=9000, n_genes=200, moi="low", folds=(0.5, 0.5, 0.5)):
    """Three groups that differ in size, baseline, depth, dispersion and guide shares. Each target acts on 5 genes."""
    group, n_guides = rng.choice(3, n_cells, p=[0.5, 0.3, 0.2]), 24
    shares = rng.dirichlet(np.full(n_guides, 4.0), 3)[group]
    carried = rng.random((n_cells, n_guides)) < 2 * shares
    if moi == "low":
        carried = (rng.random((n_cells, 1)) < shares.cumsum(axis=1)).argmax(axis=1)[:, None] == np.arange(n_guides)
    depth = rng.lognormal(0, 0.3, (n_cells, 1)) * np.array([1, 0.4, 2])[group, None]
    rates = depth * rng.lognormal(0.3, 1.0, n_genes) * rng.lognormal(0, 0.6, (3, n_genes))[group]
    for k in range(10):
        own = carried[:, 2 * k : 2 * k + 2].any(axis=1)
        rates[own, 5 * k : 5 * k + 5] *= np.array(folds)[group[own], None]
    size = np.array([10, 2, 30])[group, None]
    guides = rng.poisson((np.where(carried, rng.gamma(3, 13, carried.shape), 0) + 0.05) * depth)
    targets = [f"T{k // 2}" for k in range(20)] + [NT] * 4
    mdata = to_mudata(rng.poisson(rates * rng.gamma(size, 1 / size, rates.shape)), guides, targets)
    mdata.obs["condition"], mdata.obs["batch"] = (
        np.array(["a", "b", "c"])[group],
        pd.Categorical(np.arange(n_cells) % 2),
    )
    if moi == "high":
        mdata["grna"].obs["library_size"] = guides.sum(axis=1) + rng.poisson(600 * depth[:, 0])
    return mdata
