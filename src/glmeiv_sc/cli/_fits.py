"""The commands that estimate effects: `fit`, and `merge` for a fit that was cut into shards."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from cyclopts import Parameter

import glmeiv_sc as gs

from ._advice import flag_of
from ._files import check_outputs, is_matrix, is_screen, read_input, write_outputs
from ._flags import (
    GUIDES_IN_INPUT,
    LARGE_RUNS,
    NONE_GIVEN,
    SEVERAL,
    USUAL_VERBOSITY,
    FitOptions,
    GuideSource,
    Inputs,
    Jobs,
    KeyAdded,
    Outputs,
    SavedCounts,
    Shard,
    Threshold,
    Verbosity,
    read_shard,
)

if TYPE_CHECKING:
    from mudata import MuData

#: The function of `gs.tl` for each method, whose name is also the result's default key.
_TOOL_NAMES = {"glmeiv": "glmeiv", "thresholded": "thresholded_regression", "assigned": "assigned_regression"}

_Fdr: TypeAlias = Annotated[float | None, Parameter(help="Keep only the discoveries at this level in a table.")]
_Brief: TypeAlias = Annotated[bool, Parameter(help="Write a short table in log2, with each gene's mean expression.")]
_Shard: TypeAlias = Annotated[
    Shard | None, Parameter(converter=read_shard, accepts_keys=False, n_tokens=1, metavar="i/N", group=LARGE_RUNS)
]


def _check_meaningful(given: Mapping[str, Any], tool: Callable[..., Any], method: str) -> None:
    accepted = inspect.signature(tool).parameters
    for name in given:
        if name not in accepted:
            raise ValueError(f"{flag_of(name)} has no meaning for --method {method}.")


def _pairs_to_fit(mdata: "MuData", pairs: str | None) -> Any:
    """The word `all` or `guides`, the table that was named, or else the screen's own table."""
    if pairs:
        return pairs
    for key in ("pairs", "pairs_to_test"):
        if key in mdata.uns:
            return mdata.uns[key]
    raise ValueError("The screen has no pairs of its own. Name a table with --pairs, or pass `--pairs all`.")


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("--scheduler needs Dask. Install this package with its `dask` extra.") from error
    with Client(address) as client:
        yield client


def _write_effects(
    outputs: list[Path], mdata: "MuData", key: str, *, fdr: float | None, brief: bool, shrink: bool, counts: bool | None
) -> None:
    def write(path: Path) -> None:
        gs.io.write_effects(mdata, path, key=key, fdr=fdr, brief=brief and not is_matrix(path))

    if shrink:
        gs.tl.shrink(mdata, key=key)
    write_outputs(outputs, mdata, write, counts)


