"""Writes the reference pages from the code: python docs/reference.py

They are committed, so that they can be read without building the manual. A test holds them to the code.
"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import NamedTuple, get_args

import glmeiv_sc as gs
from glmeiv_sc._options import OPTIONS, describe
from glmeiv_sc.cli._parser import COMMANDS, arguments_of

DOCS = Path(__file__).parent
MODULES = ("pp", "tl", "get", "pl", "io", "report", "datasets", "model", "theory", "studies")
NOTE = "<!-- Written by docs/reference.py. Edit the code, and run that. -->"
SIGNATURE_WIDTH = 110
#: The head of the command line's page describes these once for all commands.
COMMON_FLAGS = ("--quiet", "--debug")
PLACEHOLDERS = {Path: "FILE", int: "N", float: "N", str: "NAME"}


def _one_line(text):
    return " ".join(text.split())


def _as_code(names):
    return ", ".join(f"`{name}`" for name in names)


def _head(page):
    """What a page has above its written part."""
    by_hand, _, _ = (DOCS / page).read_text("utf-8").partition(NOTE)
    return [by_hand + NOTE, ""]


def _signature(name, function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind == parameter.VAR_KEYWORD:
            words.append(f"**{parameter.name}")
        elif parameter.default is parameter.empty:
            words.append(parameter.name)
        else:
            words.append(f"{parameter.name}={parameter.default!r}")
    # In the formatter's quotes, since it also checks the manual's code.
    call = f"gs.{name}({', '.join(words)})".replace("'", '"')
    return textwrap.fill(call, SIGNATURE_WIDTH, subsequent_indent="    ")


def _parameter_list(section):
    """A bullet for each parameter, and one link for all those that are described as the shared options are."""
    bullets = []
    shared = []
    for name, meaning in re.findall(r"(?m)^(\S.*)\n((?: +.*\n?)+)", section):
        if name in OPTIONS and _one_line(f"{name} {meaning}") == _one_line(describe(name)):
            shared.append(name)
        else:
            bullets.append(f"- `{name}`: {_one_line(meaning)}")
    if shared:
        bullets.append(f"- [Shared options](../api.md#shared-options): {_as_code(shared)}")
    return bullets


def _section(title, text):
    if title in ("Parameters", "Other Parameters", "Attributes"):
        return _parameter_list(text)
    if title == "Examples":
        return ["```pycon", text.strip(), "```"]
    return [f"**{title}.** {text.strip()}"]


def _public_fields(cls):
    fields = [*vars(cls).get("_fields", ()), *vars(cls).get("__dataclass_fields__", ())]
    return [field for field in fields if not field.startswith("_")]


def _entry(module_name, name, member):
    lines = [f"## `{name}`", ""]
    if not callable(member):
        return [*lines, f"`{member!r}`", ""]
    if inspect.isfunction(member):
        lines += ["```python", _signature(f"{module_name}.{name}", member), "```", ""]
    about, *sections = re.split(r"\n(\w+)\n-{3,}\n", inspect.getdoc(member))
    lines += [about.strip(), ""]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        lines += [*_section(title, text), ""]
    if inspect.isclass(member) and _public_fields(member):
        lines += [f"Its fields are {_as_code(_public_fields(member))}.", ""]
    return lines


def _members(module_name):
    module = getattr(gs, module_name)
    return {name: getattr(module, name) for name in module.__all__}


def _module_page(module_name):
    lines = [f"# `gs.{module_name}`", "", NOTE, "", inspect.getdoc(getattr(gs, module_name)), ""]
    for name, member in _members(module_name).items():
        lines += _entry(module_name, name, member)
    return lines


def _index_page():
    lines = _head("api.md")
    for module_name in MODULES:
        page = f"api/{module_name}.md"
        lines += [f"## [`gs.{module_name}`]({page})", "", "| Name | What it does |", "|---|---|"]
        for name, member in _members(module_name).items():
            about = inspect.getdoc(member).splitlines()[0] if callable(member) else "A constant."
            lines.append(f"| [`{name}`]({page}#{name.lower()}) | {about} |")
        lines.append("")
    lines += ["## Shared options", "", "| Option | Default | Meaning |", "|---|---|---|"]
    for name, option in OPTIONS.items():
        lines.append(f"| `{name}` | `{option.default!r}` | {_one_line(option.metadata['doc'])} |")
    return lines


class Row(NamedTuple):
    """An input or a flag, in the table of a command."""

    name: str
    usage: str
    meaning: str


def _placeholder(hint):
    """The word that stands for a value of this type, or for an element of it. A switch has none."""
    while get_args(hint):
        hint = get_args(hint)[0]
    return PLACEHOLDERS.get(hint, "")


def _usage(argument):
    """An argument as it is typed, such as `-o, --output FILE`."""
    choices = "/".join(argument.get_choices() or ())
    if argument.is_positional_only():
        words = [argument.name.lower(), choices]
        _, takes_several = argument.token_count()
    else:
        short_first = sorted(argument.names, key=lambda name: name.startswith("--"))
        words = [", ".join(short_first), choices or argument.parameter.metavar or _placeholder(argument.hint)]
        takes_several = argument.parameter.consume_multiple
    if takes_several:
        words.append("…")
    return _one_line(" ".join(words))


def _meaning(argument):
    meaning = _one_line(argument.parameter.help)
    default = argument.field_info.default
    if default is None or default is False or default is argument.field_info.empty:
        return meaning
    typed = " ".join(map(str, default)) if isinstance(default, tuple) else default
    return f"{meaning} By default, `{typed}`."


def _rows(command):
    arguments = arguments_of(command, with_help=True)
    rows = [Row(argument.name, _usage(argument), _meaning(argument)) for argument in arguments]
    return [row for row in rows if row.name not in COMMON_FLAGS]


def _command_section(command, flags_of_fit):
    docstring = inspect.getdoc(COMMANDS[command])
    summary = docstring.splitlines()[0]
    (example,) = re.findall(r"Example: `(.*)`", docstring)
    lines = [f"## {command}", "", summary, "", "```bash", example, "```", ""]
    rows = _rows(command)
    shared = [row for row in rows if command != "fit" and row in flags_of_fit]
    if rows:
        lines += ["| Argument | Meaning |", "|---|---|"]
    lines += [f"| `{row.usage}` | {row.meaning} |" for row in rows if row not in shared]
    if shared:
        lines.append(f"| {_as_code(row.name for row in shared)} | As for [fit](#fit) |")
    return [*lines, ""]


def _command_line_page():
    flags_of_fit = [row for row in _rows("fit") if row.name.startswith("-")]
    lines = _head("cli.md")
    for command in COMMANDS:
        lines += _command_section(command, flags_of_fit)
    return lines


def pages():
    """The text of each page, by its path within the manual."""
    lines_of = {f"api/{name}.md": _module_page(name) for name in MODULES}
    lines_of["api.md"] = _index_page()
    lines_of["cli.md"] = _command_line_page()
    return {page: "\n".join(lines).rstrip() + "\n" for page, lines in lines_of.items()}


if __name__ == "__main__":
    for page, text in pages().items():
        (DOCS / page).write_text(text, "utf-8")
