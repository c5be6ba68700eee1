"""Words for readers who run no Python: the package's messages, and what quality control did."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .._results._entries import read_params
from .._results._qc import qc_runs
from .._results._storable import restored

#: Code that the messages of a fit and its checks have, and the same in words.
_IN_WORDS = {
    "pass `calibrate=True`, which lets the errors follow": "fit again with calibration on, so that the errors follow",
    "leave `balance` on": "leave balancing on",
    'use `family="nb"`': "use the negative binomial family",
    "name that column in `covariates`": "make that column a covariate",
    "name it in `covariates`": "make it a covariate",
    "`exact=True` is": "an exact fit is",
    "in `obs`": "among the cells' annotations",
}
_RESULT = re.compile(r"`uns\[(.+?)\]`")
_RUN_AGAIN = re.compile(r"Run `gs\.[\w.]+` again")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z`])")
_CODE = re.compile(r"`([^`]*)`")


def in_plain_words(message: str) -> str:
    """A message without code.

    Its first sentence gives the cause, and always stays. A later one with code is advice for Python, and goes.
    """
    for code, words in _IN_WORDS.items():
        message = message.replace(code, words)
    message = _RUN_AGAIN.sub("Run that step again", _RESULT.sub(r"The result \1", message))
    cause, *rest = _SENTENCE_END.split(message)
    cause = _CODE.sub(lambda code: code[1].removeprefix("gs.").rstrip("="), cause)
    return " ".join([cause, *(sentence for sentence in rest if not _CODE.search(sentence))])


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def in_a_series(items: Sequence[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _criterion(name: str, params: Mapping[str, Any]) -> str:
    """What the cells or genes that fail one of the filters of `pp.qc` are like."""
    bound = params.get(name)
    if name == "in both modalities":
        return "that lacked gene or guide data"
    if name == "max_p_mito":
        if bound is None:
            return "with a mitochondrial share of UMIs above 50% and above twice their target's median"
        return f"with a mitochondrial share of UMIs above {100 * bound:g}%"
    if name == "min_mean":
        return f"with a mean count below {params[name]:g}"
    if name == "min_detected":
        if "min_cells_detected" in params:
            return f"detected in fewer than {params['min_cells_detected']} cells"
        return f"detected in under {100 * params[name]:.3g}% of cells"
    low, high = params[name]
    return f"outside the {100 * low:g}% to {100 * high:g}% quantiles of {'guide' if 'grna' in name else 'gene'} UMIs"


def removals(qc: Mapping[str, Any]) -> list[tuple[str, str, int]]:
    """For each filter that removed any: whether it removes a cell or a gene, which ones, and how many fail it."""
    return [
        (kind.removesuffix("s"), _criterion(name, read_params(run)), count)
        for run in qc_runs(qc)
        for kind, name, count in restored(run["results"])[["removes", "filter", "n_failing"]].to_numpy()
        if count
    ]


def quality_sentences(qc: Mapping[str, Any] | None) -> Iterator[str]:
    if qc is None:
        return
    removed = [f"{counted(count, kind)} {criterion}" for kind, criterion, count in removals(qc)]
    if not removed:
        yield "Quality control removed no cell or gene."
        return
    kinds = [kind for kind, _, _ in removals(qc)]
    overlap = " (the counts of different filters may overlap)" if len(set(kinds)) < len(kinds) else ""
    yield f"Quality control removed {in_a_series(removed)}{overlap}."
