"""Pairs of targets: their singles and their double as three targets of the default estimator."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import incidence
from ..._comparison._controls import Comparison, Target, compare
from ..._comparison._records import Fields, Prepared
from ..._comparison._targets import by_group
from ..._effects._depth import shifts_of_cells
from ..._effects._estimator import fit_blocks, grid_jobs, in_population, place, run_jobs
from ..._effects._plan import DefaultPlan, control_loadings, make_default_plan, terms_of, with_depths
from ..._estimator._chunks import grid_fields
from ..._guides._candidates import Candidates
from ..._runtime._runner import Runner
from ..._runtime._tasks import Result
from ..._screen._gene_chunks import Chunk
from ..._screen._library import Group
from ..._statistics._status import Status, has_estimate
from ..._types import Floats, Indices
from ._formulas import Effects, interaction

SIDES = ("a", "b", "double")
_FIELDS = ("status", "estimate", "std_error", "ci_low", "ci_high", "z", "null_error", "inflation", "nb_size")


def find_doubles(prepared: Prepared) -> list[tuple[str, str]]:
    """The pairs of targets that have enough cells together, in the library's order."""
    library, controls = prepared.controls.library, prepared.controls
    names = prepared.target_names
    groups = [library.targeting[name] for name in names]
    carried = incidence([own.called for own in prepared.call(groups)], prepared.screen.cells.n)
    carried = carried if controls.n_targets is None else carried[:, controls.n_targets == 2]
    shared = sparse.triu(carried @ carried.T, 1).tocoo()
    enough = sorted(
        zip(*(own[shared.data >= max(prepared.options.min_cells or 0, 1)] for own in shared.coords), strict=True)
    )
    return [(names[a], names[b]) for a, b in enough if set(groups[a]).isdisjoint(groups[b])]


def _three(prepared: Prepared, a: Group, b: Group) -> list[Target]:
    controls, call = prepared.controls, prepared.call
    one, other = call([a, b])
    cells, in_one, in_other = np.intersect1d(one.cells, other.cells, True, return_indices=True)
    both = Candidates(cells, one.posterior[in_one] * other.posterior[in_other])
    if controls.n_targets is None:
        comparison = Comparison(removed=np.setxor1d(one.called, other.called, True))
    else:
        comparison = Comparison(added=both.called[controls.n_targets[both.called] == 2])
    singles = [
        Target(own, found, compare(controls, call, own, rest, found))
        for own, rest, found in ((a, b, one), (b, a, other))
    ]
    return [*singles, Target(a, both, comparison)]


class _Shared(NamedTuple):
    plan: DefaultPlan
    #: Targets × terms: for a double, those of its second target. The plan takes out only the first one's.
    second: sparse.csr_matrix
    overlap: Floats


def _chunk(shared: _Shared, chunk: Chunk) -> Result:
    """Each field as pairs × genes."""
    plan, status = shared.plan, shared.plan.facts["status"]
    out = {name: np.full((len(chunk.targets), len(status)), np.nan) for name in _FIELDS}
    out["status"][:] = np.where(status == Status.OK, Status.SILENT_GENE, status)
    counts = in_population(plan, chunk.counts)
    for blocks in fit_blocks(plan, counts):
        kept = np.array([shared.second @ np.log(own[:-1]) for own in blocks.fits.genes.folds])
        for jobs in grid_jobs(plan, blocks):
            named, at = run_jobs(plan, blocks, jobs, False).named, place(out["status"], blocks, jobs)
            named["estimate"] = named["estimate"] + kept[jobs[:, 0], jobs[:, 1]]
            for name in _FIELDS:
                out[name].ravel()[at] = named[name].ravel()
    if plan.widening is not None:
        # The scatter is no outlier, which is what a larger inflation would stand for.
        widened = {name: own.ravel() for name, own in out.items()} | {"inflation": out["inflation"].flatten()}
        plan.widening.apply(widened, *chunk.pairs())
    named = {name: own.reshape(len(own), -1, 3).T for name, own in out.items()}
    share = (plan.facts["n_perturbed"] / np.maximum(plan.facts["n_cells"], 1)).reshape(-1, 3).T[..., None]
    with np.errstate(all="ignore"):
        variance, mean = named["std_error"] ** 2, np.exp(named["estimate"]) * np.ravel(counts.mean(axis=0))
        of_controls = np.minimum(named["null_error"] ** 2 * share, 0.99 * variance)
        effects = Effects(
            named["estimate"], variance, of_controls, named["inflation"], mean / (mean + named["nb_size"])
        )
        found = interaction(effects, shared.overlap, plan.settings.quantile)
    status, is_empty = named["status"].max(axis=0), (named["status"] == Status.BOUNDARY) & (named["estimate"] < 0)
    # If a single has no UMIs left, neither has the double, whatever the other does.
    status[has_estimate(status) & is_empty[2] & is_empty[:2].any(axis=0)] = Status.UNINFORMATIVE
    found = {name: np.where(has_estimate(status), own, np.nan) for name, own in found.items()}
    for name in ("estimate", "std_error"):
        found |= {f"{name}_{side}": own for side, own in zip(SIDES, named[name], strict=True)}
    return found | {"status": status.astype(np.int8)}


def _fit(prepared: Prepared, targets: list[Target], columns: Indices, runner: Runner) -> Fields:
    plan, terms = make_default_plan(prepared, targets), terms_of(prepared)
    own, n_pairs = plan.propensities.candidates, len(targets) // 3
    if prepared.panel is not None:
        # The depth has the sum of the singles' shifts, and the double may have another.
        cells = [
            plan.order[own.cells[a:b][own.chance[a:b] > 0.5]]
            for a, b in zip(own.starts[2::3], own.starts[3::3], strict=True)
        ]
        shifts = np.c_[np.zeros((n_pairs, 2)), shifts_of_cells(prepared, list(map(np.sort, cells)), runner)]
        plan = with_depths(plan, np.exp(shifts.ravel()).repeat(np.diff(own.starts)))
    n_guides, nothing = len(prepared.controls.library.guides), ()
    second = incidence([group for b in targets[1::3] for group in (nothing, nothing, b.group)], n_guides)
    second = second @ incidence(terms, n_guides).T
    second = sparse.csr_matrix(second.multiply(1 / np.maximum(second.sum(axis=1), 1)))
    loadings = control_loadings(plan).reshape(n_pairs, 3, -1)
    loadings /= np.linalg.norm(loadings, axis=2, keepdims=True) + 1e-100
    shared = _Shared(plan, second, (loadings @ loadings.swapaxes(1, 2)).T[..., None])
    found = grid_fields(_chunk, shared, prepared.screen.inputs.genes, columns, runner, len(targets))
    sizes = plan.facts["n_perturbed"].reshape(-1, 3).T[..., None]
    return found | {f"n_{side}": n.repeat(len(columns), 1) for side, n in zip(SIDES, sizes, strict=True)}


def fit_interactions(
    prepared: Prepared, doubles: list[tuple[Group, Group]], columns: Indices, runner: Runner
) -> Fields:
    """Each field as pairs × groups × genes."""
    targets = [target for a, b in doubles for target in _three(prepared, a, b)]
    parts = [_fit(part, own, columns, runner) for part, own in by_group(prepared, targets)]
    return {name: np.stack([own[name] for own in parts], axis=1) for name in parts[0]}
