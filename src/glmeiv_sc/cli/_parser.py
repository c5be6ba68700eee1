"""The commands' arguments. Nothing heavy is imported, so `--help` is quick."""

import argparse
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .. import __version__
from .._options import OPTIONS, SOURCE, choices
from ._flags import (
    Parser,
    add_brief,
    add_fdr,
    add_jobs,
    add_options,
    add_outputs,
    add_reading,
    add_screen,
    add_source,
    bound,
    command,
    shard,
    threshold,
)


def _add_assign(commands: Any) -> None:
    parser = command(
        commands, "assign", "decide which guides each cell carries", "run/outs -o screen.h5mu -o calls.csv"
    )
    add_outputs(parser, "the screen with its calls (.h5mu, .zarr), or a table of calls (.csv, .tsv, .parquet, .xlsx)")
    add_screen(parser)
    add = parser.add_argument_group("the method").add_argument
    add("--method", choices=("pooled", "mixture", "threshold", "fraction", "max"), help="default: pooled")
    add("--fdr", type=float, metavar="Q", help="call up to this false discovery rate, in place of --min-posterior")
    add("--min-posterior", type=float, metavar="P", help="call at this posterior (default: 0.5)")
    add("--min-umis", type=float, metavar="N", help="never call on fewer UMIs (default: 1)")
    add("--threshold", type=threshold, metavar="N", help="for threshold: a count, or bayes (the default)")
    add("--fraction", type=float, metavar="F", help="for fraction: the share of a cell's guide UMIs (default: 0.25)")
    add("--family", choices=choices(OPTIONS["family"]), help="for mixture (default: poisson)")
    add("--for-fit", action="store_true", help="for pooled: use just the cells that `fit` will, so that it reuses this")
    add("--layout", choices=("long", "cellranger"), default="long", help="of the table of calls (default: long)")


def _add_fit(commands: Any) -> None:
    example = "screen.h5mu --pairs pairs.csv --covariates batch -o effects.csv -o fitted.h5mu"
    parser = command(commands, "fit", "estimate the effects of targets on genes", example)
    add_outputs(
        parser,
        "the fitted screen (.h5mu, .zarr), or the effects as a table (.csv, .tsv, .parquet, .xlsx) or a matrix "
        "(.h5ad); with --shard, an .h5",
    )
    add_fdr(parser)
    add_brief(parser)
    parser.add_argument("--shrink", action="store_true", help="add shrunken effects and their false sign rates")
    source = "a table with gene and target columns, `all`, or `guides` for each guide alone (default: the screen's own)"
    parser.add_argument("--pairs", metavar="FILE", help=source)
    add_screen(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--method", choices=("glmeiv", "thresholded", "assigned"), default="glmeiv", help="default: glmeiv")
    add(
        "--threshold",
        type=threshold,
        metavar="N",
        help="for thresholded: a count, bayes (the default) or bayes_dataset",
    )
    add("--calls", metavar="NAME", help="for assigned: the layer of 0/1 calls, or an obs column of labels")
    add_options(add, (name for name in OPTIONS if name not in SOURCE))
    add = parser.add_argument_group("large runs").add_argument
    add("--shard", type=shard, metavar="i/N", help="fit only part i of N, counting from 1, for `merge` to join")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished chunks here, and resume from them")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")


def _add_responders(commands: Any) -> None:
    example = "screen.h5mu --covariates batch -o guides.csv -o scored.h5mu"
    parser = command(commands, "responders", "find the cells that responded, and each guide's efficacy", example)
    add_outputs(
        parser, "the screen with its responders (.h5mu, .zarr), or a table of guides (.csv, .tsv, .parquet, .xlsx)"
    )
    add_screen(parser)
    parser.add_argument("--calls", metavar="NAME", help="a layer of 0/1 calls, or an obs column of labels, to use")


