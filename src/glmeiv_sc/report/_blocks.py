"""What a page is made of. A block holds plain text, and `templates/blocks.html` says how each kind looks."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_CSS_PIXELS_PER_INCH = 96
_IMAGE_DPI = 160


class Block:
    @property
    def kind(self) -> str:
        """The template chooses its macro by this."""
        return type(self).__name__


@dataclass(frozen=True)
class Paragraph(Block):
    text: str
    is_alert: bool = False


@dataclass(frozen=True)
class Facts(Block):
    """A few figures, each shown large above its name."""

    by_name: Mapping[str, str]


@dataclass(frozen=True)
class Row(Block):
    """Blocks side by side."""

    blocks: Sequence[Block]


@dataclass(frozen=True)
class Image(Block):
    png_base64: str
    description: str
    #: In CSS pixels.
    width: int

    @classmethod
    def of(cls, plot: Callable[..., Any], description: str, *, width: float = 4.6, height: float = 3.5) -> Self:
        """The size is in inches. The figure is not pyplot's, so no window opens and pyplot's state is left alone."""
        figure = Figure((width, height), layout="constrained")
        FigureCanvasAgg(figure)
        plot(ax=figure.subplots())
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=_IMAGE_DPI)
        return cls(
            png_base64=base64.b64encode(png.getvalue()).decode(),
            description=description,
            width=round(width * _CSS_PIXELS_PER_INCH),
        )


class Column(NamedTuple):
    heading: str
    values: pd.Series
    as_text: Callable[[Any], str] = str

    def texts(self) -> list[str]:
        """A missing value has no text."""
        return ["" if pd.isna(value) else self.as_text(value) for value in self.values]


@dataclass(frozen=True)
class Table(Block):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of(cls, columns: Sequence[Column]) -> Self:
        texts = [column.texts() for column in columns]
        return cls(headings=[column.heading for column in columns], rows=list(zip(*texts, strict=True)))


class RankedCell(NamedTuple):
    text: str
    #: The place of its value in its column. It is empty for a missing value, which is sorted last.
    rank: str


@dataclass(frozen=True)
class LiveTable(Block):
    """A table that can be searched, and sorted by the values behind its text."""

    headings: Sequence[str]
    rows: Sequence[Sequence[RankedCell]]

    @classmethod
    def of(cls, columns: Sequence[Column]) -> Self:
        cells = [_ranked_cells(column) for column in columns]
        return cls(headings=[column.heading for column in columns], rows=list(zip(*cells, strict=True)))


def _ranked_cells(column: Column) -> list[RankedCell]:
    """Numbers are ranked by their value, and anything else by its text in lower case."""
    texts = column.texts()
    if pd.api.types.is_numeric_dtype(column.values):
        ranks = column.values.rank()
    else:
        ranks = pd.Series([text.lower() or None for text in texts]).rank()
    return [RankedCell(text, "" if pd.isna(rank) else str(rank)) for text, rank in zip(texts, ranks, strict=True)]


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]
