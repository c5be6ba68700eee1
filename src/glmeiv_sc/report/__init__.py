"""One self-contained HTML page on a screen, and the methods paragraph of a fit."""

from ._methods import methods
from ._page import write

__all__ = ["methods", "write"]
