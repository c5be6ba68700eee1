"""The commands that lead from a user's files to effects."""

import inspect
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mudata import MuData

from .. import __version__, get, io, pp, tl
from .._arrays import digest
from .._comparison._comparison import Method
from .._comparison._targets import thresholding
from .._fit._checkpoints import SharedWork
from .._fit._driver import resolve
from .._fit._stored import fits_the_cells
from .._messages import logger
from .._options import OPTIONS, Options, Source
from .._results._entries import check_place, read_params, store_fit
from .._results._fingerprints import of_files
from .._results._migrate import tool_of
from .._results._shards import merge_shards, rows_of_shard, write_shard
from .._results._stale import changes
from .._runtime._files import check_output
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, asks_for_all, read_pairs
from ..io._objects import SCREEN_FORMATS
from ..io._read import Reading, read_screen
from ..tl._glmeiv import run
from ._files import check_not_inputs, check_outputs, options_for, read_input, sources_of, write_outputs

_TOOLS: dict[str, Any] = {
    "glmeiv": tl.glmeiv,
    "thresholded": tl.thresholded_regression,
    "assigned": tl.assigned_regression,
}


def qc(arguments: Namespace) -> None:
    keep = getattr(arguments, "keep_genes", [])
    check_outputs(arguments.output, [*sources_of(arguments), *keep[:1]], matrix=False)
    mdata, known = read_input(arguments.input, arguments, arguments.grna_mod), inspect.signature(pp.qc).parameters
    # Here None means that a filter is off.
    options: dict[str, Any] = {
        name: None if own == [None] else own for name, own in vars(arguments).items() if name in known
    }
    options["keep_genes"] = keep[0] if len(keep) == 1 else keep
    pp.qc(mdata, **options)
    write_outputs(arguments.output, mdata, partial(io.write_table, get.table(mdata, "qc")))


def _write_effects(mdata: MuData, key: str, arguments: Namespace) -> None:
    if arguments.shrink:
        tl.shrink(mdata, key=key)

    def write(path: Path) -> None:
        io.write_effects(mdata, path, key=key, fdr=arguments.fdr, brief=arguments.brief and path.suffix != ".h5ad")

    write_outputs(arguments.output, mdata, write)


def assign(arguments: Namespace) -> None:
    check_outputs(arguments.output, sources_of(arguments), matrix=False)
    mdata = read_input(arguments.input, arguments, arguments.grna_mod)
    pp.assign_grnas(mdata, **options_for(pp.assign_grnas, arguments))
    where = {"layout": arguments.layout, "key": arguments.key_added, "grna_mod": arguments.grna_mod}
    write_outputs(arguments.output, mdata, lambda path: io.write_calls(mdata, path, **where))


def _pairs(mdata: MuData, arguments: Namespace) -> Any:
    if asks_for_all(arguments.pairs):
        return arguments.pairs
    stored = next((mdata.uns[key] for key in ("pairs", "pairs_to_test") if key in mdata.uns), None)
    if arguments.pairs is None and stored is None:
        raise ValueError("The screen has no pairs of its own. Name a table with --pairs, or pass `--pairs all`.")
    return read_pairs(arguments.pairs or stored)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("--scheduler needs Dask. Install this package with its `dask` extra.") from error
    with Client(address) as client:
        yield client


def _fit_shard(mdata: MuData, asked: Any, options: Options, arguments: Namespace, client: Any) -> None:
    shard, output, name = arguments.shard, arguments.output[0], _TOOLS[arguments.method].__name__
    method = Method(name, calls=arguments.calls)
    if arguments.method == "thresholded":
        method = thresholding("bayes" if arguments.threshold is None else arguments.threshold)
    folder = arguments.checkpoint and arguments.checkpoint / "shard-{}-of-{}".format(*shard)
    # Every shard stops at an unknown name, not just the one that has it.
    pairs = resolve(Inputs(mdata, options), asked, options)
    own = pairs.part(*shard) if isinstance(pairs, Grid) else pairs.take(rows_of_shard(pairs, *shard))
    shared = None
    if shard[1] > 1:
        # The responders and the replicates' spread are those of the shard's own targets.
        targets, sources = (options.responders or options.replicate) and own.target_names, sources_of(arguments)
        stamp = digest(__version__, of_files(sources), arguments.grna_type, arguments.labels, options, method, targets)
        shared = SharedWork(output.with_name(f".glmeiv-shared-{stamp}"))
    runner = Runner(arguments.n_jobs, False if arguments.quiet else None, client, shared=shared)
    run(mdata, own, options, method, runner, folder, name, False)
    write_shard(output, mdata.uns[name], pairs, *shard)
    logger.info(f"Wrote {output}")


