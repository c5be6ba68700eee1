"""The `glmeiv-sc` command."""

import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .._messages import logger
from ._advice import is_expected, with_flags
from ._parser import parse

_MODULES = {
    "._simulations": ("demo", "study", "compile"),
    "._findings": ("targets", "agreement", "phenotypes", "interactions", "pseudobulk", "power"),
}


class _Flags(logging.Formatter):
    def __init__(self, options: Collection[str]) -> None:
        super().__init__()
        self._options = options

    def format(self, record: logging.LogRecord) -> str:
        return with_flags(super().format(record), self._options)


class _Terminated(KeyboardInterrupt):
    """What Slurm, `timeout` and `docker stop` send."""


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _describe(error: Exception, options: Collection[str]) -> str:
    message = " ".join(str(error.args[0] if isinstance(error, KeyError) and error.args else error).split())
    if is_expected(error):
        return f"error: {with_flags(message, options) or type(error).__name__}"
    return (
        f"unexpected error: {type(error).__name__}: {message.rstrip('.')}. This is probably a fault in glmeiv-sc "
        "or its installation, and not in your input. Run again with --debug for the traceback, and report that."
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 after an error, 130 after Ctrl-C, or 143 after SIGTERM."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    handler, level = logging.StreamHandler(), logger.level
    handler.setFormatter(_Flags(vars(arguments)))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    try:
        with warnings.catch_warnings(), _stopping_on_sigterm():
            warnings.showwarning = lambda message, *_, **__: logger.warning(f"warning: {message}")
            module = next((name for name, own in _MODULES.items() if arguments.command in own), "._screens")
            getattr(import_module(module, __name__), arguments.command)(arguments)
    except Exception as error:
        if arguments.debug:
            traceback.print_exc()
        print(f"glmeiv-sc: {_describe(error, vars(arguments))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print("glmeiv-sc: interrupted", file=sys.stderr, flush=True)
        status = 143 if isinstance(stop, _Terminated) else 130
        if argv is None:
            # A normal exit would wait for any thread that is still compiling.
            os._exit(status)
        return status
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0
