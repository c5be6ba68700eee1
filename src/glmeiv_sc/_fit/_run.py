"""A whole run of one of the three methods, from the user's object to the result that is stored in it."""

import os
from pathlib import Path

import numpy as np
from mudata import MuData

from .._comparison._comparison import Method
from .._messages import logger, tell
from .._options import Options
from .._results._assignments import check_calls
from .._results._holder import check_place, store_fit, writable
from .._runtime._runner import Runner
from .._screen._gene_chunks import sort_ahead
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, Pairs, PairsLike
from ._checkpoints import SORTED, resume, usable_folder
from ._decisions import describe
from ._driver import fit, resolve
from ._follow import prepare_in
from ._outcome import summarise
from ._storing import by_cell, fit_entry, global_rows


def _folder_for_sorting(runner: Runner, checkpoint: Path | None) -> Path | None:
    """Where the other shards of a run, or the run when it is resumed, will look for the counts sorted by gene."""
    if runner.shared:
        return Path(runner.shared.folder) / SORTED
    return None if checkpoint is None else checkpoint / SORTED


def run(
    mdata: MuData,
    asked: PairsLike | Pairs | Grid,
    options: Options,
    method: Method,
    runner: Runner,
    checkpoint: str | os.PathLike[str] | None,
    key: str,
    copy: bool,
) -> MuData | None:
    """Fit the pairs that were `asked` for, and store them under `key`. The object is not touched until the end."""
    check_place(mdata, key, f"tl.{method.name}")
    inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    if method.name == "assigned_regression":
        check_calls(inputs, method.calls)
    rows = global_rows(inputs)
    pairs = resolve(inputs, asked, options)
    folder = None if checkpoint is None else usable_folder(Path(checkpoint))

    with runner.whole_run() as runner:
        runner.begin("Reading the counts")
        # However few genes a shard has, the copy serves all the others too.
        n_wanted = inputs.genes.shape[1] if runner.shared else len(np.unique(pairs.genes))
        sort_ahead(inputs.genes, n_wanted, runner, _folder_for_sorting(runner, folder))
        if runner.shared:
            inputs.genes.share_totals(runner.once)
        if folder is None:
            comparison = prepare_in(inputs, options, method, runner)
            outcome = fit(comparison, pairs, runner)
        else:
            outcome = resume(inputs, pairs, options, method, runner, folder)
    tell(describe(outcome.comparison))
    summarise(outcome)

    entry = fit_entry(outcome)
    matrices = by_cell(outcome, rows, mdata.n_obs)
    mdata = writable(mdata, copy)
    store_fit(mdata, key, entry, matrices)
    logger.info(f"{method.name}: stored {outcome.effects.status.size:,} pairs in uns[{key!r}].")
    return mdata if copy else None
