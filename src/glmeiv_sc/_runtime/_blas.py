"""Holding BLAS to one thread, in this process or in a worker's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    """The loaded BLAS libraries. Finding them takes longer than a small fit, so it is done once."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. More would compete with ours, and make sums depend on the number of cores."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
