"""The default estimator: a gene's fold change, given each cell's prior chance of carrying the target.

With t that chance and f1, f0 the gene's NB densities with and without the effect, the fit maximises

    Σ log(t·f1(y) + (1 − t)·f0(y))

over the effect, a level for each batch and the covariates' slopes. The NB size is the one at which the residuals have
the variance that the model claims, so the errors hold for genes that are not NB.

Only the cells that may carry the target, its candidates, are visited for a pair. A batch's other controls enter as one
pseudo-cell, which is computed once per gene. Eight genes are fitted at a time, one in each lane.
"""
