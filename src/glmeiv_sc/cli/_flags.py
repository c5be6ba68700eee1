"""The flags and the types of values that several commands share."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

from .._options import OPTIONS, SOURCE, choices
from ._advice import with_flags

_INPUTS = (
    "an .h5mu, .h5ad or zarr screen; one or more Cell Ranger folders or .h5 files; "
    "or Parse's gene folder and then its guide folder"
)
_SEVERAL = {"covariates": {"nargs": "+"}, "control_label": {"action": "append"}}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see `{self.prog} --help`)\n")


def shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not i/N with i from 1 to N")
    return int(match[1]), int(match[2])


def threshold(text: str) -> float | str:
    try:
        return text if text.startswith("bayes") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor 'bayes'") from None


def command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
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


def add_outputs(parser: argparse.ArgumentParser, what: str) -> None:
    help_text = f"{what}. Give it twice for both. An input is never overwritten"
    parser.add_argument("-o", "--output", type=Path, action="append", required=True, metavar="FILE", help=help_text)


def add_fdr(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--fdr", type=float, metavar="Q", help="keep only the discoveries at this level in a table")


def add_brief(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--brief", action="store_true", help="a short table in log2, with each gene's mean expression")


def bound(text: str) -> float | None:
    try:
        return None if text.lower() in ("off", "none") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'off'") from None


def add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-j", "--n-jobs", type=int, metavar="N", help="threads (default: all cores that this job may use)"
    )


def add_options(add: Any, names: Iterable[str]) -> None:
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


def add_reading(add: Any) -> None:
    add("--targets", type=Path, metavar="FILE", help="a table of guides and their targets, or feature_reference.csv")
    add("--grna-type", metavar="NAME", help="the guides' feature type (default: CRISPR Guide Capture)")
    add("--labels", metavar="NAME", help="for a screen without guide counts: the obs column of each cell's label")
    add("--guides", type=Path, metavar="FILE", help="the guide counts, as a matrix or a table of cell, guide and UMIs")


def add_source(parser: argparse.ArgumentParser, but: Sequence[str] = ()) -> Any:
    parser.add_argument("input", type=Path, nargs="+", help=_INPUTS)
    add = parser.add_argument_group("where the data are").add_argument
    add_reading(add)
    add_options(add, (name for name in SOURCE if name not in but))
    return add


def add_screen(parser: argparse.ArgumentParser) -> None:
    add_jobs(parser)
    add = add_source(parser)
    add("--key-added", metavar="NAME", help="the name to store the result under")
