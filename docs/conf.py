"""Builds the manual: sphinx-build -W docs docs/_build"""

import inspect
import shutil
from pathlib import Path

import glmeiv_sc as gs
from glmeiv_sc.cli._parser import build_parser

project, copyright, release = "glmeiv-sc", "2026, the glmeiv-sc developers", gs.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "generated/*.txt", "**/.ipynb_checkpoints"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 2
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_rtype = False
# The notebooks are run, and their outputs stored, by tutorials/execute.py.
nb_execution_mode = "off"

# The reference pages are written from the code, so that they cannot fall behind it.
generated = Path(__file__).with_name("generated")
shutil.rmtree(generated, ignore_errors=True)
generated.mkdir()
summary = []
for name in ("pp", "tl", "get", "pl", "io", "report", "datasets", "model", "theory", "studies"):
    module = getattr(gs, name)
    summary += [f"``gs.{name}``", "-" * 20, "", inspect.getdoc(module), "", ".. list-table::", "   :widths: 1 2", ""]
    # `Fit` and `fit` would be one file where case does not count.
    files = {own: f"{name}.{own}{'' if own.islower() else '_'}" for own in module.__all__}
    for member in module.__all__:
        value, title, file = getattr(module, member), f"{name}.{member}", files[member]
        kind = "class" if inspect.isclass(value) else "function" if callable(value) else "data"
        page = [title, "=" * len(title), f"\n.. currentmodule:: {module.__name__}\n", f".. auto{kind}:: {member}"]
        page += ["   :members:\n   :undoc-members:"] * (kind == "class")
        (generated / f"{file}.rst").write_text("\n".join(page) + "\n", "utf-8")
        about = inspect.getdoc(value).splitlines()[0] if kind != "data" else f"``{value!r}``"
        summary += [f"   * - :doc:`generated/{file}`", f"     - {about}"]
    summary += ["", ".. toctree::", "   :hidden:", "", *(f"   generated/{own}" for own in files.values()), ""]
(generated / "summary.txt").write_text("\n".join(summary), "utf-8")
for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
    (generated / f"{name}.txt").write_text(parser.format_help(), "utf-8")


def returns_as_prose(app, what, name, obj, options, lines):
    """Our Returns sections are sentences, which the numpy style would read as one type per line."""
    # Python writes these for a named tuple's fields and for a constant's type.
    if lines and (lines[0].startswith("Alias for field") or what == "data"):
        lines.clear()
    if "Returns" in lines:
        at = lines.index("Returns")
        lines[at : at + 2] = ["", ".. rubric:: Returns", ""]
        if at and not lines[at - 1]:
            lines.insert(at, "")


def setup(app):
    app.connect("autodoc-process-docstring", returns_as_prose, priority=400)
