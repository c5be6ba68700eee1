"""Guide counts with ambient and chimeric noise, after the outline of fishash's benchmark."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, stats


def simulate_guides(n_guides, moi, umis, ratio, ambient, *, size=1.0, noise_size=None, n_cells=20_000, seed=0):
    """`umis` is a cell's mean total, `ratio` is signal over noise, and `ambient` is that part's share of the noise.

    The signal is NB of `size`. The noise is Poisson or, given `noise_size`, NB in each cell and guide.
    """
    rng, shape = np.random.default_rng(seed), (n_cells, n_guides)

    def scatter(cells, profile):
        entries = np.ones(len(cells), np.float32), (cells, rng.choice(n_guides, len(cells), p=profile / profile.sum()))
        return sparse.csr_matrix(entries, shape)

    per_cell = stats.poisson.ppf(rng.uniform(np.exp(-moi), 1, n_cells), moi).astype(int) * (rng.random(n_cells) > 0.1)
    truth = (scatter(np.repeat(np.arange(n_cells), per_cell), rng.dirichlet(np.ones(n_guides))) > 0).astype(np.int8)
    cells, guides = truth.nonzero()
    means = rng.lognormal(0, 0.5, n_cells)[cells] * rng.lognormal(0, 0.5, n_guides)[guides]
    means *= umis * ratio / (1 + ratio) * n_cells / means.sum()
    signal = sparse.csr_matrix((rng.poisson(means * rng.gamma(size, 1 / size, len(means))), (cells, guides)), shape)

    by_cell, by_guide = (np.ravel(signal.sum(axis=axis)) / signal.sum() for axis in (1, 0))
    droplets, total = rng.lognormal(0, 0.5, n_cells), umis / (1 + ratio) * n_cells
    parts = [
        (ambient * total * droplets / droplets.sum(), (by_guide + rng.dirichlet(np.ones(n_guides))) / 2),
        ((1 - ambient) * total * by_cell, by_guide),
    ]
    if noise_size is None:
        noise = sum(scatter(np.repeat(np.arange(n_cells), rng.poisson(rows)), columns) for rows, columns in parts)
    else:
        noise = sparse.csr_matrix(
            rng.poisson(sum(np.outer(*part) for part in parts) * rng.gamma(noise_size, 1 / noise_size, shape))
        )
    names = [pd.DataFrame(index=[f"{prefix}{k}" for k in range(n)]) for prefix, n in zip("cg", shape, strict=True)]
    return AnnData((signal + noise).astype(np.float32), *names, layers={"truth": truth})


def f1(calls, truth):
    return 2 * calls.multiply(truth).sum() / (calls.sum() + truth.sum())


# Guides, MOI, mean UMIs a cell, signal over noise, ambient share of the noise.
PLAIN = [
    (200, 0.3, 100, 4, 0.75),
    (200, 0.3, 20, 1, 0.25),
    (20, 0.3, 100, 4, 0.75),
    (200, 3, 100, 4, 0.75),
    (200, 10, 100, 4, 0.75),
    (2000, 0.3, 100, 4, 0.75),
]
SCENARIOS = [(base, {}) for base in PLAIN] + [
    (base, change) for base in (PLAIN[0], PLAIN[4]) for change in ({"size": 0.5}, {"size": 5}, {"noise_size": 0.5})
]
