"""How kernels are compiled: without the GIL, and cached on disk where a folder is writable.

This file and `_lanes` lean on numba's private parts, so `pyproject.toml` has a ceiling on its version.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

F = TypeVar("F", bound=Callable[..., Any])

# No flag that assumes finite values: a failed step must show up as inf or NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INTERNAL: dict[str, Any] = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _report_no_cache() -> None:
    logging.getLogger("glmeiv_sc").warning(
        "The compiled kernels cannot be saved, so each process compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable folder with room."
    )


@cache
def _imported(path: Path) -> list[Path]:
    """The package's files that a file imports."""
    candidates = []
    for dots, module, names in _IMPORT.findall(path.read_text("utf-8")):
        place = path.parents[len(dots) - 1].joinpath(*module.split("."))
        candidates.append(place.with_suffix(".py"))
        # The imported names may be modules themselves.
        candidates += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [file for file in candidates if file.is_file()]


@cache
def _stamp(path: Path) -> str:
    """A digest of a file and of all that it imports, whose functions and constants its kernels freeze."""
    files = [path]
    # The list grows as it is walked, until it holds every file that can be reached.
    for file in files:
        files += [imported for imported in _imported(file) if imported not in files]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


# numba tries these in turn to find a folder for its cache. The first is for NUMBA_CACHE_DIR.
_USER_LOCATOR, *_OTHER_LOCATORS = CompileResultCacheImpl._locator_classes


class _NamedFolder(_USER_LOCATOR):  # type: ignore[valid-type, misc]
    """NUMBA_CACHE_DIR, even where it is read-only, as in a container. numba would then ignore the kernels in it."""

    def ensure_cache_path(self) -> None:
        try:
            super().ensure_cache_path()
        except OSError:
            if not any(Path(numba.config.CACHE_DIR).glob("*/*.nbi")):
                raise


class _Store(CompileResultCacheImpl):
    _locator_classes = (_NamedFolder, *_OTHER_LOCATORS)


class _Files(IndexDataCacheFile):
    """Saves a kernel under a name of its own, and only then lists it in the index.

    numba writes its index first, and reuses the files' names. After a failed write, that runs an older kernel.
    """

    def save(self, key: Any, data: Any) -> None:
        stem = self._index_name.removesuffix(".nbi")
        if not self._load_index():
            for outdated in Path(self._cache_path).glob(f"{stem}.*.nbc"):
                outdated.unlink(missing_ok=True)
        version = hashlib.sha256(repr((self._source_stamp, key)).encode()).hexdigest()[:12]
        name = f"{stem}.{version}.nbc"
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):
    """numba's own stamp is the kernel's file alone, so it would miss a change to a function that the kernel calls."""

    _impl_class = _Store

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _report_no_cache()


def _cached(function: F, *, allocates: bool) -> F:
    compiled = numba.njit(no_cfunc_wrapper=True, _nrt=allocates, **_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        _report_no_cache()
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    return _cached(function, allocates=True)


def leaf_kernel(function: F) -> F:
    """A kernel that allocates nothing, as a `leaf` does. So the leaves that it calls may return records of arrays."""
    return _cached(function, allocates=False)


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into a kernel.

    numba would optimise it and turn it into machine code, and do both again in every function above it.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _linked(function: F, *, allocates: bool, inline: bool) -> F:
    """Let kernels call a function. It is compiled once for each set of types, a constant counting as its type."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        target = cpu_target.target_context
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, _OPTIONS | _INTERNAL | {"_nrt": allocates, "forceinline": inline})
        flags.no_compile = True
        library = _Unfinished(target.codegen(), function.__name__)
        return compiler.compile_extra(
            cpu_target.typing_context,
            target,
            function,
            arguments,
            return_type=None,
            flags=flags,
            locals={},
            library=library,
        )

    def generic(_: Any, arguments: tuple[Any, ...], __: Any) -> Any:
        return compiled(tuple(map(numba.types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    template = type("Template", (AbstractTemplate,), {"generic": generic, "key": function})
    infer_global(function, numba.types.Function(template))
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(call)
    return function


def helper(function: F) -> F:
    """Compile a function for the kernels that call it. Called from Python, it runs as Python."""
    return _linked(function, allocates=True, inline=False)


def leaf(function: F) -> F:
    """A helper that allocates nothing, and returns no array.

    It skips reference counting, whose atomic updates would cost more than a block's arithmetic and
    make threads contend for the arrays that they share.
    """
    return _linked(function, allocates=False, inline=False)


def scalar(function: F) -> F:
    """A leaf that is copied into the loops that call it, so that they vectorise."""
    return _linked(function, allocates=False, inline=True)
