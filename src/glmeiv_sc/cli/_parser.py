"""The commands' arguments. Nothing heavy is imported, so `--help` is quick."""

import argparse
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

from .. import __version__
from .._options import OPTIONS, SOURCE, choices
from ._advice import with_flags

_INPUTS = (
    "an .h5mu, .h5ad or zarr screen; one or more Cell Ranger folders or .h5 files; "
    "or Parse's gene folder and then its guide folder"
)
_SEVERAL = {"covariates": {"nargs": "+"}, "control_label": {"action": "append"}}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see `{self.prog} --help`)\n")


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not i/N with i from 1 to N")
    return int(match[1]), int(match[2])


def _threshold(text: str) -> float | str:
    try:
        return text if text.startswith("bayes") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor 'bayes'") from None


def _command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  glmeiv-sc {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="log warnings only")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser


def _add_outputs(parser: argparse.ArgumentParser, what: str) -> None:
    help_text = f"{what}. Give it twice for both. An input is never overwritten"
    parser.add_argument("-o", "--output", type=Path, action="append", required=True, metavar="FILE", help=help_text)


def _add_fdr(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--fdr", type=float, metavar="Q", help="keep only the discoveries at this level in a table")


def _add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-j", "--n-jobs", type=int, metavar="N", help="threads (default: all cores that this job may use)"
    )


def _add_options(add: Any, names: Iterable[str]) -> None:
    for name in names:
        option, kinds = OPTIONS[name], (OPTIONS[name].type, *get_args(OPTIONS[name].type))
        own: dict[str, Any] = {"metavar": "NAME"} | _SEVERAL.get(name, {})
        if bool in kinds:
            own = {"action": "store_true" if option.default is False else argparse.BooleanOptionalAction}
        elif choices(option):
            own = {"choices": choices(option)}
        elif {int, float} & set(kinds):
            own = {"type": int if int in kinds else float, "metavar": "N"}
        text = with_flags(option.metadata["doc"], OPTIONS).replace("`", "")
        add(
            f"--{name.replace('_', '-')}",
            default=None,
            help=text + f" Default: {option.default}." * bool(option.default),
            **own,
        )


def _add_reading(add: Any) -> None:
    add("--targets", type=Path, metavar="FILE", help="a table of guides and their targets, or feature_reference.csv")
    add("--grna-type", metavar="NAME", help="the guides' feature type (default: CRISPR Guide Capture)")
    add("--labels", metavar="NAME", help="for a screen without guide counts: the obs column of each cell's label")
    add("--guides", type=Path, metavar="FILE", help="the guide counts, as a matrix or a table of cell, guide and UMIs")


def _add_screen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, nargs="+", help=_INPUTS)
    _add_jobs(parser)
    add = parser.add_argument_group("where the data are").add_argument
    _add_reading(add)
    _add_options(add, SOURCE)
    add("--key-added", metavar="NAME", help="the name to store the result under")


def _add_assign(commands: Any) -> None:
    parser = _command(
        commands, "assign", "decide which guides each cell carries", "run/outs -o screen.h5mu -o calls.csv"
    )
    _add_outputs(parser, "the screen with its calls (.h5mu, .zarr), or a table of calls (.csv, .tsv, .parquet)")
    _add_screen(parser)
    add = parser.add_argument_group("the method").add_argument
    add("--method", choices=("pooled", "mixture", "threshold", "fraction", "max"), help="default: pooled")
    add("--fdr", type=float, metavar="Q", help="call up to this false discovery rate, in place of --min-posterior")
    add("--min-posterior", type=float, metavar="P", help="call at this posterior (default: 0.5)")
    add("--min-umis", type=float, metavar="N", help="never call on fewer UMIs (default: 1)")
    add("--threshold", type=_threshold, metavar="N", help="for threshold: a count, or bayes (the default)")
    add("--fraction", type=float, metavar="F", help="for fraction: the share of a cell's guide UMIs (default: 0.25)")
    add("--family", choices=choices(OPTIONS["family"]), help="for mixture (default: poisson)")
    add("--for-fit", action="store_true", help="for pooled: use just the cells that `fit` will, so that it reuses this")
    add("--layout", choices=("long", "cellranger"), default="long", help="of the table of calls (default: long)")


