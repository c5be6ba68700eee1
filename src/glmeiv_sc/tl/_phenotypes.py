import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from mudata import MuData

from .._arrays import categorical
from .._comparison._comparison import Comparison
from .._comparison._targets import by_group, find_targets
from .._effects._plan import make_default_plan
from .._estimator._widening import Witnesses
from .._fit._follow import Followed, entry_of, follow, prepare_like
from .._fit._lines import Inseparable
from .._messages import logger, near_matches, tell
from .._options import Options
from .._public import public
from .._questions._contrasts import Contrasts
from .._questions._phenotypes import DIFFERENCE, ODDS, RATIO, allow_for_scatter, fit_phenotypes
from .._results import _entries as storage
from .._results._columns import effect_columns, status_column
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._runtime._threads import ordered_map
from .._screen._design import MAX_COLUMNS, CellTable, as_list, variables
from .._screen._gene_sets import read_gene_sets, set_scores
from .._screen._pairs import check_size
from .._statistics._status import Status
from .._types import Array, Fields, Floats, Names

_TOOL = "tl.phenotypes"
#: Values that are fitted at a time.
_VALUES = 2_000_000


class _Outcomes(NamedTuple):
    names: list[str]
    scales: Array
    #: Fitted cells × outcomes, NaN where a cell has no value.
    values: Floats


def _from_columns(comparison: Comparison, keys: list[str]) -> _Outcomes:
    inputs, cells = comparison.screen.inputs, comparison.screen.cells
    table, found = CellTable(inputs.modalities, cells.rna_rows, cells.grna_rows), {}
    for key in keys:
        if (frame := table.find(key)) is None:
            raise ValueError(
                f"The phenotype {key!r} is in neither `obs` nor `obsm`{near_matches(key, table.names)}, and is no "
                "file. To test some genes together, pass `{'name': genes}`."
            )
        for name, values in frame.items():
            if pd.api.types.is_numeric_dtype(values) and pd.api.types.infer_dtype(values) != "boolean":
                found[str(name)] = DIFFERENCE, values.to_numpy(float, na_value=np.nan)
                continue
            factor = values.astype("category").cat.remove_unused_categories()
            if len(levels := factor.cat.categories) > MAX_COLUMNS:
                raise ValueError(
                    f"{name!r} has {len(levels):,} levels, and a phenotype may have {MAX_COLUMNS}. Join some or, if it "
                    "is a number stored as text, convert it."
                )
            found |= {f"{name}={own}": (ODDS, np.where(factor.isna(), np.nan, factor == own)) for own in levels}
    if not found:
        raise ValueError("No cell has a value of these phenotypes. Name `obs` columns, an `obsm` key, or gene sets.")
    scales, columns = zip(*found.values(), strict=True)
    return _Outcomes(list(found), np.array(scales, object), np.column_stack(columns))


def _from_sets(comparison: Comparison, sets: Any) -> _Outcomes:
    screen = comparison.screen
    names, weights = read_gene_sets(sets, screen.inputs.modalities.rna)
    scores = set_scores(screen.inputs.genes, weights, np.asarray(screen.cells.rna_rows), screen.depth)
    return _Outcomes(names, np.where(np.ravel((weights < 0).sum(axis=0)) > 0, DIFFERENCE, RATIO).astype(object), scores)


def _without(options: Options, keys: list[str], given: Mapping[str, Any]) -> Options:
    """A stored fit may have allowed for the very thing that is now asked about."""
    asked = {key.rpartition(":")[2] for key in keys}

    def is_asked(term: Names) -> bool:
        return not asked.isdisjoint(name.rpartition(":")[2] for name in variables(term))

    if "covariates" not in given and (dropped := [term for term in as_list(options.covariates) if is_asked(term)]):
        kept = [term for term in as_list(options.covariates) if term not in dropped]
        kept += [name for name in variables(dropped) if not is_asked(name)]
        tell(f"A phenotype cannot be a covariate too, so the covariates are now: {', '.join(kept) or 'none'}.")
        options = replace(options, covariates=kept)
    if is_asked(options.covariates):
        raise ValueError("A phenotype cannot be a covariate too. Take it out of `covariates`.")
    dropped_roles = {name: None for name in ("groupby", "replicate") if is_asked(getattr(options, name))}
    return replace(options, **dropped_roles)  # type: ignore[arg-type]


