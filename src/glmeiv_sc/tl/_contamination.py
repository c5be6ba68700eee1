import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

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
from .._messages import check_choice, logger, some, warn
from .._options import Options
from .._paper._all_cells import posterior_at
from .._paper._contamination import FittedPair, refit
from .._public import public
from .._results import _entries as storage
from .._results._fingerprints import made_from
from .._runtime._runner import Runner
from .._runtime._tasks import Result, Task, stop_if_asked
from .._screen._inputs import Inputs
from .._screen._pairs import Pairs, PairsLike, read_pairs
from .._statistics._families import NB
from .._statistics._record import LOGIT_PI
from .._statistics._significance import in_log2
from .._statistics._solver._inference import Inference, make_inference
from .._statistics._status import Status
from .._types import Floats, Seed, entropy

LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4)
_TOOL = "tl.contamination"
_METHODS = ("glmeiv", "thresholding", "posterior_calls")


def _fitted_pair(outcome: Outcome, row: int) -> FittedPair:
    """A pair on the cells that it used."""
    assert isinstance(outcome.pairs, Pairs)
    assert outcome.effects.coefficients is not None
    screen = outcome.comparison.screen
    target, model, layout = outcome.targets[outcome.pairs.targets[row]], screen.model, screen.cells.design.layout
    y, counts = screen.gene_counts(outcome.pairs.genes[row]), summed_counts(screen.guides, target.group)
    theta = outcome.effects.coefficients[row]
    posterior = posterior_at(model, y, counts, theta, outcome.effects.status[row] == Status.ANCHORED)
    if (used := outcome.comparison.controls.used(target.pair_cells, len(y))) is not None:
        model, y, posterior = model.take(np.flatnonzero(used)), y[used], posterior[used]
    return FittedPair(model, y, posterior, np.r_[theta[layout.block : LOGIT_PI], logit(posterior.mean())])


def _run_level(shared: tuple[Inference, list[str]], job: tuple[FittedPair, float, list[int], int]) -> Result:
    pair, level, seed, n_rep = job

    def streams() -> Iterator[np.random.Generator]:
        for rep in range(n_rep):
            stop_if_asked()
            yield np.random.default_rng([*seed, round(level * 1e6), rep])

    with np.errstate(all="ignore"):
        return {"fits": refit(pair, level, *shared, streams())}


def _summarise(fits: Floats, raw: float) -> dict[str, float]:
    fitted = fits[np.isfinite(fits[:, 0])]
    n, covers = len(fitted) or np.nan, (fitted[:, 1] <= raw) & (raw <= fitted[:, 2])
    fold_change, low, high = np.exp(fitted).sum(axis=0) / n
    return {
        "fold_change": fold_change,
        "rec": np.nan,
        "coverage": covers.sum() / n,
        "fold_change_low": low,
        "fold_change_high": high,
        "raw_fold_change": np.exp(raw),
        "n_failed": len(fits) - len(fitted),
    }


@public
def contamination(
    mdata: MuData,
    pairs: PairsLike,
    *,
    levels: Sequence[float] = LEVELS,
    n_rep: int = 50,
    methods: Sequence[str] = _METHODS[:2],
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = 0,
    key_added: str = "contamination",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """See how GLM-EIV and thresholding would fare if the guides had more background.

    Each pair is fitted by GLM-EIV, with the paper's guide model. A replicate draws the perturbed cells from that
    fit's posterior, and new guide counts whose unperturbed mean is `level` times the perturbed mean; level 0 keeps
    the fitted means. The genes stay as they are.
    Thresholding uses the Bayes threshold of the model that drew the counts.

    Parameters
    ----------
    mdata
        A screen with raw gene and guide counts.
    {pairs}
    levels
        Background levels, from 0 up to but not including 1. Level 0 is always run.
    n_rep
        Replicates per pair and level.
    methods
        Any of `"glmeiv"`, `"thresholding"` and `"posterior_calls"`. The last regresses on the cells that the guide
        mixture finds more likely perturbed than not.
    {threads}
    rng
        A seed or a generator. A pair's draws do not depend on the other pairs.
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` is the table of `get.rec`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen()
    >>> gs.tl.contamination(mdata, [("gene_0", "target_0")], levels=[0, 0.4], n_rep=5)
    >>> table = gs.get.rec(mdata)
    """
    grid, settings = sorted({0.0, *map(float, levels)}), Options.given(options)
    if not all(0 <= level < 1 for level in grid) or n_rep < 1:
        raise ValueError("`levels` must be at least 0 and below 1, and `n_rep` must be at least 1.")
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for method in methods or [""]:
        check_choice("methods", method, _METHODS)
    if settings.families[1].code > NB or not settings.families[0].log_link:
        raise ValueError("Contamination needs 'poisson' or 'nb' guides, and a log link for the gene.")
    if settings.grna_model == "pooled":
        raise ValueError("Contamination draws its counts from the paper's guide model. Leave `grna_model` out.")
    if settings != settings.plain():
        raise ValueError(
            "Contamination has one effect for each pair. Leave `groupby`, `replicate`, `responders` and "
            "`alternative` out."
        )
    settings, store = replace(settings, grna_model="paper"), storage.storer(mdata, key_added, _TOOL, copy)
    inputs, runner, seed = Inputs(mdata, settings), Runner(n_jobs, progress), entropy(rng)
    listed = resolve(inputs, read_pairs(pairs), settings)
    outcome = fit(prepare_in(inputs, settings, Method(), runner), listed, runner, Detail.COEFFICIENTS)
    raw = pd.DataFrame(listed_table(outcome))
    fitted = raw.index[raw["estimate"].notna()]
    if lacking := [f"{row.gene} ~ {row.target}" for row in raw.drop(fitted).itertuples()]:
        warn(f"{some(lacking)} have no estimate on the raw data, so their rows are NaN.")

    def tasks() -> Iterator[Task]:
        for row in fitted:
            pair, names = _fitted_pair(outcome, row), [zlib.crc32(raw[key][row].encode()) for key in ("gene", "target")]
            yield from (Task(f"{row}-{level}", n_rep, (pair, level, [seed, *names], n_rep)) for level in grid)

    total = len(fitted) * len(grid) * n_rep
    logger.info(f"contamination: refitting {total:,} data sets.")
    how = make_inference(outcome.comparison.screen.model.gene, settings.alpha, settings.se, guard=not settings.exact)
    results = dict(runner.map(_run_level, (how, methods), tasks(), total, "data sets"))
    nothing = {"fits": np.full((n_rep, len(methods), 3), np.nan)}
    table = pd.DataFrame(
        {"gene": pair.gene, "target": pair.target, "level": level, "method": method}
        | _summarise(results.get(f"{pair.Index}-{level}", nothing)["fits"][:, k], pair.estimate)
        for pair in raw.itertuples()
        for level in grid
        for k, method in enumerate(methods)
    )
    folds = table["fold_change"].to_numpy().reshape(len(raw), len(grid), len(methods))
    table["rec"] = (folds / folds[:, :1] - 1).ravel()
    table["log2_fold_change"] = in_log2(np.log(table["fold_change"]))
    params = storage.option_params(outcome.comparison.options, inputs)
    params |= {"levels": grid, "n_rep": n_rep, "methods": methods}
    return store(storage.make_entry(_TOOL, params, made_from(inputs, params), results=storage.storable(table)))