def fit(arguments: Namespace) -> None:
    tool, outputs, shard = _TOOLS[arguments.method], arguments.output, arguments.shard
    options = {"key_added": tool.__name__} | options_for(tool, arguments)
    given = [name for name in ("threshold", "calls", *OPTIONS) if getattr(arguments, name) is not None]
    if unused := [name for name in given if name not in options]:
        raise ValueError(f"--{unused[0].replace('_', '-')} has no meaning for --method {arguments.method}.")
    sources = [*sources_of(arguments), arguments.pairs]
    if shard is None:
        check_outputs(outputs, sources, arguments.fdr)
    else:
        check_not_inputs(outputs, sources)
        if len(outputs) > 1 or check_output(outputs[0]).suffix != ".h5":
            raise ValueError("A shard has one output, an .h5 file. `glmeiv-sc merge` makes tables and screens of them.")
        if arguments.fdr is not None or arguments.brief or arguments.shrink:
            raise ValueError("A shard keeps all its pairs. Give --fdr, --brief and --shrink to `glmeiv-sc merge`.")
    mdata = read_input(arguments.input, arguments, arguments.grna_mod)
    pairs, key = _pairs(mdata, arguments), options["key_added"]
    with _client(arguments.scheduler) as client:
        if shard is not None:
            _fit_shard(mdata, pairs, Options.pick(options), arguments, client)
            return
        tool(mdata, pairs, client=client, **options)
    _write_effects(mdata, key, arguments)


def responders(arguments: Namespace) -> None:
    check_outputs(arguments.output, sources_of(arguments), matrix=False)
    mdata, key = read_input(arguments.input, arguments, arguments.grna_mod), arguments.key_added or "responders"
    # The flag --targets is the guides' table, which has been read.
    options: dict[str, Any] = options_for(tl.responders, arguments) | vars(Source.pick(vars(arguments)))
    options.pop("targets", None)
    tl.responders(mdata, **options)
    write_outputs(arguments.output, mdata, partial(io.write_table, get.guide_efficacy(mdata, key)))


def merge(arguments: Namespace) -> None:
    sources = [*arguments.shards, *(arguments.screen or ()), arguments.targets, arguments.guides]
    check_outputs(arguments.output, sources, arguments.fdr)
    wants_screen = any(output.suffix in (*SCREEN_FORMATS, ".h5ad") for output in arguments.output)
    wants_screen |= arguments.brief or arguments.shrink
    if wants_screen and not arguments.screen:
        raise ValueError(
            "Shards hold no counts, which a screen, a matrix, --brief and --shrink need. Name the input that was "
            "fitted with --screen."
        )
    entry = merge_shards(arguments.shards)
    params = read_params(entry)
    key = arguments.key_added or params["method"]
    holder: Any = SimpleNamespace(uns={key: entry})
    if wants_screen:
        arguments.control_label = params.get("control_label")
        holder = read_input(arguments.screen, arguments, params["grna_mod"])
        if changed := changes(holder, entry) if fits_the_cells(holder, entry) else ["cells or covariates"]:
            raise ValueError(f"The shards were fitted on other {' and '.join(changed)} than those of --screen.")
        check_place(holder, key, tool_of(entry))
        store_fit(holder, key, entry, {})
    _write_effects(holder, key, arguments)


def report(arguments: Namespace) -> None:
    from ..report import write

    check_not_inputs([arguments.output], [arguments.input])
    mdata = read_screen(arguments.input, Reading(True, hold=False))
    write(mdata, arguments.output, key=arguments.key, title=arguments.title or arguments.input.name)
    logger.info(f"Wrote {arguments.output}")
