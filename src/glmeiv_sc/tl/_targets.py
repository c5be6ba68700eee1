"""Tools that judge whole targets, after a fit."""

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.linalg import block_diag

from .._comparison._controls import Target
from .._comparison._targets import by_group, find_targets
from .._effects._estimator import ordinary_estimator
from .._effects._plan import DefaultPlan, control_loadings, make_default_plan
from .._estimator._chunks import scan_effects
from .._estimator._groups import InGroups
from .._estimator._widening import Witnesses, exposures
from .._fit._follow import entry_of
from .._fit._stored import StoredFit
from .._messages import tell
from .._public import public
from .._questions._contrasts import Contrasts
from .._questions._impact._distance import best_expressed, distances
from .._questions._impact._formulas import mean_square, simes, without_shared_noise
from .._questions._shrinkage import Likelihoods
from .._results import _entries as storage
from .._results._additions import add_to_fit
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._pairs import check_size, find_genes
from .._statistics._significance import adjust
from .._statistics._status import Status
from .._types import Floats, Indices

_MIN_GENES, _FIELDS = 10, ("estimate", "std_error", "z", "nb_size")


def _places(fit: StoredFit) -> tuple[Indices, Indices]:
    """Each line's target and group."""
    groups, lines = fit.comparison.groups, fit.effects.lines
    places = pd.factorize(lines["target"])[0]
    return places, pd.Index(groups.names).get_indexer(lines["group"]) if groups else 0 * places


def _targets(fit: StoredFit) -> list[Target]:
    return find_targets(fit.comparison, list(pd.unique(fit.effects.lines["target"])))[0]


def _plans(fit: StoredFit) -> list[DefaultPlan]:
    """One for each group."""
    return [make_default_plan(*own) for own in by_group(fit.comparison, _targets(fit))]


def _distance_p_values(fit: StoredFit, columns: Indices, own_genes: Indices) -> Floats:
    """Parts × targets × groups, with room for one more part."""
    screen, witnesses = fit.screen, Witnesses.beside(fit.comparison, _targets(fit))
    own_genes = np.r_[own_genes, np.full(witnesses.is_control.sum(), -1)]
    found = np.full((4, len(own_genes), fit.comparison.n_groups), np.nan)
    for group, part in enumerate(by_group(fit.comparison, witnesses.targets)):
        plan = make_default_plan(*part)
        if (is_fitted := plan.targets.status == Status.OK).any():
            rows = np.asarray(screen.cells.rna_rows)[plan.order]
            p = distances(Contrasts(plan), screen.inputs.genes, rows, columns, own_genes, witnesses, fit.runner)
            found[: len(p), is_fitted, group] = p[:, is_fitted]
    return found[:, ~witnesses.is_control]


def _with_shared_scatter(fit: StoredFit, loadings: Floats, columns: Indices, used: Indices) -> Floats:
    """The control guides' own levels are in every target's effects too, as one more source of likeness."""
    scatter = fit.comparison.scatter
    if scatter is None:
        return loadings
    places = _places(fit)[0]
    own, of_controls = (part[places] for part in exposures(fit.comparison, _targets(fit), scatter.usual_size))
    error, size = (fit.effects.matrix(name)[:, used] for name in ("std_error", "nb_size"))
    shares = scatter.variance(columns[used], np.nan_to_num(1 / size, nan=1.0)) / error**2
    per_exposure = np.ma.masked_invalid(shares).mean(axis=1).filled(0)
    left = np.maximum(1 - per_exposure * (own + of_controls), 0)
    return np.c_[loadings * np.sqrt(left)[:, None], np.sqrt(per_exposure * of_controls)]


