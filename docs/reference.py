"""Writes the reference pages from the code: python docs/reference.py

They are committed, so that they can be read without building the manual. A test holds them to the code.
"""

import argparse
import inspect
import re
import textwrap
from pathlib import Path

import glmeiv_sc as gs
from glmeiv_sc._options import OPTIONS, describe
from glmeiv_sc.cli._parser import build_parser

MODULES = ("pp", "tl", "get", "pl", "io", "report", "datasets", "model", "theory", "studies")
NOTE = "<!-- Written by docs/reference.py. Edit the code, and run that. -->"


def _line(text):
    return " ".join(text.split())


def _signature(name, member):
    parts, has_star = [], False
    for own in inspect.signature(member).parameters.values():
        if own.kind == own.KEYWORD_ONLY and not has_star:
            parts, has_star = [*parts, "*"], True
        parts.append(
            "**" * (own.kind == own.VAR_KEYWORD) + own.name + f"={own.default!r}" * (own.default is not own.empty)
        )
    # In the formatter's quotes, since it also checks the manual's code.
    return textwrap.fill(f"gs.{name}({', '.join(parts)})".replace("'", '"'), 110, subsequent_indent="    ")


def _entry(name, member):
    lines = [f"## `{name.partition('.')[2]}`", ""]
    if not callable(member):
        return [*lines, f"`{member!r}`", ""]
    if inspect.isfunction(member):
        lines += ["```python", _signature(name, member), "```", ""]
    about, *sections = re.split(r"\n(\w+)\n-{3,}\n", inspect.getdoc(member))
    lines += [about.strip(), ""]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Parameters", "Attributes"):
            items = [(own, _line(text)) for own, text in re.findall(r"(?m)^(\S.*)\n((?: +.*\n?)+)", text)]
            shared = [own for own, text in items if own in OPTIONS and text == _line(describe(own))[len(own) + 1 :]]
            lines += [f"- `{own}`: {text}" for own, text in items if own not in shared]
            lines += [f"- [Shared options](../api.md#shared-options): `{'`, `'.join(shared)}`"] * bool(shared) + [""]
        elif title == "Examples":
            lines += ["```pycon", text.strip(), "```", ""]
        else:
            lines += [f"**{title}.** {text.strip()}", ""]
    if inspect.isclass(member):
        fields = [*vars(member).get("_fields", ()), *vars(member).get("__dataclass_fields__", ())]
        lines += [f"Its fields are `{'`, `'.join(own for own in fields if own[0] != '_')}`.", ""] * bool(fields)
    return lines


def _arguments(parser):
    """Each as it is written, and its meaning."""
    for own in parser._actions:
        if own.dest not in ("help", "quiet", "debug"):
            value = "/".join(map(str, own.choices)) if own.choices else own.metavar or ""
            words = [", ".join(own.option_strings or [own.dest]), value, "…" * (own.nargs == argparse.ONE_OR_MORE)]
            yield _line(" ".join(words)), _line((own.help or "").replace("%(default)s", str(own.default)))


def _command(name, parser, of_fit):
    rows = list(_arguments(parser))
    shared = [row for row in rows if name != "fit" and row in of_fit and row[0].startswith("-")]
    flags = ", ".join(f"`{re.search(r'--[a-z-]+', flag)[0]}`" for flag, _ in shared)
    return [
        *(f"## {name}", "", parser.description, "", "```bash", parser.epilog.splitlines()[-1].strip(), "```", ""),
        *["| Argument | Meaning |", "|---|---|"] * bool(rows),
        *(f"| `{flag}` | {text} |" for flag, text in rows if (flag, text) not in shared),
        *[f"| {flags} | As for [fit](#fit) |"] * bool(shared),
        "",
    ]


def _head(name):
    """What a page has above its written part."""
    return [Path(__file__).with_name(name).read_text("utf-8").partition(NOTE)[0] + NOTE, ""]


def pages():
    found, index = {}, _head("api.md")
    for name in MODULES:
        module = getattr(gs, name)
        members = {own: getattr(module, own) for own in module.__all__}
        entries = [line for own, member in members.items() for line in _entry(f"{name}.{own}", member)]
        found[f"api/{name}.md"] = [f"# `gs.{name}`", "", NOTE, "", inspect.getdoc(module), "", *entries]
        index += [f"## [`gs.{name}`](api/{name}.md)", "", "| Name | What it does |", "|---|---|"]
        for own, member in members.items():
            about = inspect.getdoc(member).splitlines()[0] if callable(member) else "A constant."
            index.append(f"| [`{own}`](api/{name}.md#{own.lower()}) | {about} |")
        index.append("")
    index += ["## Shared options", "", "| Option | Default | Meaning |", "|---|---|---|"]
    index += [f"| `{name}` | `{own.default!r}` | {_line(own.metadata['doc'])} |" for name, own in OPTIONS.items()]
    commands = build_parser()._subparsers._group_actions[0].choices
    of_fit = list(_arguments(commands["fit"]))
    flags = [line for name, parser in commands.items() for line in _command(name, parser, of_fit)]
    found |= {"api.md": index, "cli.md": _head("cli.md") + flags}
    return {name: "\n".join(lines).rstrip() + "\n" for name, lines in found.items()}


if __name__ == "__main__":
    for file, text in pages().items():
        (Path(__file__).parent / file).write_text(text, "utf-8")