def _add_fit(commands: Any) -> None:
    example = "screen.h5mu --pairs pairs.csv --covariates batch -o effects.csv -o fitted.h5mu"
    parser = _command(commands, "fit", "estimate the effects of targets on genes", example)
    _add_outputs(
        parser,
        "the fitted screen (.h5mu, .zarr), or the effects as a table (.csv, .tsv, .parquet) or a matrix (.h5ad); "
        "with --shard, an .h5",
    )
    _add_fdr(parser)
    source = "a table with gene and target columns, or `all` (default: the screen's own `pairs` or `pairs_to_test`)"
    parser.add_argument("--pairs", metavar="FILE", help=source)
    _add_screen(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--method", choices=("glmeiv", "thresholded", "assigned"), default="glmeiv", help="default: glmeiv")
    add(
        "--threshold",
        type=_threshold,
        metavar="N",
        help="for thresholded: a count, bayes (the default) or bayes_dataset",
    )
    add("--calls", metavar="NAME", help="for assigned: the layer of 0/1 calls, or an obs column of labels")
    _add_options(add, (name for name in OPTIONS if name not in SOURCE))
    add = parser.add_argument_group("large runs").add_argument
    add("--shard", type=_shard, metavar="i/N", help="fit only part i of N, counting from 1, for `merge` to join")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished chunks here, and resume from them")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")


def _add_responders(commands: Any) -> None:
    example = "screen.h5mu --covariates batch -o guides.csv -o scored.h5mu"
    parser = _command(commands, "responders", "find the cells that responded, and each guide's efficacy", example)
    _add_outputs(parser, "the screen with its responders (.h5mu, .zarr), or a table of guides (.csv, .tsv, .parquet)")
    _add_screen(parser)
    parser.add_argument("--calls", metavar="NAME", help="a layer of 0/1 calls, or an obs column of labels, to use")


def _add_compile(commands: Any) -> None:
    _command(commands, "compile", "compile the usual kernels now, so that later runs start at once", "")


def _add_merge(commands: Any) -> None:
    parser = _command(
        commands, "merge", "join shards, and adjust p-values over all of them", "part-*.h5 -o effects.csv"
    )
    parser.add_argument("shards", type=Path, nargs="+", help="the outputs of `fit --shard`")
    what = "the effects (.csv, .tsv, .parquet), or with --screen their matrix (.h5ad) or the screen (.h5mu, .zarr)"
    _add_outputs(parser, what)
    _add_fdr(parser)
    parser.add_argument(
        "--screen", type=Path, nargs="+", metavar="INPUT", help="the input that the shards were fitted on"
    )
    _add_reading(parser.add_argument_group("for --screen, as given to `fit`").add_argument)
    parser.add_argument("--key-added", metavar="NAME", help="the name to store the result under")


def _add_report(commands: Any) -> None:
    parser = _command(commands, "report", "write one HTML page on a fitted screen", "fitted.h5mu -o report.html")
    parser.add_argument("input", type=Path, help="a fitted .h5mu or zarr screen")
    parser.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: %(default)s")
    parser.add_argument("--key", metavar="NAME", help="the fit's name (default: glmeiv, or else a regression)")
    parser.add_argument("--title", help="default: the input's name")


def _add_demo(commands: Any) -> None:
    parser = _command(commands, "demo", "simulate a screen, analyse it, and compare with the truth", "-o demo.h5mu")
    parser.add_argument("-o", "--output", type=Path, default=Path("glmeiv_demo.h5mu"), help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="the simulation's seed (default: %(default)s)")


def _add_study(commands: Any) -> None:
    parser = _command(
        commands, "study", "run one of the paper's six simulation studies", "1 --quick --figure study.png"
    )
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
    _add_jobs(parser)


def build_parser() -> argparse.ArgumentParser:
    description = "Assign guides and estimate perturbation effects in single-cell CRISPR screens."
    parser = _Parser(prog="glmeiv-sc", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_add_demo, _add_assign, _add_fit, _add_responders, _add_merge, _add_report, _add_study, _add_compile):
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