def fit(
    inputs: Inputs,
    /,
    *,
    output: Outputs,
    pairs: Annotated[str | None, Parameter(metavar="FILE")] = None,
    fdr: _Fdr = None,
    brief: _Brief = False,
    shrink: bool = False,
    method: Literal["glmeiv", "thresholded", "assigned"] = "glmeiv",
    threshold: Threshold = None,
    calls: str | None = None,
    guides: GuideSource = GUIDES_IN_INPUT,
    options: FitOptions = NONE_GIVEN,
    key_added: KeyAdded = None,
    n_jobs: Jobs = None,
    shard: _Shard = None,
    checkpoint: Annotated[Path | None, Parameter(metavar="FOLDER", group=LARGE_RUNS)] = None,
    scheduler: Annotated[str | None, Parameter(metavar="ADDRESS", group=LARGE_RUNS)] = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Estimate the effects of targets on genes.

    Example: `glmeiv-sc fit screen.h5mu --pairs pairs.csv --covariates batch -o effects.csv -o fitted.h5mu`

    Parameters
    ----------
    output
        The fitted screen (.h5mu, .zarr), or the effects as a table (.csv, .tsv, .parquet, .xlsx) or a matrix (.h5ad).
        Repeat the flag for several. With `--shard`, one .h5 file.
    pairs
        A table with gene and target columns, `all`, or `guides` for each guide alone. By default, the screen's own.
    shrink
        Add shrunken effects and their false sign rates.
    method
        GLM-EIV, a regression on thresholded guide counts, or a regression on calls.
    threshold
        For the method `thresholded`, a count, `bayes_dataset` or `bayes`, which is the default.
    calls
        For the method `assigned`, a layer of zeros and ones, or an obs column of labels.
    shard
        Fit only part i of N, counting from 1, for `merge` to join.
    checkpoint
        Keep finished chunks here, and resume from them.
    scheduler
        Run on this Dask scheduler's workers.
    """
    from ..io._lazy import files_behind
    from . import _shards

    tool_name = _TOOL_NAMES[method]
    tool = getattr(gs.tl, tool_name)
    of_method = {"threshold": threshold, "calls": calls}
    given = {name: value for name, value in of_method.items() if value is not None} | dict(options)
    _check_meaningful(given, tool, method)

    sources = [*inputs, *guides.files]
    if shard is None:
        check_outputs(output, [*sources, pairs, checkpoint], fdr=fdr, allow_matrix=True)
    else:
        _shards.check_shard_output(output, [*sources, pairs, checkpoint])
        if fdr is not None or brief or shrink:
            raise ValueError("A shard keeps all its pairs. Give --fdr, --brief and --shrink to `glmeiv-sc merge`.")

    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    asked = _pairs_to_fit(mdata, pairs)
    key = key_added or tool_name
    with _dask_client(scheduler) as client:
        running = {"n_jobs": n_jobs, "progress": verbosity.progress, "client": client, "checkpoint": checkpoint}
        if shard is not None:
            sources += sorted(files_behind(mdata))
            job = _shards.ShardJob(shard=shard, output=output[0], sources=sources, guides=guides, **running)
            job.fit(mdata, asked, tool_name, given)
            return
        tool(mdata, asked, key_added=key, **given, **running)
    _write_effects(output, mdata, key, fdr=fdr, brief=brief, shrink=shrink, counts=counts)


def merge(
    shards: list[Path],
    /,
    *,
    output: Outputs,
    screen: Annotated[list[Path] | None, SEVERAL, Parameter(metavar="INPUT")] = None,
    fdr: _Fdr = None,
    brief: _Brief = False,
    shrink: bool = False,
    guides: GuideSource = GUIDES_IN_INPUT,
    key_added: KeyAdded = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Join shards, and adjust p-values over all of them.

    Example: `glmeiv-sc merge part-*.h5 -o effects.csv`

    Parameters
    ----------
    shards
        The outputs of `fit --shard`.
    output
        The effects (.csv, .tsv, .parquet, .xlsx), or with `--screen` their matrix (.h5ad) or the screen (.h5mu, .zarr).
        Repeat the flag for several.
    screen
        The input that the shards were fitted on. Give it the flags for its guides that `fit` had.
    shrink
        Add shrunken effects and their false sign rates. This and `--brief` need `--screen`.
    """
    from .._results._entries import read_params
    from .._results._shards import merge_shards
    from ._shards import store_merged

    check_outputs(output, [*shards, *(screen or ()), *guides.files], fdr=fdr, allow_matrix=True)
    needs_counts = brief or shrink or any(is_screen(path) or is_matrix(path) for path in output)
    if needs_counts and not screen:
        raise ValueError(
            "Shards hold no counts, which a screen, a matrix, --brief and --shrink need. Name the input that was "
            "fitted with --screen."
        )
    entry = merge_shards(shards)
    params = read_params(entry)
    key = key_added or params["method"]
    if needs_counts and screen:
        mdata = read_input(screen, guides, params, outputs=output, counts=counts)
        store_merged(mdata, key, entry)
    else:
        # A plain table is made from `uns` alone.
        mdata = SimpleNamespace(uns={key: entry})
    _write_effects(output, mdata, key, fdr=fdr, brief=brief, shrink=shrink, counts=counts)