def _fit(comparison: Comparison, names: list[str], outcomes: _Outcomes, runner: Runner) -> Fields:
    """Each field as targets × groups × outcomes. Outcomes that the same cells have are fitted together."""
    witnesses = Witnesses.beside(comparison, find_targets(comparison, names)[0])
    targets, is_known = witnesses.targets, np.isfinite(outcomes.values)
    patterns = pd.factorize(np.array([np.packbits(own).tobytes() for own in is_known.T], object))[0]

    def tasks() -> Iterator[tuple[int, Contrasts, Any]]:
        for k, (part, own) in enumerate(by_group(comparison, targets)):
            for columns in (np.flatnonzero(patterns == pattern) for pattern in range(patterns.max() + 1)):
                known, some, theirs = is_known[:, columns[0]], part, own
                if not known.all():
                    some = replace(part, controls=part.controls.within(known))
                    theirs = [target.within(known, some.controls.n_base > 0) for target in own]
                contrasts = Contrasts(make_default_plan(some, theirs))
                n_parts = min(len(columns) * len(known) // _VALUES + 1, len(columns))
                yield from ((k, contrasts, chosen) for chosen in np.array_split(columns, n_parts))

    def run(task: tuple[int, Contrasts, Any]) -> tuple[int, Any, Fields]:
        k, contrasts, columns = task
        values = outcomes.values[np.ix_(contrasts.plan.order, columns)].astype(float)
        with np.errstate(all="ignore"):
            values = np.where(np.isfinite(values), values, 0)
            found = fit_phenotypes(contrasts, values, outcomes.scales[columns], comparison.options.alpha)
            return k, columns, allow_for_scatter(found, witnesses, comparison.options.alpha)

    named: Fields = {}
    for k, columns, found in ordered_map(run, tasks(), runner.n_workers):
        for name, values in found.items():
            named.setdefault(name, np.empty((len(names), comparison.n_groups, len(patterns))))[:, k, columns] = values
    Inseparable.among(comparison, targets[: len(names)]).mark(named["status"], np.arange(len(names))[:, None, None])
    return named


@public
def phenotypes(
    mdata: MuData,
    what: Any,
    *,
    targets: Names = None,
    key: str = "glmeiv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "phenotypes",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Estimate each target's effect on gene sets, scores, an embedding or cell types.

    The controls, the covariates and the doubt about each cell's guides are those that genes have.

    Parameters
    ----------
    mdata
        A screen. It need not be fitted.
    what
        `obs` columns or `obsm` keys. A column of categories gives a phenotype for each level, and a cell without a
        value is left out. Or gene sets: a dict of gene lists, a `.gmt` file, or a table or its path with `source`,
        `target` and perhaps `weight`, as decoupler has them.
    targets
        Targets or single guides. By default, all targets.
    {followed}
    {threads}
    {key_added}
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. Writes `uns[key_added]`, for `get.phenotypes` and `pl.phenotypes`.

    Examples
    --------
    >>> gs.tl.phenotypes(fitted, {"early": ["gene_0", "gene_1"], "late": ["gene_2", "gene_3"]})
    >>> table = gs.get.phenotypes(fitted)
    """
    store, runner = storage.storer(mdata, key_added, _TOOL, copy), Runner(n_jobs, progress)
    is_file = isinstance(what, os.PathLike) or (isinstance(what, str) and os.path.isfile(what))
    keys = None if is_file or isinstance(what, Mapping | pd.DataFrame) else [what] if isinstance(what, str) else what
    if keys is not None and (isinstance(keys, pd.Series) or not all(isinstance(own, str) for own in np.ravel(keys))):
        raise TypeError(
            "`what` takes names or gene sets. Put the cells' values in `obs` or `obsm`, and give their name."
        )
    keys = None if keys is None else [str(own) for own in keys]
    settings, method, known = follow(mdata, key, options)
    if keys is not None:
        settings, known = _without(settings, keys, options), known._replace(outcomes=tuple(keys))
    comparison = prepare_like(mdata, Followed(settings, method, known), runner)
    library = comparison.controls.library
    names = library.select(comparison.target_names if targets is None else targets)
    outcomes = _from_sets(comparison, what) if keys is None else _from_columns(comparison, keys)
    check_size(len(names) * comparison.n_groups * len(outcomes.names), advice="Name fewer `targets` or phenotypes.")
    with one_blas_thread():
        found = _fit(comparison, names, outcomes, runner)

    target, group, outcome = np.indices(found["z"].shape).reshape(3, -1)
    flat, scales = {name: own.ravel() for name, own in found.items()}, outcomes.scales[outcome]
    table: dict[str, Any] = {"target": categorical(target, names), "phenotype": categorical(outcome, outcomes.names)}
    table |= {"group": categorical(group, comparison.groups.names)} if comparison.groups else {}
    table |= {"scale": scales} | effect_columns(flat, comparison.options.alternative, scales != DIFFERENCE)
    table |= {name: flat[name] for name in ("standardised", "mean_perturbed", "mean_control", "n_perturbed")}
    table |= {"n_cells": flat["n_cells"].astype(int), "status": status_column(flat["status"])}
    if (flat["status"] == Status.UNINFORMATIVE).any():
        logger.warning("A phenotype that is constant, or follows from the covariates, has the status 'uninformative'.")
    n_found = np.count_nonzero(table["adj_p_value"] <= 0.05)
    tell(
        f"phenotypes: {n_found:,} effects at FDR 0.05, of {len(names):,} targets on {len(outcomes.names):,} phenotypes."
    )
    return store(entry_of(_TOOL, comparison, {"phenotypes": keys}, results=storage.storable(table)))
