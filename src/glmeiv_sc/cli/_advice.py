"""Messages for the command line: flags in place of Python's arguments, and bad input told from a fault of ours."""

import ast
import dis
import re
from collections.abc import Collection
from pathlib import Path

_COMMANDS = {
    "gs.pp.set_targets": "--targets",
    "gs.pp.assign_grnas": "glmeiv-sc assign",
    "gs.tl.glmeiv": "glmeiv-sc fit",
    "gs.tl.target_test": "glmeiv-sc targets",
    "gs.tl.responders": "glmeiv-sc responders",
    "gs.tl.thresholded_regression": "glmeiv-sc fit --method thresholded",
    "gs.tl.assigned_regression": "glmeiv-sc fit --method assigned",
    "gs.tl.assigned_regression(..., calls='X')": "glmeiv-sc fit --method assigned --calls X",
}
_OPTION = re.compile(r"""`(\w+)(?:=([^`]*))?`|\b(\w+)=("[^"]*"|'[^']*')""")
_EXPECTED = (ValueError, KeyError, TypeError, ImportError, RuntimeError)


def with_flags(message: str, options: Collection[str]) -> str:
    """`options` are those of the running command. Others can be set only in Python, and stay as they are."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1] or match[3], match[2] or match[4]
        if name not in options or (name == "targets" and match[0] == "`targets`"):
            return match[0]
        try:
            value = ast.literal_eval(value) if value else ""
        except (ValueError, SyntaxError):
            value = str(value)
        if value is False:
            return f"`--no-{name}`"
        return f"`--{name.replace('_', '-')}{'' if value is True or value == '' else f' {value}'}`"

    for function, command in _COMMANDS.items():
        message = message.replace(f"`{function}`", f"`{command}`")
    return _OPTION.sub(flag, message)


def is_expected(error: BaseException) -> bool:
    """Whether the system refused, or this package raised the error on purpose."""
    trace = error.__traceback__
    if isinstance(error, OSError | MemoryError) or trace is None:
        return True
    while trace.tb_next is not None:
        trace = trace.tb_next
    code = trace.tb_frame.f_code
    step = next((own.opname for own in dis.get_instructions(code) if own.offset == trace.tb_lasti), "")
    is_ours = Path(code.co_filename).is_relative_to(Path(__file__).parents[1])
    return isinstance(error, _EXPECTED) and is_ours and step == "RAISE_VARARGS"
