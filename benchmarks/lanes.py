"""What computing with `Lanes` gains: the default's commonest sum, beside the same loop over one gene at a time.

Usage: python benchmarks/lanes.py
"""

import math

import numba
import numpy as np
from common import timed

from glmeiv_sc._runtime._lanes import WIDTH, lanes, rows, total


@numba.njit(fastmath={"contract"}, error_model="numpy")
def in_lanes(y, x, batch, levels, slopes):
    seen = weight = lanes(0.0)
    for i in range(len(x)):
        mean = rows(levels)[batch[i]] * math.exp(x[i] * rows(slopes)[0])
        shrink = 1.0 / (1.0 + 0.1 * mean)
        seen, weight = seen + rows(y)[i] * shrink, weight + mean * shrink
    return total(seen / weight)


@numba.njit(fastmath=True, error_model="numpy")
def gene_by_gene(y, x, batch, levels, slopes):
    ratios = 0.0
    for gene in range(WIDTH):
        seen = weight = 0.0
        for i in range(len(x)):
            mean = levels[gene, batch[i]] * math.exp(x[i] * slopes[gene])
            shrink = 1.0 / (1.0 + 0.1 * mean)
            seen, weight = seen + y[gene, i] * shrink, weight + mean * shrink
        ratios += seen / weight
    return ratios


if __name__ == "__main__":
    rng, n = np.random.default_rng(0), 500_000
    y, x, batch = rng.poisson(1, (n, WIDTH)).astype("f4"), rng.normal(size=n), rng.integers(48, size=n, dtype="u4")
    levels, slopes = rng.lognormal(0, 0.1, (48, WIDTH)), rng.normal(0, 0.1, WIDTH)
    by_gene = y.T.copy(), x, batch, levels.T.copy(), slopes
    np.testing.assert_allclose(in_lanes(y, x, batch, levels, slopes), gene_by_gene(*by_gene))
    times = timed(lambda: gene_by_gene(*by_gene), 9)[1], timed(lambda: in_lanes(y, x, batch, levels, slopes), 9)[1]
    print(f"Lanes are {times[0] / times[1]:.1f} times as fast.")
