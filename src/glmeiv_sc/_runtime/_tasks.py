"""The unit of work, and how a long one is told to stop."""

import threading
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

from .._types import Array

Result = dict[str, Array]
#: Takes what all tasks share, and one task's payload.
Work = Callable[[Any, Any], Result]
_thread = threading.local()


class Task(NamedTuple):
    #: Identifies the task's result, whatever else is run with it.
    name: str
    #: What the task adds to the progress bar.
    size: int
    payload: Any
    #: Dask futures. A task that has any has a function as its payload, which makes the real one from their results.
    needs: tuple[Any, ...] = ()

    def here(self) -> Any:
        """The payload, for running the task in this process."""
        if not self.needs:
            return self.payload
        return self.payload(*(future.result() for future in self.needs))


class Stopped(BaseException):
    """Ends a task whose run was interrupted."""


def stop_on(event: threading.Event) -> None:
    """Have this thread's tasks stop once the event is set."""
    _thread.stop = event


def stop_if_asked() -> None:
    """Long tasks call this between fits."""
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise Stopped


class SentWithoutCaches:
    """A dataclass whose cached properties are worked out again by a worker, which is quicker than sending them."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
