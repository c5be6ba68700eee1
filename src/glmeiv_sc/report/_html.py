"""The parts of a page. All text is escaped here, and nothing is loaded from elsewhere."""

import base64
import hashlib
import io
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { margin-bottom: 0; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2.2rem; }
p { max-width: 48rem; }
.row { display: flex; flex-wrap: wrap; gap: 1rem; align-items: flex-start; margin: 1rem 0; }
.row img { max-width: 100%; }
.fact { background: #f2f6f9; border-radius: 6px; padding: .6rem 1rem; }
.fact b { display: block; font-size: 1.4rem; }
.alert { border-left: 4px solid #d55e00; background: #fdf3ec; padding: .5rem .8rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #eee; text-align: left; }
th { border-bottom-color: #999; }
.answers { display: grid; grid-template-columns: repeat(auto-fit, minmax(22rem, 1fr)); gap: 1rem; margin: 1.2rem 0; }
.answer { background: #f2f6f9; border-left: 4px solid #0072b2; border-radius: 6px; padding: .7rem 1rem; }
.answer.bad { background: #fdf3ec; border-color: #d55e00; }
.answer h2 { font-size: 1rem; font-weight: 500; margin: 0; border: 0; }
.answer b { font-size: 1.3rem; }
.answer p { margin: .2rem 0 0; font-size: 14px; overflow-wrap: anywhere; }
.live .scroll { max-height: 30rem; overflow-y: auto; margin-top: .5rem; }
.live input { font: inherit; padding: .2rem .5rem; margin-right: .6rem; }
.live th { position: sticky; top: 0; background: #fff; box-shadow: 0 1px #999; }
.live button { all: unset; cursor: pointer; }
.live button:focus-visible { outline: 2px solid #0072b2; }
.live button::after { content: " ↕"; color: #aaa; }
[aria-sort=ascending] button::after { content: " ↑"; color: #222; }
[aria-sort=descending] button::after { content: " ↓"; color: #222; }
"""
_SCRIPT = """
for (const box of document.querySelectorAll(".live")) {
  const body = box.querySelector("tbody"), rows = [...body.rows], heads = [...box.querySelectorAll("th")];
  const show = () => {
    const words = box.querySelector("input").value.toLowerCase().split(" ");
    for (const row of rows) {
      const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every(word => text.includes(word));
    }
    box.querySelector("output").textContent = `${rows.filter(row => !row.hidden).length} of ${rows.length}`;
  };
  box.querySelector("input").addEventListener("input", show);
  heads.forEach((head, k) => head.querySelector("button").addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1, rank = row => row.cells[k].dataset.rank;
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((a, b) => (rank(a) === "") - (rank(b) === "") || sign * (rank(a) - rank(b)));
    rows.forEach(row => body.append(row));
  }));
  show();
}
"""
# Only this one script may run, whatever a name in the screen holds.
_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_POLICY = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{_HASH}'"


def page(title: str, parts: Iterable[str]) -> str:
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><style>{_STYLE}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + f"\n<script>{_SCRIPT}</script></body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, *, alert: bool = False) -> str:
    return f'<p class="alert">{escape(text)}</p>' if alert else f"<p>{escape(text)}</p>"


def facts(values: Mapping[str, str]) -> str:
    return row(f'<div class="fact"><b>{escape(value)}</b>{escape(name)}</div>' for name, value in values.items())


def row(parts: Iterable[str]) -> str:
    return f'<div class="row">{"".join(parts)}</div>'


def table(frame: pd.DataFrame) -> str:
    text = frame.to_html(index=False, escape=True, border=0, na_rep="", float_format="{:.3g}".format)
    return f'<div class="scroll">{text}</div>'


def live_table(frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]]) -> str:
    """One that can be searched, and sorted by the values behind its text. Missing ones go last."""
    columns = []
    for name, values in frame.items():
        text = values.astype(object).map(formats.get(str(name), str), "ignore").where(values.notna(), "")
        ranks = (values if pd.api.types.is_numeric_dtype(values) else text.where(text != "").str.lower()).rank()
        columns.append(
            [
                f'<td data-rank="{"" if pd.isna(k) else k}">{escape(own)}</td>'
                for k, own in zip(ranks, text, strict=True)
            ]
        )
    head = "".join(f"<th><button>{escape(str(name))}</button></th>" for name in frame)
    rows = "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    return (
        '<div class="live"><input type="search" placeholder="Search" aria-label="Search the table"><output></output>'
        f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div></div>'
    )


def answers(found: Iterable[tuple[str, str, str, bool]]) -> str:
    """Each is a question, a short answer, its grounds, and whether it is cause for worry."""
    cards = (
        f'<div class="answer{" bad" * is_bad}"><h2>{escape(question)}</h2><b>{escape(short)}</b>{paragraph(text)}</div>'
        for question, short, text, is_bad in found
    )
    return f'<div class="answers">{"".join(cards)}</div>'


def figure(draw: Callable[..., Any], description: str, width: float = 4.6, height: float = 3.5) -> str:
    """Draw on axes of our own, so that no window opens and pyplot's state is left alone."""
    canvas, image = FigureCanvasAgg(Figure((width, height), layout="constrained")), io.BytesIO()
    draw(ax=canvas.figure.subplots())
    canvas.figure.savefig(image, format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img src="{source}" alt="{escape(description)}" width="{width * 96:.0f}">'
