"""The `glmeiv-sc` command: its log, its errors and its exit status. `_parser.py` lists the commands."""

import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from .._messages import logger
from ._advice import describe_error, with_flags
from ._parser import Call, parse

_FAILED = 1
#: A shell reports a signal as 128 plus its number.
_INTERRUPTED = 128 + signal.SIGINT
_TERMINATED = 128 + signal.SIGTERM


class _FlagFormatter(logging.Formatter):
    """Writes flags where a message names Python's arguments."""

    def __init__(self, options: Collection[str]) -> None:
        super().__init__()
        self._options = options

    def format(self, record: logging.LogRecord) -> str:
        return with_flags(super().format(record), self._options)


class _Terminated(KeyboardInterrupt):
    """Raised on SIGTERM, which Slurm, `timeout` and `docker stop` send, so that a run cleans up as after Ctrl-C."""


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    # Only the main thread may set a handler.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier_handler = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)


@contextmanager
def _logging_to_stderr(call: Call) -> Iterator[None]:
    """Show the log and the warnings, each as one plain line."""

    def log_warning(message: Warning | str, *_: object, **__: object) -> None:
        logger.warning(f"warning: {message}")

    handler = logging.StreamHandler()
    handler.setFormatter(_FlagFormatter(call.option_names))
    earlier_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if call.verbosity.quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = log_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier_level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 after an error, 130 after Ctrl-C, or 143 after SIGTERM.

    A command line that cannot be parsed raises `SystemExit(2)`.
    """
    call = parse(sys.argv[1:] if argv is None else argv)
    try:
        with _logging_to_stderr(call), _stopping_on_sigterm():
            call.run()
    except Exception as error:
        if call.verbosity.debug:
            traceback.print_exc()
        print(f"glmeiv-sc: {describe_error(error, call.option_names)}", file=sys.stderr)
        return _FAILED
    except KeyboardInterrupt as stop:
        print("glmeiv-sc: interrupted", file=sys.stderr, flush=True)
        status = _TERMINATED if isinstance(stop, _Terminated) else _INTERRUPTED
        if argv is None:
            # A normal exit would wait for any thread that is still compiling.
            os._exit(status)
        return status
    return 0