def _add_qc(commands: Any) -> None:
    example = "run/outs --max-p-mito 0.2 --min-detected 0.01 -o screen.h5mu"
    parser = command(commands, "qc", "remove broken cells and all but silent genes", example)
    add_outputs(parser, "the filtered screen (.h5mu, .zarr), or a table of what fails each filter")
    add_source(parser, but=("covariates", "target_key"))
    add = partial(parser.add_argument_group("the filters; `off` turns one off").add_argument, default=argparse.SUPPRESS)
    add("--preset", choices=("lenient", "paper"), help="what the other filters are unless given (default: lenient)")
    add("--max-p-mito", type=bound, metavar="P", help="a cell's largest mitochondrial share (the paper's: 0.08)")
    for flag, kind in (("--depth-quantiles", "gene"), ("--grna-depth-quantiles", "guide")):
        add(
            flag,
            type=bound,
            nargs="+",
            metavar="Q",
            help=f"keep the cells between these two of {kind} UMIs (the paper's: 0.05 0.95)",
        )
    add("--min-detected", type=bound, metavar="P", help="a gene's smallest share of cells (the paper's: 0.1)")
    add("--min-mean", type=bound, metavar="N", help="a gene's smallest mean (the paper's: 1)")
    add("--keep-genes", nargs="+", metavar="NAME", help="genes to keep anyway: names, a table of pairs, or `targets`")
    add("--mito-prefix", metavar="TEXT", help="how mitochondrial genes' names begin (default: MT-)")


def _follower(commands: Any, name: str, summary: str, example: str, *, needs_fit: bool) -> Any:
    """A command that uses a stored fit, or its options. Gives the function that adds its own flags."""
    parser = command(commands, name, summary, example)
    sums = "the sums (.h5ad), or a table of them"
    add_outputs(parser, sums if name == "pseudobulk" else "a table, or the screen with the result (.h5mu, .zarr)")
    parser.add_argument(
        "--key",
        metavar="NAME",
        help=f"the stored fit{'' if needs_fit else ' whose options are used'} (default: glmeiv)",
    )
    if needs_fit:
        parser.add_argument("input", type=Path, nargs=1, help="a fitted .h5mu or zarr screen")
    else:
        add_source(parser)
        model = ("control", "balance", "min_cells", *["groupby"] * (name in ("interactions", "phenotypes")))
        add_options(parser.add_argument_group("the model").add_argument, model)
    if name != "pseudobulk":
        add_jobs(parser)
    return parser.add_argument


def _add_findings(commands: Any) -> None:
    summary = "write a row per target: its knock-down, and whether and how much it changes other genes"
    add = _follower(commands, "targets", summary, "fitted.h5mu -o targets.xlsx --similarity alike.csv", needs_fit=True)
    add("--fdr", type=float, metavar="Q", help="the level at which changed genes are counted (default: 0.05)")
    add("--similarity", type=Path, metavar="FILE", help="also write the targets × targets table of correlations")

    summary = "say for each discovery whether the target's guides agree"
    add = _follower(commands, "agreement", summary, "fitted.h5mu -o agreement.csv", needs_fit=True)
    add("--fdr", type=float, metavar="Q", help="the level of the discoveries (default: 0.05)")
    add("--by-guide", action="store_true", help="write each guide's own effect instead")

    summary, example = (
        "estimate effects on gene sets, scores or cell types",
        "screen.h5mu --sets hallmark.gmt -o sets.csv",
    )
    add = _follower(commands, "phenotypes", summary, example, needs_fit=False)
    add("--columns", nargs="+", metavar="NAME", help="obs columns or obsm keys")
    add("--sets", type=Path, metavar="FILE", help="or gene sets: a .gmt file, or a table with source and target")

    summary, example = "test whether two targets together act as their singles predict", "screen.h5mu -o doubles.csv"
    add = _follower(commands, "interactions", summary, example, needs_fit=False)
    add("--pairs", dest="doubles", type=Path, metavar="FILE", help="a table of target_a and target_b (default: all)")
    add("--genes", nargs="+", metavar="NAME", help="default: all")
    add("--fdr", type=float, metavar="Q", help="keep only the interactions at this level in a table")
    add("--summary", action="store_true", help="write a row per pair of targets instead")

    summary, example = "sum each target's counts in each donor, for DESeq2", "screen.h5mu --by donor -o sums.h5ad"
    add = _follower(commands, "pseudobulk", summary, example, needs_fit=False)
    add("--by", nargs="+", metavar="NAME", help="obs columns")
    add("--target", nargs="+", metavar="NAME", help="default: all")

    summary, example = "say how many cells a target needs", "pilot.h5mu --fold-change 0.7 --fdr 0.1 -o power.csv"
    add = _follower(commands, "power", summary, example, needs_fit=False)
    add("--fold-change", type=float, nargs="+", metavar="F", help="default: 0.5 0.75")
    add("--n-cells", type=int, nargs="+", metavar="N", help="cells for a target (default: 25 to 800)")
    add("--alpha", type=float, metavar="P", help="the p-value of a finding (default: 0.05)")
    add("--fdr", type=float, metavar="Q", help="or its adjusted p-value")
    add("--share-changed", type=float, metavar="P", help="for --fdr: the pairs that have an effect (default: 0.01)")
    add("--n-controls", type=int, metavar="N", help="the planned control cells (default: as now)")
    add("--depth", type=float, metavar="F", help="the planned UMIs of a cell, relative to now (default: 1)")
    add("--goal", type=float, metavar="P", help="the power that the cells needed are for (default: 0.8)")
    add("--genes", nargs="+", metavar="NAME", help="default: all")


