"""The remarks of a stage. A stage returns them, and whoever runs it for the user announces them once."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple, Self

from .._messages import logger, warn


class Loudness(Enum):
    INFO = auto()
    #: A warning in the log, about the screen.
    WARNING = auto()
    #: A Python warning, about the call.
    USER_WARNING = auto()


class Note(NamedTuple):
    text: str
    loudness: Loudness = Loudness.INFO


def announce(notes: Iterable[Note]) -> None:
    for text, loudness in notes:
        if loudness == Loudness.INFO:
            logger.info(text)
        elif loudness == Loudness.WARNING:
            logger.warning(text)
        else:
            warn(text)


class Notes(list[Note]):
    """Gathers a stage's remarks.

    A stage that fails returns nothing, and its remarks may explain the failure. So a `with` block that ends in an
    error announces them.
    """

    def add(self, text: str, loudness: Loudness = Loudness.INFO) -> None:
        self.append(Note(text, loudness))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is not None and issubclass(error_type, Exception):
            announce(self)
