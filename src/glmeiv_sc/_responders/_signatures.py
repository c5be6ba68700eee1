"""The search for responders in all targets. A target's signature is the genes that it changes."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import runs
from .._comparison._comparison import Comparison
from .._comparison._controls import Target
from .._effects._estimator import ordinary_estimator
from .._effects._plan import DefaultPlan
from .._estimator._chunks import scan_effects
from .._runtime._runner import Runner
from .._runtime._threads import ordered_map
from .._statistics._status import Status
from .._types import Fields, Floats, Indices
from ._score import changed_genes
from ._split import NO_SIGNATURE, Split, Splitter

#: Cells are scored against this many controls, or more where there are many batches.
_CONTROLS = 4000
_CONTROLS_PER_BATCH = 10
#: So many of the targets' cells are read at a time.
_CELLS_AT_A_TIME = 20_000
#: A gene in fewer cells could neither be found changed nor tell cells apart.
_MIN_DETECTED = 20


class Signature(NamedTuple):
    """What the search found for one target."""

    #: "ok" if there is a split, and otherwise the reason why not.
    status: str
    #: The number of genes that the target changes.
    n_changed: int = 0
    split: Split | None = None

    @property
    def n_responding(self) -> float:
        """Among the cells that are called. NaN without a split."""
        if self.split is None:
            return np.nan
        return float(np.sum((self.split.posterior > 0.5) & (self.split.cells.chance > 0.5)))


class Responders(NamedTuple):
    #: One for each target.
    responses: list[Signature]
    #: The sampled controls.
    controls: Indices


def signature_columns(responders: Responders, plan: DefaultPlan) -> Fields:
    """What the table of targets says of each one's search."""
    status = np.array([response.status for response in responders.responses], object)
    return {
        "signature": status,
        "effect_in": np.where(status == "ok", "responders", "carriers").astype(object),
        "n_carriers": plan.targets.n_perturbed,
        "n_responding": np.array([response.n_responding for response in responders.responses], float),
    }


def scanned_genes(comparison: Comparison) -> Indices:
    """The columns that signatures are sought in."""
    detected = comparison.screen.inputs.genes.totals.column_detected
    return np.flatnonzero(detected >= min(_MIN_DETECTED, detected.max()))


def _ordinary_scores(
    comparison: Comparison, targets: list[Target], plan: DefaultPlan, columns: Indices, runner: Runner
) -> Floats:
    """Targets × columns: the z of the effect in all carriers."""
    genes = comparison.screen.inputs.genes
    ordinary = ordinary_estimator(comparison, targets, plan)
    return runner.once("scores", lambda: scan_effects(ordinary, ["z"], genes, columns, runner, len(targets)))["z"]


def _sampled_controls(plan: DefaultPlan) -> Indices:
    """Evenly spaced among all controls."""
    controls = plan.order[: plan.population.n_controls]
    n_wanted = max(_CONTROLS, _CONTROLS_PER_BATCH * plan.design.n_batches)
    if len(controls) <= n_wanted:
        return controls
    return controls[np.arange(n_wanted) * len(controls) // n_wanted]


def _split_jobs(
    comparison: Comparison, splitter: Splitter, targets: list[Target], signatures: dict[int, Indices]
) -> Iterator[partial[Split | str]]:
    """A job for each target that has a signature. The cells of several targets are read at once."""
    numbers = list(signatures)
    cells = [targets[number].candidates.cells for number in numbers]
    starts = np.cumsum([0, *map(len, cells)])
    for first, stop in runs(starts, _CELLS_AT_A_TIME):
        counts = splitter.read(np.concatenate(cells[first:stop]))
        for place in range(first, stop):
            number = numbers[place]
            # The guides are called here, so that the threads find the calls already made.
            comparison.call(comparison.controls.library.units(targets[number].group))
            its_rows = slice(starts[place] - starts[first], starts[place + 1] - starts[first])
            yield partial(splitter.split, number, targets[number], signatures[number], counts[its_rows])


def find_responders(comparison: Comparison, targets: list[Target], plan: DefaultPlan, runner: Runner) -> Responders:
    """`plan` is the targets' ordinary one. Signatures come from all genes, whichever are tested."""
    columns = scanned_genes(comparison)
    scores = _ordinary_scores(comparison, targets, plan, columns, runner.within("signatures"))
    responses = []
    signatures: dict[int, Indices] = {}
    for number, status in enumerate(plan.targets.status):
        is_changed, has_signature = changed_genes(scores[number])
        reason = NO_SIGNATURE if status == Status.OK else Status(int(status)).label
        responses.append(Signature(reason, n_changed=int(is_changed.sum())))
        if has_signature:
            signatures[number] = columns[is_changed]

    controls = _sampled_controls(plan)
    if not signatures:
        return Responders(responses, controls)
    splitter = Splitter(comparison, plan, controls, list(signatures.values()))
    outcomes = ordered_map(lambda job: job(), _split_jobs(comparison, splitter, targets, signatures), runner.n_workers)
    for number, outcome in zip(signatures, outcomes, strict=True):
        if isinstance(outcome, Split):
            responses[number] = responses[number]._replace(status="ok", split=outcome)
        else:
            responses[number] = responses[number]._replace(status=outcome)
    return Responders(responses, controls)
