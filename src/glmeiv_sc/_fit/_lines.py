"""What a fit says of each line, whatever the gene. A line is a target or, with `groupby`, a target in one group."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._comparison._comparison import Comparison, Solver
from .._comparison._controls import Target
from .._estimator._effects import Effects
from .._guides._pooled._on_screen import PooledPriors
from .._screen._library import GuideSet, Library
from .._statistics._record import LOGIT_PI
from .._statistics._status import Status, has_estimate
from .._types import Array, Fields, Floats, Indices, Marks


class Inseparable(NamedTuple):
    """The targets whose effects cannot be told from another's. Each field has a value for each target."""

    #: It is on one vector with another target.
    shares_vector: Marks
    #: It has enough cells, but they also carry a partner.
    has_partner: Marks

    @classmethod
    def among(cls, comparison: Comparison, targets: list[Target]) -> "Inseparable":
        library = comparison.controls.library
        least = comparison.options.min_cells or 0
        shares_vector = [library.joins_targets(target.group) for target in targets]
        has_partner = [
            bool(library.partners(target.group)) and len(target.candidates.called) >= least for target in targets
        ]
        return cls(np.array(shares_vector, bool), np.array(has_partner, bool))

    @property
    def is_empty(self) -> bool:
        return not (self.shares_vector.any() or self.has_partner.any())

    def mark(self, status: Array, target: Indices) -> None:
        """Change statuses in place, given the place of each one's target."""
        status[has_estimate(status) & self.shares_vector[target]] = Status.SHARED_VECTOR
        lacks_cells = np.isin(status, (Status.TOO_FEW_CELLS, Status.NO_PERTURBED_CELLS))
        status[lacks_cells & self.has_partner[target]] = Status.NEVER_ALONE


def _often_with(library: Library, guides: GuideSet) -> str:
    """Other targets by their names, and the target's own other guides by theirs."""
    partners = library.partners(guides)
    names: list[str] = []
    for guide in library.often_with(guides):
        names += library.targets_of[guide] if guide in partners else [library.guides[guide]]
    return " + ".join(dict.fromkeys(names))


def line_table(comparison: Comparison, names: list[str], targets: list[Target], facts: Fields) -> Fields:
    """The columns of the table of lines, given the method's `facts` about each target."""
    inputs = comparison.screen.inputs
    listed = [inputs.library.guides_of(name) or () for name in names]
    on_same_vector = [sorted(set(target.group) - set(guides)) for target, guides in zip(targets, listed, strict=True)]
    by_target = {
        "target": np.array(names, object),
        "n_grnas": np.array([len(guides) for guides in listed], int),
        "n_umis": np.array([inputs.guides.totals.column_sums[list(guides)].sum() for guides in listed]),
        "n_called": np.array([len(target.candidates.called) for target in targets], int),
        "shares_vector_with": np.array([" + ".join(inputs.library.guides[more]) for more in on_same_vector], object),
        "often_with": np.array([_often_with(comparison.controls.library, target.group) for target in targets], object),
    }
    columns = {name: np.repeat(values, comparison.n_groups) for name, values in (by_target | facts).items()}
    if comparison.groups is not None:
        columns["group"] = np.tile(np.array(comparison.groups.names, object), len(names))
    return columns


def _guide_terms(comparison: Comparison, targets: list[Target]) -> tuple[Floats, Floats]:
    """The paper's guide parameters, as the pooled model's posteriors imply them, and their errors.

    Each is targets × three: the log of the background rate, the log fold change in carriers, and the logit of π.
    """
    screen, priors = comparison.screen, comparison.call
    assert isinstance(priors, PooledPriors)
    signal_by_guide, noise_by_guide = priors.umis()
    depth = screen.inputs.grna_depth[screen.cells.grna_rows]
    # Half a count keeps a guide without background finite.
    signal = np.array([signal_by_guide[list(target.group)].sum() for target in targets], float) + 0.5
    noise = np.array([noise_by_guide[list(target.group)].sum() for target in targets], float) + 0.5
    candidates = [target.candidates for target in targets]
    n_carriers = np.array([found.posterior.sum(dtype=float) for found in candidates])
    carriers_depth = np.array([found.posterior @ depth[found.cells] for found in candidates], float) + 0.5
    background = noise / np.maximum(depth.sum() - carriers_depth, 1)
    pi = n_carriers / screen.cells.n
    with np.errstate(all="ignore"):
        terms = np.log(background), np.log(signal / carriers_depth / background), np.log(pi / (1 - pi))
        variances = 1 / noise, 1 / noise + 1 / signal, 1 / ((n_carriers + 0.5) * (1 - pi))
    return np.column_stack(terms), np.sqrt(np.column_stack(variances))


def line_fields(comparison: Comparison, targets: list[Target], sizes: Fields) -> Fields:
    """The fields of `Effects` that do not depend on the gene, with a value for each line."""
    fields = {}
    if sizes:
        n_lines = len(sizes["n_cells"])
        fields["n_cells"] = sizes["n_cells"]
        fields["pi"] = sizes["n_perturbed"] / np.maximum(sizes["n_cells"], 1)
        fields["grna_fold_change"] = np.full(n_lines, np.nan)
        fields["gene_only"] = np.zeros(n_lines)
    if comparison.is_pooled:
        terms, _ = _guide_terms(comparison, targets)
        _, log_fold_change, logit_pi = np.repeat(terms, comparison.n_groups, axis=0).T
        fields["pi"] = expit(logit_pi)
        fields["grna_fold_change"] = np.exp(log_fold_change)
    return fields


def complete_coefficients(comparison: Comparison, targets: list[Target], places: Indices, effects: Effects) -> None:
    """Fill in what the estimator does not fit with the gene. `places` has each row's place among the `targets`."""
    assert effects.coefficients is not None
    assert effects.coefficient_errors is not None
    layout = comparison.design.layout
    if comparison.solver == Solver.DEFAULT:
        effects.coefficients[:, layout.effect] = effects.estimate
        effects.coefficient_errors[:, layout.effect] = effects.std_error
    if comparison.is_pooled:
        rows = np.flatnonzero(np.isfinite(effects.z))
        of_guide = rows[:, None], [layout.block, layout.grna_effect, LOGIT_PI]
        terms, errors = _guide_terms(comparison, targets)
        effects.coefficients[of_guide] = terms[places[rows]]
        effects.coefficient_errors[of_guide] = errors[places[rows]]