@public
def target_test(
    mdata: MuData, *, key: str = "glmeiv", n_jobs: int | None = None, progress: bool | None = None, copy: bool = False
) -> MuData | None:
    """Test whether each target does anything beyond its own gene, and say how much.

    It finds a target that changes many genes a little, or one gene a lot. The 2,000 best expressed genes are used
    whichever pairs were fitted.

    Parameters
    ----------
    {fit}
    {threads}
    {copy}

    Returns
    -------
    None, or the copy. Adds to the fit, and so to `get.targets`: `impact_p_value`, `impact_adj_p_value` and `impact`,
    the mean square of the true effects (natural logs) without their noise. A new fit removes them.

    Examples
    --------
    >>> gs.tl.target_test(fitted)
    >>> acting = gs.get.targets(fitted).query("impact_adj_p_value < 0.05")
    """
    fit = StoredFit(mdata, key, Runner(n_jobs, progress))
    effects, comparison, screen, inputs = fit.effects, fit.comparison, fit.screen, fit.screen.inputs
    if not (screen.family.is_count and screen.family.log_link):
        raise ValueError("This test is for counts. Fit the screen with `family='nb'`.")
    if comparison.options.replicate:
        tell("The test of targets is for these cells, and does not allow for replicates that disagree.")
    if len(columns := best_expressed(inputs.genes)) < _MIN_GENES:
        raise ValueError(f"The screen has {len(columns)} expressed genes, and this test needs {_MIN_GENES}.")
    (places, groups), names = _places(fit), pd.unique(effects.names("target"))
    own = pd.Index(columns).get_indexer(effects.own_genes(inputs.modalities, inputs.library, names))
    with one_blas_thread(), np.errstate(all="ignore"):
        found = _distance_p_values(fit, columns, own)
        stored = pd.Index(find_genes(inputs.modalities.rna, effects.names("gene"), strict=False))
        if effects.matrices and stored.is_unique and (at := stored.get_indexer(columns)).min() >= 0:
            estimate, error, z, nb_size = (effects.matrix(name)[:, at] for name in _FIELDS)
        else:
            estimator = InGroups([ordinary_estimator(*part) for part in by_group(comparison, _targets(fit))])
            named = scan_effects(estimator, _FIELDS, inputs.genes, columns, fit.runner, len(names))
            estimate, error, z, nb_size = (named[name][places * comparison.n_groups + groups] for name in _FIELDS)
        said = Likelihoods.of(estimate, error, z)
        said.z[own[places] >= 0, own[places][own[places] >= 0]] = np.nan
        noise = inputs.genes.shape[0] / inputs.genes.totals.column_sums[columns] + np.nan_to_num(1 / nb_size)
        impact = mean_square(said, error, noise)
    found = found[:, places, groups]
    found[-1] = effects.best_p_values()
    p = simes(found)
    tell(f"target_test: {np.count_nonzero(adjust(p) <= 0.05):,} of {np.isfinite(p).sum():,} targets act at FDR 0.05.")
    table = {"impact": impact, "impact_p_value": p, "impact_adj_p_value": adjust(p)}
    return add_to_fit(mdata, key, copy, impacts=storage.storable(table))


@public
def target_similarity(
    mdata: MuData,
    *,
    key: str = "glmeiv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "target_similarity",
    copy: bool = False,
) -> MuData | None:
    """Correlate the targets' effects, without the likeness that comes from being compared with the same controls.

    The genes are the best expressed ones and those with a discovery, each weighed by its precision. A target's own gene
    is left out. A target that does little is like no other.

    Parameters
    ----------
    {fit}
    {threads}
    {key_added}
    {copy}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.target_similarity` and `pl.target_similarity`. `pl.heatmap`
    then clusters by it.

    Examples
    --------
    >>> gs.tl.glmeiv(fitted, "all")
    >>> gs.tl.target_similarity(fitted)
    >>> nearest = gs.get.target_similarity(fitted)["target_0"].nlargest(4)
    """
    tool = "tl.target_similarity"
    store, fit = storage.storer(mdata, key_added, tool, copy), StoredFit(mdata, key, Runner(n_jobs, progress))
    effects, inputs = fit.effects, fit.screen.inputs
    check_size(len(effects.lines) ** 2 // 4, listed=False, advice="Fit fewer targets under another key.")
    columns, own = find_genes(inputs.modalities.rna, effects.names("gene"), strict=False), effects.own_places()
    is_found = effects.matrix("adj_p_value") <= 0.05
    is_found[own >= 0, own[own >= 0]] = False
    used = np.flatnonzero(np.isin(columns, best_expressed(inputs.genes)) | is_found.any(axis=0))
    z = effects.matrix("z")[:, used].astype(np.float32)
    z[used == own[:, None]] = np.nan
    n_known = np.isfinite(z).sum(axis=1)
    if n_known.max(initial=0) < max(_MIN_GENES, len(used) / 2):
        raise ValueError(
            f'Targets are compared on {_MIN_GENES} or more genes that they share. Fit `"all"` pairs first.'
        )
    plans, (places, groups) = _plans(fit), _places(fit)
    lines, z = groups * (places.max() + 1) + places, np.nan_to_num(z)
    is_shared = fit.comparison.controls.kind == "non-targeting"
    loadings = block_diag(*(control_loadings(plan) * is_shared for plan in plans))[lines]
    loadings = _with_shared_scatter(fit, loadings, columns, used)
    with one_blas_thread():
        products = without_shared_noise(z, loadings)
    if not is_shared:
        # Against all other cells, two targets' errors go together as far as their cells overlap.
        overlaps = block_diag(*(Contrasts(plan).overlaps() for plan in plans))[np.ix_(lines, lines)]
        products -= overlaps - np.diag(overlaps.diagonal())
    size = np.sqrt(np.where(n_known >= _MIN_GENES, np.maximum(products.diagonal(), 1e-6), np.nan))
    similarity = np.clip((products + products.T) / (2 * size * size[:, None]), -1, 1).astype(np.float32)
    np.fill_diagonal(similarity, size / size)
    contents = {"similarity": similarity, "lines": storage.storable(effects.lines)}
    return store(entry_of(tool, fit.comparison, {"fit": key, "n_genes": len(used)}, **contents))
