"""The tables of `tl.responders`: the share of each target's and each guide's cells that respond, and which do."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from .._arrays import categorical
from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._comparison._targets import find_targets
from .._effects._plan import make_default_plan
from .._fit._storing import entry_of
from .._guides._candidates import POSTERIOR_FLOOR
from .._messages import tell
from .._responders._mixture import share_intervals
from .._responders._signatures import Signature, find_responders
from .._responders._split import Split
from .._results._storable import storable
from .._runtime._blas import one_blas_thread
from .._runtime._runner import Runner
from .._screen._library import GuideSet
from .._statistics._status import Status
from .._types import Floats, Indices

TOOL = "tl.responders"
#: What a cell can be called in `obs`.
LABELS = ("responding", "not responding", "control", "unknown", "multiple", "none")
_RESPONDING, _NOT_RESPONDING, _CONTROL, _UNKNOWN, _MULTIPLE, _NONE = range(len(LABELS))
_SHOWN_GENES = 10
#: The controls' scores are stored as this many quantiles.
_N_QUANTILES = 200


class SplitCarriers(NamedTuple):
    """What goes into `uns`, `obsm` and `obs`."""

    entry: dict[str, Any]
    by_cell: dict[str, sparse.csr_matrix]
    labels: pd.Categorical


class _Response(NamedTuple):
    """A target, and what its cells showed."""

    name: str
    target: Target
    signature: Signature
    is_control: bool


def without_riders(comparison: Comparison, names: list[str]) -> list[str]:
    """Leave out the control guides that ride in a targeting vector, since they are part of that target."""
    listed = comparison.screen.inputs.library
    no_longer_controls = set(listed.guides[listed.is_control & ~comparison.controls.library.is_control])
    set_aside = set(comparison.verdict.set_aside) if comparison.verdict else set()
    riders = no_longer_controls - set_aside
    return [name for name in names if name not in riders]


def _is_called(split: Split) -> Any:
    """Marks the candidates that more likely than not carry the target."""
    return split.cells.chance > 0.5


def _target_row(comparison: Comparison, response: _Response) -> dict[str, Any]:
    signature = response.signature
    row = {
        "target": response.name,
        "status": signature.status,
        "n_cells": len(response.target.candidates.called),
        "n_changed": signature.n_changed,
        "n_responding": 0,
        "share": np.nan,
        "separation": np.nan,
        "top_genes": "",
        "is_control": response.is_control,
    }
    split = signature.split
    if split is not None:
        genes = comparison.screen.inputs.modalities.rna.var_names
        row["n_responding"] = int(signature.n_responding)
        # Where all respond, the genes can show a few more carriers than the guides did.
        row["share"] = min(split.share, 1.0)
        row["separation"] = split.mixture.mean
        row["top_genes"] = ", ".join(genes[split.genes[:_SHOWN_GENES]])
    return row


def _vector_rows(comparison: Comparison, vectors: list[GuideSet], signature: Signature) -> list[dict[str, Any]]:
    """The efficacy of each of a target's vectors. Most vectors are one guide."""
    unknown = {"efficacy": np.nan, "ci_low": np.nan, "ci_high": np.nan}
    split = signature.split
    if split is None:
        sizes = [len(candidates.called) for candidates in comparison.call(vectors)]
        return [unknown | {"status": signature.status, "n_cells": size} for size in sizes]

    alpha = comparison.options.alpha
    used = split.cells.take(split.used)
    intervals = share_intervals(split.mixture, split.nudged, used, alpha, -ndtri(alpha / 2))
    n_called = np.bincount(split.cells.guide, _is_called(split), len(vectors))
    n_used = np.bincount(used.guide, used.chance, len(vectors)).round()
    has_enough_cells = n_used >= max(comparison.options.min_cells or 0, 1)
    rows = []
    for place, (low, high) in enumerate(intervals):
        row: dict[str, Any]
        if has_enough_cells[place]:
            row = {"efficacy": split.mixture.shares[place], "ci_low": low, "ci_high": high, "status": Status.OK.label}
        else:
            row = unknown | {"status": Status.TOO_FEW_CELLS.label}
        rows.append(row | {"n_cells": int(n_called[place])})
    return rows


def _guide_rows(comparison: Comparison, response: _Response) -> list[dict[str, Any]]:
    """A row for each guide that the library lists for the target. Guides on one vector have the same values."""
    library = comparison.controls.library
    vectors = library.units(response.target.group)
    listed = comparison.screen.inputs.library.guides_of(response.name) or ()
    target = library.control_name if response.is_control else response.name
    return [
        {"grna": library.guides[guide], "target": target} | row
        for vector, row in zip(vectors, _vector_rows(comparison, vectors, response.signature), strict=True)
        for guide in vector
        if guide in listed
    ]


