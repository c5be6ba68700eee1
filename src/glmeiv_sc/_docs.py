"""Descriptions of the options that many functions share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = {
    "pairs": """pairs
    A DataFrame with `gene` and `target`, a list of `(gene, target)`, or the path of a table. A gene
    is a `var` name or id. A target is a target's name or id, or the name or id of one guide.
    Further columns are carried into the result.""",
    "all_pairs": """    `"all"` tests every target against every gene.""",
    "covariates": """covariates
    `obs` columns (global, a modality's, or `mod:column`), `obsm` keys, or a formula such as
    `"~ batch + np.log(n_genes)"`.""",
    "family": """family
    The gene's distribution: `"nb"`, `"poisson"`, `"gaussian"`, or a statsmodels family with any link.
nb_size
    The gene's negative binomial size. By default it is estimated with the effect.
variance
    The gene's Gaussian variance, or another family's scale. By default it is estimated.""",
    "grna_family": """grna_family, grna_nb_size, grna_variance
    The same for the guide counts.""",
    "inference": """size_factor
    The depth that a gene's mean is proportional to. `"total"` is the library size, as in the paper. `"robust"`
    is a depth that real effects do not move. `"auto"` takes that, unless `library_size` or `exact` is given.
balance
    Compare like with like: allow for depth, for the sample if no covariate is given, and at high MOI for the number
    of guides and for other targets; at low MOI, leave out doublets. On by default, but not with the paper's guide
    model, nor in a regression on calls whose depth is the library size, which is then the paper's plain GLM.
min_cells
    A target with fewer perturbed cells gets the status `too_few_cells`. By default 10, and 0 with `exact`.
control
    The cells that a target is compared with: `"complement"` for all others, `"non-targeting"`, or
    `"auto"` for non-targeting cells where there are enough and the other cells are no fair control.
alpha
    Intervals have coverage 1 - `alpha`.
se
    `"louis"` for the model's errors, which the default estimator widens where cells vary more; or `"sandwich"`.
calibrate
    Widen the errors to match the spread of these genes' results on the non-targeting guides.
exact
    Use every cell, with no shortcut and no guard. Unless told otherwise, this is the paper's model.
on_missing
    `"raise"` stops at unknown names before any fitting. `"skip"` gives those pairs a status.""",
    "contrast": """alternative
    `"less"` tests only for a fall, and `"greater"` only for a rise. Intervals stay two-sided.
groupby
    An `obs` column of conditions, cell types or donors. A pair then has a row for each `group`, estimated against
    that group's own controls, and `p_difference` tests whether the groups' effects differ.""",
    "modalities": """rna_mod, grna_mod
    The modalities. By default they are found by name or by `feature_types`.""",
    "counts": """layer, grna_layer
    Where the raw counts are: a layer, or `".raw"`. By default `X`.
library_size, grna_library_size
    `obs` columns of total UMIs, used as given. By default the modality's `library_size`, or else its row sums.""",
    "targets": """target_key
    The guides' `var` column of targets. By default `target`, `grna_target`, `target_gene_name` or
    `intended_target_name`.
control_label
    The target, or targets, that mark controls. By default, the file's own marks and the usual spellings of
    `non-targeting`. `get.guides` shows what was found.""",
    "grna_layer": """grna_layer
    Where the raw guide counts are. By default, wherever they are found.""",
    "threads": """n_jobs
    Threads. By default, all cores. Results do not depend on it.
progress
    Whether to show a progress bar. By default, in a terminal or a notebook.""",
    "cluster": """client
    A `dask.distributed.Client`, whose workers then do the fitting.
checkpoint
    A folder in which finished chunks are kept. The same call on the same data resumes from it.""",
    "calling": """min_posterior
    A guide is called where its posterior is at least this.
fdr
    In place of `min_posterior`: make as many calls as keep their expected false share at or below this.
min_umis
    A guide is not called on fewer UMIs than this. By default, 1.""",
    "fixed_rng": """rng
    Accepted as in scanpy. The fit draws no random numbers, so it changes nothing.""",
    "fit_options": """**options
    The options of `glmeiv` that describe the data and the model, such as `covariates` or `layer`.""",
    "copy": """copy
    Return a changed copy, and leave the object as it is.""",
    "result": """mdata
    A screen that holds the result.
key
    The result's name in `uns`.""",
    "selection": """gene, target
    Only the pairs of these genes and these targets: a name, or several.""",
    "reference": """reference
    As in `tl.assignment_metrics`. By default that tool's stored choice, or else the 25% rule.
key
    The `key_added` of `pp.assign_grnas`, or a layer of calls.""",
    "ax": """ax
    The axes to draw on. By default, those of a new figure.
save
    A file to save the figure in. An ending alone, such as `".png"`, or True for a PDF, names it after the function.
show
    Whether to call `plt.show()`. The axes are returned either way.""",
}


def with_shared_options(function: F) -> F:
    """Expand each docstring line of the form `{name}`."""
    lines = inspect.cleandoc(function.__doc__ or "").splitlines()
    function.__doc__ = "\n".join(_SHARED[line[1:-1]] if line.startswith("{") else line for line in lines)
    return function
