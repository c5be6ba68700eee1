"""How kernels are compiled: without the GIL, and cached on disk where a folder is writable."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

F = TypeVar("F", bound=Callable[..., Any])

# No flag that assumes finite values: a failed step must show up as inf or NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _report_no_cache() -> None:
    logging.getLogger("glmeiv_sc").warning(
        "No writable folder for compiled kernels, so each process compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )


@cache
def _sources() -> str:
    """A digest of every file that has a kernel, and of all of `model`, whose constants the kernels freeze."""
    package, state = Path(__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        text = path.read_bytes()
        if path.is_relative_to(package / "model") or b"_jit import" in text:
            state.update(text)
    return state.hexdigest()


class _Cache(FunctionCache):
    """numba's own stamp is the kernel's file alone, so it would miss a change to a function that the kernel calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, _sources())


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        _report_no_cache()
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function for the kernels that call it. Called from Python, it runs as Python."""
    return cast(F, numba.extending.register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def leaf(function: F) -> F:
    """Compile a function that allocates nothing, for other kernels only.

    It skips reference counting, whose atomic updates would cost more than a block's arithmetic and
    make threads contend for the arrays that they share.
    """
    return cast(F, numba.njit(_nrt=False, **_INTERNAL, **_OPTIONS)(function))


def scalar(function: F) -> F:
    """A leaf that is copied into the loops that call it, so that they vectorise."""
    return cast(F, numba.njit(_nrt=False, forceinline=True, **_INTERNAL, **_OPTIONS)(function))
