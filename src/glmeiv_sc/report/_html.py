"""Fills the page's template, which escapes all text and loads nothing from elsewhere."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined

from ._answers import Answer
from ._blocks import Facts, Paragraph, Section


def render(
    *,
    title: str,
    preamble: Sequence[Paragraph],
    answers: Sequence[Answer],
    overview: Facts,
    sections: Sequence[Section],
) -> str:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    script = (resources.files(__package__) / "templates" / "live_table.js").read_text("utf-8")
    # The page's policy lets only the script with this hash run.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return templates.get_template("page.html").render(
        title=title,
        preamble=preamble,
        answers=answers,
        overview=overview,
        sections=sections,
        script=script,
        script_hash=script_hash,
    )