def _sparse_columns(columns: dict[int, tuple[Indices, Floats]], shape: tuple[int, int]) -> sparse.csr_matrix:
    """A matrix from the rows and the values of some of its columns."""
    if not columns:
        return sparse.csr_matrix(shape, dtype=np.float32)
    rows, values = zip(*columns.values(), strict=True)
    places = np.repeat(list(columns), [len(column) for column in rows])
    return sparse.csr_matrix((np.concatenate(values), (np.concatenate(rows), places)), shape, np.float32)


def _by_cell(responses: list[_Response], rows: Indices, n_obs: int) -> dict[str, sparse.csr_matrix]:
    """Cells × targets of posteriors and of scores. `rows` are the fitted cells' rows in the object."""
    posteriors = {}
    scores = {}
    for column, response in enumerate(responses):
        split = response.signature.split
        if split is None:
            continue
        cells = rows[response.target.candidates.cells]
        posterior = split.posterior
        is_called = _is_called(split)
        is_kept = is_called | (posterior >= POSTERIOR_FLOOR)
        posteriors[column] = cells[is_kept], posterior[is_kept]
        scores[column] = cells[is_called], split.cells.score[is_called]
    shape = n_obs, len(responses)
    return {"posterior": _sparse_columns(posteriors, shape), "score": _sparse_columns(scores, shape)}


def _label_codes(comparison: Comparison, responses: list[_Response]) -> Indices:
    """Each fitted cell's place in `LABELS`. A later rule overrides an earlier one."""
    library = comparison.controls.library
    n_cells = comparison.screen.cells.n
    carriers = [candidates.called for candidates in comparison.call(list(set(library.targeting.values())))]
    n_targets = np.bincount(np.concatenate([np.empty(0, int), *carriers]), minlength=n_cells)
    codes = np.full(n_cells, _NONE)
    if library.controls:
        (controls,) = comparison.call([library.controls])
        codes[controls.called] = _CONTROL
    codes[n_targets > 0] = _UNKNOWN
    for response in responses:
        split = response.signature.split
        if split is not None and not response.is_control:
            posterior = split.posterior[_is_called(split)]
            codes[response.target.candidates.called] = np.where(posterior <= 0.5, _NOT_RESPONDING, _RESPONDING)
    codes[n_targets > 1] = _MULTIPLE
    return codes


def _control_scores(signatures: list[Signature]) -> Floats:
    """Targets × evenly spaced quantiles, for the figure."""
    levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    quantiles = np.full((len(signatures), _N_QUANTILES), np.nan, np.float32)
    for row, signature in enumerate(signatures):
        if signature.split is not None:
            quantiles[row] = np.nanquantile(signature.split.control_scores, levels)
    return quantiles


def split_carriers(
    comparison: Comparison, names: list[str], global_rows: Indices, n_obs: int, runner: Runner
) -> SplitCarriers:
    """Find these targets' responders. `global_rows` are the guide modality's cells among the object's `n_obs`."""
    targets, _ = find_targets(comparison, names)
    with one_blas_thread():
        signatures = find_responders(comparison, targets, make_default_plan(comparison, targets), runner).responses
    is_control = comparison.controls.library.is_control
    responses = [
        _Response(name, target, signature, is_control=bool(is_control[list(target.group)].all()))
        for name, target, signature in zip(names, targets, signatures, strict=True)
    ]
    by_target = pd.DataFrame([_target_row(comparison, response) for response in responses])
    by_guide = pd.DataFrame([row for response in responses for row in _guide_rows(comparison, response)])
    entry = entry_of(
        TOOL,
        comparison,
        {"method": "responders"},
        results=storable(by_target),
        guides=storable(by_guide),
        control_scores=_control_scores(signatures),
    )
    rows = global_rows[comparison.screen.cells.grna_rows]
    codes = np.full(n_obs, _NONE)
    codes[rows] = _label_codes(comparison, responses)
    labels = categorical(codes, LABELS).remove_unused_categories()

    targeting = by_target[~by_target["is_control"]]
    n_split = (targeting["status"] == Status.OK.label).sum()
    tell(f"responders: {n_split:,} of {len(targeting):,} targets have a signature that splits their cells.")
    return SplitCarriers(entry=entry, by_cell=_by_cell(responses, rows, n_obs), labels=labels)
