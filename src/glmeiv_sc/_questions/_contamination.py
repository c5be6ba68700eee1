"""The paper's contamination experiment: how far each method's estimate moves as the guides get more background.

The relative estimate change, REC, is the mean fold change at a level of background over that at level 0, less 1.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.special import logit

from .._comparison._comparison import Method
from .._estimator._effects import Detail
from .._fit._driver import fit, resolve
from .._fit._follow import prepare_in
from .._fit._outcome import Outcome, listed_table
from .._guides._candidates import summed_counts
from .._guides._methods import ASSIGNMENT_METHODS
from .._guides._other_guides import OtherGuides
from .._guides._pooled._on_screen import PooledModel
from .._messages import logger, some, warn
from .._options import Options
from .._paper._all_cells import posterior_at
from .._paper._contamination import FittedPair, refit
from .._results._entries import make_entry, option_params
from .._results._fingerprints import made_from
from .._results._storable import storable
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Task, stop_if_asked
from .._screen._inputs import Inputs
from .._screen._library import GuideSet
from .._screen._pairs import Pairs, PairsLike, pair_vocabularies, read_pairs
from .._statistics._families import NB
from .._statistics._record import LOGIT_PI
from .._statistics._significance import in_log2
from .._statistics._solver._inference import Inference, make_inference
from .._statistics._status import Status
from .._types import Floats, Indices

TOOL = "tl.contamination"
LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4)
METHODS = ("glmeiv", "thresholding", "posterior_calls", *ASSIGNMENT_METHODS)

#: Gives the guides beside a target's, in some rows of the guide modality.
_OthersOf: TypeAlias = Callable[[GuideSet, Indices], OtherGuides]


class Experiment(NamedTuple):
    #: Ascending, from 0.
    levels: list[float]
    n_rep: int
    methods: list[str]
    seed: int

    @property
    def needs_other_guides(self) -> bool:
        return any(method in OtherGuides.METHODS for method in self.methods)


class _Job(NamedTuple):
    """The replicates of one pair at one level."""

    pair: FittedPair
    level: float
    seed: list[int]
    n_rep: int


def _fitted_pair(outcome: Outcome, row: int, others_of: _OthersOf | None) -> FittedPair:
    """A pair on the cells that it used. `others_of` is for the methods that look at a cell's other guides."""
    assert isinstance(outcome.pairs, Pairs)
    assert outcome.effects.coefficients is not None
    screen = outcome.comparison.screen
    model = screen.model
    target = outcome.targets[outcome.pairs.targets[row]]
    gene_counts = screen.gene_counts(outcome.pairs.genes[row])
    guide_counts = summed_counts(screen.guides, target.group)
    theta = outcome.effects.coefficients[row]
    is_anchored = outcome.effects.status[row] == Status.ANCHORED
    posterior = posterior_at(model, gene_counts, guide_counts, theta, is_anchored)
    is_used = outcome.comparison.controls.used(target.pair_cells, len(gene_counts))
    grna_rows = screen.cells.grna_rows
    if is_used is not None:
        grna_rows = grna_rows[is_used]
        model = model.take(np.flatnonzero(is_used))
        gene_counts = gene_counts[is_used]
        posterior = posterior[is_used]
    grna_theta = np.r_[theta[screen.cells.design.layout.block : LOGIT_PI], logit(posterior.mean())]
    other_guides = others_of(target.group, grna_rows) if others_of else None
    return FittedPair(model, gene_counts, posterior, grna_theta, other_guides)


def _streams(job: _Job) -> Iterator[np.random.Generator]:
    for replicate in range(job.n_rep):
        stop_if_asked()
        # A seed is made of whole numbers, so the level is given in millionths.
        yield np.random.default_rng([*job.seed, round(job.level * 1e6), replicate])


def _run_level(shared: tuple[Inference, list[str]], job: _Job) -> Result:
    inference, methods = shared
    with np.errstate(all="ignore"):
        return {"fits": refit(job.pair, job.level, inference, methods, _streams(job))}


def _task_name(row: Any, level: float) -> str:
    return f"{row}-{level}"


