"""What a plot says in words about its data."""

from matplotlib.axes import Axes

#: Below this a p-value says more about the normal approximation than about the data, and it may have underflowed.
_SMALLEST_P = 1e-30


def caption(ax: Axes, text: str) -> None:
    """Says above the axes which part of the data they show."""
    ax.set_title(text, size="small")


def p_label(p: float) -> str:
    digits = 1 if p < 1e-3 else 2
    text = f"< {_SMALLEST_P:g}" if p < _SMALLEST_P else f"{p:.{digits}g}"
    return text.replace("e-0", "e-").replace("-", "−")
