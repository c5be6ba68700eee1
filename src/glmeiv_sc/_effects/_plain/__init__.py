"""The default estimator in plain NumPy.

A gene's count y in a cell has the mean

    μ = depth × level[batch] × exp(covariates · slopes)

times a fold change if the cell carries the target, and the variance μ + αμ². Everything is a sum over cells of

    k = y / (1 + αμ)    the count, weighted by its precision
    w = μ / (1 + αμ)    the mean, weighted in the same way
    r = k − w           the residual

The guide counts give each cell a chance t of carrying the target. The method has five steps, with a file for each:

1. `_depth` measures each cell's depth so that the effects do not move it.
2. `_gene` fits each gene once, for all targets.
3. `_pair` compares a target's cells with their controls, and reduces the pair to a few sums.
4. `_p_value` turns those sums into a test.
5. `_interval` turns them into an estimate and its interval.

`_kernels` has compiled versions of steps 2 and 3, which visit the cells, and the tests hold those to the ones here. The
other functions take sums, for any number of genes or pairs at once, and are used as they stand. Those marked `@leaf` or
`@scalar` run on arrays when Python calls them, and are compiled when a kernel does.

A file of kernels must import from the steps' files and not from this one, or its cache would miss a change to them.
"""

from ._depth import beyond_chance, common_shift, gene_weights, shift_and_slope
from ._gene import (
    FIRST_DISPERSION,
    MAX_ROUNDS,
    Cells,
    GeneFit,
    NullSums,
    ceiling,
    choose_strong,
    first_fit,
    fit_gene,
    fit_null,
    free_dispersion,
    means,
    ridge_of,
    slope_information,
)
from ._interval import MODEL, OBSERVED, SANDWICH, Finding, either_reading, follow_the_test, interval
from ._p_value import allow_for_no_umis, expected_cells, test
from ._pair import Maximum, Response, edge, pair_sums

__all__ = [
    "FIRST_DISPERSION",
    "MAX_ROUNDS",
    "MODEL",
    "OBSERVED",
    "SANDWICH",
    "Cells",
    "Finding",
    "GeneFit",
    "Maximum",
    "NullSums",
    "Response",
    "allow_for_no_umis",
    "beyond_chance",
    "ceiling",
    "choose_strong",
    "common_shift",
    "edge",
    "either_reading",
    "expected_cells",
    "first_fit",
    "fit_gene",
    "fit_null",
    "follow_the_test",
    "free_dispersion",
    "gene_weights",
    "interval",
    "means",
    "pair_sums",
    "ridge_of",
    "shift_and_slope",
    "slope_information",
    "test",
]
