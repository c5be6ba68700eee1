import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from anndata import AnnData
from mudata import MuData

from .._guides._methods import ASSIGNMENT_METHODS
from .._messages import check_choice, some
from .._options import Source
from .._public import public
from .._questions._compare_assignments import TOOL, compare
from .._results._holder import storer
from .._runtime._runner import Runner
from .._screen._inputs import Inputs
from .._screen._pairs import Pairs, PairsLike
from .._types import Names
from ..io._call_files import read_call_files


def _check_calls(calls: Mapping[str, Any], methods: list[str]) -> None:
    if not all(isinstance(name, str) for name in calls):
        raise TypeError('`calls` must give each set of calls a name, as in `calls={"theirs": ...}`.')
    if taken := [name for name in calls if name in methods]:
        raise ValueError(f"{some(taken)} would name both a method and one of `calls`. Give those calls another name.")
    if not (methods or calls):
        raise ValueError("There is nothing to compare: `methods` and `calls` are both empty.")
    for name, source in calls.items():
        if isinstance(source, Real) and not 0 < float(source) < float("inf"):
            raise ValueError(f"`calls[{name!r}]` is a threshold, and must be a positive count, not {source!r}.")


def _is_file(source: Any) -> bool:
    if isinstance(source, str):
        return source.endswith((".csv", ".tsv", ".txt", ".gz"))
    return isinstance(source, os.PathLike)


def _with_files_read(source: Any, inputs: Inputs) -> Any:
    paths = source if isinstance(source, list | tuple) and source else [source]
    if not all(map(_is_file, paths)):
        return source
    files = [Path(path).expanduser() for path in paths]
    modalities = inputs.modalities
    # The readers name each cell's sample beside its genes.
    obs = modalities.rna.obs if modalities.rna_mod else modalities.grna.obs
    return read_call_files(files, obs, set(inputs.library.guides))


@public
def compare_assignments(
    data: MuData | AnnData,
    *,
    methods: Sequence[str] = ASSIGNMENT_METHODS,
    calls: Mapping[str, Any] | None = None,
    pairs: PairsLike | None = None,
    covariates: Names = None,
    rna_mod: str | None = None,
    grna_mod: str | None = None,
    layer: str | None = None,
    grna_layer: str | None = None,
    library_size: str | None = None,
    grna_library_size: str | None = None,
    target_key: str | None = None,
    control_label: Names = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "compare_assignments",
    copy: bool = False,
) -> MuData | AnnData | None:
    """Compare ways of calling guides, ours and anyone else's, without knowing the truth.

    There are two judges. The pooled guide model gives the precision and the recall that it expects of the calls, and so
    favours `"pooled"`. The genes favour no method: the more calls are wrong, the less a target's own gene falls in the
    called cells. They hardly notice missed cells, so read them together with the recall.

    Parameters
    ----------
    data
        A screen with raw guide counts, or its guide modality alone.
    methods
        Methods of `pp.assign_grnas`, each with its defaults. `"mixture"` and `"threshold"` are slow in a large library.
    calls
        Further calls, each under a name of your choice: a number, which is a fixed threshold of UMIs; the path of a
        table such as Cell Ranger's `protospacer_calls_per_cell.csv`, or a list with one for each lane; an `obs` column
        of guides or targets, by name or as a Series; a layer, or the `key_added` of `pp.assign_grnas`; or a cells ×
        guides matrix or DataFrame. A target's label counts as a call of its likeliest guides in that cell. By default,
        the layers of calls that the guide modality holds, unless they repeat another row.
    pairs
        The genes and targets whose knock-down is measured, listed as for `glmeiv`. By default the targets that are
        named after a gene, with that gene: the 100 best expressed, if there are more.
    {covariates}
    {key_added}
    {copy}

    Other Parameters
    ----------------
    {other_options}
    {threads}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, whose `results` has a row per `method`: the cells with no guide, one and
    several, as `n_none`, `n_single` and `n_multiple`; `precision`, the share of the calls that are right; `recall`, the
    share of the carried guides that are called, counting those without a read; and `knock_down`, the median fold change
    of the own genes of `n_targets` targets, in the called cells against all others, or NaN if there are
    none. `knock_downs` has each target's. No calls are stored.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low")
    >>> gs.tl.compare_assignments(mdata, calls={"5 UMIs": 5, "truth": "truth"})
    >>> table = gs.get.table(mdata, "compare_assignments")
    """
    if isinstance(data, AnnData) and grna_layer is None:
        # The guides are the only counts that `layer` can mean.
        grna_layer, layer = layer, None
    source = Source.pick(locals())
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for method in methods:
        check_choice("methods", method, ASSIGNMENT_METHODS)
    _check_calls(calls or {}, methods)
    store = storer(data, key_added, TOOL, copy)
    runner = Runner(n_jobs, progress)
    inputs = Inputs(data, source, needs_rna=pairs is not None, n_threads=runner.n_workers)
    inputs.require_guide_counts()
    if calls is not None:
        calls = {name: _with_files_read(given, inputs) for name, given in calls.items()}
    listed = None if pairs is None else Pairs.resolve(pairs, inputs.modalities, inputs.library, "raise")
    return store(compare(inputs, methods, calls, listed, runner))
