"""What every public function has in common.

Its docstring is completed from shared parts. It refuses a keyword that it would not use and an argument of the wrong
kind, checks each stored result only once, and says what to do when it runs out of memory.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast, get_args, is_typeddict

from ._arguments import checked
from ._limits import memory_limit
from ._messages import near_matches
from ._options import OPTIONS, describe

F = TypeVar("F", bound=Callable[..., Any])

#: Entries that several docstrings have. A line `{name}` stands for one of these, or for the option of that name.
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
    "any_effects": """mdata
    A screen that holds the result.
key
    The result's name in `uns`. In that of `tl.phenotypes`, the phenotypes take the place of genes.""",
    "selection": """gene, target
    Only the pairs of these genes and these targets: a name, or several.""",
    "group": """group
    Of a result with `groupby`, only this group, or these. The p-values stay adjusted over all groups.""",
    "brief": """brief
    A dozen columns for collaborators: the effects in log₂, and each gene's `mean_expression` in UMIs a cell.
    A pair keeps its `type` and `distance`.""",
    "links": """fdr
    A link is significant up to this adjusted p-value, and its power is the chance of reaching that.
group
    Which group's links, after a fit with `groupby`.""",
    "effect_size": """effect_size
    A link that is not significant is a negative if it had 80% power to find its gene changed by this share.""",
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


_PLACEHOLDER = re.compile(r"(?m)^{(\w+)}$")

#: The stored results that the user's present call has checked, by their `id`. None outside such a call.
_checked_entries: ContextVar[dict[int, Any] | None] = ContextVar("checked_entries", default=None)


def is_first_look(entry: Any) -> bool:
    """Whether the user's call has yet to check this stored result, through however many functions it goes."""
    checked = _checked_entries.get()
    if checked is None:
        return True
    if id(entry) in checked:
        return False
    # The entry is kept, so that no other object can be given its `id`.
    checked[id(entry)] = entry
    return True


class OutOfMemoryError(MemoryError, ValueError):
    """The memory ran out. It is also a `ValueError`, like the refusal of a request that is known to be too large."""


def keywords_of(function: Callable[..., Any]) -> list[str] | None:
    """The keywords that a function takes, with those of its `**options: Unpack[...]`. None if it takes any."""
    keywords = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind != parameter.VAR_KEYWORD:
            keywords.append(parameter.name)
            continue
        unpacked = get_args(parameter.annotation)
        if not (unpacked and is_typeddict(unpacked[0])):
            return None
        keywords += unpacked[0].__annotations__
    return keywords


def _annotations_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The type of each argument, with those of its `**options: Unpack[...]`."""
    annotations = {}
    for name, parameter in inspect.signature(function).parameters.items():
        annotations[name] = parameter.annotation
        if parameter.kind == parameter.VAR_KEYWORD:
            for unpacked in filter(is_typeddict, get_args(parameter.annotation)):
                annotations |= unpacked.__annotations__
    return annotations


def _in_backticks(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _refusal(function: Callable[..., Any], name: str, keywords: list[str]) -> TypeError:
    """For a keyword that is misspelt, or is an option of other tools."""
    if name not in OPTIONS:
        problem = f"Unknown option {name!r}{near_matches(name, keywords)}."
    elif name == "groupby" and "covariates" in keywords:
        problem = f"Unknown option {name!r}. Run it on each group's cells, as in `mdata[cells].copy()`."
    else:
        problem = f"Unknown option {name!r}, which would change nothing here. Leave `{name}` out."
    return TypeError(f"{problem} `{function.__name__}` takes {_in_backticks(keywords)}.")


def _out_of_memory(function: Callable[..., Any], error: MemoryError) -> OutOfMemoryError:
    return OutOfMemoryError(
        f"`{function.__name__}` ran out of memory ({str(error) or 'no size is known'}), of which this process "
        f"may use {memory_limit() / 1e9:.1f} GB. Ask for fewer cells, genes, targets or covariates at a time, "
        "read the screen with `backed=True`, or give the job more memory."
    )


def _full_docstring(function: Callable[..., Any]) -> str:
    """Two placeholders are made from the signature.

    `{other_options}` stands for the written-out options that have no line of their own, and `{followed_options}` for
    the entry of `**options`.
    """
    docstring = inspect.cleandoc(function.__doc__ or "")
    parameters = inspect.signature(function).parameters

    def expand(match: re.Match[str]) -> str:
        name = match[1]
        if name == "other_options":
            described = _PLACEHOLDER.findall(docstring)
            return "\n".join(describe(other) for other in parameters if other in OPTIONS and other not in described)
        if name == "followed_options":
            names = _in_backticks(keyword for keyword in keywords_of(function) or () if keyword not in parameters)
            text = f"Any of these options of `glmeiv`, each of which is by default as in the stored fit: {names}."
            return "**options\n" + textwrap.indent(textwrap.fill(text, 110), "    ")
        return _SHARED.get(name) or describe(name)

    return _PLACEHOLDER.sub(expand, docstring)


def public(function: F) -> F:
    """Make a function part of the package's public face."""
    keywords = keywords_of(function)
    annotations = _annotations_of(function)

    @wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Any:
        for name in options:
            if keywords is not None and name not in keywords:
                raise _refusal(function, name, keywords)
        if _checked_entries.get() is not None:
            # One public function has called another, and the outer one keeps watch.
            return function(*arguments, **options)
        named = [checked(name, value, annotations) for name, value in zip(annotations, arguments, strict=False)]
        # Python itself refuses any arguments that are too many.
        arguments = (*named, *arguments[len(named) :])
        options = {name: checked(name, value, annotations) for name, value in options.items()}
        token = _checked_entries.set({})
        try:
            return function(*arguments, **options)
        except MemoryError as error:
            raise _out_of_memory(function, error) from error
        finally:
            _checked_entries.reset(token)

    guarded.__doc__ = _full_docstring(function)
    return cast(F, guarded)
