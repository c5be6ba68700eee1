"""The commands that lead from effects to findings."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from mudata import MuData

from .. import get, io, tl
from .._options import OPTIONS
from ..io._exports import write_anndata
from ._files import check_outputs, options_for, read_input, sources_of, write_outputs


def _read(arguments: Namespace, *more: Any) -> MuData:
    sources, fdr = [*sources_of(arguments), *more], getattr(arguments, "fdr", None)
    check_outputs(arguments.output, sources, fdr, matrix=arguments.command == "pseudobulk")
    return read_input(arguments.input, arguments, getattr(arguments, "grna_mod", None))


def _options(tool: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    """The flag --targets is the guides' table, which has been read."""
    model = {name: own for name, own in vars(arguments).items() if name in OPTIONS and own is not None}
    return {name: own for name, own in (options_for(tool, arguments) | model).items() if name != "targets"}


def _write(arguments: Namespace, mdata: MuData, table: pd.DataFrame) -> None:
    write_outputs(arguments.output, mdata, partial(io.write_table, table))


def targets(arguments: Namespace) -> None:
    check_outputs([arguments.similarity] * bool(arguments.similarity), sources_of(arguments), matrix=False)
    mdata = _read(arguments)
    tl.target_test(mdata, **_options(tl.target_test, arguments))
    if arguments.similarity:
        tl.target_similarity(mdata, **_options(tl.target_similarity, arguments))
        table = get.target_similarity(mdata).rename_axis("target")
        write_outputs([arguments.similarity], mdata, partial(io.write_table, table))
    _write(arguments, mdata, get.targets(mdata, arguments.key or "glmeiv", fdr=arguments.fdr or 0.05))


def agreement(arguments: Namespace) -> None:
    tl.guide_agreement(mdata := _read(arguments), **_options(tl.guide_agreement, arguments))
    _write(arguments, mdata, get.guide_agreement(mdata, by_guide=arguments.by_guide))


def phenotypes(arguments: Namespace) -> None:
    if (arguments.columns is None) == (arguments.sets is None):
        raise ValueError("Name the phenotypes with either --columns or --sets.")
    mdata = _read(arguments, arguments.sets)
    tl.phenotypes(mdata, arguments.columns or arguments.sets, **_options(tl.phenotypes, arguments))
    _write(arguments, mdata, get.phenotypes(mdata))


def interactions(arguments: Namespace) -> None:
    mdata = _read(arguments, arguments.doubles)
    tl.interactions(mdata, arguments.doubles, **_options(tl.interactions, arguments))
    _write(arguments, mdata, get.interactions(mdata, fdr=arguments.fdr, summary=arguments.summary))


def power(arguments: Namespace) -> None:
    tl.power(mdata := _read(arguments), **_options(tl.power, arguments))
    _write(arguments, mdata, get.power(mdata))


def pseudobulk(arguments: Namespace) -> None:
    if any(path.suffix in (".h5mu", ".zarr") for path in arguments.output):
        raise ValueError("The sums are no screen. Save them as .h5ad, or as a table such as .csv.")
    options = {name: own for name, own in _options(get.pseudobulk, arguments).items() if name != "progress"}
    sums = get.pseudobulk(mdata := _read(arguments), **options)
    table = sums.to_df().T.rename_axis("gene")
    write_outputs(
        arguments.output,
        mdata,
        lambda path: write_anndata(sums, path) if path.suffix == ".h5ad" else io.write_table(table, path),
    )
