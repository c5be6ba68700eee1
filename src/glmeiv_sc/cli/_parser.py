"""The list of commands, and the step from a command line to a call.

Each command is a function, whose signature and docstring cyclopts turns into flags and help. The commands reach the
package through `gs`, whose modules load on first use, or import it as they run, so that `--help` is quick.
"""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

from cyclopts import App, Argument, CycloptsError, Parameter

from .. import __version__
from . import _checks, _findings, _fits, _links, _plots, _screens, _simulations
from ._flags import USUAL_VERBOSITY, Verbosity

#: In the order of the help and the manual.
COMMANDS: dict[str, Callable[..., None]] = {
    "demo": _simulations.demo,
    "qc": _screens.qc,
    "assign": _screens.assign,
    "guide-qc": _checks.guide_qc,
    "fit": _fits.fit,
    "merge": _fits.merge,
    "calibration": _checks.calibration,
    "responders": _screens.responders,
    "targets": _findings.targets,
    "agreement": _findings.agreement,
    "phenotypes": _findings.phenotypes,
    "interactions": _findings.interactions,
    "pseudobulk": _findings.pseudobulk,
    "power": _findings.power,
    "links": _links.links,
    "plot": _plots.plot,
    "report": _screens.report,
    "study": _simulations.study,
    "compile": _simulations.compile_kernels,
}
_WRONG_USAGE = 2
_SCREEN_ENDINGS = (".h5", ".h5ad", ".h5mu", ".zarr")

app = App(
    name="glmeiv-sc",
    help="Assign guides and estimate perturbation effects in single-cell CRISPR screens.",
    version=f"glmeiv-sc {__version__}",
    # A switch has a --no- form only if it asks for one. A flag may be repeated, and no value is read as JSON.
    default_parameter=Parameter(negative=(), allow_repeating=True, json_list=False, json_dict=False),
)
for position, (name, command) in enumerate(COMMANDS.items()):
    app.command(command, name=name, sort_key=position)


@dataclass(frozen=True)
class Call:
    """A command with its arguments, ready to run."""

    run: Callable[[], object]
    verbosity: Verbosity
    #: Python's names for the command's flags, by which messages are translated.
    option_names: frozenset[str]


def arguments_of(command: str, *, with_help: bool = False) -> list[Argument]:
    """A command's inputs and flags, with each group of flags spread out."""
    arguments = app[command].assemble_argument_collection(
        default_parameter=app.default_parameter, parse_docstring=with_help
    )
    return [argument for argument in arguments if not argument.children]


def _looks_like_input(word: str) -> bool:
    return os.path.exists(word) or "/" in word or Path(word).suffix in _SCREEN_ENDINGS


def _repeat_control_label(words: Sequence[str]) -> list[str]:
    """Give each of several control labels its own flag, so that the input may follow them."""
    repeated: list[str] = []
    for word in words:
        follows_a_label = len(repeated) >= 2 and repeated[-2] == "--control-label"
        if follows_a_label and not word.startswith("-") and not _looks_like_input(word):
            repeated.append("--control-label")
        repeated.append(word)
    return repeated


def _refuse(program: str, reason: str) -> NoReturn:
    print(f"{program}: error: {' '.join(reason.split())} See `{program} --help`.", file=sys.stderr)
    raise SystemExit(_WRONG_USAGE)


def parse(words: Sequence[str]) -> Call:
    """The call that a command line asks for. If there is none, say why in one line, and exit with 2."""
    if not words:
        _refuse("glmeiv-sc", "Name a command.")
    is_command = words[0] in COMMANDS
    try:
        function, bound, _ = app.parse_args(_repeat_control_label(words), print_error=False, exit_on_error=False)
    except CycloptsError as error:
        _refuse(f"glmeiv-sc {words[0]}" if is_command else "glmeiv-sc", str(error))
    # `--help` and `--version` are calls too, and have no flags.
    arguments = arguments_of(words[0]) if is_command else []
    return Call(
        run=partial(function, *bound.args, **bound.kwargs),
        verbosity=bound.arguments.get("verbosity", USUAL_VERBOSITY),
        option_names=frozenset(arg.field_info.name for arg in arguments if not arg.is_positional_only()),
    )