def _refit_all(outcome: Outcome, fitted: pd.DataFrame, experiment: Experiment, runner: Runner) -> dict[str, Result]:
    """The replicates of each of the `fitted` rows at each level, by the name of their task."""
    others_of = None
    if experiment.needs_other_guides:
        pooled = PooledModel.of(outcome.comparison.screen)
        others_of = partial(OtherGuides, pooled, pooled.fit(runner).posterior)

    def tasks() -> Iterator[Task]:
        for row, gene, target in fitted[["gene", "target"]].itertuples():
            pair = _fitted_pair(outcome, row, others_of)
            # Seeding by name keeps a pair's draws the same whichever other pairs there are.
            seed = [experiment.seed, zlib.crc32(gene.encode()), zlib.crc32(target.encode())]
            for level in experiment.levels:
                job = _Job(pair=pair, level=level, seed=seed, n_rep=experiment.n_rep)
                yield Task(_task_name(row, level), experiment.n_rep, job)

    n_data_sets = len(fitted) * len(experiment.levels) * experiment.n_rep
    logger.info(f"contamination: refitting {n_data_sets:,} data sets.")
    options = outcome.comparison.options
    inference = make_inference(outcome.comparison.screen.model.gene, options.alpha, options.se, guard=not options.exact)
    return dict(runner.map(_run_level, (inference, experiment.methods), tasks(), n_data_sets, "data sets"))


def _summarise(fits: Floats, raw_estimate: float) -> dict[str, float]:
    """`fits` has a row for each replicate, with its estimate and the two ends of its interval."""
    estimates, lows, highs = fits.T
    is_fitted = np.isfinite(estimates)
    n_fitted = np.count_nonzero(is_fitted)
    covers = is_fitted & (lows <= raw_estimate) & (raw_estimate <= highs)
    # Without any fit, every mean is NaN.
    divisor = n_fitted or np.nan
    fold_change, low, high = np.exp(fits[is_fitted]).sum(axis=0) / divisor
    return {
        "fold_change": fold_change,
        "rec": np.nan,
        "coverage": covers.sum() / divisor,
        "fold_change_low": low,
        "fold_change_high": high,
        "raw_fold_change": np.exp(raw_estimate),
        "n_failed": len(fits) - n_fitted,
    }


def _table(raw: pd.DataFrame, results: dict[str, Result], experiment: Experiment) -> pd.DataFrame:
    """A row for each pair, level and method."""
    no_result = {"fits": np.full((experiment.n_rep, len(experiment.methods), 3), np.nan)}
    rows = []
    for pair, level in product(raw.itertuples(), experiment.levels):
        fits = results.get(_task_name(pair.Index, level), no_result)["fits"]
        for place, method in enumerate(experiment.methods):
            labels = {"gene": pair.gene, "target": pair.target, "level": level, "method": method}
            rows.append(labels | _summarise(fits[:, place], pair.estimate))
    table = pd.DataFrame(rows)
    fold_changes = table["fold_change"].to_numpy().reshape(len(raw), len(experiment.levels), len(experiment.methods))
    at_level_zero = fold_changes[:, :1]
    table["rec"] = (fold_changes / at_level_zero - 1).ravel()
    table["log2_fold_change"] = in_log2(np.log(table["fold_change"]))
    return table


def add_background(
    mdata: MuData, pairs: PairsLike, experiment: Experiment, options: Options, runner: Runner
) -> dict[str, Any]:
    """The entry of `tl.contamination`."""
    family, grna_family = options.families
    if grna_family.code > NB or not family.log_link:
        raise ValueError("Contamination needs 'poisson' or 'nb' guides, and a log link for the gene.")
    # The new guide counts are drawn from the paper's model.
    options = replace(options, grna_model="paper")
    if experiment.needs_other_guides and options.control == "auto":
        # Most wrong calls of these methods fall on the cells of other targets, which must therefore take part.
        options = replace(options, control="complement")
    inputs = Inputs(mdata, options)
    listed = resolve(inputs, read_pairs(pairs, pair_vocabularies(inputs.modalities, inputs.library)), options)
    comparison = prepare_in(inputs, options, Method(), runner)
    outcome = fit(comparison, listed, runner, Detail.COEFFICIENTS)

    raw = pd.DataFrame(listed_table(outcome))
    has_estimate = raw["estimate"].notna()
    if not has_estimate.all():
        lacking = [f"{pair.gene} ~ {pair.target}" for pair in raw[~has_estimate].itertuples()]
        warn(f"{some(lacking)} have no estimate on the raw data, so their rows are NaN.")
    results = _refit_all(outcome, raw[has_estimate], experiment, runner)
    table = _table(raw, results, experiment)

    params = option_params(outcome.comparison.options, inputs)
    params |= {"levels": experiment.levels, "n_rep": experiment.n_rep, "methods": experiment.methods}
    return make_entry(TOOL, params, made_from(inputs, params), results=storable(table))
