from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from scipy import sparse
from scipy.special import ndtri

from .._arrays import categorical
from .._comparison._comparison import Comparison, Method
from .._comparison._controls import Target
from .._comparison._targets import find_targets
from .._effects._plan import make_default_plan
from .._fit._follow import entry_of, global_rows, prepare_in
from .._guides._candidates import POSTERIOR_FLOOR
from .._messages import quiet_repeat, tell
from .._options import Options, Source
from .._public import public
from .._responders._mixture import share_intervals
from .._responders._signatures import Responders, Signature, find_responders
from .._results import _entries as storage
from .._results._assignments import copy_assignment
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._assignments import has_calls
from .._screen._inputs import Inputs
from .._screen._modalities import shallow_copy
from .._statistics._status import Status
from .._types import Indices
from ..pp import assign_grnas

LABELS = ("responding", "not responding", "control", "unknown", "multiple", "none")
_SHOWN_GENES = 10


def _target_rows(comparison: Comparison, names: list[str], targets: list[Target], found: Responders) -> pd.DataFrame:
    genes, library, rows = comparison.screen.inputs.modalities.rna.var_names, comparison.controls.library, []
    for name, target, response in zip(names, targets, found.responses, strict=True):
        status, n_changed, split = response
        row = {"target": name, "status": status, "n_cells": len(target.candidates.called), "n_changed": n_changed}
        row |= {"n_responding": 0, "share": np.nan, "separation": np.nan, "top_genes": ""}
        if split is not None:
            # Where all respond, the genes can show a few more carriers than the guides did.
            row |= {"n_responding": int(response.n_responding), "share": min(split.share, 1.0)}
            row |= {"separation": split.mixture.mean, "top_genes": ", ".join(genes[split.genes[:_SHOWN_GENES]])}
        rows.append(row | {"is_control": bool(library.is_control[list(target.group)].all())})
    return pd.DataFrame(rows)


def _guide_rows(comparison: Comparison, name: str, target: Target, response: Signature) -> list[dict[str, Any]]:
    library, split, units = comparison.controls.library, response.split, comparison.controls.library.units(target.group)
    sizes = [float(len(own.called)) for own in comparison.call(units)]
    values, statuses = np.full((len(units), 3), np.nan), [response.status] * len(units)
    if split is not None:
        cells, alpha = split.cells.take(split.used), comparison.options.alpha
        ends = share_intervals(split.mixture, split.nudged, cells, alpha, -ndtri(alpha / 2))
        sizes = np.bincount(split.cells.guide, split.cells.chance > 0.5, len(units)).tolist()
        enough = np.bincount(cells.guide, cells.chance, len(units)).round() >= max(comparison.options.min_cells or 0, 1)
        values[enough] = np.column_stack([split.mixture.shares, ends])[enough]
        statuses = [(Status.OK if own else Status.TOO_FEW_CELLS).label for own in enough]
    is_control = library.is_control[list(target.group)].all()
    return [
        {"grna": library.guides[guide], "target": library.control_name if is_control else name}
        | dict(zip(("efficacy", "ci_low", "ci_high"), values[k], strict=True))
        | {"status": statuses[k], "n_cells": int(sizes[k])}
        for k, unit in enumerate(units)
        for guide in unit
        if guide in (comparison.screen.inputs.library.group(name) or ())
    ]


def _by_cell(targets: list[Target], found: Responders, rows: Indices, n_rows: int) -> dict[str, sparse.csr_matrix]:
    """Cells × targets. `rows` are the fitted cells' rows in the object."""
    entries: dict[str, list[Any]] = {"posterior": [], "score": []}
    for k, (target, response) in enumerate(zip(targets, found.responses, strict=True)):
        if (split := response.split) is not None:
            cells, posterior, called = rows[target.candidates.cells], split.posterior, split.cells.chance > 0.5
            for name, values, kept in (
                ("posterior", posterior, called | (posterior >= POSTERIOR_FLOOR)),
                ("score", split.cells.score, called),
            ):
                entries[name].append((values[kept], cells[kept], np.full(kept.sum(), k)))
    matrices, nothing = {}, (np.empty(0), np.empty(0, int), np.empty(0, int))
    for name, parts in entries.items():
        values, cells, columns = map(np.concatenate, zip(nothing, *parts, strict=True))
        matrices[name] = sparse.csr_matrix((values, (cells, columns)), (n_rows, len(targets)), np.float32)
    return matrices


def _labels(comparison: Comparison, targets: list[Target], found: Responders) -> Indices:
    """Each fitted cell's place in `LABELS`."""
    library, n = comparison.controls.library, comparison.screen.cells.n
    carried = [own.called for own in comparison.call(list(set(library.targeting.values())))]
    n_targets = np.bincount(np.concatenate([np.empty(0, int), *carried]), minlength=n)
    codes = np.full(n, LABELS.index("none"))
    if library.controls:
        codes[comparison.call([library.controls])[0].called] = LABELS.index("control")
    codes[n_targets > 0] = LABELS.index("unknown")
    for target, response in zip(targets, found.responses, strict=True):
        if (split := response.split) is not None and not library.is_control[list(target.group)].all():
            codes[target.candidates.called] = split.posterior[split.cells.chance > 0.5] <= 0.5
    codes[n_targets > 1] = LABELS.index("multiple")
    return codes