def _add_compile(commands: Any) -> None:
    command(commands, "compile", "compile the usual kernels now, so that later runs start at once", "")


def _add_merge(commands: Any) -> None:
    parser = command(commands, "merge", "join shards, and adjust p-values over all of them", "part-*.h5 -o effects.csv")
    parser.add_argument("shards", type=Path, nargs="+", help="the outputs of `fit --shard`")
    what = (
        "the effects (.csv, .tsv, .parquet, .xlsx), or with --screen their matrix (.h5ad) or the screen (.h5mu, .zarr)"
    )
    add_outputs(parser, what)
    add_fdr(parser)
    add_brief(parser)
    parser.add_argument("--shrink", action="store_true", help="as for `fit`. This and --brief need --screen")
    parser.add_argument(
        "--screen", type=Path, nargs="+", metavar="INPUT", help="the input that the shards were fitted on"
    )
    add_reading(parser.add_argument_group("for --screen, as given to `fit`").add_argument)
    parser.add_argument("--key-added", metavar="NAME", help="the name to store the result under")


def _add_report(commands: Any) -> None:
    parser = command(commands, "report", "write one HTML page on a fitted screen", "fitted.h5mu -o report.html")
    parser.add_argument("input", type=Path, help="a fitted .h5mu or zarr screen")
    parser.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: %(default)s")
    parser.add_argument("--key", metavar="NAME", help="the fit's name (default: glmeiv, or else a regression)")
    parser.add_argument("--title", help="default: the input's name")


def _add_demo(commands: Any) -> None:
    parser = command(commands, "demo", "simulate a screen, analyse it, and compare with the truth", "-o demo.h5mu")
    parser.add_argument("-o", "--output", type=Path, default=Path("glmeiv_demo.h5mu"), help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="the simulation's seed (default: %(default)s)")


def _add_study(commands: Any) -> None:
    parser = command(commands, "study", "run one of the paper's six simulation studies", "1 --quick --figure study.png")
    add = parser.add_argument
    add("number", type=int, choices=range(1, 7), help="which study")
    add("--quick", action="store_true", help="10,000 cells and 10 replicates, not 50,000 and 500")
    add("--n-cells", type=int, metavar="N", help="cells in each data set")
    add("--n-rep", type=int, metavar="N", help="replicates at each setting")
    add("--n-rep-em", type=int, metavar="N", help="replicates for the plain EM (default: a tenth)")
    add("--methods", nargs="+", metavar="NAME", help="of glmeiv, accelerated_em, em, mixture, thresholding")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("-o", "--output", type=Path, help="write the summary to this .csv, .tsv or .parquet file")
    add("--figure", type=Path, help="draw the study's grid in this .png, .pdf or .svg file")
    add_jobs(parser)


def build_parser() -> argparse.ArgumentParser:
    description = "Assign guides and estimate perturbation effects in single-cell CRISPR screens."
    parser = Parser(prog="glmeiv-sc", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    of_screens = _add_qc, _add_assign, _add_fit, _add_merge, _add_responders, _add_findings, _add_report
    for add in (_add_demo, *of_screens, _add_study, _add_compile):
        add(commands)
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    """`--control-label` takes several labels, and may yet be followed by the input."""
    spread: list[str] = []
    for word in words:
        is_path = os.path.exists(word) or "/" in word or Path(word).suffix in (".h5", ".h5ad", ".h5mu", ".zarr")
        if spread[-2:-1] == ["--control-label"] and not word.startswith("-") and not is_path:
            spread.append("--control-label")
        spread.append(word)
    return build_parser().parse_args(spread)
