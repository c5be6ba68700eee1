"""The logger, and wording that many messages share."""

import difflib
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

logger = logging.getLogger("glmeiv_sc")
_PACKAGE = str(Path(__file__).parent)


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def tell(message: str) -> None:
    """Log what a user needs to see, and show it even if they have not set logging up."""
    logger.info(message)
    is_unset = logger.level == logging.NOTSET and not (logger.hasHandlers() or logger.filters or logger.disabled)
    if is_unset and logger.manager.disable < logging.INFO:
        print(message, file=sys.stderr)


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few names, quoted, and how many more there are."""
    listed = list(names)
    shown = ", ".join(repr(str(name)) for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"


def near_matches(name: str, known: Iterable[object]) -> str:
    """A parenthesis of likely spellings, or nothing."""
    # An Ensembl id that is nearly the same is another gene's.
    if re.fullmatch(r"ENS[A-Z]*\d{6,}(\.\d+)?", name):
        return ""
    by_case = {str(candidate).casefold(): str(candidate) for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_case, n=3, cutoff=0.7)
    return f" (did you mean {some(by_case[match] for match in close)}?)" if close else ""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {some(choices, len(choices))}, not {value!r}.")


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, not {value!r}.")


@contextmanager
def quiet_repeat() -> Iterator[None]:
    """Silence the log and the warnings of a step that has given them before."""

    def refuse(_: logging.LogRecord) -> bool:
        return False

    logger.addFilter(refuse)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    finally:
        logger.removeFilter(refuse)
