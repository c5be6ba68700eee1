"""What every tool that estimates effects does around the analysis: check the object, and store the result."""

import os

import numpy as np
from mudata import MuData

from .._analysis._fit import estimate
from .._analysis._options import Method, Options
from .._analysis._results import summarise
from .._arrays import place_rows
from .._engine._runner import Runner
from .._messages import logger
from .._screen import _storage as storage
from .._screen._inputs import Inputs
from .._screen._pairs import PairsLike
from .._types import Indices


def global_rows(inputs: Inputs) -> Indices:
    """Where each cell of the guide modality sits in the MuData."""
    rows = inputs.modalities.global_rows
    if (rows < 0).any():
        raise ValueError("The guide modality has cells that the MuData lacks. Call `mdata.update()` first.")
    return rows


def run(
    mdata: MuData,
    pairs: PairsLike,
    options: Options,
    method: Method,
    runner: Runner,
    *,
    checkpoint: str | os.PathLike[str] | None,
    key: str,
    copy: bool,
) -> MuData | None:
    storage.check_key(key)
    inputs = Inputs(mdata, options, n_threads=runner.n_workers)
    storage.check_writable(mdata, copy)
    rows = global_rows(inputs)
    outcome = estimate(inputs, pairs, options, method, runner, checkpoint)
    summarise(outcome.named, outcome.pair_name)
    screen, by_cell = outcome.prepared.screen, {}
    rows = rows[screen.cells.grna_rows]
    if outcome.posterior is not None:
        by_cell["posterior"] = place_rows(outcome.posterior, rows, mdata.n_obs)
    if screen.depth is not screen.totals:
        by_cell["depth"] = np.full((mdata.n_obs, 1), np.nan)
        by_cell["depth"][rows, 0] = screen.depth

    mdata = storage.writable(mdata, copy)
    storage.store_fit(mdata, key, outcome.entry, by_cell)
    logger.info(f"{method.name}: stored {outcome.named['z'].size:,} pairs in uns[{key!r}].")
    return mdata if copy else None