def _control_scores(found: Responders) -> np.ndarray:
    """Targets × evenly spaced quantiles, for the figure."""
    levels = (np.arange(200) + 0.5) / 200
    rows = [
        np.full(len(levels), np.nan) if own.split is None else np.nanquantile(own.split.control_scores, levels)
        for own in found.responses
    ]
    return np.array(rows, np.float32)


@public
def responders(
    mdata: MuData,
    *,
    targets: Iterable[str] | None = None,
    calls: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "responders",
    copy: bool = False,
    **options: Any,
) -> MuData | None:
    """Find which of the cells that carry a target have responded to it, and how well each guide works.

    The genes that a target changes are its signature. Its cells are a mixture of those that show the signature and
    those that look like controls. A target whose signature is too faint to tell them apart gets a status, and no split.

    Parameters
    ----------
    mdata
        A screen with raw counts of all genes. If it has no guide calls yet, `pp.assign_grnas` is run and stored.
    targets
        By default every target, and each control guide as a check.
    calls
        Guide calls to use in place of the guide counts, as in `assigned_regression`.
    {threads}
    key_added
        The name of the results in `uns` and `obs`, and the start of their names in `obsm`.
    {copy}
    {fit_options}

    Returns
    -------
    None, or the copy. `obsm["responders_posterior"]` has each cell's chance of having responded to each target, and
    `obsm["responders_score"]` how far it has moved; read them with `get.responders`. `obs["responders"]` labels a cell
    with one target `responding`, `not responding` or, without a split, `unknown`; the others are `control`, `multiple`
    or `none`. `uns["responders"]` has a row per target for `get.table`, and a row per guide for `get.guide_efficacy`.

    Examples
    --------
    >>> mdata = gs.datasets.simulate_screen(moi="low", n_targets=4, signature_genes=10, efficacy=0.6)
    >>> gs.tl.responders(mdata, covariates=["batch"])
    >>> gs.get.table(mdata, "responders")["share"][:4].round(1).tolist()
    [0.6, 0.6, 0.6, 0.6]
    """
    storage.check_place(mdata, key_added, "tl.responders", obs=key_added)
    settings, runner = replace(Options.given(options), responders=True), Runner(n_jobs, progress)
    if settings.groupby is not None:
        raise ValueError(
            "`tl.responders` takes no `groupby`. Run it on each group's cells, as in `mdata[cells].copy()`."
        )
    inputs = Inputs(mdata, settings, n_threads=runner.n_workers)
    library, rows = inputs.library, global_rows(inputs)
    names = list(dict.fromkeys(library.select(targets)))
    if not names:
        raise ValueError("`targets` is empty.")
    is_assigned = calls is not None or has_calls(inputs.modalities.grna)
    if not is_assigned:
        # On a copy, so that a failure further on leaves the object as it was.
        inputs = Inputs(shallow_copy(mdata), settings, n_threads=runner.n_workers)
        with quiet_repeat():
            assign_grnas(inputs.modalities.data, **vars(Source.pick(vars(settings))), n_jobs=n_jobs, progress=progress)
    comparison = prepare_in(
        inputs, settings, Method() if calls is None else Method("assigned_regression", calls=calls), runner
    )
    if targets is None:
        # A control guide in a targeting vector is part of that target.
        riders = set(library.guides[library.is_control & ~comparison.controls.library.is_control])
        riders -= set(comparison.verdict.set_aside if comparison.verdict else ())
        names = [name for name in names if name not in riders]
    chosen = find_targets(comparison, names)[0]
    with one_blas_thread():
        found = find_responders(comparison, chosen, make_default_plan(comparison, chosen), runner)
    table, rows = _target_rows(comparison, names, chosen, found), rows[comparison.screen.cells.grna_rows]
    guides = [row for own in zip(names, chosen, found.responses, strict=True) for row in _guide_rows(comparison, *own)]
    entry = entry_of(
        "tl.responders",
        comparison,
        {"method": "responders"},
        results=storage.storable(table),
        guides=storage.storable(pd.DataFrame(guides)),
        control_scores=_control_scores(found),
    )
    matrices, codes = _by_cell(chosen, found, rows, mdata.n_obs), np.full(mdata.n_obs, LABELS.index("none"))
    codes[rows] = _labels(comparison, chosen, found)

    mdata = storage.writable(mdata, copy, inputs.modalities.grna_mod)
    if not is_assigned:
        copy_assignment(inputs.modalities, mdata)
    storage.store_fit(mdata, key_added, entry, matrices)
    mdata.obs[key_added] = categorical(codes, LABELS).remove_unused_categories()
    real = table[~table["is_control"]]
    n_split = (real["status"] == "ok").sum()
    tell(f"responders: {n_split:,} of {len(real):,} targets have a signature that splits their cells.")
    return mdata if copy else None
