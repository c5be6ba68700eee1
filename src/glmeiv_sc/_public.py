"""What every public function has: shared parts of its docstring, one check of each result, and a memory guard."""

import inspect
import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from ._options import describe
from ._runtime._limits import memory_limit

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = {
    "pairs": """pairs
    A DataFrame with `gene` and `target`, a list of `(gene, target)`, or the path of a table. A gene
    is a `var` name or id. A target is a target's name or id, or the name or id of one guide.
    Further columns are carried into the result.""",
    "all_pairs": """    `"all"` tests every target against every gene, and `"guides"` every single guide.""",
    "found_layer": """grna_layer
    Where the raw guide counts are. By default, wherever they are found.""",
    "threads": """n_jobs
    Threads. By default, all cores. Results do not depend on it.
progress
    Whether to show a progress bar. By default, in a terminal or a notebook.""",
    "cluster": """client
    A `dask.distributed.Client`, whose workers then do the fitting.
checkpoint
    A folder in which finished chunks are kept. The same call on the same data resumes from it.""",
    "calling": """min_posterior
    A guide is called where its posterior is at least this.
fdr
    In place of `min_posterior`: make as many calls as keep their expected false share at or below this.
min_umis
    A guide is not called on fewer UMIs than this. By default, 1.""",
    "fixed_rng": """rng
    Accepted as in scanpy. The fit draws no random numbers, so it changes nothing.""",
    "fit_options": """**options
    The options of `glmeiv` that describe the data and the model, such as `covariates` or `layer`.""",
    "followed": """key
    A stored fit, whose options are used. The default name need not exist.""",
    "fit": """mdata
    A fitted screen.
key
    The fit's name in `uns`.""",
    "key_added": """key_added
    The name of the result in `uns`.""",
    "copy": """copy
    Return a changed copy, and leave the object as it is.""",
    "result": """mdata
    A screen that holds the result.
key
    The result's name in `uns`.""",
    "selection": """gene, target
    Only the pairs of these genes and these targets: a name, or several.""",
    "brief": """brief
    A dozen columns for collaborators: the effects in log₂, and each gene's `mean_expression` in UMIs a cell.""",
    "reference": """reference
    As in `tl.assignment_metrics`. By default that tool's stored choice, or else the 25% rule.
key
    The `key_added` of `pp.assign_grnas`, or a layer of calls.""",
    "ax": """ax
    The axes to draw on. By default, those of a new figure.
save
    A file to save the figure in. An ending alone, such as `".png"`, or True for a PDF, names it after the function.
show
    Whether to call `plt.show()`. The axes are returned either way.""",
}


_looked_at: ContextVar[dict[int, Any] | None] = ContextVar("looked_at", default=None)


def is_first_look(entry: Any) -> bool:
    """Whether the user's call has yet to check this stored result, through however many functions it goes."""
    seen = _looked_at.get()
    if seen is None or id(entry) in seen:
        return seen is None
    seen[id(entry)] = entry
    return True


class OutOfMemoryError(MemoryError, ValueError):
    """Also a `ValueError`, as a request is that is refused beforehand."""


def public(function: F) -> F:
    """Also expands each docstring line of the form `{name}`."""

    @wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Any:
        if _looked_at.get() is not None:
            return function(*arguments, **options)
        token = _looked_at.set({})
        try:
            return function(*arguments, **options)
        except MemoryError as error:
            raise OutOfMemoryError(
                f"`{function.__name__}` ran out of memory ({str(error) or 'no size is known'}), of which this process "
                f"may use {memory_limit() / 1e9:.1f} GB. Ask for fewer cells, genes, targets or covariates at a time, "
                "read the screen with `backed=True`, or give the job more memory."
            ) from error
        finally:
            _looked_at.reset(token)

    text = inspect.cleandoc(function.__doc__ or "")
    guarded.__doc__ = re.sub(r"(?m)^{(\w+)}$", lambda found: _SHARED.get(found[1]) or describe(found[1]), text)
    return cast(F, guarded)
