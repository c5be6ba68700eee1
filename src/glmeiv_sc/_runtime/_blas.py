"""Holding BLAS to one thread, in this process or in a worker's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    """Finding the loaded BLAS libraries takes longer than a small fit."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would compete with ours, and make sums depend on the number of cores."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
