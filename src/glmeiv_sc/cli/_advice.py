"""Messages for the command line: flags in place of Python's arguments, and bad input told from a fault of ours."""

import ast
import re
import traceback
from collections.abc import Collection
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
#: The classes with which the package refuses a request.
_REFUSALS = (ValueError, KeyError, TypeError, ImportError, RuntimeError)

_COMMAND_OF_FUNCTION = {
    "gs.pp.set_targets": "--targets",
    "gs.pp.set_positions": "glmeiv-sc links --genes … --elements …",
    "gs.pp.assign_grnas": "glmeiv-sc assign",
    "gs.tl.glmeiv": "glmeiv-sc fit",
    "gs.tl.calibration_check": "glmeiv-sc calibration",
    "gs.tl.target_test": "glmeiv-sc targets",
    "gs.tl.responders": "glmeiv-sc responders",
    "gs.tl.thresholded_regression": "glmeiv-sc fit --method thresholded",
    "gs.tl.assigned_regression": "glmeiv-sc fit --method assigned",
    "gs.tl.assigned_regression(..., calls='X')": "glmeiv-sc fit --method assigned --calls X",
}
_ARGUMENT = re.compile(
    r"""
    `(?P<name>\w+)(?:=(?P<value>[^`]*))?`                     # `name` or `name=value`
    | \b(?P<bare_name>\w+)=(?P<bare_value>"[^"]*"|'[^']*')    # name="value"
    """,
    re.VERBOSE,
)


def flag_of(name: str) -> str:
    """The flag for one of Python's arguments."""
    return "--" + name.replace("_", "-")


def _as_typed(name: str, written: str | None) -> str:
    """What a user types for the argument `name`, whose value is `written` in Python."""
    if not written:
        return flag_of(name)
    try:
        value = ast.literal_eval(written)
    except (ValueError, SyntaxError):
        value = written
    if value is False:
        return flag_of(f"no_{name}")
    if value is True or value == "":
        return flag_of(name)
    return f"{flag_of(name)} {value}"


def with_flags(message: str, options: Collection[str]) -> str:
    """Put commands and flags in place of the functions and arguments that a message names.

    `options` are those of the running command. Any other can be set only in Python, and stays as it is.
    """

    def translate(match: re.Match[str]) -> str:
        name = match["name"] or match["bare_name"]
        # A tool's `targets` picks some of the targets, whereas --targets is the table of guides.
        if name not in options or match[0] == "`targets`":
            return match[0]
        return f"`{_as_typed(name, match['value'] or match['bare_value'])}`"

    for function, command in _COMMAND_OF_FUNCTION.items():
        message = message.replace(f"`{function}`", f"`{command}`")
    return _ARGUMENT.sub(translate, message)


def _is_refusal(error: Exception) -> bool:
    """Whether the system refused, or the package did: the error has a refusal's class, and arose in our own code.

    The same classes from within another library mean that we passed it something that we should have checked.
    """
    if isinstance(error, OSError | MemoryError):
        return True
    origin = traceback.extract_tb(error.__traceback__)[-1]
    return isinstance(error, _REFUSALS) and Path(origin.filename).is_relative_to(_PACKAGE)


def describe_error(error: Exception, options: Collection[str]) -> str:
    """One line on an error that has been caught, which says so if the fault is probably ours."""
    # `str` would put quotes around a KeyError's message.
    text = str(error.args[0]) if isinstance(error, KeyError) and error.args else str(error)
    message = " ".join(text.split())
    if _is_refusal(error):
        return f"error: {with_flags(message, options) or type(error).__name__}"
    return (
        f"unexpected error: {type(error).__name__}: {message.rstrip('.')}. This is probably a fault in glmeiv-sc "
        "or its installation, and not in your input. Run again with --debug for the traceback, and report that."
    )
